"""Dates and times as people write them. An ambiguous one is an error, never a guess."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from satlock_core.errors import InputError

_DATE = re.compile(r"(\d{1,4})([./-])(\d{1,2})\2(\d{1,4})(?:[T ,]+(.*))?", re.ASCII)
_YEAR_LAST = re.compile(r"(\d\d?)([./-])(\d\d?)\2\d", re.ASCII)
_WORD = re.compile("[A-Z]{3}")
_WITH_POINT = re.compile(r"(\d{8,13}(?=\.0+$)|1\d{9})\.\d+")  # as a column of floats saves it
_LONGEST = 100  # characters, which no date needs
_CLOCK = re.compile(r"(\d{1,2})(:.*?) *(AM|PM)?( *(?:Z|[+-][\d:]+))?")
PACKED = re.compile(
    r"((?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d)([0-2]\d)(?::?(\d\d)(\d\d)?)?(Z)?", re.ASCII
)
_MONTHS = "JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})[A-Z]*\.?"
_NAMED_DATES = (
    re.compile(rf"(?P<day>\d\d?)\.?[ -]{_MONTH}[ -](?P<year>\d{{4}})\b"),
    re.compile(rf"{_MONTH} (?P<day>\d\d?),? (?P<year>\d{{4}})\b"),
)
_PLAIN = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d[\d:.]*(Z|[+-][\d:]+)?)?", re.ASCII)
_MIDNIGHT_AT_END = re.compile(r"(?<=\dT)24(?=(:?00){0,2}(\.0+)?(Z|[+-][\d:]+)?$)")
_ZONE_IN_WORDS = re.compile(
    r"(?:UTC|GMT)(?:[+-][01]?\d(?::?[0-5]\d)?)?+(?![A-Z]|[-+_.,:]*\d)", re.ASCII
)
_ABBREVIATION = re.compile(r":\d\d(?: ?[AP]M)? ([A-Z]{2,4}T|MES?Z|MSK)$")
_SERIAL = re.compile(r"\d{5}([.,]\d+)?|\d[.,]\d+E\+\d+")
FROM_A_SPREADSHEET = (
    "looks like a time that a spreadsheet has turned into a number; format its column as dates or "
    "times, or use the file as it was downloaded"
)
YEARS = range(1900, 2301)
"""The years in which a time from a file may lie."""
WRITE_ISO = "write it like 2024-03-01T06:00Z"


def parse_zone(name: str, place: str) -> tzinfo:
    if match := re.fullmatch(r"(?:UTC|GMT|Z)?(?:([+-])([01]?\d)(?::?([0-5]\d))?)?", name.upper()):
        offset = timedelta(hours=int(match[2] or 0), minutes=int(match[3] or 0))
        return timezone(-offset if match[1] == "-" else offset)
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f'{place}: unknown time zone {name!r}; write it like "UTC", "+05:30" or "Asia/Tokyo"'
        ) from None


def zone_in(words: str) -> tzinfo | None:
    """Return the zone that words like `Time (UTC+9)` state, as UTC or an offset from it."""
    found = _ZONE_IN_WORDS.search(re.sub(" ?([+-]) ?", r"\1", words.upper().replace("−", "-")))
    return parse_zone(found[0], "") if found else None


def in_both_seasons(zone: tzinfo, year: int = 2025) -> list[datetime]:
    """Return a time in January and one in July, of which one has the zone's summer time."""
    return [datetime(year, month, 1, tzinfo=zone) for month in (1, 7)]


def in_standard_time(zone: tzinfo, year: int) -> tzinfo:
    """Return the zone as it is without summer time, in that year."""
    return timezone(min(one.utcoffset() or timedelta() for one in in_both_seasons(zone, year)))


def parse_moments(
    texts: Sequence[str], places: Sequence[str], day_first: bool | None = None
) -> list[datetime]:
    """Parse a column of times, each with its zone if it states one.

    Day-first or month-first is settled for the whole column, by any number above 12, or else by
    `day_first`. The hour 24 is the end of its day.
    """
    if all(map(_PLAIN.fullmatch, texts)):
        with suppress(ValueError):
            return list(map(datetime.fromisoformat, texts))
    tidied = [text if text.isdecimal() else _tidied(text) for text in texts]
    # Ten digits may also be Unix time, but then few rows would look like a date and hour.
    if 2 * sum(map(bool, map(PACKED.fullmatch, tidied))) >= len(tidied):
        for row, text in enumerate(tidied):
            if m := PACKED.fullmatch(text):
                tidied[row] = f"{m[1]}T{m[2]}{m[3] or '00'}{m[4] or ''}{m[5] or ''}"
            elif text.isdecimal():
                raise InputError(
                    f"{places[row]}: {text!r:.50} is not a date and hour like the others; "
                    + WRITE_ISO
                )
    dates = [
        m.groups() for start in {text[:10] for text in tidied} if (m := _YEAR_LAST.match(start))
    ]
    days_lead = any(int(first) > 12 or mark == "." for first, mark, _ in dates)
    months_lead = any(int(second) > 12 for _, _, second in dates)
    if days_lead or months_lead:
        day_first = None if days_lead == months_lead else days_lead
    moments = []
    for row, text in enumerate(tidied):
        try:
            moments.append(_moment(text, day_first))
        except (ValueError, OverflowError) as error:
            raise InputError(f"{places[row]}: {_fault(text, error)}") from None
    return moments


class _Ambiguous(ValueError):
    """A date could be read in two ways."""


def _fault(text: str, error: Exception) -> str:
    """Return why a text gave no time, and what to do about it."""
    if isinstance(error, _Ambiguous):
        why = "" if re.match(r"\d+\D\d+\D\d{4}", text) else ", as its year has only two digits"
        return f"the date in {text!r:.50} is ambiguous{why}; {WRITE_ISO}"
    if zone := _ABBREVIATION.search(text):
        return (
            f"{text!r:.50} gives its time zone as {zone[1]}, and such abbreviations are ambiguous; "
            "write an offset like +01:00 in its place"
        )
    if _SERIAL.fullmatch(text):
        return f"{text!r:.50} {FROM_A_SPREADSHEET}"
    return f"{text!r:.50} is not a date and time; {WRITE_ISO}"


def _tidied(text: str) -> str:
    text = text.strip().upper()
    if len(text) > _LONGEST:
        return text
    if not _WORD.search(text):
        return whole[1] if (whole := _WITH_POINT.fullmatch(text)) else text
    if "UTC" in text or "GMT" in text:
        text = re.sub(r" *(UTC|GMT)(?=[+-])", "", text)
        text = re.sub(r" ([+-]\d{4}) UTC$", r"\1", text)
        text = re.sub(r" *(UTC|GMT)$", "Z", text)
    return _month_as_number(text)


def _month_as_number(text: str) -> str:
    for pattern in _NAMED_DATES:
        if date := pattern.match(text):
            month = _MONTHS.index(date["month"]) + 1
            return f"{date['year']}-{month}-{date['day']}{text[date.end() :]}"
    return text


def _moment(text: str, day_first: bool | None) -> datetime:
    if len(text) > _LONGEST:
        raise ValueError
    if text.isdecimal() and len(text) != 8:  # Python would take any ninth digit for a "T"
        if not text.isascii() or len(text) not in (9, 10, 13):
            raise ValueError
        return datetime.fromtimestamp(int(text) / (1000 if len(text) == 13 else 1), UTC)
    if date := _DATE.fullmatch(text):
        first, _, second, third, clock = date.groups()
        year, month, day = first, second, third
        if len(first) <= 2:
            if len(third) != 4 or (day_first is None and int(first) != int(second)):
                raise _Ambiguous
            year, month, day = (third, second, first) if day_first else (third, first, second)
        text = f"{year}-{month:0>2}-{day:0>2}T{_clock(clock or '00:00')}"
    if "T24" in text:
        return datetime.fromisoformat(_MIDNIGHT_AT_END.sub("00", text)) + timedelta(days=1)
    return datetime.fromisoformat(text)


@lru_cache(maxsize=4096)
def _clock(text: str) -> str:
    if not (match := _CLOCK.fullmatch(text)):
        return text
    if match[3] and int(match[1]) > 12 and match[3] == "AM":
        raise ValueError
    hour = int(match[1]) % 12 + 12 * (match[3] == "PM") if match[3] else int(match[1])
    return f"{hour:02}{match[2]}{(match[4] or '').strip()}"
