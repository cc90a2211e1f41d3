"""A station's horizon from a file of azimuths and elevations.

Astronomers count azimuth from the north, and programs for solar power mostly from the south. A
file is turned only if it says which it uses, and one that gives cause for doubt is refused.
"""

import math
import re
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from statistics import median
from typing import NamedTuple

from satlock_core import limits
from satlock_core.errors import InputError, warn
from satlock_core.files.reading import read_text, read_text_with
from satlock_core.files.tally import Tally
from satlock_world.scenario.horizon import Point, skyline
from satlock_world.scenario.horizon_tables import HorizonTable, parse_table

_IS = r" ?(?:°|deg\w{0,4})? ?(?:[=:]|is|at)? ?(?:due |true )?"
_ABOUT_AZIMUTH = re.compile(r"\b(az\b|azim|bearing|compass)|=", re.IGNORECASE)
_SOUTH = re.compile(r"(?<![a-z])(south|süd|su[dr]\b)", re.IGNORECASE)
_SOLAR = re.compile(r"pv ?\*?(syst|sol|gis)|meteonorm|\bh_hor\b", re.IGNORECASE)
_OTHER_ANGLES = re.compile(
    r"(?<![a-z])(m?rad|radians?|gons?|gradians?|zenith[ _](angle|distance)|"
    r"(el|elev|elevation|alt|altitude|height|horizon|mask)[ _(\[]{0,3}(in )?(%|percent|pct)|"
    r"(anti|counter)[-_ ]?clockwise)(?![a-z])",
    re.IGNORECASE,
)
_STELLARIUM_KEY = r"(?im)^[ \t]*polygonal_{}[ \t]*=[ \t]*\"?([^\s;\"]*)"


class _Horizon(NamedTuple):
    line: list[Point]
    tally: Tally
    source: Path
    laps: float
    """How often its distinct points go round the compass, or 0 if they keep to no order."""


def read_horizon(path: Path) -> list[Point]:
    """Return a file's points, as `skyline` orders them."""
    landscapes = []

    def parse(text: str, source: Path) -> _Horizon:
        if re.search(r"(?im)^[ \t]*\[landscape\]", text):
            landscapes.append(text)
            raise InputError(
                f"{source}: this is a Stellarium landscape; name the file that its "
                "polygonal_horizon_list gives"
            )
        return _parse(text, source)

    line, tally, source, laps = read_text_with(parse, path, limits.SETTINGS_FILE_BYTES)
    if (beside := path.parent / "landscape.ini").is_file():
        landscapes.append(read_text(beside, limits.SETTINGS_FILE_BYTES))
    for landscape in landscapes:
        _check_landscape(landscape, source)
    tally.report(harm="the horizon may be wrong there")
    if laps > 1.5:
        warn(
            f"{source}: goes round the compass more than once, and all is merged; keep one horizon"
        )
    _warn_of_shape(line, source)
    return line


@lru_cache(maxsize=16)
def _parse(text: str, source: Path) -> _Horizon:
    table = parse_table(text, source)
    if other := _OTHER_ANGLES.search(f"{table.heading}\n{table.words}"):
        raise InputError(
            f"{source}: says {other[0]!r}; give azimuths in degrees from north through east, "
            "and elevations in degrees"
        )
    if len(table.points) > 4 and max(abs(azimuth) for azimuth, _ in table.points) < 6.3:
        raise InputError(f"{source}: its azimuths look like radians; give degrees")
    turn_deg = 180 if _counts_from_south(table, source) else 0
    try:
        line = skyline([(azimuth + turn_deg, elevation) for azimuth, elevation in table.points])
    except ValueError as error:
        raise InputError(f"{source}: {error}") from None
    return _Horizon(line, table.tally, source, _laps(table.points))


def _laps(points: list[Point]) -> float:
    turns = [math.remainder(b[0] - a[0], 360) for a, b in pairwise(dict.fromkeys(points))]
    return abs(sum(turns)) / 360 if abs(sum(turns)) > 0.9 * sum(map(abs, turns)) else 0


def _counts_from_south(table: HorizonTable, source: Path) -> bool:
    """Return the origin that the azimuth's heading states, or else the rest of the file."""
    remarks = "\n".join(filter(_ABOUT_AZIMUTH.search, table.words.split("\n")))
    for words in (table.heading.replace("_", " "), remarks):
        north, south = _is_origin("north", words), _is_origin("south", words)
        if north != south:
            if _lies_at("90", "east" if south else "west", words):
                raise InputError(f"{source}: its azimuths run anticlockwise; turn them round")
            return south
    signed = min(azimuth for azimuth, _ in table.points) < 0
    if signed and table.is_pvgis and not north:
        return True
    solar = table.is_pvgis or source.suffix.lower() == ".hor" or _SOLAR.search(table.words)
    if north or signed or solar or _SOUTH.search(f"{table.heading}\n{remarks}"):
        raise InputError(
            f"{source}: its azimuths may count from the north or, as for solar power, from the "
            "south; add the line `# azimuth from north` or `# azimuth from south`, and leave no "
            "other line that says which"
        )
    return False


def _is_origin(side: str, words: str) -> bool:
    lead = r"\b(az|azim\w{0,4}|counted|measured|clockwise)(\W{1,3}(in )?deg\w{0,4})?\W{1,4}"
    counted = rf"{lead}from (the |true )?{side}\b"
    return bool(re.search(counted, words, re.IGNORECASE)) or _lies_at("0", side, words)


def _lies_at(azimuth: str, side: str, words: str) -> bool:
    name = rf"\b({side}|{side[0]})\b"
    pattern = rf"(?<![-−\d.]){azimuth}{_IS}{name}|{name}{_IS}{azimuth}(?!\.?\d)"
    return bool(re.search(pattern, words, re.IGNORECASE))


def _check_landscape(landscape: str, source: Path) -> None:
    """Refuse a list that its Stellarium landscape turns, or reads in other units."""

    def setting(key: str) -> str:
        found = re.search(_STELLARIUM_KEY.format(key), landscape)
        return found[1].lower() if found else ""

    mode, turn = setting("horizon_list_mode"), setting("angle_rotatez")
    usual = mode in ("", "azdeg_altdeg") and re.fullmatch(r"[-+]?0*(\.(0\d*)?)?", turn)
    if source.name.lower().startswith(setting("horizon_list") or "/") and not usual:
        raise InputError(
            f"{source}: its landscape.ini turns it by {turn or 0:.20} and has the mode "
            f"{mode or 'azdeg_altdeg':.20}; put a copy elsewhere, in degrees of true azimuth and "
            "elevation"
        )


def _warn_of_shape(line: list[Point], source: Path) -> None:
    gaps = sorted((b[0] - a[0], a[0], a[1] == b[1]) for a, b in pairwise(line[1:]))
    widest_deg, from_deg, level = gaps[-1]
    uneven = len(gaps) > 8 and widest_deg > max(90, 10 * gaps[-2][0])
    if uneven or (widest_deg > 270 and not level):
        warn(
            f"{source}: has no point between the azimuths {from_deg:g} and "
            f"{(from_deg + widest_deg) % 360:g}, so a straight line joins them; is it cut short?"
        )
    if median(elevation for _, elevation in line) > 75:
        warn(f"{source}: hides nearly all the sky; it must give elevations, not zenith distances")
