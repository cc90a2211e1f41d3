import json
from datetime import datetime, timedelta

import numpy as np
import pytest

import satlock
from satlock.flights.ground_segment import GroundSegment
from satlock_controller.decision.in_force import InForce
from satlock_controller.service.reports import implausibility
from satlock_controller.storage.orders import orders_of
from satlock_core.contacts.decoy import block_key
from satlock_core.errors import InputError
from satlock_core.mission.accounts import Accounts
from satlock_core.wire.messages import Report
from satlock_world.links.decoy_link import DecoyLink
from satlock_world.scenario.scenario_text import scenario_text

FLOWN = satlock.load_scenario("micius-flown")
DAY = FLOWN.changed(duration_s=86_400)
old_elements = pytest.mark.filterwarnings("ignore:.*more than two weeks")


def one_pass(given, tle, preset):
    latitude, longitude, altitude = given["station_lat_lon_alt_m"]
    station = {"latitude_deg": latitude, "longitude_deg": longitude, "altitude_m": altitude}
    links = {station.name: station.link for station in FLOWN.stations}
    own = links.get(given["station"]) or ({"receiver_diameter_m": 1.2} if "mic" in preset else None)
    scenario = FLOWN.changed(
        start=datetime.fromisoformat(given["rise"]) - timedelta(minutes=2),
        duration_s=900,
        constellation={"tle": "\n".join(tle)},
        link={"preset": preset},
        rules={},
        stations=[{"name": given["station"], "link": own, **station}],
        demands=[],
    )
    [found] = satlock.passes(scenario)
    return found


def micius_ratios(data, preset):
    lines = (data / "orbits/micius_2016_2017.tle").read_text().splitlines()
    sets = {
        datetime.strptime(line[18:23] + "Z", "%y%j%z").date(): lines[index : index + 2]
        for index, line in enumerate(lines)
        if line.startswith("1 ")
    }
    ratios = {"Xinglong": [], "Nanshan": [], "Delingha": [], "qber": []}
    for given in json.loads((data / "vectors/flown_passes.json").read_text())["micius"]:
        day = datetime.fromisoformat(given["rise"]).date()
        found = one_pass(given, sets[min(sets, key=lambda epoch: abs(epoch - day))], preset)
        ratios[given["station"]].append(found["peak_sifted_hz"] / 1e3 / given["peak_sifted_khz"])
        ratios["qber"].append(found["qber"] * 100 / given["qber_percent"])
    return np.array([np.log(ratios[name]).mean() for name in ("Xinglong", "Nanshan", "qber")])


@old_elements
def test_only_the_flown_preset_matches_micius_s_published_passes(data):
    assert abs(micius_ratios(data, "micius-flown")).max() < np.log(1.15)
    assert abs(micius_ratios(data, "micius")).max() > np.log(1.15)


@old_elements
def test_the_flown_preset_matches_jinan_1_s_keys_and_count_rates(data):
    given = json.loads((data / "vectors/flown_passes.json").read_text())["jinan1"]
    found = [one_pass(one, given["tle"], "jinan-1-flown") for one in given["passes"]]
    keys = np.divide(
        [f["key_bits"] for f in found], [p["measured"]["key_bits"] for p in given["passes"]]
    )
    assert np.median(abs(np.log(keys))) < np.log(1.5)
    range_km, rate_hz = np.array(given["pass_2022_09_25"]["range_km_and_detections_per_s"]).T
    sine = (6871**2 - 6371**2 - range_km**2) / (2 * 6371 * range_km)  # from 500 km up
    link = DecoyLink(preset="jinan-1-flown")
    rates = link.detections(link.downlink(np.degrees(np.arcsin(sine)), range_km), 1.0)
    assert abs(np.log(rates / rate_hz)).max() < np.log(1.3)


@pytest.mark.parametrize("share", [0.5, 0.7])
def test_both_bases_give_the_sum_of_each_one_s_key(share):
    eta, duration_s = np.array([[1e-3]]), np.array([[300.0]])
    each = sum(DecoyLink(key_basis_share=p).key_bits(eta, duration_s) for p in (share, 1 - share))
    both = DecoyLink(key_basis_share=share, both_bases=True)
    assert each > 0 and both.key_bits(eta, duration_s) == pytest.approx(each)
    assert block_key(both.protocol, both.counts(eta, duration_s)) == pytest.approx(each)


def test_an_aperture_as_wide_as_a_gaussian_beam_catches_86_percent():
    at = np.array([90.0]), np.array([100.0])
    caught = DecoyLink(beam="gaussian").downlink(*at) / DecoyLink().downlink(*at)
    assert caught == pytest.approx(0.8647, abs=1e-4)


def test_a_station_s_link_changes_only_its_own_passes_and_survives_init(tmp_path):
    first, *rest = DAY.stations
    wider = DAY.changed(
        stations=[first.changed(link=first.link.changed(receiver_diameter_m=2)), *rest]
    )
    (tmp_path / "wider.toml").write_text(scenario_text(wider))
    pairs = zip(satlock.passes(DAY), satlock.passes(tmp_path / "wider.toml"), strict=True)
    gains = {
        a["station"]: b["peak_sifted_hz"] / a["peak_sifted_hz"] for a, b in pairs if a["key_bits"]
    }
    assert gains.pop("Xinglong") == pytest.approx(4, rel=0.01)
    assert set(gains.values()) == {1}


def test_a_loss_file_is_interpolated_in_decibels_and_found_beside_its_scenario(tmp_path):
    (tmp_path / "loss.csv").write_text("elevation_deg,loss_db\n60,20\n20,40\n")
    (tmp_path / "own.toml").write_text('extends = "micius"\n[link]\nloss_file = "loss.csv"\n')
    link = satlock.load_scenario(tmp_path / "own.toml").link
    eta = link.downlink(np.array([19.0, 40.0, 80.0]), np.full(3, 700.0))
    assert eta / (0.16 * 0.5) == pytest.approx([0, 1e-3, 1e-2])
    (tmp_path / "loss.csv").write_text("elevation_deg,loss_db\n60,20\n20,-40\n")
    with pytest.raises(InputError, match="line 3: loss_db must lie between"):
        satlock.passes(tmp_path / "own.toml")


def test_the_shadow_rule_is_apart_from_the_station_s_darkness():
    def reasons(**rules):
        found = satlock.passes(DAY.changed(start="2016-12-21T00:00:00Z", rules=rules))
        assert all(bool(one["key_bits"]) != bool(one["no_key_reason"]) for one in found)
        return {one["no_key_reason"] for one in found} & {"daylight", "sunlit satellite"}

    assert reasons() == set()
    assert reasons(night_only=True, shadow_only=False) == {"daylight"}
    assert reasons(shadow_only=True) == {"sunlit satellite"}


def test_a_pass_s_range_is_the_key_at_the_deciles_of_its_loss():
    worse = DAY.link.changed(pointing_loss_db=3 + 1.2816 * DAY.link.scatter_db)
    low = [one["key_bits"] for one in satlock.passes(DAY.changed(link=worse))]
    assert any(low) and [one["key_bits_p10"] for one in satlock.passes(DAY)] == pytest.approx(
        low, abs=1
    )


def test_the_seed_draws_one_loss_for_each_pass_and_only_the_truth_and_the_bound_know_it():
    ground = GroundSegment.of(DAY, solver="highs", gap=0)
    sky, passes = ground.climate.sky("clear", ground.outlook, 0), ground.mission.passes
    heads = passes.row_of_slot_0 + passes.first

    def loss_db(seed):
        counts = ground.truth(sky, seed).mission.passes.counts
        signal, usual = (one[:, 0] - 2 * one[:, 2] for one in (counts, passes.counts))
        loss = -10 * np.log10(signal / usual)
        assert np.repeat(loss[heads], passes.end - passes.first) == pytest.approx(loss, abs=0.02)
        return loss[heads]

    losses = np.array([loss_db(seed) for seed in range(100)])
    assert np.array_equal(losses[3], loss_db(3))
    assert losses.mean() == pytest.approx(0, abs=0.3)
    assert losses.std(axis=0).mean() == pytest.approx(DAY.link.scatter_db, rel=0.1)
    best = ground.hindsight(sky, Accounts.empty(ground.mission), 3)
    scores = [
        ground.truth(sky, seed).score(best.chosen, []).accounts.pools.sum() for seed in (3, 4)
    ]
    assert scores[0] == best.yields.sum() != scores[1]
    steady = GroundSegment.of(DAY.changed(link=DAY.link.changed(scatter_db=0)))
    assert steady.truth(sky, 3).mission is steady.mission
    assert np.array_equal(steady.mission.passes.counts, passes.counts)


def test_a_very_good_night_s_report_is_believed_and_an_absurd_one_is_not():
    hazy = DAY.changed(link=DAY.link.changed(pointing_loss_db=9))
    usual = GroundSegment.of(hazy).mission
    good = GroundSegment.of(hazy.changed(link=hazy.link.changed(pointing_loss_db=0))).mission
    passes, bits = usual.passes, good.options.bits.astype(int)
    assert (bits > 10 * usual.options.bits + 100_000).any()
    none = np.zeros(len(passes))
    times_ms = usual.start_ms + usual.slot_ms * np.array([usual.earliest_start, passes.end])
    columns = [passes.satellite, passes.station, *times_ms]
    in_force = InForce(*columns, *[none] * (len(InForce._fields) - 4))
    for order, made in zip(orders_of(usual, "plan", 0, in_force), bits, strict=True):
        assert not implausibility(
            Report.model_construct(detections=10**10, secret_bits=made), order
        )
        assert implausibility(Report.model_construct(detections=10**10, secret_bits=10**8), order)


def test_changing_the_preset_leaves_nothing_of_the_old_one(tmp_path):
    assert FLOWN.link.changed(preset="jinan-1") == DecoyLink(model="decoy", preset="jinan-1")
    text = scenario_text(FLOWN).replace('preset = "micius-flown"', 'preset = "jinan-1"')
    (tmp_path / "edited.toml").write_text(text)
    assert satlock.load_scenario(tmp_path / "edited.toml").link.scatter_db == 0
