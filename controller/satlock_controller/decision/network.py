"""A trained network with its manifest, checked before it is trusted with a slot."""

import hashlib
import threading
from functools import lru_cache, partial
from typing import Any

import numpy as np
import onnxruntime
from numpy.typing import NDArray
from pydantic import ValidationError

from satlock_controller.decision.manifest import FEATURE_VERSION, Manifest, widths
from satlock_core.errors import InputError
from satlock_core.files.codec import pack
from satlock_core.files.settings import explain
from satlock_core.mission.mission import Mission

# An upload is the array ["satlock-model", version, manifest, ONNX].
UPLOAD_MAGIC = b"\x94" + pack("satlock-model")
_BOUND_SIZES = 64

Singles = NDArray[np.float32]


class ModelFailure(Exception):
    """The network gave no usable answer."""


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
        width_in, width_out = widths(manifest.policy, manifest.unit)
        try:
            self.session = open_session(onnx)
            self._bind = lru_cache(_BOUND_SIZES)(partial(_bind, self.session, width_out))
            inputs = np.array(manifest.reference_inputs, np.float32)
            outputs, expected = self(inputs), np.array(manifest.reference_outputs)
        except (ModelFailure, ValueError) as error:
            raise InputError(f"{source}: the model does not run ({error}); {again}") from None
        fits = inputs.shape[1] == width_in and outputs.shape == expected.shape
        if not (fits and np.allclose(outputs, expected, rtol=1e-3, atol=1e-4)):
            raise InputError(f"{source}: the model fails its manifest's reference outputs; {again}")

    def __call__(self, inputs: Singles) -> Singles:
        """Run the network. Binding buffers once for each size halves the cost of a call."""
        with self._lock:
            try:
                binding, bound_inputs, outputs = self._bind(inputs.shape)
                bound_inputs[:] = inputs
                self.session.run_with_iobinding(binding)
            except Exception as error:  # ONNX Runtime's errors have no narrower base
                raise ModelFailure(first_line(error)) from None
            return outputs.copy()

    def __reduce__(self) -> tuple[Any, ...]:
        """Have a worker process open its own session, since a session cannot be copied."""
        return Model, (self._onnx, self._manifest_json, self.id)

    def suits(self, mission: Mission) -> bool:
        manifest = self.manifest
        any_demands = manifest.policy == "coordinated"
        return manifest.unit == mission.unit and (
            any_demands or manifest.demands == mission.targets
        )

    def encode(self) -> bytes:
        return pack(("satlock-model", 1, self._manifest_json, self._onnx))


def open_session(onnx: bytes) -> Any:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.enable_mem_pattern = False  # it would keep a plan for every batch size
    options.log_severity_level = 4
    try:
        return onnxruntime.InferenceSession(onnx, options, providers=["CPUExecutionProvider"])
    except Exception as error:
        raise ModelFailure(first_line(error)) from None


def _bind(session: Any, width: int, shape: tuple[int, ...]) -> tuple[Any, Singles, Singles]:
    """Bind buffers for inputs of one shape. An output of the wrong shape or type then fails."""
    inputs, outputs = np.zeros(shape, np.float32), np.zeros((shape[0], width), np.float32)
    binding = session.io_binding()
    for bind, port, array in (
        (binding.bind_input, session.get_inputs()[0], inputs),
        (binding.bind_output, session.get_outputs()[0], outputs),
    ):
        bind(port.name, "cpu", 0, np.float32, array.shape, array.ctypes.data)
    return binding, inputs, outputs


def first_line(error: Exception) -> str:
    return " ".join(str(error).split())[:200]
