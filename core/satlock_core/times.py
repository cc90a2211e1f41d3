"""Times are whole milliseconds since 1970 in UTC; these convert them for people."""

import time
from datetime import UTC, datetime, timedelta

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
DAY_S = 86_400
DAY_MS = 1000 * DAY_S
LAST_MS = 253_402_300_799_999  # the end of the year 9999


def now_ms() -> int:
    return time.time_ns() // 1_000_000


def to_ms(moment: datetime) -> int:
    return (moment - _EPOCH) // timedelta(milliseconds=1)


def to_datetime(time_ms: float) -> datetime:
    return _EPOCH + timedelta(milliseconds=round(time_ms))


def iso(time_ms: float) -> str:
    """Return a time as ISO 8601 in UTC, with milliseconds only where there are any."""
    moment = to_datetime(time_ms)
    precision = "milliseconds" if moment.microsecond else "seconds"
    return moment.isoformat(timespec=precision).replace("+00:00", "Z")
