"""The controller's account of itself: the plans and ledger in a status, and the overview."""

from bisect import bisect_left
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

from satlock_controller.service.health import Health
from satlock_controller.service.ledger_records import LedgerRecords
from satlock_controller.service.plan_queue import HeldPlan, PlanQueue
from satlock_controller.service.sequencer import Sequencer
from satlock_controller.service.uploads import UploadStore
from satlock_controller.storage.deliveries import Delivery
from satlock_controller.storage.ledger import Ledger
from satlock_controller.storage.orders import Order
from satlock_core.contacts.contact import Contacts
from satlock_core.plan.plan import Plan
from satlock_core.wire import messages as m
from satlock_core.wire.messages import PlanSummary

_MOST_NOTICES = _MOST_DELIVERIES = 100
MOST_LINKS = 200  # ordered, and as many again planned
MOST_SATELLITES = 1000
MOST_POOLS = 200
_MOST_RECENT = 20


def plan_fields(store: UploadStore, sequencer: Sequencer, now_ms: int) -> dict[str, Any]:
    """Return the fields of a status that describe the plans."""
    queue, running = store.queue, sequencer.running
    waiting = queue.waiting(now_ms)
    shown = queue.shown(now_ms)
    model = store.model_for(shown) if shown else None
    progress, opening = {}, {}
    if running and queue.running:
        names = running.held.mission.demand_names
        progress = dict(zip(names, map(int, running.accounts.delivered), strict=True))
        opening = dict(zip(names, map(int, running.held.plan.opening.delivered), strict=True))
    return {
        "model": model.model.id if model else None,
        "plan": _summary(shown) if shown else None,
        "waiting": tuple(map(_summary, waiting)),
        "slot": sequencer.slot,
        "progress": progress,
        "opening_bits": {name: bits for name, bits in opening.items() if bits},
        "closing": sequencer.is_closing,
    }


def ledger_fields(ledger: Ledger, *, with_pools: bool) -> dict[str, Any]:
    """Return the fields of a status that come from the ledger."""
    totals = ledger.totals
    demands, numbered = totals.delivered_bits(), totals.numbered.totals()
    return {
        "delivered_bits": sum(demands.values()),
        "confirmed_bits": sum(demands.values()) - sum(totals.unconfirmed_bits().values()),
        "demands": demands,
        "pools": tuple(totals.pools.of() if with_pools else ()),
        "pairings": tuple(
            map(totals.pairings_of, totals.paired_satellites() if with_pools else ())
        ),
        "arrived_bits": sum(one.arrived_bits for one in numbered.values()),
        "arrived": {name: one.arrived_bits for name, one in numbered.items() if one.arrived_bits},
        "voided_bits": sum(one.voided_bits for one in numbered.values()),
        "on_their_way": tuple(map(_on_its_way, totals.numbered.on_their_way(_MOST_DELIVERIES))),
        "on_their_way_bits": totals.numbered.on_their_way_bits(),
        "held_reports": ledger.held.waiting(),
        "unacknowledged": ledger.trail.unacknowledged(_MOST_NOTICES),
    }


def _on_its_way(delivery: Delivery) -> m.DeliveryStatus:
    return m.DeliveryStatus(
        satellite=delivery.satellite,
        number=delivery.number,
        demand=delivery.demand,
        bits=delivery.keep_bits or delivery.bits,
        ordered_ms=delivery.ordered_ms,
        state="ordered" if delivery.is_ordered else "paired",
        waits_for=delivery.awaited_stations or (delivery.satellite,),
    )


def _summary(held: HeldPlan) -> PlanSummary:
    mission = held.mission
    return PlanSummary(
        id=held.name,
        scenario=mission.name,
        digest=mission.digest,
        start_ms=mission.start_ms,
        end_ms=mission.end_ms,
        issued_ms=held.plan.issued_ms,
    )


def overview(
    request: m.OverviewRequest,
    queue: PlanQueue,
    ledger: Ledger,
    records: LedgerRecords,
    health: Health,
    now_ms: int,
) -> m.Overview:
    """Return what a console needs beyond the status. It caps every list and every read."""
    held = queue.shown(now_ms)
    by_contacts = held is not None and held.mission.unit == "contact"
    orders = ledger.last_orders(now_ms, _MOST_RECENT, contacts=by_contacts)
    recent = tuple(_past_order(ledger, order) for order in orders)
    pools, unlisted = _pools(ledger)
    if held is None:
        return m.Overview(recent=recent, pools=pools, unlisted_pools=unlisted)
    plan, mission = held.plan, held.mission
    satellites = mission.satellites[:MOST_SATELLITES]
    geometry = mission.geometry if request.known_plan != held.name else None
    sites = zip(mission.stations, geometry.sites, strict=True) if geometry else ()
    tles = zip(satellites, geometry.tles, strict=False) if geometry else ()
    expected_bits = (plan.opening.delivered + plan.expected_bits).tolist()
    planned = _PLANNED[mission.unit](plan, max(0, mission.slot_at(now_ms) + 1))
    end_ms = queue.end_ms(held)
    return m.Overview(
        plan=held.name,
        stations=mission.stations,
        ordered=tuple(islice(_ordered(records, now_ms), MOST_LINKS)),
        planned=tuple(link for link in islice(planned, MOST_LINKS) if link.start_ms < end_ms),
        sky=health.last_readings(mission.stations),
        heard_ms=health.last_heard_ms(satellites),
        expected_bits=dict(zip(mission.demand_names, map(int, expected_bits), strict=True)),
        sites={name: (site.latitude_deg, site.longitude_deg) for name, site in sites},
        tles={name: tle for name, tle in tles if tle},
        recent=recent,
        devices=tuple(_devices(ledger, health, satellites, mission.stations, by_contacts)),
        pools=pools,
        unlisted_pools=unlisted,
    )


def _past_order(ledger: Ledger, order: Order) -> m.PastOrder:
    counted = ledger.totals.counted(order.satellite, order.time_ms)
    state = "reported"
    if not counted:
        state = "held" if ledger.held.for_order(order.satellite, order.time_ms) else "unreported"
    return m.PastOrder(
        satellite=order.satellite,
        target=order.target,
        start_ms=order.time_ms,
        end_ms=order.end_ms,
        expected_bits=order.expected_bits if order.estimated_bits is None else order.estimated_bits,
        state=state,
        bits=counted.bits if counted else None,
        detections=counted.detections if counted else None,
        qber=counted.qber if counted else None,
    )


def _pools(ledger: Ledger) -> tuple[tuple[m.Pool, ...], int]:
    """Return the first satellites' pools, with doubted ones first, and how many are left out."""
    counts = dict(ledger.database.read("SELECT satellite, COUNT(*) FROM pools GROUP BY 1"))
    doubted = ledger.totals.devices.mismatches()
    names = sorted(counts, key=lambda name: name not in doubted)
    pools = tuple(islice(chain.from_iterable(map(ledger.totals.pools.of, names)), MOST_POOLS))
    return pools, sum(counts.values()) - len(pools)


def _devices(
    ledger: Ledger,
    health: Health,
    satellites: tuple[str, ...],
    stations: tuple[str, ...],
    by_contacts: bool,
) -> Iterator[m.Device]:
    """Yield the devices that send heartbeats. Only contacts need a process at each station."""
    takes = ledger.totals.devices.takes_deliveries
    terminals, telescopes = health.last_heard_ms(satellites), health.mounts.heard_ms()
    for name in satellites:
        yield _device("terminal", name, terminals.get(name), takes("satellite", name))
    for name in stations:
        if name in telescopes:
            yield _device("telescope", name, telescopes[name], False)
        if by_contacts or takes("station", name):
            yield _device("station", name, health.process_heard_ms(name), takes("station", name))


def _device(kind: str, name: str, heard_ms: int | None, takes: bool) -> m.Device:
    return m.Device(kind=kind, name=name, heard_ms=heard_ms, takes_deliveries=takes)


def _ordered(records: LedgerRecords, now_ms: int) -> Iterator[m.Link]:
    contacts = (
        _link(order.satellite, order.target, order.time_ms, order.end_ms)
        for order in records.contacts.in_force.values()
    )
    commands = (
        _link(name, station, command.time_ms, command.time_ms + command.duration_ms)
        for name, command in records.commands.items()
        for satellite, station in _downlinks(command.satellites, command.stations)
        if satellite == name
    )
    return (link for link in chain(contacts, commands) if link.end_ms > now_ms)


def _planned_contacts(plan: Plan, first_slot: int) -> Iterator[m.Link]:
    mission = plan.mission
    contacts = Contacts.of(plan.schedule)
    for index in range(bisect_left(contacts.start, first_slot), contacts.size):
        contact = contacts.one(index).in_utc(mission)
        ends = mission.satellites[contact.satellite], mission.stations[contact.station]
        yield _link(*ends, contact.start_ms, contact.end_ms)


def _planned_slots(plan: Plan, first_slot: int) -> Iterator[m.Link]:
    mission, table = plan.mission, plan.mission.options
    first_option = table.slot_start[min(first_slot, mission.slots)]
    for option in plan.schedule[bisect_left(plan.schedule, first_option) :]:
        slot = int(table.slot[option])
        for ends in _downlinks(*mission.describe(option)[1:]):
            yield _link(*ends, mission.time_ms(slot), mission.time_ms(slot + 1))


_PLANNED = {"contact": _planned_contacts, "slot": _planned_slots}


def _downlinks(satellites: tuple[str, ...], stations: tuple[str, ...]) -> Iterator[tuple[str, str]]:
    """Return an option's satellite and station pairs. A lone satellite sees both stations."""
    return zip((satellites[0], satellites[-1]), stations, strict=False)


def _link(satellite: str, station: str, start_ms: int, end_ms: int) -> m.Link:
    return m.Link(satellite=satellite, station=station, start_ms=start_ms, end_ms=end_ms)
