import warnings

import pytest

import satlock
from satlock_core.files.tally import Tally, tally_text


def counted(lost):
    tally = Tally("sky.csv")
    tally.use(100 - lost)
    tally.skip("another site", "sky.csv, line 2", count=900)
    for line in range(lost):
        tally.lose("no cover", f"line {line + 7}")
    return tally


def test_only_losses_past_the_tolerated_share_bring_a_warning():
    with warnings.catch_warnings(action="error"):
        counted(0).report()
        counted(5).report(tolerated=0.05)
    with pytest.warns(satlock.SatlockWarning, match=r"6 of 100 rows .*6: no cover, from line 7"):
        counted(6).report(tolerated=0.05)


def test_each_open_block_gets_a_files_count_once():
    with satlock.inputs_read() as outer:
        counted(1).report(1)
        with satlock.inputs_read() as inner:
            counted(1).report(1)
    counted(2).report(1)
    assert outer == inner
    assert [tally_text(row) for row in outer] == [
        "sky.csv: used 99 of 1,000 rows (900: another site, from line 2; 1: no cover, from line 7)."
    ]


def test_the_commands_say_what_they_read(cli, write):
    write("sites.csv", "name,lat,lon,cloud_file\nA,47,15,sky.csv\nB,48,11,sky.csv\n")
    hours = (f"2026-09-21T{hour:02}:00Z,{'' if hour == 3 else 20}\n" for hour in range(24))
    write("sky.csv", "time,cover\n" + "".join(hours))
    sets = "stations=sites.csv", "demands=[{between=['A','B']}]", "duration_s=3600"
    scenario = ["europe", *(word for one in sets for word in ("--set", one))]
    assert "sites.csv: used 2 of 2" in cli("passes", *scenario).out
    assert "sky.csv: used 23 of 24 rows (1: " in cli("weather", "sky.csv").out
    inputs = cli("plan", *scenario, "--skies", 0, "--json").json()["inputs"]
    assert [(row["file"].rpartition("/")[2], row["used"]) for row in inputs] == [
        ("sites.csv", 2),
        ("sky.csv", 23),
    ]
