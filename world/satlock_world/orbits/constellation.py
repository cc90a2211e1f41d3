"""A scenario's satellites: a Walker pattern, or a selection from an orbit file."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np
from sgp4.alpha5 import from_alpha5

from satlock_core import limits
from satlock_core.errors import InputError, SatlockWarning, suggest
from satlock_core.files.reading import read_text
from satlock_core.times import DAY_MS, iso
from satlock_world.orbits.cpf import parse_cpf
from satlock_world.orbits.designed import designed_orbits
from satlock_world.orbits.elements import Elements
from satlock_world.orbits.ephemeris import Ephemeris, Orbit
from satlock_world.orbits.geometry import propagate
from satlock_world.orbits.oem import parse_oem
from satlock_world.orbits.omm import parse_omm
from satlock_world.orbits.tle import parse_tle
from satlock_world.scenario.scenario import Scenario

_FRESH_DAYS = 14
_DECAY_CHECKS = 49
_WARNED_UNCERTAINTY_KM = 0.1
_REFUSED_UNCERTAINTY_KM = 2.0


def load_satellites(scenario: Scenario) -> list[Orbit]:
    """Return one orbit for each selected satellite, each with a name of its own."""
    settings = scenario.constellation
    source = str(settings.file or f"{scenario.name}: constellation")
    sets: Sequence[Orbit]
    if settings.file is not None:
        sets = read_orbits(settings.file)
    elif settings.tle is not None:
        sets = _parse(settings.tle, f"{source}.tle")
    else:
        sets = designed_orbits(scenario)
    sets = _nearest(_select(sets, settings.select, settings.exclude, source), scenario.start_ms)
    if len(sets) > limits.SATELLITES:
        raise InputError(
            f"{source}: {len(sets):,} satellites exceed the limit of {limits.SATELLITES:,}; "
            "choose some with `select`"
        )
    if (days := len(sets) * scenario.duration_s / 86_400) > limits.SATELLITE_DAYS:
        raise InputError(
            f"{scenario.name}: {days:,.0f} satellite-days exceed the limit of "
            f"{limits.SATELLITE_DAYS:,}; shorten duration_s or use fewer satellites"
        )
    named = _named(sets)
    start_s = scenario.start_ms / 1000
    end_s = start_s + scenario.duration_s
    for orbit in named:
        if isinstance(orbit, Ephemeris):
            orbit.check_covers(start_s, end_s)
            _check_steps(orbit, start_s, end_s)
    if (settings.file or settings.tle) and (mean := [e for e in named if isinstance(e, Elements)]):
        _warn_if_stale(mean, scenario, source)
        propagate(mean, np.linspace(start_s, end_s, _DECAY_CHECKS))  # to name all that decay
    return named


def read_orbits(path: Path) -> Sequence[Orbit]:
    return _parse(read_text(path, limits.DATA_FILE_BYTES), path)


def _parse(text: str, source: object) -> Sequence[Orbit]:
    if parts := parse_oem(text, source) or parse_cpf(text, source):
        return _joined(parts)
    sets = parse_omm(text, source)
    if sets is None:
        sets = parse_tle(text, source)
    if not sets:
        raise InputError(
            f"{source}: no orbital elements found; give TLE, or OMM as JSON, CSV, XML or KVN, "
            "or an ephemeris as OEM or CPF"
        )
    for elements in sets:
        if fault := elements.fault():
            raise InputError(f"{elements.place}: not an orbit, as {fault}; check it at its source")
    return sets


def _joined(parts: list[Ephemeris]) -> list[Ephemeris]:
    """Join the parts into one ephemeris for each satellite."""
    whole: dict[tuple[str, int | None], Ephemeris] = {}
    for part in parts:
        held = whole.setdefault(key := (part.name, part.number), part)
        if held is not part:
            whole[key] = replace(held, segments=held.segments + part.segments)
    return list(whole.values())


def _check_steps(ephemeris: Ephemeris, start_s: float, end_s: float) -> None:
    uncertainty_km, from_s, step_s = ephemeris.worst_step(start_s, end_s)
    where = (
        f"{ephemeris.place}: the {step_s:.0f} s step of {ephemeris.name} at {iso(from_s * 1000)}"
    )
    advice = "get a shorter step, such as 60 s in a low orbit"
    if uncertainty_km > _REFUSED_UNCERTAINTY_KM:
        raise InputError(f"{where} is too coarse to interpolate, or its states disagree; {advice}")
    if uncertainty_km > _WARNED_UNCERTAINTY_KM:
        warnings.warn(
            f"{where} is coarse, so positions may be {uncertainty_km:.1f} km off; {advice}",
            SatlockWarning,
            stacklevel=2,
        )


def _select(
    sets: Sequence[Orbit], select: tuple[str, ...], exclude: tuple[str, ...], source: str
) -> list[Orbit]:
    wanted = set() if select else set(range(len(sets)))
    for pattern in select:
        if not (matches := _matching(sets, pattern)):
            advice = suggest(pattern, (e.name or str(e.number) for e in sets))
            raise InputError(f"{source}: select {pattern!r} matches no satellite; {advice}")
        wanted |= matches
    for pattern in exclude:
        wanted -= _matching(sets, pattern)
    if not wanted:
        raise InputError(f"{source}: `exclude` leaves no satellite; narrow it")
    return [sets[index] for index in sorted(wanted)]


def catalogue_number(pattern: str) -> int | None:
    """Return the number that a pattern like 41731, or A0001 in the Alpha-5 scheme, gives."""
    numbered = re.fullmatch(r"\d{1,9}|[A-Za-z]\d{4}", pattern, re.ASCII)
    return from_alpha5(pattern.upper()) if numbered else None


def _matching(sets: Sequence[Orbit], pattern: str) -> set[int]:
    number = catalogue_number(pattern)
    # Catalogue names hold brackets, so only * and ? are wildcards.
    glob = pattern.casefold().replace("[", "[[]")
    return {
        index
        for index, elements in enumerate(sets)
        if (number is not None and elements.number == number)
        or fnmatchcase(elements.name.casefold(), glob)
    }


def _nearest(sets: list[Orbit], start_ms: int) -> list[Orbit]:
    """Keep, of several sets for one satellite, the one whose epoch is nearest the start."""
    best: dict[int | str, Elements] = {}
    for elements in sets:
        if isinstance(elements, Ephemeris):
            return sets
        key = elements.name if elements.number is None else elements.number
        held = best.setdefault(key, elements)
        if abs(elements.epoch_ms - start_ms) < abs(held.epoch_ms - start_ms):
            best[key] = elements
    return list(best.values())


def _named(sets: Sequence[Orbit]) -> list[Orbit]:
    room = limits.NAME_CHARACTERS - 12
    names = ["".join(filter(str.isprintable, e.name))[:room] or str(e.number) for e in sets]
    uses = Counter(names)
    return [
        replace(elements, name=name if uses[name] == 1 else f"{name} ({elements.number})")
        for name, elements in zip(names, sets, strict=True)
    ]


def _warn_if_stale(sets: list[Elements], scenario: Scenario, source: str) -> None:
    ends_ms = scenario.start_ms, scenario.start_ms + scenario.duration_s * 1000
    ages = [(max(abs(e.epoch_ms - end) for end in ends_ms) / DAY_MS, e.name) for e in sets]
    if stale := [age for age in ages if age[0] > _FRESH_DAYS]:
        days, name = max(stale)
        harm = "minutes off" if days < 90 else "wholly wrong"
        warnings.warn(
            f"{source}: the elements of {len(stale)} of {len(sets)} satellites are more than two "
            f"weeks from the plan ({name}: {days:.0f} days), so passes may be {harm}; "
            "get elements nearer the start",
            SatlockWarning,
            stacklevel=2,
        )
