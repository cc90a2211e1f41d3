"""NOAA's Integrated Surface Database and Local Climatological Data."""

import csv
import io
import json
import re
from pathlib import Path

import pytest

import satlock
from support_reports import left_out, read

INPUTS = Path(__file__).parents[1] / "cases/inputs"
NO_CEILING = "99999,9,9,N"


def total(code, quality=1, lowest="99,9", base="99999,9"):
    return f"{code},99,{quality},{lowest},99,9,{base},99,9,99,9"


def layer(code, metres=900, quality=1):
    return f"{code},{quality},+{metres:05},1,99,9"


def metar(sky, hour=3):
    return f"MET070METAR XAAA 04{hour:02}00Z 24008KT 9999 {sky} 04/01 Q1020"


def records(*rows):
    """Return ISD's fields for these rows, which are three hours apart."""
    return [
        {
            "STATION": "99000100001",
            "DATE": f"2025-03-04T{3 * index:02}:00:00",
            "REPORT_TYPE": "FM-12",
            "CIG": NO_CEILING,
        }
        | row
        for index, row in enumerate(rows)
    ]


def as_csv(rows):
    text = io.StringIO()
    writer = csv.DictWriter(text, {key: None for row in rows for key in row})
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def as_fixed_width(rows):
    lines = []
    for row in rows:
        more = "ADDAA101000095" + "".join(key + row[key] for key in sorted(row) if key[0] == "G")
        more = more.replace(",", "") + "MA1102035099645" + f"REM{row.get('REM', '')}"
        lines.append(
            f"{len(more):04}{row['STATION']}{re.sub('[-T:]', '', row['DATE'])[:12]}4+41500-095500"
            f"{row['REPORT_TYPE']:5}+030099999V0202401N00301{row['CIG'].replace(',', '')}"
            f"0160935N5+00401+00101102275{more}"
        )
    return "\n".join(lines)


FORMS = [as_csv, as_fixed_width, json.dumps]
ROWS = [
    ({"GF1": total("05")}, 5),
    ({"GF1": total("09")}, 8),
    ({"GF1": total("10")}, 8),
    ({"GF1": total("15")}, 6),
    ({"GF1": total("99", 9), "GA1": layer("02"), "GA2": layer("07", 2000)}, 7),
    ({"GA1": layer("03"), "GA2": layer("03", 2000)}, 3),
    ({"GF1": total("06"), "GA1": layer("03"), "GA2": layer("03", 2000)}, 6),
    ({"GF1": total("99", 9, "06,1"), "GA1": layer("03"), "GA2": layer("04", 1200)}, 6),
    ({"GF1": total("03"), "GA1": layer("10", 0), "GA2": layer("99", 2000, 9)}, 3),
    ({"GA1": layer("09", 30)}, 8),
    ({"GA6": layer("08")}, 8),
    ({"GD1": "1,99,1,+00900,1,9", "GD2": "4,99,1,+02000,1,9"}, 8),
    ({"GD1": "3,05,1,+00900,1,9"}, 5),
    ({"GF1": total("00", 3), "GA1": layer("08")}, 8),
    ({"GF1": total("00", 2)}, None),
    ({"GF1": total("00", 7), "REM": "SYN02099001 32966 02808 10044"}, None),
    ({"GA1": layer("02"), "GA2": layer("08", 2000, 6)}, None),
    ({"GA1": layer("02"), "GA2": layer("99", 2000, 9)}, None),
    ({"GF1": total("99", 9, base="00900,1")}, None),
    ({"GF1": total("99", 9, "02,1")}, None),
    ({"GF1": total("99", 9)}, None),
    ({"GF1": total("42")}, None),
    ({"GA1": "0x,y"}, None),
    ({"CIG": "00900,1,M,N"}, 6),
    ({"CIG": "00900,3,M,N"}, None),
    ({"CIG": "22000,1,9,N"}, None),
    ({"CIG": "22000,1,9,N", "GF1": total("99", 9, base="00900,1")}, 3.5),
    ({"CIG": "99999,9,9,Y"}, 0),
    ({"REM": metar("OVC030")}, 8),
    ({"REM": "MET060XAAA 040300Z 24008KT 9999 OVC030"}, 8),
    ({"REM": metar("BKN030"), "GA1": layer("07")}, 6),
    ({"REM": metar("FG CLR"), "GF1": total("00")}, 8),
    ({"REM": metar("CAVOK"), "GF1": total("07")}, 7),
    ({"REM": metar("BR FEW000"), "GA1": layer("10", 0)}, 1.5),
    ({"REM": metar("//////"), "GA1": layer("08")}, 8),
    ({"REM": "SYN02099001 32966 72808 10044"}, 7),
    ({"REM": "SYN02099001 46/// /2808 10044"}, None),
]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("row", "oktas"), ROWS)
def test_an_isd_row_gives_its_sky_or_is_told_as_lost(write, form, row, oktas):
    record, _, warnings = read(write, form(records({"GF1": total("01")}, row)))
    assert record[1:] == ([] if oktas is None else [oktas])
    assert ("1 of 2 rows could not be used" in warnings) == (oktas is None)


@pytest.mark.parametrize(
    ("row", "oktas", "told"),
    [
        ({"GF1": total("07"), "GA1": layer("02"), "GA2": layer("07", 7500)}, 2, False),
        ({"GD1": "1,99,1,+00900,1,9", "GD2": "4,99,1,+06096,1,9"}, 8, False),
        ({"GF1": total("08"), "CIG": "07500,1,E,N"}, 0, False),
        (
            {"GF1": total("08"), "GA1": layer("04"), "GA2": layer("04"), "GA3": layer("01", 7500)},
            7,
            False,
        ),
        ({"REM": metar("FEW030 BKN250"), "GF1": total("07")}, 1.5, False),
        ({"GF1": total("07"), "GA1": layer("02")}, 7, True),
    ],
)
def test_isds_high_cloud_is_left_out_or_the_user_is_told(write, row, oktas, told):
    record, _, warnings = read(write, as_csv(records(row)), ignore_cloud_above_ft=20_000)
    assert (record, "no height for ignore_cloud_above_ft" in warnings) == ([oktas], told)


@pytest.mark.parametrize(
    "text",
    [
        f"DATE,GF1,REM\n3/4/2025 03:00,08,{metar('OVC010')}\n3/9/2025 03:00,08,{metar('OVC010').replace(' 04', ' 09', 1)}",
        "year,month,day,hour,GF1\n2025,3,4,12,8",
        "date,time (UTC),GF1\n2025-03-04,0300,8",
    ],
)
def test_isd_that_was_saved_again_keeps_its_times(write, text):
    found = satlock.weather(write("isd.csv", text), timezone="Asia/Tokyo")
    assert found["start"] == "2025-03-04T03:00:00Z"


def test_isds_stations_may_be_told_apart_by_name_alone(write):
    text = "NAME,DATE,GF1\nNorth,2025-03-04T00:00,08\nSouth,2025-03-04T00:00,01"
    assert read(write, text, "South")[0] == [1]


def test_isd_with_ceilings_alone_brings_a_warning(write):
    text = as_csv(records({"CIG": "00900,1,M,N"}, {"CIG": "22000,1,9,N"}))
    record, _, warnings = read(write, text)
    assert (record, "ceilings but no amounts" in warnings) == ([6, 2], True)


def test_every_line_of_isd_is_counted(write):
    cloud = {"GA1": layer("08")}
    rows = records(cloud, {"REPORT_TYPE": "SOD"}, cloud, cloud)
    lines = as_fixed_width(rows).replace("202503040600", "202503320600").split("\n")
    _, tallies, _ = read(write, "\n".join(["2025 data", *lines, f"?{lines[0][:80]}"]))
    assert left_out(tallies["rows"]) == {
        "used": 2,
        "not a record": 1,
        "a daily or monthly summary": 1,
        "lost: no such time": 1,
        "lost: not a whole record": 1,
    }


def test_a_few_rows_lost_with_cloud_are_told(write):
    rows = [
        {"DATE": f"2025-03-{day:02}T{hour:02}:00", "GA1": layer("02")}
        for day in (1, 2)
        for hour in range(24)
    ]
    rows[9]["GA1"] = layer("08", quality=3)
    _, _, warnings = read(write, as_csv(rows))
    assert "1 of 48 layers could not be used (1: cloud marked as suspect" in warnings


def test_isd_lite_says_why_its_missing_totals_matter(write):
    text = "\n".join(
        f"2025 03 04 {hour:02}    40    10 10227   240    41{code:6}     0 -9999"
        for hour, code in enumerate([0, 9, -9999, 6])
    )
    record, _, warnings = read(write, text)
    assert (record, "just when there is cloud" in warnings) == ([0, 8, 6], True)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "samples", "share", "start"),
    [("isd.csv", 12, 0.667, "00:53"), ("lcd_without_reports.csv", 6, 0.5, "06:51")],
)
def test_noaas_tables_give_their_share(name, samples, share, start):
    found = satlock.weather(INPUTS / name, timezone="-06:00")
    assert (found["samples"], found["start"][11:16]) == (samples, start)
    assert found["cloudy_share"] == pytest.approx(share, abs=0.001)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "samples", "share"),
    [
        ("isd-726430-14920-2015.txt", 148, 0.506),
        ("isd-726430-14920-2015-as-csv.csv", 148, 0.506),
        ("lcd-sample-ohare.csv", 742, 0.633),
    ],
)
def test_real_noaa_files_give_their_share(data, name, samples, share):
    found = satlock.weather(data / "providers" / name, timezone="-06:00")
    assert (found["samples"], round(found["cloudy_share"], 3)) == (samples, share)


@pytest.mark.parametrize("limit_ft", [None, 5000])
def test_real_isd_codes_and_their_reports_agree(write, data, limit_ft):
    text = (data / "providers/isd-726430-14920-2015.txt").read_text()
    only_codes, only_reports = re.sub("REM.*", "", text), re.sub("ADD.*REM", "REM", text)
    by_codes, by_reports = (
        read(write, one, ignore_cloud_above_ft=limit_ft)[0] for one in (only_codes, only_reports)
    )
    assert by_codes == pytest.approx(by_reports, abs=1)


def lcd(*skies):
    rows = (f"2025-07-04T{3 * index:02}:51:00,{sky}" for index, sky in enumerate(skies))
    return "\n".join(["DATE,HourlySkyConditions", *rows])


@pytest.mark.parametrize(
    ("sky", "oktas"),
    [
        ("SCT:04 60 OVC:08 85", 8),
        ("FEW:02 60 BKN:07 250", 1.5),
        ("FEW:02 18.29 BKN:07 76.2", 1.5),
        ("BKN:07 60.96", 6),
        ("BKN:07-50", 6),
        ("BKN:07 250s", 6),
        ("CLR:00", 0),
        ("VV:09 2", 8),
        ("X:10 0 FEW:02 5", 8),
        ("FEW:02 60 OVC:08s 85s", None),
        ("FEW:02 60 85", None),
        ("41", None),
        ("*", None),
        ("", None),
    ],
)
def test_an_lcd_row_gives_its_sky(write, sky, oktas):
    record, _, _ = read(write, lcd("CLR:00", sky), timezone="UTC", ignore_cloud_above_ft=20_000)
    assert record[1:] == ([] if oktas is None else [oktas])


def test_lcds_times_are_standard_all_year(write):
    path = write("lcd.csv", lcd("CLR:00"))
    assert satlock.weather(path, timezone="America/Chicago")["start"] == "2025-07-04T06:51:00Z"
    with pytest.raises(satlock.InputError, match="standard time zone"):
        satlock.weather(path)


def test_lcds_reports_give_its_zone_and_its_other_rows_are_no_loss(write):
    text = f"""DATE,REPORT_TYPE,HourlySkyConditions,REM
2025-03-03T19:00:00,FM-15,OVC:08 30,{metar("OVC030", 1)}
2025-03-03T19:10:00,FM-12,26,SYN02099001 32566 82808 10044
2025-03-03T20:00:00,FM-15,CLR:00,{metar("CLR", 2)}
2025-03-03T23:00:00,FM-12,26,SYN02099001 32566 72808 10044
2025-03-03T23:59:00,SOD  ,,
"""
    record, tallies, warnings = read(write, text)
    assert (record, warnings) == ([8, 0, 7], "")
    assert left_out(tallies["rows"]) == {
        "used": 3,
        "between fuller reports": 1,
        "a daily or monthly summary": 1,
    }
    assert satlock.weather(write("lcd.csv", text))["end"] == "2025-03-04T05:00:00Z"
