"""Choosing satellites with `select` and `exclude`, and giving each one orbit and its own name."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from fnmatch import translate
from itertools import islice

from sgp4.alpha5 import from_alpha5

from satlock_core import limits
from satlock_core.errors import InputError, suggest, warn
from satlock_core.files.tally import Tally
from satlock_world.orbits.elements import Elements
from satlock_world.orbits.ephemeris import Ephemeris, Orbit
from satlock_world.orbits.identity import (
    are_revolutions_apart,
    could_follow,
    ephemeris_parts,
    family,
    histories,
    is_placeholder,
    is_renaming,
    joined,
    known_designator,
)
from satlock_world.scenario.scenario import Scenario

_NAME_ROOM = limits.NAME_CHARACTERS - 12
_CHECKED_EPOCHS = 3
_SUGGESTED_FROM = 30_000


def catalogue_number(pattern: str) -> int | None:
    """Return the number that a pattern like 41731, or A0001 in the Alpha-5 scheme, gives."""
    numbered = re.fullmatch(r"\d{1,9}|[A-Za-z]\d{4}", pattern, re.ASCII)
    return from_alpha5(pattern.upper()) if numbered else None


def chosen(orbits: Sequence[Orbit], scenario: Scenario, source: str, tally: Tally) -> list[Orbit]:
    """Return one orbit for each selected satellite, in the file's order, and count every orbit."""
    settings, index = scenario.constellation, _Index(orbits)
    # Telling satellites apart takes time, so it is done only for those that might be selected.
    asked = index.matching_any(re.sub(r" #\d+$", "", pattern) for pattern in settings.select)
    families = {family(orbits[row]) for row in asked | index.matching_any(settings.select)}
    if not settings.select and not settings.exclude:
        _check_count(len(set(map(family, orbits))), source)
    candidates = [one for one in orbits if not settings.select or family(one) in families]
    row_of = {id(orbit): row for row, orbit in enumerate(orbits)}
    satellites = [
        [row_of[id(orbit)] for orbit in own] for own in _satellites(candidates, scenario.start_ms)
    ]
    satellites.sort(key=min)
    twin_names = _twin_names(orbits, satellites)
    index.add_names(twin_names)
    wanted = _wanted(index, scenario, source, tally)
    flown = [rows for own in satellites if (rows := [row for row in own if row in wanted])]
    flown.sort(key=min)
    _check_count(len(flown), source)
    start_s = scenario.start_ms / 1000
    result: list[Orbit] = []
    for rows in flown:
        own = [orbits[row] for row in rows]
        if parts := [one for one in own if isinstance(one, Ephemeris)]:
            orbit: Orbit = joined(parts, start_s, start_s + scenario.duration_s, tally)
        else:
            orbit = own[0]
            tally.use()
            if own[1:]:
                tally.skip("another set of the same satellite", own[1].place, len(own) - 1)
        result.append(replace(orbit, name=twin_names.get(rows[0], _label(orbit))))
    _warn_of_twins([twin_names[rows[0]] for rows in flown if rows[0] in twin_names], source)
    sets = [[one for row in rows if isinstance(one := orbits[row], Elements)] for rows in flown]
    sets = [own for own in sets if own]
    if doubts := [*_doubts(sets), *_flown_twice([own[0] for own in sets])]:
        warn(doubts[0] + (f" (and {len(doubts) - 1:,} more such)" if doubts[1:] else ""))
    return _with_own_names(result)


def _satellites(orbits: Sequence[Orbit], start_ms: int) -> Sequence[Sequence[Orbit]]:
    sets = [one for one in orbits if isinstance(one, Elements)]
    parts = [one for one in orbits if isinstance(one, Ephemeris)]
    return histories(sets, start_ms) if sets else ephemeris_parts(parts)


def _check_count(satellites: int, source: str) -> None:
    if satellites > limits.SATELLITES:
        raise InputError(
            f"{source}: {satellites:,} satellites exceed the limit of {limits.SATELLITES:,}; "
            "choose some with `select`"
        )


def _folded(name: str) -> str:
    """Return a name as it is compared, in which an accent may be typed either way."""
    return unicodedata.normalize("NFC", name).casefold()


class _Index:
    """The rows of the orbits that have each name and number."""

    def __init__(self, orbits: Sequence[Orbit]) -> None:
        self.orbits = orbits
        self._by_name: dict[str, list[int]] = defaultdict(list)
        self._by_number: dict[int | None, list[int]] = defaultdict(list)
        for row, orbit in enumerate(orbits):
            self._by_name[_folded(orbit.name)].append(row)
            self._by_number[orbit.number].append(row)

    def add_names(self, names: dict[int, str]) -> None:
        for row, name in names.items():
            self._by_name[_folded(name)].append(row)

    def matching(self, pattern: str) -> set[int]:
        number, folded = catalogue_number(pattern), _folded(pattern)
        names: Iterable[str] = [folded]
        if "*" in folded or "?" in folded:
            # Catalogue names hold brackets, so only * and ? are wildcards.
            names = filter(re.compile(translate(folded.replace("[", "[[]"))).match, self._by_name)
        rows = {row for name in names for row in self._by_name.get(name, ())}
        return rows if number is None else rows.union(self._by_number.get(number, ()))

    def matching_any(self, patterns: Iterable[str]) -> set[int]:
        return {row for pattern in patterns for row in self.matching(pattern)}

    def advice(self, pattern: str) -> str:
        names = dict.fromkeys(one.name[:_NAME_ROOM] or str(one.number) for one in self.orbits)
        return suggest(pattern, islice(names, _SUGGESTED_FROM))


def _wanted(index: _Index, scenario: Scenario, source: str, tally: Tally) -> set[int]:
    """Return the rows that `select` and `exclude` leave, and count the others."""
    select, exclude = scenario.constellation.select, scenario.constellation.exclude
    for pattern in select:
        if not index.matching(pattern):
            advice = index.advice(pattern)
            raise InputError(f"{source}: select {pattern!r} matches no satellite; {advice}")
    if idle := [pattern for pattern in exclude if not index.matching(pattern)]:
        patterns = ", ".join(map(repr, idle))
        warn(f"{source}: exclude {patterns} matches no satellite; {index.advice(idle[0])}")
    every = set(range(len(index.orbits)))
    selected = index.matching_any(select) if select else every
    if not (wanted := selected - index.matching_any(exclude)):
        raise InputError(f"{source}: `exclude` leaves no satellite; narrow it")
    for reason, rows in ("not selected", every - selected), ("excluded", selected - wanted):
        tally.skip(reason, count=sum(_records(index.orbits[row]) for row in rows))
    return wanted


def _records(orbit: Orbit) -> int:
    return 1 if isinstance(orbit, Elements) else sum(one.rows for one in orbit.segments)


def _label(orbit: Orbit) -> str:
    name = orbit.name if orbit.name.isprintable() else "".join(filter(str.isprintable, orbit.name))
    return name[:_NAME_ROOM] or str(orbit.number)


def _twin_names(orbits: Sequence[Orbit], satellites: list[list[int]]) -> dict[int, str]:
    """Return names like "QKD #2", by row, for satellites that share both name and number."""
    alike: dict[tuple[str, int | None], list[list[int]]] = defaultdict(list)
    for rows in satellites:
        alike[orbits[rows[0]].name, orbits[rows[0]].number].append(rows)
    return {
        row: f"{_label(orbits[rows[0]])} #{count}"
        for twins in alike.values()
        if len(twins) > 1
        for count, rows in enumerate(twins, 1)
        for row in rows
    }


def _warn_of_twins(twins: list[str], source: str) -> None:
    if len(twins) > 1:
        warn(
            f"{source}: {len(twins):,} satellites that differ share a name and number, so all are "
            f"flown, as {', '.join(twins[:3])}{', ...' if twins[3:] else ''}; give each a name of "
            "its own, or leave out with `exclude` any that is an old orbit of another"
        )


def _doubts(flown: list[list[Elements]]) -> Iterator[str]:
    """Yield each case in which the file leaves it open whether sets are of one satellite or two."""
    own_number = "if they are two satellites, give each a name and a number of its own"
    first_with: dict[int | None, Elements] = {}
    for kept, *others in flown:
        if renamed := next((e for e in others if not is_renaming(kept.name, e.name)), None):
            yield (
                f"{renamed.place}: {renamed.name!r:.80} and {kept.name!r:.80} share a number and "
                f"their orbits agree, so they are flown as one renamed satellite; {own_number}"
            )
        for other in others[:_CHECKED_EPOCHS]:
            if are_revolutions_apart(kept, other) and not could_follow(kept, other):
                yield (
                    f"{other.place}: this set is left out as another epoch of {_label(kept)}, "
                    f"though their orbits do not agree; {own_number}"
                )
                break
        first = first_with.setdefault(kept.number, kept)
        if not is_placeholder(kept.number) and are_revolutions_apart(first, kept):
            yield (
                f"{kept.place}: {_label(kept)} and {_label(first)} share the number {kept.number} "
                "but their orbits do not agree, so both are flown; if they are one renamed "
                "satellite, leave the old name out with `exclude`"
            )


def _flown_twice(flown: list[Elements]) -> Iterator[str]:
    """Yield each catalogued satellite whose set from before its launch seems to be flown too."""

    def marks(one: Elements) -> Iterator[str]:
        return filter(None, (_folded(one.name), known_designator(one.designator)))

    unlaunched = {mark: one for one in flown if is_placeholder(one.number) for mark in marks(one)}
    for one in flown:
        early = next(filter(None, map(unlaunched.get, marks(one))), None)
        if early and not is_placeholder(one.number) and could_follow(early, one):
            yield (
                f"{early.place}: {_label(early)} has no catalogue number but flies with "
                f"{_label(one)} ({one.number}), and both are flown; if it is that satellite's set "
                "from before launch, remove it"
            )


def _with_own_names(orbits: list[Orbit]) -> list[Orbit]:
    """Add to a shared name the satellite's number, and if that is not enough, a count."""
    uses = Counter(one.name for one in orbits)
    names = [
        one.name if uses[one.name] == 1 or one.number is None else f"{one.name} ({one.number})"
        for one in orbits
    ]
    names = [name[: limits.NAME_CHARACTERS] for name in names]
    uses, counts = Counter(names), Counter[str]()
    for row, name in enumerate(names):
        while uses[name] > 1 and names[row] in uses:
            counts[name[:_NAME_ROOM]] += 1
            names[row] = f"{name[:_NAME_ROOM]} #{counts[name[:_NAME_ROOM]]}"
    return [replace(one, name=name) for one, name in zip(orbits, names, strict=True)]
