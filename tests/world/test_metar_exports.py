"""METAR inside the exports of aviationweather.gov and NOAA."""

import json
from pathlib import Path

import pytest

import satlock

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
