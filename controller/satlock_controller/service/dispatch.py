"""The sending of orders to devices, as they are made and again with each heartbeat."""

from collections.abc import Iterable
from functools import partial

from satlock_controller.service.claims import Claims
from satlock_controller.service.confirmations import Confirmations
from satlock_controller.service.courier import Courier
from satlock_controller.service.health import Health
from satlock_controller.service.ledger_records import LedgerRecords
from satlock_controller.service.plan_queue import PlanQueue
from satlock_controller.service.reports import require_known
from satlock_controller.service.timelines import Conditions, Device
from satlock_controller.storage.ledger import Ledger
from satlock_core.contacts.spans import between
from satlock_core.wire import messages as m


class Dispatcher:
    """The sender of orders, which knows the connection on which each device last spoke."""

    def __init__(
        self,
        ledger: Ledger,
        records: LedgerRecords,
        health: Health,
        confirmations: Confirmations,
        courier: Courier,
        claims: Claims,
        queue: PlanQueue,
    ) -> None:
        self._ledger, self._records, self._claims, self._queue = ledger, records, claims, queue
        self._health, self._confirmations, self._courier = health, confirmations, courier
        self._routes: dict[str, bytes] = {}
        self._timeline_routes: dict[Device, bytes] = {}
        self._conditions = Conditions(None, ())
        """The conditions under which the stations' timelines were last looked over."""

    def unsent_orders(self, now_ms: int, *, decided: bool) -> m.Outgoing:
        """Return what devices have yet to be told, with the commands if a slot was `decided`."""
        records = self._records
        commands = records.commands.values() if decided else ()
        outgoing = self.unsent_timelines(now_ms)
        outgoing += [
            (route, self._claims.latest[station])
            for station in sorted(self._claims.take_changed())
            if (route := self._timeline_routes.get(("station", station)))
        ]
        return outgoing + self._to_terminals(commands) + self.unsent_pairings(now_ms)

    def unsent_timelines(self, now_ms: int) -> m.Outgoing:
        """Return the timelines that have changed, by a decision, an outage, a trouble or a plan."""
        contacts, routes = self._records.contacts, self._timeline_routes
        changed = contacts.take_changed() & routes.keys()
        if routes and (conditions := self._conditions_at(now_ms)) != self._conditions:
            self._conditions = conditions
            stations = (device for device in routes if device[0] == "station")
            changed |= {one for one in stations if contacts.is_outdated(one, now_ms, conditions)}
        return [(routes[device], self._timeline_of(device, now_ms)) for device in sorted(changed)]

    def unsent_pairings(self, now_ms: int) -> m.Outgoing:
        """Return what devices have yet to be told of pairings and deliveries."""
        paired = self._records.take_newly_paired()
        for satellite in paired:
            self._confirmations.expect(satellite, now_ms)
        pairs = filter(None, map(self._confirmations.order, sorted(paired)))
        return self._to_terminals(pairs) + self._courier.unsent(paired, now_ms)

    def heartbeat(self, route: bytes, heartbeat: m.Heartbeat, now_ms: int) -> list[m.Message]:
        """Return whatever still applies to these devices, in case they missed it."""
        repeats: list[m.Message] = []
        courier = partial(
            self._courier.heartbeat,
            route=route,
            now_ms=now_ms,
            slot_ms=self._queue.shortest_slot_ms(),
        )
        for name in self._known_names("satellite", heartbeat.satellites):
            self._routes[name] = route
            self._health.note_heartbeat(name, now_ms, timelines=heartbeat.timelines)
            self._timeline_routes.pop(("satellite", name), None)
            if heartbeat.timelines:
                repeats.append(self._timeline(("satellite", name), route, now_ms))
            command = self._records.commands.get(name)
            if command and 0 <= now_ms - command.time_ms < command.duration_ms:
                repeats.append(command)
            if pair := self._confirmations.order(name):
                repeats.append(pair)
            repeats += courier(("satellite", name), takes=heartbeat.deliveries)
        for name in self._note_mounts(heartbeat, now_ms):
            repeats.append(self._timeline(("station", name), route, now_ms))
            self._claims.note_station(name, now_ms)
            if (claim := self._claims.latest.get(name)) and claim.until_ms > now_ms:
                repeats.append(claim)
        for name in self._known_names("station", heartbeat.delivery_stations):
            self._health.note_station_process(name, now_ms)
            repeats += courier(("station", name), takes=True)
        return repeats

    def forget_station(self, name: str) -> None:
        """Send a station nothing until its next heartbeat, which may name a trouble."""
        self._timeline_routes.pop(("station", name), None)

    def _note_mounts(self, heartbeat: m.Heartbeat, now_ms: int) -> list[str]:
        """Take in what a heartbeat says of mounts, and return the stations that want timelines.

        A station's process states its outages whatever its mount does, and always wants them.
        In one of its outages it is not listed, and names a trouble unless its mount is well.
        """
        mounts = self._health.mounts
        heard = self._known_names("station", (*heartbeat.stations, *heartbeat.troubles))
        processes = self._known_names("station", tuple(heartbeat.outages))
        heard += [
            name for name in processes if between(heartbeat.outages[name], now_ms, now_ms + 1)
        ]
        for name in heard:
            mounts.note_heartbeat(name, heartbeat.troubles.get(name, ""), now_ms)
        for name in processes:
            mounts.note_own_outages(name, heartbeat.outages[name])
        mounts.save()
        return list(dict.fromkeys(heard + processes))

    def _to_terminals(self, orders: Iterable[m.Command | m.Pair]) -> m.Outgoing:
        return [(self._routes[o.satellite], o) for o in orders if o.satellite in self._routes]

    def _timeline(self, device: Device, route: bytes, now_ms: int) -> m.Timeline:
        """Return a device's timeline, and send its later ones by this route."""
        self._timeline_routes[device] = route
        return self._timeline_of(device, now_ms)

    def _timeline_of(self, device: Device, now_ms: int) -> m.Timeline:
        contacts, before = self._records.contacts, self._records.contacts.revision
        timeline = contacts.issue(device, now_ms, self._conditions_at(now_ms))
        if contacts.revision != before:
            self._records.try_to_catch_up()
        if device[0] == "station":
            ordered = {(one.order, one.end_ms) for one in contacts.coming(device, now_ms, {})}
            told = {(one.order, one.end_ms) for one in timeline.contacts}
            self._health.note_withheld(order for order, _ in ordered - told)
            self._health.mounts.note_sent(device[1], timeline.contacts, now_ms)
        return timeline

    def _conditions_at(self, now_ms: int) -> Conditions:
        held = self._queue.running or self._queue.due(now_ms) or self._queue.shown(now_ms)
        return Conditions(held.mission if held else None, self._health.bars_after(now_ms))

    def _known_names(self, kind: str, names: tuple[str, ...]) -> list[str]:
        """Return the names that a plan has had, and refuse the message if none is known."""
        known = [name for name in dict.fromkeys(names) if (kind, name) in self._ledger.names]
        if names and not known:
            require_known(self._ledger, kind, names[0])
        return known
