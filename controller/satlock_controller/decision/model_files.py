"""Models as files and uploads, and choosing one for a mission."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, get_args

import numpy as np

from satlock_controller.decision.manifest import FEATURE_VERSION, WIDTHS, widths
from satlock_controller.decision.network import UPLOAD_MAGIC, Model, first_line, open_session
from satlock_core import limits
from satlock_core.errors import InputError
from satlock_core.files.codec import unpack
from satlock_core.files.protection import FileKind
from satlock_core.files.reading import read_bytes, read_text
from satlock_core.files.writing import write_output
from satlock_core.mission.mission import Mission
from satlock_core.names import CONTACT_POLICIES, LearnedPolicy, Unit
from satlock_models import shipped

# An ONNX file begins with its first field, the format's version.
MODEL_FILE = FileKind("model", ".onnx", lambda start: start.startswith(b"\x08"))
MANIFEST_FILE = FileKind("manifest", ".json", lambda start: b'"feature_version"' in start)


def is_model(data: bytes) -> bool:
    return data.startswith(UPLOAD_MAGIC)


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
    """Load NAME.onnx with its manifest NAME.json."""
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
    unit: Unit = "slot",
    demands: Sequence[str] = (),
    seed: int | None = None,
    settings: Mapping[str, Any] | None = None,
    curves: Mapping[str, Sequence[float]] | None = None,
) -> Path:
    """Describe an ONNX file so that a controller accepts it. `independent` needs its demands."""
    if (policy == "independent") != bool(demands):
        raise InputError(f"{path}: give `demands` for an independent model, and for no other")
    check_unit(policy, unit)
    onnx = read_bytes(Path(path), limits.MODEL_BYTES)
    shape = len(demands) or 8, widths(policy, unit)[0]
    inputs = np.random.default_rng(0).integers(0, 65, shape).astype(np.float32) / 64
    try:
        session = open_session(onnx)
        outputs = session.run(None, {session.get_inputs()[0].name: inputs})[0]
    except Exception as error:
        raise InputError(f"{path}: fails on float32 {shape}: {first_line(error)}") from None
    fields = {
        "format": 1,
        "policy": policy,
        **({} if unit == "slot" else {"unit": unit}),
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
    write_output(manifest, text.encode(), MANIFEST_FILE)
    return manifest


def check_unit(policy: str, unit: str) -> None:
    if unit not in get_args(Unit):
        raise InputError(f"unknown unit {unit!r}; choose from {', '.join(get_args(Unit))}")
    if unit == "contact" and policy not in CONTACT_POLICIES:
        raise InputError(f"the {policy} policy is for slots; only coordinated learns for contacts")


def check_policy(policy: str, mission: Mission) -> None:
    if mission.unit == "contact" and policy not in CONTACT_POLICIES:
        raise InputError(
            f"the {policy} policy is for slots, and {mission.name} has contacts; "
            f"use one of {', '.join(CONTACT_POLICIES)}"
        )


def choose_model(policy: str, mission: Mission, own: Model | None = None) -> Model | None:
    """Return the user's model if it is for this policy, or else a shipped one for the mission."""
    check_policy(policy, mission)
    if policy not in WIDTHS:
        return None
    if mission.unit == "contact":  # none is shipped: without one, prices are sampled
        return own if own and own.suits(mission) else None
    if own and own.manifest.unit != mission.unit:
        own = None
    candidates = (
        [own] if own and own.manifest.policy == policy else map(load_model, shipped(policy))
    )
    if model := next((model for model in candidates if model.suits(mission)), None):
        return model
    if policy == "independent" and mission.relay.target_kind != "demand":
        raise InputError("the independent policy knows only live relay; use coordinated")
    raise InputError(
        f"the {policy} policy needs training for the demands of {mission.name}: run "
        f"`satlock train --policy {policy} --scenario FILE --out model.onnx`, "
        "then pass --model model.onnx"
    )
