"""Flying the controller's sequencer in process, with no messages, no disk and no faults.

The simulator takes the bench's place in `satlock_hil.fleet`. Whatever would be a message there is
a call here, made at the same moment, so a simulated controller chooses as a real one does.
"""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from itertools import compress

from satlock.flights.memory_records import MemoryRecords
from satlock.flights.sound_readings import SoundReadings
from satlock.flights.sound_terminals import sound_terminals
from satlock_controller.decision.state import Decided, Network
from satlock_controller.decision.step import prepare
from satlock_controller.service.plan_queue import HeldPlan, PlanQueue
from satlock_controller.service.sequencer import Sequencer
from satlock_core.arrays import Ints
from satlock_core.contacts.grant_keeper import GrantKeeper
from satlock_core.errors import SatlockWarning
from satlock_core.mission.accounts import Accounts
from satlock_core.names import Policy
from satlock_core.plan.plan import Plan
from satlock_core.times import LAST_MS
from satlock_hil.devices.truth import AnyTruth
from satlock_hil.fleet import Flown, Replanning, fly_fleet
from satlock_hil.ground_network import GroundNetwork, Placement


def simulate(
    plan: Plan,
    truth: AnyTruth,
    policy: Policy,
    network: Network | None,
    replanning: Replanning | None = None,
    *,
    onboard: bool = False,
    before_slot: Callable[[int], None] = lambda _: None,
) -> Flown:
    """Return the choices and pairings that the daemon would make, on the ground or on board."""
    ground = GroundNetwork(truth, plan, onboard=onboard)
    stations = zip(truth.mission.stations, truth.mission.terminals, strict=True)
    keepers = {name: GrantKeeper(name, terminals) for name, terminals in stations}
    fleet = [
        _SimulatedController(place, ground, keepers, policy, network) for place in ground.placements
    ]
    return fly_fleet(ground, fleet, replanning, before_slot)


class _SimulatedController:
    """A member of a fleet whose devices are all sound."""

    def __init__(
        self,
        placement: Placement,
        ground: GroundNetwork,
        keepers: Mapping[str, GrantKeeper],
        policy: Policy,
        network: Network | None,
    ) -> None:
        plan = ground.take_upload(placement, 0)
        assert plan is not None
        self.placement, self._mission, self._policy = placement, placement.truth.mission, policy
        self._keepers = keepers if plan.sharing else {}
        """A controller that shares the stations with no other asks no keeper."""
        self._terminals = sound_terminals(placement.truth)
        self._records = MemoryRecords(self._mission, plan.opening, self._terminals.awaited)
        self._readings, self._queue = SoundReadings(placement), PlanQueue()
        self._sequencer = Sequencer(
            self._queue,
            self._records,
            self._readings,
            lambda _: network,
            most_pairs_at_once=math.inf,
            closing_failed=partial(warnings.warn, category=SatlockWarning, stacklevel=2),
        )
        self._begun = self._last_exchange = -1
        self._now_ms = self._mission.time_ms(-1)
        self._reported = self._records.snapshot(self._now_ms)
        self.upload(plan, 0)

    def slots_to_fly(self) -> Iterable[int]:
        return map(int, self._mission.busy_slots)

    def listen(self, slot: int) -> None:
        if slot > self._begun + 1:
            self._exchange(self._begun + 1, slot)
            self._advance(self._mission.time_ms(slot) - 1)
        self._exchange(slot, slot)

    def reported_accounts(self, slot: int) -> Accounts:
        if self.placement.is_on_the_ground:
            self._reported = self._records.snapshot(self._now_ms)
        return self._reported.at(self._mission, slot)

    def pointing(self, slot: int) -> Ints:
        return self._terminals.pointing

    def is_reachable(self, slot: int) -> bool:
        return self.placement.is_reachable(slot)

    def upload(self, plan: Plan, slot: int) -> None:
        held = HeldPlan(str(self._now_ms), prepare(plan, self._policy))
        self._queue.accept(held, self._now_ms, LAST_MS, lambda *_: None)

    def decide(self, slot: int) -> None:
        self._fly(slot)
        if self._keepers:
            self._ask_stations(slot)
        if not self.placement.is_on_the_ground and self.is_reachable(slot):
            self._reported = self._records.snapshot(self._now_ms)

    def land(self, slot: int) -> None:
        self._exchange(slot, slot)
        self._fly(slot)

    def come_to_rest(self) -> None:
        """Make the pairings that were ordered out of view, as each satellite's next pass would."""
        self._records.carry_out(self._mission.slots, all_hear=True)

    def flown(self) -> Flown:
        return Flown(self._terminals.flown(), self._records.carried_out)

    def _fly(self, slot: int) -> None:
        pools, self._begun = self._records.accounts.pools.copy(), slot
        decided = self._advance(self._mission.time_ms(slot))
        self._terminals.fly(slot, decided, self.placement.stations_heard(slot), pools)
        self._records.carry_out(slot)

    def _advance(self, now_ms: int) -> Decided | None:
        self._now_ms = now_ms
        return self._sequencer.advance(now_ms)

    def _exchange(self, slot: int, next_flown: int) -> None:
        """Do what the devices' messages just before a slot would do, and the replies to them."""
        mission, records = self._mission, self._records
        if self.placement.is_on_the_ground or self.placement.stations_heard(slot).any():
            records.confirm(self._last_exchange, slot, self._now_ms)
        for report in self._terminals.report(slot):
            if self._now_ms < report.rests_until_ms:
                self._readings.rest(report, mission.time_ms(next_flown))
            elif report.kept_bits:
                records.credit(report)
                self._sequencer.note_key_credited()
        records.carry_out(slot)
        self._readings.hear(slot)
        if self._keepers:
            for station in self._stations_in_view(slot):
                self._sequencer.claims.note_station(station, self._now_ms)
            self._ask_stations(slot)
        self._last_exchange = slot

    def _ask_stations(self, slot: int) -> None:
        """Repeat each claim that still stands to its station, and take the grant."""
        claims, time_ms = self._sequencer.claims, self._mission.time_ms(slot)
        for station in self._stations_in_view(slot):
            claim = claims.latest.get(station)
            if not claim or claim.until_ms <= self._now_ms:
                continue
            if grant := self._keepers[station].answer(claim, time_ms):
                claims.receive(grant)

    def _stations_in_view(self, slot: int) -> Iterable[str]:
        return compress(self._keepers, self.placement.stations_heard(slot))
