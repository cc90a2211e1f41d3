"""A station's part in each delivery: what it could release, and the release itself.

A release has three steps, and a kill between any two of them is harmless:

1. The delivery's file is written as a draft, which the site does not read.
2. One transaction records the delivery, its bits as used, and the file as due.
3. The draft is published and the bits are erased. This is repeated until it is recorded as done.

The station answers only after the third.
"""

import json
import logging
from collections.abc import Iterable
from pathlib import Path

from satlock_core import limits
from satlock_core.errors import InputError
from satlock_core.station.blocks import HeldBlocks
from satlock_core.station.outbox import Outbox, delivery_path
from satlock_core.station.records import Block, Records
from satlock_core.wire import messages as m
from satlock_core.wire.bits import bytes_for, joined, length_of, xor

log = logging.getLogger("satlock")

LISTING_FORMAT = 1


class Consignments:
    """The station's deliveries. With no `blocks`, it lists each one in place of writing its key."""

    def __init__(self, records: Records, blocks: HeldBlocks | None, outbox: Outbox) -> None:
        self._records, self._blocks, self._outbox = records, blocks, outbox
        self._suffix = ".key" if blocks else ".json"
        if (due := records.fact("due")) and not due.endswith(self._suffix):
            raise InputError(
                f"the station stopped while it was writing {due}; start it once more "
                f"{'without' if blocks else 'with'} --blocks and --deliveries"
            )

    def answer(self, consignment: m.Consignment) -> m.Consigned:
        """Answer a question or carry out an order. A number is acted on only once."""
        _require_sound(consignment)
        self.finish()
        done = consignment.keep_bits is not None
        awaited: tuple[str, ...] = ()
        if (bits := self._records.released_bits(consignment)) is not None:
            done = done or self._records.has_done(consignment)
        elif consignment.keep_bits is not None:
            bits = self._release(consignment, consignment.keep_bits)
        else:
            bits, awaited = self._usable_bits(consignment.slices), self._awaited(consignment.slices)
        return m.Consigned(
            station=consignment.station,
            satellite=consignment.satellite,
            number=consignment.number,
            bits=bits,
            done=done,
            awaited=awaited,
        )

    def discard(self, slices: Iterable[m.Slice]) -> None:
        """Erase these bits, as far as they are held."""
        held = [one for one in slices if self._records.block(one.order).unused_bits]
        if held:
            with self._records.writing():
                self._use(held)
            self.finish()

    def finish(self) -> None:
        """Publish the file that is due, if any, and erase every bit that is recorded as used."""
        records = self._records
        if due := records.fact("due"):
            self._outbox.publish(Path(due))
        else:
            self._outbox.drop_draft()
        erased = []
        if self._blocks:
            for block in (erased := records.unerased_blocks()):
                self._blocks.erase(block)
        if due or erased:
            with records.writing():
                records.keep("due", None)
                for block in erased:
                    records.note_erased(block)

    def _release(self, consignment: m.Consignment, keep_bits: int) -> int:
        bits = keep_bits if keep_bits <= self._usable_bits(consignment.slices) else 0
        path = delivery_path(
            consignment.demand, consignment.satellite, consignment.number, self._suffix
        )
        data = (
            _key(self._blocks, consignment, bits) if self._blocks else _listing(consignment, bits)
        )
        if data:
            self._outbox.draft(path, data)
        with self._records.writing():
            self._records.keep_delivery(consignment, bits)
            self._records.keep("due", str(path) if data else None)
            self._use(consignment.slices)
        self.finish()
        which = f"delivery {consignment.number} of {consignment.satellite!r}"
        if bits < keep_bits:
            log.warning("%s asks for bits that this station does not hold; it is void", which)
        else:
            log.info("%s: released %d bits for %r", which, bits, consignment.demand)
        return bits

    def _use(self, slices: Iterable[m.Slice]) -> None:
        for one in slices:
            self._records.keep_block(self._records.block(one.order).using(one))

    def _usable_bits(self, slices: Iterable[m.Slice]) -> int:
        """Return how many of these slices' leading bits are held, unused, and named only once."""
        blocks: dict[str, Block] = {}
        total = 0
        for one in slices:
            block = blocks.get(one.order) or self._records.block(one.order)
            ends = [start for start, end in block.used if end > one.offset_bits]
            if self._blocks:
                ends.append(block.bits if block.bits and self._blocks.is_intact(block) else 0)
            bits = max(0, min([one.offset_bits + one.bits, *ends]) - one.offset_bits)
            total += bits
            if bits < one.bits:
                break
            blocks[one.order] = block.using(one)
        return total

    def _awaited(self, slices: Iterable[m.Slice]) -> tuple[str, ...]:
        orders = dict.fromkeys(one.order for one in slices if self._blocks)
        return tuple(order for order in orders if self._records.block(order).bits is None)


def _require_sound(consignment: m.Consignment) -> None:
    which, bits = f"delivery {consignment.number}", length_of(consignment.slices)
    if bits > limits.DELIVERY_BITS:
        raise m.Refused("malformed", f"{which} has more than {limits.DELIVERY_BITS} bits")
    if (
        consignment.keep_bits
        and not consignment.first
        and len(consignment.parity) != bytes_for(bits)
    ):
        raise m.Refused(
            "malformed", f"{which} has {bits} bits, and a parity of {len(consignment.parity)} bytes"
        )


def _key(blocks: HeldBlocks, consignment: m.Consignment, bits: int) -> bytes:
    """Return the whole bytes among the first `bits` of a delivery's key."""
    runs, left = [], bits - bits % 8
    for one in consignment.slices:
        if length := min(left, one.bits):
            runs.append((blocks.read(one.order, one.offset_bits, length), length))
            left -= length
    side = joined(runs)
    return side if consignment.first else xor(side, consignment.parity[: len(side)])


def _listing(consignment: m.Consignment, bits: int) -> bytes:
    """Return all that the site's own software needs in order to make a delivery's key."""
    fields = consignment.model_dump(exclude={"type"})
    fields |= {"keep_bits": bits, "parity": consignment.parity.hex()}
    return json.dumps({"format": LISTING_FORMAT, **fields}, indent=1).encode() + b"\n"
