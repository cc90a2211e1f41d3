"""The coordinated policy's sampled skies, in slots."""

import itertools
import sqlite3
import zlib
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import satlock
from satlock.flights.ground_segment import GroundSegment
from satlock.flights.sky_flights import SkyFlights
from satlock_controller.decision.kernels import KERNELS
from satlock_controller.decision.model_files import choose_model
from satlock_controller.decision.slots import rollout, stored_lookahead
from satlock_controller.decision.state import Observation
from satlock_controller.decision.step import prepare, step
from satlock_controller.decision.warm_up import warm_up
from satlock_controller.storage.slot_record import decode_record
from satlock_core.files.codec import pack
from satlock_core.mission.outlook import Outlook
from satlock_core.mission.scoring import broken_rules, payoffs, yields
from satlock_core.plan.plan import Plan
from satlock_core.plan.plan_file import decode_plan, encode_plan
from support import all_pairs, mission_of, random_mission

SEEDS = st.integers(0, 10**6)
LOOKAHEAD_FOR = "satlock_controller.decision.slots.state.lookahead_for"
A, B, C = range(3)


def blind(inputs):
    return np.zeros((len(inputs), 1), np.float32)


def first_choice(mission, *, pools=0, clear=(1, 1, 1), chance=1.0, persistence=0.0, samples=True):
    """Each chosen option's satellite and target. The network sees nothing coming."""
    outlook = Outlook(np.full((mission.slots, 3), chance), np.full(3, persistence))
    state = prepare(Plan.unsolved(mission, outlook), "coordinated", blind)
    state.samples_skies, accounts = samples, state.plan.opening.copy()
    accounts.pools[:] = pools
    seen = Observation(0, np.array(clear, float), np.ones((3, 3), bool), accounts)
    table, chosen = mission.options, step(state, seen).chosen
    return sorted(zip(table.satellites[chosen, 0].tolist(), table.target[chosen], strict=True))


def only_a_b(rows, slots):
    mission = mission_of(rows, slots, relay="stored", terminals=(1, 1, 1))
    return replace(mission, demands=mission.demands[:1])


def test_a_downlink_is_worth_only_the_part_that_will_find_a_partner():
    mission = only_a_b([(0, A, (0,), 9000), (0, A, (1,), 4000)], 1)
    pools = [[0, 1000, 0], [0, 4000, 0], [0, 0, 0]]
    assert first_choice(mission, pools=pools) == [(1, A)]
    assert first_choice(mission, pools=pools, samples=False) == [(0, A)]


@pytest.mark.parametrize(("b_is_clear", "satellite"), [(1, 0), (0, 1)])
def test_a_partner_that_is_due_soon_counts_only_if_its_sky_is_clear_now(b_is_clear, satellite):
    mission = only_a_b([(0, A, (0,), 5000), (0, A, (1,), 5000), (2, B, (0,), 5000)], 3)
    pools = [[0, 0, 0], [0, 2500, 0], [0, 0, 0]]
    sky = {"clear": (1, b_is_clear, 1), "chance": 0.5, "persistence": 0.98}
    assert first_choice(mission, pools=pools, **sky) == [(satellite, A)]


def test_a_partner_that_another_satellite_wants_more_counts_for_less():
    rows = [(0, A, (0,), 5000), (0, A, (1,), 5000), (2, B, (0,), 5000)]
    pools = [[0, 0, 0], [0, 3500, 0], [0, 0, 0]]
    assert first_choice(only_a_b(rows, 3), pools=pools) == [(0, A)]
    assert first_choice(only_a_b([*rows, (2, B, (2,), 20_000)], 3), pools=pools) == [(1, A)]


@given(SEEDS)
def test_the_best_path_is_the_best_of_all_by_the_scorer(seed):
    mission, _ = random_mission(seed, "stored", slots=5, per_slot=2, satellites=1)
    table, rng = mission.options, np.random.default_rng(seed)
    prices, cost, aim = rng.random(3), rng.uniform(0, 2e5, len(table)), int(rng.integers(-1, 3))
    worth = payoffs(mission, np.ones((5, 3)))

    def profit_of(path):
        pointing = np.array([aim if 0 in table.slot[path] else -1, -1, -1])
        return (
            yields(mission, worth, path, pointing) @ prices[table.target[path]] - cost[path].sum()
        )

    picks = itertools.product(*([None, *table.in_slot(slot)] for slot in range(5)))
    best = max(profit_of(np.array([i for i in pick if i is not None], int)) for pick in picks)
    usable = rollout.Downlinks(table.slot + 1, table.target, table.bits, cost)
    profit, net, before = np.empty(len(table)), np.empty(len(table)), np.empty(len(table), int)
    row = rollout._best_path(usable, prices, mission.rules.handover_loss, aim, profit, net, before)
    path = []
    while row != -1:
        path, row = [row, *path], before[row]
    assert profit_of(np.array(path, int)) == pytest.approx(best)
    assert net[path] @ prices[table.target[path]] - cost[path].sum() == pytest.approx(best)


@pytest.mark.parametrize(("terminals", "rivalry"), [(1, 5000), (2, 2500), (3, 0)])
def test_rivals_count_only_as_far_as_terminals_run_short(terminals, rivalry):
    rows = [(0, A, (0,), 1000), (0, A, (1,), 3000), (0, A, (2,), 4000), (0, B, (0,), 9000)]
    found = stored_lookahead._rival_bits(
        mission_of(rows, 1, relay="stored", terminals=[terminals] * 3)
    )
    assert found[[0, 3]] == pytest.approx([rivalry, 0])


def test_a_crowd_keeps_one_satellite_ready_for_the_next_slot():
    # Either of S0 and S1 can serve demand 1 next, so holding one back is enough. Demand 2 is small.
    now = [(0, 0, (0,), 3000), (0, 2, (1,), 1000), (0, 0, (2,), 100)]
    mission = mission_of([*now, (1, 1, (0,), 5000), (1, 1, (1,), 5000)], 2)
    assert first_choice(mission) == [(0, 0)]
    assert first_choice(mission, samples=False) == [(0, 0), (1, 2)]
    assert first_choice(mission, chance=0.3) == [(0, 0), (1, 2)]


@given(SEEDS, st.sampled_from(["live", "stored"]))
def test_no_rule_is_broken_with_stale_readings_and_links_out(seed, relay):
    mission, _ = random_mission(seed, relay, slots=4, per_slot=9)
    rng = np.random.default_rng(seed)
    plan = Plan.unsolved(mission, Outlook(rng.random((4, 3)), rng.random(3)))
    state, available = prepare(plan, "coordinated", blind), rng.random((3, 3)) < 0.8
    for slot in range(4):
        seen = Observation(slot, rng.choice([0, 0.4, 1], 3), available, plan.opening)
        chosen = step(state, seen).chosen
        assert broken_rules(mission, slot, chosen.tolist()) == []
        assert available[
            mission.options.satellites[chosen, 0], mission.options.stations[chosen, 0]
        ].all()


def sparse_constellation():
    base = satlock.load_scenario("global")
    return base.changed(constellation={"walker": "53:96/8/1"}, duration_s=43_200, replan_s=None)


@pytest.mark.parametrize("scenario", [sparse_constellation, lambda: all_pairs("53:200/10/1")])
def test_sampling_gains_over_the_network_alone_and_compiles_nothing_in_flight(
    scenario, monkeypatch
):
    ground = GroundSegment.of(scenario(), solver="highs", gap=0.2)
    models = {"coordinated": choose_model("coordinated", ground.mission)}
    flights = SkyFlights(
        ground, decode_plan(encode_plan(ground.first_plan())), models, "markov", False
    )
    warm_up("coordinated")
    compiled = [len(kernel.signatures) for kernel in KERNELS]
    sampled = sum(flights.scores(seed)[0].objective for seed in range(2000, 2008))
    assert [len(kernel.signatures) for kernel in KERNELS] == compiled
    monkeypatch.setattr(LOOKAHEAD_FOR, lambda _: None)
    assert sampled > sum(flights.scores(seed)[0].objective for seed in range(2000, 2008))


def test_slots_that_the_first_release_recorded_replay_as_it_decided_them(tmp_path, monkeypatch):
    scenario = sparse_constellation()
    satlock.run(scenario, solver="highs", gap=0.2, out=tmp_path)
    assert satlock.replay(tmp_path).difference is None
    with sqlite3.connect(tmp_path / "replay/ledger.sqlite") as db:
        for number, record in db.execute("SELECT number, record FROM slots").fetchall():
            released = zlib.compress(pack(decode_record(record)[:4]))
            db.execute("UPDATE slots SET record = ? WHERE number = ?", (released, number))
    db.close()
    by_the_network = satlock.replay(tmp_path)
    assert by_the_network.difference is not None
    monkeypatch.setattr(LOOKAHEAD_FOR, lambda _: None)
    assert satlock.replay(tmp_path) == by_the_network


def test_a_station_that_no_demand_names_is_left_alone():
    assert first_choice(only_a_b([(0, C, (0,), 9000)], 1)) == []


@pytest.mark.parametrize(("demands", "helps"), [(45, False), (8, True)])
def test_a_huge_constellation_samples_only_if_partners_are_scarce(demands, helps):
    scenario = all_pairs("53:1200/24/1", 0.1, rules={"relay": "stored"})
    ground = GroundSegment.of(scenario.changed(demands=scenario.demands[:demands]))
    lookahead = stored_lookahead.StoredLookahead(Plan.unsolved(ground.mission, ground.outlook))
    assert set(lookahead.helps) == {helps}
