"""The contacts that are in force, by name, and each device's timeline of them.

A satellite's timeline changes only in a decision, and only while it can be told. A station's is a
copy, less whatever an outage or an unfit mount rules out at that moment. So a mount is stopped at
once, while the order stands: its station time goes to no other satellite, and its report counts.
"""

from collections.abc import Iterable
from typing import Literal, NamedTuple

from satlock_controller.storage.orders import Order
from satlock_core.mission.mission import Mission
from satlock_core.wire import messages as m
from satlock_core.wire.outages import Outages, for_mounts
from satlock_core.wire.revisions import Revision

Device = tuple[Literal["satellite", "station"], str]


class Conditions(NamedTuple):
    """All that a station's timeline depends on, beside the orders and the time."""

    mission: Mission | None
    outages: Outages
    """The outages that are not over, with one that has no end for each unfit mount."""


class ContactOrders:
    """The orders for the contacts that are in progress or to come."""

    def __init__(self, in_force: list[Order], revision: Revision, *, is_latest: bool) -> None:
        """Unless the `revision` `is_latest`, later ones may have been sent and never saved."""
        self.in_force = {order.id: order for order in in_force}
        self.revision, self._has_resumed = revision, is_latest
        self._changed: set[Device] = set()
        self._sent: dict[Device, m.Timeline] = {}

    def take_changed(self) -> set[Device]:
        """Return the devices whose orders were revised since this was last called."""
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
        if retimed:
            self._raise_revision(now_ms)
        return [*dropped, *revised]

    def reissue(self, names: Iterable[tuple[str, str]], now_ms: int) -> None:
        """Make every device's timeline replace any that was sent before now, changed or not."""
        self._raise_revision(now_ms)
        self._changed |= {("satellite", name) for kind, name in names if kind == "satellite"}
        self._changed |= {("station", name) for kind, name in names if kind == "station"}

    def is_outdated(self, device: Device, now_ms: int, conditions: Conditions) -> bool:
        """Return whether the timeline that a device was last sent has changed since."""
        sent = self._sent.get(device)
        return sent is not None and _differ(sent, self._draft(device, now_ms, conditions))

    def issue(self, device: Device, now_ms: int, conditions: Conditions) -> m.Timeline:
        """Return a timeline to be sent. No device ever gets two different ones of one revision."""
        timeline, sent = self._draft(device, now_ms, conditions), self._sent.get(device)
        if not self._has_resumed or (
            sent and sent.revision == timeline.revision and sent != timeline
        ):
            self._raise_revision(now_ms)
            timeline = timeline.model_copy(update={"revision": self.revision.number})
        self._sent[device] = timeline
        return timeline

    def coming(self, device: Device, now_ms: int, tles: dict[str, str]) -> tuple[m.Contact, ...]:
        """Return a device's contacts that have not ended, as they were ordered."""
        kind, name = device
        return tuple(
            m.Contact(
                order=order.id,
                satellite=order.satellite,
                station=order.target,
                start_ms=order.time_ms,
                end_ms=order.end_ms,
                setup_ms=order.setup_ms or 0,
                tle=tles.get(order.satellite, ""),
            )
            for order in sorted(self.in_force.values())
            if order.end_ms > now_ms
            and name == (order.satellite if kind == "satellite" else order.target)
        )

    def _draft(self, device: Device, now_ms: int, conditions: Conditions) -> m.Timeline:
        (kind, name), terminals = device, 0
        mission = conditions.mission if kind == "station" else None
        contacts = self.coming(device, now_ms, mission.tles if mission else {})
        if kind == "station":
            contacts = for_mounts(contacts, conditions.outages, now_ms)
        if mission and name in mission.stations:
            terminals = mission.terminals[mission.stations.index(name)]
        return m.Timeline(
            device=kind,
            name=name,
            revision=self.revision.number,
            contacts=contacts,
            terminals=terminals,
        )

    def _raise_revision(self, now_ms: int) -> None:
        """Raise the revision. The first time waits until it is needed, for a bench's clock."""
        following = self.revision.following if self._has_resumed else self.revision.after_restart
        self.revision, self._has_resumed = following(now_ms), True


def _differ(one: m.Timeline, other: m.Timeline) -> bool:
    return (one.contacts, one.terminals) != (other.contacts, other.terminals)
