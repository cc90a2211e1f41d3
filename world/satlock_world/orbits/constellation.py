"""A scenario's satellites: a Walker pattern, or a selection from an orbit file."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from satlock_core import limits
from satlock_core.errors import InputError, warn
from satlock_core.files.tally import Tally
from satlock_core.times import DAY_MS, iso
from satlock_world.orbits.designed import designed_orbits
from satlock_world.orbits.elements import EARTH_RADIUS_KM, Elements
from satlock_world.orbits.ephemeris import Ephemeris, Orbit
from satlock_world.orbits.geometry import propagate
from satlock_world.orbits.orbit_file import parse_orbits, read_orbit_file
from satlock_world.orbits.selection import chosen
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
        sets, tally = read_orbit_file(settings.file)
    elif settings.tle is not None:
        sets, tally = parse_orbits(settings.tle, f"{source}.tle")
    else:
        sets, tally = designed_orbits(scenario), Tally(source)
    named = chosen(sets, scenario, source, tally)
    if was_read := bool(settings.file or settings.tle):
        tally.report(harm="a satellite or a part of its orbit may be missing")
    if (days := len(named) * scenario.duration_s / 86_400) > limits.SATELLITE_DAYS:
        raise InputError(
            f"{scenario.name}: {days:,.0f} satellite-days exceed the limit of "
            f"{limits.SATELLITE_DAYS:,}; shorten duration_s or use fewer satellites"
        )
    start_s = scenario.start_ms / 1000
    end_s = start_s + scenario.duration_s
    for orbit in named:
        if isinstance(orbit, Ephemeris):
            orbit.check_covers(start_s, end_s)
            _check_steps(orbit, start_s, end_s)
            if not orbit.obeys_gravity(start_s, end_s):
                warn(
                    f"{orbit.place}: the path of {orbit.name} does not obey gravity, so its passes "
                    "may be wholly wrong; check the frame and the units that the file states"
                )
    if was_read and (mean := [e for e in named if isinstance(e, Elements)]):
        _check_perigees(mean)
        _warn_if_stale(mean, scenario, source)
        propagate(mean, np.linspace(start_s, end_s, _DECAY_CHECKS))  # to name all that decay
    return named


def read_orbits(path: Path) -> Sequence[Orbit]:
    """Return every element set in a file, or every part of its ephemerides, with none chosen."""
    return read_orbit_file(path)[0]


def _check_perigees(sets: list[Elements]) -> None:
    depths_km = [(EARTH_RADIUS_KM - e.semi_major_axis_km * (1 - e.eccentricity), e) for e in sets]
    if inside := [one for one in depths_km if one[0] > 0]:
        depth_km, first = inside[0]
        others = ", ".join(elements.name for _, elements in inside[1:])
        raise InputError(
            f"{first.place}: the perigee of {first.name} is {depth_km:,.0f} km inside the Earth; "
            "check its mean motion and eccentricity, or leave it out with `exclude`"
            + (f". The same goes for {others}" if others else "")
        )


def _check_steps(ephemeris: Ephemeris, start_s: float, end_s: float) -> None:
    uncertainty_km, from_s, step_s = ephemeris.worst_step(start_s, end_s)
    where = (
        f"{ephemeris.place}: the {step_s:.0f} s step of {ephemeris.name} at {iso(from_s * 1000)}"
    )
    if uncertainty_km <= _WARNED_UNCERTAINTY_KM:
        return
    doubt, fault = "is coarse", "is too coarse to interpolate, or its states disagree"
    advice = "get a shorter step, such as 60 s in a low orbit"
    there = (one for one in ephemeris.segments if one.times_s[0] <= from_s < one.times_s[-1])
    if all(one.uncertainty_without_velocities_km(from_s) < _WARNED_UNCERTAINTY_KM for one in there):
        doubt = fault = "has velocities that disagree with its positions"
        advice = "give the true velocities, in the positions' frame and unit per second"
    if uncertainty_km > _REFUSED_UNCERTAINTY_KM:
        raise InputError(f"{where} {fault}; {advice}")
    warn(f"{where} {doubt}, so positions may be {uncertainty_km:.1f} km off; {advice}")


def _warn_if_stale(sets: list[Elements], scenario: Scenario, source: str) -> None:
    ends_ms = scenario.start_ms, scenario.start_ms + scenario.duration_s * 1000
    ages = [(max(abs(e.epoch_ms - end) for end in ends_ms) / DAY_MS, e.name) for e in sets]
    if stale := [age for age in ages if age[0] > _FRESH_DAYS]:
        days, name = max(stale)
        harm = "minutes off" if days < 90 else "wholly wrong"
        warn(
            f"{source}: the elements of {len(stale)} of {len(sets)} satellites are more than two "
            f"weeks from the plan ({name}: {days:.0f} days), so passes may be {harm}; "
            "get elements nearer the start"
        )
