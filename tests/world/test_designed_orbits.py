"""A designed orbit has the local time that its scenario states, or else the user is warned."""

import warnings
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from skyfield.api import EarthSatellite, load, wgs84
from skyfield.searchlib import find_discrete

import satlock
from satlock_world.orbits.constellation import load_satellites
from satlock_world.orbits.designed import local_time

TIMES = load.timescale()
DECEMBER = "2026-12-21T00:00:00Z"
pytestmark = pytest.mark.filterwarnings("error::satlock.SatlockWarning")


def europe(start="2026-09-21T00:00:00Z", **constellation):
    base = satlock.load_scenario("europe")
    return base.merged(start=start, duration_s=86_400, constellation=constellation)


def minutes_off(orbit, after, ltan):
    """Return how far from `ltan` Skyfield finds the mean local time of the next ascending node."""
    satellite = EarthSatellite(*orbit.tle().split("\n"), ts=TIMES)

    def north(time):
        return wgs84.latlon_of(satellite.at(time))[0].degrees > 0

    north.step_days = 0.01
    span = TIMES.from_datetimes([after, after + timedelta(hours=4)])
    times, norths = find_discrete(span[0], span[1], north, epsilon=1e-6)
    node = times[norths == 1][0]
    hours = (node.ut1 + 0.5) % 1 * 24 + wgs84.latlon_of(satellite.at(node))[1].degrees / 15
    return abs((hours * 60 - int(ltan[:2]) * 60 - int(ltan[3:]) + 720) % 1440 - 720)


@pytest.mark.parametrize("month", range(1, 13))
def test_skyfield_finds_the_stated_local_time_at_the_epoch_and_a_year_later(month):
    start = datetime(2026, month, 2 * month, month, 7, tzinfo=UTC)
    ltan, altitude_km = f"{7 * month % 24:02}:{5 * month % 60:02}", (300, 500, 800, 2000)[month % 4]
    scenario = europe(start, walker="sso:1/1/0", ltan=ltan, altitude_km=altitude_km)
    [orbit] = load_satellites(scenario)
    assert minutes_off(orbit, start, ltan) < 0.1
    assert minutes_off(orbit, start + timedelta(days=365), ltan) < 1
    assert local_time(scenario)[1:] == (ltan, 0)


def test_the_printed_local_time_of_a_drifting_orbit_is_skyfields():
    scenario = europe(DECEMBER, walker="53:1/1/0", ltan="22:30", epoch="2026-12-01T00:00:00Z")
    [orbit], shown = load_satellites(scenario), local_time(scenario)
    assert shown.drift_s_per_day == pytest.approx(-1340, abs=10)
    assert minutes_off(orbit, scenario.start, shown.ltan) < 2
    assert minutes_off(orbit, scenario.start, "22:30") > 400


def test_raan_places_the_first_plane_and_the_others_follow():
    orbits = load_satellites(europe(walker="SSO:3/3/0", raan_deg=-30))
    assert [one.ascending_node_deg for one in orbits] == [330, 90, 210]
    assert orbits[0].inclination_deg == pytest.approx(97.4, abs=0.02)


def test_with_an_epoch_a_later_start_flies_the_same_satellites():
    first = europe(walker="sso:1/1/0", ltan="23:00", epoch="2026-09-21T00:00:00Z")
    later = first.merged(start="2026-09-21T12:00:00Z", duration_s=43_200)

    def rises(scenario):
        found = [row["rise"][:-1] for row in satlock.passes(scenario) if row["rise"][11:13] >= "13"]
        return np.array(found, "datetime64[ms]").astype(float)

    assert len(rises(first)) > 5
    assert rises(later) == pytest.approx(rises(first), abs=200)
    assert rises(later.merged({"constellation.epoch": None}))[0] != pytest.approx(
        rises(first)[0], abs=60_000
    )


def test_a_night_mission_is_warned_when_the_date_has_set_its_local_time(cli):
    with pytest.warns(satlock.SatlockWarning, match=r"2026-12-21 has set .* 18:02.*ltan"):
        planned = cli("plan", "europe", "--set", f"start={DECEMBER}", "--skies", 0)
    assert "local time (ltan) of 18:02" in planned.out
    stated = "--set", f"start={DECEMBER}", "--set", "constellation.ltan=00:00"
    assert "local time (ltan) of 00:00" in cli("passes", "europe", *stated).out
    summary = cli("plan", "europe", *stated, "--set", "duration_s=86400", "--skies", 0, "--json")
    assert summary.json()["orbit"]["ltan"] == "00:00"
    assert summary.json()["total_bits"] > 100_000


def test_nobody_else_is_warned():
    by_day = europe(DECEMBER).merged(rules={"night_only": False})
    with warnings.catch_warnings(record=True) as given:
        for scenario in europe(), by_day, europe(DECEMBER, raan_deg=0):
            load_satellites(scenario)
    assert given == []


def test_a_child_replaces_the_node_and_given_orbits_drop_it(write):
    parent = europe(ltan="22:30", epoch=DECEMBER)
    assert parent.merged(constellation={"raan_deg": 5}).constellation.ltan is None
    assert parent.merged(constellation={"walker": "sso:2/1/0"}).constellation.ltan == "22:30"
    assert local_time(parent.merged(constellation={"file": "any.tle"})) is None
    bare = write("bare.toml", 'extends = "europe"\n[constellation]\nltan = 22:30:00\n')
    assert local_time(satlock.load_scenario(bare)).ltan == "22:30"


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"ltan": 22.5}, "ltan: '22.5' is not a time"),
        ({"ltan": "10:30 pm"}, "24-hour clock"),
        ({"ltan": "24:30"}, "24-hour clock"),
        ({"ltan": "22:30", "raan_deg": 3}, "keep one"),
        ({"file": "any.tle", "ltan": "22:30"}, "ltan is for a walker"),
        ({"epoch": "2026-01-01T00:00:00"}, "epoch: has no time zone"),
        ({"walker": "sso:1/1/0", "altitude_km": 8000}, "no orbit at 8000 km is sun-synchronous"),
        ({"walker": "sso:1/0/0"}, "planes must divide"),
    ],
)
def test_a_design_that_makes_no_sense_is_refused(keys, words):
    with pytest.raises(satlock.InputError, match=words):
        load_satellites(europe(**keys))
