"""A controller's status, as `satlock status` prints it."""

from collections.abc import Iterator

from satlock.cli.output import print_table
from satlock.results.formatting import amount
from satlock_core.times import LAST_MS, iso
from satlock_core.wire.messages import Link, Outage, Overview, Status, StockStatus

_LINKS_SHOWN = 5


def print_status(found: Status, overview: Overview) -> None:
    print("\n".join(f"{label:<12} {text}" for label, text in _lines(found, overview)), end="\n\n")
    if found.stocks:
        headings = ">Stock", ">Days of cover", ">On board", ">Dry spells", ">Hours dry", "Last read"
        print_table(["Demand", *headings], map(_stock_row, found.stocks))
        print()
    if found.pools:
        rows = (
            (
                p.satellite,
                p.station,
                *map(amount, (p.in_bits, p.paired_bits, p.dropped_bits, p.left_bits)),
            )
            for p in found.pools
        )
        print_table(["Satellite", "Station", ">In", ">Paired", ">Dropped", ">Left"], rows)


def _lines(found: Status, overview: Overview) -> Iterator[tuple[str, str]]:
    """Yield the label and the text of each line above the tables."""
    yield "Mode", found.mode
    yield "Time", f"{iso(found.time_ms)} ({found.clock})"
    plans = [found.plan] if found.plan else []
    for plan in plans + [plan for plan in found.waiting if plan != found.plan]:
        yield "Plan", f"{plan.id} {plan.scenario}, {iso(plan.start_ms)} to {iso(plan.end_ms)}"
    for link, state in _coming_links(overview, found.outages)[:_LINKS_SHOWN]:
        times = f"{iso(link.start_ms)} to {iso(link.end_ms)}"
        label = "Now" if link.start_ms <= found.time_ms else "Next"
        yield label, f"{times}, {link.station} by {link.satellite}, {state}"
    yield "Slot", "none" if found.slot is None else str(found.slot)
    yield "Policy", found.policy + (f", model {found.model}" if found.model else "")
    yield "Delivered", f"{amount(found.delivered_bits)}, {amount(found.confirmed_bits)} confirmed"
    for name, bits in found.demands.items():
        yield "", f"{name} {amount(bits)}"
    yield "Worst cycle", f"{found.worst_cycle_ms:.1f} ms"
    yield "Counters", _counts_in_words(found.counters)
    yield "Refusals", _counts_in_words(found.refusals)
    for outage in found.outages:
        yield "Outage", _outage_in_words(outage)
    if held := found.held_reports:
        yield "Held", f"{held} {'report' if held == 1 else 'reports'}; see `satlock reports`"
    for notice in found.unacknowledged:
        yield f"NOTICE {notice.number}", f"{notice.name}: {notice.detail} ({iso(notice.time_ms)})"
    for name, about in found.alarms.items():
        yield "ALARM", f"{name}: {', '.join(about)}"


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


def _stock_row(stock: StockStatus) -> tuple[object, ...]:
    return (
        stock.demand,
        amount(stock.bits),
        f"{stock.cover_days:.2f}",
        amount(stock.on_board_bits),
        stock.dry_spells,
        f"{stock.dry_s / 3600:.1f}",
        "never" if stock.read_ms is None else iso(stock.read_ms),
    )
