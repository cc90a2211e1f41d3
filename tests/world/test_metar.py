import re
from pathlib import Path

import pytest
from metar.Metar import Metar

import satlock
from satlock_core import limits
from satlock_core.files.tally import inputs_read
from satlock_world.weather.reports import metar
from support_reports import left_out, read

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


def test_an_airport_spelt_two_ways_keeps_its_reports(write):
    rows = "XAAA,2026-12-21,XAAA 210000Z SKC\nxaaa.,2026-12-21,XAAA 210100Z SKC"
    assert satlock.weather(write("m.csv", f"station,valid,metar\n{rows}"))["samples"] == 2


def oktas_of(write, sky, **settings):
    """Return the oktas of a report that comes an hour after a clear one, or None for a gap."""
    lines = [f"METAR XAAA 13{hour}30Z 18005KT {one}" for hour, one in enumerate(["SKC", sky], 10)]
    record, _, _ = read(write, "\n".join(lines), metar_month="2026-12", **settings)
    return record[1] if len(record) > 1 else None


@pytest.mark.parametrize(
    ("sky", "oktas"),
    [
        ("0200 FG SKY OBS 10/10 Q1010", 8),
        ("0200 VV/// 10/10 Q1010", 8),
        ("0800 -DZFG NSC 10/10 Q1010", 8),
        ("3000 BCFG VCFG NSC 10/10 Q1010", 0),
        ("9999 BKN012 10/08 Q1010 FM2200 20010KT CAVOK", 6),
        ("9999 FEW012 10/08 Q1010 TEMPO OVC005", 1.5),
        ("9999 FEW012 10/08 Q1010TEMPO OVC005", 1.5),
        ("9999 NCD 14/08 Q1019 BLU 24013KT 9999 FEW020", 0),
        ("9999 10/08 Q1010 BECMG CAVOK", None),
        ("9999 10/08 Q1010 RMK SKC", None),
        ("9999 ////// 10/08 Q1010", None),
        ("NIL=", None),
        ("2500NE ODDITY FEW020 BKN/// 10/08 Q1010=", 6),
        ("9999 SCT010/// OVC020CB 10/08", 8),
        ("CAVOK 10/08 Q1010", 0),
        ("9999 FEW020CB BKN090AC 10/08", 6),
        ("9999 FEW020 BKN///TCU 10/08", 6),
        ("9999 FEW020 OVC////// 10/08", 8),
        ("9999FEW020BKN04010/08", 6),
        ("4000 -RAOVC010 10/08", 8),
        ("9999 few020 bkn040 10/08", 6),
        ("9999 FEW020 BKN40 10/08", 6),
        ("9999 FEW020 BKNO40 10/08", 6),
        ("9999 FEW020 BKN 040 10/08", 6),
        ("9999 FEW020 ///040 10/08", None),
        ("9999 FEW020 //////CB 10/08", None),
        ("9999 FEW020 ///////// 10/08", None),
        ("9999 FEW020 BNK040 10/08", None),
        ("9999 FEW020 0VC040 10/08", None),
        ("9999 FEW020 \N{CYRILLIC CAPITAL LETTER O}VC040 10/08", None),
        ("9999 BKN020 ///040 10/08", 6),
        ("//// // FEW020 ///// Q//// RE// W///H///", 1.5),
        ("15SM FEW020 M05/M08 A2992 RMK SC2AC5 BKN V OVC SLP123 NEXT 131800Z", 1.5),
        ("9999 1CU020 7SC040 10/08 Q1010", 7),
        ("9999 // FEW020 10/08 Q1010 RF00.0/000.0 INTER 1200/1500 BKN010", 1.5),
        ("9999 10/08 Q1010 R24/CLRD62 NOSIG", None),
        ("9999 R24/1200 SCT020 10/08 Q1010 QFE750 R88/CLRD// RMK QBB200 MT OBSC", 3.5),
        ("9999 SKC " + "X" * 2000, None),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_metar_gives_only_the_sky_that_was_observed(write, sky, oktas):
    assert oktas_of(write, sky) == oktas


@pytest.mark.parametrize(
    ("sky", "oktas"),
    [
        ("FEW020 BKN100", 6),
        ("FEW020 BKN101CI", 1.5),
        ("FEW020 ///250", 1.5),
        ("FEW020 BKN25", 6),
        ("VV120", 8),
    ],
)
def test_only_cloud_that_is_known_to_be_high_is_left_out(write, sky, oktas):
    assert oktas_of(write, sky, ignore_cloud_above_ft=10_000) == oktas


def test_every_layer_and_line_is_counted_and_a_lost_layer_is_told(write):
    text = """Reports of XAAA
# all times in UTC
XAAA 010000Z 27005KT 9999 FEW020 BKN250 05/01 Q1020 TEMPO BKN010 RMK OVC V BKN
XAAA 010100Z 27005KT 9999 FEW020 BNK040 05/01 Q1020
Connection lost; it was OVC
XAAA 010200Z NIL
METAR XAAA 0103Z 27005KT 9999 OVC010 05/01 Q1020
TAF XAAA 010300Z 0104/0204 27005KT 9999 OVC010
  TEMPO 0106/0108 BKN005
XAAA 010400Z 27005KT 9999 OVC020 05/01 Q1020
XAAA 010400Z CCA 27005KT 9999 SCT020 05/01 Q1020
XBBB 010000Z 27005KT 9999 ///020 05/01 Q1020
"""
    settings = {"metar_month": "2026-12", "ignore_cloud_above_ft": 20_000}
    record, tallies, warnings = read(write, text, "XAAA", **settings)
    assert record == [1.5, 3.5]
    assert left_out(tallies["rows"]) == {
        "used": 2,
        "not a report": 2,
        "a comment": 1,
        "a TAF": 1,
        "replaced by a correction": 1,
        "another site": 1,
        "lost: a report without its airport and time": 1,
        "lost: cloud that was not understood": 1,
        "lost: no sky reported": 1,
    }
    assert left_out(tallies["layers"]) == {
        "used": 2,
        "in a trend or remarks": 3,
        "above the chosen height": 1,
        "beside a layer that was lost": 1,
        "in a report replaced by a correction": 1,
        "another site": 1,
        "lost: cloud that was not understood": 1,
    }
    assert "1 of 3 layers could not be used (1: cloud that was not understood, from" in warnings


def test_a_genus_does_not_hide_its_layer(write):
    text = (INPUTS / "metar_genus.txt").read_text()
    record, _, warnings = read(write, text, metar_month="2025-03")
    assert (record, warnings) == ([6, 6, 1.5, 8], "")


FIRST, SECOND = "XAAA 030650Z 31004KT 9999", "XAAA 030750Z 31004KT 9999"
CLOUDY, CLEAR = f"{FIRST} FEW010 BKN020 09/03 Q1021", f"{SECOND} FEW030 09/03 Q1021"


@pytest.mark.parametrize(
    "text",
    [
        f"2025/04/03 06:50\n{CLOUDY}\n\n2025/04/03 07:50\n{CLEAR}",
        f"202504030650 METAR {CLOUDY}=\n202504030750 METAR {CLEAR}=",
        f"03/04/2025 06:50 {CLOUDY}\n03/04/2025 07:50 {CLEAR}",
        f"4/3/2025 6:50 AM {CLOUDY}\n4/3/2025 7:50 AM {CLEAR}",
        f"Logged on 3 Apr 2025: {CLOUDY}\nLogged on 3 Apr 2025: {CLEAR}".lower(),
        f"XAAA,2025,04,03,06,50,METAR {CLOUDY}=\nXAAA,2025,04,03,07,50,METAR {CLEAR}=",
        f"date,observation\n2025-04-03,{CLOUDY}\n2025-04-03,{CLEAR}",
        f"date,metar\n03/04/2025,{CLOUDY}\n03/04/2025,{CLEAR}",
        f'Meldung;Datum;Vorhersage\n"{CLOUDY}";03.04.2025;OVC\n"{CLEAR}";03.04.2025;OVC',
        f"text\twhen\n{CLOUDY}\t1743663000\n{CLEAR}\t1743666600",
        f"2025-04-03\n{CLOUDY}= {CLEAR}=",
        f"2025-04-03\n{CLOUDY} 20290130=\n{CLEAR}=",
        f"2025-04-03\n{CLOUDY} NOSIG {CLEAR}",
        f"2025-04-03\n{CLOUDY}\n{CLEAR}".replace("Z ", " "),
        f"2025-04-03\n{FIRST} FEW010\n    BKN020 09/03 Q1021=\n{CLEAR}\n    TEMPO OVC005=",
        f"2025-04-03\n{FIRST} FEW010\nBKN020 09/03 Q1021\n{CLEAR} TEMPO\nOVC005",
    ],
)
def test_every_log_gives_the_same_record(write, text):
    with inputs_read() as tallies:
        summary = satlock.weather(write("log.txt", text))
    assert (summary["start"], summary["end"], summary["cloudy_share"]) == (
        "2025-04-03T06:50:00Z",
        "2025-04-03T07:50:00Z",
        0.5,
    )
    assert not any(one["lost"] for tally in tallies for one in tally["left_out"])


@pytest.mark.filterwarnings("error")
def test_later_lines_settle_day_and_month():
    summary = satlock.weather(INPUTS / "metar_dated_log.txt")
    assert (summary["samples"], summary["start"], summary["cloudy_share"]) == (
        4,
        "2025-03-11T06:50:00Z",
        0.5,
    )


def test_a_date_that_its_report_cannot_settle_is_refused(write):
    with pytest.raises(satlock.InputError, match=r"line 1: the date .* is ambiguous"):
        satlock.weather(write("log.txt", "03/04/2025 XAAA 032350Z 31004KT SKC"))


def test_one_date_above_a_month_of_reports_dates_them_all(write):
    lines = [f"XAAA {day:02}1200Z 31004KT SKC" for day in (*range(1, 31), 1)]
    summary = satlock.weather(write("log.txt", "\n".join(["2025-04-01", *lines])))
    assert (summary["start"][:10], summary["end"][:10]) == ("2025-04-01", "2025-05-01")


@pytest.mark.parametrize("header", ["", "date,metar\n"])
def test_dates_far_from_their_reports_bring_a_warning(write, header):
    with pytest.warns(satlock.SatlockWarning, match="wrong month"):
        satlock.weather(write("log.txt", f"{header}2025-04-15,{CLOUDY}"))


@pytest.mark.parametrize("header", ["", "date,metar\n"])
def test_reports_of_too_many_different_words_are_refused(write, monkeypatch, header):
    monkeypatch.setattr(limits, "REPORT_GROUPS", 20)
    path = write("log.txt", header + f"2025-04-03,{CLOUDY}\n" * 30)
    assert satlock.weather(path)["samples"] == 1
    words = " ".join(f"X{n}" for n in range(21))
    with pytest.raises(satlock.InputError, match="over 20 different words"):
        satlock.weather(write("log.txt", header + f"2025-04-03,XAAA 031200Z {words}\n"))


def test_a_log_is_not_read_past_very_many_lines_without_a_report(write, monkeypatch):
    monkeypatch.setattr(limits, "OTHER_LINES", 3)
    good = f"2025-04-03 {CLOUDY}\nwords\nwords\nwords\n" * 2
    assert satlock.weather(write("log.txt", good))["samples"] == 1
    with pytest.raises(satlock.InputError, match="3 lines from line 6, so the rest was not read"):
        satlock.weather(write("log.txt", good + "words\n"))


def test_real_reports_have_the_layers_that_another_decoder_finds(data):
    text = (data / "weather/metar/metar_raw_mixed.txt").read_text()
    reports = re.findall(r"[A-Z]{4} \d{6}Z.*", text)
    assert len(reports) > 100
    for report in reports:
        theirs = Metar(report, month=1, year=2026, strict=False).sky
        bases = [base and base.value("FT") for amount, base, _ in theirs if amount != "NSC"]
        assert [layer.base_ft for layer in metar.decode(report).sky.layers] == bases
