import json
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

import satlock
from satlock_core.errors import InputError, SatlockWarning
from satlock_world.orbits.constellation import load_satellites, read_orbits
from satlock_world.orbits.geometry import Tracks, propagate
from satlock_world.passes.listing import find_passes

CASES = Path(__file__).parents[1] / "cases/inputs"
FROM_TLE = satlock.load_scenario(CASES / "falling.toml").changed(
    constellation={"file": CASES / "falling.tle", "select": ["TESTSAT"]}
)
RADIO = '\n[radio]\ncommand_stations = ["North"]\n'
START_S = FROM_TLE.start_ms / 1000


def sampled(step_s=60, first_s=0, last_s=86_400, system="UTC", ahead_s=0, burn_s=np.inf):
    """Return TESTSAT as an OEM, pushed north by 50 m/s at `burn_s`."""
    after_s = np.arange(first_s, last_s + 1, step_s)
    [position_km], [velocity_km_s] = propagate(load_satellites(FROM_TLE), START_S + after_s)
    position_km[:, 2] += 0.05 * np.maximum(0, after_s - burn_s)
    velocity_km_s[:, 2] += 0.05 * (after_s > burn_s)
    start = datetime.fromisoformat("2026-12-21") + timedelta(seconds=ahead_s)
    return (
        "CCSDS_OEM_VERS = 2.0\nMETA_START\nOBJECT_NAME = TESTSAT\nCENTER_NAME = Earth\n"
        f"REF_FRAME = TEME\nTIME_SYSTEM = {system}\nMETA_STOP\n"
    ) + "".join(
        f"{(start + timedelta(seconds=int(t))).isoformat()} {' '.join(f'{x:.9f}' for x in row)}\n"
        for t, row in zip(after_s, np.hstack([position_km, velocity_km_s]), strict=True)
    )


def as_xml(kvn):
    lines = kvn.splitlines()
    keys = "EPOCH", "X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT"

    def element(name, pairs):
        return f"<{name}>{''.join(f'<{k}>{v}</{k}>' for k, v in pairs)}</{name}>"

    metadata = element("metadata", (line.split(" = ") for line in lines[2:6]))
    states = "".join(element("stateVector", zip(keys, x.split(), strict=True)) for x in lines[7:])
    return f"<oem><body><segment>{metadata}<data>{states}</data></segment></body></oem>"


def flying(path, **changes):
    return FROM_TLE.changed(constellation={"file": path, "select": []}, **changes)


@pytest.mark.parametrize(
    "text",
    [
        sampled(),
        sampled(240, system="GPS", ahead_s=18),
        sampled(240, system="TAI", ahead_s=37),
        sampled(240, system="TT", ahead_s=69.184),
        sampled(240).replace("2026-12-21", "2026-355").replace("\n", "\r\n").encode("utf-16"),
        as_xml(sampled(240)),
        as_xml(sampled(240)).replace("<Y>", "<Y units='KM'>", 100),
        sampled(last_s=43_200) + sampled(240, first_s=43_200),
    ],
    ids=["utc", "gps", "tai", "tt", "day of year", "xml", "xml with units", "segments"],
)
def test_an_oem_sampled_from_a_tle_gives_its_passes(write, text):
    expected, found = find_passes(FROM_TLE), find_passes(flying(write("a.oem", text)))
    assert len(found) == len(expected) > 3
    assert np.abs(np.array([p[:2] for p in found]) - [p[:2] for p in expected]).max() < 0.05


def test_a_manoeuvre_does_not_bend_the_path_beside_it(write):
    [burnt] = read_orbits(write("a.oem", sampled(240, last_s=7200, burn_s=3700)))
    time_s = START_S + np.append(np.arange(0, 3600, 7.0), np.arange(3840, 7200, 7.0))
    true_km = Tracks(load_satellites(FROM_TLE), START_S, START_S + 7200).at(np.array([0]), time_s)
    true_km[:, 2] += 0.05 * np.maximum(0, time_s - START_S - 3700)
    assert np.abs(burnt.at(time_s) - true_km).max() < 0.005


def test_a_leap_second_is_a_second_of_flight(write):
    rows = [(57753, 86_280, 0), (57753, 86_340, 60), (57754, 0, 121), (57754, 60, 181)]
    text = "H1 CPF 2 ABC 2016 12 31 0 1 1 line\nH2 1 1 1" + " 0" * 19 + "\n"
    text += "".join(f"10 0 {day} {s} 0 7000000 {7000 * flown} 0\n" for day, s, flown in rows)
    [line] = read_orbits(write("a.cpf", text + "99\n"))
    assert line.at(1_483_228_800 + np.array([-30.0, 30]))[:, 1] == pytest.approx([630, 1057])
    with pytest.raises(InputError, match="cut short"):
        read_orbits(write("a.cpf", text))


GOOD = sampled(240)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (sampled(240, last_s=86_000), "never extrapolated"),
        (sampled(240, first_s=240), "never extrapolated"),
        (GOOD.replace("META_STOP", "USEABLE_STOP_TIME=2026-355T12:00:00\nMETA_STOP"), "never ex"),
        (sampled(240, last_s=2400) + sampled(240, 2640), "gap after 2026-12-21T00:40:00Z"),
        (sampled(1800), "too coarse"),
        (GOOD.replace("TEME", "TOD"), "frame 'TOD'"),
        (GOOD.replace("UTC", "MET"), "TIME_SYSTEM 'MET'"),
        (GOOD.replace("Earth", "Moon"), "CENTER_NAME is 'MOON'"),
        (GOOD.replace("T00:04:00", "T00:09:00"), "line 10: its time is not after"),
        (GOOD.replace("T00:04:00", "T00:04:00+02:00"), "line 9: .* not a CCSDS time"),
        (GOOD[:-30], "expected a time and 6"),
        (as_xml(GOOD).replace("<X>", '<X units="m">'), "X must be in km"),
    ],
    ids=lambda value: value[:20],
)
def test_an_unusable_ephemeris_is_refused_with_its_cause(write, text, message):
    with pytest.raises(InputError, match=message):
        load_satellites(flying(write("a.oem", text)))


def test_velocities_are_blamed_if_the_positions_alone_are_smooth(write):
    lines = sampled().splitlines()
    still = [line.rsplit(" ", 3)[0] + " 0 0 0" for line in lines[7:]]
    with pytest.raises(InputError, match="velocities that disagree with its positions"):
        load_satellites(flying(write("a.oem", "\n".join(lines[:7] + still))))


def test_a_path_in_the_wrong_frame_brings_a_warning_but_a_manoeuvre_does_not(write):
    with pytest.warns(SatlockWarning, match="TESTSAT does not obey gravity"):
        load_satellites(flying(write("a.oem", sampled().replace("TEME", "ITRF"))))
    [burnt] = read_orbits(write("a.oem", sampled(last_s=7200, burn_s=3700)))
    assert burnt.obeys_gravity(START_S, START_S + 7200)


def test_real_ephemerides_obey_gravity(data):
    paths = [p for p in (data / "ephemerides").iterdir() if "iss-" in p.name or "cpf" in p.name]
    assert len(paths) == 6
    for part in (part for path in paths for part in read_orbits(path)):
        assert part.obeys_gravity(part.segments[0].first_s, part.segments[0].last_s)


def test_a_coarse_step_brings_a_warning(write):
    with pytest.warns(SatlockWarning, match="900 s step of TESTSAT"):
        load_satellites(flying(write("a.oem", sampled(900))))


def test_one_orbit_in_two_frames_agrees_within_a_metre(data):
    celestial, fixed = (
        read_orbits(data / f"ephemerides/iss-2017-{frame}.oem")[0] for frame in ("gcrf", "itrf")
    )
    epochs_s = fixed.segments[0].times_s
    assert np.linalg.norm(celestial.at(epochs_s) - fixed.at(epochs_s), axis=1).max() < 0.001


@pytest.mark.parametrize(
    ("name", "start", "satellite"),
    [
        ("iss-2023-reboost.oem", "2023-04-29T12:00:00Z", "ISS"),
        ("galileo212_cpf_180613_6641.esa", "2018-06-13T00:00:00Z", "galileo212"),
        ("jason3_cpf_180613_16401.cne", "2018-06-13T00:00:00Z", "jason3"),
        ("lageos1_cpf_180613_16401.hts", "2018-06-13T00:00:00Z", "lageos1"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_operators_files_give_passes(data, name, start, satellite):
    found = satlock.passes(flying(data / "ephemerides" / name, start=start, duration_s=82_800))
    assert {one["satellite"] for one in found} == {satellite}


@pytest.mark.parametrize("name", ["ccsds-v3-three-segments.oem", "ccsds-v3.oem.xml"])
def test_mars_is_refused_by_centre(data, name):
    with pytest.raises(InputError, match="CENTER_NAME is 'MARS BARYCENTER'"):
        read_orbits(data / "ephemerides" / name)


def test_two_states_are_enough_for_a_minute():
    [orbit] = load_satellites(satlock.load_scenario(CASES / "oem.toml"))
    assert np.linalg.norm(orbit.at(np.array([START_S + 30]))) == pytest.approx(6878.137, abs=0.05)


@pytest.mark.parametrize(
    ("key", "value"), [("EPHEMERIS_TYPE", 4), ("MEAN_ELEMENT_THEORY", "SGP4-XP")]
)
def test_sgp4_xp_is_refused_by_name_in_every_format(write, key, value):
    for text in (
        (CASES / "xp.tle").read_text(),
        json.dumps([{"MEAN_MOTION": 15.2, key: value}]),
        f"EPOCH,MEAN_MOTION,{key}\n2026-12-21T00:00:00,15.2,{value}\n",
        f"MEAN_MOTION = 15.2\n{key} = {value}\n",
        f"<omm><segment><{key}>{value}</{key}></segment></omm>",
    ):
        with pytest.raises(InputError, match="are SGP4-XP elements"):
            read_orbits(write("xp", text))


def test_all_decayed_satellites_are_named_at_once():
    with pytest.raises(InputError, match=r"FALLING 1 has decayed.*FALLING 2, FALLING 3"):
        satlock.passes(CASES / "falling.toml")


def test_a_pass_of_days_shows_its_set_date(cli):
    assert "2026-12-24 00:00:00" in cli("passes", CASES / "geo.toml").out


@pytest.mark.parametrize("unit", ["slot", "contact"])
def test_an_ephemeris_is_planned_and_run_but_gives_no_tracks(cli, write, unit):
    write("own.oem", sampled(240, last_s=129_600))
    text = (CASES / "falling.toml").read_text().replace("falling.tle", "own.oem")
    text = text.replace("[rules]", f'[rules]\nunit = "{unit}"\nnight_only = false')
    text = text.replace("cloud_probability = 0.3", "cloud_probability = 0")
    scenario = write("own.toml", text + (RADIO if unit == "contact" else ""))
    for command in ("plan", scenario, "-o", "own.plan"), ("run", scenario):
        done = cli(*command)
        assert not done.code, done.err
    with pytest.warns(SatlockWarning, match="angles are left out.*ephemeris"):
        listed = cli("export", "own.plan")
    assert not listed.code
    assert "TESTSAT" in listed.out
    refused = cli("export", "own.plan", "--format", "track")
    assert refused.code
    assert "ephemeris" in refused.err


def test_radio_needs_the_command_pass_after_the_window(cli, write):
    write("own.oem", GOOD)
    text = (CASES / "falling.toml").read_text().replace("falling.tle", "own.oem")
    scenario = write("own.toml", text.replace("[rules]", '[rules]\nunit = "contact"') + RADIO)
    assert "ends before its first command pass" in cli("plan", scenario, "-o", "own.plan").err
