"""The checks on the course of each delivery, and on the totals that the status gives for them."""

import copy
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from satlock_core.mission.mission import Mission
from satlock_core.times import DAY_MS
from satlock_core.wire import messages as m
from satlock_hil.devices.contact_terminals import ContactTerminals
from satlock_hil.judge.alarms import Expected
from satlock_hil.judge.evidence import Evidence, Exchange
from satlock_hil.judge.slices import SliceCheck
from satlock_hil.judge.stations import DeliveryName, StationCheck, digest_of, in_words
from satlock_hil.judge.verdict import Verdict

_STALLED_MS = 600_000
_STALLED_ON_BOARD_MS = 2 * DAY_MS


@dataclass
class _Course:
    """What has reached the controller about one delivery. A kill may have lost it unread."""

    order: m.Deliver
    answered_ms: int | None = None
    """The time at which its terminal's answer first came."""
    surely_answered_ms: int | None = None
    failed: bool = False
    parities: set[bytes] = field(default_factory=set)
    """The hash of each parity that its terminal has given for it, right or wrong."""
    held_bits: dict[str, int] = field(default_factory=dict)
    """By station, how many bits it has said that it holds."""
    keep_bits: int | None = None
    """How many bits the controller has ordered the stations to release."""
    done: dict[str, int] = field(default_factory=dict)
    surely_done: set[str] = field(default_factory=set)

    @property
    def bits(self) -> int:
        return sum(one.bits for one in self.order.sides[0].slices)

    def void_bits(self) -> tuple[int, int]:
        """Return the least and the most of it that the controller can have voided by now."""
        if self.failed:
            return self.bits * (self.surely_answered_ms is not None), self.bits
        most = self.bits - min(self.held_bits.values()) if len(self.held_bits) == 2 else 0
        return (0 if self.keep_bits is None else most), most

    def arrived_bits(self) -> tuple[int, int]:
        most = min(self.done.values()) if len(self.done) == 2 else 0
        return most * (len(self.surely_done) == 2), most

    @property
    def is_over(self) -> bool:
        return len(self.surely_done) == 2 or (self.failed and self.surely_answered_ms is not None)


@dataclass
class _Booked:
    """All that the ledger must hold of deliveries, and so all that a restored backup rewinds."""

    arrived: Counter[str]
    voided_bits: int
    """This and `arrived` count the deliveries that are over."""
    uncarried_bits: int
    """The delivered bits that are in no delivery which the ledger has, or has had."""
    open: dict[DeliveryName, _Course] = field(default_factory=dict)
    over: set[DeliveryName] = field(default_factory=set)


class DeliveryCheck:
    def __init__(
        self,
        verdict: Verdict,
        mission: Mission,
        opening: m.Status,
        terminals: ContactTerminals,
        stations: StationCheck,
    ) -> None:
        self._verdict, self._terminals, self._stations = verdict, terminals, stations
        self._key, self._slot_ms = terminals.true_key, mission.slot_ms
        self._stalled_ms = _STALLED_ON_BOARD_MS if opening.satellite else _STALLED_MS
        self.slices = SliceCheck(verdict, mission, self._key)
        self._blocks_noted = 0
        self._booked = self._backup = _Booked(
            Counter(opening.arrived), opening.voided_bits, self._uncarried_bits(opening)
        )
        self._opening_uncarried_bits = self._booked.uncarried_bits
        self._opening_gap_bits = _ordered_bits(opening) - opening.delivered_bits
        self._opening_gap_bits -= opening.voided_bits
        self.was_restored = self.clock_has_stepped = False

    @property
    def voided_bits(self) -> tuple[int, int]:
        """The least and the most that `voided_bits` can be."""
        ranges = [course.void_bits() for course in self._booked.open.values()]
        least, most = (self._booked.voided_bits + sum(one[end] for one in ranges) for end in (0, 1))
        return least, most

    @property
    def found_bits(self) -> int:
        """The delivered bits that a restored ledger has learnt of only from a terminal's totals."""
        return self._booked.uncarried_bits - self._opening_uncarried_bits

    def note(self, exchange: Exchange, evidence: Evidence) -> None:
        """Take in an exchange, and add the deliveries that it confirms to the evidence."""
        self.note_blocks()
        self.slices.note_reports(exchange, evidence)
        for message in exchange.sent:
            if isinstance(message, m.Parity):
                self._hear_parity(message, exchange, evidence)
            elif isinstance(message, m.Consigned):
                self._hear_station(message, exchange)
        for reply in exchange.replies:
            if isinstance(reply, m.Deliver):
                self.slices.see(reply)
                if (name := (reply.satellite, reply.number)) not in self._booked.over:
                    self._booked.open.setdefault(name, _Course(reply))
            elif isinstance(reply, m.Consignment):
                self._see_consignment(reply, exchange, evidence)
            elif isinstance(reply, m.Refusal) and reply.reason == "internal":
                self._fail(f"the controller could not handle a message ({reply.detail})")
        for name in [name for name, course in self._booked.open.items() if course.is_over]:
            self._close(name)

    def note_blocks(self) -> None:
        """Take note of the blocks that the terminals have made since this was last called."""
        for block in self._terminals.blocks[self._blocks_noted :]:
            self.slices.note_block(block)
        self._blocks_noted = len(self._terminals.blocks)

    def check(self, when: str, status: m.Status) -> Expected:
        """Check the status's totals, and return what is expected of `stalled-delivery`."""
        for wrong in self._wrong_totals(status):
            self._fail(f"{when}: {wrong}")
        must = may = False
        for course in self._booked.open.values():
            if course.answered_ms is not None and not course.failed:
                waited_ms = status.time_ms - course.answered_ms
                may |= waited_ms >= self._stalled_ms or self.clock_has_stepped
                since_ms = course.surely_answered_ms or status.time_ms
                overdue = status.time_ms - since_ms > self._stalled_ms + self._slot_ms
                owed = len(course.held_bits) < 2 or (course.keep_bits and len(course.done) < 2)
                must |= overdue and bool(owed)
        return Expected.raised(must=must, may=may)

    def backed_up(self) -> None:
        self._backup = copy.deepcopy(self._booked)

    def restored(self) -> None:
        self._booked, self.was_restored = self._backup, True
        self.note_blocks()
        for satellite in self._terminals.keys:
            self.slices.forget_blocks(satellite)
        self.slices.rewind({*self._booked.open, *self._booked.over, *self._terminals.made})

    def reconciled(self, books: m.Books, before: m.Status, after: m.Status) -> None:
        """Check what accepting an inventory did to the deliveries, and count on from there."""
        booked, when = self._booked, f"after {books.satellite} was reconciled"
        self.slices.forget_blocks(books.satellite)
        for name in [(books.satellite, number) for number in books.unmakeable]:
            if booked.open.pop(name, None):
                booked.over.add(name)
        voided_bits = after.voided_bits - before.voided_bits
        if not 0 <= voided_bits <= before.delivered_bits - before.confirmed_bits:
            self._fail(f"{when}: {voided_bits} bits were voided, which were not waiting for it")
        booked.voided_bits += voided_bits
        if found_bits := self._uncarried_bits(after) - self._uncarried_bits(before):
            booked.uncarried_bits += found_bits
            if not self.was_restored:
                self._fail(f"{when}: {found_bits} bits count as delivered, though none were lost")

    def conclude(self, status: m.Status) -> None:
        """Check that all that was paired has arrived or is void with cause, and is the true key."""
        if status.on_their_way:
            first = status.on_their_way[0]
            self._fail(
                f"at the end: {status.on_their_way_bits} bits have neither arrived nor been "
                f"voided, and the first wait for {' and '.join(first.waits_for)}"
            )
        arrived = self._booked.arrived.copy()
        for name, course in self._booked.open.items():
            arrived[course.order.demand] += self._stations.released_bits(name)
        if +arrived != +Counter(status.arrived):
            self._fail(
                f"at the end: the status shows {status.arrived_bits} bits as arrived, but both "
                f"stations' files account for {arrived.total()}"
            )
        for name, order in self.slices.ordered.items():
            self._conclude_one(name, order)

    def delivered_range(self) -> tuple[Counter[str], Counter[str]]:
        """Return the least and the most that the ledger can have gained from deliveries, by demand.

        A restored ledger counts in full a delivery of which its terminal keeps only the total, and
        misses one of which the terminal has lost even that.
        """
        least: Counter[str] = Counter()
        most: Counter[str] = Counter()
        for name, order in self._terminals.made.items():
            bits = self._stations.released_bits(name)
            least[order.demand] += bits * (not (self.was_restored and self._terminals.forgotten))
            most[order.demand] += _Course(order).bits if self.was_restored else bits
        return least, most

    def _conclude_one(self, name: DeliveryName, order: m.Deliver) -> None:
        terminals, bits = self._terminals, self._stations.released_bits(name)
        slices = [one for side in order.sides for one in side.slices]
        if name not in terminals.made:
            if not (self.was_restored or terminals.lost.intersection(one.order for one in slices)):
                self._fail(f"{in_words(name)} was never made, though its terminal lost no key")
            return
        if any(terminals.keys[order.satellite].holds(one) for one in slices):
            what = f"the terminal {order.satellite} has not erased the bits of {in_words(name)}"
            self._verdict.fail("devices", what)
        due_bits = min(self._leading_bits(side) for side in order.sides)
        parity_was_lost = name in terminals.forgotten and not bits
        if bits != due_bits and not (parity_was_lost or self._may_be_cut(name, bits)):
            self._fail(f"{bits} bits of {in_words(name)} arrived, where both ends had {due_bits}")
        key = np.packbits(self._key.joined(order.sides[0].slices))[: bits // 8].tobytes()
        for station, release in self._stations.releases[name].items() if bits else ():
            if release.digest != digest_of(key):
                what = f"{station} has other key from {in_words(name)} than its first side"
                self._verdict.fail("key", what)

    def _may_be_cut(self, name: DeliveryName, bits: int) -> bool:
        """Return whether a restored ledger brought back bits that a station had discarded."""
        return self.was_restored and bits == self._stations.least_held_bits.get(name)

    def _leading_bits(self, side: m.Side) -> int:
        """Return how many of a side's leading bits its station was ever given."""
        total = 0
        for one in side.slices:
            held_bits = max(0, self._key.blocks[one.order].station_bits - one.offset_bits)
            total += min(one.bits, held_bits)
            if held_bits < one.bits:
                break
        return total

    def _hear_parity(self, parity: m.Parity, exchange: Exchange, evidence: Evidence) -> None:
        course = self._booked.open.get(name := (parity.satellite, parity.number))
        if not course or parity.sides != course.order.sides:
            return
        course.parities.add(digest_of(parity.parity))
        if course.answered_ms is None:
            course.answered_ms, course.failed = exchange.time_ms, bool(parity.failed)
            evidence.confirmed_at_most[parity.satellite] += course.bits
            evidence.answered_at_most[parity.satellite, course.order.demand] += course.bits
            is_known = not (parity.failed or parity.satellite in self._terminals.real)
            if is_known and parity.parity != self._true_parity(course.order):
                what = f"the terminal {parity.satellite} gave a wrong parity for {in_words(name)}"
                self._verdict.fail("devices", what)
        if exchange.whole and course.surely_answered_ms is None:
            course.failed = bool(parity.failed)
            self._note_surely_answered(course, exchange, evidence)

    def _note_surely_answered(
        self, course: _Course, exchange: Exchange, evidence: Evidence
    ) -> None:
        course.surely_answered_ms = exchange.time_ms
        evidence.confirmed_at_least[course.order.satellite] += course.bits
        evidence.answered_at_least[course.order.satellite, course.order.demand] += course.bits

    def _hear_station(self, consigned: m.Consigned, exchange: Exchange) -> None:
        course = self._booked.open.get((consigned.satellite, consigned.number))
        if (
            course
            and course.answered_ms is not None
            and not (consigned.awaited and not consigned.done)
        ):
            course.held_bits.setdefault(consigned.station, consigned.bits)
            if consigned.done:
                course.done[consigned.station] = consigned.bits
                course.surely_done |= {consigned.station} if exchange.whole else set()

    def _see_consignment(
        self, consignment: m.Consignment, exchange: Exchange, evidence: Evidence
    ) -> None:
        name = consignment.satellite, consignment.number
        course, order = self._booked.open.get(name), self.slices.ordered.get(name)
        if not order or (course and course.answered_ms is None):
            self._fail(f"{consignment.station} was told of {in_words(name)} before it was paired")
            return
        for wrong in self._wrongs(consignment, order, course):
            self._fail(f"the consignment of {in_words(name)} to {consignment.station} {wrong}")
        if course:
            if course.surely_answered_ms is None:
                course.failed = False
                self._note_surely_answered(course, exchange, evidence)
            if consignment.keep_bits is not None:
                course.keep_bits = consignment.keep_bits

    def _wrongs(
        self, consignment: m.Consignment, order: m.Deliver, course: _Course | None
    ) -> Iterator[str]:
        own, other = order.sides if consignment.first else reversed(order.sides)
        if (consignment.station, consignment.partner) != (own.station, other.station):
            yield "has the wrong station first"
        elif (consignment.slices, consignment.demand) != (own.slices, order.demand):
            yield "does not name the bits and the demand that the terminal was told"
        needs_parity = consignment.keep_bits and consignment.station == order.sides[1].station
        if consignment.parity and not needs_parity:
            yield "has a parity, which is only for the second station's order to release"
        elif needs_parity and course and digest_of(consignment.parity) not in course.parities:
            yield "lacks the terminal's parity"
        if course and consignment.keep_bits is not None:
            if len(course.held_bits) < 2:
                yield "is an order, though a station has yet to say what it holds"
            elif consignment.keep_bits != (bits := min(course.held_bits.values())):
                yield f"keeps {consignment.keep_bits} bits, where both stations hold {bits}"

    def _true_parity(self, order: m.Deliver) -> bytes:
        first, second = (np.packbits(self._key.joined(side.slices)) for side in order.sides)
        for side in first, second:
            self._key.sample(side.tobytes())
        return bytes((first ^ second).tobytes()) if len(first) == len(second) else b""

    def _close(self, name: DeliveryName) -> None:
        booked = self._booked
        course = booked.open.pop(name)
        booked.over.add(name)
        booked.arrived[course.order.demand] += course.arrived_bits()[1]
        booked.voided_bits += course.bits - course.arrived_bits()[1]

    def _wrong_totals(self, status: m.Status) -> Iterator[str]:
        least, most = self._booked.arrived.copy(), self._booked.arrived.copy()
        for course in self._booked.open.values():
            for total, bits in zip((least, most), course.arrived_bits(), strict=True):
                total[course.order.demand] += bits
        for demand in sorted(most.keys() | status.arrived.keys()):
            if not least[demand] <= (bits := status.arrived.get(demand, 0)) <= most[demand]:
                yield f"{bits} bits show as arrived for {demand}, but {least[demand]} have"
        if status.arrived_bits != sum(status.arrived.values()):
            yield "arrived_bits is not the sum over the demands"
        least_void, most_void = self.voided_bits
        if not least_void <= status.voided_bits <= most_void:
            yield f"{status.voided_bits} bits show as void, but there is cause for {most_void}"
        gap_bits = _ordered_bits(status) - status.delivered_bits - status.voided_bits
        if gap_bits != self._opening_gap_bits:
            yield "delivered_bits is not what was ordered, less what was voided"
        if missing_bits := self._uncarried_bits(status) - self._booked.uncarried_bits:
            yield f"{missing_bits} delivered bits have neither arrived nor are on their way"

    def _uncarried_bits(self, status: m.Status) -> int:
        released = [pair for pair in status.pairings if pair.satellite not in self._terminals.keys]
        by_pair = sum(total.bits for pair in released for total in pair.totals)
        carried = (status.arrived_bits or 0) + status.on_their_way_bits
        return status.delivered_bits - by_pair - carried

    def _fail(self, what: str) -> None:
        self._verdict.fail("deliveries", what)


def _ordered_bits(status: m.Status) -> int:
    return sum(total.bits for pair in status.pairings for total in pair.totals)
