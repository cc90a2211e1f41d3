"""Reading faults from a TOML file."""

import warnings
from pathlib import Path
from typing import Self

from pydantic import Field, model_validator

from satlock_core.errors import InputError, SatlockWarning, suggest
from satlock_core.files.settings import Table, read_toml, validate
from satlock_core.mission.mission import Mission
from satlock_core.times import iso, to_ms
from satlock_hil.faults.fault import OF_DELIVERIES, OF_KEY_MANAGERS, Fault
from satlock_hil.faults.misses import in_words, misses_every_pass
from satlock_world.scenario.schema import Time


class _Entry(Fault):
    """A fault as it is written, where times may stand for its slots."""

    slot: int = Field(0, ge=0)
    start: Time | None = None
    end: Time | None = None

    @model_validator(mode="after")
    def _check_placed_once(self) -> Self:
        if ("slot" in self.model_fields_set) == bool(self.start):
            raise ValueError("give either a start, like 2026-09-21T18:00:00Z, or a slot")
        if "slots" in self.model_fields_set and self.end:
            raise ValueError("give either an end or a number of slots")
        return self


class _FaultFile(Table):
    format: int = Field(1, ge=1, le=1)
    faults: tuple[_Entry, ...] = Field((), max_length=10_000)


def load_faults(path: Path, mission: Mission) -> tuple[Fault, ...]:
    faults = []
    for number, entry in enumerate(validate(_FaultFile, read_toml(path), path).faults, 1):
        place = f"{path}: faults[{number}]"
        for name, known in (
            (entry.station, mission.stations),
            (entry.satellite, mission.satellites),
        ):
            if name is not None and name not in known:
                raise InputError(f"{place}: {mission.name} has no {name!r}; {suggest(name, known)}")
        faults.append(fault := _in_slots(entry, mission, place))
        if fault.kind in OF_KEY_MANAGERS and not mission.has_use:
            raise InputError(f"{place}: {fault.kind} needs a demand with use_bits_per_day")
        if fault.kind in OF_DELIVERIES and mission.unit != "contact":
            raise InputError(f'{place}: {fault.kind} needs [rules] unit = "contact"')
        if misses_every_pass(fault, mission):
            warnings.warn(
                f"{place}: {in_words(fault, mission)} touches no pass, so it tests nothing; "
                "give it a start within one, such as a time that `satlock show` lists",
                SatlockWarning,
                stacklevel=2,
            )
    return tuple(faults)


def _in_slots(entry: _Entry, mission: Mission, place: str) -> Fault:
    """Return the fault in slots. It covers every slot that its times touch."""
    keys = entry.model_dump(exclude_unset=True, exclude={"start", "end"})
    start_ms = to_ms(entry.start) if entry.start else mission.time_ms(entry.slot)
    if entry.slot >= mission.slots:
        raise InputError(f"{place}: slot {entry.slot} is past the last, {mission.slots - 1}")
    if not mission.start_ms <= start_ms < mission.end_ms:
        raise InputError(
            f"{place}: start, {iso(start_ms)}, is outside the scenario's window, "
            f"{iso(mission.start_ms)} to {iso(mission.end_ms)}"
        )
    keys["slot"] = mission.slot_at(start_ms)
    if entry.end:
        if (end_ms := to_ms(entry.end)) <= start_ms:
            raise InputError(f"{place}: end, {iso(end_ms)}, must be later than {iso(start_ms)}")
        keys["slots"] = mission.slot_at(end_ms - 1) + 1 - keys["slot"]
    return Fault.model_validate(keys)
