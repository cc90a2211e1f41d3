"""The check on each delivery as it is ordered: its number, its sides and its slices."""

from collections import Counter, defaultdict
from collections.abc import Container, Iterator

from satlock_core import limits
from satlock_core.contacts.spans import Spans, common, covered
from satlock_core.mission.mission import Mission
from satlock_core.wire import messages as m
from satlock_core.wire.bits import span_of
from satlock_hil.devices.key_store import PoolName
from satlock_hil.devices.true_key import TrueBlock, TrueKey
from satlock_hil.judge.evidence import Evidence, Exchange
from satlock_hil.judge.stations import DeliveryName, in_words
from satlock_hil.judge.verdict import Verdict


class SliceCheck:
    """Numbers rise, no bit is named twice, and each pool's key is taken oldest first."""

    def __init__(self, verdict: Verdict, mission: Mission, key: TrueKey) -> None:
        self._verdict, self._key = verdict, key
        self._capacity_bits = mission.rules.pool_capacity_bits
        self._ends = {d.name: [mission.stations[g] for g in d.ends] for d in mission.demands}
        self.ordered: dict[DeliveryName, m.Deliver] = {}
        self._highest: Counter[str] = Counter()
        self._named: defaultdict[str, Spans] = defaultdict(tuple)
        self._exchanges = 0
        self._first_sent_in: dict[tuple[str, int], int] = {}
        """By satellite and time, the exchange in which each report first reached the controller."""
        self._waiting: defaultdict[PoolName, dict[str, int]] = defaultdict(dict)
        """The blocks that the controller surely has bits of, with the exchange of each receipt."""
        self._entered_bits: Counter[PoolName] = Counter()
        self._orders: dict[tuple[str, int], TrueBlock] = {}
        self._lost_sides: set[tuple[m.Side, m.Side]] = set()
        """The sides of the deliveries whose numbers a restored ledger may lack."""

    def note_block(self, block: TrueBlock) -> None:
        self._orders[block.satellite, block.time_ms] = block

    def note_reports(self, exchange: Exchange, evidence: Evidence) -> None:
        """Take note of the blocks that an exchange has made known to the controller."""
        self._exchanges += 1
        for report in exchange.sent:
            if isinstance(report, m.Report) and report in evidence.key_bits:
                name = report.satellite, report.time_ms
                self._first_sent_in.setdefault(name, self._exchanges)
                if report in evidence.receipted and (block := self._orders.pop(name, None)):
                    self._waiting[block.satellite, block.station][block.order] = self._exchanges
                    self._entered_bits[block.satellite, block.station] += block.bits

    def forget_blocks(self, satellite: str) -> None:
        """Expect no more of the blocks that a satellite has made so far, which may be lost."""
        for pool in [pool for pool in self._waiting if pool[0] == satellite]:
            self._waiting[pool].clear()
        self._orders = {name: one for name, one in self._orders.items() if name[0] != satellite}

    def rewind(self, standing: Container[DeliveryName]) -> None:
        """Forget the deliveries that went with a lost ledger and left no trace in any device."""
        kept = {name: order for name, order in self.ordered.items() if name in standing}
        self._lost_sides |= {order.sides for order in kept.values()}
        self.ordered, self._highest, self._named = {}, Counter(), defaultdict(tuple)
        for order in kept.values():
            self._take(order)

    def see(self, order: m.Deliver) -> None:
        name = order.satellite, order.number
        if (earlier := self.ordered.get(name)) == order:
            return
        if earlier:
            self._fail(name, "was ordered twice, in different ways")
        elif order.number <= self._highest[order.satellite]:
            self._fail(name, f"comes after number {self._highest[order.satellite]}")
        if order.sides not in self._lost_sides:  # its terminal will say that those bits are gone
            for wrong in self._wrongs(order):
                self._fail(name, wrong)
        self._take(order)

    def _take(self, order: m.Deliver) -> None:
        self.ordered[order.satellite, order.number] = order
        self._highest[order.satellite] = max(self._highest[order.satellite], order.number)
        for one in (one for side in order.sides for one in side.slices):
            self._named[one.order] = covered((*self._named[one.order], span_of(one)))

    def _wrongs(self, order: m.Deliver) -> Iterator[str]:
        if [side.station for side in order.sides] != self._ends.get(order.demand):
            yield f"does not have the stations of {order.demand} as its sides, in their order"
        first, second = (sum(one.bits for one in side.slices) for side in order.sides)
        if first != second or first > limits.DELIVERY_BITS:
            yield f"has sides of {first} and {second} bits"
        for side in order.sides:
            for one in side.slices:
                yield from self._wrongs_of(one, (order.satellite, side.station))
                self._named[one.order] = covered((*self._named[one.order], span_of(one)))

    def _wrongs_of(self, one: m.Slice, pool: PoolName) -> Iterator[str]:
        block, (start, end) = self._key.blocks.get(one.order), span_of(one)
        where = f"bits {start} to {end} of block {one.order}"
        if not block or (block.satellite, block.station) != pool or end > block.bits:
            yield f"names {where}, which {pool[0]} never made with {pool[1]}"
        elif not block.is_secret:
            yield f"names {where}, whose error rate was too high"
        elif common([(start, end)], self._named[one.order]):
            yield f"names {where}, of which some are used twice"
        elif one.order in self._waiting[pool] and start > self._named_bits(one.order):
            yield f"names {where}, and passes over the bits before them"
        elif older := self._older_block(block):
            yield f"names {where}, though {older} is older and has bits left"

    def _older_block(self, block: TrueBlock) -> str:
        """Return an unspent block that is older than this one, and was known as early."""
        pool = block.satellite, block.station
        waiting = self._waiting[pool]
        known_in = self._first_sent_in.get((block.satellite, block.time_ms), 0)
        may_be_trimmed = self._entered_bits[pool] > (self._capacity_bits or float("inf"))
        for order, receipted_in in list(waiting.items()):
            other, named_bits = self._key.blocks[order], self._named_bits(order)
            if named_bits >= other.shared_bits:
                del waiting[order]
            elif other.time_ms < block.time_ms and receipted_in <= known_in and not may_be_trimmed:
                return order
        return ""

    def _named_bits(self, order: str) -> int:
        return sum(end - start for start, end in self._named[order])

    def _fail(self, name: DeliveryName, what: str) -> None:
        self._verdict.fail("deliveries", f"the controller's {in_words(name)} {what}")
