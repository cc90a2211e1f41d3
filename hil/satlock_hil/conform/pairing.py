"""The duties of a terminal that takes `pair`.

`pair` names no bits, only pools. So it is sent only for two stations that no other run has had, or
whose pools the user says are empty.
"""

import shlex

from satlock_core.wire import messages as m
from satlock_hil.conform.flying import Flying
from satlock_hil.conform.session import Session, words

OF_PAIRING = "pair", "pair-repeat", "pair-short"
_LEAST_BITS = 32


class Pairing:
    def __init__(self, session: Session, flying: Flying, stations: tuple[str, str]) -> None:
        self._session, self._flying, self._stations = session, flying, stations
        self._opening_bits = self._paired_bits = 0

    def check(self) -> None:
        session, reports = self._session, self._flying.blocks().values()
        session.announce("Pairing")
        pools = [sum(r.secret_bits for r in reports if r.target == one) for one in self._stations]
        if not (opening := session.ask("pair", self._order(0), m.Paired)):
            return
        self._opening_bits = opening.bits  # a terminal may add in every pair that it has had
        session.ask("unknown-fields", self._order(0), m.Paired)
        if session.settings.empty_pools and opening.bits:
            why = f"it has already paired {opening.bits} bits; clear its state for --empty-pools"
            session.skip(OF_PAIRING, why)
            return
        if any(pools):
            session.left.append(
                f"{session.name} may hold key for {' and '.join(self._stations)}, since nothing "
                "on the wire can make it erase a pool."
            )
        if min(pools) < _LEAST_BITS:
            session.skip(["pair", "pair-repeat"], "its links gave too little key to pair")
        else:
            step_bits = min(pools) // 32 * 8
            if not self._expect("pair", step_bits, step_bits):
                return
            if self._expect("pair-repeat", step_bits, step_bits):
                self._expect("pair", 3 * step_bits, 3 * step_bits)  # the order between is lost
                session.ask("pair-repeat", self._order(2 * step_bits), m.Paired)  # or late
                self._expect("pair-repeat", 3 * step_bits, 3 * step_bits)
        if not session.has_failed("pair-repeat"):
            self._expect("pair-short", max(pools) + 1000, min(pools))
        self._note_sum()
        if session.settings.empty_pools and self._paired_bits:
            session.left.append(
                f"{session.name} has a total of {self._paired_bits} bits for "
                f"{' and '.join(self._stations)}, so it will pair that much less than its own "
                "controller orders. Clear its state."
            )

    def check_restart(self) -> None:
        if self._paired_bits and not self._session.has_failed(*OF_PAIRING):
            self._expect("restart", self._paired_bits, self._paired_bits)

    def _expect(self, check: str, total_bits: int, paired_bits: int) -> bool:
        order, due_bits = self._order(total_bits), self._opening_bits + paired_bits
        if not (answer := self._session.ask(check, order, m.Paired)):
            return False
        due = m.Paired(satellite=self._session.name, bits=due_bits)
        sent = f"{words(order)}, to a terminal whose sum was {self._opening_bits} before this test"
        if is_right := self._session.expect(check, answer == due, sent, due, answer):
            self._paired_bits = paired_bits
        return is_right

    def _note_sum(self) -> None:
        """Find out whether this test's bits will be in the sums that its controller gets."""
        session, first = self._session, self._stations[0]
        other = m.PairTotal(stations=(first, f"{first}-none"), bits=0)
        answer = session.ask("pair", m.Pair(satellite=session.name, totals=(other,)), m.Paired)
        if answer and (more_bits := answer.bits - self._opening_bits) > 0:
            session.left.append(
                f"{session.name} now adds {more_bits} bits to every `paired`, so its own "
                "controller will raise pool-mismatch. Clear its totals, or run "
                f"`satlock reconcile {shlex.quote(session.name)}`."
            )

    def _order(self, bits: int) -> m.Pair:
        total = m.PairTotal(stations=self._stations, bits=bits)
        return m.Pair(satellite=self._session.name, totals=(total,))
