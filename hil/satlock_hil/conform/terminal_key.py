"""The duties of a terminal that takes deliveries. Only this test's own blocks are ever named.

Each order is judged by the inventories just before and after it, so one fault fails one check.
"""

import shlex
from collections.abc import Iterable

from satlock_core import limits
from satlock_core.contacts.spans import Spans, covered, without
from satlock_core.wire import messages as m
from satlock_core.wire.bits import bytes_for, length_of, span_of
from satlock_hil.conform.exam import TEST_NAME, Exam, is_of_a_test, new_order, part, words
from satlock_hil.conform.flying import Flying
from satlock_hil.duties import parity_of_copies

_OF_KEY = "deliver", "parity", "erasure", "totals", "deliver-repeat", "deliver-conflict"
OF_DELIVERIES = (
    *("inventory", "start-inventory", "blocks", *_OF_KEY),
    *("deliver-lacking", "discard", "other-key"),
)
_LEAST_BITS = 160

Runs = Iterable[tuple[int, int]]


class NoInventory(Exception):
    """The terminal stated no inventory, so nothing more about its key can be seen."""


class TerminalKey:
    def __init__(self, exam: Exam, flying: Flying, stations: tuple[str, str]) -> None:
        self._exam, self._flying, self._stations = exam, flying, stations
        self._demand = f"{TEST_NAME}:{'-'.join(stations)}"[:160]
        self._blocks = [new_order(), new_order()]
        """The block that is used for each station. Until there is one, it is one that never was."""
        self._made: tuple[m.Deliver, m.Parity] | None = None
        self._ordered: list[int] = []
        self._opening = self._latest = self._inventory()
        self._number = self._opening.last_number

    def check(self) -> None:
        exam = self._exam
        exam.announce("Ordering deliveries")
        self._check_requests()
        self._check_lacking(self._order([(0, 8)], [(0, 8)]))
        if not (lengths := self._check_blocks()):
            why = f"its links did not give {_LEAST_BITS} bits for each station; see --contact"
            exam.skip_unreached(why, ["blocks"])
            exam.skip([*_OF_KEY, "deliver-lacking", "discard"], why)
            return
        self._check_lacking(self._order([(100, 108)], [(lengths[1] - 4, lengths[1] + 4)]))
        late = self._order([(64, 80)], [(50, 66)])
        early = self._order([(40, 53), (3, 27)], [(5, 42)])
        if self._check_delivery(early) and self._check_delivery(late):
            self._check_again(early)
            if bits := min(min(lengths) - _LEAST_BITS, limits.DELIVERY_BITS):
                rest = [(_LEAST_BITS, _LEAST_BITS + bits)]
                self._check_delivery(self._order(rest, rest))
        self._check_discard(late.number)

    def check_restart(self) -> None:
        exam, before = self._exam, self._latest
        after = self._latest = self._inventory()
        sent = "an inventory-request, before and after the restart"
        was, now = _entries(before), _entries(after)
        lost, gained = [x for x in was if x not in now], [x for x in now if x not in was]
        due = f"the same inventory, with {words(lost)}" if lost else "the same inventory"
        came = f"one with {words(gained)}" if gained else "one without that"
        exam.expect("restart", not (lost or gained), sent, due, came)
        if self._made and not exam.has_failed("deliver-repeat"):
            order, parity = self._made
            if again := self._deliver("restart", order):
                exam.expect("restart", again == parity, order, parity, again)

    def check_start(self, mark: int | None) -> None:
        """Look for an inventory of token 0. It is due only after a restart, at `mark`."""
        exam = self._exam
        stated = exam.since(mark or 0, m.Inventory)
        came = any((one.satellite, one.token) == (exam.name, 0) for one in stated)
        if came or mark is not None:
            due = "an inventory with token 0"
            exam.expect("start-inventory", came, "nothing but a restart", due, "none")
        else:
            why = "it was not seen to start; start it after this test, or give --restart"
            exam.skip(["start-inventory"], why)

    def check_other_key(self) -> None:
        """Check that it ends with what it began with, once the test's key is discarded."""
        exam, after = self._exam, self._inventory()
        before = _without_tests(self._opening)
        if any(before):
            now = _without_tests(after)
            exam.expect("other-key", now == before, "no word of it", before, now)
        else:
            exam.skip(["other-key"], "it held no other key")

    def tidy(self) -> None:
        """Discard the blocks and deliveries of this test, and any that an earlier one left."""
        exam, latest = self._exam, self._latest
        lengths = {order: one.secret_bits for order, one in self._flying.blocks().items()}
        slices = [part(order, 0, bits) for order, bits in lengths.items()]
        slices += (part(one.order, *span_of(one)) for one in latest.held if is_of_a_test(one.order))
        numbers = {*self._ordered, *(one.number for one in latest.deliveries if _is_test(one))}
        exam.send(self._discard(slices, sorted(numbers)))
        if self._made or self._total_bits(latest):
            exam.left.append(
                f"{exam.name} has made deliveries up to number {latest.last_number}, for the "
                f"demand {self._demand!r}, and its totals keep them. So its own controller will "
                "raise pool-mismatch, until "
                f"`satlock reconcile {shlex.quote(exam.name)} --accept --to ADDR`."
            )

    def _check_requests(self) -> None:
        exam, mark = self._exam, len(self._exam.heard)
        sent = exam.send_garbled(garbled := self._request())
        self._latest = self._inventory()
        came = [one for one in exam.since(mark, m.Inventory) if one.token == garbled.token]
        exam.expect("garbled", not came, sent, "no answer", came)
        odd = self._request()
        exam.ask("unknown-fields", odd, m.Inventory, lambda one: one.token == odd.token)

    def _check_blocks(self) -> list[int]:
        """Check each reported block. If both stations have one, return their longest's lengths."""
        best: dict[str, m.HeldSlice] = {}
        for order, report in self._flying.blocks().items():
            due = m.HeldSlice(
                **dict(part(order, 0, report.secret_bits)),
                station=report.target,
                time_ms=report.time_ms,
                qber=report.qber,
                receipted=report in self._flying.receipted,
            )
            held = [one for one in self._latest.held if one.order == order]
            if held and self._exam.has_failed("receipt"):
                due = due.model_copy(update={"receipted": held[0].receipted})
            sent = f"an inventory-request, after {words(report)}"
            self._exam.expect("blocks", held == [due], sent, due, held)
            if held and held[0].offset_bits == 0 and held[0].bits >= _LEAST_BITS:
                rival = best.get(report.target, held[0])
                best[report.target] = max(rival, held[0], key=lambda one: one.bits)
        if not all(station in best for station in self._stations):
            return []
        self._blocks = [best[station].order for station in self._stations]
        return [best[station].bits for station in self._stations]

    def _check_delivery(self, order: m.Deliver) -> bool:
        exam, before = self._exam, self._latest
        answer = self._deliver("deliver", order)
        after = self._latest = self._inventory()
        if not answer:
            return False
        bits = length_of(order.sides[0].slices)
        is_whole = not answer.failed and len(answer.parity) == bytes_for(bits)
        due = f"a parity of {bits} bits, padded with zeros to whole bytes, with the same sides"
        is_padded = is_whole and not int.from_bytes(answer.parity) % 2 ** (-bits % 8)
        exam.expect("deliver", is_padded and answer.sides == order.sides, order, due, answer)
        if not is_whole:
            return False
        self._made = self._made or (order, answer)
        self._check_parity(order, answer)
        self._expect_held("erasure", order, before, [s for one in order.sides for s in one.slices])
        made = m.MadeDelivery(number=order.number, demand=order.demand, sides=order.sides)
        due_totals = self._total_bits(before) + bits, max(before.last_number, order.number), True
        totals = self._total_bits(after), after.last_number, made in after.deliveries
        shown = "an inventory with a total of {} bits, last_number {}, and this delivery: {}".format
        exam.expect("totals", totals == due_totals, order, shown(*due_totals), shown(*totals))
        return True

    def _check_parity(self, order: m.Deliver, answer: m.Parity) -> None:
        exam = self._exam
        if not (folder := exam.settings.blocks):
            exam.skip(["parity"], "only the stations know the bits; give --blocks")
        elif (due := parity_of_copies(folder, order.sides)) is None:
            names = " or ".join(f"{s.station}/{s.slices[0].order}.key" for s in order.sides)
            exam.skip(["parity"], f"in {folder}, {names} is missing, unreadable or too short")
        else:
            wrong = int.from_bytes(answer.parity) ^ int.from_bytes(due)
            came = f"a parity that first differs at bit {8 * len(due) - wrong.bit_length()}"
            exam.expect("parity", not wrong, order, "the XOR of the stations' copies", came)

    def _check_again(self, order: m.Deliver) -> None:
        """Repeat a delivery, reuse its number for other bits, and reuse its bits."""
        exam, before = self._exam, self._latest
        if self._made and (again := self._deliver("deliver-repeat", order)):
            sent, (_, parity) = f"again, {words(order)}", self._made
            exam.expect("deliver-repeat", again == parity, sent, parity, again)
            self._expect_no_change("deliver-repeat", sent, before)
        other = self._order([(88, 96)], [(88, 96)], order.number)
        self._check_refusal("deliver-conflict", other, "with a number that it keeps")
        reused = self._order([(52, 60)], [(110, 118)])
        self._check_refusal("erasure", reused, "with a bit that it has used")

    def _check_lacking(self, order: m.Deliver) -> None:
        self._check_refusal("deliver-lacking", order, "with bits that it never had")

    def _check_refusal(self, check: str, order: m.Deliver, why: str) -> None:
        before, sent = self._latest, f"{why}, {words(order)}"
        if answer := self._deliver(check, order):
            is_refused = answer.failed and not answer.parity and answer.sides == order.sides
            due = "an empty parity with `failed`, and the same sides"
            self._exam.expect(check, is_refused, sent, due, answer)
            self._expect_no_change(check, sent, before)

    def _check_discard(self, number: int) -> None:
        """Discard twice a slice in the middle of a block, and one of a block that never was."""
        exam, before = self._exam, self._latest
        order = self._discard([part(new_order(), 0, 8), part(self._blocks[0], 130, 139)], [number])
        exam.send(order, order)
        self._latest = self._inventory()
        self._expect_held("discard", order, before, order.slices)
        due = sorted(one.number for one in before.deliveries if one.number != number)
        kept = sorted(one.number for one in self._latest.deliveries)
        exam.expect("discard", kept == due, order, f"it to keep the deliveries {due}", str(kept))

    def _expect_held(
        self, check: str, sent: m.Message, before: m.Inventory, erased: Iterable[m.Slice]
    ) -> None:
        due, held = _held(before, self._blocks, erased), _held(self._latest, self._blocks)
        self._exam.expect(check, held == due, sent, f"an inventory with {due}", f"one with {held}")

    def _expect_no_change(self, check: str, sent: str, before: m.Inventory) -> None:
        after = self._latest = self._inventory()
        was, now = (
            (_held(one, self._blocks), self._total_bits(one), one.last_number)
            for one in (before, after)
        )
        shown = "an inventory with {}, a total of {} bits and last_number {}".format
        self._exam.expect(check, now == was, sent, shown(*was), shown(*now))

    def _total_bits(self, inventory: m.Inventory) -> int:
        return sum(one.bits for one in inventory.totals if one.demand == self._demand)

    def _order(self, first: Runs, second: Runs, number: int = 0) -> m.Deliver:
        """Return an order for runs of the two blocks, by default with the next unused number."""
        if not number:
            number = self._number = self._number + 1
        one, other = (
            m.Side(station=station, slices=tuple(part(block, *run) for run in runs))
            for station, block, runs in zip(
                self._stations, self._blocks, (first, second), strict=True
            )
        )
        name = self._exam.name
        return m.Deliver(satellite=name, number=number, demand=self._demand, sides=(one, other))

    def _deliver(self, check: str, order: m.Deliver) -> m.Parity | None:
        self._ordered.append(order.number)
        whose = order.satellite, order.number
        return self._exam.ask(check, order, m.Parity, lambda p: (p.satellite, p.number) == whose)

    def _discard(self, slices: Iterable[m.Slice], numbers: Iterable[int]) -> m.Discard:
        name = self._exam.name
        return m.Discard(device="satellite", name=name, slices=(*slices,), numbers=(*numbers,))

    def _request(self) -> m.InventoryRequest:
        exam = self._exam
        return m.InventoryRequest(device="satellite", name=exam.name, token=exam.next_number())

    def _inventory(self) -> m.Inventory:
        """Ask for an inventory, and return its parts as one."""
        exam, request, mark = self._exam, self._request(), len(self._exam.heard)

        def fits(one: m.Inventory) -> bool:
            return (one.satellite, one.token) == (request.name, request.token)

        def parts() -> dict[int, m.Inventory]:
            return {one.part: one for one in exam.since(mark, m.Inventory) if fits(one)}

        if not (first := exam.ask("inventory", request, m.Inventory, fits)):
            raise NoInventory
        numbers = list(range(1, first.parts + 1))
        exam.wait_for(lambda: sorted(parts()) == numbers, first.parts * exam.limit_s)
        came = [one for _, one in sorted(parts().items())]
        heads = [(one.part, one.parts, one.last_number) for one in came]
        due = [(number, first.parts, first.last_number) for number in numbers]
        shown = "parts whose part, parts and last_number are {}".format
        if not exam.expect("inventory", heads == due, request, shown(due), shown(heads)):
            raise NoInventory
        arrays = "held", "deliveries", "totals"
        return first.model_copy(
            update={name: tuple(x for one in came for x in getattr(one, name)) for name in arrays}
        )


def _held(
    inventory: m.Inventory, orders: Iterable[str], erased: Iterable[m.Slice] = ()
) -> dict[str, Spans]:
    """Return the runs that are held of some blocks, less any `erased` slices."""
    gone = list(erased)
    return {
        order: without(
            covered([span_of(one) for one in inventory.held if one.order == order]),
            [span_of(one) for one in gone if one.order == order],
        )
        for order in orders
    }


def _entries(inventory: m.Inventory) -> dict[object, None]:
    """Return all that an inventory states, as a set that keeps its order."""
    last = f"last_number={inventory.last_number}"
    return dict.fromkeys([last, *inventory.totals, *inventory.held, *inventory.deliveries])


def _without_tests(inventory: m.Inventory) -> tuple[dict[str, Spans], list[int]]:
    """Return the runs of key and the numbers of the deliveries that no test has made."""
    orders = sorted({one.order for one in inventory.held if not is_of_a_test(one.order)})
    numbers = sorted(one.number for one in inventory.deliveries if not _is_test(one))
    return _held(inventory, orders), numbers


def _is_test(delivery: m.MadeDelivery) -> bool:
    return all(is_of_a_test(one.order) for side in delivery.sides for one in side.slices)
