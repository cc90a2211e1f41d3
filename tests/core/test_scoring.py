import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from satlock_core.mission.accounts import Accounts, Pairing
from satlock_core.mission.scoring import broken_rules, payoffs, score, slot_yields, yields
from satlock_core.pairing.closing import closing_pairings
from support import as_record, mission_of, random_mission, rescore

CLEAR = np.ones((3, 3), dtype=bool)


def total(mission, chosen, sky=CLEAR, pairings=()):
    return score(mission, payoffs(mission, sky), np.array(chosen), pairings).total_bits


def test_a_handover_costs_half_of_the_largest_clear_option_through_the_satellite():
    mission = mission_of([(0, 0, (0,), 100), (1, 0, (0,), 80), (1, 1, (0,), 60)], 3)
    assert total(mission, [0, 1]) == 180
    assert total(mission, [0, 2]) == 100 + 60 - 40
    a_clouds_over = np.array([[1, 1, 1], [0, 1, 1], [1, 1, 1]], dtype=bool)
    assert total(mission, [0, 2], a_clouds_over) == 100 + 60 - 30


def test_an_idle_slot_avoids_the_handover():
    assert total(mission_of([(0, 0, (0,), 100), (2, 1, (0,), 60)], 3), [0, 1]) == 160


def test_a_pairing_takes_from_both_pools_and_no_more_than_they_hold():
    mission = mission_of([(0, 0, (0,), 100), (1, 1, (0,), 60)], 3, relay="stored")
    assert total(mission, [0, 1], pairings=[Pairing(2, 0, 0, 500)]) == 30
    assert total(mission, [0, 1], pairings=[Pairing(1, 0, 0, 500)]) == 0
    assert total(mission, [0, 1], pairings=[Pairing(2, 1, 0, 500)]) == 0


def test_each_kind_of_overuse_is_named():
    rows = [(0, 0, (0,), 1), (0, 0, (1,), 1), (0, 1, (0,), 1), (1, 0, (0,), 1)]
    mission = mission_of(rows, 2)
    assert broken_rules(mission, 0, [1, 2]) == []
    assert "A-B takes 2" in broken_rules(mission, 0, [0, 1])[0]
    assert "S0 takes 2" in broken_rules(mission, 0, [0, 2])[0]
    assert "does not belong" in broken_rules(mission, 0, [3])[0]
    assert "B takes 2" in broken_rules(mission_of(rows, 2, terminals=(3, 1, 3)), 0, [1, 2])[0]


@given(
    st.integers(0, 10**6), st.sampled_from([("live", None), ("stored", None), ("stored", 400_000)])
)
def test_the_scorer_agrees_with_a_plain_one_and_conserves_key(seed, kind):
    mission, sky = random_mission(seed, kind[0], slots=8, pool_capacity_bits=kind[1])
    rng, chosen = np.random.default_rng(seed), []
    for slot in range(mission.slots):
        taken = []
        for option in rng.permutation(mission.options.in_slot(slot)).tolist():
            taken += [] if broken_rules(mission, slot, [*taken, option]) else [option]
        chosen += sorted(taken)
    pairings = [
        Pairing(*rng.integers([9, 3, 3, 10**6]).tolist()) for _ in range(12 * (kind[0] == "stored"))
    ]
    scored = score(mission, payoffs(mission, sky), np.array(chosen), pairings)
    plain = rescore(as_record(mission, sky, chosen, pairings))
    assert scored.accounts.delivered.tolist() == pytest.approx(list(plain.values()))
    if kind[0] == "stored":
        pools = scored.accounts.pools
        assert pools.min() >= 0
        assert scored.yields.sum() == 2 * scored.total_bits + pools.sum() + scored.dropped_bits


@pytest.mark.parametrize(
    ("rules", "delivered"),
    [
        ({}, [100, 0, 0]),
        ({"weights": (1, 1, 3)}, [40, 0, 60]),
        ({"objective": "max-min"}, [70, 30, 30]),
    ],
)
def test_the_closing_pairing_follows_the_objective(rules, delivered):
    mission = mission_of([], 1, relay="stored", **rules)
    accounts = Accounts.empty(mission)
    accounts.pools[0] = [100, 100, 60 * bool(rules)]
    for pairing in closing_pairings(mission, accounts):
        assert accounts.pair(mission, pairing) == pairing.bits
    assert accounts.delivered.tolist() == delivered


@pytest.mark.parametrize("relay", ["live", "stored"])
@given(seed=st.integers(0, 10**6), pointing=st.lists(st.integers(-1, 2), min_size=3, max_size=3))
def test_one_slots_yields_are_the_scorers(relay, seed, pointing):
    (mission, sky), pointing = random_mission(seed, relay), np.array(pointing)
    worth, chosen = payoffs(mission, sky), []
    for option in mission.options.in_slot(1):
        chosen += [option] * (not broken_rules(mission, 1, [*chosen, option]))
    whole = yields(mission, worth, np.array(chosen, dtype=np.int64), pointing)
    assert slot_yields(mission, worth, chosen, pointing) == whole.tolist()
