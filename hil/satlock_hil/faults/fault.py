"""The kinds of fault, and which are active when."""

from collections.abc import Collection, Sequence
from typing import Any, Literal, Self, get_args

from pydantic import Field, field_validator, model_validator

from satlock_core.arrays import Bools
from satlock_core.errors import suggest
from satlock_core.files.settings import Table
from satlock_core.mission.mission import Mission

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
    "late-reports",
    "false-report",
    "clock-step",
    "outage",
    "cancel",
    "lagging-key-manager",
    "restarting-key-manager",
    "frozen-key-manager",
    "key-burst",
    "short-block",
    "station-kill",
    "terminal-kill",
    "lost-key-store",
    "restored-backup",
    "released-terminal",
]
KINDS: tuple[Kind, ...] = get_args(Kind)
AT_LINKS = ("failed-acquisition", "eavesdropper", "short-block")
OF_DELIVERIES: tuple[Kind, ...] = (
    "short-block",
    "station-kill",
    "terminal-kill",
    "lost-key-store",
    "restored-backup",
)
"""These kinds need numbered deliveries, which only a mission of contacts has."""
OF_KEY_MANAGERS = (*(kind for kind in KINDS if kind.endswith("-key-manager")), "key-burst")
_OF_MESSAGES = (*(kind for kind in KINDS if kind.endswith("-messages")), "serial-noise")
OF_THE_RADIO = (*_OF_MESSAGES, "link-outage", "stuck-sensor", "silent-sensor")
"""On board, these kinds bear only on what passes between the satellite and the stations."""
_OF_SITES = ("cloud", "stuck-sensor", "silent-sensor")
_OF_TERMINALS = ("silent-terminal", "terminal-kill", "lost-key-store", "released-terminal")
TAKEN_BY: dict[str, tuple[str, ...]] = {
    "station": (*_OF_SITES, "station-kill", "outage", *AT_LINKS, *OF_KEY_MANAGERS),
    "satellite": (*_OF_TERMINALS, "late-reports", "false-report", "outage", *AT_LINKS),
    "rate": (*_OF_MESSAGES, "key-burst", "short-block"),
    "counters_too": ("lost-key-store",),
    "lag_s": ("lagging-key-manager",),
    "qber": ("eavesdropper",),
    "step_s": ("clock-step",),
}


class Fault(Table):
    kind: Kind
    slot: int = Field(ge=0)
    """The first slot that it affects, counting from 0."""
    slots: int = Field(1, ge=1)
    station: str | None = None
    """A fault that names no station strikes every station, and likewise for satellites."""
    satellite: str | None = None
    rate: float = Field(0.5, gt=0, le=1)
    """The share of messages affected, of a stock that is drawn, or of a block that is missing."""
    lag_s: float = Field(120.0, gt=0, le=86_400)
    """How late a key manager shows the key that arrives during the fault."""
    qber: float = Field(0.25, gt=0.11, le=0.5)
    step_s: float = Field(-3600.0, ge=-1e9, le=1e9)
    """How far the controller's clock jumps, before it is put right."""
    counters_too: bool = False
    """The terminal loses its record of deliveries along with its key."""

    @field_validator("kind", mode="before")
    @classmethod
    def _check_kind(cls, kind: Any) -> Any:
        word = str(kind).strip().lower()
        if word not in KINDS:
            raise ValueError(f"unknown kind {kind!r}; {suggest(word, KINDS)}")
        return word

    @model_validator(mode="after")
    def _check_keys_apply(self) -> Self:
        for key, kinds in TAKEN_BY.items():
            if key in self.model_fields_set and self.kind not in kinds:
                raise ValueError(f"{key} means nothing for {self.kind}; remove it")
        return self

    @property
    def end_slot(self) -> int:
        return self.slot + self.slots


def find(
    faults: Sequence[Fault],
    kind: Kind,
    stations: Collection[str] = (),
    satellites: Collection[str] = (),
) -> Fault | None:
    """Return the first fault of a kind that touches any of these stations and satellites."""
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
    """Return the true sky, with the cloud events laid over it."""
    sky = sky.copy()
    for fault in faults:
        if fault.kind == "cloud":
            where = slice(None) if fault.station is None else mission.stations.index(fault.station)
            sky[fault.slot : fault.end_slot, where] = False
    return sky
