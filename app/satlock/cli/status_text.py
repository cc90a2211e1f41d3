"""A controller's status, as `satlock status` prints it."""

import sys
from collections.abc import Iterable, Iterator, Sequence

from satlock.cli.output import print_table
from satlock.results.formatting import UNDEFINED, amount, figure, key_unit, percent
from satlock.results.picture import DeviceHealth, Picture, devices_in_words, outcome_of
from satlock.results.spool_words import age_in_words, request_in_words
from satlock.results.tables import Text
from satlock_core.times import LAST_MS, iso
from satlock_core.wire.messages import (
    DeliveryStatus,
    Link,
    Outage,
    Overview,
    PastOrder,
    Pool,
    SpoolState,
    Status,
    StockStatus,
)

_LINKS_SHOWN = 5
_ROWS_SHOWN = 10
_RECENT_SHOWN = 5
_NAMES_SHOWN = 8


def print_status(picture: Picture, silent: Sequence[str] = ()) -> None:
    """Print a status with its tables. The `silent` controllers of a fleet are in no figure."""
    found, overview = picture.status, picture.overview
    lines = [*_lines(picture), *(("NO ANSWER", f"{one} is left out") for one in silent)]
    print("\n".join(f"{label:<12} {text}" for label, text in lines), end="\n\n")
    _print_rows(_stocks_table(found.stocks))
    _print_rows(_recent_table(overview.recent[:_RECENT_SHOWN], found.qber_abort))
    oldest = found.on_their_way[:_ROWS_SHOWN]
    unlisted_bits = found.on_their_way_bits - sum(one.bits for one in oldest)
    note = f"and more; with those, {amount(found.on_their_way_bits)} in all"
    _print_rows(_deliveries_table(oldest), note * (unlisted_bits > 0))
    pools = found.pools or picture.pools[:_ROWS_SHOWN]
    more = 0 if found.pools else len(picture.pools) + overview.unlisted_pools - len(pools)
    _print_rows(_pools_table(pools), f"and {more} more; --pools lists all" * bool(more))
    troubled = [one for one in picture.devices if one.trouble]
    _print_rows(
        _devices_table(troubled[:_ROWS_SHOWN]),
        f"and {len(troubled) - _ROWS_SHOWN} more" * (len(troubled) > _ROWS_SHOWN),
    )


def _print_rows(table: Text, note: str = "") -> None:
    if table.rows:
        print_table(table.headings, table.rows)
        print(f"{note}\n" if note else "")


def _lines(picture: Picture) -> Iterator[tuple[str, str]]:
    """Yield the label and the text of each line above the tables."""
    found, overview = picture.status, picture.overview
    yield "Mode", found.mode
    yield "Time", f"{iso(found.time_ms)} ({found.clock})"
    for spool in found.spools:
        yield from spool_lines(spool)
    plans = [found.plan] if found.plan else []
    for plan in plans + [plan for plan in found.waiting if plan != found.plan]:
        yield "Plan", f"{plan.id} {plan.scenario}, {iso(plan.start_ms)} to {iso(plan.end_ms)}"
    for link, state in _coming_links(overview, found.outages)[:_LINKS_SHOWN]:
        times = f"{iso(link.start_ms)} to {iso(link.end_ms)}"
        label = "Now" if link.start_ms <= found.time_ms else "Next"
        yield label, f"{times}, {link.station} by {link.satellite}, {state}"
    yield "Slot", "none" if found.slot is None else str(found.slot)
    yield "Policy", found.policy + (f", model {found.model}" if found.model else "")
    totals = found.delivered_bits, found.confirmed_bits
    key = key_unit([*totals, *found.demands.values(), *found.arrived.values()])
    yield "Delivered", f"{key(found.delivered_bits)}, {key(found.confirmed_bits)} confirmed"
    for name, bits in found.demands.items():
        arrived = found.arrived.get(name)
        yield "", f"{name} {key(bits)}" + (f", {key(arrived)} arrived" if arrived else "")
    if found.arrived_bits or found.on_their_way_bits or found.voided_bits:
        others = f"{amount(found.on_their_way_bits)} on its way, {amount(found.voided_bits)} voided"
        yield "Arrived", f"{amount(found.arrived_bits or 0)}, {others}"
    for number, (kind, devices) in enumerate(picture.devices_by_kind.items()):
        yield "" if number else "Devices", f"{kind}: {devices_in_words(devices, _NAMES_SHOWN)}"
    yield "Worst cycle", f"{found.worst_cycle_ms:.1f} ms"
    yield "Counters", _counts_in_words(found.counters)
    yield "Refusals", _counts_in_words(found.refusals)
    for outage, untold in picture.untold.items():
        yield (
            "Outage",
            _outage_in_words(outage) + f", but NOT at {', '.join(untold)}" * bool(untold),
        )
    if held := found.held_reports:
        yield "Held", f"{held} {'report' if held == 1 else 'reports'}; see `satlock reports`"
    for notice in found.unacknowledged:
        yield f"NOTICE {notice.number}", f"{notice.name}: {notice.detail} ({iso(notice.time_ms)})"
    for name, about in found.alarms.items():
        yield "ALARM", f"{name}: {', '.join(about)}"


def spool_lines(spool: SpoolState) -> Iterator[tuple[str, str]]:
    """Yield the label and the text of the lines on a spool's age and its requests."""
    yield "Spool", f"{spool.address}: {age_in_words(spool)}"
    for one in spool.requests:
        label = one.state.capitalize() if one.state == "done" else one.state.upper()
        yield label, request_in_words(one)


def note_spools(found: Status) -> None:
    """Say on standard error how old a spool's data is, and what it cannot yet show."""
    for spool in found.spools:
        waiting = tuple(one for one in spool.requests if one.state == "unanswered")
        for label, text in spool_lines(spool.model_copy(update={"requests": waiting})):
            print(f"{label:<12} {text}", file=sys.stderr)


def _coming_links(overview: Overview, outages: tuple[Outage, ...]) -> list[tuple[Link, str]]:
    """Return the ordered links, and the planned ones that no order or outage has overtaken."""
    taken = [(one.satellite, one.start_ms, one.end_ms) for one in overview.ordered]
    taken += [(one.name, one.start_ms, one.end_ms) for one in outages]
    links = [(link, "ordered") for link in overview.ordered]
    links += [
        (link, "planned")
        for link in overview.planned
        if not any(
            name in (link.satellite, link.station) and start < link.end_ms and link.start_ms < end
            for name, start, end in taken
        )
    ]
    return sorted(links, key=lambda one: one[0].start_ms)


def _counts_in_words(counts: dict[str, int]) -> str:
    return ", ".join(f"{name} {count}" for name, count in counts.items()) or "none"


def _outage_in_words(outage: Outage) -> str:
    since = f" from {iso(outage.start_ms)}" if outage.start_ms else ""
    return outage.name + since + (f" until {iso(outage.end_ms)}" if outage.end_ms < LAST_MS else "")


def _amounts(column: list[int]) -> Iterable[str]:
    return map(key_unit(column), column)


def _stocks_table(stocks: Sequence[StockStatus]) -> Text:
    columns: dict[str, Iterable[object]] = {
        "Demand": [one.demand for one in stocks],
        ">Stock": _amounts([one.bits for one in stocks]),
        ">Days of cover": [figure(one.cover_days, 2) for one in stocks],
        ">On board": _amounts([one.on_board_bits for one in stocks]),
        ">Dry spells": [one.dry_spells for one in stocks],
        ">Hours dry": [figure(one.dry_s / 3600, 1) for one in stocks],
        "Last read": ["never" if one.read_ms is None else iso(one.read_ms) for one in stocks],
        ">On its way": _amounts([one.pending_bits for one in stocks]),
    }
    return Text.of(columns)


def _recent_table(orders: Sequence[PastOrder], qber_abort: float) -> Text:
    key = key_unit(bits for one in orders for bits in (one.expected_bits, one.bits))
    rows = [
        (
            iso(one.end_ms),
            one.satellite,
            one.target,
            key(one.expected_bits),
            key(one.bits),
            percent(one.qber) if one.detections else UNDEFINED,
            outcome_of(one, qber_abort).words,
        )
        for one in orders
    ]
    return Text(["Ended", "Satellite", "Target", ">Expected", ">Key", ">QBER", "Outcome"], rows)


def _deliveries_table(deliveries: Sequence[DeliveryStatus]) -> Text:
    key = key_unit(one.bits for one in deliveries)
    rows = [
        (
            one.satellite,
            "none yet" if one.number is None else one.number,
            one.demand,
            key(one.bits),
            iso(one.ordered_ms),
            one.state,
            ", ".join(one.waits_for),
        )
        for one in deliveries
    ]
    return Text(["On its way", ">Number", "Demand", ">Key", "Ordered", "State", "Waits for"], rows)


def _pools_table(pools: Sequence[Pool]) -> Text:
    columns = {
        "Satellite": [one.satellite for one in pools],
        "Station": [one.station for one in pools],
        ">In": _amounts([one.in_bits for one in pools]),
        ">Paired": _amounts([one.paired_bits for one in pools]),
        ">Dropped": _amounts([one.dropped_bits for one in pools]),
        ">Left": _amounts([one.left_bits for one in pools]),
        ">Lost": _amounts([one.lost_bits for one in pools]),
        ">Doubted": _amounts([one.doubted_bits for one in pools]),
    }
    return Text.of(columns)


def _devices_table(devices: Sequence[DeviceHealth]) -> Text:
    rows = [
        (
            one.kind,
            one.name,
            one.health,
            "never" if one.heard_ms is None else iso(one.heard_ms // 1000 * 1000),
        )
        for one in devices
    ]
    return Text(["In trouble", "Name", "Health", "Last heard"], rows)
