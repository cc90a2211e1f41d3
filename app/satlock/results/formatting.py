"""Amounts, angles and times in words."""

_SHARE_SCOPES = {"max-min": " on the worst demand", "supply": " on the use served"}


def unit_of(bits: float) -> tuple[str, float]:
    """Return the unit that suits an amount of key, and its size in bits."""
    units = (("Gbit", 1e9), ("Mbit", 1e6), ("kbit", 1e3))
    return next((unit for unit in units if abs(bits) >= unit[1]), ("bit", 1.0))


def amount(bits: float, like: float | None = None) -> str:
    """Return an amount of key in words. Give a column's largest as `like`, to share its unit."""
    name, size = unit_of(bits if like is None else like)
    if bits and abs(bits) < size / 100:
        name, size = unit_of(bits)
    return f"{bits / size:,.{2 if size > 1 else 0}f} {name}"


def percent(share: float | None, margin: float | None = None) -> str:
    """Return a share as a percentage, with any margin in percentage points."""
    if share is None:
        return "n/a"
    return f"{share:.1%}" + ("" if margin is None else f" ± {100 * margin:.1f}")


def whole_percent(chance: float | None) -> str:
    return "" if chance is None else f"{chance:.0%}"


def share_scope(objective: str) -> str:
    """Return the words that follow "of the bound" under this objective, which may be none."""
    return _SHARE_SCOPES.get(objective, "")


def degrees(angle_deg: float | None) -> str:
    return "" if angle_deg is None else f"{angle_deg:.0f}°"


def clock(iso_time: str) -> str:
    """Return the time of day from a time in ISO 8601."""
    return iso_time[11:].removesuffix("Z")


def date_and_clock(iso_time: str) -> str:
    return f"{iso_time[:10]} {clock(iso_time)}"


def duration(span_ms: float) -> str:
    """Return a span of time as a whole number of the largest unit that it holds twice."""
    units = ("days", 86_400_000), ("h", 3_600_000), ("min", 60_000)
    name, size = next((unit for unit in units if span_ms >= 2 * unit[1]), ("s", 1000))
    return f"{max(0, span_ms) / size:.0f} {name}"
