"""Contacts in the world and in the core: passes, horizons, the rules and the plan file."""

import hashlib
import math
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from skyfield.api import EarthSatellite, load, wgs84

import satlock
from satlock_core.contacts.decoy import block_key
from satlock_core.contacts.scoring import broken_contact_rules, contact_yields
from satlock_core.files.codec import pack, unpack
from satlock_core.mission.outlook import Outlook
from satlock_core.plan.plan import Plan
from satlock_core.plan.plan_file import decode_plan, encode_plan
from satlock_core.times import iso, to_datetime
from satlock_world.build import build_mission
from satlock_world.orbits.constellation import load_satellites
from satlock_world.orbits.geometry import Sites, Tracks
from satlock_world.passes.downlinks import transmittance

CASES = Path(__file__).parents[1] / "cases"
EUROPE = satlock.load_scenario(CASES / "europe.toml")
DAY = EUROPE.changed(duration_s=86_400)


def ruled(scenario=DAY, **rules):
    return scenario.changed(rules=scenario.rules.changed(**rules))


def plan_for(mission):
    return Plan.unsolved(mission, Outlook(np.ones((mission.slots, 10)), np.ones(10)))


def whole(mission, index):
    passes = mission.passes
    return np.array(
        [
            [
                passes.satellite[index],
                passes.station[index],
                mission.earliest_start[index],
                passes.end[index],
            ]
        ]
    )


@pytest.fixture(scope="module")
def day():
    return build_mission(DAY)


@pytest.mark.parametrize(
    ("name", "passes"), [("europe", 127), ("europe-weak", 127), ("europe-24", 969)]
)
def test_the_passes_match_the_check_values(name, passes):
    assert len(build_mission(satlock.load_scenario(CASES / f"{name}.toml")).passes) == passes


@given(st.integers(0, 10**6))
def test_a_contact_is_one_block_of_the_slots_after_its_setup_that_had_lock(day, seed):
    rng = np.random.default_rng(seed)
    [[satellite, station, earliest, last]] = whole(day, rng.integers(len(day.passes)))
    start, end = np.sort(rng.choice(np.arange(earliest, last + 1), 2, replace=False))
    sky = rng.random((day.slots, 10)) < 0.95
    time_s = DAY.start_ms / 1000 + (np.arange(start, end) + 0.5) * 10
    position_km = Tracks(load_satellites(DAY), time_s[0] - 60, time_s[-1] + 60).at(
        np.array([0]), time_s
    )
    eta, allowed = transmittance(DAY, Sites.of(DAY.stations), station, position_km, time_s)
    locked = [
        t >= start + 6 and sky[max(0, t - 2) : t + 1, station].all() for t in range(start, end)
    ]
    [bits] = DAY.link.key_bits(eta[None, :], 10.0 * (allowed & locked)[None, :])
    assert contact_yields(day, sky, np.array([[satellite, station, start, end]])) == pytest.approx(
        bits, abs=2, rel=1e-5
    )


def test_the_quick_binomial_correction_is_within_a_hundredth_of_the_exact_one():
    link = DAY.link.changed(error_correction="binomial", error_correction_factor=1)
    eta, duration_s = np.logspace(-4, -2, 9)[:, None], np.full((9, 1), 200.0)
    exact = link.key_bits(eta, duration_s)
    assert exact.min() > 0
    assert (exact < link.changed(error_correction="block").key_bits(eta, duration_s)).all()
    assert block_key(link.protocol, link.counts(eta, duration_s)) == pytest.approx(exact, rel=0.01)


def test_each_broken_rule_is_named(day):
    first, second = whole(day, 0), whole(day, 1)
    assert broken_contact_rules(day, first) == []
    assert "finds P1S1 taken" in broken_contact_rules(day, np.vstack([first, second]))[0]
    assert "lies in no pass" in broken_contact_rules(day, first + np.array([0, 0, 0, 600]))[0]
    assert "too long" in broken_contact_rules(build_mission(ruled(max_contact_s=75)), first)[0]


def test_durations_round_up_and_a_station_may_need_longer():
    stations = [
        DAY.stations[0].changed(setup_s=91),
        DAY.stations[1].changed(setup_s=5),
        *DAY.stations[2:],
    ]
    rules = build_mission(ruled(setup_s=41, reacquire_s=1).changed(stations=stations)).contact_rules
    assert (rules.setup_slots[:3], rules.reacquire_slots) == ((10, 5, 5), 1)


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        (ruled(relay="live"), 'needs relay = "stored"'),
        (DAY.changed(link={"model": "paper"}), "decoy"),
        (ruled(max_contact_s=60), "at least 70"),
        (
            ruled(night_only=False).changed(
                constellation={"walker": "0:1/1/0", "altitude_km": 35786},
                stations=[s.changed(longitude_deg=0) for s in DAY.stations],
            ),
            "lengthen slot_s",
        ),
    ],
)
def test_what_contacts_cannot_do_is_refused_with_the_reason(scenario, message):
    with pytest.raises(satlock.InputError, match=message):
        build_mission(scenario)


def test_an_outage_keeps_out_a_contacts_setup_too(day):
    best = int(day.options.bits.argmax())
    [[satellite, station, start, end]] = whole(day, best)
    times = {key: iso(day.time_ms(int(start) + 15) + ms) for key, ms in (("start", 1), ("end", 2))}
    mission = build_mission(DAY.changed(outages=[{"name": day.stations[station], **times}]))
    contacts = [(start, start + 15), (start + 16, end), (start, start + 16), (start + 15, end)]
    legal = [
        not broken_contact_rules(mission, np.array([[satellite, station, *span]]))
        for span in contacts
    ]
    assert legal == [True, True, False, False]


def test_a_part_of_a_mission_scores_as_the_whole_does(day):
    contact, sky = whole(day, int(day.options.bits.argmax())), np.ones((day.slots, 10), bool)
    contact[0, 2] += 10
    first = int(contact[0, 2])
    part = day.between(first, first + 500)
    assert (
        contact_yields(part, sky, contact - [0, 0, first, first])
        == contact_yields(day, sky, contact)
        > 0
    )


def test_a_horizon_hides_what_skyfield_puts_behind_it(day):
    horizon = [[20, 35], [120, 0], [200, 30], [300, 15]]
    walled = DAY.changed(stations=[station.changed(horizon=horizon) for station in DAY.stations])
    rows, kept = (
        m.passes.link_slots(np.arange(len(m.passes))) for m in (day, build_mission(walled))
    )
    scale, seen = load.timescale(), set(zip(kept.station, kept.slot, strict=True))
    satellite, hidden = EarthSatellite(*day.geometry.tles[0].splitlines(), ts=scale), 0
    for station, slot, look_deg in list(zip(rows.station, rows.slot, rows.look_deg, strict=True))[
        ::5
    ]:
        site, time = (
            day.geometry.sites[station],
            scale.from_datetime(to_datetime(day.time_ms(slot) + 5000)),
        )
        up, around, _ = (
            (satellite - wgs84.latlon(site.latitude_deg, site.longitude_deg)).at(time).altaz()
        )
        assert look_deg[1] == pytest.approx(up.degrees, abs=0.05)
        assert abs((look_deg[0] - around.degrees + 180) % 360 - 180) * math.cos(up.radians) < 0.05
        skyline = np.interp(around.degrees, [-60, 20, 120, 200, 300, 380], [15, 35, 0, 30, 15, 35])
        assert abs(up.degrees - skyline) < 0.1 or ((station, slot) in seen) == (
            up.degrees > skyline
        )
        hidden += (station, slot) not in seen
    assert 0 < hidden < len(rows.slot) / 5
    assert (
        0
        < sum(p["key_bits"] for p in satlock.passes(walled))
        < sum(p["key_bits"] for p in satlock.passes(DAY))
    )


def test_a_contact_plan_survives_its_file_and_a_bad_one_is_refused(day):
    plan = replace(plan_for(day), schedule=whole(day, 0))
    loaded = decode_plan(data := encode_plan(plan))
    assert (unpack(data)[1], encode_plan(loaded), loaded.mission.digest) == (2, data, day.digest)
    for wrong in (
        replace(plan, schedule=np.vstack([whole(day, 0), whole(day, 1)])),
        replace(plan, schedule=whole(day, 0) + np.array([5, 0, 0, 0])),
        plan_for(replace(day, passes=replace(day.passes, end=day.passes.end + 1))),
        plan_for(replace(day, contact_rules=replace(day.contact_rules, setup_slots=(1,)))),
    ):
        with pytest.raises(satlock.InputError, match="not valid"):
            decode_plan(encode_plan(wrong))
    cut = zlib.compress(pack(plan))[:-9]
    with pytest.raises(satlock.InputError, match="cut short"):
        decode_plan(pack(("satlock-plan", 2, hashlib.sha256(cut).digest(), cut)))
