"""Which lines of a table are its rows, and how the others are counted."""

import warnings

import pytest

from satlock_core.errors import InputError
from satlock_core.files.tally import Tally, inputs_read
from satlock_world.parsing.csv_tables import read_sheet


def read(text, needs="cover"):
    """Return the sheet, and the counts of the lines that were skipped and lost."""
    tally = Tally("t.csv")
    sheet = read_sheet(text, "t.csv", lambda keys: needs in keys, tally=tally)
    with inputs_read() as rows, warnings.catch_warnings(action="ignore"):
        tally.report()
    left_out = rows[0]["left_out"]
    skipped = {one["reason"]: one["count"] for one in left_out if not one["lost"]}
    return sheet, skipped, sum(one["count"] for one in left_out if one["lost"])


def test_every_line_under_the_header_is_a_row_or_is_counted():
    sheet, skipped, lost = read(
        "time,cover\nUTC,[oktas]\n2025-01-01,3\n# moved\n\nTIME,cover,\nUTC,[oktas]\n"
        "2025-01-02\n,,\nTotal,3\n,Mean:\n"
    )
    assert sheet.column("cover") == ["3", ""]
    assert list(sheet.places) == ["t.csv, line 3", "t.csv, line 8"]
    assert skipped == {"units": 2, "a comment": 1, "the header again": 1, "totals": 2}
    assert not lost


@pytest.mark.parametrize(
    ("row", "units"),
    [
        ("UTC,(0-1),W/m2", {"time": "UTC", "cover": "0-1", "sun": "W/m2"}),
        ("-,%,-", {"cover": "%"}),
        (",[%],-", {"cover": "%"}),
        ("yyyy-mm-dd,oktas", {"time": "yyyy-mm-dd", "cover": "oktas"}),
        ("UTC,1,W m-2", {"time": "UTC", "cover": "1", "sun": "W m-2"}),
    ],
)
def test_a_row_of_units_is_kept_with_the_headings(row, units):
    sheet, _, _ = read(f"time,cover,sun\n{row}\n2025-01-01,,\n2025-01-02,1,5\n")
    assert len(sheet.rows) == 2
    assert sheet.units == units
    assert sheet.headings["cover"] == f"cover ({units['cover']})"


@pytest.mark.parametrize(
    "rows",
    [
        "m,s,\nA,B,1",
        "Graz,Linz,(later)\nLinz,Wien,2",
        "Graz,Linz,-\nLinz,Wien,2",
        "Graz,(old),5\nLinz,7,5",
        "Mean,2025-01-01,5\nMean,2025-01-02,5",
        '"#1",48,16\n"#2",47,15',
    ],
)
def test_rows_that_only_resemble_other_lines_are_kept(rows):
    sheet, skipped, lost = read(f"name,cover,more\n{rows}\n")
    assert (len(sheet.rows), skipped, lost) == (2, {}, 0)


@pytest.mark.parametrize(
    "text",
    [
        "name,cover,more\nGraz,47,15\nMean,48,16\n",
        "name,cover,more\nGraz,47,15\n#1,48,16\n",
        "2025-01-01,5\ntime,cover\n2025-01-02,6\n",
    ],
)
def test_a_line_that_may_be_a_row_is_counted_as_lost(text):
    sheet, skipped, lost = read(text)
    assert (len(sheet.rows), skipped, lost) == (1, {}, 1)


def test_the_header_may_lie_any_number_of_lines_down():
    above = "A title, of sorts\n" * 500 + "depth,12.5\n" * 30_000
    sheet, _, lost = read(above + "time;cover;2m_temperature\n2025-01-01;5;1\n")
    assert [row.place for row in sheet.rows] == ["t.csv, line 30502"]
    assert not lost


@pytest.mark.parametrize("line", ["2025-01-01,5\n", "some,words\n"])
def test_few_lines_of_a_long_file_are_tried_as_its_header(line):
    tried = []
    assert read_sheet(line * 100_000, "t.csv", tried.append) is None
    assert len(tried) < 21_000


def test_rows_columns_and_places_agree_in_a_long_table():
    sheet, _, _ = read("time,,cover\n" + "".join(f'{n},x,"{n % 9} "\n' for n in range(5000)))
    assert sheet.column("cover") == [str(n % 9) for n in range(5000)]
    assert sheet.column("absent") == [""] * 5000
    assert sheet.rows[-1].cells == {"time": "4999", "cover": "4"}
    assert sheet.rows[-1].place == sheet.places[4999] == "t.csv, line 5001"
    assert sheet.rows[2000:2003] == list(sheet.rows)[2000:2003]


@pytest.mark.parametrize("quote", ["", '"'])
def test_other_lines_are_found_deep_in_a_table_with_or_without_quotes(quote):
    run = ("2025-01-01,5," + "x" * 100 + "\n") * 3000
    others = "# a,b,c\n", "Total,5,\n", "time,cover,note\n", ",,\n", "2025-01-02,6\n,7,,\n"
    text = f"{quote}time{quote},cover,note\n{run}" + run.join(others) + run + "2025-01-03,8,"
    sheet, skipped, lost = read(text)
    assert (skipped, lost) == ({"a comment": 1, "totals": 1, "the header again": 1}, 0)
    lines = text.split("\n")
    covers = [lines[int(place.split()[-1]) - 1].split(",")[1] for place in sheet.places]
    assert sheet.column("cover") == covers == ["5"] * 15_000 + ["6", "7"] + ["5"] * 3000 + ["8"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time,cover\n" + "1," * 600_000, "a line of 1 MiB"),
        ("cover" + ",x" * 4000 + "\n" + "1\n" * 3000, "twice"),
        ("cover" + "," * 100_000 + "\n" + "1\n" * 200, "far shorter"),
    ],
    ids=["long", "repeated", "short"],
)
def test_a_table_that_would_cost_too_much_is_refused(text, words):
    with pytest.raises(InputError, match=words):
        read(text)
