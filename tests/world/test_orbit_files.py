"""Every satellite and line of an orbit file is flown, or else counted with its reason."""

import json
import math
import warnings
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from sgp4.io import fix_checksum

import satlock
from satlock.fetching.replaceable import elements_kind, why_left_alone
from satlock_core import limits
from satlock_core.errors import InputError, SatlockWarning
from satlock_core.files.tally import inputs_read
from satlock_world.orbits import frames, segment
from satlock_world.orbits.constellation import load_satellites, read_orbits
from satlock_world.orbits.identity import histories
from satlock_world.orbits.tle import parse_tle

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*two weeks")

CASES = Path(__file__).parents[1] / "cases/inputs"
EUROPE = satlock.load_scenario("europe").changed(duration_s=600)
SHARED = (CASES / "same_number.tle").read_text()
UNNAMED = "".join(line for line in SHARED.splitlines(True) if not line.startswith("QKD"))
DESIGN = parse_tle(SHARED, "")[0]
[RECORD] = json.loads((CASES / "negative_angle.json").read_text())
KVN = "CCSDS_OMM_VERS = 2.0\n" + "".join(f"{key} = {value}\n" for key, value in RECORD.items())
XML = f"<omm><segment>{''.join(f'<{k}>{v}</{k}>' for k, v in RECORD.items())}</segment></omm>"
STK = (CASES / "circular.e").read_text()
MARCH = "2025-03-04T00:00:00Z"
MICIUS = (
    "1 41731U 16051A   16266.82653160  .00002347  00000-0  10105-3 0  9997\n"
    "2 41731  97.3660 181.9185 0014904 125.7922 319.2797 15.23497871  5806\n",
    "1 41731U 16051A   16273.78852251  .00002834  00000-0  12126-3 0  9998\n"
    "2 41731  97.3654 188.7523 0015295 103.5867 341.0913 15.23534141  6868\n",
)


@pytest.fixture
def fly(write):
    """Return a text's satellites, and how many of its records were used or left out, by reason."""

    def load(text, start=EUROPE.start, duration_s=600, **choice):
        constellation = {"file": write("own.txt", text), **choice}
        scenario = EUROPE.changed(constellation=constellation, start=start, duration_s=duration_s)
        with inputs_read() as rows:
            satellites = load_satellites(scenario)
        [row] = rows
        return satellites, {"used": row["used"]} | {
            o["reason"]: o["count"] for o in row["left_out"]
        }

    return load


def names(flown):
    return [one.name for one in flown[0]]


def tles(*changes, **common):
    sets = [replace(DESIGN, **common | change) for change in changes]
    return "".join(f"{one.name}\n{one.tle()}\n" for one in sets)


def circling(after_s, phase_rad=0.0):
    """Return the positions and velocities of a circular polar orbit, in km and km/s."""
    rate_rad_s = math.sqrt(398_600.4418 / 6878**3)
    angle = phase_rad + rate_rad_s * np.asarray(after_s, float)
    cos, sin, zero = 6878 * np.cos(angle), 6878 * np.sin(angle), 0 * angle
    return np.stack([cos, zero, sin, -rate_rad_s * sin, zero, rate_rad_s * cos], axis=1)


def oem(after_s=range(0, 661, 60), phase_rad=0.0, frame="TEME", more=""):
    start = datetime.fromisoformat("2025-03-04")
    return (
        f"CCSDS_OEM_VERS = 2.0\nMETA_START\nOBJECT_NAME = QKD\nCENTER_NAME = EARTH\n{more}"
        f"REF_FRAME = {frame}\nTIME_SYSTEM = UTC\nMETA_STOP\n"
    ) + "".join(
        f"{(start + timedelta(seconds=t)).isoformat()} {' '.join(map(str, row))}\n"
        for t, row in zip(after_s, circling(after_s, phase_rad).tolist(), strict=True)
    )


def stk(rows, header="", table="EphemerisTimePosVel"):
    lines = "".join(f" {' '.join(f'{x:.16e}' for x in row)}\n" for row in rows)
    return (
        "stk.v.12.0\n\n# WrittenBy\nBEGIN Ephemeris\n ScenarioEpoch\t\t 3 Mar 2025 23:59:00.000000\n"
        f" InterpolationSamplesM1 5\n{header}\n {table}\t\t\n\n{lines}\nEND Ephemeris\n"
    )


# Satellites that share a number


@pytest.mark.parametrize("number", [99_999, 0, 12_345, 41_731])
def test_named_satellites_with_one_number_are_all_flown(fly, number):
    text = tles(
        {"name": "A"},
        {"name": "B", "mean_anomaly_deg": 0.01},
        {"name": "C", "ascending_node_deg": 120, "epoch_ms": DESIGN.epoch_ms + 4e6},
        number=number,
    )
    flown = fly(text, select=[number])
    assert (names(flown), flown[1]) == (["A", "B", "C"], {"used": 3})
    assert fly(text, select=["A", "B"], exclude=["A"])[1] == {
        "used": 1,
        "not selected": 1,
        "excluded": 1,
    }


def test_unnamed_satellites_with_one_number_get_names_that_select_keeps(fly):
    with pytest.warns(SatlockWarning, match="3 satellites that differ share a name and number"):
        assert names(fly(UNNAMED)) == ["99999 #1", "99999 #2", "99999 #3"]
    [second], _ = fly(UNNAMED, select=["99999 #2"])
    assert (second.name, round(second.ascending_node_deg)) == ("99999 #2", 120)
    assert names(fly(UNNAMED, exclude=["* #1", "99999 #2"])) == ["99999 #3"]


@pytest.mark.parametrize("number", [None, 99_999, 12_345])
@pytest.mark.parametrize(
    "other", [{"RA_OF_ASC_NODE": 40}, {"EPOCH": "2026-09-21T00:20:00"}, {"MEAN_MOTION": 14.9}]
)
def test_records_alike_in_name_and_number_are_told_apart_by_their_orbits(fly, number, other):
    record = RECORD | {"NORAD_CAT_ID": number}
    with pytest.warns(SatlockWarning, match="all are flown"):
        flown = fly(json.dumps([record, record | other, record]))
    assert names(flown) == ["DESIGN-1 #1", "DESIGN-1 #2"]
    assert flown[1] == {"used": 2, "another set of the same satellite": 1}


def test_a_renamed_satellite_is_still_one(fly):
    flown = fly(f"OBJECT A\n{MICIUS[0]}MICIUS\n{MICIUS[1]}", "2016-09-30T00:00:00Z")
    assert names(flown) == ["MICIUS"]
    assert flown[1] == {"used": 1, "another set of the same satellite": 1}
    with pytest.warns(SatlockWarning, match="'QSS' and 'MICIUS'.*one renamed satellite"):
        assert names(fly(f"QSS\n{MICIUS[0]}MICIUS\n{MICIUS[1]}", "2016-09-30T00:00:00Z")) == [
            "MICIUS"
        ]


def test_a_set_from_before_launch_beside_the_catalogued_one_brings_a_warning(fly):
    with pytest.warns(SatlockWarning, match=r"line 2: .* flies with .*\(61234\), and both are"):
        fly(tles({"number": 99_999}, {"number": 61_234}))
    elsewhere = {"number": 61_234, "mean_anomaly_deg": DESIGN.mean_anomaly_deg + 30}
    assert len(names(fly(tles({"number": 99_999}, elsewhere)))) == 2


@pytest.mark.parametrize(
    ("key", "unit"),
    [("MEAN_MOTION", "revolutions per day"), ("BSTAR", "ER**-1"), ("BSTAR", "1/(Earth radii)")],
)
def test_the_standard_s_units_may_be_spelt_in_other_ways(fly, key, unit):
    assert fly(XML.replace(f"<{key}>", f'<{key} units="{unit}">')) == fly(XML)


def test_an_stk_ephemeris_with_no_frame_says_which_is_assumed(write):
    with pytest.warns(SatlockWarning, match="no CoordinateSystem, so is taken as Fixed"):
        read_orbits(write("a.e", STK.replace("CoordinateSystem", "#")))


def test_sets_of_distant_epochs_whose_orbits_disagree_bring_a_warning(fly):
    later = {"ascending_node_deg": 120, "epoch_ms": DESIGN.epoch_ms + 2e8}
    with pytest.warns(SatlockWarning, match="line 5: this set is left out as another epoch"):
        assert names(fly(tles({}, later), "2026-09-21T00:00:00Z")) == ["QKD-A"]
    with pytest.warns(SatlockWarning, match="B and QKD-A share the number 7 .* both are flown"):
        assert names(fly(tles({}, later | {"name": "B"}, number=7))) == ["QKD-A", "B"]
    with pytest.warns(SatlockWarning, match="all are flown"):
        assert names(fly(tles({}, later, name=""))) == ["99999 #1", "99999 #2"]


def test_real_histories_give_one_satellite_for_each_number(data):
    sets = read_orbits(data / "orbits/micius_2016_2017.tle")
    for number in (41_731, 99_999):
        for one in sets:
            assert (
                len(histories([replace(e, number=number, name="") for e in sets], one.epoch_ms))
                == 1
            )
    years_apart = [
        *read_orbits(data / "orbits/2022-11-02/iridium_next.tle"),
        *read_orbits(data / "orbits/2026-04-27/iridium-NEXT.tle"),
    ]
    assert len(histories(years_apart, 0)) == len({one.number for one in years_apart})


def test_fetch_leaves_alone_a_file_whose_satellites_share_a_number(write):
    def reason(text):
        path = write("own.tle", text)
        scenario = EUROPE.changed(constellation={"file": path})
        return why_left_alone(path, elements_kind(path), scenario)

    assert "share a number" in reason(SHARED)
    assert reason("".join(MICIUS)) is None


@pytest.mark.parametrize(
    ("text", "satellites"),
    [
        (UNNAMED, {"99999 #1", "99999 #2", "99999 #3"}),
        (json.dumps([RECORD]), {"DESIGN-1"}),
    ],
    ids=["one number", "a negative angle"],
)
def test_each_satellite_is_planned_and_exported_with_its_own_orbit(cli, write, text, satellites):
    write("own.txt", text)
    lines = 'extends = "europe"\nduration_s = 43200\n[constellation]\nfile = "own.txt"\n'
    scenario = write("own.toml", lines + "[rules]\nnight_only = false\n")
    warnings.simplefilter("ignore")
    planned = cli("plan", scenario, "--skies", 0, "-o", "own.plan")
    assert not planned.code, planned.err
    exported = cli("export", "own.plan")
    assert not exported.code, exported.err
    assert all(name in exported.out for name in satellites)
    held = satlock.load_plan(scenario.with_suffix(".plan")).mission.tles
    assert set(held) == satellites
    assert len(set(held.values())) == len(satellites)
    assert {round(parse_tle(tle, "")[0].perigee_deg) for tle in held.values()} <= {0, 270}


def test_segments_of_one_name_are_one_satellite_only_if_they_agree(fly):
    with pytest.raises(InputError, match=r"line 27: this segment of QKD is 6,59\d km from another"):
        fly(oem() + oem(phase_rad=1), MARCH)
    twins = oem(more="OBJECT_ID = 2025-001A\n") + oem(phase_rad=1, more="OBJECT_ID = 2025-001B\n")
    with pytest.warns(SatlockWarning, match="all are flown"):
        assert names(fly(twins, MARCH)) == ["QKD #1", "QKD #2"]
    with pytest.warns(SatlockWarning, match="12: replaced by a later segment"):
        fly(oem() + oem(phase_rad=0.005), MARCH)
    assert fly(oem() + oem(), MARCH)[1] == {"used": 12, "repeated in a later segment": 12}


def test_select_finds_an_accent_however_it_was_saved(fly):
    assert len(names(fly(SHARED.replace("QKD-A", "Ge\u0301o"), select=["g\xe9o"]))) == 1


def test_an_exclude_that_matches_nothing_brings_a_warning(fly):
    with pytest.warns(SatlockWarning, match="exclude 'QKD_B' matches no.*did you mean 'QKD-B'"):
        assert len(names(fly(SHARED, exclude=["QKD_B"]))) == 3


# Lines and values that must not be passed over


@pytest.mark.parametrize(
    ("text", "used", "reason"),
    [
        (SHARED[: SHARED.rindex("1 99999")], 2, "a name with no element set"),
        (SHARED.replace("QKD-B", "QKD-X\nQKD-B"), 3, "a name with no element set"),
        (UNNAMED + "1 999", 3, "a damaged line of an element set"),
        (SHARED + "2 99999  97.4000", 3, "a damaged line of an element set"),
        ("> " + UNNAMED[:70] + SHARED, 3, "a damaged line of an element set"),
        (KVN + "BSTAR 0.1\n", 1, "a line that is not KEY = value"),
        (
            f"<ndm>{XML}<opm><segment><X>1</X></segment></opm></ndm>",
            1,
            "an OPM segment among those of an OMM",
        ),
        ("EPOCH = 1\n" + oem(), 12, "a key that does not belong in an OEM's header"),
        (
            oem() + "COVARIANCE_START\n2025-03-04T00:12:00 1 2 3 4 5 6\n",
            12,
            "a state inside a covariance block",
        ),
        (STK.replace("Points 21", "Points 20"), 20, "a point beyond NumberOfEphemerisPoints"),
        (STK + "1260 1 2 3\n", 21, "a line after END Ephemeris"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_what_was_not_understood_is_counted_and_brings_a_warning(fly, text, used, reason):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert fly(text, MARCH if used > 3 else EUROPE.start)[1] == {"used": used, reason: 1}
    assert any(f"1: {reason}, from" in str(one.message) for one in caught)


def test_titles_comments_and_covariances_bring_no_warning(fly):
    assert fly(f"Our fleet\n=====\n# draft\n{SHARED}-----\n")[1] == {"used": 3}
    covariance = "COVARIANCE_START\nEPOCH = 2025-03-04T00:00:00\n1.0\nCOVARIANCE_STOP\n"
    assert fly(oem() + covariance, MARCH)[1] == {"used": 12, "a covariance": 1}
    cpf = "H1 CPF 2 ABC 2025 3 4 0 1 1 qkd\nH2 1 1 1" + " 0" * 15 + " 2 0 0 0\n"
    for after_s, (x, y, z, *_) in zip(
        range(0, 661, 60), 1000 * circling(range(0, 661, 60)), strict=True
    ):
        cpf += f"10 0 60738 {after_s} 0 {x} {y} {z}\n20 0 1 2 3\n"
    assert fly(cpf + "99\n", MARCH)[1] == {"used": 12, "a velocity or a correction": 12}


def test_a_record_cut_before_its_drag_term_brings_a_warning(fly):
    with pytest.warns(SatlockWarning, match="line 1: has no BSTAR, so is flown without drag"):
        fly(KVN[: KVN.index("BSTAR")])


def test_blanks_in_a_drag_term_are_zeros():
    first, second = MICIUS[0].splitlines()
    [elements] = parse_tle(fix_checksum(first.replace(" 10105-3", "   105-3")) + f"\n{second}", "")
    assert elements.drag == pytest.approx(0.00105e-3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (KVN.replace("97.4", "1.7 [rad]"), "line 6: INCLINATION must be in deg, not 'rad'"),
        (XML.replace("<MEAN_MOTION>", '<MEAN_MOTION units="rad/min">'), "must be in rev/day"),
        (XML.replace("<BSTAR>", "<BSTAR>1</BSTAR><BSTAR>"), "BSTAR is there twice"),
        (KVN + "MEAN_ELEMENT_THEORY = DSST\n", "'DSST', but SGP4 needs"),
        (KVN + "REF_FRAME = GCRF\n", "'GCRF', but SGP4 needs"),
        (KVN + "CENTER_NAME = MOON\n", "'MOON', but SGP4 needs"),
        (KVN + "TIME_SYSTEM = TAI\n", "'TAI', but SGP4 needs"),
        (KVN + "EPHEMERIS_TYPE = 6\n", "osculating"),
        (KVN.replace("MEAN_MOTION = 15.2", "SEMI_MAJOR_AXIS = 6878"), "has no MEAN_MOTION"),
        (KVN.replace("09-21", "366"), "not a date"),
        (KVN.replace("0.001", "0.1"), r"perigee of DESIGN-1 is 18\d km inside the Earth"),
        (fix_checksum(MICIUS[0][:68].replace("16266", "16466")) + MICIUS[0][69:], "on day 466"),
        (oem(more="REF_FRAME = ITRF\n"), "REF_FRAME is there twice"),
        (oem().replace(" 6878.0 ", " 6878000 "), "line 8: 6,878,000 km from the Earth's centre"),
        (oem().replace(" -0.0 ", " 7612 "), "line 8: 7,612 km/s is too fast"),
        (oem().replace(" 6878.0 ", " nan "), "line 8: 'nan' is not a number"),
        ("<oem>" + "<segment>" * 20_000 + "</segment>" * 20_000 + "</oem>", "nested"),
        ("\n2 " * (limits.ELEMENT_SETS + 1), "more element sets than the limit"),
        ("<oem>" + "<segment/>" * (limits.EPHEMERIS_SEGMENTS + 1), "more segments than the limit"),
        ("<omm>" + "<a>" * 100, "nested too deeply"),
        ("x" + "\n" * (limits.ORBIT_FILE_PARTS + 1), "more lines than the limit"),
        (STK.replace("J2000", "TrueOfDate"), "CoordinateSystem 'TrueOfDate' is not supported"),
        (STK.replace("Earth", "Moon"), "CentralBody 'Moon' is not supported"),
        (STK.replace("CentralBody Earth", "TimeFormat UTCG"), "TimeFormat 'UTCG' is not"),
        (STK.replace("CentralBody Earth", "DistanceUnit Kilometers"), "not in orbit"),
        (STK.replace("EphemerisTime", "EphemerisLLATime"), "'EphemerisLLATimePos' is not"),
        (STK.replace("ScenarioEpoch", "#"), "no ScenarioEpoch"),
        (STK.replace("\n60 ", "\n60 1 "), "line 9: expected a time and 3 numbers"),
        (STK[: STK.index("1200 ")], "cut short"),
        ("<!DOCTYPE html><html><body>503</body></html>", "a web page"),
        ("#cP2025  3  4  0  0  0.00000000      96 ORBIT IGS20 HLM  IGS\n", "an SP3 file"),
        ("CCSDS_OPM_VERS = 2.0\nEPOCH = 2025-03-04T00:00:00\nX = 6878\n", "CCSDS OPM"),
        ("<opm><segment><X>6878</X></segment></opm>", "CCSDS OPM"),
        ("CCSDS_OCM_VERS = 3.0\nMETA_START\n", "CCSDS OCM"),
        ("stk.v.12.0\nBEGIN Satellite\nName QKD\nBEGIN Ephemeris\n", "STK satellite"),
        ("Sat.UTCGregorian   Sat.EarthMJ2000Eq.X   Sat.EarthMJ2000Eq.Y\n", "GMAT report"),
        ("*****\n$$SOE\n2460738.5, A.D. 2025-Mar-04, 6878, 0, 0\n$$EOE\n", "Horizons"),
        ("epoch,x_km,y_km,z_km\n2025-03-04T00:00:00,6878,0,0\n", "plain table of states"),
        ("Time (UTCG)   x (km)   y (km)   z (km)\n", "plain table of states"),
        ("******** Week 308 almanac for PRN-01 ********\nID: 01\n", "YUMA"),
        ("31 CURRENT.ALM\n 308 405504\n\n1\n63\n0\n", "SEM almanac"),
    ],
    ids=lambda value: value[:24],
)
def test_what_cannot_be_flown_rightly_is_refused_with_its_cause(fly, text, message):
    with pytest.raises(InputError, match=message):
        fly(text)


# STK, and long ephemerides


@pytest.mark.parametrize(
    ("header", "table", "frame", "in_a_km"),
    [
        ("CoordinateSystem ITRF2014", "EphemerisTimePosVel", "ITRF", 1000),
        ("CoordinateSystem Fixed\nDistanceUnit Kilometers", "EphemerisTimePos", "ITRF", 1),
        ("coordinatesystem j2000 # of date", "EphemerisTimePosVelAcc", "EME2000", 1000),
        ("CoordinateSystem ICRF", "EphemerisTimePos", "GCRF", 1000),
        ("CoordinateSystem TEMEOfDate", "EphemerisTimePosVel", "TEME", 1000),
    ],
)
def test_an_stk_ephemeris_gives_the_path_of_the_same_oem(fly, header, table, frame, in_a_km):
    after_s = np.arange(0, 661, 60)
    rows = np.column_stack([after_s + 60, in_a_km * circling(after_s), np.zeros((12, 3))])
    columns = 4 + 3 * ("Vel" in table) + 3 * ("Acc" in table)
    if frame == "ITRF":  # in which no satellite flies a circle
        warnings.filterwarnings("ignore", ".*does not obey gravity")
    [read], counts = fly(stk(rows[:, :columns], header, table), MARCH)
    [expected], _ = fly(oem(frame=frame), MARCH)
    time_s = expected.segments[0].first_s + np.arange(0.0, 600, 7)
    assert np.abs(read.at(time_s) - expected.at(time_s)).max() < 1e-5
    assert (read.name, counts) == ("own", {"used": 12})


def test_an_stk_ephemeris_is_not_interpolated_across_a_boundary(fly):
    before_s, after_s = np.arange(0, 301, 60), np.arange(300, 661, 60)
    burnt = circling(after_s)
    burnt[:, 1], burnt[:, 4] = 0.5 * (after_s - 300), 0.5
    states = 1000 * np.vstack([circling(before_s), burnt])
    rows = np.column_stack([np.append(before_s, after_s) + 60, states])
    boundaries = "BEGIN SegmentBoundaryTimes\n 6.0e+01\n 3.6e+02\nEND SegmentBoundaryTimes"
    with pytest.warns(SatlockWarning, match="taken as Fixed|does not obey gravity"):
        [read], _ = fly(stk(rows, boundaries), MARCH)
    time_s = read.segments[0].first_s + np.array([290.0, 310])
    assert read.at(time_s)[:, 1] == pytest.approx([0, 5], abs=1e-6)
    with pytest.raises(InputError, match="a jump needs a new segment"):
        fly(stk(rows, "CoordinateSystem Fixed"), MARCH)


def test_only_the_flown_part_of_a_long_ephemeris_is_fitted_and_it_has_no_seams(fly, monkeypatch):
    text = oem(range(0, 60_000, 60), frame="GCRF")
    [whole], _ = fly(text, MARCH)
    time_s = whole.segments[0].first_s + np.arange(0.0, 59_000, 37)
    turned = []

    def counting(frame, tai_s, *rest):
        turned.append(len(tai_s))
        return frames.earth_fixed(frame, tai_s, *rest)

    monkeypatch.setattr(segment, "_BLOCK_STEPS", 50)  # too few for nutation to be interpolated
    monkeypatch.setattr(segment, "earth_fixed", counting)
    [in_blocks], _ = fly(text, MARCH)
    assert sum(turned) == 60
    in_blocks_km = in_blocks.at(time_s)
    monkeypatch.undo()
    assert np.abs(in_blocks_km - whole.at(time_s)).max() < 1e-7
