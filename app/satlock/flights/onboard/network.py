"""The stations and the ground segment, as satellites that decide by themselves meet them."""

import numpy as np

from satlock_core.arrays import Bools
from satlock_core.contacts.grant_keeper import GrantKeeper
from satlock_core.contacts.mission import ContactMission, as_contacts
from satlock_core.contacts.reservations import Reservations
from satlock_core.errors import InputError
from satlock_core.mission.mission import Mission
from satlock_core.plan.one_satellite import for_satellite
from satlock_core.plan.plan import Plan
from satlock_hil.devices.truth import ContactTruth


def require_contacts(mission: Mission) -> ContactMission:
    if not isinstance(mission, ContactMission):
        raise InputError(f'{mission.name}: --onboard needs contacts; set [rules] unit = "contact"')
    return mission


class GroundNetwork:
    """Without a [radio] table, every station sees every satellite and can command it."""

    def __init__(self, truth: ContactTruth) -> None:
        self._truth, mission = truth, truth.mission
        self.keepers = {
            name: GrantKeeper(name, terminals)
            for name, terminals in zip(mission.stations, mission.terminals, strict=True)
        }
        self._reservations = Reservations()
        self._unsent: dict[int, Plan] = {}

    def view(self, satellite: int) -> Bools:
        """[slots + 1, stations] Which stations see it."""
        mission = self._truth.mission
        radio = mission.radio
        seen = np.full((mission.slots + 1, len(mission.stations)), radio is None)
        if radio:
            for span in np.flatnonzero(radio.satellite == satellite):
                seen[radio.first[span] : radio.end[span], radio.station[span]] = True
        return seen

    def commanded(self, view: Bools) -> Bools:
        """[slots + 1]"""
        radio = self._truth.mission.radio
        return np.asarray(view[:, list(radio.command_stations) if radio else [0]].any(axis=1))

    def truth_for(self, plan: Plan, name: str) -> ContactTruth:
        """With that satellite alone in it, over the whole window."""
        truth = self._truth
        alone = for_satellite(Plan.unsolved(truth.mission, plan.outlook), name).mission
        return ContactTruth(as_contacts(alone), truth.sky, truth.seed)

    def publish(self, plan: Plan) -> None:
        """Stations get its reservations at once. It replaces any plan that still waits to go up."""
        new = self._reservations.extend(plan.mission, plan.schedule)
        for keeper in self.keepers.values():
            keeper.reserve(new)
        self._unsent = dict.fromkeys(range(len(plan.mission.satellites)), plan)

    def take_upload(self, satellite: int, now_ms: int) -> Plan | None:
        plan = self._unsent.pop(satellite, None)
        if plan is None or plan.mission.end_ms <= now_ms:
            return None
        return for_satellite(plan, plan.mission.satellites[satellite], self._reservations)
