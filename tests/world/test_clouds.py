import json
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

import satlock
from satlock_world.scenario.schema import WeatherSettings
from satlock_world.weather.cloud_files import read_clouds
from support import five_cities

NOON = datetime(2024, 3, 13, 12, tzinfo=UTC).timestamp()
PLAIN = "time,cover_percent\n2024-03-13T12:00Z,10\n2024-03-13T13:00Z,62.5\n2024-03-13T14:00Z,100\n"


def read(path, station=None, **settings):
    return read_clouds(path, WeatherSettings(**settings), station)


@pytest.mark.parametrize(
    ("city", "share", "correlation"),
    [
        ("london", 0.68, 0.70),
        ("mumbai", 0.45, 0.81),
        ("seoul", 0.49, 0.78),
        ("singapore", 0.85, 0.56),
        ("tokyo", 0.57, 0.78),
    ],
)
def test_the_archive_cities_have_their_known_share_and_correlation(
    cli, data, city, share, correlation
):
    summary = cli("weather", data / f"weather/openmeteo_archive/{city}_2024.json", "--json").json()
    assert summary["samples"] == 8784
    assert (summary["cloudy_share"], summary["persistence"] ** 30) == pytest.approx(
        (share, correlation), abs=0.006
    )


def test_every_reference_weather_file_loads(data):
    stations = {"NL_multistation_2020-05-23.csv": "EHAM", "metar_raw_mixed.txt": "RJTT"}
    providers = "iem", "metar", "openmeteo_archive", "openmeteo_forecast"
    paths = [path for name in providers for path in (data / "weather" / name).iterdir()]
    assert len(paths) >= 13
    for path in paths:
        assert (
            satlock.weather(path, station=stations.get(path.name), metar_month="2026-06")["samples"]
            > 10
        )


def test_cirrus_can_be_left_out(data):
    path = data / "weather/metar/metar_history_wsss.csv"
    shares = [
        satlock.weather(path, ignore_cloud_above_ft=limit)["cloudy_share"]
        for limit in (None, 20_000)
    ]
    assert shares == pytest.approx([0.83, 0.24], abs=0.01)


def test_a_recorded_run_flies_the_sky_that_the_files_give_for_each_utc_time(data):
    scenario = five_cities(data).changed(
        start="2024-05-10T15:00:00Z", duration_s=43_200, replan_s=None
    )
    slots = satlock.run(scenario, weather="recorded", seed=7).record()["slots"]
    for station in scenario.stations:
        reply = json.loads(station.cloud_file.read_text())
        cover = dict(zip(reply["hourly"]["time"], reply["hourly"]["cloudcover"], strict=True))
        for index, slot in enumerate(slots):
            local = scenario.start + timedelta(
                seconds=120 * index + 60 + reply["utc_offset_seconds"]
            )
            assert (station.name in slot["clear"]) == (
                cover[f"{local + timedelta(minutes=30):%Y-%m-%dT%H}:00"] < 62.5
            )
    assert len({tuple(slot["clear"]) for slot in slots}) > 3


def test_evaluate_takes_successive_days_and_a_forecast_is_the_chance_of_cloud(write):
    record = write(
        "r.csv",
        "time,cover\n"
        + "".join(
            f"2026-09-{21 + d}T0{h}:00Z,{80 * (d == 1)}\n" for d in range(3) for h in range(3)
        ),
    )
    base = satlock.load_scenario("paper-high")
    scenario = base.changed(
        stations=[s.changed(cloud_file=record, forecast_file=record) for s in base.stations]
    )
    result = satlock.evaluate(scenario, ["plan"], seeds=3, weather="recorded")
    assert result.bound.bits / 1e6 == pytest.approx([113.76, 0, 113.76], abs=0.01)
    assert satlock.plan(
        scenario, start="2026-09-22T00:00:00Z"
    ).outlook.clear_chance == pytest.approx(0.2)
    with pytest.raises(satlock.InputError, match=r"r\.csv: covers 2026-09-21T00:00:00Z to"):
        satlock.evaluate(scenario, ["plan"], seeds=4, weather="recorded")


def test_raw_metar_asks_for_its_month_and_station_and_crosses_a_months_end(write):
    reports = [
        "EGLC 010020Z 00000KT 9999 OVC010",
        "EGLC 312350Z NIL",
        "EGLC 312320Z 00000KT CAVOK",
        "LOWW 312320Z 00000KT CAVOK",
    ]
    path = write("raw.txt", "\n".join(reports))
    with pytest.raises(satlock.InputError, match="metar_month"):
        read(path)
    with pytest.raises(satlock.InputError, match="cloud_station"):
        read(path, metar_month="2023-12")
    summary = satlock.weather(path, station="eglc", metar_month="2023-12")
    assert (summary["start"], summary["end"], summary["cloudy_share"]) == (
        "2023-12-31T23:20:00Z",
        "2024-01-01T00:20:00Z",
        0.5,
    )


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.encode("utf-16"),
        "Roof sensor\n\nTime (UTC);Cloud cover (%)\r\n13.03.2024 14:00;100\r\n13.03.2024 12:00;10\r\n;\r\n13.03.2024 13:00;62,5\r\n13.03.2024 13:00;62,5",
        "time,cover\n2024-03-13 17:30+05:30,0.1\n3/13/2024 1:00 PM UTC,0.625\n2024-03-13T13:30Z,NaN\n1710338400,1",
        "latitude,utc_offset_seconds\n35.7,32400\n\ntime,cloud_cover (%)\n2024-03-13T21:00,10\n2024-03-13T22:00,62.5\n2024-03-13T23:00,100\n\ntime,sunrise\n2024-03-13,x",
        json.dumps(
            {
                "utc_offset_seconds": 3600,
                "hourly": {
                    "time": [int(NOON) + 3600 * h for h in range(4)],
                    "cloud_cover": [10, 62.5, 100, None],
                },
            }
        ),
    ],
    ids=["utf-16", "spreadsheet", "mixed", "open-meteo-csv", "unixtime"],
)
def test_every_form_gives_the_same_record(write, content):
    record = read(write("cloud", content))
    assert (record.time_s - NOON).tolist() == [0, 3600, 7200]
    assert record.cover.tolist() == [0.1, 0.625, 1]


def test_local_times_follow_summer_time(write):
    path = write(
        "c.csv", "time,cover_oktas\n2024-10-27 01:30,1\n2024-10-27 02:30,2\n2024-10-27 02:30,9\n"
    )
    record = read(path, timezone="Europe/Vienna")
    assert (np.diff(record.time_s).tolist(), record.cover.tolist()) == (
        [3600, 3600],
        [0.125, 0.25, 1],
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN.replace("Z", ""), "no time zone"),
        (PLAIN.replace("2024-03-13T", "01/02/2024 "), "line 2: the date .* is ambiguous"),
        ("time,cover\n2024-03-13T12:00Z,3\n2024-03-13T13:00Z,7", "unit of cover is ambiguous"),
        (PLAIN.replace("100", "130"), "line 4: cover 130 is not between 0 and 100"),
        ("time,cover\n2024-03-13T12:00Z,", "none of its 1 rows"),
        ('{"hourly": {"time": []}}', "hourly=cloud_cover"),
        ("hello", "not a cloud record"),
    ],
)
def test_a_doubtful_record_is_an_error(write, content, message):
    with pytest.raises(satlock.InputError, match=message):
        read(write("cloud.csv", content))


def test_a_short_gap_is_bridged_and_a_long_one_is_an_error(write):
    record = read(write("c.csv", PLAIN + "2024-03-13T16:00Z,20\n2024-03-14T09:00Z,0\n"))
    assert record.cover_at(NOON + 3600 * np.array([2.9, 3.1]), 10_800).tolist() == [1, 0.2]
    with pytest.raises(satlock.InputError, match="gap from 2024-03-13T16:00:00Z"):
        record.cover_at(np.array([NOON + 3600 * 10]), 10_800)
