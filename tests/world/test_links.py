import json
from datetime import datetime

import numpy as np
import pytest

import satlock
from satlock_world.links.finite_key import DecoyProtocol
from satlock_world.links.paper_link import PaperLink
from satlock_world.orbits.constellation import load_satellites
from satlock_world.orbits.geometry import Sites, Tracks


def test_the_paper_link_matches_the_check_values():
    bits = PaperLink().key_bits(
        np.array([[0.1], [0.01], [0.001], [0.0001]]), np.full((4, 1), 120.0)
    )
    assert bits.round().tolist() == [55_361_506, 5_248_833, 352_883, 0]


@pytest.mark.parametrize("index", range(15))
def test_the_finite_key_length_matches_satquma(data, index):
    vectors = json.loads((data / "vectors/finite_key.json").read_text())
    given, expected = (vectors["cases"][index][part] for part in ("inputs", "outputs"))
    protocol = DecoyProtocol(
        pulse_rate_hz=given["source_rate_hz"],
        intensities=[given[f"mu{k}"] for k in "123"],
        intensity_shares=[given[f"p{k}"] for k in "123"],
        key_basis_share=given["Px"],
        background_per_pulse=2 * given["Pec"],
        intrinsic_error=given["QBERI"],
        afterpulse_probability=given["Pap"],
        error_correction_factor=given["f_ec"],
        epsilon_secrecy=given["eps_s"],
        epsilon_correctness=given["eps_c"],
        tail_bound=given["bound"].lower(),
        error_correction={"block": "block", "logM": "binomial"}[given["ec_model"]],
    )
    if given["series"]:
        eta = np.array([vectors["series"][given["series"]]["eta"]])
    else:
        eta = np.full((1, given["duration_s"]), 10 ** (-given["loss_db"] / 10))
    eta = eta * 10 ** (-given["excess_loss_db"] / 10)
    block = protocol.block(eta, np.full(eta.shape, float(given["n_passes"])))
    found = (
        block.secret_bits / given["n_passes"],
        block.qber,
        block.phase_error,
        block.key_basis_detections,
        block.leaked_bits,
    )
    assert np.ravel(found) == pytest.approx(
        [expected[key] for key in ("SKL", "QBER", "phase_error", "nX", "lambdaEC")], rel=1e-6
    )


def test_the_micius_pass_of_19_december_2016():
    # Measured by Liao et al., Nature 549, 43 (2017). The pass was inside 1,200 km above about 19.5°.
    micius = satlock.load_scenario("micius")
    xinglong = micius.stations[0].changed(min_elevation_deg=19.5)
    [found] = satlock.passes(
        micius.changed(
            start="2016-12-19T16:40:00Z", duration_s=1200, stations=[xinglong], demands=[]
        )
    )
    time_s = datetime.fromisoformat(found["rise"]).timestamp() + np.arange(-60, 400, 0.1)
    position_km = Tracks(load_satellites(micius), time_s[0], time_s[-1]).at(np.array([0]), time_s)
    range_km = Sites.of([xinglong]).look(0, position_km)[1]
    assert found["min_range_km"] == pytest.approx(645, abs=1)
    assert 0.1 * (range_km <= 1200).sum() == pytest.approx(273, abs=2)
    assert 1 / 1.5 < found["detections"] / 3_551_136 < 1.5
    assert 1 / 1.5 < found["key_bits"] / 300_939 < 1.5


def test_night_only_takes_the_key_from_daylight_passes_and_a_pass_beats_its_slots():
    night = satlock.load_scenario("micius").changed(duration_s=86_400)
    always = night.changed(rules={"relay": "stored"})
    keys = [
        {(p["station"], p["rise"][11:13]): p["key_bits"] for p in satlock.passes(s)}
        for s in (night, always)
    ]
    assert keys[0]["Xinglong", "16"] == keys[1]["Xinglong", "16"] > 0
    by_day = [key for key in keys[1] if key[0] == "Xinglong" and key[1] < "08" and keys[1][key]]
    assert by_day
    assert not any(keys[0][key] for key in by_day)
    assert 0 < satlock.plan(night).mission.options.bits.sum() < sum(keys[0].values())


def test_noisy_low_ends_are_trimmed_from_a_pass():
    noisy = satlock.load_scenario("micius").changed(
        start="2016-12-19T16:40:00Z",
        duration_s=1200,
        link={"model": "decoy", "background_per_pulse": 4e-6},
        demands=[],
    )
    low, high = (
        satlock.passes(noisy.changed(stations=[noisy.stations[0].changed(min_elevation_deg=mask)]))[
            0
        ]["key_bits"]
        for mask in (0, 22)
    )
    assert low >= 0.99 * high > 0
