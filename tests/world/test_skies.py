"""Simulated skies, and the beliefs that must agree with them."""

from dataclasses import replace

import numpy as np
import pytest

import satlock
from satlock.flights.ground_segment import GroundSegment
from satlock_controller.decision.belief import clear_given
from satlock_core.mission.outlook import Outlook
from satlock_core.plan.plan import Plan
from satlock_core.plan.plan_file import decode_plan, encode_plan
from satlock_world.weather import markov
from satlock_world.weather.climate import Climate
from satlock_world.weather.markov import markov_sky

FORECAST = np.array([1, 0.9, 0.6, 0.6, 0.5, 0.3, 0, 0, 0.4, 0.8, 1, 0.2])
PAYERNE = {1: 0.92, 2: 0.88, 6: 0.81, 10: 0.78, 30: 0.70, 60: 0.65, 180: 0.51}  # by minutes


@pytest.fixture(params=[0.0, 0.3], ids=["steady", "flickering"])
def many(request):
    """Return stations under one changing forecast, each an independent trial, and their skies."""
    chance = np.tile(FORECAST[:, None], 60_000)
    outlook = Outlook(chance, np.full(60_000, 0.95), chance, request.param, 0.7)
    return outlook, markov_sky(outlook, 0)


def test_every_slot_is_clear_as_often_as_forecast(many):
    _, sky = many
    assert sky.mean(axis=1) == pytest.approx(FORECAST, abs=0.008)
    assert not sky[FORECAST == 0].any()
    assert sky[FORECAST == 1].all()


@pytest.mark.parametrize("seen", [False, True])
def test_beliefs_after_a_reading_match_the_skies(many, seen):
    outlook, sky = many
    believed = outlook.after(3, sky[2]).clear_chance[:, sky[2] == seen][:, 0]
    assert sky[3:, sky[2] == seen].mean(axis=1) == pytest.approx(believed, abs=0.012)
    in_kernels = [clear_given(outlook, 0, float(seen), 2, slot) for slot in range(3, 12)]
    assert in_kernels == pytest.approx(believed)


def test_the_chance_of_staying_clear_matches_the_skies(many):
    outlook, sky = many
    first, end = np.array([(0, 4), (2, 3), (2, 6), (4, 8), (8, 11)]).T
    shares = [sky[a:b].all(axis=0).mean() for a, b in zip(first, end, strict=True)]
    assert outlook.stays_clear(np.zeros(5, int), first, end) == pytest.approx(shares, abs=0.01)


def test_a_reading_that_was_forecast_as_impossible_persists():
    chance = np.array([[0.0, 1.0], [0.5, 0.5]])
    later = Outlook(chance, np.ones(2), chance).after(1, np.array([True, False]))
    assert later.clear_chance.tolist() == [[1, 0]]


def test_a_steady_outlook_gives_the_sky_of_a_chain_that_keeps_its_state():
    outlook = Outlook(np.tile([0.7, 0.4], (500, 1)), np.array([0.85, 0.5]))
    draws = np.random.default_rng([1, 7]).random((500, 2, 2))
    expected = draws[:, 0] < outlook.clear_chance
    for slot in range(1, 500):
        kept = draws[slot, 1] < outlook.persistence
        expected[slot, kept] = expected[slot - 1, kept]
    assert (markov_sky(outlook, 7) == expected).all()


@pytest.mark.parametrize("slot_s", [10, 60])
def test_flicker_gives_the_correlations_measured_at_payerne(slot_s):
    weather = {"persistence": 0.995, "flicker": 0.12}
    outlook = Climate(
        satlock.load_scenario("paper-low").changed(slot_s=slot_s, weather=weather)
    ).outlook()
    shape = 200 * 60 // slot_s, 4000
    persistence = np.full(shape[1], outlook.persistence[0])
    sky = markov_sky(
        replace(outlook, clear_chance=np.full(shape, 0.39), persistence=persistence), 0
    )
    found = {lag: np.corrcoef(sky[0], sky[lag * 60 // slot_s])[0, 1] for lag in PAYERNE}
    print(found)
    assert found == pytest.approx(PAYERNE, abs=0.05)


def test_a_plan_keeps_its_forecast_and_flicker_and_refuses_bad_ones():
    ground = GroundSegment.of(satlock.load_scenario("paper-low").changed(weather={"flicker": 0.12}))
    outlook = replace(ground.outlook, forecast=ground.outlook.clear_chance)
    kept = decode_plan(encode_plan(Plan.unsolved(ground.mission, outlook))).outlook
    assert (kept.flicker, kept.spell_persistence) == (0.12, outlook.spell_persistence)
    assert (kept.forecast == outlook.forecast).all()
    for name, bad in {"flicker": 2.0, "forecast": outlook.forecast[1:]}.items():
        with pytest.raises(satlock.InputError, match=name):
            decode_plan(encode_plan(Plan.unsolved(ground.mission, replace(outlook, **{name: bad}))))


@pytest.mark.parametrize("flicker", [0.0, 0.3])
def test_a_sky_drawn_in_spans_is_the_one_drawn_slot_by_slot(monkeypatch, flicker):
    slots, stations = 200, 3
    outlook = Outlook(np.full((slots, stations), 0.5), np.full(stations, 0.9), None, flicker, 0.7)
    rng = np.random.default_rng([1, 7])
    slow, change = rng.random((slots, 2, stations)).swapaxes(0, 1)
    own, kind, spell = rng.random((3, slots, stations))
    for slot in range(1, slots):
        for draws, kept in (slow, change < 0.9), (own, spell < 0.7), (kind, spell < 0.7):
            draws[slot] = np.where(kept[slot], draws[slot - 1], draws[slot])
    for draws_per_span in 1, 50, 10**6:
        monkeypatch.setattr(markov, "_DRAWS_PER_SPAN", draws_per_span)
        assert np.array_equal(markov_sky(outlook, 7), np.where(kind < flicker, own, slow) < 0.5)
