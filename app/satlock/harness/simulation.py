"""Flying the controller's timeline in process, with no messages, no disk and no faults."""

import math
import warnings
from collections.abc import Callable

import numpy as np

from satlock_controller.decision.state import Network, prepare
from satlock_controller.service.plan_queue import HeldPlan, PlanQueue
from satlock_controller.service.timeline import Timeline
from satlock_controller.storage.slot_record import SlotRecord
from satlock_core.arrays import Bools, Floats, Ints
from satlock_core.errors import SatlockWarning
from satlock_core.mission.accounts import Accounts, Pairing
from satlock_core.mission.scoring import idle, payoffs, pointing_after, yields
from satlock_core.names import Policy
from satlock_core.plan.plan import Plan
from satlock_core.times import LAST_MS
from satlock_hil.devices.truth import Truth

Replan = Callable[[int, Accounts, Ints], Plan | None]
"""From a slot, the accounts and the pointing: a plan for the rest of the window, if one is due."""


def simulate(
    plan: Plan, truth: Truth, policy: Policy, network: Network | None, replan: Replan
) -> tuple[Ints, list[Pairing]]:
    """The choices and pairings that the daemon would make, given what the devices would report."""
    mission, table, queue = truth.mission, truth.mission.options, PlanQueue()
    worth, surroundings = payoffs(mission, truth.sky), _Surroundings(truth, plan.opening.copy())
    timeline = Timeline(
        queue, surroundings, surroundings, lambda _: network, most_pairs_at_once=math.inf
    )

    def upload(new: Plan, now_ms: int) -> None:
        queue.accept(HeldPlan(str(now_ms), prepare(new, policy)), now_ms, LAST_MS, lambda *_: None)

    upload(plan, mission.time_ms(-1))
    schedule: list[int] = []
    pointing = idle(mission)
    for slot in range(mission.slots):
        if newer := replan(slot, surroundings.accounts, pointing):
            upload(newer, mission.time_ms(slot - 1))
        decided = timeline.advance(mission.time_ms(slot))
        assert decided
        chosen = decided.chosen + table.slot_start[slot - decided.slot]
        if len(chosen):
            for option, bits in zip(chosen, yields(mission, worth, chosen, pointing), strict=True):
                measured_bits = truth.noise.measure(option, bits).secret_bits
                surroundings.accounts.credit(
                    mission, table.satellites[option, 0], table.target[option], measured_bits
                )
            schedule += chosen.tolist()
        pointing = pointing_after(mission, chosen)
    timeline.advance(mission.end_ms)
    return np.array(schedule, dtype=np.int64), surroundings.pairings


class _Surroundings:
    """The timeline's records and senses: accounts in memory, the true sky, and sound links."""

    def __init__(self, truth: Truth, accounts: Accounts) -> None:
        self._mission, self._sky = truth.mission, truth.sky.astype(float)
        self._available = np.ones(accounts.pools.shape, dtype=bool)
        self.accounts = accounts
        self.pairings: list[Pairing] = []

    def accounts_for(self, held: HeldPlan) -> tuple[Accounts, Floats]:
        return self.accounts, np.zeros((len(held.mission.satellites), len(held.mission.demands)))

    def add_pairings(self, held: HeldPlan, now_ms: int, pairings: list[Pairing]) -> bool:
        self.pairings += [one._replace(slot=self._mission.slot_at(now_ms)) for one in pairings]
        return True

    def add_slot(self, held: HeldPlan, record: SlotRecord) -> None:
        pass

    def latest_decided(self) -> tuple[int, int]:
        return 0, 0

    def was_decided(self, start_ms: int, end_ms: int) -> bool:
        return False

    def sky(self, plan: Plan, slot: int) -> Floats:
        clear: Floats = self._sky[self._mission.slot_at(plan.mission.start_ms) + slot]
        return clear

    def links(self, plan: Plan, slot: int) -> Bools:
        return self._available

    def alarm(self, name: str, about: tuple[str, ...]) -> None:
        for trouble in about:
            warnings.warn(f"the controller is {trouble}", SatlockWarning, stacklevel=2)
