"""Flying one sequencer for each satellite in process, with no disk and no faults."""

import math
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from satlock.flights.onboard.network import GroundNetwork
from satlock.flights.simulation import Replan, Surroundings
from satlock.flights.sound_terminals import ContactTerminals
from satlock_controller.decision.state import Network
from satlock_controller.decision.step import prepare
from satlock_controller.service.plan_queue import HeldPlan, PlanQueue
from satlock_controller.service.sequencer import Sequencer
from satlock_core.arrays import Bools, Floats, Ints
from satlock_core.mission.accounts import Accounts, Pairing
from satlock_core.mission.scoring import idle
from satlock_core.names import Policy
from satlock_core.plan.one_satellite import for_satellite
from satlock_core.plan.plan import Plan
from satlock_core.times import LAST_MS
from satlock_hil.devices.shot_noise import Measurement
from satlock_hil.devices.truth import ContactTruth, Truth


def simulate_onboard(
    plan: Plan,
    truth: Truth | ContactTruth,
    policy: Policy,
    network: Network | None,
    replan: Replan,
    replan_slots: Collection[int] = (),
) -> tuple[Ints, list[Pairing]]:
    """The contacts and pairings of all the satellites. Each has the first plan from the start."""
    assert isinstance(truth, ContactTruth)
    mission, ground = truth.mission, GroundNetwork(truth)
    ground.publish(plan)
    fleet = [_Satellite(s, ground, plan, policy, network) for s in range(len(mission.satellites))]
    awake = defaultdict(list)
    for satellite in fleet:
        for slot in satellite.slots_to_fly(replan_slots):
            awake[slot].append(satellite)
    for slot in sorted(awake):
        if slot in replan_slots:
            pools = np.concatenate([one.reported.pools for one in fleet])
            delivered = plan.opening.delivered + sum(
                one.reported.delivered - plan.opening.delivered for one in fleet
            )
            stock = np.sum([one.reported_stock(slot) for one in fleet], axis=0)
            if newer := replan(slot, Accounts(pools, delivered, stock), idle(mission)):
                ground.publish(newer)
        for satellite in awake[slot]:
            satellite.fly(slot)
    landed = [satellite.land() for satellite in fleet]
    contacts = np.concatenate([flown for flown, _ in landed])
    pairings = sorted((one for _, made in landed for one in made), key=lambda one: one.slot)
    return contacts[np.lexsort((contacts[:, 0], contacts[:, 2]))], pairings


@dataclass(frozen=True, eq=False)
class _ToldTruth(ContactTruth):
    """A telescope begins its setup only once it has heard the satellite."""

    view: Bools

    def as_flown(self, contact: Ints) -> Ints:
        satellite, station, start, end = contact
        heard = np.append(self.view[start : end - 1, station], True)
        return np.array([satellite, station, start + heard.argmax(), end])

    def measure(self, contact: Ints) -> Measurement:
        return super().measure(self.as_flown(contact))


class _Aloft(Surroundings):
    """It knows each station's sky as it last heard it."""

    def __init__(self, truth: _ToldTruth, accounts: Accounts, terminals: ContactTerminals) -> None:
        super().__init__(truth, accounts, terminals)
        slots = np.arange(len(truth.view), dtype=np.int32)[:, None]
        self._last_heard = np.maximum.accumulate(np.where(truth.view, slots, -1))

    def sky(self, plan: Plan, slot: int) -> Floats:
        now = self._mission.slot_at(plan.mission.time_ms(slot))
        heard, outlook = self._last_heard[now], plan.outlook
        stations = np.arange(len(heard))
        faded = outlook.given(self._sky[heard, stations].astype(float), stations, slot, now - heard)
        return np.where(heard >= 0, faded, outlook.clear_chance[slot])


class _Satellite:
    def __init__(
        self, index: int, ground: GroundNetwork, plan: Plan, policy: Policy, network: Network | None
    ) -> None:
        self._index, self._ground, self._policy = index, ground, policy
        own, view = ground.truth_for(plan, plan.mission.satellites[index]), ground.view(index)
        self._truth, self._mission = _ToldTruth(own.mission, own.sky, own.seed, view), own.mission
        self._commanded = ground.commanded(view)
        self._terminals, self._queue = ContactTerminals(self._truth), PlanQueue()
        self.reported = for_satellite(plan, plan.mission.satellites[index]).opening.copy()
        """Its accounts, as a command station last heard them."""
        self._reported_in = 0
        self._aloft = aloft = _Aloft(self._truth, self.reported.copy(), self._terminals)
        self._sequencer = Sequencer(
            self._queue, aloft, aloft, lambda _: network, most_pairs_at_once=math.inf
        )
        self._upload(0)

    def slots_to_fly(self, replan_slots: Collection[int]) -> set[int]:
        """With re-planning, also the first and last of each command pass."""
        edges = np.flatnonzero(np.diff(self._commanded[:-1])) if replan_slots else np.zeros(0, int)
        return {
            0,
            *self._terminals.busy_slots,
            *replan_slots,
            *edges.tolist(),
            *(edges + 1).tolist(),
        }

    def fly(self, slot: int) -> None:
        claims, now_ms = self._sequencer.claims, self._mission.time_ms(slot)
        if self._commanded[slot]:
            self._upload(slot)
        in_view = [self._mission.stations[g] for g in np.flatnonzero(self._truth.view[slot])]
        for station in in_view:
            claims.note_station(station, now_ms)
        self._reach(slot)
        for station in in_view:
            claim = claims.latest.get(station)
            keeper = self._ground.keepers[station]
            if claim and claim.until_ms > now_ms and (grant := keeper.answer(claim, now_ms)):
                claims.receive(grant)
        if self._commanded[slot]:
            self.reported, self._reported_in = self._aloft.accounts.copy(), slot

    def reported_stock(self, slot: int) -> Floats:
        """Its share of each stock, had it paired nothing since it was last heard."""
        if not self._mission.has_use:
            return self.reported.stock
        used = self._mission.use_bits_per_slot * (slot - self._reported_in)
        return (self.reported.stock - used).clip(0)

    def land(self) -> tuple[Ints, list[Pairing]]:
        for _ in range(2):  # the last reports come after the first closing pairing
            self._reach(self._mission.slots)
        flown = [self._truth.as_flown(contact) for contact in self._terminals.flown()]
        contacts = np.array(flown, np.int64).reshape(-1, 4)
        contacts[:, 0] = self._index
        return contacts, [one._replace(satellite=self._index) for one in self._aloft.pairings]

    def _upload(self, slot: int) -> None:
        if plan := self._ground.take_upload(self._index, self._mission.time_ms(slot)):
            now_ms = self._mission.time_ms(slot - 1)
            held = HeldPlan(str(now_ms), prepare(plan, self._policy))
            self._queue.accept(held, now_ms, LAST_MS, lambda *_: None)

    def _reach(self, slot: int) -> None:
        self._terminals.fly(slot, self._sequencer.advance(self._mission.time_ms(slot)))
        for satellite, station, bits in self._terminals.report(slot):
            self._aloft.accounts.credit(self._mission, satellite, station, bits)
            self._sequencer.note_key_credited()
