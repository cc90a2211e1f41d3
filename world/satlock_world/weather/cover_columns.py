"""The cover in a table: which columns hold it, in what unit, and which values are missing."""

import math
import re
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress

import numpy as np

from satlock_core.arrays import Floats
from satlock_core.errors import InputError, warn
from satlock_world.parsing.json_tables import Table
from satlock_world.parsing.quantities import number
from satlock_world.parsing.repeats import numbered
from satlock_world.weather import headings
from satlock_world.weather.headings import PROVIDERS, UNIT_WORDS, Scale

_MISSING_WORDS = {"", "m", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "/", "//"}
_MISSING_CODES = (-9999, -9900, -999.9, -999, -99.9, -99, 999, 999.9, 9999)
_MISSING_UNLESS_PERCENT = 99
_FOG_OKTAS = 9
_OKTAS_IN_PERCENT = 0, 12, 13, 25, 37, 38, 50, 62, 63, 75, 87, 88, 100, 112, 113
_MANY = 48  # values, enough to show their whole range
_PLAIN = re.compile(r"[-+.e0-9]*")
_RANGE = re.compile(r"(?<![\d.])0 ?(?:-|–|\.\.+|to|_) ?(1|8|10|100)\b")
_NAME_THE_UNIT = (
    "name the column cover_percent, cover_fraction, cover_oktas or cover_tenths, "
    "or set columns.unit under [weather] (--unit on the command line)"
)


def cover_keys(keys: Collection[str], open_meteo: bool) -> list[str]:
    """Return the columns of total cover. An ensemble has one for each member."""
    members = [
        key for key in keys if (headings.MODEL if open_meteo else headings.MEMBER).fullmatch(key)
    ]
    if members and (open_meteo or len(members) > 1):
        return members
    totals = [key for key in keys if headings.COVER.fullmatch(key)]
    if not totals and all(key in keys for key in headings.KNMI):
        totals = [key for key in keys if key in headings.KNMI_COVERS]
    return totals or [key for key in keys if headings.LAST_RESORT.fullmatch(key)]


def is_ensemble(keys: Collection[str], open_meteo: bool) -> bool:
    return all((headings.MODEL if open_meteo else headings.MEMBER).fullmatch(key) for key in keys)


def stated_full(words: str) -> int | None:
    """Return what an overcast sky reads, if a heading or unit like `%` or `(0-1)` says."""
    if ends := _RANGE.search(words):
        return int(ends[1])
    return next((full for word, full in UNIT_WORDS.items() if word in words.lower()), None)


def column_covers(
    table: Table, key: str, full: int | None, open_meteo: bool, source: object
) -> Floats:
    """Return a column as fractions, with NaN where missing. `full` overrides the heading."""
    cells = table.column(key)
    rows, which = numbered(cells)
    texts = [cells[row] for row in rows]
    kinds = _values(texts, rows, table.places)
    if len(cells) >= _MANY and np.isin(_observed(kinds), _OKTAS_IN_PERCENT).all():
        # Five oktas are not to be rounded down to a clear sky, and nine are fog.
        kinds = np.select([kinds == 62, np.isin(kinds, (112, 113))], [62.5, 100], kinds)
    values = kinds[which]
    scale = PROVIDERS.get(key, Scale())
    if key in headings.KNMI_COVERS and all(key in table.headings for key in headings.KNMI):
        scale = Scale(8)
    heading = re.sub("(?i).*cloud.area.fraction", "", table.headings[key])
    stated = 100 if open_meteo else stated_full(heading) or scale.full
    signed = np.array([text.endswith("%") for text in texts])[which]
    if stated and not full and not signed.any() and "member" not in key:
        warn_of_small(values, stated, source)
    full = full or stated or (100 if signed.any() else evident_full(values, source))
    values[values == scale.obscured] = full
    return as_fractions(values, np.where(signed, 100, full), table.places.__getitem__)


def _values(texts: list[str], rows: list[int], places: Sequence[str]) -> Floats:
    if _PLAIN.fullmatch("".join(texts)):
        with suppress(ValueError):
            return np.array([float(text or "nan") for text in texts])
    return np.array([_value(text, places[row]) for text, row in zip(texts, rows, strict=True)])


def _value(text: str, place: str) -> float:
    return math.nan if text.lower() in _MISSING_WORDS else number(text.removesuffix("%"), place)


def as_fractions(values: Floats, full: Floats | int, place_of: Callable[[int], str]) -> Floats:
    """Return values as fractions of what an overcast sky reads, with NaN for the missing codes."""
    fulls = np.broadcast_to(full, values.shape)
    missing = np.isin(values, _MISSING_CODES) | (values == _MISSING_UNLESS_PERCENT) & (fulls != 100)
    fog = (fulls == 8) & (values > 8) & (values <= _FOG_OKTAS)
    covers = np.select([missing, fog], [np.nan, 1.0], values / fulls)
    # Packed model output overshoots a little.
    if len(wrong := np.flatnonzero((covers < -1e-4) | (covers > 1 + 1e-4))):
        row = int(wrong[0])
        raise InputError(
            f"{place_of(row)}: cover {values[row]:g} is not between 0 and {fulls[row]}"
        )
    return np.asarray(covers.clip(0, 1))


def evident_full(values: Floats, source: object) -> int:
    """Return what an overcast sky reads, where only one unit fits the values."""
    known, coded = _observed(values), bool((values == _MISSING_UNLESS_PERCENT).any())
    if not len(known):
        return 100
    largest, code = known.max(), _MISSING_UNLESS_PERCENT if coded else None
    large = np.unique(known[known > 10])
    if len(large) == 1 and largest != 100 and (known <= 10).sum() >= _MANY:
        largest, code = known[known <= 10].max(), large[0]
    if largest > 10:
        return 100
    if not code and largest <= 1 and (largest == 0 or (known % 1).any()):
        return 1
    raise InputError(
        f"{source}: the unit of cover is ambiguous, as its largest value is {largest:g}"
        f"{f' (but for {code:g}, which may mean missing)' if code else ''}; {_NAME_THE_UNIT}"
    )


def warn_of_small(values: Floats, full: int, source: object) -> None:
    """Warn if the values look like those of a unit with a smaller range than the stated one."""
    known = _observed(values)
    largest = known.max(initial=0)
    fractions = full > 1 and 0.5 < largest <= 1 and (known % 1).any()
    if fractions or (full == 100 and 0 < largest <= 10 and len(known) >= 10 * _MANY):
        warn(
            f"{source}: its cover is read as out of {full}, but never passes {largest:g}, so the "
            f"record may be too clear; if the unit is another, {_NAME_THE_UNIT}"
        )


def _observed(values: Floats) -> Floats:
    return values[~np.isnan(values) & ~np.isin(values, (*_MISSING_CODES, _MISSING_UNLESS_PERCENT))]


def middle_and_chance(members: Floats, blocked_cover: float) -> tuple[Floats, Floats | None]:
    """Return the median of covers [time, member], and the share blocked. NaN is missing."""
    if members.shape[1] == 1:
        return members[:, 0], None
    counts = (~np.isnan(members)).sum(axis=1)
    middles = np.stack([np.maximum(counts - 1, 0) // 2, counts // 2], axis=1)
    middle = np.take_along_axis(np.sort(members, axis=1), middles, axis=1).mean(axis=1)
    return middle, (members >= blocked_cover).sum(axis=1) / np.where(counts, counts, np.nan)
