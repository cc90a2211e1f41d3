"""The plan's pairings are made when they fall due, as far as the pools allow, and no others."""

from collections import Counter, deque
from itertools import compress

from satlock_core.wire.messages import Status
from satlock_hil.judge.pairings import Totals, place
from satlock_hil.judge.reference import KnownPlan
from satlock_hil.judge.verdict import Verdict


class DuePairings:
    def __init__(self, verdict: Verdict, known: KnownPlan) -> None:
        self._verdict, self.known = verdict, known
        self._orders = deque(known.plan.pairings)
        self._due: Totals = Counter()
        self._made: Totals = Counter()
        self._made_unasked: Totals = Counter()
        """By a closing pairing, or at a stepped time."""
        self.clock_reached = 0
        """The latest slot that the clock has jumped to. Orders up to it may be made early."""

    def falls_due(self, slot: int) -> bool:
        return bool(self._orders) and self.known.first_slot + self._orders[0].slot <= slot

    def excuse(self, made: Totals) -> None:
        self._made_unasked += made

    def check(self, slot: int, made: Totals, status: Status) -> None:
        while self.falls_due(slot):
            order = self._orders.popleft()
            where = place(self.known.plan.mission, order.satellite, order.demand)
            self._due[where] += order.bits  # type: ignore[assignment]
        self._made += made
        left = Counter({(pool.satellite, pool.station): pool.left_bits for pool in status.pools})
        mission = self.known.plan.mission
        in_view = set(compress(mission.satellites, mission.in_view(slot - self.known.first_slot)))
        for where in [*self._due, *made]:
            satellite, stations = where
            owed, ends = self._due[where] - self._made[where], " and ".join(sorted(stations))
            covered = min(left[satellite, station] for station in stations)
            if where in made and owed <= -1 and slot >= self.clock_reached:
                what = f"paired {-owed:.0f} bits for {ends} that were not due"
            elif min(owed - self._made_unasked[where], covered) > 1 and satellite in in_view:
                what = f"did not pair the key that was due for {ends}"
            else:
                continue
            self._verdict.fail("pairings", f"slot {slot}: {satellite} {what}")
