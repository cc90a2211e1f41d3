"""What really happens in a flight."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from satlock_core.arrays import NONE, Bools, Floats, Ints
from satlock_core.contacts.contact import Contact, Contacts
from satlock_core.contacts.mission import ContactMission
from satlock_core.contacts.scoring import collecting, contact_yields, score_contacts
from satlock_core.mission.accounts import Accounts, Pairing
from satlock_core.mission.mission import Mission
from satlock_core.mission.scoring import Payoffs, payoffs, score
from satlock_core.mission.settlement import Score
from satlock_hil.devices.shot_noise import Measurement, ShotNoise, measure_block


@dataclass(frozen=True, eq=False)
class Truth:
    """The real sky and luck of a mission of slots."""

    mission: Mission
    sky: Bools
    noise: ShotNoise

    @cached_property
    def worth(self) -> Payoffs:
        return payoffs(self.mission, self.sky)

    def score(
        self, chosen: Ints, pairings: Sequence[Pairing], opening: Accounts | None = None
    ) -> Score:
        return score(self.mission, self.worth, chosen, pairings, opening)


@dataclass(frozen=True, eq=False)
class ContactTruth:
    """The real sky, losses and luck of a mission of contacts."""

    mission: ContactMission
    sky: Bools
    seed: int
    """The shot noise is drawn from this."""

    def score(
        self, contacts: Ints, pairings: Sequence[Pairing], opening: Accounts | None = None
    ) -> Score:
        bits = contact_yields(self.mission, self.sky, contacts)
        return score_contacts(self.mission, contacts, bits, pairings, opening)

    def counts(self, contact: Contact, locked_slots: Sequence[int]) -> Floats:
        """Return a contact's block, if both ends were on each other only in these slots."""
        passes, of = self.mission.passes, self.mission.pass_of(Contacts.of([contact]))[0]
        if of == NONE:
            return np.zeros(passes.counts.shape[1])
        slots = np.array([slot for slot in locked_slots if slot >= passes.first[of]], np.int64)
        station = np.full(len(slots), contact.station)
        slots = slots[collecting(self.mission, self.sky, station, slots)]
        return np.asarray(passes.counts[passes.row_of_slot_0[of] + slots].sum(axis=0))

    def measure(self, contact: Contact, counts: Floats) -> Measurement:
        """Return what a terminal reports for a contact whose block holds these counts."""
        return measure_block(self.mission.link_model, counts, self.seed, contact)


AnyTruth = Truth | ContactTruth
