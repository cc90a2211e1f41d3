"""The key on board one emulated terminal, and the terminal's part in numbered deliveries."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from satlock_core.contacts.spans import Span, Spans, without
from satlock_core.wire import messages as m
from satlock_core.wire.bits import cut, joined, length_of, span_of, xor

_SLICES_IN_A_PART = 400  # of an inventory, so that each part fits a serial frame


@dataclass
class HeldBlock:
    station: str
    time_ms: int
    qber: float
    data: bytearray
    """The block's bytes, with zeros for the bits that have been erased."""
    unused: Spans
    receipted: bool = False

    def erase(self, span: Span) -> None:
        start, end = span[0], min(span[1], 8 * len(self.data))
        if start < end:
            first, last = start // 8, (end + 7) // 8
            mask = ((1 << (end - start)) - 1) << (-end % 8)
            kept = int.from_bytes(self.data[first:last]) & ~mask
            self.data[first:last] = kept.to_bytes(last - first)
        self.unused = without(self.unused, [span])


class TerminalKey:
    """All of this would be on a terminal's disk, so it survives a kill."""

    def __init__(self, satellite: str) -> None:
        self._satellite = satellite
        self.blocks: dict[str, HeldBlock] = {}
        self._kept: dict[int, tuple[m.Deliver, bytes]] = {}
        """The deliveries that were made, each with its parity, until they are discarded."""
        self._totals: Counter[tuple[str, tuple[str, str]]] = Counter()
        self._last_number = 0

    def has_made(self, number: int) -> bool:
        """Return whether the terminal still keeps a delivery with this number."""
        return number in self._kept

    def holds(self, one: m.Slice) -> bool:
        """Return whether every bit of a slice is there, unused."""
        block = self.blocks.get(one.order)
        return block is not None and not without([span_of(one)], block.unused)

    def note_receipt(self, time_ms: int) -> None:
        for block in self.blocks.values():
            block.receipted |= block.time_ms == time_ms

    def deliver(self, order: m.Deliver) -> m.Parity:
        """Make a delivery unless it has been made, and return the answer to its order."""
        parity, failed = b"", ""
        if order.number in self._kept:
            made, own_parity = self._kept[order.number]
            if made.sides == order.sides:
                parity = own_parity
            else:
                failed = "that number was used for other sides"
        elif not (failed := self._why_not(order)):
            parity = self._make(order)
        return m.Parity(
            satellite=self._satellite,
            number=order.number,
            sides=order.sides,
            parity=parity,
            failed=failed,
        )

    def discard(self, discard: m.Discard) -> None:
        for one in discard.slices:
            self._erase(one)
        for number in discard.numbers:
            self._kept.pop(number, None)

    def lose(self, *, counters_too: bool) -> None:
        """Lose every block, and perhaps all record of the deliveries too."""
        self.blocks.clear()
        if counters_too:
            self._kept, self._totals, self._last_number = {}, Counter(), 0

    def inventory(self, token: int) -> list[m.Inventory]:
        """Return the parts of an inventory."""
        parts: list[list[m.HeldSlice | m.MadeDelivery]] = [[]]
        room = _SLICES_IN_A_PART
        for item, slices in self._items():
            if slices > room:
                parts.append([])
                room = _SLICES_IN_A_PART
            parts[-1].append(item)
            room -= slices
        totals = tuple(
            m.DemandTotal(demand=demand, stations=stations, bits=bits)
            for (demand, stations), bits in self._totals.items()
        )
        return [
            m.Inventory(
                satellite=self._satellite,
                token=token,
                held=tuple(item for item in items if isinstance(item, m.HeldSlice)),
                deliveries=tuple(item for item in items if isinstance(item, m.MadeDelivery)),
                totals=totals if part == 1 else (),
                last_number=self._last_number,
                part=part,
                parts=len(parts),
            )
            for part, items in enumerate(parts, 1)
        ]

    def _items(self) -> Iterator[tuple[m.HeldSlice | m.MadeDelivery, int]]:
        """Yield each entry of the inventory, with the number of slices in it."""
        for order, block in self.blocks.items():
            for start, end in block.unused:
                held = m.HeldSlice(
                    order=order,
                    offset_bits=start,
                    bits=end - start,
                    station=block.station,
                    time_ms=block.time_ms,
                    qber=block.qber,
                    receipted=block.receipted,
                )
                yield held, 1
        for made, _ in self._kept.values():
            kept = m.MadeDelivery(number=made.number, demand=made.demand, sides=made.sides)
            yield kept, sum(len(side.slices) for side in made.sides)

    def _why_not(self, order: m.Deliver) -> str:
        first, second = order.sides
        if length_of(first.slices) != length_of(second.slices):
            return "the sides differ in length"
        for side in order.sides:
            for one in side.slices:
                if not self.holds(one) or self.blocks[one.order].station != side.station:
                    return f"it lacks bits of block {one.order} for {side.station}"
        return ""

    def _make(self, order: m.Deliver) -> bytes:
        first, second = order.sides
        parity = xor(self._read(first), self._read(second))
        for one in (*first.slices, *second.slices):
            self._erase(one)
        self._kept[order.number] = order, parity
        self._totals[order.demand, (first.station, second.station)] += length_of(first.slices)
        self._last_number = max(self._last_number, order.number)
        return parity

    def _read(self, side: m.Side) -> bytes:
        runs = []
        for one in side.slices:
            (start, end), data = span_of(one), self.blocks[one.order].data
            window = bytes(data[start // 8 : (end + 7) // 8])
            runs.append((cut(window, start % 8, one.bits), one.bits))
        return joined(runs)

    def _erase(self, one: m.Slice) -> None:
        if block := self.blocks.get(one.order):
            block.erase(span_of(one))
            if not block.unused:
                del self.blocks[one.order]
