"""What really happens in a flight."""

from collections.abc import Sequence
from dataclasses import dataclass

from satlock_core.arrays import Bools, Ints
from satlock_core.contacts.mission import ContactMission
from satlock_core.contacts.scoring import collected, contact_yields, score_contacts
from satlock_core.mission.accounts import Accounts, Pairing
from satlock_core.mission.mission import Mission
from satlock_core.mission.scoring import payoffs, score
from satlock_core.mission.settlement import Score
from satlock_hil.devices.shot_noise import Measurement, ShotNoise, measure_block


@dataclass(frozen=True, eq=False)
class Truth:
    mission: Mission
    sky: Bools
    noise: ShotNoise

    def score(
        self, chosen: Ints, pairings: Sequence[Pairing], opening: Accounts | None = None
    ) -> Score:
        return score(self.mission, payoffs(self.mission, self.sky), chosen, pairings, opening)


@dataclass(frozen=True, eq=False)
class ContactTruth:
    mission: ContactMission
    sky: Bools
    seed: int
    """Of the shot noise."""

    def score(
        self, contacts: Ints, pairings: Sequence[Pairing], opening: Accounts | None = None
    ) -> Score:
        bits = contact_yields(self.mission, self.sky, contacts)
        return score_contacts(self.mission, contacts, bits, pairings, opening)

    def measure(self, contact: Ints) -> Measurement:
        """What a terminal reports for a contact that was flown as it stands."""
        counts = collected(self.mission, self.sky, contact[None, :])[:, 0]
        return measure_block(self.mission.contact_rules.protocol, counts, self.seed, contact)
