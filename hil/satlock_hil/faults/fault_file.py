"""Reading faults from a TOML file."""

from pathlib import Path

from pydantic import Field

from satlock_core.errors import InputError, suggest
from satlock_core.files.settings import Table, read_toml, validate
from satlock_core.mission.mission import Mission
from satlock_hil.faults.fault import Fault


class _FaultFile(Table):
    format: int = Field(1, ge=1, le=1)
    faults: tuple[Fault, ...] = Field((), max_length=10_000)


def load_faults(path: Path, mission: Mission) -> tuple[Fault, ...]:
    faults = validate(_FaultFile, read_toml(path), path).faults
    for number, fault in enumerate(faults, 1):
        place = f"{path}: faults[{number}]"
        if fault.slot >= mission.slots:
            raise InputError(f"{place}: slot {fault.slot} is past the last, {mission.slots - 1}")
        for name, known in (
            (fault.station, mission.stations),
            (fault.satellite, mission.satellites),
        ):
            if name is not None and name not in known:
                raise InputError(f"{place}: {mission.name} has no {name!r}; {suggest(name, known)}")
    return faults
