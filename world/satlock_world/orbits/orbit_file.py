"""Telling an orbit file's format by its content, and reading all that it holds."""

from collections.abc import Sequence
from pathlib import Path

from satlock_core import limits
from satlock_core.errors import InputError
from satlock_core.files.reading import read_text_with
from satlock_core.files.tally import Tally
from satlock_world.orbits.cpf import parse_cpf
from satlock_world.orbits.elements import Elements
from satlock_world.orbits.ephemeris import Orbit
from satlock_world.orbits.oem import parse_oem
from satlock_world.orbits.omm import parse_omm
from satlock_world.orbits.other_formats import refuse_other_format
from satlock_world.orbits.sizes import check_size
from satlock_world.orbits.stk import parse_stk
from satlock_world.orbits.tle import parse_tle


def read_orbit_file(path: Path) -> tuple[Sequence[Orbit], Tally]:
    return read_text_with(
        lambda text, source: parse_orbits(text, str(source)), path, limits.DATA_FILE_BYTES
    )


def parse_orbits(text: str, source: str) -> tuple[Sequence[Orbit], Tally]:
    """Return every element set or part of an ephemeris, and a tally of what else the text holds.

    Whoever chooses among the orbits counts them, and reports the tally.
    """
    check_size(text.count("\n"), "lines", source)
    tally = Tally(source, of="records")
    for parse in (parse_stk, parse_oem, parse_cpf):
        if parts := parse(text, source, tally):
            return parts, tally
    tally = Tally(source, of="element sets")
    try:
        return _element_sets(text, source, tally), tally
    except InputError:
        refuse_other_format(text, source)
        raise


def _element_sets(text: str, source: str, tally: Tally) -> list[Elements]:
    sets = parse_omm(text, source, tally)
    if sets is None:
        check_size(text.count("\n2 "), "element sets", source)
        sets = parse_tle(text, source, tally)
    if not sets:
        raise InputError(
            f"{source}: no orbital elements found; give TLE, or OMM as JSON, CSV, XML or KVN, "
            "or an ephemeris as OEM, CPF or STK's .e"
        )
    for elements in sets:
        if fault := elements.fault():
            raise InputError(f"{elements.place}: not an orbit, as {fault}; check it at its source")
    return sets
