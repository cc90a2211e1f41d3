from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import satlock
from satlock_world.scenario.scenario_text import scenario_text

EUROPE = Path(__file__).parents[1] / "cases/europe.toml"


def with_minimum(scenario):
    """Give the demand with most planned key a minimum of half that key."""
    planned = satlock.plan(scenario).expected_bits
    k, demands = planned.argmax(), list(scenario.demands)
    demands[k] = demands[k].changed(min_bits=int(planned[k] / 2))
    return scenario.changed(demands=demands), k


@pytest.mark.parametrize(
    ("source", "changes"),
    [("paper-high", {"replan_s": 3600}), (EUROPE, {"duration_s": 86_400})],
    ids=["slots", "contacts"],
)
def test_a_plans_odds_are_those_of_evaluate(cli, write, source, changes):
    scenario, k = with_minimum(satlock.load_scenario(source).changed(**changes))
    path = write("s.toml", scenario_text(scenario))
    odds = cli("plan", path, "--skies", 8, "--json").json()["odds"]
    bits = satlock.evaluate(path, ["coordinated"], seeds=8).policies["coordinated"].demand_bits
    stated = [[row[f"{p}_bits"] for row in odds["demands"]] for p in ("p10", "median", "p90")]
    assert stated == pytest.approx(np.percentile(bits, [10, 50, 90], axis=0))
    chance = (bits[:, k] >= scenario.demands[k].min_bits).mean()
    assert odds["demands"][k]["chance_of_min_bits"] == chance
    assert 0 < chance < 1


def test_plan_says_what_its_figures_are(cli, write):
    path = write("s.toml", scenario_text(with_minimum(satlock.load_scenario("paper-high"))[0]))
    flown, plain = (cli("plan", path, "--skies", skies).out for skies in (2, 0))
    assert "over 2 simulated skies" in flown and "Meets min_bits" in flown
    assert "too few to trust" in flown
    assert "simulated" not in plain and "not the mean" in plain
    assert "conditional on min_bits" in plain
    assert "conditional" not in cli("plan", "paper-high", "--skies", 0).out


def test_a_time_limit_counts_only_finished_skies(high_plan):
    odds = satlock.odds("paper-high", high_plan, time_limit_s=0)
    assert (odds["skies"], odds["demands"]) == (0, [])


def test_key_already_delivered_counts_toward_a_minimum():
    scenario, k = with_minimum(satlock.load_scenario("paper-high"))
    plan = satlock.plan(scenario)
    opening = replace(plan.opening, delivered=plan.mission.min_bits.copy())
    odds = satlock.odds(scenario, replace(plan, opening=opening), skies=8)
    assert odds["demands"][k]["chance_of_min_bits"] == 1


def test_another_scenarios_plan_is_refused(high_plan):
    with pytest.raises(satlock.InputError, match="differ from the plan's"):
        satlock.odds("micius", high_plan)
