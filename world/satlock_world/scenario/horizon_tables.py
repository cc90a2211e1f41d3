"""The points in a horizon file, as written: a table with headings, bare pairs, or JSON."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from satlock_core import limits
from satlock_core.errors import InputError
from satlock_core.files.tally import Tally
from satlock_world.parsing.csv_tables import TOTALS, read_sheet
from satlock_world.parsing.json_tables import parse_json
from satlock_world.parsing.quantities import DEGREE_SIGN, DEGREES, column_of
from satlock_world.parsing.sheet import Row, Sheet, key_of
from satlock_world.scenario.horizon import Point

_AZIMUTH = re.compile(
    r"a(_hor|_deg)?|(horizon_|true_)?(az|azi|azim|azimuth?|bearing|compass)(_.*)?"
)
_ELEVATION = re.compile(
    r"h(_hor|_deg)?|horizon(_deg\w*|_angle\w*)?|"
    r"(horizon_|min_|average_|obstruction_)?(alt|altitude|el|elev|elevation|height|mask)(_.*)?"
)
_OF_ANOTHER = re.compile(r"(^|_)(sun|solar|m|km|ft|sky\d+)(_|$)")
_SITE = re.compile(r"(site|station)(_name|_id)?")
_COMMENT = re.compile(r"[ \t\"]*(#|//|[;!*] *[^\W\d])")
_FIGURE = re.compile(r"[ \t\"']*[-+−]?[.,]?\d")
_DAMAGED = re.compile(r'(?!#[ \t#])("?[^\s,;:=]+"? |[^,;:=\t]*[,;\t])[ \t"]*-?\d[\d.,]*"?[,;\s]*')
_ASIDE = re.compile(r"\([^()]*\)|\[[^][]*\]")
_LENGTH = re.compile(r" ?[(\[](m|km|ft)[)\]]")
_PVGIS_KEYS = ["a", "h_hor", "a_sun_w", "h_sun_w", "a_sun_s", "h_sun_s"]
_PAIRS = "write an azimuth and an elevation in degrees on each line, like `90 25`"


class HorizonTable(NamedTuple):
    points: list[Point]
    heading: str
    """The heading of the column of azimuths."""
    words: str
    """The text of every line that is not a point."""
    is_pvgis: bool
    tally: Tally


def parse_table(text: str, source: Path) -> HorizonTable:
    if "PVObject_" in text:
        raise InputError(f"{source}: this is PVsyst's own format; export the points as CSV")
    tally = Tally(source)
    if re.match(r'\s*(\{\s*["}]|\[\s*[-\d[{])', text):
        sheet, words = _json_sheet(text, source)
    else:
        lines = text.split("\n")
        _check_count(len(lines), source)
        words = "\n".join(line for line in lines if not _FIGURE.match(line))
        sheet = _headed_sheet(lines, source, tally) or _bare_sheet(lines, source, tally)
    keys = _keys(list(sheet.headings))
    if keys is None or not sheet.rows:
        raise InputError(f"{source}: holds no horizon; {_PAIRS}")
    _check_single(sheet, source)
    points = _points(sheet, keys, source, tally)
    if len(points) < 2:
        raise InputError(f"{source}: needs two points or more; {_PAIRS}")
    return HorizonTable(points, sheet.headings[keys[0]], words, keys[1] == "h_hor", tally)


def _check_count(count: int, source: Path) -> None:
    if count > limits.HORIZON_FILE_LINES:
        raise InputError(
            f"{source}: longer than the limit of {limits.HORIZON_FILE_LINES:,} lines or points; "
            "thin it out"
        )


def _keys(keys: Sequence[str]) -> tuple[str, str] | None:
    """Return the first column of azimuths and the first of elevations, but not the Sun's."""
    azimuths, elevations = _matching(_AZIMUTH, keys), _matching(_ELEVATION, keys)
    return (azimuths[0], elevations[0]) if azimuths and elevations else None


def _matching(pattern: re.Pattern[str], keys: Iterable[str]) -> list[str]:
    return [key for key in keys if pattern.fullmatch(key) and not _OF_ANOTHER.search(key)]


def _check_single(sheet: Sheet, source: Path) -> None:
    if len(elevations := _matching(_ELEVATION, sheet.headings)) > 1:
        raise InputError(
            f"{source}: {' and '.join(elevations):.200} could each be the horizon; keep one"
        )
    for key in _matching(_SITE, sheet.headings):
        if len(set(sheet.column(key)) - {""}) > 1:
            raise InputError(f"{source}: holds the horizons of several sites; give each a file")


def _points(sheet: Sheet, keys: tuple[str, str], source: Path, tally: Tally) -> list[Point]:
    columns = [column_of(sheet, key, DEGREES, "", source) for key in keys]
    points, seen = [], set()
    for row in sheet.rows:
        cells = [row.cells.get(key, "") for key in keys]
        if not any(map(_FIGURE.match, row.cells.values())):
            tally.skip("words", row.place)
            continue
        if not all(cells):
            raise InputError(f"{row.place}: is not a point; {_PAIRS}")
        azimuth, elevation = (
            c.value(cell, row.place) for c, cell in zip(columns, cells, strict=True)
        )
        if not -180 <= azimuth <= 360 or abs(elevation) > 90:
            raise InputError(
                f"{row.place}: {azimuth:g} and {elevation:g} are not an azimuth up to 360 and an "
                "elevation up to 90; are they in that order, and in degrees?"
            )
        points.append(point := (azimuth, elevation))  # even a repeat may be one side of a wall
        if point in seen:
            tally.skip("a repeat", row.place)
        else:
            tally.use()
        seen.add(point)
    return points


def _headed_sheet(lines: list[str], source: Path, tally: Tally) -> Sheet | None:
    """Return the table under a header. A comment is none, as its separators may be any."""
    starts = [index for index, line in enumerate(lines) if _FIGURE.match(line)] or [len(lines)]
    above = ["" if _is_comment(line) else line for line in lines[: starts[0]]]
    # PVGIS ends with a legend, whose commas are not separators.
    below = [
        re.sub(r"^[\w()]+: .*|^PVGIS \(c\).*", "# legend", line) for line in lines[starts[0] :]
    ]
    return read_sheet("\n".join(above + below), source, _keys, tally=tally)


def _is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line)) and not _DAMAGED.fullmatch(line[:200])


def _bare_sheet(lines: list[str], source: Path, tally: Tally) -> Sheet:
    """Return lines of figures, which any mixture of spaces and other separators may part."""
    found: list[tuple[str, list[str]]] = []
    headers: list[list[str]] = []
    for count, line in enumerate(lines, 1):
        place, cells = f"{source}, line {count}", _loose_cells(line)
        if _FIGURE.match(line):
            found.append((place, cells))
        elif _DAMAGED.fullmatch(line[:200]) and not TOTALS.match(line.lstrip('" ')):
            tally.lose("no azimuth", place)
        elif not found:
            named = _ASIDE.sub(" ", DEGREE_SIGN.sub(" ", _LENGTH.sub(r"_\1", line[:200])))
            headers.append([key_of(word) for word in re.findall(r"[^\W_]\w*", named)])
        elif _COMMENT.match(line):
            tally.skip("a comment", place)
        elif cells and (TOTALS.fullmatch(cells[0]) or not any(map(_FIGURE.match, cells[1:2]))):
            tally.skip("words", place)
        elif cells:
            raise InputError(f"{place}: {line.strip()!r:.40} is not a point; {_PAIRS}")
    keys = _bare_keys([cells for _, cells in found], headers, source)
    for place, cells in found:
        if any(map(_FIGURE.match, cells[len(keys) :])):
            raise InputError(f"{place}: has more than {len(keys)} numbers; {_PAIRS}")
    rows = [Row(place, dict(zip(keys, cells, strict=False))) for place, cells in found]
    return Sheet({key: key for key in keys}, rows, [])


def _loose_cells(line: str) -> list[str]:
    """Return a line's cells. A comma between digits is decimal if something else parts them."""
    plain = re.sub(r'#.*|"|(?<!\d),|,(?![\d.+-])|[;|]', " ", DEGREE_SIGN.sub("", line[:500]))
    cells = plain.split()
    return (
        cells if sum(bool(_FIGURE.match(c)) for c in cells) > 1 else plain.replace(",", " ").split()
    )


def _bare_keys(rows: list[list[str]], headers: list[list[str]], source: Path) -> list[str]:
    """Return the columns of lines of figures, by the nearest line above that names them all."""
    if not rows:
        return []
    width = round(sum(bool(_FIGURE.match(cell)) for row in rows for cell in row) / len(rows))
    if width == len(_PVGIS_KEYS) and re.fullmatch(r"-180([.,]0*)?", rows[0][0]):
        return _PVGIS_KEYS
    for keys in reversed(headers):
        if len(set(keys)) == len(keys) == width and _keys(keys):
            return keys
    nearest = next(filter(None, reversed(headers)), [])
    if len(nearest) == width == 2 and _matching(_AZIMUTH, [key for key in nearest if key != "a"]):
        raise InputError(
            f"{source}: its columns are {' and '.join(nearest)}; if they hold azimuths and "
            "elevations in degrees, head them azimuth and elevation"
        )
    if width == 1 or (len(rows) == 1 and width > 2):
        raise _bare_list_error(source)
    if width > 2:
        raise InputError(f"{source}: has {width} columns; head two of them azimuth and elevation")
    return ["azimuth", "elevation"]


def _bare_list_error(source: Path) -> InputError:
    return InputError(
        f"{source}: lists elevations without azimuths, and such lists start at north in some "
        f"programs and at east in others; {_PAIRS}"
    )


def _json_sheet(text: str, source: Path) -> tuple[Sheet, str]:
    """Return PVGIS's reply, or a list of points, with what else the file says."""
    whole = parse_json(text, source, _PAIRS, parse_int=str, parse_float=str)
    points: Any = whole
    for key in ("outputs", "horizon_profile"):
        points = points.get(key, points) if isinstance(points, dict) else points
    if not isinstance(points, list):
        raise InputError(f"{source}: this JSON is neither PVGIS's nor a list of points; {_PAIRS}")
    _check_count(len(points), source)
    headings: dict[str, str] = {}
    rows = []
    for count, point in enumerate(points, 1):
        if isinstance(point, str):
            raise _bare_list_error(source)
        fields = [*point.items()] if isinstance(point, dict) else []
        if isinstance(point, list) and len(point) == 2:
            fields = [("azimuth", point[0]), ("elevation", point[1])]
        cells = {key_of(name): value for name, value in fields if isinstance(value, str)}
        if not any(map(_FIGURE.match, cells.values())):
            raise InputError(f"{source}, point {count}: is not an azimuth and an elevation")
        headings |= {key_of(name): name for name, _ in fields}
        rows.append(Row(f"{source}, point {count}", cells))
    strings = dict.fromkeys(text.split('"')[1::2])
    return Sheet(headings, rows, []), "\n".join(one for one in strings if " " in one)
