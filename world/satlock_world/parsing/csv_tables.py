"""Tables as spreadsheets and web services save them: any separator, titles, decimal commas."""

import csv
import io
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from satlock_core.errors import InputError

_SEPARATORS = ",;\t|"
_HEADER_WITHIN_LINES = 100
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII | re.IGNORECASE)
_GROUPED = r"[+-]?[1-9]\d{{0,2}}([{}]\d{{3}})+([{}]\d+)?"


@dataclass(frozen=True)
class Row:
    place: str
    cells: dict[str, str]
    """The row's cells by column key, without the empty ones."""


@dataclass(frozen=True)
class Sheet:
    headings: dict[str, str]
    """The headings as they were written, by column key."""
    rows: list[Row]
    preamble: list[list[str]]
    """The lines above the header."""


def key_of(heading: str) -> str:
    """Return a heading's column key, so that `Latitude (deg)` becomes `latitude_deg`."""
    return re.sub(r"[\W_]+", "_", heading.casefold()).strip("_")


def read_sheet(
    text: str,
    source: object,
    is_header: Callable[[Sequence[str]], object],
    *,
    lines_above: int = 0,
    repeats: bool = False,
) -> Sheet | None:
    """Return the table under the first line whose column keys satisfy `is_header`, if any does.

    `lines_above` keeps line numbers right where the text is a later part of a file.
    """
    lines = [""] * lines_above + text.split("\n")
    try:
        for index, line in enumerate(lines[lines_above:][:_HEADER_WITHIN_LINES], lines_above):
            for separator in sorted(_SEPARATORS, key=line.count, reverse=True):
                cells = _cells(line[:10_000], separator)
                if len(cells) > 1 and is_header([key_of(cell) for cell in cells]):
                    return _sheet(lines, index, separator, source, repeats)
    except csv.Error as error:
        raise InputError(f"{source}: not readable as CSV ({error}); check its quotes") from None
    return None


def _cells(line: str, separator: str) -> list[str]:
    return [
        cell.strip()
        for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    ]


def _sheet(lines: list[str], header: int, separator: str, source: object, repeats: bool) -> Sheet:
    headings = _cells(lines[header], separator)
    keys = [key_of(heading) for heading in headings]
    if repeats:  # of columns with one heading, only the first is read
        keys = [key * (key not in keys[:index]) for index, key in enumerate(keys)]
    if twice := [key for index, key in enumerate(keys) if key and key in keys[:index]]:
        raise InputError(f"{source}, line {header + 1}: the column {twice[0]!r} is there twice")
    body = io.StringIO("\n".join(lines[header + 1 :]))
    reader = csv.reader(body, delimiter=separator, skipinitialspace=True, strict=True)
    rows = []
    for raw in reader:
        cells = [cell.strip() for cell in raw]
        place = f"{source}, line {header + 1 + reader.line_num}"
        if not any(cells) or cells[0].startswith("#") or cells == headings:
            continue
        if any(cells[len(keys) :]):
            raise InputError(
                f"{place}: {len(cells)} values under {len(keys)} headings; "
                f"put quotes around any value that holds {separator!r}"
            )
        rows.append(
            Row(place, {k: cell for k, cell in zip(keys, cells, strict=False) if k and cell})
        )
    preamble = [_cells(line, separator) for line in lines[:header] if line.strip()]
    return Sheet({k: h for k, h in zip(keys, headings, strict=True) if k}, rows, preamble)


def number(text: str, place: str, *, large: bool = False) -> float:
    """Parse a number with a decimal point or comma.

    Where it is `large` enough to have thousands separators, `1,500` and `1.500` are ambiguous.
    """
    plain = text.strip().removeprefix("'").replace("−", "-")
    if large:
        plain = re.sub(r"(?<=\d)[ '’\u202f](?=\d{3})", "", plain)
        for group, point in (",.", ".,"):
            if re.fullmatch(_GROUPED.format(group, point), plain):
                if plain.count(group) == 1 and point not in plain:
                    raise InputError(
                        f"{place}: {text!r} could have a thousands separator or a decimal one; "
                        "write it with neither, or with another number of decimals"
                    )
                plain = plain.replace(group, "")
    plain = plain.replace(",", ".")
    if not _NUMBER.fullmatch(plain) or not math.isfinite(float(plain)):
        raise InputError(f"{place}: {text!r:.40} is not a number; write it like 48.2")
    return float(plain)
