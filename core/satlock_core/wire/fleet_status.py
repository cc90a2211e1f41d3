"""One status for a network whose satellites each keep their own ledger."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from satlock_core.wire.messages import Status, StockStatus


def merge_statuses(statuses: Sequence[Status]) -> Status:
    """Key and counts add up, and lists are joined. The plan and the rest are the latest one's."""
    latest = max(statuses, key=lambda status: status.time_ms)
    alarms: dict[str, tuple[str, ...]] = {}
    for status in statuses:
        for name, about in status.alarms.items():
            alarms[name] = tuple(dict.fromkeys(alarms.get(name, ()) + about))
    merged: dict[str, object] = {
        "alarms": alarms,
        "mode": "degraded" if alarms and latest.mode == "running" else latest.mode,
        "worst_cycle_ms": max(status.worst_cycle_ms for status in statuses),
        "stocks": _whole_stocks([one for status in statuses for one in status.stocks]),
        "closing": any(status.closing for status in statuses),
    }
    for field in ("delivered_bits", "confirmed_bits", "held_reports"):
        merged[field] = sum(getattr(status, field) for status in statuses)
    for field in ("demands", "counters", "refusals"):
        merged[field] = _added(getattr(status, field) for status in statuses)
    for field in ("pools", "pairings", "unacknowledged", "outages"):
        merged[field] = tuple(one for status in statuses for one in getattr(status, field))
    # Each one's progress holds what the whole network had delivered when its plan was made.
    merged["progress"] = merged["demands"]
    return latest.model_copy(update=merged)


def _whole_stocks(shares: list[StockStatus]) -> tuple[StockStatus, ...]:
    """Each satellite keeps a share of every stock. The whole is dry for no longer than any."""
    stocks = []
    for name in dict.fromkeys(one.demand for one in shares):
        own = [one for one in shares if one.demand == name]
        amounts = "use_bits_per_day", "bits", "pending_bits", "on_board_bits", "served_bits"
        whole = {field: sum(getattr(one, field) for one in own) for field in amounts}
        whole["cover_days"] = round(whole["bits"] / whole["use_bits_per_day"], 3)
        whole["time_ms"] = min(one.time_ms for one in own)
        stocks.append(min(own, key=lambda one: one.dry_s).model_copy(update=whole))
    return tuple(stocks)


def _added(counts: Iterable[Mapping[str, int]]) -> dict[str, int]:
    total: Counter[str] = Counter()
    for count in counts:
        total.update(count)
    return dict(total)
