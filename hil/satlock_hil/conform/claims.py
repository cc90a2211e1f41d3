"""A station's answers to claims. They are for time a month ahead, which no satellite wants yet."""

import secrets

from satlock_core.contacts.spans import Span, between, covered
from satlock_core.times import DAY_MS, now_ms
from satlock_core.wire import messages as m
from satlock_hil.conform.exam import TEST_NAME, Exam, words

OF_CLAIMS = "claim", "claim-taken", "claim-stale", "claim-release", "reserved"
_SPAN_MS = 60_000


class Claims:
    def __init__(self, exam: Exam) -> None:
        self._exam = exam
        start_ms = now_ms() + 30 * DAY_MS
        self._wanted = start_ms, start_ms + _SPAN_MS
        self._reserved = start_ms + _SPAN_MS, start_ms + 2 * _SPAN_MS
        run = f"{TEST_NAME}-{secrets.token_hex(2)}"
        self._rival = f"{run}-rival"
        self._holders = [f"{run}-{n}" for n in range(1, exam.settings.terminals + 1)]
        """These made-up satellites are enough to hold all the station's terminals."""
        self._are_held = self._has_claimed = False

    def check(self) -> None:
        exam, first = self._exam, self._holders[0]
        exam.announce("Claiming time")
        older = self._claim(first)
        claims = [self._claim(name, self._wanted) for name in self._holders]
        if not all(self._expect_granted("claim", one) for one in (*claims, claims[0])):
            return
        odd = self._claim(self._rival)
        exam.ask("unknown-fields", odd, m.Grant, lambda one: one.number == odd.number)
        mark = len(exam.heard)
        sent = exam.send_garbled(garbled := self._claim(self._rival))
        self._are_held = self._expect_taken("claim-taken", "")
        came = [one for one in exam.since(mark, m.Grant) if one.number == garbled.number]
        exam.expect("garbled", not came, sent, "no answer", came)
        if not self._are_held:
            return
        exam.send(older)
        self._expect_taken("claim-stale", f"the older {words(older)}, and ")
        self._ask("claim-release", self._claim(first))
        self._expect_granted("claim-release", self._claim(self._rival, self._wanted))
        self._ask("claim-release", self._claim(self._rival))
        self._are_held = False
        self._check_reserved()
        if not exam.has_failed("claim-release"):
            self._are_held = self._expect_granted("claim", self._claim(first, self._wanted))

    def check_restart(self) -> None:
        if self._are_held:
            self._expect_taken("restart", "after the restart, ")

    def tidy(self) -> None:
        """Give up all the time that this test's satellites hold."""
        if self._has_claimed:
            names = *self._holders, self._rival
            self._exam.send(*(self._claim(name, until_ms=self._reserved[1]) for name in names))

    def _check_reserved(self) -> None:
        start_ms, end_ms = self._reserved
        reserved = (
            m.ReservedTime(satellite=name, start_ms=start_ms, end_ms=end_ms)
            for name in self._holders
        )
        claim = self._claim(self._rival, self._reserved, until_ms=end_ms)
        claim = claim.model_copy(update={"reserved": tuple(reserved)})
        if (grant := self._ask("reserved", claim)) and grant.granted:
            why = "it ignores `reserved`, which is safe unless the reservations are firm"
            self._exam.skip(["reserved"], why)
        elif grant:
            own = self._claim(self._holders[0], self._reserved, until_ms=end_ms)
            self._expect_granted("reserved", own)

    def _expect_granted(self, check: str, claim: m.Claim) -> bool:
        due = f"a grant of {claim.wanted[0]}, for which a terminal is free (see --terminals)"
        return (grant := self._ask(check, claim)) is not None and self._exam.expect(
            check, covered(grant.granted) == claim.wanted, claim, due, grant
        )

    def _expect_taken(self, check: str, before: str) -> bool:
        claim = self._claim(self._rival, self._wanted)
        if not (grant := self._ask(check, claim)):
            return False
        taken = covered(between(grant.taken, *self._wanted))
        due = "that span as `taken`, since others hold all its terminals (see --terminals)"
        is_right = not grant.granted and taken == claim.wanted
        return self._exam.expect(check, is_right, before + words(claim), due, grant)

    def _ask(self, check: str, claim: m.Claim) -> m.Grant | None:
        self._has_claimed, whose = True, (claim.satellite, claim.station, claim.number)
        return self._exam.ask(
            check, claim, m.Grant, lambda one: (one.satellite, one.station, one.number) == whose
        )

    def _claim(self, satellite: str, *wanted: Span, until_ms: int = 0) -> m.Claim:
        return m.Claim(
            satellite=satellite,
            station=self._exam.name,
            number=self._exam.next_number(),
            until_ms=until_ms or self._wanted[1],
            wanted=wanted,
        )
