"""A trained network with its manifest, checked before it is trusted with a slot."""

import hashlib
import json
import threading
from collections.abc import Mapping, Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import onnxruntime
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from satlock_controller import features, paper_view
from satlock_core import limits
from satlock_core.codec import pack, unpack
from satlock_core.errors import InputError
from satlock_core.files import read_bytes, read_text, write_whole
from satlock_core.mission import Mission
from satlock_core.names import LearnedPolicy
from satlock_core.settings import explain
from satlock_models import shipped

FEATURE_VERSION = 1
WIDTHS: dict[str, tuple[int, int]] = {
    "coordinated": (features.INPUTS, 1),
    "independent": (paper_view.INPUTS, paper_view.ACTIONS),
}
"""Each learned policy's inputs and outputs per row."""
# An upload is the array ["satlock-model", version, manifest, ONNX].
_MAGIC = b"\x94" + pack("satlock-model")
_BOUND_SIZES = 64

Singles = NDArray[np.float32]


class ModelFailure(Exception):
    """The network gave no usable answer."""


class Manifest(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    format: Literal[1] = 1
    policy: LearnedPolicy
    feature_version: int
    sha256: str
    seed: int | None = None
    settings: dict[str, Any] = {}
    demands: tuple[str, ...] = ()
    """An `independent` model has one agent for each of these, in this order."""
    curves: dict[str, tuple[float, ...]] = {}
    """How training went, by name, evenly spaced from its start to its end."""
    reference_inputs: tuple[tuple[float, ...], ...] = Field(min_length=1)
    reference_outputs: tuple[tuple[float, ...], ...]


class Model:
    def __init__(self, onnx: bytes, manifest_json: str, source: object) -> None:
        self._onnx, self._manifest_json = onnx, manifest_json
        again = "export the model again"
        try:
            self.manifest = manifest = Manifest.model_validate_json(manifest_json)
        except ValidationError as error:
            raise InputError(f"{source}: bad manifest: {explain(error)}; {again}") from None
        if manifest.feature_version != FEATURE_VERSION:
            raise InputError(
                f"{source}: made for feature version {manifest.feature_version}, but this "
                f"controller has {FEATURE_VERSION}; train it again with `satlock train`"
            )
        if hashlib.sha256(onnx).hexdigest() != manifest.sha256:
            raise InputError(f"{source}: the model's hash is not its manifest's; {again}")
        self.id = manifest.sha256[:12]
        self._lock = threading.Lock()
        try:
            self.session = _session(onnx)
            self._bind = lru_cache(_BOUND_SIZES)(
                partial(_bind, self.session, WIDTHS[manifest.policy][1])
            )
            inputs = np.array(manifest.reference_inputs, np.float32)
            outputs, expected = self(inputs), np.array(manifest.reference_outputs)
        except (ModelFailure, ValueError) as error:
            raise InputError(f"{source}: the model does not run ({error}); {again}") from None
        fits = inputs.shape[1] == WIDTHS[manifest.policy][0] and outputs.shape == expected.shape
        if not (fits and np.allclose(outputs, expected, rtol=1e-3, atol=1e-4)):
            raise InputError(f"{source}: the model fails its manifest's reference outputs; {again}")

    def __call__(self, inputs: Singles) -> Singles:
        """Binding buffers once per size halves the cost of a call."""
        with self._lock:
            try:
                binding, bound_inputs, outputs = self._bind(inputs.shape)
                bound_inputs[:] = inputs
                self.session.run_with_iobinding(binding)
            except Exception as error:  # ONNX Runtime's errors have no narrower base
                raise ModelFailure(_first_line(error)) from None
            return outputs.copy()

    def __reduce__(self) -> tuple[Any, ...]:
        """Sessions cannot be copied to worker processes, so a worker makes its own."""
        return Model, (self._onnx, self._manifest_json, self.id)

    def suits(self, mission: Mission) -> bool:
        if self.manifest.policy == "coordinated":
            return True
        return not mission.stored and self.manifest.demands == mission.demand_names

    def encode(self) -> bytes:
        return pack(("satlock-model", 1, self._manifest_json, self._onnx))


def _session(onnx: bytes) -> Any:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.enable_mem_pattern = False  # it would keep a plan for every batch size
    options.log_severity_level = 4
    try:
        return onnxruntime.InferenceSession(onnx, options, providers=["CPUExecutionProvider"])
    except Exception as error:
        raise ModelFailure(_first_line(error)) from None


def _bind(session: Any, width: int, shape: tuple[int, ...]) -> tuple[Any, Singles, Singles]:
    """A model whose output has another shape or type fails to run into these buffers."""
    inputs, outputs = np.zeros(shape, np.float32), np.zeros((shape[0], width), np.float32)
    binding = session.io_binding()
    for bind, port, array in (
        (binding.bind_input, session.get_inputs()[0], inputs),
        (binding.bind_output, session.get_outputs()[0], outputs),
    ):
        bind(port.name, "cpu", 0, np.float32, array.shape, array.ctypes.data)
    return binding, inputs, outputs


def _first_line(error: Exception) -> str:
    return " ".join(str(error).split())[:200]


def is_model(data: bytes) -> bool:
    return data.startswith(_MAGIC)


def decode_model(data: bytes, source: object = "model") -> Model:
    try:
        _, version, manifest_json, onnx = unpack(data)
    except ValueError:
        raise InputError(f"{source}: the model is truncated or damaged; send it again") from None
    kinds = tuple(map(type, (version, manifest_json, onnx)))
    if kinds != (int, str, bytes) or version != 1 or len(onnx) > limits.MODEL_BYTES:
        raise InputError(f"{source}: not a model that this SATLOCK reads")
    return Model(onnx, manifest_json, source)


def load_model(path: str | Path) -> Model:
    """NAME.onnx, with its manifest NAME.json."""
    onnx, manifest = read_bytes(Path(path), limits.MODEL_BYTES), Path(path).with_suffix(".json")
    if not manifest.exists():
        raise InputError(
            f"{path}: its manifest {manifest.name} is missing; "
            "`satlock train` writes one, and `satlock.write_manifest` makes one for any ONNX file"
        )
    return Model(onnx, read_text(manifest, limits.MODEL_BYTES), path)


def write_manifest(
    path: str | Path,
    policy: LearnedPolicy,
    *,
    demands: Sequence[str] = (),
    seed: int | None = None,
    settings: Mapping[str, Any] | None = None,
    curves: Mapping[str, Sequence[float]] | None = None,
) -> Path:
    """Describe an ONNX file so that a controller accepts it. `independent` needs its demands."""
    if (policy == "independent") != bool(demands):
        raise InputError(f"{path}: give `demands` for an independent model, and for no other")
    onnx = read_bytes(Path(path), limits.MODEL_BYTES)
    shape = len(demands) or 8, WIDTHS[policy][0]
    inputs = np.random.default_rng(0).integers(0, 65, shape).astype(np.float32) / 64
    try:
        session = _session(onnx)
        outputs = session.run(None, {session.get_inputs()[0].name: inputs})[0]
    except Exception as error:
        raise InputError(f"{path}: fails on float32 {shape}: {_first_line(error)}") from None
    fields = {
        "format": 1,
        "policy": policy,
        "feature_version": FEATURE_VERSION,
        "sha256": hashlib.sha256(onnx).hexdigest(),
        "seed": seed,
        "settings": dict(settings or {}),
        "demands": list(demands),
        "curves": {name: list(curve) for name, curve in (curves or {}).items()},
        "reference_inputs": inputs.tolist(),
        "reference_outputs": outputs.tolist(),
    }
    text = ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in fields.items())
    text = f"{{\n{text}\n}}\n"
    Model(onnx, text, path)
    manifest = Path(path).with_suffix(".json")
    write_whole(manifest, text.encode())
    return manifest


def choose_model(policy: str, mission: Mission, own: Model | None = None) -> Model | None:
    """The user's model if it is for this policy, or else the shipped one that suits the mission."""
    if policy not in WIDTHS:
        return None
    candidates = (
        [own] if own and own.manifest.policy == policy else map(load_model, shipped(policy))
    )
    if model := next((model for model in candidates if model.suits(mission)), None):
        return model
    if mission.stored and policy == "independent":
        raise InputError("the independent policy knows only live relay; use coordinated")
    raise InputError(
        f"the {policy} policy needs training for the demands of {mission.name}: run "
        f"`satlock train --policy {policy} --scenario FILE --out model.onnx`, "
        "then pass --model model.onnx"
    )
