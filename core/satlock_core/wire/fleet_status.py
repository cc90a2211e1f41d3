"""One status, and one overview, for a fleet whose satellites each keep their own ledger.

The result does not depend on the order of the controllers, never looks better than the worst of
them, and says which of them each alarm and notice comes from.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from satlock_core.wire.alarms import Alarm
from satlock_core.wire.messages import (
    DeliveryStatus,
    Mode,
    Notice,
    Overview,
    PlanSummary,
    Status,
    StockStatus,
)

WORST_FIRST: tuple[Mode, ...] = "no-plan", "holding", "ended", "waiting", "degraded", "running"
_NOT_FLYING: dict[Mode, str] = {
    "no-plan": "it has no plan",
    "ended": "its plan has ended",
    "waiting": "its plan has not begun",
}


class _Member(NamedTuple):
    name: str
    status: Status

    def attribute(self, words: str) -> str:
        return f"{words} ({self.name})"


def merge_statuses(statuses: Sequence[Status] | Mapping[str, Status]) -> Status:
    """Return the status of a fleet, given its controllers' own, which may be keyed by address.

    Key and counts add up, lists are joined, and the mode is the worst. The plan, the slot and the
    settings are those of a controller with the newest plan. A fleet of one keeps its own status.
    """
    members = _members(statuses)
    each = [member.status for member in members]
    if len(each) == 1:
        return each[0]
    newest = _with_newest_plan(each)
    merged: dict[str, object] = {
        "mode": min((status.mode for status in each), key=WORST_FIRST.index),
        "alarms": _alarms(members),
        "unacknowledged": _notices(members),
        "progress": _toward_plan([(status, status.progress) for status in each], newest),
        "waiting": tuple(plan for plan in newest.waiting if _all_cover(each, plan)),
        "stocks": _whole_stocks([one for status in each for one in status.stocks]),
        "outages": tuple(dict.fromkeys(one for status in each for one in status.outages)),
        "satellite": "",
        "arrived_bits": _arrived_bits(each),
        "on_their_way": _on_their_way(each),
    }
    for field in ("time_ms", "worst_cycle_ms", "qber_abort", "closing"):
        merged[field] = max(getattr(status, field) for status in each)
    amounts = "delivered_bits", "confirmed_bits", "voided_bits", "on_their_way_bits"
    for field in (*amounts, "held_reports"):
        merged[field] = sum(getattr(status, field) for status in each)
    for field in ("demands", "arrived", "counters", "refusals"):
        merged[field] = _added(getattr(status, field) for status in each)
    for field in ("pools", "pairings", "spools"):
        merged[field] = tuple(one for status in each for one in getattr(status, field))
    return newest.model_copy(update=merged)


def merge_overviews(answers: Sequence[tuple[Status, Overview]]) -> Overview:
    """Return the overview of a fleet, given each controller's status and overview.

    Lists are joined, and of a station the freshest word counts. A link is left out once it is over
    by the latest clock, since a satellite that is out of reach answered long ago.
    """
    if len(answers) == 1:
        return answers[0][1]
    each = [overview for _, overview in answers]
    now_ms = max(status.time_ms for status, _ in answers)
    expected = [(status, overview.expected_bits) for status, overview in answers]
    newest = _with_newest_plan([status for status, _ in answers])
    readings = sorted((one for view in each for one in view.sky.items()), key=lambda one: one[1])
    recent = (order for view in each for order in view.recent)
    planned = (link for view in each for link in view.planned if link.start_ms > now_ms)
    return Overview(
        plan=newest.plan.id if newest.plan else "",
        stations=tuple(dict.fromkeys(name for view in each for name in view.stations)),
        ordered=tuple(link for view in each for link in view.ordered if link.end_ms > now_ms),
        planned=tuple(sorted(planned, key=lambda link: link.start_ms)),
        sky=dict(readings),
        heard_ms={name: time_ms for view in each for name, time_ms in view.heard_ms.items()},
        expected_bits=_toward_plan(expected, newest),
        sites={name: site for view in each for name, site in view.sites.items()},
        tles={name: tle for view in each for name, tle in view.tles.items()},
        recent=tuple(sorted(recent, key=lambda order: -order.end_ms)),
        devices=tuple(device for view in each for device in view.devices),
        pools=tuple(pool for view in each for pool in view.pools),
        unlisted_pools=sum(view.unlisted_pools for view in each),
    )


def _members(statuses: Sequence[Status] | Mapping[str, Status]) -> list[_Member]:
    """Name each controller, and put them in an order that follows from their statuses alone."""
    addressed = statuses.items() if isinstance(statuses, Mapping) else (("", s) for s in statuses)
    members = (
        _Member(" at ".join(filter(None, (status.satellite, address))) or "unnamed", status)
        for address, status in addressed
    )
    return sorted(members, key=lambda member: (member.name, member.status.model_dump_json()))


def _alarms(members: list[_Member]) -> dict[str, tuple[str, ...]]:
    """Return every controller's alarms, and one for those that lag the best for want of a plan."""
    best = max((member.status.mode for member in members), key=WORST_FIRST.index)
    alarms: dict[str, tuple[str, ...]] = {}
    for member in members:
        own, mode = dict(member.status.alarms), member.status.mode
        if mode in _NOT_FLYING and mode != best:
            own[Alarm.NO_PLAN.value] = (_NOT_FLYING[mode],)
        for name, about in own.items():
            alarms[name] = (*alarms.get(name, ()), *map(member.attribute, about))
    return alarms


def _notices(members: list[_Member]) -> tuple[Notice, ...]:
    """Return the notices, oldest first. A notice's number holds only at its own controller."""
    notices = (
        notice.model_copy(update={"detail": member.attribute(notice.detail)})
        for member in members
        for notice in member.status.unacknowledged
    )
    return tuple(sorted(notices, key=lambda notice: notice.time_ms))


def _arrived_bits(statuses: list[Status]) -> int | None:
    """Return the key that is known to have arrived, or None if no controller counts it."""
    counted = [status.arrived_bits for status in statuses if status.arrived_bits is not None]
    return sum(counted) if counted else None


def _on_their_way(statuses: list[Status]) -> tuple[DeliveryStatus, ...]:
    deliveries = (one for status in statuses for one in status.on_their_way)
    return tuple(sorted(deliveries, key=lambda one: one.ordered_ms))


def _plan_rank(status: Status) -> tuple[int, int]:
    """Return a key that is equal for the parts of one plan, and greater for a newer plan."""
    return (status.plan.start_ms, status.plan.issued_ms) if status.plan else (-1, -1)


def _with_newest_plan(statuses: list[Status]) -> Status:
    """Return a status with the plan that started last, or else with the next plan to start."""
    if started := [status for status in statuses if status.progress]:
        return max(started, key=_plan_rank)
    return min([status for status in statuses if status.plan] or statuses, key=_plan_rank)


def _all_cover(statuses: list[Status], plan: PlanSummary) -> bool:
    """Return whether every controller holds a plan for the same span as this one."""
    return all(
        any(
            held and (held.start_ms, held.end_ms) == (plan.start_ms, plan.end_ms)
            for held in (status.plan, *status.waiting)
        )
        for status in statuses
    )


def _toward_plan(
    figures: Sequence[tuple[Status, dict[str, int]]], newest: Status
) -> dict[str, int]:
    """Add up each controller's bits toward the newest plan's objective, by demand.

    Each satellite's part of a plan opens with what the whole fleet had delivered, which must count
    once. A satellite that is still on an earlier plan adds nothing, since that plan may be another
    mission's.
    """
    opening: Counter[str] = Counter()
    gained: Counter[str] = Counter()
    for status, bits in figures:
        if _plan_rank(status) == _plan_rank(newest):
            opening |= _opening(status)
            gained += Counter(bits) - _opening(status)
    names = next(bits for status, bits in figures if status is newest)
    return {name: opening[name] + gained[name] for name in names}


def _opening(status: Status) -> Counter[str]:
    """Return the part of a controller's progress that others may count too.

    An earlier release does not say. Unless its ledger holds exactly its progress, as in a first
    plan, any of that progress could be shared.
    """
    if status.opening_bits is not None:
        return Counter(status.opening_bits)
    progress = Counter(status.progress)
    return Counter() if progress == Counter(status.demands) else progress


def _whole_stocks(shares: list[StockStatus]) -> tuple[StockStatus, ...]:
    """Add up the satellites' shares of each stock. The whole is dry for no longer than any."""
    stocks = []
    for name in dict.fromkeys(one.demand for one in shares):
        own = [one for one in shares if one.demand == name]
        amounts = "use_bits_per_day", "bits", "pending_bits", "on_board_bits", "served_bits"
        whole = {field: sum(getattr(one, field) for one in own) for field in amounts}
        whole["counted_bits"] = sum(one.planning_bits for one in own)
        whole["cover_days"] = round(whole["bits"] / whole["use_bits_per_day"], 3)
        whole["time_ms"] = min(one.time_ms for one in own)
        whole["read_ms"] = min((one.read_ms for one in own), key=lambda read_ms: read_ms or -1)
        stocks.append(min(own, key=lambda one: one.dry_s).model_copy(update=whole))
    return tuple(stocks)


def _added(counts: Iterable[Mapping[str, int]]) -> dict[str, int]:
    total: Counter[str] = Counter()
    for count in counts:
        total.update(count)
    return dict(total)
