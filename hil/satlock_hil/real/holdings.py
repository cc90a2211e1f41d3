"""What a terminal holds at one moment, and the check of a real one's inventory."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from satlock_core.contacts.spans import Spans, common, covered, without
from satlock_core.wire import messages as m
from satlock_core.wire.bits import length_of, span_of


class Holdings(NamedTuple):
    spans: defaultdict[str, Spans]
    blocks: dict[str, m.HeldSlice]
    """One of the entries for each block, which says whose and how good it is."""
    numbers: set[int]
    totals: Counter[str]
    last_number: int

    @staticmethod
    def of(parts: Sequence[m.Inventory]) -> "Holdings":
        held = [one for part in parts for one in part.held]
        spans: defaultdict[str, Spans] = defaultdict(tuple)
        for one in held:
            spans[one.order] = covered((*spans[one.order], span_of(one)))
        return Holdings(
            spans,
            {one.order: one for one in held},
            {one.number for part in parts for one in part.deliveries},
            Counter({one.demand: one.bits for part in parts for one in part.totals}),
            max((part.last_number for part in parts), default=0),
        )


def untruths(
    stated: Holdings,
    asked: Holdings,
    now: Holdings,
    opening: Holdings,
    is_open: Callable[[str], bool],
    unmade: Sequence[m.Deliver],
) -> Iterator[str]:
    """Yield each way in which an inventory fits no moment between its request and its arrival.

    `asked` and `now` are the emulation's holdings at those times, which leave out the deliveries
    that were in the `opening` inventory. Nothing is known of a block that `is_open`.
    The terminal refused or ignored the `unmade` deliveries, so it is not held to their effects.
    """
    unmade_blocks = {one.order for d in unmade for side in d.sides for one in side.slices}
    unmade_numbers = {one.number for one in unmade}
    for order in sorted(stated.blocks.keys() | asked.blocks.keys()):
        if is_open(order) or order in unmade_blocks:
            continue
        for start, end in without(
            common(asked.spans[order], now.spans[order]), stated.spans[order]
        ):
            yield f"it lacks bits {start} to {end} of block {order}"
        for start, end in without(stated.spans[order], asked.spans[order]):
            yield f"it lists bits {start} to {end} of block {order}, which are used or never were"
        if (own := stated.blocks.get(order)) and (true := asked.blocks.get(order)):
            if (own.station, own.time_ms) != (true.station, true.time_ms):
                yield f"it gives block {order} another station or time than its report did"
            if own.receipted not in (true.receipted, now.blocks.get(order, own).receipted):
                yield f"it is wrong about the receipt for block {order}"
    for number in sorted((asked.numbers & now.numbers) - stated.numbers - unmade_numbers):
        yield f"it has forgotten delivery {number}"
    for number in sorted(stated.numbers - asked.numbers - now.numbers - opening.numbers):
        yield f"it lists delivery {number}, which was discarded or never ordered"
    for demand in sorted(stated.totals.keys() | asked.totals.keys()):
        least, most = (opening.totals[demand] + one.totals[demand] for one in (asked, now))
        least -= sum(length_of(one.sides[0].slices) for one in unmade if one.demand == demand)
        if not least <= stated.totals[demand] <= most:
            yield f"its total for {demand} is {stated.totals[demand]} bits, not {least}"
    least, most = (max(opening.last_number, one.last_number) for one in (asked, now))
    if least in unmade_numbers:
        least = opening.last_number
    if not least <= stated.last_number <= most:
        yield f"its last_number is {stated.last_number}, not {least}"
