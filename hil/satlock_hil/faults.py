"""Faults to inject, from a TOML file or drawn from a seed."""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, Literal, Self, get_args

import numpy as np
from pydantic import Field, field_validator, model_validator

from satlock_core.arrays import Bools
from satlock_core.errors import InputError, suggest
from satlock_core.mission import Mission
from satlock_core.settings import Table, read_toml, validate

Kind = Literal[
    "cloud",
    "stuck-sensor",
    "silent-sensor",
    "silent-terminal",
    "failed-acquisition",
    "eavesdropper",
    "lost-messages",
    "late-messages",
    "duplicated-messages",
    "garbled-messages",
    "link-outage",
    "serial-noise",
    "controller-kill",
]
KINDS: tuple[Kind, ...] = get_args(Kind)
_AT_LINKS = ("failed-acquisition", "eavesdropper")
_TAKEN_BY: dict[str, tuple[str, ...]] = {
    "station": ("cloud", "stuck-sensor", "silent-sensor", *_AT_LINKS),
    "satellite": ("silent-terminal", *_AT_LINKS),
    "rate": (*(kind for kind in KINDS if kind.endswith("-messages")), "serial-noise"),
    "qber": ("eavesdropper",),
}
_STREAM = 3  # keeps the faults apart from the other draws made with the same seed


class Fault(Table):
    kind: Kind
    slot: int = Field(ge=0)
    """The first that it affects, counting from 0."""
    slots: int = Field(1, ge=1)
    station: str | None = None
    """Left out, it is every station; likewise the satellite."""
    satellite: str | None = None
    rate: float = Field(0.5, gt=0, le=1)
    """The share of messages affected."""
    qber: float = Field(0.25, gt=0.11, le=0.5)

    @field_validator("kind", mode="before")
    @classmethod
    def _check_kind(cls, kind: Any) -> Any:
        word = str(kind).strip().lower()
        if word not in KINDS:
            raise ValueError(f"unknown kind {kind!r}; {suggest(word, KINDS)}")
        return word

    @model_validator(mode="after")
    def _check_keys_apply(self) -> Self:
        for key, kinds in _TAKEN_BY.items():
            if key in self.model_fields_set and self.kind not in kinds:
                raise ValueError(f"{key} means nothing for {self.kind}; remove it")
        return self

    @property
    def end_slot(self) -> int:
        return self.slot + self.slots


class _FaultFile(Table):
    format: int = Field(1, ge=1, le=1)
    faults: tuple[Fault, ...] = Field((), max_length=10_000)


def find(
    faults: Sequence[Fault],
    kind: Kind,
    stations: Collection[str] = (),
    satellites: Collection[str] = (),
) -> Fault | None:
    """The first fault of a kind that touches any of these stations and satellites."""
    for fault in faults:
        if (
            fault.kind == kind
            and fault.station in (None, *stations)
            and fault.satellite in (None, *satellites)
        ):
            return fault
    return None


def active(faults: Sequence[Fault], slot: int) -> list[Fault]:
    return [fault for fault in faults if fault.slot <= slot < fault.end_slot]


def clouded(sky: Bools, faults: Sequence[Fault], mission: Mission) -> Bools:
    """The true sky, with the cloud events laid over it."""
    sky = sky.copy()
    for fault in faults:
        if fault.kind == "cloud":
            where = slice(None) if fault.station is None else mission.stations.index(fault.station)
            sky[fault.slot : fault.end_slot, where] = False
    return sky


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


def draw_faults(mission: Mission, seed: int, *, with_kills: bool) -> tuple[Fault, ...]:
    """A few bursts of faults, aimed at contacts so that they bite."""
    rng = np.random.default_rng([_STREAM, seed])
    kinds = [kind for kind in KINDS if with_kills or kind != "controller-kill"]
    table, faults = mission.options, []
    for option in rng.integers(max(1, len(table)), size=rng.integers(2, 5) if len(table) else 0):
        _, satellites, stations = mission.describe(option)
        for _ in range(rng.integers(1, 4)):
            kind = kinds[rng.integers(len(kinds))]
            drawn = {
                "station": stations[rng.integers(len(stations))],
                "satellite": satellites[0],
                "rate": round(rng.uniform(0.2, 0.9), 2),
            }
            keys = {key: value for key, value in drawn.items() if kind in _TAKEN_BY[key]}
            if kind in _AT_LINKS:
                del keys["satellite" if rng.random() < 0.5 else "station"]
            keys["slot"] = max(0, int(table.slot[option] - rng.integers(2)))
            keys["slots"] = 1 if kind == "controller-kill" else int(rng.integers(1, 5))
            faults.append(Fault.model_validate({"kind": kind, **keys}))
    return tuple(sorted(faults, key=lambda fault: fault.slot))
