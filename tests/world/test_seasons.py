"""An outlook from a record follows the season and the hour, where the record supports that."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

import satlock
from satlock.flights.ground_segment import GroundSegment
from satlock.flights.sky_flights import SkyFlights
from satlock_world.scenario.schema import WeatherSettings
from satlock_world.weather.climate import Climate
from satlock_world.weather.cloud_files import read_clouds
from satlock_world.weather.cloud_record import CloudRecord
from satlock_world.weather.seasons import Seasons, covered_share

START = datetime(2024, 1, 1, tzinfo=UTC)
HOURS = np.arange(366 * 24)
TIME_S = START.timestamp() + HOURS * 3600.0
NEXT_YEAR_S = TIME_S + 366 * 86_400


def seasons_of(blocked, kept=slice(None)):
    return Seasons(CloudRecord("record", TIME_S[kept], blocked[kept].astype(float)), 0.625)


def with_record(write, blocked, start, kept=slice(None)):
    hourly = np.array(list(enumerate(blocked)))[kept].tolist()
    rows = (f"{START + timedelta(hours=h):%FT%RZ},{8 * one}\n" for h, one in hourly)
    path = write("record.csv", "time,cover_oktas\n" + "".join(rows))
    own = {"stations.Mumbai.cloud_file": path, "stations.Mumbai.cloud_probability": None}
    scenario = satlock.load_scenario("global").merged(own, start=start, duration_s=7200)
    return scenario.merged(rules={"night_only": False}), scenario.station("Mumbai")


@pytest.mark.parametrize("city", ["london", "mumbai", "seoul", "singapore", "tokyo"])
@pytest.mark.parametrize("half", [0, 1])
def test_alternate_days_predict_the_others_better_than_their_mean(data, city, half):
    record = read_clouds(data / f"weather/openmeteo_archive/{city}_2024.json", WeatherSettings())
    known, blocked = record.time_s // 86_400 % 2 == half, record.cover >= 0.625
    seasons = Seasons(CloudRecord(city, record.time_s[known], record.cover[known]), 0.625)
    brier = np.mean((seasons.chance_at(record.time_s[~known]) - blocked[~known]) ** 2)
    assert brier < np.mean((blocked.mean() - blocked[~known]) ** 2)


def test_mumbai_is_planned_as_overcast_in_july_and_clear_in_march(data):
    own = {
        "stations.Mumbai.cloud_file": data / "weather/openmeteo_archive/mumbai_2024.json",
        "stations.Mumbai.cloud_probability": None,
    }
    scenario = satlock.load_scenario("global").merged(own)
    for start, low, high in (
        ("2024-07-10", 0, 0.03),
        ("2027-07-10", 0, 0.03),
        ("2027-03-10", 0.85, 1),
    ):
        outlook = Climate(scenario.changed(start=f"{start}T00:00Z")).outlook()
        assert low <= outlook.clear_chance[:, scenario.station("Mumbai")].mean() <= high


def test_a_known_season_and_daily_cycle_are_recovered():
    truth = 0.5 + 0.3 * np.cos(HOURS * 2 * np.pi / 8766) + 0.15 * np.cos(HOURS * 2 * np.pi / 24)
    chance = seasons_of(np.random.default_rng(1).random(len(HOURS)) < truth).chance_at(NEXT_YEAR_S)
    assert np.sqrt(np.mean((chance - truth) ** 2)) < 0.04


@pytest.mark.parametrize("seed", range(5))
def test_weather_is_not_taken_for_a_season(seed):
    blocked = np.repeat(np.random.default_rng(seed).random(183) < 0.4, 48)
    assert seasons_of(blocked).chance_at(NEXT_YEAR_S).std() < 0.09


def test_a_short_record_keeps_its_overall_share():
    blocked = HOURS % 24 < 6
    assert seasons_of(blocked, slice(9 * 24)).chance_at(TIME_S) == pytest.approx(0.25)


def test_the_outlook_for_a_recorded_day_does_not_see_that_days_sky():
    summer, day = abs(HOURS / 24 - 180) < 60, HOURS // 24 == 20
    with_storm = summer | (abs(HOURS // 24 - 20) <= 3)
    chances = [seasons_of(one).chance_at(TIME_S[day]).mean() for one in (summer, with_storm)]
    assert chances[1] == pytest.approx(chances[0], abs=0.005)
    assert seasons_of(with_storm).chance_at(NEXT_YEAR_S[day]).mean() > chances[0] + 0.15


@pytest.mark.parametrize(
    ("kept", "words"),
    [
        (HOURS < 150 * 24, r"3\d days from any time of year"),
        (abs(HOURS % 24 - 12) <= 4, "8 hours from any time of day"),
        (abs(HOURS // 24 - 182) <= 2, "fewer than 10 days"),
    ],
)
def test_a_record_that_says_little_of_the_window_brings_a_warning(write, kept, words):
    scenario, mumbai = with_record(write, np.ones_like(HOURS), "2026-07-01T00:00Z", kept)
    with pytest.warns(satlock.SatlockWarning, match=f"{words}.* at Mumbai"):
        assert Climate(scenario).outlook().clear_chance[:, mumbai] == pytest.approx(0)


def test_a_summary_warns_of_a_missing_season(write):
    scenario, mumbai = with_record(write, HOURS % 2, START, abs(HOURS // 24 - 200) > 45)
    with pytest.warns(satlock.SatlockWarning, match="samples for only 75% of the time"):
        satlock.weather(scenario.stations[mumbai].cloud_file)


@pytest.mark.parametrize("step_h", [1, 6])
def test_years_are_folded_into_one_to_see_what_they_cover(step_h):
    hours = np.arange(0, 5 * 8766, step_h)
    month = hours % 8766 // 730.5

    def covered(kept):
        return covered_share(CloudRecord("", START.timestamp() + 3600.0 * hours[kept], hours[kept]))

    assert covered(month % 5 == hours // 8766) == pytest.approx(1, abs=0.03)  # a typical year
    assert covered(month >= 3) == pytest.approx(0.75, abs=0.03)


def test_an_evaluation_moves_the_outlook_with_the_recorded_sky(write):
    scenario, mumbai = with_record(write, [0] * 60 * 24 + [1] * 60 * 24, "2024-01-10T00:00Z")
    ground = GroundSegment.of(scenario)
    flights = SkyFlights(ground, None, {}, "recorded", onboard=False)
    early, late = (flights._ground_on(day)[0].outlook.clear_chance[0, mumbai] for day in (0, 100))
    assert early > 0.95 > 0.05 > late
