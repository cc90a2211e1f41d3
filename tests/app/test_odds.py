"""An evaluation's percentiles, and its intervals over recorded windows."""

import json

import numpy as np
import pytest
from scipy import stats

import satlock
from satlock.results.evaluation import Results, margin
from satlock_core.mission.outlook import Outlook
from satlock_world.weather.climate import Climate
from satlock_world.weather.markov import markov_sky


def recorded(folder, clear, days):
    """Return a scenario whose stations share an hourly record that begins at its start."""
    base = satlock.load_scenario("paper-low")
    times = np.datetime64(base.start_ms, "ms").astype("M8[s]") + np.arange(len(clear)) * 3600
    rows = (f"{time}Z,{0 if one else 100}\n" for time, one in zip(times, clear, strict=True))
    path = folder / "cloud.csv"
    path.write_text("time,cloud_cover\n" + "".join(rows))
    stations = [station.changed(cloud_file=path) for station in base.stations]
    return base.changed(stations=stations, duration_s=days * 86_400, slot_s=3600)


def records(hours, count, persistence):
    """Return skies [hours, count] that are clear half the time, with a two-minute persistence."""
    return markov_sky(Outlook(np.full((hours, count), 0.5), np.full(count, persistence**30)), 0)


def test_the_odds_are_percentiles_and_the_share_of_skies_with_no_key():
    bits = np.array([0, 0, 0, 10, 20, 30, 40, 50, 60, 70, 80.0])
    odds = {"p10_bits": 0, "median_bits": 30, "p90_bits": 70, "chance_of_none": 3 / 11}
    assert Results(bits, bits, bits[:, None]).odds() == pytest.approx(odds)


def test_the_odds_reach_the_terminal_the_json_and_the_report(cli, tmp_path):
    shown = cli(
        "evaluate", "paper-low", "--policy", "greedy", "--seeds", "5", "--out", tmp_path
    ).out
    row = json.loads((tmp_path / "evaluation.json").read_text())["policies"]["greedy"]
    assert row["p10_bits"] < row["median_bits"] < row["p90_bits"]
    assert "Chance of no key" in shown
    assert "Chance of no key" in (tmp_path / "report.html").read_text()
    assert "chance_of_none" in (tmp_path / "policies.csv").read_text()


def test_independent_skies_get_students_interval():
    samples = np.random.default_rng(0).random(12)
    assert margin(samples) == pytest.approx(stats.t.ppf(0.975, 11) * stats.sem(samples))


@pytest.mark.parametrize(
    ("days", "seeds", "persistence"),
    [(7, 30, 0.99), (7, 100, 0.99), (3, 30, 0.995), (14, 120, 0.85), (1, 60, 0.999)],
)
def test_intervals_over_recorded_windows_cover_the_true_mean(tmp_path, days, seeds, persistence):
    skies = records((seeds + days) * 24, 1000, persistence)
    related = Climate(recorded(tmp_path, skies[:, 0], days)).related_days()
    daily = skies.reshape(-1, 24, 1000).mean(axis=1)
    windows = np.array([daily[n : n + days].mean(axis=0) for n in range(seeds)]).T
    honest, naive = (
        np.mean([abs(one.mean() - 0.5) <= margin(one, span) for one in windows])
        for span in (related, 0)
    )
    print(related, honest, naive)
    assert naive < 0.9 <= honest < 0.98


def test_too_few_independent_windows_give_no_interval(tmp_path):
    scenario = recorded(tmp_path, records(24 * 12, 1, 0.99)[:, 0], 5)
    summary = satlock.evaluate(scenario, ["greedy"], seeds=6, weather="recorded").summary()
    assert summary["bound_bits"] > 0
    assert summary["bound_bits_ci95"] is None
    assert summary["policies"]["greedy"]["share_of_bound_ci95"] is None
