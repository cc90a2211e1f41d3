import csv
import json

import pytest

import satlock
from support import all_pairs

SCRIPT, FORMULA = "<script>alert('$x$')</script>", "=1+1"


def hostile():
    scenario = all_pairs("53:200/10/1", hours=1)
    names = {"Beijing": SCRIPT, "Seoul": FORMULA}
    return scenario.changed(
        stations=[s.changed(name=names.get(s.name, s.name)) for s in scenario.stations],
        demands=[{"between": [names.get(n, n) for n in d.between]} for d in scenario.demands],
    )


def assert_no_formula(folder):
    cells = [
        cell
        for path in folder.glob("*.csv")
        for row in csv.reader(path.read_text().splitlines())
        for cell in row
    ]
    assert any(cell.startswith(f"'{FORMULA}") for cell in cells)
    assert not any(cell.startswith("=") for cell in cells)


def test_a_run_report_of_200_satellites_is_readable_and_keeps_names_as_text(opened, tmp_path):
    run = satlock.run(hostile(), faults="random", out=tmp_path)
    page = opened(tmp_path / "report.html")
    assert f"{SCRIPT}-{FORMULA}" in page.inner_text("body")
    assert (
        page.locator(".gantt .number").count()
        == (run.mission.options.satellites[run.flight.chosen] >= 0).sum()
    )
    assert (
        page.evaluate(
            "Math.min(...[...document.querySelectorAll('svg text')].map(t => Math.max(t.getBoundingClientRect().height, 0) || 99))"
        )
        >= 6
    )
    assert_no_formula(tmp_path)
    record = json.loads((tmp_path / "run.json").read_text())
    offered = sum(
        max(o["bits"] for o in slot["options"] if o["target"] == target)
        for slot in record["slots"]
        for target in {o["target"] for o in slot["options"]}
    )
    assert sum(record["losses_bits"].values()) + record["delivered_bits"] == pytest.approx(
        offered, rel=2e-3
    )


def test_an_evaluation_report_keeps_names_as_text(opened, tmp_path):
    satlock.evaluate(hostile(), seeds=2).save(tmp_path)
    assert f"{SCRIPT}-{FORMULA}" in opened(tmp_path / "report.html").inner_text("body")
    assert_no_formula(tmp_path)


def test_a_stored_run_shows_its_pools_even_when_nothing_happens(opened, tmp_path):
    for hours in (2, 1 / 30):
        satlock.run(
            all_pairs("0:1/1/0" if hours < 1 else "53:8/4/1", hours, rules={"relay": "stored"}),
            out=tmp_path,
        )
        assert "Pools over time" in opened(tmp_path / "report.html").inner_text("body")


def test_the_paper_is_regenerated(cli, opened, tmp_path):
    rows = cli("paper", "--seeds", 3, "--json").json()
    assert len(rows) == 2 * 9
    assert opened(tmp_path / "out/paper/report.html").locator("figure svg").count() == 8
