"""The plan file: versioned, checksummed msgpack, checked in full before anything uses it."""

import hashlib
import zlib
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from pydantic import ConfigDict, ValidationError

from satlock_core import limits
from satlock_core.contacts.mission import ContactMission
from satlock_core.errors import InputError
from satlock_core.files.codec import pack, pack_for_compression, unpack
from satlock_core.files.protection import FileKind
from satlock_core.files.reading import read_with
from satlock_core.files.settings import FailFast, explain
from satlock_core.files.writing import write_output
from satlock_core.plan.plan import Plan
from satlock_core.plan.plan_checks import check_plan

# The file is the array ["satlock-plan", version, SHA-256 of the body, body].
_MAGIC = b"\x94" + pack("satlock-plan")


class _Body(FailFast):
    model_config = ConfigDict(arbitrary_types_allowed=True, allow_inf_nan=False)
    plan: Plan


@dataclass(frozen=True, eq=False)
class _ContactPlan(Plan):
    mission: ContactMission


class _ContactBody(_Body):
    plan: _ContactPlan


def is_plan(data: bytes) -> bool:
    return data.startswith(_MAGIC)


PLAN_FILE = FileKind("plan", ".plan", is_plan)


def encode_plan(plan: Plan) -> bytes:
    mission = {field.name: getattr(plan.mission, field.name) for field in fields(plan.mission)}
    if mission["geometry"] is None:
        del mission["geometry"]
    parts = vars(plan) | {"mission": mission}
    if not plan.mission.has_use:
        mission["demands"] = [
            _without(one, "use_bits_per_day", "stock_bits") for one in plan.mission.demands
        ]
        parts["opening"] = _without(plan.opening, "stock")
    # The earliest format that holds it, so that old controllers read it.
    version = 1 if plan.mission.unit == "slot" and not plan.mission.has_use else 2
    parts["outlook"] = outlook = vars(plan.outlook).copy()
    if plan.outlook.forecast is None:
        del outlook["forecast"]
    if not plan.outlook.flicker:
        del outlook["flicker"], outlook["spell_persistence"]
    if plan.sharing is None:
        del parts["sharing"]
    elif plan.sharing.firm:  # an older controller would not bring the reservations to the stations
        version = 3
    elif not plan.sharing.listed:
        parts["sharing"] = _without(plan.sharing, "listed", "firm")
    body = pack(parts) if version == 1 else zlib.compress(pack_for_compression(parts), 4)
    return pack(("satlock-plan", version, hashlib.sha256(body).digest(), body))


def decode_plan(data: bytes, source: object = "plan") -> Plan:
    if not is_plan(data):
        raise InputError(f"{source}: not a SATLOCK plan; make one with `satlock plan`")
    again = "copy it again, or make it again with `satlock plan`"
    try:
        _, version, checksum, body = unpack(data)
    except ValueError:
        raise InputError(f"{source}: the plan is truncated or damaged; {again}") from None
    if not isinstance(version, int) or version not in (1, 2, 3):
        raise InputError(
            f"{source}: the plan has format {version!r:.20}, and this SATLOCK reads 1 to 3; "
            "upgrade SATLOCK"
        )
    if not isinstance(body, bytes) or hashlib.sha256(body).hexdigest() != _hex(checksum):
        raise InputError(f"{source}: the plan is damaged (its checksum fails); {again}")
    try:
        parts = unpack(body) if version == 1 else _inflated(body)
        plan = (_ContactBody if version > 1 and _has_passes(parts) else _Body)(plan=parts).plan
        check_plan(plan)
    except ValueError as error:
        cause = explain(error) if isinstance(error, ValidationError) else error
        raise InputError(f"{source}: the plan is not valid ({cause}); {again}") from None
    return plan


def save_plan(plan: Plan, path: str | Path) -> None:
    """Write a plan file, whole or not at all. It replaces only an earlier plan."""
    write_output(Path(path), encode_plan(plan), PLAN_FILE)


def load_plan(path: str | Path) -> Plan:
    """Read and check a plan file."""
    return read_with(decode_plan, Path(path), limits.PLAN_BYTES)


def _without(record: object, *names: str) -> dict[str, Any]:
    return {name: value for name, value in vars(record).items() if name not in names}


def _has_passes(parts: Any) -> bool:
    mission = parts.get("mission") if isinstance(parts, dict) else None
    return isinstance(mission, dict) and "passes" in mission


def _inflated(body: bytes) -> Any:
    inflater = zlib.decompressobj()
    try:
        whole = inflater.decompress(body, limits.INFLATED_PLAN_BYTES)
    except zlib.error as error:
        raise ValueError(str(error)) from None
    if not inflater.eof:
        raise ValueError("it is cut short, or too large")
    return unpack(whole)


def _hex(checksum: object) -> str:
    return checksum.hex() if isinstance(checksum, bytes) else ""
