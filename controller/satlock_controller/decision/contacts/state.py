"""One tick's decision: from the contacts in force before it to those after."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from satlock_controller.decision.contacts.blocks import collect
from satlock_controller.decision.contacts.candidates import Candidates
from satlock_controller.decision.contacts.coordination import coordinate
from satlock_controller.decision.contacts.guard import guard
from satlock_controller.decision.contacts.pass_arrays import Tick, pass_arrays
from satlock_controller.decision.contacts.policies import POLICIES, follow_plan
from satlock_controller.decision.contacts.prices import Pricing
from satlock_controller.decision.contacts.promises import keep_promises
from satlock_controller.decision.contacts.reach import reach_for
from satlock_controller.decision.in_force import InForce
from satlock_controller.decision.network import ModelFailure
from satlock_controller.decision.pool_prices import flat_prices
from satlock_controller.decision.state import (
    Choice,
    Decided,
    Decision,
    DeviceReadings,
    Network,
    Observation,
    State,
    as_in_force,
)
from satlock_controller.decision.supply_prices import SupplyPrices
from satlock_core.arrays import Bools, Floats, Ints
from satlock_core.contacts.contact import UtcContacts
from satlock_core.contacts.mission import as_contacts
from satlock_core.mission.accounts import Accounts
from satlock_core.names import Policy
from satlock_core.plan.plan import Plan
from satlock_core.times import iso


class ContactState(State):
    def __init__(self, plan: Plan, policy: Policy, network: Network | None = None) -> None:
        super().__init__(plan, policy, network)
        self.mission = mission = as_contacts(plan.mission)
        self.arrays = pass_arrays(plan)
        self.flat_prices = flat_prices(mission)
        self.pricing = Pricing(plan, self.arrays)
        self._supply = SupplyPrices(plan) if mission.objective.prices_by_stock else None
        self.reach = reach_for(mission, self.arrays)
        self.in_force = self._nothing = InForce.none(mission.link_model.counts_per_slot)
        self.must_review = False
        """Whether the contacts in force are to be chosen afresh, even if no review is due."""

    def carried(self, last: Decided | None, slot: int) -> InForce:
        """Return the contacts in force, with what they collected in any slots that were missed."""
        mission = self.mission
        if not last or last.mission.unit != mission.unit:
            return self._nothing
        in_force = as_in_force(last.chosen)
        if last.mission is not mission:
            in_force = in_force.renamed(last.mission, mission)
        # Devices fly on through missed ticks, under a sky that is taken to be the usual one.
        first = max(0, -((mission.start_ms - last.span_ms[1]) // mission.slot_ms))
        end = min(slot, mission.slot_at(max(in_force.end_ms.tolist(), default=0)) + 1)
        skips_idle = first < end and mission.coverage.has_gaps
        for missed in self._busy(first, end).tolist() if skips_idle else range(first, end):
            everywhere = np.ones(self.flat_prices.shape, dtype=bool)
            tick = self.tick(missed, self.arrays.clear_chance[missed], everywhere, None)
            in_force = self._collect(tick, in_force, in_force.contacts)
        return in_force

    def resume(self, carried: Choice, slot: int) -> None:
        self.in_force = as_in_force(carried)
        self.in_force.check(self.mission)

    def observe(
        self, slot: int, readings: DeviceReadings, accounts: Accounts, awaited: Callable[[], Floats]
    ) -> Observation:
        """Count the key that reports should bring, since one may come hours after its contact."""
        plan, expected = self.plan, replace(accounts, pools=accounts.pools + awaited())
        sky, links = readings.sky(plan, slot), readings.links(plan, slot)
        silent, graced = readings.silent(plan, slot), readings.graced(plan, slot)
        return Observation(slot, sky, links, expected, silent, graced=graced)

    def step(self, seen: Observation) -> Decision:
        """Decide a slot. A contact that is left out is cut short if it has begun, or withdrawn."""
        if not 0 <= seen.slot < self.mission.slots:
            raise IndexError(f"the plan has no slot {seen.slot}")
        tick = self.tick(seen.slot, seen.clear, seen.available, seen.silent)
        before = self.in_force.at(self.in_force.end_ms > tick.now_ms)
        if seen.graced is not None:
            begun = before.contacts.at(before.start_ms < tick.now_ms)
            links = begun.satellite, begun.station
            tick.available[links] |= seen.graced[links]
        try:
            proposed, why = POLICIES[self.policy](self, tick, before, seen.accounts), ""
        except ModelFailure as failure:
            proposed = follow_plan(self, tick, before, seen.accounts)
            why = f"following the plan's schedule, because the model failed: {failure}"
        held = before.contacts
        if seen.graced is not None:
            is_new = proposed.start_ms >= tick.now_ms
            proposed = proposed.at(~(is_new & seen.graced[proposed.satellite, proposed.station]))
        # Columns with any other layout would have the guard compiled again.
        proposed = UtcContacts._make(
            map(np.ascontiguousarray, self.permitted(tick, held, proposed))
        )
        after = UtcContacts(*guard(self.arrays, tick, held, proposed))
        if self.mission.coverage.has_gaps:
            before, after = self._within_promises(tick, before, after)
        after = after.at(np.lexsort((after.satellite, after.start_ms)))
        self.in_force = self._collect(tick, before, after)
        return Decision(self.in_force, why)

    def prices(self, tick: Tick, accounts: Accounts, collecting: Floats) -> Floats:
        """Return the worth of a bit in each pool [satellites, stations].

        `collecting` is the key of the contacts in progress.
        """
        if self._supply:
            return self._supply.worth(
                tick.slot, replace(accounts, pools=accounts.pools + collecting)
            )
        inputs = self.pricing.inputs_for(tick, accounts, collecting)
        prices = self.flat_prices.copy()
        prices[inputs.satellites] = self.pricing.prices(inputs, self.network)
        return prices

    def choose(self, found: Candidates, terminals: Ints, tick: Tick) -> Ints:
        """Return the best candidates that fit the `terminals` [stations, horizon]."""
        return coordinate(found, np.flatnonzero(np.bincount(found.satellite)), terminals)

    def permitted(self, tick: Tick, before: UtcContacts, proposed: UtcContacts) -> UtcContacts:
        """Return the whole proposal, since one controller for every satellite needs no leave."""
        return proposed

    def tick(self, slot: int, clear: Floats, available: Bools, silent: Bools | None) -> Tick:
        """Return a slot's readings and its passes at hand, in the form that kernels take."""
        arrays, shape = self.arrays, self.flat_prices.shape
        silent = np.zeros(shape[0], dtype=bool) if silent is None else silent
        if (available.shape, silent.shape + clear.shape) != (shape, shape):
            raise ValueError("the observation is for another plan")
        silent = np.where(self.reach.revisable(slot), np.asarray(silent, bool), True)
        last_start = slot + self.reach.last_starts(slot, silent)[arrays.satellite]
        at_hand = np.flatnonzero((arrays.end > slot) & (arrays.earliest_start <= last_start))
        seen = np.array(clear, float), np.array(available, bool, order="C"), silent
        return Tick(int(slot), int(self.mission.time_ms(slot)), at_hand, *seen)

    def _within_promises(
        self, tick: Tick, before: InForce, after: UtcContacts
    ) -> tuple[InForce, UtcContacts]:
        """Return `before` with the new promises, and the contacts `after` that break no old one."""
        old, held = before.each_promise(), before.contacts.each()
        kept, promises = keep_promises(self.arrays, old, held, after.each(), tick.now_ms)
        if promises != old:
            before = before._replace(promised=UtcContacts.of(promises).rows())
        return before, after if kept.all() else after.at(kept)

    def _collect(self, tick: Tick, before: InForce, after: UtcContacts) -> InForce:
        held = before.contacts, before.locked_ms, before.counts
        blocks = collect(self.arrays, self.mission.link_model, tick, *held, after)
        return InForce(*after, *blocks, before.promised)

    def in_words(self, chosen: Choice) -> list[str]:
        stations, satellites = self.mission.stations, self.mission.satellites
        return [
            f"{stations[one.station]} by {satellites[one.satellite]}, "
            f"{iso(one.start_ms)} to {iso(one.end_ms)}"
            for one in as_in_force(chosen).contacts.each()
        ]

    def can_rest(self, slot: int, carried: Choice) -> bool:
        """Rest with no contact in force, or under a radio with none that starts soon."""
        far_off = as_in_force(carried).start_ms > self.mission.time_ms(slot + self.reach.lead_slots)
        waiting = far_off.all() if self.mission.coverage.has_gaps else not len(far_off)
        return bool(waiting and not self.busy_between(slot, slot + 1))
