"""What the planner is asked."""

from collections.abc import Sequence
from dataclasses import dataclass

from satlock_core.arrays import Ints
from satlock_core.mission.accounts import Accounts, Pairing
from satlock_core.mission.mission import Mission
from satlock_core.mission.scoring import Payoffs, score
from satlock_core.mission.settlement import Score
from satlock_planner.bounds import bound_from_targets
from satlock_planner.program import Formulation
from satlock_planner.search import SearchResult


@dataclass(frozen=True, eq=False)
class Problem:
    """What is to be scheduled: a mission under one sky, from given accounts."""

    mission: Mission
    worth: Payoffs
    opening: Accounts
    pointing: Ints
    """[satellites] Each satellite's target in the slot before the first."""

    def score(self, chosen: Ints, pairings: Sequence[Pairing]) -> Score:
        return score(self.mission, self.worth, chosen, pairings, self.opening, self.pointing)

    def proven_bound(self, form: Formulation, found: SearchResult) -> float:
        """Return the solver's bound in bits, or the one that needs no solver if that is lower."""
        most = self.mission.best_of_each(form.options, self.worth.bits)
        without_conflicts = bound_from_targets(self.mission, self.opening, most)
        return max(0.0, min(form.in_bits(found.bound), without_conflicts))
