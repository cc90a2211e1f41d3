"""The sending of deliveries and requests for inventories: each at once, then until answered."""

import contextlib

from satlock_controller.service.deliveries import Deliveries
from satlock_controller.service.inventories import Inventories
from satlock_controller.service.timelines import Device
from satlock_controller.storage.database import NotDurable
from satlock_controller.storage.deliveries import Step
from satlock_controller.storage.totals import Totals
from satlock_core.wire import messages as m

_REPEAT_MS = 5000
_MOST_REPEATS = 32  # with each heartbeat, so that a slow line can catch up


class Courier:
    def __init__(self, totals: Totals, deliveries: Deliveries, inventories: Inventories) -> None:
        self._totals, self._deliveries, self._inventories = totals, deliveries, inventories
        self._routes: dict[Device, bytes] = {}
        self._sent_ms: dict[Device, dict[Step, int]] = {}

    def heartbeat(
        self, device: Device, route: bytes, now_ms: int, slot_ms: int, *, takes: bool
    ) -> list[m.Message]:
        """Take note of whether a device takes deliveries, and return what it has yet to answer."""
        devices = self._totals.devices
        if takes != devices.takes_deliveries(*device):
            with contextlib.suppress(NotDurable):  # the next heartbeat tries again
                devices.set_takes_deliveries(*device, takes=takes)
                self._totals.pools.note_changed(device[1])
        if not takes:
            self._routes.pop(device, None)
            return []
        self._routes[device] = route
        return self._due(device, now_ms, min(_REPEAT_MS, slot_ms or _REPEAT_MS))

    def unsent(self, newly_paired: set[str], now_ms: int) -> m.Outgoing:
        """Return what has yet to be sent for the first time, each with its route."""
        stirred = self._inventories.take_stirred()
        stirred |= {("satellite", name) for name in newly_paired}
        stirred |= {("station", name) for name in self._deliveries.take_stirred()}
        return [
            (self._routes[device], message)
            for device in sorted(stirred & self._routes.keys())
            for message in self._due(device, now_ms, _REPEAT_MS)
        ]

    def _due(self, device: Device, now_ms: int, repeat_ms: int) -> list[m.Message]:
        """Return a device's new steps, and those that have waited longest for their answers."""
        waiting, before = self._unanswered(device), self._sent_ms.get(device, {})
        sent_ms = {step: before[step] for step in waiting if step in before}
        overdue = [step for step, ms in sent_ms.items() if not 0 <= now_ms - ms < repeat_ms]
        steps = sorted(overdue, key=sent_ms.__getitem__)[:_MOST_REPEATS]
        steps += [step for step in waiting if step not in sent_ms]
        self._sent_ms[device] = sent_ms | dict.fromkeys(steps, now_ms)
        messages: list[m.Message] = [self._deliveries.message(device, step) for step in steps]
        request = self._inventories.request(device, now_ms, repeat_ms)
        return [*messages, request] if request else messages

    def _unanswered(self, device: Device) -> list[Step]:
        kind, name = device
        if kind == "station":
            return self._deliveries.owed_by(name)
        with contextlib.suppress(NotDurable):  # no delivery is sent until its number is on disk
            if (used_number := self._inventories.used_number(name)) is not None:
                return self._deliveries.orders(name, used_number)
        return []
