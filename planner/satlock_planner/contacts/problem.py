"""What the planner is asked, when the unit is the contact."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from satlock_core.arrays import Bools, Floats, Ints
from satlock_core.contacts.contact import AnyContacts
from satlock_core.contacts.mission import ContactMission
from satlock_core.contacts.scoring import contact_yields, expected_yields, score_contacts
from satlock_core.mission.accounts import Accounts, Pairing
from satlock_core.mission.outlook import Outlook
from satlock_core.mission.settlement import Score
from satlock_planner.contacts.intervals import Intervals, useful_intervals

_MOST_EXACT = 1000


@dataclass(frozen=True, eq=False)
class ContactProblem:
    mission: ContactMission
    sky: Bools | Outlook
    """The sky that is known, or the outlook from which it is expected."""
    opening: Accounts

    @cached_property
    def intervals(self) -> Intervals:
        return useful_intervals(self.mission, self.sky)

    @cached_property
    def counted_from(self) -> Ints:
        """[intervals] The slot from which the search counts each one's key: its end.

        Under supply, each such slot needs its own pairings. So a large problem counts key from the
        first end in its pass, which is minutes early at most, and leaves the bound valid.
        """
        intervals, mission = self.intervals, self.mission
        end = intervals.contacts.end
        may_merge = mission.objective.values_timing and not mission.rules.pool_capacity_bits
        if not may_merge or len(end) <= _MOST_EXACT:
            return end
        heads = intervals.pass_heads
        return np.repeat(np.minimum.reduceat(end, heads), np.diff(heads, append=len(end)))

    def yields(self, contacts: AnyContacts) -> Floats:
        if isinstance(self.sky, Outlook):
            return expected_yields(self.mission, self.sky, contacts)
        return contact_yields(self.mission, self.sky, contacts)

    def score(self, contacts: AnyContacts, pairings: Sequence[Pairing]) -> Score:
        return score_contacts(self.mission, contacts, self.yields(contacts), pairings, self.opening)
