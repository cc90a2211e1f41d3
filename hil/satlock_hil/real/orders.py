"""The contacts and commands that a real terminal has been given, and the reports that fit them."""

from dataclasses import dataclass

from satlock_core.contacts.mission import ContactMission
from satlock_core.mission.mission import Mission
from satlock_core.times import iso
from satlock_core.wire import messages as m
from satlock_hil.devices.slot_options import find_option

_MOST_TIMES_EXPECTED, SPARE_BITS = 10, 100_000


@dataclass
class Order:
    id: str
    relay: str
    target: str
    start_ms: int
    end_ms: int
    """The end as last told. That of a withdrawn contact is the time at which it was withdrawn."""
    told_ms: int
    earliest_end_ms: int
    """An extension can come too late, so it may have ended at any end that it was ever told."""
    command: m.Command | None = None

    def __str__(self) -> str:
        what = "command for" if self.command else "contact with"
        return f"its {what} {self.target} at {iso(self.start_ms)}"


class Orders:
    def __init__(self, satellite: str, mission: Mission) -> None:
        self._satellite, self._mission = satellite, mission
        self.margin_ms = mission.slot_ms // 2
        """An order may be heard, or a clock may be wrong, by this much."""
        self._revision = 0
        self._listed: set[tuple[int, str]] = set()
        self._all: dict[tuple[int, str], Order] = {}
        self.was_commanded = False

    def take_timeline(self, timeline: m.Timeline, now_ms: int) -> None:
        if timeline.revision < self._revision:
            return
        listed = {(one.start_ms, one.station): one for one in timeline.contacts}
        for name, one in listed.items():
            times = one.start_ms, one.end_ms, now_ms, one.end_ms
            order = self._all.setdefault(name, Order(one.order, "stored", one.station, *times))
            order.told_ms = order.told_ms if name in self._listed else now_ms
            self._end(order, one.end_ms)
        for name in self._listed - listed.keys():
            self._end(self._all[name], min(self._all[name].end_ms, now_ms))
        self._revision, self._listed = timeline.revision, set(listed)

    def take_command(self, command: m.Command, now_ms: int) -> None:
        self.was_commanded = True
        if command.satellites[0] == self._satellite:
            times = command.time_ms, command.time_ms + command.duration_ms, now_ms, 0
            order = Order(command.order, command.relay, command.target, *times, command)
            self._all.setdefault((command.time_ms, command.target), order)

    def flown(self) -> list[Order]:
        """Return the orders that the terminal must begin, since it has had them for long enough."""
        orders = self._all.values()
        return [o for o in orders if o.end_ms - max(o.start_ms, o.told_ms) >= self.margin_ms]

    def answered_by(self, report: m.Report) -> Order | None:
        order = self._all.get((report.time_ms, report.target))
        fits = order and report.relay == order.relay and report.order in ("", order.id)
        return order if fits else None

    def has(self, order_id: str) -> bool:
        return any(order.id == order_id for order in self._all.values())

    def most_bits(self, order: Order) -> float:
        """Return the most key that the scenario's link could give an order, with room to spare."""
        mission, clear_bits, best_night_bits = self._mission, 0.0, 0.0
        if order.command and (option := find_option(mission, order.command)) is not None:
            clear_bits = mission.options.bits[option]
        elif isinstance(mission, ContactMission):
            passes = mission.passes
            own = passes.satellite == mission.satellite_index[self._satellite]
            own &= passes.station == mission.target_index.get(order.target, -1)
            own &= passes.end > mission.slot_at(order.start_ms)
            own &= mission.earliest_start <= mission.slot_at(max(order.start_ms, order.end_ms))
            clear_bits = mission.options.bits[own].max(initial=0)
            best_night_bits = sum(map(mission.best_night_bits, own.nonzero()[0].tolist()))
        return max(_MOST_TIMES_EXPECTED * clear_bits, best_night_bits) + SPARE_BITS

    def _end(self, order: Order, end_ms: int) -> None:
        order.end_ms, order.earliest_end_ms = end_ms, min(order.earliest_end_ms, end_ms)
