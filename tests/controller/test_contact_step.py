from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import satlock
from satlock.flights.ground_segment import GroundSegment
from satlock.flights.simulation import simulate
from satlock_controller.decision.contacts import policies
from satlock_controller.decision.kernels import KERNELS
from satlock_controller.decision.state import Decided, Observation
from satlock_controller.decision.step import prepare, step
from satlock_controller.decision.warm_up import warm_up
from satlock_core.contacts.contact import UtcContacts
from satlock_core.contacts.mission import as_contacts
from satlock_core.contacts.scoring import broken_contact_rules, collected, contact_yields
from satlock_core.mission.accounts import Accounts
from satlock_core.names import CONTACT_POLICIES
from satlock_core.plan.plan import Plan
from support import mission_of, plan_of

CASES = Path(__file__).parents[1] / "cases"
VARIANTS = {
    "plain": {},
    "short": {"max_contact_s": 150, "pool_capacity_bits": 300_000},
    "fair": {"objective": "max-min", "setup_s": 30},
}


@cache
def crowded(variant="plain"):
    """Half an hour in which 96 satellites contend for ten stations, one with two terminals."""
    base = satlock.load_scenario(CASES / "europe.toml")
    scenario = base.changed(
        duration_s=1800,
        constellation={"walker": "53:96/8/1", "altitude_km": 500},
        rules=base.rules.changed(**VARIANTS[variant]),
        stations=[base.stations[0].changed(terminals=2), *base.stations[1:]],
        demands=[base.demands[0].changed(weight=3, min_bits=10_000), *base.demands[1:]],
        weather={"persistence": 0.8},
    )
    ground = GroundSegment.of(scenario, solver="highs", gap=0.2, time_limit_s=1)
    return ground, ground.first_plan()


def sky_of(ground, seed):
    return ground.climate.sky("markov", ground.outlook, seed)


def seen_at(plan, slot, sky=None, **changes):
    clear = np.ones(len(plan.mission.stations)) if sky is None else sky[slot].astype(float)
    seen = Observation(slot, clear, np.ones(plan.opening.pools.shape, bool), plan.opening)
    return seen._replace(**changes)


def in_slots(mission, in_force):
    return in_force.contacts.in_slots(mission)


def flown_until(plan, end):
    state = prepare(plan, "coordinated")
    for slot in range(end):
        step(state, seen_at(plan, slot))
    return state


def rows(in_force):
    return set(in_force.contacts.each())


@pytest.mark.parametrize("variant", VARIANTS)
def test_no_policy_breaks_a_rule_or_beats_the_bound(variant):
    ground, plan = crowded(variant)
    sky = sky_of(ground, 1000)
    truth, bound = ground.truth(sky, 0), ground.hindsight(sky, plan.opening)
    for policy in CONTACT_POLICIES:
        contacts, pairings = simulate(plan, truth, policy, None)
        assert broken_contact_rules(ground.mission, contacts) == []
        scored = truth.score(contacts, pairings)
        assert scored.yields.sum() > 0
        assert scored.objective <= bound.objective_bound + 1


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_the_guard_holds_against_any_proposal(seed):
    (ground, plan), rng = crowded("short"), np.random.default_rng(seed)
    mission, passes = ground.mission, ground.mission.passes

    def propose(state, tick, before, accounts):
        p = rng.choice(tick.at_hand if len(tick.at_hand) else len(passes), 30)
        start = passes.first[p] + rng.integers(-9, 12, 30)
        times_ms = (
            mission.start_ms + mission.slot_ms * np.c_[start, start + rng.integers(-1, 25, 30)]
        )
        wild = np.c_[passes.satellite[p], passes.station[p], times_ms]
        wild = np.r_[before.contacts.rows(), wild]
        wild += (rng.random(wild.shape) < 0.05) * rng.choice([-999, -1, 1, 999, 50_000], wild.shape)
        return UtcContacts.of(rng.permutation(wild))

    state, flown = prepare(plan, "plan"), {}
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(policies.POLICIES, "plan", propose)
        for slot in range(60):
            available, before = rng.random(plan.opening.pools.shape) > 0.05, state.in_force
            after = step(state, seen_at(plan, slot, available=available)).chosen
            assert available[after.satellite, after.station].all()
            assert not (
                (np.r_[after.start_ms, after.end_ms] - mission.start_ms) % mission.slot_ms
            ).any()
            begun = after.at(after.start_ms < mission.time_ms(slot))
            assert {row[:3] for row in rows(begun)} <= {row[:3] for row in rows(before)}
            assert broken_contact_rules(mission, in_slots(mission, after)) == []
            started = (one for one in in_slots(mission, after).each() if one.start <= slot)
            flown |= {(one.satellite, one.station, one.start): slot + 1 for one in started}
    assert flown
    assert broken_contact_rules(mission, np.array([(*k, end) for k, end in flown.items()])) == []


@pytest.mark.parametrize("policy", CONTACT_POLICIES)
def test_a_cold_step_chooses_alike_and_blocks_are_true_to_the_sky(policy):
    ground, plan = crowded()
    mission, sky, state = ground.mission, sky_of(ground, 1001), prepare(plan, policy)
    most_bits = 0
    for slot in range(80):
        cold = prepare(plan, policy)
        cold.resume(state.in_force, slot)
        after, again = (step(one, seen_at(plan, slot, sky)).chosen for one in (state, cold))
        assert all(map(np.array_equal, after, again))
        so_far = in_slots(mission, after)
        so_far.end[:] = slot + 1
        assert after.counts == pytest.approx(collected(mission, sky, so_far).T)
        assert after.key_bits == pytest.approx(contact_yields(mission, sky, so_far), abs=1)
        most_bits = max(most_bits, after.key_bits.max(initial=0))
    assert most_bits > 0


def test_a_silent_satellite_keeps_its_timeline_and_the_rest_plan_around_it():
    _, plan = crowded()
    state, mission = flown_until(plan, 20), plan.mission
    silent = np.isin(np.arange(len(mission.satellites)), state.in_force.satellite[::2])
    held = state.in_force.at(silent[state.in_force.satellite])
    available = np.tile(~silent[:, None], len(mission.stations))
    for slot in range(20, 50):
        after = step(state, seen_at(plan, slot, silent=silent, available=available)).chosen
        assert rows(after.at(silent[after.satellite])) == rows(
            held.at(held.end_ms > mission.time_ms(slot))
        )
        assert broken_contact_rules(mission, in_slots(mission, after)) == []
    assert not silent[after.satellite].all()


def test_a_contact_survives_missed_ticks_and_a_plan_on_another_grid():
    ground, plan = crowded()
    before, mission = flown_until(plan, 30).in_force, ground.mission
    later = mission.between(32, mission.slots)
    later = replace(later, start_ms=later.start_ms + 3000)
    newer = Plan.unsolved(later, ground.outlook.after(32, np.ones(10, bool)))
    state = prepare(newer, "coordinated")
    state.resume(state.carried(Decided(mission, 29, before), 1), 1)
    after = step(state, seen_at(newer, 1)).chosen
    going_on = after.at(after.start_ms < mission.time_ms(30))
    assert going_on.key_bits.any()
    assert {row[:3] for row in rows(going_on)} <= {row[:3] for row in rows(before)}


def test_a_state_refuses_to_resume_from_what_does_not_fit_its_plan():
    _, plan = crowded()
    state = flown_until(plan, 3)
    sound = state.in_force
    for unfit in (
        sound._replace(station=sound.station + len(plan.mission.stations)),
        sound._replace(satellite=-1 - sound.satellite),
        sound._replace(counts=sound.counts[:, 1:]),
        sound._replace(end_ms=sound.end_ms.astype(float)),
        sound.satellite,
    ):
        with pytest.raises(ValueError, match=r"another plan|not made in contacts"):
            state.resume(unfit, 3)
    state.resume(sound, 3)


def test_missed_ticks_still_add_to_a_block():
    _, plan = crowded()
    state = flown_until(plan, 30)
    carried = state.carried(Decided(plan.mission, 29, state.in_force), 33)
    assert carried.key_bits.sum() > state.in_force.key_bits.sum()


@pytest.mark.parametrize("objective", ["total", "max-min"])
def test_the_pool_that_a_demand_lacks_is_worth_more_than_its_full_partner(objective):
    base = satlock.load_scenario(CASES / "europe.toml")
    rules = base.rules.changed(objective=objective)
    ground = GroundSegment.of(
        base.changed(duration_s=86_400, demands=base.demands[:1], rules=rules)
    )
    state = prepare(Plan.unsolved(ground.mission, ground.outlook), "coordinated")
    accounts, (full, lacking) = Accounts.empty(ground.mission), ground.mission.ends[0]
    accounts.pools[0, full] = 1e7
    tick = state.tick(
        int(as_contacts(ground.mission).passes.first[0]), np.ones(10), accounts.pools >= 0, None
    )
    prices = state.pricing.sampled(state.pricing.inputs_for(tick, accounts, 0 * accounts.pools))[0]
    assert prices[lacking] == pytest.approx(1, abs=0.05)
    assert prices[full] < 0.05


def test_a_model_that_fails_leaves_the_plan_in_force():
    _, plan = crowded()
    broken = prepare(plan, "coordinated", lambda inputs: np.full((len(inputs), 1), np.nan))
    decision = step(broken, seen_at(plan, 0))
    assert "not finite" in decision.fallback
    assert rows(decision.chosen) == rows(step(prepare(plan, "plan"), seen_at(plan, 0)).chosen)
    assert rows(decision.chosen)


def test_no_tick_compiles_after_the_warm_up():
    warm_up("coordinated")
    compiled = [len(kernel.signatures) for kernel in KERNELS]
    flown_until(crowded()[1], 20)
    stored = plan_of(mission_of([(0, 0, (0,), 1000), (0, 1, (0,), 900)], 1, relay="stored"))
    step(
        prepare(stored, "coordinated", lambda rows: rows[:, :1].copy()),
        Observation(0, np.ones(3), np.ones((3, 3), bool), stored.opening),
    )
    assert [len(kernel.signatures) for kernel in KERNELS] == compiled
