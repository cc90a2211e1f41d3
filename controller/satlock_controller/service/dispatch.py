"""The sending of orders to devices, as they are made and again with each heartbeat."""

from satlock_controller.service.alarms import Notices
from satlock_controller.service.claims import Claims
from satlock_controller.service.health import Health
from satlock_controller.service.ledger_records import LedgerRecords
from satlock_controller.service.plan_queue import PlanQueue
from satlock_controller.service.reports import require_known
from satlock_controller.service.timelines import Device
from satlock_controller.storage.ledger import Ledger
from satlock_controller.storage.totals import Totals
from satlock_core.mission.mission import Mission
from satlock_core.wire import messages as m
from satlock_core.wire.alarms import Alarm
from satlock_core.wire.messages import Paired

Outgoing = list[tuple[bytes, m.Message]]
"""Messages to send, each with the route of the connection that it goes to."""
_LEAST_PATIENCE_MS = 60_000
_PATIENCE_SLOTS = 2


class Confirmations:
    """The pairings that terminals have yet to confirm, and how long each has been awaited."""

    def __init__(self, totals: Totals, notices: Notices, now_ms: int) -> None:
        self._totals, self._notices = totals, notices
        self.awaited_since_ms = {
            name: totals.unconfirmed_since_ms(name) or now_ms for name in totals.unconfirmed_bits()
        }

    def expect(self, satellite: str, now_ms: int) -> None:
        self.awaited_since_ms.setdefault(satellite, now_ms)

    def receive(self, paired: Paired, now_ms: int) -> None:
        """Record a terminal's confirmation, or give a notice if it exceeds what was ordered."""
        name, ordered_bits = paired.satellite, self._totals.ordered_bits(paired.satellite)
        if paired.bits > ordered_bits:
            detail = f"{name} says that it has paired {paired.bits} bits, of {ordered_bits} ordered"
            self._notices.add(now_ms, Alarm.UNORDERED_PAIRING, f"{name} {ordered_bits}", detail)
            return
        self._totals.confirm(name, paired.bits, now_ms)
        if paired.bits == ordered_bits:
            self.awaited_since_ms.pop(name, None)
        elif name in self.awaited_since_ms and (since := self._totals.unconfirmed_since_ms(name)):
            self.awaited_since_ms[name] = since

    def follow_clock(self, now_ms: int) -> None:
        """Date no wait from later than now, in case the clock has gone back."""
        for name, since_ms in self.awaited_since_ms.items():
            self.awaited_since_ms[name] = min(since_ms, now_ms)

    def overdue(self, now_ms: int, mission: Mission | None) -> tuple[str, ...]:
        """Return the satellites that are late to confirm. Time out of view does not count."""
        patience_ms = max(_LEAST_PATIENCE_MS, _PATIENCE_SLOTS * mission.slot_ms if mission else 0)
        return tuple(
            name
            for name, since_ms in sorted(self.awaited_since_ms.items())
            if now_ms - since_ms - _out_of_view_ms(mission, name, since_ms, now_ms) > patience_ms
        )


def _out_of_view_ms(mission: Mission | None, name: str, since_ms: int, now_ms: int) -> int:
    if mission is None or name not in mission.satellite_index:
        return 0
    first, end = mission.slot_at(since_ms), mission.slot_at(now_ms)
    in_view = mission.coverage.slots_in_view(mission.satellite_index[name], first, end)
    return (end - first - in_view) * mission.slot_ms


class Dispatcher:
    """The sender of orders, which knows the connection on which each device last spoke."""

    def __init__(
        self,
        ledger: Ledger,
        records: LedgerRecords,
        health: Health,
        confirmations: Confirmations,
        claims: Claims,
        queue: PlanQueue,
    ) -> None:
        self._ledger, self._records, self._claims, self._queue = ledger, records, claims, queue
        self._health, self._confirmations = health, confirmations
        self._routes: dict[str, bytes] = {}
        self._timeline_routes: dict[Device, bytes] = {}

    def unsent_orders(self, now_ms: int, *, decided: bool) -> Outgoing:
        """Return what devices have yet to be told, with the commands if a slot was `decided`."""
        records = self._records
        orders: list[m.Command | m.Pair] = [*records.commands.values()] if decided else []
        for satellite in sorted(records.take_newly_paired()):
            orders.append(self._ledger.totals.pair_totals(satellite))
            self._confirmations.expect(satellite, now_ms)
        outgoing: Outgoing = [
            (self._timeline_routes[device], self._timeline_of(device, now_ms))
            for device in sorted(records.contacts.take_changed() & self._timeline_routes.keys())
        ]
        outgoing += [
            (route, self._claims.latest[station])
            for station in sorted(self._claims.take_changed())
            if (route := self._timeline_routes.get(("station", station)))
        ]
        return outgoing + [
            (self._routes[o.satellite], o) for o in orders if o.satellite in self._routes
        ]

    def heartbeat(self, route: bytes, heartbeat: m.Heartbeat, now_ms: int) -> list[m.Message]:
        """Return whatever still applies to these devices, in case they missed it."""
        repeats: list[m.Message] = []
        for name in self._known_names("satellite", heartbeat.satellites):
            self._routes[name] = route
            self._health.note_heartbeat(name, now_ms, timelines=heartbeat.timelines)
            self._timeline_routes.pop(("satellite", name), None)
            if heartbeat.timelines:
                repeats.append(self._timeline(("satellite", name), route, now_ms))
            command = self._records.commands.get(name)
            if command and 0 <= now_ms - command.time_ms < command.duration_ms:
                repeats.append(command)
            if name in self._confirmations.awaited_since_ms:
                repeats.append(self._ledger.totals.pair_totals(name))
        for name in self._known_names("station", heartbeat.stations):
            self._health.note_telescope(name, now_ms)
            repeats.append(self._timeline(("station", name), route, now_ms))
            self._claims.note_station(name, now_ms)
            if (claim := self._claims.latest.get(name)) and claim.until_ms > now_ms:
                repeats.append(claim)
        return repeats

    def _timeline(self, device: Device, route: bytes, now_ms: int) -> m.Timeline:
        """Return a device's timeline, and send its later ones by this route."""
        self._timeline_routes[device] = route
        return self._timeline_of(device, now_ms)

    def _timeline_of(self, device: Device, now_ms: int) -> m.Timeline:
        held = self._queue.running or self._queue.due(now_ms)
        return self._records.contacts.timeline(device, now_ms, held.mission.tles if held else {})

    def _known_names(self, kind: str, names: tuple[str, ...]) -> list[str]:
        """Return the names that a plan has had, and refuse the message if none is known."""
        known = [name for name in dict.fromkeys(names) if (kind, name) in self._ledger.names]
        if names and not known:
            require_known(self._ledger, kind, names[0])
        return known
