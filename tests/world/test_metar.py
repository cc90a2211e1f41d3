from pathlib import Path

import pytest

import satlock
from satlock_world.weather.metar_reader import cover_of

INPUTS = Path(__file__).parents[1] / "cases/inputs"


@pytest.mark.parametrize(("name", "share"), [("speci", 0.15), ("cor", 0), ("fog", 1)])
def test_metar_shares(name, share):
    found = satlock.weather(INPUTS / f"metar_{name}.txt", metar_month="2026-12")
    assert found["cloudy_share"] == pytest.approx(share, abs=0.005)


@pytest.mark.parametrize("order", [1, -1])
def test_months_stay_apart(write, order):
    lines = (INPUTS / "metar_two_months.txt").read_text().splitlines()[::order]
    with pytest.warns(satlock.SatlockWarning, match="too clear"):
        found = satlock.weather(write("m.txt", "\n".join(lines)), metar_month="2026-08")
    assert (found["samples"], found["cloudy_share"]) == (60, 0.5)
    assert [month["cloudy_share"] for month in found["months"]] == [1, 0]


def test_night_depends_on_the_place():
    found = [
        satlock.weather(
            INPUTS / "metar_fog.txt", metar_month="2026-12", latitude_deg=0, longitude_deg=east
        )
        for east in (0, 180)
    ]
    assert [summary["night_cloudy_share"] for summary in found] == [1, None]


@pytest.mark.parametrize("name", ["taf.txt", "taf_bare.txt"])
def test_a_taf_is_named(name):
    with pytest.raises(satlock.InputError, match="is a TAF"):
        satlock.weather(INPUTS / name, metar_month="2026-12")


def test_cloud_after_a_colour_state_is_a_trend():
    assert cover_of("EHKD 230025Z 9999 NCD 14/08 Q1019 BLU 24013KT 9999 FEW020", None) == 0


def test_an_airport_spelt_two_ways_keeps_its_reports(write):
    rows = "XAAA,2026-12-21,XAAA 210000Z SKC\nxaaa.,2026-12-21,XAAA 210100Z SKC"
    assert satlock.weather(write("m.csv", f"station,valid,metar\n{rows}"))["samples"] == 2
