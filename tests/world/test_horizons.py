"""Horizons: their walls, their files, and the passes that they hide."""

import io
import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
from skyfield.api import EarthSatellite, load, wgs84

import satlock
from satlock_core.files.tally import inputs_read
from satlock_core.files.writing import write_output
from satlock_world.orbits.constellation import load_satellites
from satlock_world.scenario.horizon import skyline
from satlock_world.scenario.horizon_file import read_horizon

EUROPE = satlock.load_scenario(Path(__file__).parents[1] / "cases/europe.toml")
WALL = [(0, 12), (80, 12), (80, 35), (140, 35), (141, 12), (360, 12)]
pytestmark = pytest.mark.filterwarnings("error::satlock.SatlockWarning")


def heights(line, *azimuths):
    return np.interp(azimuths, *np.transpose(line)).round(1).tolist()


@pytest.mark.parametrize("points", [WALL, WALL[::-1], WALL[3:] + WALL[:3], WALL * 2])
def test_a_wall_keeps_its_sides_wherever_the_list_starts_and_whichever_way_it_runs(points):
    assert heights(skyline(points), 79.99, 80.01, 140, 200) == [12, 35, 35, 12]


@pytest.mark.parametrize(
    "points",
    [
        [(0, 30), (90, 30), (270, 5), (360, 5)],
        [(0, 5), (0, 30), (90, 30), (270, 5)],
        [(90, 30), (270, 5), (360, 5), (360, 30)],
    ],
)
def test_a_wall_may_stand_at_north(points):
    assert heights(skyline(points), 359.99, 0.01) == [5, 30]


@pytest.mark.parametrize(
    ("horizon", "words"),
    [
        ([[80, 12], [140, 35], [80, 35]], "azimuth 80 has two elevations"),
        ([[0, 5], [90, 95]], r"horizon\[2\]\[2\]: should be less than or equal to 90"),
        ([[0, 5]] * 3601, "limit of 3600"),
        (10, "should be a list"),
    ],
)
def test_a_faulty_list_is_refused(horizon, words):
    with pytest.raises(satlock.InputError, match=words):
        EUROPE.stations[0].changed(horizon=horizon)


# Each has 4 in the north, 20.5 in the east, 8 in the south and 2 in the west.
SOLAR = (-180, 4), (-90, 20.5), (0, 8), (90, 2), (180, 4)
SUN = "".join(f"{a:.1f}\t\t{h}\t\t{a / 2}\t\t60.0\t\t{a / 3:.1f}\t\t70.0\n" for a, h in SOLAR)
FILES = {
    "pairs": "# Be sure to begin at azimuth 0\n0 4\n90 20.5 # a hill\n# the lake\n180 8 trees\n270 2\n",
    "prose": "# a hill from south to west\n# the south is 0 at sea\n0 4\n90 20.5\n180 8\n270 2",
    "south_heading": "Azimuth (South 0);Height\n0;8\n90;2\n180;4\n270;20,5\n",
    "mixed": "#\t\tAz\t\tAlt\n0\t\t4\n90,20.5\n180\t,\t8\n270\t; 2  \n",
    "commas": "Survey of May\n0;4\n90;20,5\n180;8\n270;2\nMean;8,6\n",
    "reversed": "# Alt(deg) Az(deg)\n4° 0°\n20.5° 90°\n8° 180°\n2° 270°\n",
    "headed": "id,Elevation,Azimuth\n,deg,deg\n1,4,0\n2,20.5,90\n3,8,180\n4,2,270\n",
    "two_origins": '"Compass Heading (0-360; North=0; East=90)","Azimuth (south=0)",Elevation\n'
    "0,-180,4\n90,-90,20.5\n180,0,8\n270,90,2\n",
    "pvgis": "Latitude (deg.): 45.000\nLongitude (deg.): 8.000\n\n"
    f"A\t\tH_hor\t\tA_sun(w)\t\tH_sun(w)\t\tA_sun(s)\t\tH_sun(s)\n{SUN}\n"
    "A: Azimuth (0 = S, 90 = W, -90 = E) (degree)\nH_hor: Horizon height (degree)\n"
    "H_sun(w): Sun height in the winter solstice (Dec 21) (degree)\n\n"
    "PVGIS (c) European Union, 2001-2026",
    "pvgis_basic": SUN,
    "pvgis_json": json.dumps(
        {
            "outputs": {
                "winter_solstice": [{"A_sun(w)": 0, "H_sun(w)": 21}],
                "horizon_profile": [{"A": a, "H_hor": h} for a, h in SOLAR],
            }
        }
    ),
    "json": "[[0, 4], [90, 20.5], [180, 8], [270, 2]]",
    "from_south": "# azimuth from south\n0 8\n90 2\n180 4\n270 20.5\n",
    "deg_from_south": "azimuth (deg from south),elevation\n0,8\n90,2\n180,4\n270,20.5\n",
    "twice": "0 4\n90 20.5\n180 8\n270 2\n" * 2,
    "from_north": "# 0 = N, 90 = E, 180 = S\n-180 8\n-90 2\n0 4\n90 20.5\n",
}


@pytest.mark.parametrize("name", FILES)
def test_every_form_gives_the_same_horizon(write, name):
    line = read_horizon(write("horizon.txt", FILES[name]))
    assert heights(line, 0, 90, 180, 270, 315) == [4, 20.5, 8, 2, 3]


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("h.txt", "-180 4\n-90 20\n0 8\n90 2", "azimuth from south"),
        ("h.hor", "0 4\n90 20\n180 8\n270 2", "azimuth from south"),
        ("h.csv", "A,H_hor\n0,4\n90,20\n180,8", "azimuth from south"),
        ("h.txt", "# 0 = S, 90 = E\n0 4\n90 20\n180 8", "anticlockwise"),
        ("h.txt", "# Azimut: Süd = 0\n0 4\n90 20\n180 8", "azimuth from south"),
        ("h.csv", "az,zenith\n0,60\n120,70\n240,65", "columns are az and zenith"),
        ("h.csv", "az,height (m)\n0,6\n120,7\n240,6", "columns are az and height_m"),
        ("h.csv", "az,altitude,elevation\n0,60,1\n180,70,2", "could each be"),
        ("h.csv", "site,az,el\nA,0,1\nA,180,2\nB,90,5\nB,270,9", "several sites"),
        ("h.txt", "4\n20.5\n8\n2", "without azimuths"),
        ("h.txt", "4,20.5,8,2", "without azimuths"),
        ("h.json", "[4, 20.5, 8, 2]", "without azimuths"),
        ("h.json", "[[4, 0], [20, 90], [8, 180]]", "point 3: .* in that order"),
        ("h.txt", "1 0 4\n2 90 20\n3 180 8", "has 3 columns"),
        ("h.txt", "0 .1\n1 .2\n3 .1\n4.5 0\n6 .1", "radians"),
        ("h.csv", "azimuth,elevation_rad\n0,0.1\n90,0.3\n180,0", "says 'rad'"),
        ("h.csv", "azimuth,elevation (%)\n0,50\n90,30\n180,0", "says 'elevation .%'"),
        ("h.txt", "0 4\n90 2O\n180 8", "line 2: .*not a number"),
        ("h.txt", "0 4\n90\n180 8", "line 2: is not a point"),
        ("h.txt", "0 4\n" * 40_001, "limit of 40,000"),
        ("h.hor", "PVObject_=pvHorizon\n", "PVsyst"),
        ("h.ini", "[landscape]\nname = Hill", "polygonal_horizon_list"),
        ("h.txt", "no points", "holds no horizon"),
    ],
    ids=lambda value: value[:20],
)
def test_a_file_that_could_be_misread_is_refused(write, name, text, words):
    with pytest.raises(satlock.InputError, match=words):
        read_horizon(write(name, text))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("".join(f"{azimuth} 5\n" for azimuth in range(200)), "between the azimuths 199 and 0"),
        ("0 86\n120 80\n240 88", "zenith distances"),
        ("0 40\n120 40\n240 40\n5 5\n125 5\n245 5", "more than once"),
        ("n/a,4\n90,20\n180,8\n270,2", "1 of 4 rows could not be used"),
        ("az,el\n#DIV/0!,4\n90,20\n180,8\n270,2", "1 of 4 rows could not be used"),
    ],
    ids=["short", "zenith", "two", "bare", "headed"],
)
def test_a_doubtful_file_brings_a_warning(write, text, words):
    with pytest.warns(satlock.SatlockWarning, match=words):
        read_horizon(write("h.txt", text))


def test_one_wall_on_level_ground_needs_no_other_points(write):
    line = read_horizon(write("h.txt", "80 0\n80 35\n140 35\n140 0"))
    assert heights(line, 79, 81, 139, 141, 300) == [0, 35, 35, 0, 0]


def test_a_list_that_its_stellarium_landscape_turns_is_refused(write):
    settings = "[landscape]\npolygonal_horizon_list = h.txt\npolygonal_angle_rotatez = "
    write("landscape.ini", settings + "0.00001")
    path = write("h.txt", FILES["pairs"])
    assert heights(read_horizon(path), 90) == [20.5]
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        archive.writestr("hill/landscape.ini", settings + "-90")
        archive.writestr("hill/h.txt", FILES["pairs"])
    write("landscape.ini", settings + "-90")
    for turned in (path, write("other/hill.zip", packed.getvalue())):
        with pytest.raises(satlock.InputError, match="turns it by -90"):
            read_horizon(turned)


def test_a_file_is_counted_at_each_use(write):
    path = write("h.txt", FILES["pairs"])
    for _ in range(2):
        with inputs_read() as rows:
            read_horizon(path)
        assert (rows[0]["used"], [one["count"] for one in rows[0]["left_out"]]) == (4, [1])


def test_repeated_points_are_counted_as_such(write):
    with inputs_read() as rows:
        read_horizon(write("h.txt", FILES["twice"]))
    [repeats] = rows[0]["left_out"]
    assert (rows[0]["used"], repeats["reason"], repeats["count"]) == (4, "a repeat", 4)


def test_real_files(data):
    with inputs_read() as rows:
        nina = read_horizon(data / "providers/nina-full360.hrz")
        # pvlib has already turned this one to count from the north.
        pvlib = read_horizon(data / "providers/pvgis_horizon.csv")
    assert heights(nina, 0, 92.999, 93.001, 344.999, 345.001) == [36.8, 9.2, 12.1, 38.6, 38.2]
    assert heights(pvlib, 0, 90, 180, 270) == [9.9, 10.3, 4.6, 0]
    assert [(row["used"], row["left_out"]) for row in rows] == [(364, []), (48, [])]


def test_passes_behind_walls_are_those_that_skyfield_sees():
    """A building with a gap in it, and a mast, each of which a pass may cross within a minute."""
    blocks = (60, 100), (106, 150), (250, 254)
    horizon = [point for a, b in blocks for point in ((a, 0), (a, 80), (b, 80), (b, 0))]
    station = EUROPE.stations[0].changed(horizon=horizon)
    day = EUROPE.changed(duration_s=86_400, stations=[station], demands=[])
    scale, start = load.timescale(), day.start
    satellite = EarthSatellite(*load_satellites(day)[0].tle().splitlines(), ts=scale)
    site = wgs84.latlon(station.latitude_deg, station.longitude_deg, station.altitude_m)

    def after_s(text):
        return (np.datetime64(text.rstrip("Z")) - np.datetime64(start.replace(tzinfo=None))) / (
            np.timedelta64(1, "s")
        )

    def ends_s(scenario):
        return [(after_s(one["rise"]), after_s(one["set"])) for one in satlock.passes(scenario)]

    expected, whole = [], ends_s(day.changed(stations=[station.changed(horizon=())]))
    for rise_s, set_s in whole:
        time_s = np.arange(rise_s - 3, set_s + 3, 0.5)
        time = scale.utc(start.year, start.month, start.day, start.hour, start.minute, time_s)
        up, around, _ = (satellite - site).at(time).altaz()
        seen = up.degrees >= station.min_elevation_deg
        for a, b in blocks:
            seen &= (around.degrees < a) | (around.degrees > b) | (up.degrees > 80)
        expected += time_s[np.flatnonzero(np.diff(seen))].reshape(-1, 2).tolist()
    assert len(expected) > len(whole) + 2
    assert np.array(ends_s(day)) == pytest.approx(np.array(expected), abs=1.5)


def test_a_horizon_file_goes_wherever_its_scenario_does(write, cli):
    path = write("site/wall.hrz", "".join(f"{a} {b}\n" for a, b in WALL))
    write("site/list.csv", "name,lat,lon,horizon\nA,47,15.5,wall.hrz\n")
    start = 'extends = "micius"\nduration_s = 43200\ndemands = []\n'
    table = '[[stations]]\nname = "A"\nlatitude_deg = 47\nlongitude_deg = 15.5\n'
    write("site/base.toml", f'{start}{table}horizon = "wall.hrz"')
    child = write("child.toml", 'extends = "site/base.toml"')
    scenario = satlock.load_scenario(child)
    [station] = scenario.stations
    with pytest.raises(satlock.InputError, match="overwrite the input"):
        write_output(path, b"")
    copies = [
        satlock.load_scenario(write("listed.toml", start + 'stations = "site/list.csv"')),
        satlock.load_scenario(write("far/printed.toml", cli("init", child).out)),
        pickle.loads(pickle.dumps(scenario.changed(name="other"))),
        scenario.changed(stations=[station.changed(horizon=str(path))]),
        scenario.changed(stations=[station.changed(horizon=())]).merged(
            {"stations[1].horizon": "site/wall.hrz"}
        ),
    ]
    assert {copy.stations[0].horizon for copy in copies} == {path}
    written, none = (scenario.changed(stations=[station.changed(horizon=h)]) for h in (WALL, ()))
    assert satlock.passes(scenario) == satlock.passes(written) != satlock.passes(none)
    assert satlock.passes(scenario.changed(duration_s=120)) == []
