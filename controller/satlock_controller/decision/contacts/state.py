"""One tick's decision: from the contacts in force before it to those after."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from satlock_controller.decision.contacts.blocks import collect
from satlock_controller.decision.contacts.candidates import Candidates
from satlock_controller.decision.contacts.coordination import coordinate
from satlock_controller.decision.contacts.guard import SATELLITE, START, guard
from satlock_controller.decision.contacts.pass_arrays import Tick, pass_arrays
from satlock_controller.decision.contacts.policies import POLICIES, follow_plan
from satlock_controller.decision.contacts.prices import Pricing
from satlock_controller.decision.contacts.promises import within_claims
from satlock_controller.decision.contacts.reach import Reach
from satlock_controller.decision.in_force import InForce
from satlock_controller.decision.network import ModelFailure
from satlock_controller.decision.pool_prices import flat_prices
from satlock_controller.decision.state import (
    Decided,
    Decision,
    DeviceReadings,
    Network,
    Observation,
    State,
)
from satlock_controller.decision.supply_prices import SupplyPrices
from satlock_core.arrays import Bools, Floats, Ints
from satlock_core.contacts.block_key import KeyProtocol
from satlock_core.contacts.mission import LEAD_MS, as_contacts
from satlock_core.mission.accounts import Accounts
from satlock_core.names import Policy
from satlock_core.plan.plan import Plan
from satlock_core.times import iso


class ContactState(State):
    def __init__(self, plan: Plan, policy: Policy, network: Network | None = None) -> None:
        super().__init__(plan, policy, network)
        self.mission = as_contacts(plan.mission)
        self.arrays = pass_arrays(plan)
        self.protocol = _with_plain_types(self.mission.contact_rules.protocol)
        self.flat_prices = flat_prices(self.mission)
        self.pricing = Pricing(plan, self.arrays)
        self._supply = SupplyPrices(plan) if plan.mission.rules.objective == "supply" else None
        self.lead = -(-LEAD_MS // self.mission.slot_ms)
        """The look-ahead, in slots: devices are told of contacts that start within it."""
        radio = self.mission.radio
        self.reach = Reach(self.mission, radio, self.lead) if radio else None
        self.in_force = InForce.none()
        self.must_review = False

    def carried(self, last: Decided | None, slot: int) -> InForce:
        if not last or last.mission.unit != self.mission.unit:
            return InForce.none()
        in_force = InForce(*last.chosen)
        if last.mission is not self.mission:
            in_force = in_force.renamed(last.mission, self.mission)
        # Devices fly on through missed ticks, under a sky that is taken to be the usual one.
        mission = self.mission
        first = max(0, -((mission.start_ms - last.span_ms[1]) // mission.slot_ms))
        end = min(slot, mission.slot_at(int(in_force.end_ms.max(initial=0))) + 1)
        for missed in range(first, end) if not self.reach else self._busy(first, end).tolist():
            everywhere = np.ones(self.flat_prices.shape, dtype=bool)
            tick = self.tick(missed, self.arrays.clear_chance[missed], everywhere, None)
            in_force = self._collect(tick, in_force, in_force.timetable())
        return in_force

    def resume(self, carried: InForce, slot: int) -> None:
        self.in_force = InForce(*carried)
        self.in_force.check(self.mission)

    def observe(
        self, slot: int, readings: DeviceReadings, accounts: Accounts, awaited: Callable[[], Floats]
    ) -> Observation:
        """A report may come hours after its contact, so the key that it should bring counts."""
        plan, expected = self.plan, replace(accounts, pools=accounts.pools + awaited())
        sky, links = readings.sky(plan, slot), readings.links(plan, slot)
        return Observation(slot, sky, links, expected, readings.silent(plan, slot))

    def step(self, seen: Observation) -> Decision:
        """A contact that is left out is cut short if it has begun, and otherwise withdrawn."""
        if not 0 <= seen.slot < self.mission.slots:
            raise IndexError(f"the plan has no slot {seen.slot}")
        tick = self.tick(seen.slot, seen.clear, seen.available, seen.silent)
        before = self.in_force.at(self.in_force.end_ms > tick.now_ms)
        try:
            proposed, why = POLICIES[self.policy](self, tick, before, seen.accounts), ""
        except ModelFailure as failure:
            proposed = follow_plan(self, tick, before, seen.accounts)
            why = f"following the plan's schedule, because the model failed: {failure}"
        proposed = self.permitted(tick, before.timetable(), proposed)
        after = guard(
            self.arrays, tick, before.timetable(), np.array(proposed, np.int64, order="C")
        )
        if self.reach:
            held = before.claims, before.timetable()
            after, claims = within_claims(self.arrays, *held, after, tick.now_ms)
            before = before._replace(claims=claims)
        after = after[np.lexsort((after[:, SATELLITE], after[:, START]))]
        self.in_force = self._collect(tick, before, after)
        return Decision(self.in_force, why)

    def prices(self, tick: Tick, accounts: Accounts, collecting: Floats) -> Floats:
        """[satellites, stations] `collecting` is the key of the contacts in progress."""
        if self._supply:
            return self._supply.worth(
                tick.slot, replace(accounts, pools=accounts.pools + collecting)
            )
        asked = self.pricing.question(tick, accounts, collecting)
        prices = self.flat_prices.copy()
        prices[asked.satellites] = self.pricing.prices(asked, self.network)
        return prices

    def choose(self, found: Candidates, terminals: Ints, tick: Tick) -> Ints:
        """The best candidates that fit the `terminals` [stations, horizon]."""
        return coordinate(found, np.flatnonzero(np.bincount(found.satellite)), terminals)

    def permitted(self, tick: Tick, before: Ints, proposed: Ints) -> Ints:
        """One controller for the whole network needs nobody's leave."""
        return proposed

    def tick(self, slot: int, clear: Floats, available: Bools, silent: Bools | None) -> Tick:
        arrays, shape = self.arrays, self.flat_prices.shape
        silent = np.zeros(shape[0], dtype=bool) if silent is None else silent
        if (available.shape, silent.shape + clear.shape) != (shape, shape):
            raise ValueError("the observation is for another plan")
        if self.reach:
            silent = silent | ~self.reach.revisable(slot)
        last_start = slot + self.last_starts(slot, silent)[arrays.satellite]
        at_hand = np.flatnonzero((arrays.end > slot) & (arrays.earliest_start <= last_start))
        seen = np.array(clear, float), np.array(available, bool, order="C"), np.array(silent, bool)
        return Tick(int(slot), int(self.mission.time_ms(slot)), at_hand, *seen)

    def last_starts(self, slot: int, silent: Bools) -> Ints:
        """[satellites] Each is told of the contacts that start within this many slots."""
        if self.reach:
            return self.reach.last_starts(slot, ~silent)
        return np.full(len(silent), self.lead)

    def _collect(self, tick: Tick, before: InForce, after: Ints) -> InForce:
        held = before.timetable(), before.locked_ms.copy(), before.counts.copy()
        blocks = collect(self.arrays, self.protocol, tick, *held, after)
        satellite, station, start_ms, end_ms = after.T.copy()
        return InForce(satellite, station, start_ms, end_ms, *blocks, before.claims)

    def in_words(self, chosen: InForce) -> list[str]:
        mission = self.mission
        return [
            f"{mission.stations[g]} by {mission.satellites[s]}, {iso(start)} to {iso(end)}"
            for s, g, start, end in zip(*(column.tolist() for column in chosen[:4]), strict=True)
        ]

    def can_rest(self, slot: int, carried: InForce) -> bool:
        """Under a radio, contacts may be in force for hours before they start."""
        far_off = carried.start_ms > self.mission.time_ms(slot + self.lead)
        waiting = far_off.all() if self.reach else not len(far_off)
        return bool(waiting and not self.busy_between(slot, slot + 1))


def _with_plain_types(protocol: KeyProtocol) -> KeyProtocol:
    """A whole number where a float is expected would compile every kernel again."""
    intensities, shares, *numbers, tail_bound, sigmas = protocol
    triples = (tuple(map(float, triple)) for triple in (intensities, shares))
    return KeyProtocol._make([*triples, *map(float, numbers), int(tail_bound), float(sigmas)])
