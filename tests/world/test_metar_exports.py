"""METAR inside the exports of aviationweather.gov and NOAA."""

import json
from pathlib import Path

import pytest

import satlock
from support_reports import left_out, read

INPUTS = Path(__file__).parents[1] / "cases/inputs"
REPORTS = [
    {
        "icaoId": "XAAA",
        "obsTime": 1797811200 + 3600 * hour,
        "lat": 47.0,
        "lon": 15.5,
        "rawOb": f"METAR XAAA 210{hour}00Z 27005KT 10SM {sky} 05/01 A3001",
    }
    for hour, sky in enumerate(["OVC030", "CLR"])
]


@pytest.mark.parametrize(("name", "start"), [("awc.csv", "00:00"), ("lcd.csv", "00:51")])
@pytest.mark.parametrize(
    ("separator", "encoding"), [(",", "utf-8"), (";", "utf-8-sig"), ("\t", "utf-16")]
)
def test_a_table_of_reports_is_dated_by_its_reports_however_it_was_saved(
    write, name, start, separator, encoding
):
    text = (INPUTS / name).read_text().replace(",", separator).replace("\n", "\r\n")
    summary = satlock.weather(write(name, text.encode(encoding)))
    assert (summary["samples"], summary["cloudy_share"], summary["start"]) == (
        2,
        0.5,
        f"2026-12-21T{start}:00Z",
    )


@pytest.mark.parametrize("reply", [REPORTS, {"features": [{"properties": one} for one in REPORTS]}])
def test_aviationweathers_json_is_read(write, reply):
    summary = satlock.weather(write("metar.json", json.dumps(reply)))
    assert (summary["samples"], summary["cloudy_share"], summary["start"]) == (
        2,
        0.5,
        "2026-12-21T00:00:00Z",
    )


def test_a_reply_with_no_times_is_refused(write):
    with pytest.raises(satlock.InputError, match="obsTime"):
        satlock.weather(write("metar.json", json.dumps([{"rawOb": REPORTS[0]["rawOb"]}])))


def test_layers_in_columns_count_where_there_is_no_report(write):
    text = """#DEBUG: Time Zone     -> America/Chicago
station,valid,skyc1,skyc2,skyl1,skyl2
AAA,2026-07-01 00:00,FEW,BKN,2000.00,25000.00
AAA,2026-07-01 01:00,FEW,///,2000.00,4000.00
AAA,2026-07-01 02:00,M,M,M,M
AAA,2026-07-01 03:00,CLR,M,M,M
"""
    record, tallies, _ = read(write, text, ignore_cloud_above_ft=20_000)
    assert record == [1.5, 0]
    assert left_out(tallies["rows"]) == {
        "used": 2,
        "lost: cloud that was not understood": 1,
        "lost: no sky reported": 1,
    }
    with pytest.warns(satlock.SatlockWarning, match="could not be used"):
        assert satlock.weather(write("m.csv", text))["start"] == "2026-07-01T05:00:00Z"


def test_a_column_of_other_reports_leaves_the_cover_to_be_read(write):
    text = "time,cover_oktas,report\n2026-07-01T00:00Z,3,all is well"
    assert read(write, text)[0] == [3]


def test_messages_without_a_sky_between_hourly_reports_are_no_loss(write, data):
    _, tallies, warnings = read(write, (data / "weather/iem/CVG_5min_2024-03-01.tsv").read_text())
    assert (left_out(tallies["rows"])["between fuller reports"] > 20, warnings) == (True, "")
