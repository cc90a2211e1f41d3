"""Whether the file that is already there may stand in for a download that failed."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from satlock_core.errors import InputError, SatlockError
from satlock_core.times import DAY_S


def fall_back(path: Path, failure: SatlockError, age_s: Callable[[], float]) -> dict[str, Any]:
    """Return the row of a file that was not fetched. `age_s` raises InputError if it is unfit."""
    row = {"file": str(path), "outcome": "unusable", "age_s": None}
    if not (path.is_file() and path.stat().st_size):
        return row | {"error": f"{failure}. There is no old file to use in its place."}
    try:
        age = age_s()
    except InputError as error:
        return row | {"error": f"{failure}. The old file cannot be used in its place: {error}."}
    words = f"{failure}. The old file is used in its place, and its data is {_span(age)} old."
    return row | {"outcome": "kept", "age_s": round(age), "error": words}


def check_age(what: str, age_s: float, oldest_s: float) -> float:
    """Return the age, or raise InputError if it is over the limit or cannot be known."""
    if age_s < -60:
        raise InputError(f"{what} is dated {_span(-age_s)} ahead, so its age is unknown")
    if age_s > oldest_s:
        raise InputError(f"{what} is {_span(age_s)} old, and the limit is {_span(oldest_s)}")
    return max(0.0, age_s)


def _span(seconds: float) -> str:
    return f"{seconds / 3600:.1f} h" if seconds < 2 * DAY_S else f"{seconds / DAY_S:.1f} days"
