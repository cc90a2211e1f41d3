"""One tick's decision: from the contacts in force before it to those after."""

from collections.abc import Callable

import numpy as np

from satlock_controller.decision.contacts.in_force import InForce
from satlock_controller.decision.state import Decided, Decision, Network, Observation, Senses, State
from satlock_core.arrays import Floats
from satlock_core.contacts.block_key import COUNTS
from satlock_core.contacts.mission import LEAD_MS, as_contacts
from satlock_core.mission.accounts import Accounts
from satlock_core.names import Policy
from satlock_core.plan.plan import Plan
from satlock_core.times import iso


class ContactState(State):
    def __init__(self, plan: Plan, policy: Policy, network: Network | None = None) -> None:
        super().__init__(plan, policy, network)
        self.mission = as_contacts(plan.mission)
        self.in_force = InForce.none()

    def carried(self, last: Decided | None, slot: int) -> InForce:
        if not last or last.mission.unit != self.mission.unit:
            return InForce.none()
        in_force = InForce(*last.chosen)
        return (
            in_force
            if last.mission is self.mission
            else in_force.renamed(last.mission, self.mission)
        )

    def resume(self, carried: InForce, slot: int) -> None:
        self.in_force = InForce(*carried)
        self.in_force.check(self.mission)

    def observe(
        self, slot: int, senses: Senses, accounts: Accounts, awaited: Callable[[], Floats]
    ) -> Observation:
        """A report may come hours after its contact, so the key that it should bring counts."""
        plan, expected = self.plan, Accounts(accounts.pools + awaited(), accounts.delivered)
        sky, links = senses.sky(plan, slot), senses.links(plan, slot)
        return Observation(slot, sky, links, expected, senses.silent(plan, slot))

    def step(self, seen: Observation) -> Decision:
        """A contact that is left out is cut short if it has begun, and otherwise withdrawn."""
        mission, before = self.mission, self.in_force
        now_ms, lead_ms = mission.time_ms(seen.slot), LEAD_MS
        satellite, station, start, end = self.plan.schedule.T
        start_ms, end_ms = (mission.start_ms + slots * mission.slot_ms for slots in (start, end))
        coming = (start_ms >= now_ms) & (start_ms <= now_ms + lead_ms)
        locked_ms = start_ms + mission.setup_slots[station] * mission.slot_ms
        empty = np.zeros((len(start), COUNTS)), np.zeros(len(start))
        planned = InForce(satellite, station, start_ms, end_ms, locked_ms, *empty).at(coming)
        running = before.at((before.start_ms < now_ms) & (before.end_ms > now_ms))
        after = InForce._make(map(np.concatenate, zip(running, planned, strict=True)))
        self.in_force = after.at(seen.available[after.satellite, after.station])
        return Decision(self.in_force)

    def in_words(self, chosen: InForce) -> list[str]:
        mission = self.mission
        return [
            f"{mission.stations[g]} by {mission.satellites[s]}, {iso(start)} to {iso(end)}"
            for s, g, start, end in zip(*(column.tolist() for column in chosen[:4]), strict=True)
        ]

    def busy_between(self, first: int, end: int) -> int:
        return int(np.diff(np.searchsorted(self.mission.busy_slots, (first, end)))[0])

    def can_rest(self, slot: int, carried: InForce) -> bool:
        return not (len(carried.satellite) or self.busy_between(slot, slot + 1))
