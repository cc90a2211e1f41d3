from dataclasses import astuple
from datetime import datetime, timedelta

import numpy as np
import pytest
from skyfield.api import EarthSatellite, Loader, load, wgs84
from skyfield_data import get_skyfield_data_path

import satlock
from satlock_world.orbits.constellation import load_satellites, read_orbits
from satlock_world.orbits.geometry import Sites, Tracks, in_shadow, is_dark, sun_direction
from satlock_world.scenario.schema import Station

LINE_1 = "1 41731U 16051A   16354.56913372  .00000384  00000-0  18801-4 0  9991"
LINE_2 = "2 41731  97.3698 268.1064 0013349 175.8929 309.0190 15.23916091 19164"
MICIUS = f"MICIUS\n{LINE_1}\n{LINE_2}\n"
OMM = {
    "OBJECT_NAME": "MICIUS",
    "NORAD_CAT_ID": "41731",
    "EPOCH": "2016-12-19T13:39:33.153408",
    "MEAN_MOTION": "15.23916091",
    "ECCENTRICITY": ".0013349",
    "INCLINATION": "97.3698",
    "RA_OF_ASC_NODE": "268.1064",
    "ARG_OF_PERICENTER": "175.8929",
    "MEAN_ANOMALY": "309.0190",
    "BSTAR": ".18801E-4",
}
OMM_CSV = f"{','.join(OMM)}\n{','.join(OMM.values())}\n"
SITES = [
    Station(name="Graz", latitude_deg=47.067, longitude_deg=15.493, altitude_m=490),
    Station(name="Steep", latitude_deg=69.6, longitude_deg=18.9, min_elevation_deg=70),
    Station(name="Hobart", latitude_deg=-42.9, longitude_deg=147.3),
    Station(name="Date line", latitude_deg=-16.8, longitude_deg=180.0),
]
TIMES = load.timescale()


def with_orbits(
    path, start="2016-12-19T00:00:00Z", duration_s=86_400, stations=SITES, **constellation
):
    return satlock.load_scenario("paper-low").changed(
        constellation={"file": path, **constellation},
        start=start,
        duration_s=duration_s,
        slot_s=1,
        stations=stations,
        demands=[],
    )


def times(found):
    return [
        datetime.fromisoformat(one[end]).timestamp() for one in found for end in ("rise", "set")
    ]


def place(station):
    return wgs84.latlon(station.latitude_deg, station.longitude_deg, station.altitude_m)


def skyfield_passes(satellite, station, scenario):
    """Return rise and set times in turn, cut to the window, and each pass's highest elevation."""
    ends = [
        TIMES.from_datetime(scenario.start + timedelta(seconds=s)) for s in (0, scenario.duration_s)
    ]
    moments, kinds = satellite.find_events(place(station), *ends, station.min_elevation_deg)
    seen = satellite - place(station)
    edges = [t for t in ends if seen.at(t).altaz()[0].degrees > station.min_elevation_deg]
    edges = sorted(
        [*edges, *(t for t, kind in zip(moments, kinds, strict=True) if kind != 1)],
        key=lambda t: t.tt,
    )
    peaks = [
        seen.at(TIMES.linspace(up, down, 300)).altaz()[0].degrees.max()
        if not any(kinds[(moments.tt > up.tt) & (moments.tt < down.tt)] == 1)
        else seen.at(moments[(moments.tt > up.tt) & (moments.tt < down.tt)])
        .altaz()[0]
        .degrees.max()
        for up, down in zip(edges[::2], edges[1::2], strict=True)
    ]
    return [t.utc_datetime().timestamp() for t in edges], peaks


def assert_like_skyfield(scenario):
    lines = scenario.constellation.file.read_text().splitlines()
    found = satlock.passes(scenario)
    for first in range(0, len(lines), 3):
        satellite = EarthSatellite(lines[first + 1], lines[first + 2], lines[first].strip(), TIMES)
        for station in scenario.stations:
            ours = [
                one
                for one in found
                if (one["satellite"], one["station"]) == (satellite.name, station.name)
            ]
            edges, peaks = skyfield_passes(satellite, station, scenario)
            assert times(ours) == pytest.approx(edges, abs=1, rel=0)
            assert [one["max_elevation_deg"] for one in ours] == pytest.approx(peaks, abs=0.05)
    return found


def test_passes_of_real_satellites_match_skyfield(data, write):
    lines = (data / "orbits/2022-11-02/iridium_next.tle").read_text().splitlines()[:30]
    found = assert_like_skyfield(
        with_orbits(write("some.tle", "\n".join(lines)), "2022-11-03T00:00:00Z")
    )
    assert {one["station"] for one in found} == {station.name for station in SITES}


def test_a_window_inside_a_pass_and_a_pass_that_barely_clears_match_skyfield(write):
    path, xinglong = write("micius.tle", MICIUS), satlock.load_scenario("micius").stations[0]
    [cut] = assert_like_skyfield(with_orbits(path, "2016-12-19T16:51:00Z", 120, [xinglong]))
    assert (cut["rise"], cut["set"]) == ("2016-12-19T16:51:00Z", "2016-12-19T16:53:00Z")
    grazing = [
        xinglong.changed(min_elevation_deg=47.7),
        xinglong.changed(name="Over", min_elevation_deg=47.9),
    ]
    [brief] = assert_like_skyfield(with_orbits(path, "2016-12-19T16:40:40Z", 1200, grazing))
    assert np.diff(times([brief])) < 15


@pytest.mark.filterwarnings("ignore:The file finals")  # not used here
def test_elevation_the_sun_and_the_shadow_match_skyfield(write):
    [elements] = read_orbits(write("micius.tle", MICIUS))
    time_s = elements.epoch_ms / 1000 + np.linspace(0, 86_400, 2003)
    moments = TIMES.from_datetimes(
        [datetime.fromtimestamp(s, satlock.load_scenario("micius").start.tzinfo) for s in time_s]
    )
    position_km = Tracks([elements], time_s[0], time_s[-1]).at(np.array([0]), time_s)
    planets, sites = Loader(get_skyfield_data_path(), expire=False)("de421.bsp"), Sites.of(SITES)
    satellite = EarthSatellite(LINE_1, LINE_2, ts=TIMES)
    for index, station in enumerate(SITES):
        elevation = (satellite - place(station)).at(moments).altaz()[0].degrees
        assert np.degrees(np.arcsin(sites.look(index, position_km)[0])) == pytest.approx(
            elevation, abs=0.05
        )
        sun = (
            (planets["earth"] + place(station))
            .at(moments)
            .observe(planets["sun"])
            .apparent()
            .altaz()[0]
            .degrees
        )
        assert np.degrees(np.arcsin(sun_direction(time_s) @ sites.up[index])) == pytest.approx(
            sun, abs=0.1
        )
        night = (sun <= -12) & ~satellite.at(moments).is_sunlit(planets)
        sun = sun_direction(time_s)
        found = is_dark(sites.up[index], sun) & in_shadow(position_km, sun)
        assert (found != night).sum() <= 2
    planets.close()


def test_every_reference_orbit_file_loads(data):
    counts = {path.name: len(read_orbits(path)) for path in (data / "orbits").rglob("*.*")}
    assert len(counts) >= 20
    assert min(counts.values()) >= 1
    assert (counts["oneweb.json"], counts["celestrak_omm_multi.xml"]) == (651, 19)
    assert (
        read_orbits(data / "orbits/formats/alpha5-T-270449-analyst-first.tle")[0].number == 270_449
    )


def test_iridiums_tle_and_omm_give_the_same_passes(data):
    as_tle, as_omm = (
        sorted(
            satlock.passes(
                with_orbits(
                    data / f"orbits/2026-04-27/iridium-NEXT.{kind}", "2026-04-27T12:00:00Z", 21_600
                )
            ),
            key=lambda one: (one["satellite"], one["station"], one["rise"]),
        )
        for kind in ("tle", "json")
    )
    assert len(as_tle) > 100
    assert times(as_tle) == pytest.approx(times(as_omm), abs=0.2, rel=0)


@pytest.mark.parametrize(
    "content",
    [
        f"Elements of December\r\n\r\n0 MICIUS\r\n{LINE_1}  \r\n\r\n{LINE_2}".encode("utf-16"),
        MICIUS.replace("U 16051A", "u 16051a").encode("utf-8-sig"),
        OMM_CSV,
        "My orbits\n" + OMM_CSV.replace(",", ";").replace(".", ",").replace("EPOCH", "Epoch"),
        str([OMM]).replace("'", '"'),
        "\n".join(f"{key} = {value}" for key, value in OMM.items())
        .replace("97.3698", "97.3698 [deg]")
        .replace("12-19", "354"),
        f"<ndm xmlns='urn:x'><segment>{''.join(f'<{k}>{v}</{k}>' for k, v in OMM.items())}</segment></ndm>",
    ],
    ids=["utf-16", "bom", "csv", "semicolons", "json", "kvn", "xml"],
)
def test_every_form_gives_the_same_orbit(write, content):
    [clean], [other] = read_orbits(write("a", MICIUS)), read_orbits(write("b", content))
    assert (other.name, other.number) == ("MICIUS", 41731)
    assert astuple(other)[3:11] == pytest.approx(astuple(clean)[3:11], rel=1e-12)


def test_select_takes_numbers_and_patterns_and_the_set_nearest_the_start(write):
    header, row = OMM_CSV.splitlines()
    rows = [row.replace("12-19", "11-01"), row, row.replace("12-19", "12-30")]
    rows += [row.replace("MICIUS,41731", f"TWIN,{number}") for number in (7, 100_404)]
    path = write("many.csv", "\n".join([header, *rows]))

    def names(**choice):
        return [(e.name, e.place[-1]) for e in load_satellites(with_orbits(path, **choice))]

    assert names(select=[41731]) == [("MICIUS", "3")]
    assert names(select=["tw*"]) == [("TWIN (7)", "5"), ("TWIN (100404)", "6")]
    assert names(exclude=["A0404", "MICIUS"]) == [("TWIN", "5")]
    with pytest.raises(satlock.InputError, match="did you mean 'MICIUS'"):
        names(select=["MICUS"])


def test_old_elements_warn(write):
    with pytest.warns(satlock.SatlockWarning, match="more than two weeks"):
        load_satellites(with_orbits(write("m.tle", MICIUS), "2017-01-05T00:00:00Z"))


@pytest.mark.filterwarnings("ignore:.*two weeks")
@pytest.mark.parametrize(
    ("content", "message"),
    [
        (MICIUS.replace("97.3698", "97.3699"), "line 3: bad TLE checksum"),
        (MICIUS.replace("  97.3698", " 97.3698"), "line 3: a TLE line has 69 characters, not 68"),
        (f"MICIUS\n{LINE_1}\n", "line 2: the file ends before line 2"),
        (OMM_CSV.replace(".18801E-4", "0.01"), "line 2: the orbit of MICIUS has decayed"),
        (OMM_CSV.replace("15.23916091", "0"), "mean motion is out of range"),
        (OMM_CSV.replace("T13:39:33.153408", " 13:39"), "lost its seconds"),
        ("No GP data found", "no orbital elements found"),
    ],
)
def test_a_bad_orbit_gets_one_message_and_exit_2(cli, write, content, message):
    write("sats.txt", content)
    result = cli(
        "run", write("s.toml", 'extends = "paper-low"\n[constellation]\nfile = "sats.txt"')
    )
    assert (result.code, result.err.count("\n")) == (2, 1)
    assert "sats.txt" in result.err
    assert message in result.err
