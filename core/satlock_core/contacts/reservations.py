"""Station time that is set aside for satellites that decide by themselves.

A plan reserves its contacts. Each satellite's part lists them all, and its claims bring them to the
stations, so a station knows whose a time is before it grants that time to anyone.

A reservation is firm if the ground's list vouches that no other plan reserves the same time. Only
then may its satellite use it without a grant.
"""

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, Self

import numpy as np
from pydantic import ValidationError, model_validator

from satlock_core import limits
from satlock_core.arrays import Ints
from satlock_core.contacts.contact import Contacts
from satlock_core.contacts.grant_keeper import Reservation
from satlock_core.contacts.spans import covered
from satlock_core.errors import InputError
from satlock_core.files.locking import locked_folder
from satlock_core.files.reading import read_bytes
from satlock_core.files.settings import FailFast, explain
from satlock_core.files.writing import write_whole
from satlock_core.mission.mission import Mission
from satlock_core.names import has_control_character
from satlock_core.times import LAST_MS


@dataclass(frozen=True, eq=False)
class Sharing:
    """What one satellite's plan says of the others. Rows are a station, a start and an end slot."""

    reserved: Ints
    """The time that the satellite may use without asking."""
    taken: Ints
    """The time for which others have firmly reserved all of a station's terminals."""
    listed: tuple[Reservation, ...] = ()
    """Every satellite's reservations during the plan, which claims bring to the stations."""
    firm: bool = False
    """The listed time may be used without asking, so no claim may leave any of it out."""


class Reservations:
    """The ground's list of reserved time.

    Time is reserved once, by the first plan that covers it, so satellites that hold different plans
    still agree. A list that does not know of every earlier plan must not be `firm`.
    """

    def __init__(
        self, made: Iterable[Reservation] = (), until_ms: int = 0, *, firm: bool = True
    ) -> None:
        self.made, self.until_ms, self._firm = list(made), until_ms, firm

    def extend(self, mission: Mission, schedule: Ints) -> list[Reservation]:
        """Reserve a plan's contacts, as far as no earlier plan covered their time."""
        new = [
            Reservation(
                mission.satellites[contact.satellite],
                mission.stations[contact.station],
                max(contact.start_ms, self.until_ms),
                contact.end_ms,
            )
            for contact in Contacts.of(schedule).in_utc(mission).each()
            if contact.end_ms > self.until_ms
        ]
        self.made += new
        self.until_ms = max(self.until_ms, mission.end_ms)
        return new

    def forget(self, before_ms: int) -> None:
        """Drop the reservations that have ended by this time."""
        self.made = [one for one in self.made if one.end_ms > before_ms]

    def sharing(self, mission: Mission, satellite: str) -> Sharing:
        listed = tuple(
            one
            for one in self.made
            if one.station in mission.stations
            and one.start_ms < mission.end_ms
            and one.end_ms > mission.start_ms
        )
        firm = listed if self._firm else ()
        own = [
            (mission.stations.index(r.station), *r.span) for r in firm if r.satellite == satellite
        ]
        return Sharing(
            _whole_slots(mission, sorted(own)),
            taken_from(satellite, mission, firm),
            listed,
            bool(firm),
        )


def taken_from(satellite: str, mission: Mission, listed: Sequence[Reservation]) -> Ints:
    """Return rows of the time for which others have reserved all of a station's terminals."""
    taken = []
    for g, station in enumerate(mission.stations):
        others = (r.span for r in listed if r.station == station and r.satellite != satellite)
        taken += [(g, *span) for span in covered(others, mission.terminals[g])]
    return _whole_slots(mission, taken)


class _File(FailFast):
    format: Literal[1]
    until_ms: int
    reservations: list[Reservation]

    @model_validator(mode="after")
    def _check_as_a_plan_would(self) -> Self:
        if not 0 <= self.until_ms <= LAST_MS:
            raise ValueError("until_ms is not a time")
        for number, (name, _, start_ms, end_ms) in enumerate(self.reservations, 1):
            named = 0 < len(name) <= limits.NAME_CHARACTERS and not has_control_character(name)
            if not (named and 0 <= start_ms < end_ms <= LAST_MS):
                raise ValueError(f"reservations[{number}] has a bad name or time")
        return self


@contextlib.contextmanager
def kept_in(path: Path) -> Iterator[Reservations]:
    """Yield the list that a file holds, or a new one, and then write it back.

    Other uploads wait meanwhile, so that two plans cannot both be the first to cover a time.
    """
    path = path.resolve()
    with locked_folder(path.parent):
        kept = _read(path) if path.exists() else Reservations()
        yield kept
        saved = _File(format=1, until_ms=kept.until_ms, reservations=kept.made)
        write_whole(path, saved.model_dump_json().encode())


def _read(path: Path) -> Reservations:
    try:
        saved = _File.model_validate_json(read_bytes(path, limits.PLAN_BYTES))
    except ValidationError as error:
        raise InputError(
            f"{path}: not a list of reservations that this SATLOCK reads ({explain(error)[:100]}); "
            "give the file that the earlier uploads were given"
        ) from None
    return Reservations(saved.reservations, saved.until_ms)


def _whole_slots(mission: Mission, spans: list[tuple[int, int, int]]) -> Ints:
    rows = np.array(spans, np.int64).reshape(-1, 3)
    rows[:, 1] += mission.slot_ms - 1
    rows[:, 1:] = ((rows[:, 1:] - mission.start_ms) // mission.slot_ms).clip(0, mission.slots)
    return np.asarray(rows[rows[:, 1] < rows[:, 2]])
