"""The plan file: versioned, checksummed msgpack, checked in full before anything uses it."""

import hashlib
import math
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError

from satlock_core import limits
from satlock_core.arrays import NONE
from satlock_core.codec import pack, unpack
from satlock_core.errors import InputError
from satlock_core.files import read_bytes, write_whole
from satlock_core.mission import Mission
from satlock_core.plan import Plan
from satlock_core.settings import explain
from satlock_core.times import LAST_MS

VERSION = 1
_MOST_BITS = 1e18
# The file is the array ["satlock-plan", version, SHA-256 of the body, body].
_MAGIC = b"\x94" + pack("satlock-plan")


class _Body(BaseModel):
    model_config = ConfigDict(arbitrary_types_allowed=True, allow_inf_nan=False)
    plan: Plan


def is_plan(data: bytes) -> bool:
    return data.startswith(_MAGIC)


def encode_plan(plan: Plan) -> bytes:
    body = pack(plan)
    return pack(("satlock-plan", VERSION, hashlib.sha256(body).digest(), body))


def decode_plan(data: bytes, source: object = "plan") -> Plan:
    if not is_plan(data):
        raise InputError(f"{source}: not a SATLOCK plan; make one with `satlock plan`")
    again = "copy it again, or make it again with `satlock plan`"
    try:
        _, version, checksum, body = unpack(data)
    except ValueError:
        raise InputError(f"{source}: the plan is truncated or damaged; {again}") from None
    if not isinstance(version, int) or version != VERSION:
        raise InputError(
            f"{source}: the plan has format {version!r:.20}, and this SATLOCK reads {VERSION}; "
            "upgrade SATLOCK"
        )
    if not isinstance(body, bytes) or hashlib.sha256(body).hexdigest() != _hex(checksum):
        raise InputError(f"{source}: the plan is damaged (its checksum fails); {again}")
    try:
        plan = _Body(plan=unpack(body)).plan
        _check_mission(plan.mission)
        _check_options(plan.mission)
        _check_plan(plan)
    except ValueError as error:
        cause = explain(error) if isinstance(error, ValidationError) else error
        raise InputError(f"{source}: the plan is not valid ({cause}); {again}") from None
    return plan


def save_plan(plan: Plan, path: str | Path) -> None:
    """Write a plan file, whole or not at all."""
    write_whole(Path(path), encode_plan(plan))


def load_plan(path: str | Path) -> Plan:
    """Read and check a plan file."""
    return decode_plan(read_bytes(Path(path), limits.PLAN_BYTES), path)


def _hex(checksum: object) -> str:
    return checksum.hex() if isinstance(checksum, bytes) else ""


def _require(holds: object, what: str) -> None:
    if not holds:
        raise ValueError(f"bad {what}")


def _within(name: str, array: Any, shape: tuple[int, ...], low: float, high: float) -> None:
    """Kernels do not check their indexes, so each array's type, shape and range is checked."""
    dtype = np.int64 if isinstance(high, int) else np.float64
    _require(array.dtype == dtype and array.shape == shape, f"shape of {name}")
    _require(((array >= low) & (array <= high)).all(), f"value in {name}")


def _check_mission(mission: Mission) -> None:
    for names, most, longest in (
        (mission.satellites, limits.SATELLITES, limits.NAME_CHARACTERS),
        (mission.stations, limits.STATIONS, limits.NAME_CHARACTERS),
        (mission.demand_names, limits.DEMANDS, 2 * limits.NAME_CHARACTERS + 1),
    ):
        _require(0 < len(set(names)) == len(names) <= most, "list of names")
        _require(all(0 < len(name) <= longest for name in names), "name")
    _require(len(mission.name) <= limits.NAME_CHARACTERS, "name")
    _require(len(mission.terminals) == len(mission.stations), "terminals")
    _require(all(0 < n <= limits.SATELLITES for n in mission.terminals), "terminals")
    for demand in mission.demands:
        a, b = demand.ends
        _require(a != b and min(a, b) >= 0 and max(a, b) < len(mission.stations), "demand")
        _require(0 < demand.weight <= 1e6 and 0 <= demand.min_bits <= _MOST_BITS, "demand")
    _require(0 <= mission.rules.handover_loss <= 1, "handover loss")
    capacity = mission.rules.pool_capacity_bits
    _require(capacity is None or 0 < capacity <= _MOST_BITS, "pool capacity")


def _check_options(mission: Mission) -> None:
    table = mission.options
    count, slots = table.bits.size, table.slot_start.size - 1
    _require(count <= limits.OPTIONS and 0 < slots <= limits.SLOTS, "size")
    _within("slot_start", table.slot_start, (slots + 1,), 0, count)
    _require(table.slot_start[0] == 0 and table.slot_start[-1] == count, "slot_start")
    _require((np.diff(table.slot_start) >= 0).all(), "slot_start")
    _require(mission.slot_ms > 0 and mission.start_ms >= 0 and mission.end_ms <= LAST_MS, "window")
    _within("bits", table.bits, (count,), 0, _MOST_BITS)
    _within("transmittance", table.transmittance, (count, 3), 0, 1.0)
    _within("target", table.target, (count,), 0, len(mission.targets) - 1)
    _within("satellites", table.satellites, (count, 2), NONE, len(mission.satellites) - 1)
    _within("stations", table.stations, (count, 2), NONE, len(mission.stations) - 1)
    first, second = table.satellites.T
    _require(((first != NONE) & (first != second)).all(), "satellites")
    if mission.stored:
        _require((second == NONE).all() and (table.stations[:, 1] == NONE).all(), "downlink")
        _require((table.stations[:, 0] == table.target).all(), "downlink")
    else:
        _require((table.stations == mission.ends[table.target]).all(), "path")


def _check_plan(plan: Plan) -> None:
    mission = plan.mission
    satellites, stations = len(mission.satellites), len(mission.stations)
    demands = len(mission.demands)
    _within("clear_chance", plan.outlook.clear_chance, (mission.slots, stations), 0, 1.0)
    _within("persistence", plan.outlook.persistence, (stations,), 0, 1.0)
    _within("pools", plan.opening.pools, (satellites, stations), 0, _MOST_BITS)
    _within("delivered", plan.opening.delivered, (demands,), 0, _MOST_BITS)
    _within("expected_bits", plan.expected_bits, (demands,), 0, _MOST_BITS)
    _within("pool_prices", plan.pool_prices, (satellites, stations), 0, _MOST_BITS)
    _within("demand_prices", plan.demand_prices, (demands,), 0, _MOST_BITS)
    _within("schedule", plan.schedule, (plan.schedule.size,), 0, len(mission.options) - 1)
    _require((np.diff(plan.schedule) > 0).all(), "order of the schedule")
    _require(mission.stored or not plan.pairings, "pairing under live relay")
    earliest = 0
    for slot, satellite, demand, bits in plan.pairings:
        _require(earliest <= slot <= mission.slots and 0 <= bits <= _MOST_BITS, "pairing")
        _require(0 <= satellite < satellites and 0 <= demand < demands, "pairing")
        earliest = slot
    _require(math.isfinite(plan.certificate.gap), "certificate")
    _require(0 <= plan.issued_ms <= LAST_MS, "time of issue")
