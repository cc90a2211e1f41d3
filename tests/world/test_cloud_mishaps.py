"""Files of cloud that were joined, sorted, cut or saved by a spreadsheet, or are for elsewhere."""

import json
from datetime import datetime, timedelta
from pathlib import Path

import netCDF4
import pytest

import satlock
from satlock.cli.weather_text import print_weather
from satlock_core.errors import SatlockWarning

pytestmark = pytest.mark.filterwarnings("error::satlock_core.errors.SatlockWarning")

CASES = Path(__file__).parents[1] / "cases/inputs"
START, START_TEXT = datetime.fromisoformat("2024-01-01T00:00Z"), "2024-01-01T00:00:00Z"
OKTAS = [0, 2, 5, 8, 8, 3]
OPEN_METEO = "latitude,longitude,utc_offset_seconds\n19,73,0\n\ntime,cloud_cover (%)\n"
POWER = "{}\nNASA/POWER in LST\nLatitude 35.7 Longitude 139.7\n{}\nYEAR,MO,DY,HR,CLOUD_AMT\n"
GF1 = "08,99,1,99,9,99,9,99999,9,99,9,99,9"


def rows(layout, values, step_h=1, from_h=0):
    times = (START + timedelta(hours=from_h + step_h * row) for row in range(len(values)))
    return "".join(layout.format(*pair) + "\n" for pair in zip(times, values, strict=True))


def table(values, step_h=1):
    return "time,cover_percent\n" + rows("{:%Y-%m-%dT%H:%MZ},{}", values, step_h)


def metars(skies, **steps):
    return rows("METAR XAAA {:%d%H%M}Z 24010KT 9999 {}020 10/05 Q1013", skies, **steps)


def lite(oktas):
    return rows("{:%Y %m %d %H} 55 22 10132 240 50 {} -9999 -9999", oktas)


def isd(*records):
    layout = '1,{0:%Y-%m-%dT%H:%M:%S},{1[0]},0,"{1[1]}"'
    return "STATION,DATE,LATITUDE,LONGITUDE,GF1\n" + rows(layout, records)


@pytest.fixture
def weather(write):
    return lambda text, **given: satlock.weather(write("cloud", text), **given)


@pytest.mark.parametrize(
    "text", [metars(["FEW"] * 4) + metars(["OVC"] * 4), lite([1] * 4) + lite([8] * 4)]
)
def test_reports_that_repeat_times_with_another_sky_bring_a_warning(weather, text):
    with pytest.warns(SatlockWarning, match="4 of its rows repeat a time .* one station to a file"):
        assert weather(text, metar_month="2024-01")["cloudy_share"] == 1


def test_a_few_repeats_among_reports_and_any_in_isd_are_ordinary(weather):
    assert weather(metars(["FEW"] * 20) + metars(["OVC"]), metar_month="2024-01")["samples"] == 20
    both = isd((50, GF1)) + isd((50, "02" + GF1[2:]))
    assert weather(both)["cloudy_share"] == 1


@pytest.mark.parametrize(
    ("later", "told"),
    [
        ([oktas / 8 for oktas in OKTAS] * 10, "passes 1% from 2024-01-02T12.* another unit"),
        (OKTAS * 10, "passes 8% from 2024-01-02T12.* another unit"),
        ([0] * 400, "passes 0% from 2024-01-02T12.* a dead sensor"),
    ],
)
def test_a_part_in_another_unit_or_from_a_dead_sensor_brings_a_warning(weather, later, told):
    with pytest.warns(SatlockWarning, match=told):
        weather(table([100, 40] * 3 + later, step_h=6))


@pytest.mark.parametrize("spell", [[0] * 300, [0, 1, 0, 2, 3, 0] * 80, [0, 1, 2, 5] * 120 + [10]])
def test_a_deserts_clear_spell_brings_none(weather, spell):
    assert weather(table([100, 40, *spell], step_h=6))["samples"] == 2 + len(spell)


def test_dates_that_a_spreadsheet_half_swapped_bring_a_warning(weather):
    early = rows("{:%m/%d/%Y %H:%M},{}", [50] * 24, step_h=12)
    late = rows("{:%d/%m/%Y %H:%M},{}", [50] * 4, step_h=12, from_h=288)
    with pytest.warns(SatlockWarning) as caught:
        weather(f"time,cover\n{early}{late}", timezone="UTC")
    assert "line 4: the dates step by a month here" in str(caught[0].message)


def test_undated_downloads_that_each_run_backwards_bring_a_warning(weather):
    parts = (metars(["OVC"] * 10, step_h=-24, from_h=24 * last) for last in (9, 19, 29))
    with pytest.warns(SatlockWarning) as caught:
        weather("".join(parts), metar_month="2024-01")
    assert "may be in the wrong months" in str(caught[0].message)


def test_a_latitude_and_longitude_choose_the_nearest_place(weather):
    nearest = satlock.weather(CASES / "grid.nc", latitude_deg=47, longitude_deg=15.5)
    chosen = satlock.weather(CASES / "grid.nc", station="47,15.5")
    assert nearest["cloudy_share"] == chosen["cloudy_share"]
    two = f"site,lat,lon,time,cover\nA,50,0,{START_TEXT},20\nB,19,73,{START_TEXT},90\n"
    assert weather(two, latitude_deg=19.1, longitude_deg=73)["cloudy_share"] == 1
    with pytest.raises(satlock.InputError, match="holds 2 stations"):
        weather(two.replace("50,0", "19,73"), latitude_deg=19, longitude_deg=73)


@pytest.mark.parametrize(
    "text",
    [
        OPEN_METEO + "2024-01-01T00:00,50\n",
        "# STN  LON(east)  LAT(north)  ALT(m)\n# 260  73.000  19.000  1.90\n# STN,YYYYMMDD,HH,N\n260,20240101,1,4\n",
        json.dumps(
            {
                "weather": [{"timestamp": START_TEXT, "cloud_cover": 50}],
                "sources": [{"lat": 19, "lon": 73}],
            }
        ),
    ],
)
def test_a_place_far_from_the_files_own_brings_a_warning(weather, text):
    assert weather(text)["place"] == {"latitude_deg": 19, "longitude_deg": 73}
    with pytest.warns(SatlockWarning, match=r"is for 19.0 N 73.0 E, but .* 19.0 N 73.0 W"):
        weather(text, latitude_deg=19, longitude_deg=-73)


@pytest.mark.parametrize(
    "text",
    [
        isd((50, GF1), (40, GF1)),
        "site,lon,time,lat,cover\n" + rows("A,0,{:%Y-%m-%dT%H:%MZ},{},50", [50, 40]),
    ],
)
def test_two_places_under_one_name_bring_a_warning(weather, text):
    with pytest.warns(SatlockWarning, match="both 50.0 N 0.0 E and 40.0 N 0.0 E for one station"):
        weather(text)


@pytest.mark.parametrize(
    ("given", "told"),
    [({"station": "London"}, "names no station"), ({"ignore_cloud_above_ft": 1000}, "no effect")],
)
def test_an_option_that_a_table_cannot_use_brings_a_warning(weather, given, told):
    with pytest.warns(SatlockWarning, match=told):
        weather(table([50]), **given)


@pytest.mark.parametrize(
    "text",
    [
        "time (UTC+9),cover\n2024-01-01 09:00,50\n",
        "Time [GMT − 05:30],cover\n2023-12-31 18:30,50\n",
        "valid (UTC+9),station,skyc1\n2024-01-01 09:00,XAAA,OVC\n",
        "# All times are UTC\ntime,cover\n2024-01-01 00:00,50\n",
        "# Sunrise times are UTC\ntime_local,cover\n2024-01-01 01:00,50\n",
        "time,timezone,cover\n2024-01-01 01:00,+01:00,50\n",
        "time,timezone,cover\n2024-01-01 01:00,3600,50\n",
        POWER.format("#NAME?", "#NAME?") + "2024,1,1,9,50\n",
        "Year,Month,Day,Time [Local time],Cloud cover [1/8]\n2024,1,1,01:00,4\n",
    ],
)
def test_a_zone_that_the_file_states_comes_before_the_setting(weather, text):
    assert weather(text, timezone="+01:00")["start"] == START_TEXT


def test_a_zone_that_may_contradict_the_setting_brings_a_warning(weather):
    column = "time,tz,cover\n2024-01-01 09:00,Asia/Tokyo,50\n"
    heading, named = "time (JST),cover\n2024-01-01 09:00,50\n", {"time": "time (JST)"}
    assert weather(column)["start"] == START_TEXT
    with pytest.warns(SatlockWarning, match="zone of its column 'tz', and not in UTC"):
        assert weather(column, timezone="UTC")["start"] == START_TEXT
    for zone in ("Asia/Tokyo", "+09:00"):
        assert weather(heading, timezone=zone, columns=named)["start"] == START_TEXT
    with pytest.warns(SatlockWarning, match="says JST, but its times are read in UTC"):
        weather(heading, timezone="UTC", columns=named)


def test_another_section_under_gf1_is_not_taken_for_cloud(weather):
    with pytest.warns(SatlockWarning, match="not understood"):
        summary = weather(isd((50, "01" + GF1[2:]), (50, "06,0000,9,1")))
    assert (summary["samples"], summary["cloudy_share"]) == (1, 0)


def test_62_percent_is_five_oktas_only_among_whole_oktas(weather):
    assert weather(table([0, 37, 62, 113] * 12))["cloudy_share"] == 0.5
    assert weather(table([0, 40, 62, 100] * 12))["cloudy_share"] == 0.25


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ((OPEN_METEO + "2024-01-01T00:00,50\n") * 2, "line 6: a second download starts"),
        (
            (POWER.format("-BEGIN HEADER-", "-END HEADER-") + "2024,1,1,9,50\n") * 2,
            "line 7: a second download starts",
        ),
        (isd((50, GF1)) + isd((50, GF1)).replace("GF1", "GA1"), "line 3: a second download starts"),
        ("time,cover\n1/13/24 0:00,50\n", "its year has only two digits"),
        ("time,cover\n2024-01-01 01:00 CET,50\n", "gives its time zone as CET"),
        ("time,cover\n45292.5,50\n", "a spreadsheet has turned into a number"),
        ("time;cover\n2,02401E+09;50\n", "a spreadsheet has turned into a number"),
        ("date,time,cover\n2024-01-01,0.25,50\n", "a spreadsheet has turned into a number"),
        (table([50]) + "2024-01-", "line 3: .* cut short"),
        (isd((50, GF1))[:-9], "may be cut short"),
        ('// saved\n{"when":1,"cover":[50,60]}\n', "not a cloud record;"),
        ("when,cover\n1,50\n", "no time among when, cover;"),
        ("time,Nubes\n1,50\n", "no total cover among time, Nubes;"),
        (
            f"issued,time,cover\n2023-12-30T00Z,{START_TEXT},20\n2023-12-31T00Z,{START_TEXT},90\n",
            "holds 2 forecast runs",
        ),
    ],
)
def test_a_refusal_names_its_cause(weather, text, told):
    with pytest.raises(satlock.InputError, match=told):
        weather(text, timezone="UTC")


def test_a_models_calendar_is_refused_by_name(write):
    path = write("grid.nc", (CASES / "grid.nc").read_bytes())
    with netCDF4.Dataset(path, "a") as dataset:
        dataset["valid_time"].calendar = "noleap"
    with pytest.raises(satlock.InputError, match="its calendar is 'noleap'"):
        satlock.weather(path, station="47,15.5")


def test_the_summary_counts_no_layers_where_there_are_none(weather, capsys):
    print_weather(weather(lite([4])))
    assert "layers" not in capsys.readouterr().out


def test_the_summary_says_why_it_has_no_night_figures(weather, capsys):
    print_weather(weather(table([50])))
    assert "need a place" in capsys.readouterr().out
    print_weather(weather(table([50]), latitude_deg=0, longitude_deg=180))
    assert "no samples after dark" in capsys.readouterr().out
