"""Dates and times as people write them. An ambiguous one is an error, never a guess."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from satlock_core.errors import InputError

_DATE = re.compile(r"(\d{1,4})([./-])(\d{1,2})\2(\d{1,4})(?:[T ,]+(.*))?", re.ASCII)
_CLOCK = re.compile(r"(\d{1,2})(:.*?) *(AM|PM)?( *(?:Z|[+-][\d:]+))?")
_PACKED = re.compile(
    r"((?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d)([0-2]\d)(?::?(\d\d)(\d\d)?)?(Z)?", re.ASCII
)
_MONTHS = "JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})[A-Z]*\.?"
_NAMED_DATES = (
    re.compile(rf"(?P<day>\d\d?)\.?[ -]{_MONTH}[ -](?P<year>\d{{4}})\b"),
    re.compile(rf"{_MONTH} (?P<day>\d\d?),? (?P<year>\d{{4}})\b"),
)
_ISO = "write it like 2024-03-01T06:00Z"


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


def parse_moments(texts: Sequence[str], places: Sequence[str]) -> list[datetime]:
    """Parse a column of times, each with its zone if it states one.

    Day-first or month-first is settled for the whole column, by any number above 12.
    """
    texts = [re.sub(r" *(UTC|GMT)(?=[+-])", "", text.strip().upper()) for text in texts]
    texts = [re.sub(r" ([+-]\d{4}) UTC$", r"\1", text) for text in texts]
    texts = [_month_as_number(re.sub(r" *(UTC|GMT)$", "Z", text)) for text in texts]
    # Ten digits may also be Unix time, but then few rows would look like a date and hour.
    packed = [_PACKED.fullmatch(text) for text in texts]
    if 2 * packed.count(None) <= len(packed):
        texts = [
            f"{m[1]}T{m[2]}{m[3] or '00'}{m[4] or ''}{m[5] or ''}" if m else _not_unix(text, place)
            for m, text, place in zip(packed, texts, places, strict=True)
        ]
    dates = [m for text in texts if (m := _DATE.fullmatch(text)) and len(m[1]) <= 2]
    day_first = any(int(m[1]) > 12 or m[2] == "." for m in dates)
    month_first = any(int(m[3]) > 12 for m in dates)
    order = None if day_first == month_first else day_first
    return [_moment(text, place, order) for text, place in zip(texts, places, strict=True)]


def _not_unix(text: str, place: str) -> str:
    if text.isdecimal():
        raise InputError(f"{place}: {text!r:.50} is not a date and hour like the others; {_ISO}")
    return text


def _month_as_number(text: str) -> str:
    for pattern in _NAMED_DATES:
        if date := pattern.match(text):
            month = _MONTHS.index(date["month"]) + 1
            return f"{date['year']}-{month}-{date['day']}{text[date.end() :]}"
    return text


def _moment(text: str, place: str, day_first: bool | None) -> datetime:
    try:
        if re.fullmatch(r"\d{9,10}", text, re.ASCII):
            return datetime.fromtimestamp(int(text), UTC)
        if text.isdecimal() and len(text) != 8:  # Python would take any ninth digit for a "T"
            raise ValueError
        if date := _DATE.fullmatch(text):
            first, _, second, third, clock = date.groups()
            year, month, day = first, second, third
            if len(first) <= 2:
                if len(third) != 4 or (day_first is None and int(first) != int(second)):
                    raise InputError(f"{place}: the date in {text!r} is ambiguous; {_ISO}")
                year, month, day = (third, second, first) if day_first else (third, first, second)
            return datetime.fromisoformat(
                f"{year}-{month:0>2}-{day:0>2}T{_clock(clock or '00:00')}"
            )
        return datetime.fromisoformat(text)
    except ValueError:
        raise InputError(f"{place}: {text!r:.50} is not a date and time; {_ISO}") from None


def _clock(text: str) -> str:
    if not (match := _CLOCK.fullmatch(text)):
        return text
    hour = int(match[1]) % 12 + 12 * (match[3] == "PM") if match[3] else int(match[1])
    return f"{hour:02}{match[2]}{(match[4] or '').strip()}"


def to_utc(moments: Sequence[datetime], zone: tzinfo | None, source: object) -> list[datetime]:
    """Return the times in UTC, taking those that state no zone to be in `zone`.

    When clocks go back, a time that comes again is the later one.
    """
    seen: set[datetime] = set()
    converted = []
    for moment in moments:
        if moment.tzinfo is None:
            if zone is None:
                raise InputError(
                    f"{source}: its times state no time zone; end them with Z or an offset, or set "
                    'timezone = "UTC" under [weather] (--timezone on the command line)'
                )
            fold = int(moment in seen)
            seen.add(moment)
            moment = moment.replace(tzinfo=zone, fold=fold)
        if not 1900 <= moment.year <= 2300:
            raise InputError(f"{source}: the year {moment.year} cannot be right; {_ISO}")
        converted.append(moment.astimezone(UTC))
    return converted
