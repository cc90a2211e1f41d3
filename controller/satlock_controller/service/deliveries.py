"""The course of a numbered delivery, from its terminal to its two stations.

    State      It waits for                              Which gives
    ordered    the terminal's answer to `deliver`        the parity
    paired     each station's answer to a question       how many leading bits both hold
    releasing  each station's answer to an order         key at both ends
    arrived    nothing

No station releases a bit until both are known to hold it, so neither gets key that the other lacks.
Every answer is on disk before the next step is sent, and each step is repeated until answered.

A delivery that is voided once paired is released with no bits, so that the stations erase its
slices. Of one voided earlier they hear nothing: after a ledger is restored, its slices may be those
of a real delivery that the ledger has yet to learn of.
"""

from satlock_controller.service.alarms import Notices
from satlock_controller.service.timelines import Device
from satlock_controller.storage.deliveries import Delivery, Step
from satlock_controller.storage.ledger import Ledger
from satlock_controller.storage.trail import Author
from satlock_core.times import DAY_MS
from satlock_core.wire import messages as m
from satlock_core.wire.alarms import Alarm
from satlock_core.wire.bits import bytes_for

_MOST_AT_ONCE = 256
_BLOCK_PATIENCE_MS = DAY_MS  # for a station's post-processing
_STALLED_MS = 600_000
_STALLED_ON_BOARD_MS = 2 * DAY_MS


class Deliveries:
    def __init__(self, ledger: Ledger, notices: Notices, *, on_board: bool) -> None:
        self._ledger, self._totals, self._notices = ledger, ledger.totals, notices
        self._table = ledger.totals.numbered
        self._stalled_ms = _STALLED_ON_BOARD_MS if on_board else _STALLED_MS
        self._stirred: set[str] = set()

    def take_stirred(self) -> set[str]:
        """Return the stations that have had something new to hear since this was last called."""
        stirred, self._stirred = self._stirred, set()
        return stirred

    def orders(self, satellite: str, used_number: int) -> list[Step]:
        """Return what a terminal has yet to make, numbering any new ones above `used_number`."""
        devices, steps = self._totals.devices, []
        for delivery in self._table.ordered(satellite, _MOST_AT_ONCE):
            if (number := delivery.number) is None:
                number = 1 + max(used_number, devices.last_number(satellite))
                with self._ledger.database.writing():
                    self._table.update(delivery, number=number)
                    devices.keep_last_number(satellite, number)
            steps.append(Step(satellite, number))
        return steps

    def owed_by(self, station: str) -> list[Step]:
        """Return the questions and the orders that a station has yet to answer."""
        return self._table.owed_by(station, _MOST_AT_ONCE)

    def message(self, device: Device, step: Step) -> m.Deliver | m.Consignment:
        """Return the message that takes a step to a terminal or a station."""
        delivery, (kind, name) = self._numbered(step.satellite, step.number), device
        if kind == "station":
            return self._consignment(delivery, name)
        return m.Deliver(
            satellite=name, number=step.number, demand=delivery.demand, sides=delivery.sides
        )

    def receive_parity(self, parity: m.Parity, now_ms: int) -> None:
        """Keep a delivery's parity, or void the delivery if its terminal cannot make it."""
        delivery = self._numbered(parity.satellite, parity.number)
        if parity.sides != delivery.sides:
            raise m.Refused("mismatch", f"{_named(delivery)} was ordered with other sides")
        if parity.failed:
            if delivery.is_ordered:
                why = f"its terminal could not make it ({parity.failed!r})"
                self.void(delivery, Author(now_ms, delivery.satellite, why))
            return
        if len(parity.parity) != bytes_for(delivery.bits):
            expected = f"{bytes_for(delivery.bits)} bytes, not {len(parity.parity)}"
            raise m.Refused("malformed", f"the parity of {_named(delivery)} must have {expected}")
        if delivery.is_ordered:
            takes = self._totals.devices.takes_deliveries
            travels = all(takes("station", name) for name in delivery.stations)
            with self._ledger.database.writing():
                self.note_made(delivery)
                self._table.update(
                    delivery, paired_ms=now_ms, parity=parity.parity, travels=travels
                )
                self._totals.settle(delivery.pairing, delivery.bits, now_ms)
                self._totals.stocks.deliver(
                    [(delivery.demand, now_ms, delivery.bits)], travelling=travels
                )
            self._stirred.update(delivery.stations)

    def receive_answer(self, consigned: m.Consigned, now_ms: int) -> bool:
        """Move a delivery on with a station's answer, and return whether that has closed it."""
        delivery, station = self._numbered(consigned.satellite, consigned.number), consigned.station
        if station not in delivery.stations:
            raise m.Refused("mismatch", f"{station} has no part in {_named(delivery)}")
        if consigned.bits > delivery.bits:
            raise m.Refused("mismatch", f"{_named(delivery)} has only {delivery.bits} bits")
        releasing = delivery.keep_bits is not None
        if station not in delivery.awaited_stations or (releasing and not consigned.done):
            return False
        if consigned.awaited and not consigned.done:
            since_ms = self._table.awaiting_since_ms(delivery, station, now_ms)
            if now_ms < since_ms + _BLOCK_PATIENCE_MS:
                return False
        with self._ledger.database.writing():
            for order in consigned.awaited:
                self.shorten(station, order, 0, now_ms)
            delivery = self._table.note_answer(
                delivery, station, consigned.bits, done=consigned.done
            )
            if delivery.keep_bits and consigned.bits < delivery.keep_bits:
                delivery = self.void(delivery, Author(now_ms, station, f"{station} lost its side"))
            elif not releasing and not delivery.awaited_stations:
                delivery = self._release(delivery, now_ms)
            if closed := all(part.done_bits is not None for part in delivery.parts):
                self._close(delivery, now_ms)
        return closed

    def void(self, delivery: Delivery, author: Author, keep_bits: int = 0) -> Delivery:
        """Give up all of a delivery but its first `keep_bits`, and return it as it then stands."""
        totals, demand = self._totals, delivery.demand
        bits = (delivery.bits if delivery.keep_bits is None else delivery.keep_bits) - keep_bits
        with self._ledger.database.writing():
            if delivery.is_ordered:
                totals.settle(delivery.pairing, bits, author.time_ms)
                self._table.update(delivery, closed_ms=author.time_ms)
            else:
                totals.stocks.deliver(
                    [(demand, author.time_ms, -bits)], travelling=delivery.travels
                )
            totals.void(delivery.plan, delivery.satellite, demand, bits, author)
            detail = (
                f"{bits} of the {delivery.bits} bits of {_named(delivery)} are void: {author.why}"
            )
            if not keep_bits and (stations := delivery.stations_with_a_file):
                file = f"{delivery.satellite}-{delivery.number}.key at {' or '.join(stations)}"
                detail += f". The file {file} may have no twin, so delete it unused"
            subject = f"{delivery.id} {keep_bits}"
            self._notices.add(author.time_ms, Alarm.VOIDED_DELIVERY, subject, detail)
            self._stirred.update(delivery.stations)
            return self._table.update(delivery, keep_bits=keep_bits)

    def note_made(self, delivery: Delivery) -> None:
        """Count a delivery among those that its terminal has made, once."""
        if not delivery.made:
            with self._ledger.database.writing():
                self._table.update(delivery, made=True)
                self._table.add_to_totals(
                    delivery.satellite, delivery.demand, made_bits=delivery.bits
                )

    def shorten(self, station: str, order: str, bits: int, now_ms: int) -> None:
        """Write off the part of a block that lies beyond its station's own length for it."""
        block = self._totals.blocks.named(order)
        if (
            block
            and block.station == station
            and (short := block.ending_at(bits)).end_bit < block.end_bit
        ):
            author = Author(now_ms, station, f"its copy of block {order} has {bits} bits")
            with self._ledger.database.writing():
                self._totals.blocks.save(short)
                lost_bits = block.left_bits - short.left_bits
                self._totals.pools.adjust(block.satellite, station, author, lost=lost_bits)

    def stalled(self, now_ms: int) -> tuple[str, ...]:
        """Return, in words, the stations that have kept paired key waiting for too long."""
        takes = self._totals.devices.takes_deliveries
        return tuple(
            name if takes("station", name) else f"{name} takes no deliveries"
            for name in self._table.stalling_stations(now_ms - self._stalled_ms)
        )

    def _release(self, delivery: Delivery, now_ms: int) -> Delivery:
        """Settle how many bits to release, now that both stations have said what they hold."""
        bits, station = min((part.ready_bits or 0, part.side.station) for part in delivery.parts)
        self._stirred.update(delivery.stations)
        if bits < delivery.bits:
            return self.void(delivery, Author(now_ms, station, f"{station} lacks them"), bits)
        return self._table.update(delivery, keep_bits=bits)

    def _close(self, delivery: Delivery, now_ms: int) -> None:
        self._table.update(delivery, closed_ms=now_ms, parity=None)
        arrived_bits = delivery.keep_bits or 0
        self._table.add_to_totals(delivery.satellite, delivery.demand, arrived_bits=arrived_bits)
        if delivery.travels:
            self._totals.stocks.arrive(delivery.demand, now_ms, arrived_bits)

    def _consignment(self, delivery: Delivery, station: str) -> m.Consignment:
        first = station == delivery.stations[0]
        own, other = delivery.sides if first else reversed(delivery.sides)
        return m.Consignment(
            station=station,
            satellite=delivery.satellite,
            number=delivery.number or 0,
            demand=delivery.demand,
            partner=other.station,
            first=first,
            slices=own.slices,
            keep_bits=delivery.keep_bits,
            parity=self._table.parity(delivery) if delivery.keep_bits and not first else b"",
        )

    def _numbered(self, satellite: str, number: int) -> Delivery:
        if delivery := self._table.numbered(satellite, number):
            return delivery
        raise m.Refused("unknown-delivery", f"the ledger has no delivery {number} of {satellite}")


def _named(delivery: Delivery) -> str:
    number = "a delivery" if delivery.number is None else f"delivery {delivery.number}"
    return f"{number} of {delivery.satellite} for {delivery.demand}"
