"""The duties of a terminal that takes `pair`.

`pair` names no bits, only pools. So it is sent only for two stations that no other run has had, or
whose pools the user says are empty.
"""

import shlex

from satlock_core.wire import messages as m
from satlock_hil.conform.exam import Exam, words
from satlock_hil.conform.flying import Flying

OF_PAIRING = "pair", "pair-repeat", "pair-short"
_LEAST_BITS = 32


class Pairing:
    def __init__(self, exam: Exam, flying: Flying, stations: tuple[str, str]) -> None:
        self._exam, self._flying, self._stations = exam, flying, stations
        self._opening_bits = self._paired_bits = 0

    def check(self) -> None:
        exam, reports = self._exam, self._flying.blocks().values()
        exam.announce("Pairing")
        pools = [sum(r.secret_bits for r in reports if r.target == one) for one in self._stations]
        if not (opening := exam.ask("pair", self._order(0), m.Paired)):
            return
        self._opening_bits = opening.bits  # a terminal may add in every pair that it has had
        exam.ask("unknown-fields", self._order(0), m.Paired)
        if exam.settings.empty_pools and opening.bits:
            why = f"it has already paired {opening.bits} bits; clear its state for --empty-pools"
            exam.skip(OF_PAIRING, why)
            return
        if any(pools):
            exam.left.append(
                f"{exam.name} may hold key for {' and '.join(self._stations)}, since nothing "
                "on the wire can make it erase a pool."
            )
        if min(pools) < _LEAST_BITS:
            exam.skip(["pair", "pair-repeat"], "its links gave too little key to pair")
        else:
            step_bits = min(pools) // 32 * 8
            if not self._expect("pair", step_bits, step_bits):
                return
            if self._expect("pair-repeat", step_bits, step_bits):
                self._expect("pair", 3 * step_bits, 3 * step_bits)  # the order between is lost
                exam.ask("pair-repeat", self._order(2 * step_bits), m.Paired)  # or late
                self._expect("pair-repeat", 3 * step_bits, 3 * step_bits)
        if not exam.has_failed("pair-repeat"):
            self._expect("pair-short", max(pools) + 1000, min(pools))
        self._note_sum()
        if exam.settings.empty_pools and self._paired_bits:
            exam.left.append(
                f"{exam.name} has a total of {self._paired_bits} bits for "
                f"{' and '.join(self._stations)}, so it will pair that much less than its own "
                "controller orders. Clear its state."
            )

    def check_restart(self) -> None:
        if self._paired_bits and not self._exam.has_failed(*OF_PAIRING):
            self._expect("restart", self._paired_bits, self._paired_bits)

    def _expect(self, check: str, total_bits: int, paired_bits: int) -> bool:
        order, due_bits = self._order(total_bits), self._opening_bits + paired_bits
        if not (answer := self._exam.ask(check, order, m.Paired)):
            return False
        due = m.Paired(satellite=self._exam.name, bits=due_bits)
        sent = f"{words(order)}, to a terminal whose sum was {self._opening_bits} before this test"
        if is_right := self._exam.expect(check, answer == due, sent, due, answer):
            self._paired_bits = paired_bits
        return is_right

    def _note_sum(self) -> None:
        """Find out whether this test's bits will be in the sums that its controller gets."""
        exam, first = self._exam, self._stations[0]
        other = m.PairTotal(stations=(first, f"{first}-none"), bits=0)
        answer = exam.ask("pair", m.Pair(satellite=exam.name, totals=(other,)), m.Paired)
        if answer and (more_bits := answer.bits - self._opening_bits) > 0:
            exam.left.append(
                f"{exam.name} now adds {more_bits} bits to every `paired`, so its own "
                "controller will raise pool-mismatch. Clear its totals, or run "
                f"`satlock reconcile {shlex.quote(exam.name)}`."
            )

    def _order(self, bits: int) -> m.Pair:
        total = m.PairTotal(stations=self._stations, bits=bits)
        return m.Pair(satellite=self._exam.name, totals=(total,))
