import itertools
import json
import shutil
from types import SimpleNamespace
from typing import get_args

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from satlock.flights.simulation import simulate
from satlock_controller.decision.model_files import load_model
from satlock_controller.decision.slots.guard import guard
from satlock_controller.decision.slots.option_arrays import option_arrays
from satlock_controller.decision.state import Observation
from satlock_controller.decision.step import prepare, step
from satlock_core.errors import InputError
from satlock_core.mission.outlook import Outlook
from satlock_core.mission.scoring import broken_rules, payoffs, score, yields
from satlock_core.names import Policy
from satlock_core.plan.plan import Plan
from satlock_core.solving.effort import Effort
from satlock_hil.devices.shot_noise import Measurement
from satlock_hil.devices.truth import Truth
from satlock_models import shipped
from satlock_planner.planning import hindsight
from satlock_training.coordinated import gains_now, pack
from support import as_record, mission_of, plan_of, random_mission, rescore

SEEDS = st.integers(0, 10**6)
RELAYS = st.sampled_from(["live", "stored"])
ALL_LINKS = np.ones((3, 3), dtype=bool)
MODEL_PATH = shipped("coordinated")[0]
MODEL = load_model(MODEL_PATH)
NO_NOISE = SimpleNamespace(measure=lambda option, bits: Measurement(1, 0.0, int(bits)))


def arrays(mission):
    return option_arrays(Plan.unsolved(mission, Outlook(np.ones((mission.slots, 3)), np.ones(3))))


def flown(mission, sky, policy, network=MODEL):
    return simulate(plan_of(mission), Truth(mission, sky, NO_NOISE), policy, network)


@given(SEEDS, RELAYS, st.sampled_from(["total", "max-min"]))
def test_no_policy_breaks_a_rule_or_beats_the_bound(seed, relay, objective):
    mission, sky = random_mission(seed, relay, slots=6, per_slot=8, objective=objective)
    plan, rng = plan_of(mission), np.random.default_rng(seed)
    best = hindsight(mission, sky, plan.opening, Effort("highs", gap=0))
    for policy in get_args(Policy):
        if policy == "independent" and relay == "stored":
            continue
        network = MODEL if policy == "coordinated" else lambda _: rng.random((3, 3), np.float32)
        chosen, pairings = simulate(plan, Truth(mission, sky, NO_NOISE), policy, network)
        # The plain scorer asserts that each slot is legal.
        assert (
            sum(rescore(as_record(mission, sky, chosen, pairings)).values())
            <= best.bound_bits + 0.1
        )
        assert (
            score(mission, payoffs(mission, sky), chosen, pairings).objective
            <= best.objective_bound + 0.1
        )


@given(SEEDS, RELAYS, st.lists(st.integers(-5, 40), max_size=20))
def test_the_guard_lets_nothing_illegal_through(seed, relay, proposed):
    mission, sky = random_mission(seed, relay, per_slot=9)
    available = ALL_LINKS.copy()
    available[2] = False
    proposal, pointing = np.array(proposed, dtype=np.int64), np.zeros(3, dtype=np.int64)
    chosen = guard(arrays(mission), 1, sky[1].astype(float), available, proposal, pointing)
    assert broken_rules(mission, 1, chosen.tolist()) == []
    assert payoffs(mission, sky).bits[chosen].all()
    assert 2 not in mission.options.satellites[chosen]


@given(SEEDS, RELAYS)
def test_the_kernels_gains_are_the_scorers(seed, relay):
    mission, sky = random_mission(seed, relay, slots=1, per_slot=9)
    pointing = np.random.default_rng(seed).integers(-1, 3, 3)
    options, gains = gains_now(
        arrays(mission), 0, sky[0].astype(float), ALL_LINKS, np.ones((3, 3)), pointing
    )
    scored = yields(mission, payoffs(mission, sky), np.arange(len(mission.options)), pointing)
    expected = {i: bits for i, bits in enumerate(scored) if bits and mission.options.undominated[i]}
    assert dict(zip(options, gains, strict=True)) == expected


@given(SEEDS, RELAYS)
def test_packing_finds_the_best_set_and_with_no_nodes_still_the_greedy_one(seed, relay):
    mission, _ = random_mission(seed, relay, slots=1, per_slot=16)
    values = mission.options.bits - 100_000
    options = np.arange(len(values))
    subsets = (list(s) for size in range(4) for s in itertools.combinations(options, size))
    best = max(values[s].sum() for s in subsets if not broken_rules(mission, 0, s))
    picked, capped = pack(arrays(mission), options, values, 10_000)
    assert (values[picked].sum(), capped) == (best, False)

    greedy = []
    for option in np.argsort(-values, kind="stable"):
        greedy += [option] * bool(
            values[option] > 0 and not broken_rules(mission, 0, [*greedy, option])
        )
    picked, capped = pack(arrays(mission), options, values, 0)
    assert broken_rules(mission, 0, options[picked].tolist()) == []
    assert values[picked].sum() >= values[greedy].sum()
    assert capped or values[picked].sum() == best


def test_the_network_gives_up_a_little_now_to_avoid_a_handover():
    mission = mission_of([(0, 0, (0,), 1000), (0, 1, (0,), 900), (1, 1, (0,), 5000)], 2)
    clear = np.ones((2, 3), dtype=bool)
    assert flown(mission, clear, "coordinated")[0].tolist() == [1, 2]
    assert flown(mission, clear, "greedy-global")[0].tolist() == [0, 2]


def test_the_controller_serves_a_minimum_first_and_then_the_total():
    rows = [
        (slot, target, (0,), bits)
        for slot in range(0, 12, 2)
        for target, bits in ((0, 1000), (1, 300))
    ]
    mission, clear = mission_of(rows, 12, minimums=(0, 500, 0)), np.ones((12, 3), dtype=bool)
    chosen, _ = flown(mission, clear, "coordinated")
    assert rescore(as_record(mission, clear, chosen)) == {"A-B": 4000, "B-C": 600, "A-C": 0}


def test_a_full_pool_loses_its_price_to_the_one_that_it_waits_for():
    mission = mission_of([(0, 0, (0,), 1000), (0, 1, (0,), 1000)], 1, relay="stored")
    for full in (0, 1):
        plan = plan_of(mission)
        accounts = plan.opening.copy()
        accounts.pools[0, full] = 50_000
        decision = step(
            prepare(plan, "coordinated", MODEL), Observation(0, np.ones(3), ALL_LINKS, accounts)
        )
        assert decision.chosen.tolist() == [1 - full]


@pytest.mark.parametrize("output", [None, np.nan, np.inf])
def test_a_missing_or_non_finite_model_falls_back_to_the_plan_and_says_so(output):
    mission = mission_of([(0, 0, (0,), 1000), (0, 1, (0,), 900), (1, 1, (0,), 5000)], 2)
    plan = plan_of(mission)
    network = output and (lambda inputs: np.full((len(inputs), 1), output, np.float32))
    decision = step(
        prepare(plan, "coordinated", network), Observation(0, np.ones(3), ALL_LINKS, plan.opening)
    )
    assert decision.chosen.tolist() == plan.schedule[:1].tolist() == [1]
    assert "following the plan" in decision.fallback


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sha256": "0" * 64}, "hash"),
        ({"feature_version": 99}, "feature version"),
        ({"reference_outputs": [[9.0]] * 8}, "reference outputs"),
        ({"reference_inputs": [[1.0]]}, "does not run"),
        ({"policy": "other"}, "bad manifest"),
    ],
)
def test_a_model_that_fails_its_manifest_is_refused(tmp_path, change, message):
    path = shutil.copy(MODEL_PATH, tmp_path / "own.onnx")
    manifest = json.loads(MODEL_PATH.with_suffix(".json").read_text())
    (tmp_path / "own.json").write_text(json.dumps(manifest | change))
    with pytest.raises(InputError, match=message):
        load_model(path)
