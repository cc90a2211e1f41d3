"""The contacts that are in force, by name, and each device's timeline of them."""

from collections.abc import Iterable
from typing import Literal

from satlock_controller.storage.orders import Order
from satlock_core.mission.mission import Mission
from satlock_core.wire import messages as m

Device = tuple[Literal["satellite", "station"], str]


class ContactOrders:
    """The orders for the contacts that are in progress or to come."""

    def __init__(self, in_force: list[Order], revision: int) -> None:
        self.in_force = {order.id: order for order in in_force}
        self.revision = revision
        self._changed: set[Device] = set()

    def take_changed(self) -> set[Device]:
        """Return the devices whose timelines were revised since this was last called."""
        changed, self._changed = self._changed, set()
        return changed

    def revise(self, decided: list[Order], now_ms: int) -> list[Order]:
        """Put the `decided` orders in force, and return each that is new, different or over.

        An order that is left out ends now.
        """
        before, self.in_force = self.in_force, {}
        for order in decided:
            if earlier := before.get(order.id):  # it may come from an earlier plan
                order = earlier._replace(end_ms=order.end_ms, estimated_bits=order.estimated_bits)
            self.in_force[order.id] = order
        dropped = [
            order._replace(end_ms=max(order.time_ms, min(order.end_ms, now_ms)))
            for order in before.values()
            if order.id not in self.in_force
        ]
        revised = [o for o in self.in_force.values() if o != before.get(o.id)]
        retimed = [o for o in revised if o.id not in before or o.end_ms != before[o.id].end_ms]
        retimed += dropped  # even one that is over, since the clock may yet go back
        for order in retimed:
            self._changed |= {("satellite", order.satellite), ("station", order.target)}
        if retimed:  # it keeps rising even if the ledger is started afresh
            self.revision = max(self.revision + 1, now_ms)
        return [*dropped, *revised]

    def reissue(self, names: Iterable[tuple[str, str]], now_ms: int) -> None:
        """Make every device's timeline replace any that was sent before now, changed or not."""
        self.revision = max(self.revision + 1, now_ms)
        self._changed |= {("satellite", name) for kind, name in names if kind == "satellite"}
        self._changed |= {("station", name) for kind, name in names if kind == "station"}

    def timeline(self, device: Device, now_ms: int, mission: Mission | None) -> m.Timeline:
        """Return a device's contacts that have not ended. A station's carry their orbits."""
        kind, name = device
        tles, terminals = mission.tles if mission else {}, 0
        if mission and kind == "station" and name in mission.stations:
            terminals = mission.terminals[mission.stations.index(name)]
        contacts = tuple(
            m.Contact(
                order=order.id,
                satellite=order.satellite,
                station=order.target,
                start_ms=order.time_ms,
                end_ms=order.end_ms,
                setup_ms=order.setup_ms or 0,
                tle=tles.get(order.satellite, "") if kind == "station" else "",
            )
            for order in sorted(self.in_force.values())
            if order.end_ms > now_ms
            and name == (order.satellite if kind == "satellite" else order.target)
        )
        return m.Timeline(
            device=kind, name=name, revision=self.revision, contacts=contacts, terminals=terminals
        )
