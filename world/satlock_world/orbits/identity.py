"""Which of a file's orbits belong to one satellite.

A catalogue number is not enough. Satellites share placeholders such as 99999 before launch, and
designers copy one element set many times. A name is not enough either, since a catalogue renames
a satellite once it is identified. So sets with one number are of one satellite if their names and
epochs read as a history, or else if it could have flown from one to the other.
"""

import math
import re
from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import replace
from functools import lru_cache
from itertools import groupby

import numpy as np

from satlock_core.errors import InputError
from satlock_core.files.tally import Tally
from satlock_core.times import DAY_MS, iso
from satlock_world.orbits.elements import EARTH_RADIUS_KM, Elements
from satlock_world.orbits.ephemeris import Ephemeris, Orbit

_J2 = 1.08263e-3
_PLACEHOLDERS = range(99_000, 100_000)
_PROVISIONAL = re.compile(r"(OBJECT [A-Z]{1,3}|TBA\b.*|UNKNOWN|\d{4}-\d{3}[A-Z]{1,3}|\d*)", re.I)
_REFITTED_DEG = 0.1  # between two fits to one satellite at one epoch
_MOST_COMPARISONS = 100_000  # with a number's further satellites, in one file
_ANOTHER_SATELLITE_KM = 200.0
_SAME_PATH_KM = 1.0


def is_placeholder(number: int | None) -> bool:
    return not number or number in _PLACEHOLDERS or (number > 999 and not str(number).strip("9"))


def family(orbit: Orbit) -> Hashable:
    """Return a key that two orbits share if they might be of one satellite."""
    by_name = isinstance(orbit, Ephemeris) or is_placeholder(orbit.number)
    return (orbit.number, orbit.name) if by_name else orbit.number


def is_renaming(name: str, other: str) -> bool:
    """Return whether two names are plainly of one satellite, as "OBJECT A" and any other are."""
    name, other = sorted((name.casefold(), other.casefold()), key=len)
    if name == other or other.startswith((f"{name} (", f"{name} [")):
        return True
    return bool(_PROVISIONAL.fullmatch(name)) != bool(_PROVISIONAL.fullmatch(other))


def are_revolutions_apart(one: Elements, other: Elements) -> bool:
    """Return whether the epochs are further apart than a designer's way of spacing satellites."""
    return abs(other.epoch_ms - one.epoch_ms) * one.revolutions_per_day > 1.5 * DAY_MS


def histories(sets: Iterable[Elements], start_ms: float) -> list[list[Elements]]:
    """Return each satellite's sets, with those nearest the start first."""
    families: dict[Hashable, list[Elements]] = defaultdict(list)
    for elements in sets:
        families[family(elements)].append(elements)
    found: list[list[Elements]] = []
    compared = 0
    for members in families.values():
        members.sort(key=lambda one: abs(one.epoch_ms - start_ms))
        satellites: list[list[Elements]] = []
        for _, at_one_epoch in groupby(members, lambda one: round(one.epoch_ms / 1000)):
            earlier = satellites.copy()
            placed: dict[Hashable, list[Elements]] = {}
            for elements in at_one_epoch:
                shape = _shape(elements)
                own = placed.get(shape) or _refitted(placed, elements)
                if not own:
                    compared += max(0, len(earlier) - 1)
                    own = _continued(earlier, elements)
                if not own:
                    satellites.append(own := [])
                own.append(elements)
                placed[shape] = own
                if compared > _MOST_COMPARISONS:
                    raise InputError(
                        f"{elements.place}: too many satellites share this number to be told "
                        "apart by their orbits; give each a number of its own"
                    )
        found += satellites
    return found


def _continued(satellites: list[list[Elements]], one: Elements) -> list[Elements] | None:
    """Return the history that a set belongs to, of those that began at other epochs."""
    if is_placeholder(one.number):
        satellites = [
            history
            for history in satellites
            if abs(history[-1].epoch_ms - one.epoch_ms) > 1000
            and not _differ(history[0].designator, one.designator)
        ]
    if len(satellites) == 1 and _reads_as_history(satellites[0][0], one):
        return satellites[0]
    for belongs in (could_follow, _reads_as_history):
        for history in satellites:
            if belongs(history[0], one):
                return history
    return None


def _reads_as_history(one: Elements, other: Elements) -> bool:
    if not one.name and is_placeholder(one.number):
        return False
    return are_revolutions_apart(one, other) and is_renaming(one.name, other.name)


def has_shared_number(sets: Iterable[Elements]) -> bool:
    """Return whether several satellites have one number, so that no catalogue can hold them all."""
    numbered = [one for one in sets if one.number is not None]
    latest_ms = max((one.epoch_ms for one in numbered), default=0)
    return len(histories(numbered, latest_ms)) > len({one.number for one in numbered})


def _shape(one: Elements) -> Hashable:
    return (
        one.revolutions_per_day,
        one.eccentricity,
        one.inclination_deg,
        one.ascending_node_deg,
        one.perigee_deg,
        one.mean_anomaly_deg,
    )


def _refitted(placed: dict[Hashable, list[Elements]], one: Elements) -> list[Elements] | None:
    """Return the history of this epoch's first set, if a catalogue has fitted that again."""
    if not placed or is_placeholder(one.number):
        return None
    history = next(iter(placed.values()))
    first = history[-1]
    close = (
        max(_apart_deg(first, one)) < _REFITTED_DEG
        and abs(first.revolutions_per_day - one.revolutions_per_day) < 0.002
        and abs(first.eccentricity - one.eccentricity) < 0.001
    )
    return history if close and is_renaming(first.name, one.name) else None


def could_follow(one: Elements, other: Elements) -> bool:
    """Return whether one satellite could have both sets, allowing for drag and manoeuvres.

    A design that has only been given another date counts as well.
    """
    if (
        one.name == other.name
        and _shape(one) == _shape(other)
        and are_revolutions_apart(one, other)
    ):
        return True
    placeholder = is_placeholder(one.number)
    days = abs(other.epoch_ms - one.epoch_ms) / DAY_MS
    faster = abs(other.revolutions_per_day - one.revolutions_per_day)
    burn_deg = 180 * abs(other.eccentricity - one.eccentricity)
    if one.name == other.name and not placeholder:
        along_deg = 5 + 30 * days
    elif faster < 0.05 + 0.05 * days or (not placeholder and is_renaming(one.name, other.name)):
        along_deg = 1 + 5 * days
    else:
        return False
    node_deg_day = max(abs(_drift_deg_day(one)[0]), abs(_drift_deg_day(other)[0]))
    plane, along = _apart_deg(one, other)
    return (
        plane <= 2 + burn_deg + (0.05 + node_deg_day / 4) * days
        and along <= along_deg + burn_deg + 180 * faster * days
    )


def _apart_deg(one: Elements, other: Elements) -> tuple[float, float]:
    """Return the angles between two sets' planes, and along the track, at one moment."""
    days = (other.epoch_ms - one.epoch_ms) / DAY_MS
    (node_rate, along_rate), (other_node_rate, other_along_rate) = map(_drift_deg_day, (one, other))
    node = other.ascending_node_deg - one.ascending_node_deg
    node = math.remainder(node - (node_rate + other_node_rate) / 2 * days, 360)
    along = other.perigee_deg + other.mean_anomaly_deg - one.perigee_deg - one.mean_anomaly_deg
    tilt = math.radians(one.inclination_deg)
    along += node * math.cos(tilt) - (along_rate + other_along_rate) / 2 * days
    plane = math.hypot(other.inclination_deg - one.inclination_deg, node * math.sin(tilt))
    return plane, abs(math.remainder(along, 360))


def _drift_deg_day(one: Elements) -> tuple[float, float]:
    """Return the rates of the node and of the argument of latitude, under the Earth's bulge."""
    rate = 360 * one.revolutions_per_day
    latus_km = one.semi_major_axis_km * (1 - one.eccentricity**2)
    bulge = 1.5 * _J2 * (EARTH_RADIUS_KM / latus_km) ** 2 * rate
    cos = math.cos(math.radians(one.inclination_deg))
    return -bulge * cos, rate + bulge * (2.5 * cos * cos - 0.5)


def _differ(designator: str, other: str) -> bool:
    known = known_designator(designator), known_designator(other)
    return all(known) and known[0] != known[1]


@lru_cache(maxsize=1024)
def known_designator(designator: str) -> str:
    """Return a designator without its punctuation, or nothing for one like UNKNOWN."""
    return re.sub(r"\W", "", designator).upper() if re.search("[1-9]", designator) else ""


def ephemeris_parts(parts: Iterable[Ephemeris]) -> list[list[Ephemeris]]:
    """Return each satellite's parts, which share a name and any designator that they give."""
    families: dict[Hashable, list[Ephemeris]] = defaultdict(list)
    for part in parts:
        families[family(part)].append(part)
    found: list[list[Ephemeris]] = []
    for members in families.values():
        first = next(filter(None, (known_designator(part.designator) for part in members)), "")
        satellites: dict[str, list[Ephemeris]] = defaultdict(list)
        for part in members:
            satellites[known_designator(part.designator) or first].append(part)
        found += satellites.values()
    return found


def joined(parts: list[Ephemeris], start_s: float, end_s: float, tally: Tally) -> Ephemeris:
    """Return the parts as one ephemeris, if they agree where they overlap in the window."""
    segments = [segment for part in parts for segment in part.segments]
    flown = [i for i, one in enumerate(segments) if one.first_s < end_s and one.last_s > start_s]
    flown.sort(key=lambda index: segments[index].first_s)
    hidden: dict[int, float] = {}
    furthest = flown[0] if flown else 0
    for index in flown[1:]:
        if segments[index].first_s <= segments[furthest].last_s:
            earlier, later = (segments[i] for i in sorted((furthest, index)))
            time_s = np.array([segments[index].first_s])
            apart_km = float(np.linalg.norm(later.at(time_s) - earlier.at(time_s)))
            if apart_km > _ANOTHER_SATELLITE_KM:
                raise InputError(
                    f"{later.place}: this segment of {parts[0].name} is {apart_km:,.0f} km from "
                    f"another of that name at {iso(time_s[0] * 1000)}; give each satellite a name "
                    "of its own, or remove the segment that is out of date"
                )
            if later.first_s <= earlier.first_s and earlier.last_s <= later.last_s:
                hidden[min(furthest, index)] = apart_km
        if segments[index].last_s >= segments[furthest].last_s:
            furthest = index
    for index, one in enumerate(segments):
        if index not in hidden:
            tally.use(one.rows)
        elif hidden[index] < _SAME_PATH_KM:
            tally.skip("repeated in a later segment", one.place, one.rows)
        else:
            reason = "replaced by a later segment with the same name but another path"
            tally.lose(reason, one.place, one.rows)
    return replace(parts[0], segments=tuple(segments))
