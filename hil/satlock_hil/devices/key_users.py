"""Each demand's users and their key manager, which know what really arrived and was really used.

Key managers speak only in a flight that has one of their faults, and then all through it.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from satlock_core.mission.mission import Mission
from satlock_core.mission.stock import Stock
from satlock_core.wire.messages import Status, StockReading
from satlock_hil.faults.fault import OF_KEY_MANAGERS, Fault, active, find

_CAPACITY_BITS = 2**44
_CALM_POLL_MS, _TROUBLED_POLL_MS = 300_000, 30_000
_AFTERMATH_MS = 900_000  # of a fault, in which a controller must have answered it


class TrueStock(NamedTuple):
    """What lay behind one of a key manager's figures."""

    bits: float
    late_ms: float
    """The time for which the figure has left key out. It is infinite while the count reads 0."""


class _Unshown(NamedTuple):
    arrived_ms: int
    shown_ms: int
    bits: int


class _Site:
    """The end of one demand at which key is drawn first."""

    def __init__(self, stock: Stock, stations: tuple[str, ...], faults: Sequence[Fault]) -> None:
        self._stock, self._stations, self._faults = stock, stations, faults
        self._arrived_bits = self._count_bits = 0
        self._unshown: list[_Unshown] = []
        self._complete_ms = stock.time_ms
        """The count includes all the key that arrived before this time."""
        self._slot = -1

    def count(self, slot: int, time_ms: int, arrived_bits: int) -> tuple[int, TrueStock]:
        """Go on to the start of a slot, and return the key manager's count and the truth."""
        self._take_in(arrived_bits - self._arrived_bits)
        self._stock, self._arrived_bits = self._stock.at(time_ms), arrived_bits
        for fault in self._faults:
            begins = self._slot < fault.slot <= slot
            if begins and find([fault], "key-burst", self._stations):
                self._stock = self._stock.filled(time_ms, -fault.rate * self._stock.bits)
        self._unshown = [one for one in self._unshown if one.shown_ms > time_ms]
        faults, is_first, self._slot = active(self._faults, slot), self._slot < 0, slot
        true_bits = self._stock.bits
        if find(faults, "restarting-key-manager", self._stations):
            return 0, TrueStock(true_bits, math.inf)
        if is_first or not find(faults, "frozen-key-manager", self._stations):
            self._count_bits = max(0, round(true_bits) - sum(one.bits for one in self._unshown))
            self._complete_ms = min((one.arrived_ms for one in self._unshown), default=time_ms)
        late_ms = time_ms - self._complete_ms if self._count_bits < true_bits else 0
        return self._count_bits, TrueStock(true_bits, late_ms)

    def _take_in(self, bits: int) -> None:
        """Add the key that arrived in the slot that was flown last."""
        if bits > 0:
            time_ms = self._stock.time_ms
            self._stock = self._stock.filled(time_ms, bits)
            if lag := find(active(self._faults, self._slot), "lagging-key-manager", self._stations):
                self._unshown.append(_Unshown(time_ms, time_ms + round(1000 * lag.lag_s), bits))


class KeyUsers:
    """This plays the users of every demand that has a use, and reads their key managers."""

    def __init__(self, mission: Mission, opening: Status, faults: Sequence[Fault]) -> None:
        self._mission = mission
        self._faults = [fault for fault in faults if fault.kind in OF_KEY_MANAGERS]
        kept = {one.demand: one for one in opening.stocks}
        self._sites: dict[str, _Site] = {}
        for demand in mission.demands:
            if self._faults and demand.use_bits_per_day:
                stock = Stock(demand.use_bits_per_day, mission.start_ms, demand.stock_bits)
                if shown := kept.get(demand.name):
                    earlier = Stock(shown.use_bits_per_day, shown.time_ms, shown.bits)
                    stock = stock._replace(bits=earlier.at(mission.start_ms).bits)
                stations = tuple(mission.stations[end] for end in demand.ends)
                self._sites[demand.name] = _Site(stock, stations, self._faults)

    def needed_slots(self) -> set[int]:
        """Return the slots in which the key managers must be read, beside those flown anyway."""
        if not self._sites:
            return set()
        mission, slot_ms = self._mission, self._mission.slot_ms
        slots = set(range(1, mission.slots, max(1, _CALM_POLL_MS // slot_ms)))
        for fault in self._faults:
            end = fault.end_slot + math.ceil((1000 * fault.lag_s + _AFTERMATH_MS) / slot_ms)
            step = max(1, _TROUBLED_POLL_MS // slot_ms)
            slots.update(range(fault.slot, min(end, mission.slots), step))
        return slots

    def speak(
        self, slot: int, arrived: Callable[[], Mapping[str, int]]
    ) -> dict[StockReading, TrueStock]:
        """Return the readings as a slot begins, each with the truth behind it.

        `arrived` gives all the bits that have reached each demand's users in this flight. Nothing
        is read before the first slot has opened the controller's stocks.
        """
        time_ms, figures = self._mission.time_ms(slot), {}
        arrived_bits = arrived() if self._sites else {}
        for name, site in self._sites.items():
            bits, truth = site.count(slot, time_ms, arrived_bits.get(name, 0))
            said = StockReading(
                demand=name, bits=bits, capacity_bits=_CAPACITY_BITS, time_ms=time_ms
            )
            figures[said] = truth
        return figures if slot else {}
