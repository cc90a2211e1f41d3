"""The cover in a table: which columns hold it, in what unit, and which values are missing."""

from collections.abc import Collection, Sequence
from pathlib import Path

from satlock_core.errors import InputError
from satlock_world.parsing.csv_tables import Sheet, number
from satlock_world.weather import headings
from satlock_world.weather.headings import PROVIDERS, UNIT_WORDS, UNITS, Scale

_MISSING_WORDS = {"", "m", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "/", "//"}
_MISSING_CODES = {-9999, -999.9, -999, -99.9, -99, 999, 999.9, 9999}
_MISSING_UNLESS_PERCENT = 99
_FOG_OKTAS = 9


def cover_keys(keys: Collection[str], open_meteo: bool) -> list[str]:
    """Return the columns of total cover. An ensemble has one for each member."""
    members = [
        key for key in keys if (headings.MODEL if open_meteo else headings.MEMBER).fullmatch(key)
    ]
    if members and (open_meteo or len(members) > 1):
        return members
    totals = [key for key in keys if headings.COVER.fullmatch(key)]
    return totals or [key for key in keys if headings.LAST_RESORT.fullmatch(key)]


def is_ensemble(keys: Collection[str], open_meteo: bool) -> bool:
    return all((headings.MODEL if open_meteo else headings.MEMBER).fullmatch(key) for key in keys)


def column_covers(sheet: Sheet, key: str, unit: str | None, path: Path) -> list[float | None]:
    """Return a column as fractions, with None where missing. `unit` overrides the heading."""
    texts = [row.cells.get(key, "") for row in sheet.rows]
    if key == "gf1":  # a list of fields, of which the total cover is the first
        texts = [text[:2].replace("10", "") for text in texts]  # 10 is "partly obscured"
    values = [_value(text, row.place) for text, row in zip(texts, sheet.rows, strict=True)]
    scale = PROVIDERS.get(key, Scale())
    heading = "" if key in PROVIDERS and "%" not in sheet.headings[key] else sheet.headings[key]
    stated = next((full for word, full in UNIT_WORDS.items() if word in heading.lower()), None)
    full = UNITS[unit] if unit else stated or scale.full or _evident_full(texts, values, path)
    covers: list[float | None] = []
    for text, value, row in zip(texts, values, sheet.rows, strict=True):
        top = 100 if text.endswith("%") else full
        if value is None or (value == _MISSING_UNLESS_PERCENT and top != 100):
            covers.append(None)
        elif value == scale.obscured or (top == 8 and 8 < value <= _FOG_OKTAS):
            covers.append(1.0)
        elif -1e-4 <= value / top <= 1 + 1e-4:  # packed model output overshoots a little
            covers.append(min(1.0, max(0.0, value / top)))
        else:
            raise InputError(f"{row.place}: cover {value:g} is not between 0 and {top}")
    return covers


def _value(text: str, place: str) -> float | None:
    if text.lower() in _MISSING_WORDS:
        return None
    value = number(text.removesuffix("%"), place)
    return None if value in _MISSING_CODES else value


def _evident_full(texts: Sequence[str], values: Sequence[float | None], path: Path) -> int:
    known = [value for value in values if value is not None]
    largest = max((value for value in known if value != _MISSING_UNLESS_PERCENT), default=None)
    coded = _MISSING_UNLESS_PERCENT in known
    if largest is None or largest > 10 or any(text.endswith("%") for text in texts):
        return 100
    if not coded and largest <= 1 and (largest == 0 or any(0 < value < 1 for value in known)):
        return 1
    raise InputError(
        f"{path}: the unit of cover is ambiguous, as its largest value is {largest:g}"
        f"{' (but for 99, which may mean missing)' if coded else ''}; "
        "name the column cover_percent, cover_fraction, cover_oktas or cover_tenths, "
        "or set columns.unit under [weather] (--unit on the command line)"
    )
