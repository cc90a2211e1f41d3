"""A terminal's inventory, set beside the ledger. Nothing here changes either.

An inventory is a little out of date when it comes. The ledger's blocks only ever shrink, so it must
still cover what is left of each that was counted before it was asked for.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator

from satlock_controller.storage.blocks import Block
from satlock_controller.storage.deliveries import Delivery
from satlock_controller.storage.devices import KeptInventory
from satlock_controller.storage.ledger import Ledger
from satlock_controller.storage.orders import order_id
from satlock_core.contacts.spans import Span, Spans, common, covered, without
from satlock_core.wire.bits import span_of
from satlock_core.wire.messages import HeldSlice, Slice

_REPORT_PATIENCE_MS = 3_600_000


class Comparison:
    def __init__(self, ledger: Ledger, kept: KeptInventory, qber_abort: float) -> None:
        self._totals, self._kept, self._qber_abort = ledger.totals, kept, qber_abort
        inventory, table = kept.inventory, ledger.totals.numbered
        self._satellite = name = inventory.satellite
        self._folded_before_ms = ledger.folded_before_ms
        self._listed = {one.order: one for one in inventory.held}
        self._held: defaultdict[tuple[str, str], list[Span]] = defaultdict(list)
        for one in inventory.held:
            self._held[one.order, one.station].append(span_of(one))
        self._uncounted = {
            order_id(held.report.time_ms, name, held.report.target): held
            for held in ledger.held.uncounted(name)
        }
        self._blocks = {block.id: block for block in ledger.totals.blocks.of(name)}
        self._ordered = table.ordered(name)
        self.accepted = [self._as_held(block) for block in self._blocks.values()]
        """Each of the ledger's blocks, with what the terminal holds of it."""
        self.lacking = [self._blocks[one.id] for one in self.accepted if self._lacks(one)]
        """The ledger's blocks, as it has them, of which the terminal lacks a part."""
        self.adoptable = [self._adopted(one) for one in self._listed.values() if self._is_new(one)]
        """The blocks that the terminal holds, and that the ledger would gain by accepting."""
        self.unknown_deliveries = [
            one for one in inventory.deliveries if not table.numbered(name, one.number)
        ]
        made = {(one.number, one.sides) for one in inventory.deliveries}
        self.unmakeable = [
            one
            for one in self._ordered
            if (one.number, one.sides) not in made and not self._can_make(one)
        ]

    def pool_bits(self) -> Counter[str]:
        """Return what each pool would hold if the inventory were accepted, by station."""
        bits: Counter[str] = Counter()
        for block in (*self.accepted, *self.adoptable):
            bits[block.station] += block.left_bits
        return bits

    def differences(self) -> tuple[str, ...]:
        """Return in words each way in which the terminal and the ledger differ."""
        lacks = Counter({p.station: p.left_bits for p in self._totals.pools.of(self._satellite)})
        extra: Counter[str] = Counter()
        for block in self.accepted:
            lacks[block.station] -= block.left_bits
        for block in self.adoptable:
            extra[block.station] += block.left_bits * (
                not self._may_yet_count(self._listed[block.id])
            )
        words = [f"it lacks {bits} bits for {name}" for name, bits in sorted((+lacks).items())]
        words += [
            f"it holds {bits} bits for {name} that the ledger does not know"
            for name, bits in sorted((+extra).items())
        ]
        if self.unknown_deliveries or self._kept.unbooked_bits:
            words.append("it has made deliveries that the ledger does not know")
        if count := len(self.unmakeable):
            words.append(f"it cannot make {count} of its deliveries")
        return tuple(words)

    def useless(self) -> Iterator[Slice]:
        """Yield the bits that the terminal holds, and that no delivery will ever name."""
        needed: defaultdict[str, list[Span]] = defaultdict(list)
        for one in (one for delivery in self._ordered for s in delivery.sides for one in s.slices):
            needed[one.order].append(span_of(one))
        for (order, _), held in self._held.items():
            listed, block = self._listed[order], self._blocks.get(order)
            ruling = self._uncounted.get(order)
            spare: Spans = ()
            if listed.qber > self._qber_abort and not block:
                spare = covered(held)
            elif (self._may_yet_count(listed) and not (block and block.adopted)) or (
                ruling and ruling.state == "held"
            ):
                continue
            elif block or ruling:
                spare = without(held, [*needed[order], block.span if block else (0, 0)])
            yield from (Slice(order=order, offset_bits=a, bits=b - a) for a, b in spare)

    def _was_asked_for(self, block: Block) -> bool:
        return (block.sequence or 0) <= self._kept.newest_block

    def _as_held(self, block: Block) -> Block:
        if not self._was_asked_for(block):
            return block
        held = common([block.span], self._held.get((block.id, block.station), ()))
        first_bit, end_bit = _longest(held) if held else (block.end_bit, block.end_bit)
        return block._replace(first_bit=first_bit, end_bit=end_bit, doubted=False)

    def _lacks(self, accepted: Block) -> bool:
        return accepted.left_bits < self._blocks[accepted.id].left_bits

    def _may_yet_count(self, listed: HeldSlice) -> bool:
        """Return whether a block's report is still to come, and would not be too old."""
        return not listed.receipted and listed.time_ms >= self._folded_before_ms

    def _is_new(self, listed: HeldSlice) -> bool:
        """Return whether a block is good key that no report has brought, or is about to bring."""
        held = self._uncounted.get(listed.order)
        for_a_ruling = held and (held.state, held.reason) != ("held", "unordered")
        known = listed.order in self._blocks or self._totals.blocks.named(listed.order)
        is_recent = self._kept.time_ms < listed.time_ms + _REPORT_PATIENCE_MS
        is_coming = is_recent and not held and self._may_yet_count(listed)
        return listed.qber <= self._qber_abort and not (known or for_a_ruling or is_coming)

    def _adopted(self, listed: HeldSlice) -> Block:
        span = _longest(covered(self._held[listed.order, listed.station]))
        place = self._satellite, listed.station, listed.time_ms
        return Block(listed.order, *place, *span, adopted=True)

    def _can_make(self, delivery: Delivery) -> bool:
        return not any(
            without([span_of(one)], self._held.get((one.order, side.station), ()))
            for side in delivery.sides
            for one in side.slices
            if one.order not in self._blocks or self._was_asked_for(self._blocks[one.order])
        )


def _longest(spans: Spans) -> Span:
    return max(spans, key=lambda span: span[1] - span[0])
