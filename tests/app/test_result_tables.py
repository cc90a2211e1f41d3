"""Under every objective, each printed table adds up and names what it measures."""

import csv
import html
import json
import re
from dataclasses import replace
from functools import cache
from pathlib import Path

import pytest

import satlock
from generated.solving_once import solving_once
from satlock.cli.status_text import print_status
from satlock.console.poller import Snapshot
from satlock.console.view import render
from satlock.flights.controllers import fleet_settings, in_memory
from satlock.flights.ground_segment import GroundSegment
from satlock.flights.sustainable_use import Limit
from satlock.flights.trial import trial_of
from satlock.results import run_text
from satlock.results.picture import Picture
from satlock.results.run import record_of
from satlock_controller.service.settings import Settings
from satlock_core.wire import messages as m
from satlock_world.scenario.scenario_text import scenario_text

POLICY = "plan"
SIZES = {"bit": 1, "kbit": 1e3, "Mbit": 1e6, "Gbit": 1e9}
AMOUNT = re.compile(r"(<?)([\d,]+(?:\.(\d+))?) ([kMG]?bit)\b")
EVENING = satlock.load_scenario(Path(__file__).parents[1] / "cases/evening.toml")
SLOTS = satlock.load_scenario("paper-high").changed(duration_s=3600)
SLOTS = SLOTS.changed(demands=[SLOTS.demands[k] for k in (0, 4, 8)])  # the second has no option


def varied(base, objective="total", first=None, **each):
    """Return a scenario with this objective, and these keys in its first demand or in each."""
    demands = [one.changed(**each) for one in base.demands]
    demands[0] = demands[0].changed(**first or {})
    return base.changed(demands=demands, rules=base.rules.changed(objective=objective))


USE = {"use_bits_per_day": 2e8, "stock_bits": 2000}
CASES = {
    "weights": (varied(EVENING, first={"weight": 0.2}, weight=3), "weighted total"),
    "minimum": (varied(SLOTS, first={"min_bits": 1e9}), "total key"),
    "max-min": (varied(SLOTS, "max-min"), "worst demand's key"),
    "supply": (varied(SLOTS, "supply", dict.fromkeys(USE, 0), **USE), "weighted use served"),
    "nothing": (EVENING.changed(start="2026-09-21T12:00:00Z", duration_s=60), "total key"),
}
each_case = pytest.mark.parametrize("case", CASES)


@pytest.fixture(scope="module")
def flown(tmp_path_factory):
    """Return a function that gives a case's run and its evaluation, each flown only once."""

    @cache
    def fly(case):
        scenario, folder = CASES[case][0], tmp_path_factory.mktemp(case)
        ground = GroundSegment.of(scenario, gap=0.2)
        with solving_once():
            plan, trial = ground.first_plan(), trial_of(ground, "clear", 0, None, with_kills=False)
            settings = Settings(folder, POLICY, clock="bench")
            with in_memory(fleet_settings(settings, ground.mission, onboard=False)) as wirings:
                run = record_of(trial, trial.fly_fleet(wirings, plan, None, onboard=False), plan)
            skies = 1 if case == "weights" else 2
            evaluation = satlock.evaluate(scenario, [POLICY], seeds=skies, weather="clear", gap=0.2)
        return run, evaluation

    return fly


@pytest.fixture
def shown(flown, cli, monkeypatch, tmp_path):
    """Return a function that gives a command's summary, what it prints, and its report."""

    def show(command, case):
        result = flown(case)[command == "evaluate"]
        monkeypatch.setattr(satlock, command, lambda *_, **__: result)
        printed = cli(command, "europe").out
        result.save(tmp_path)
        return result.summary(), printed, (tmp_path / "report.html").read_text("utf-8")

    return show


def printed_tables(text):
    """Return each table of a terminal's text, as the cells under each heading."""
    tables = []
    for headings, body in re.findall(r"(?m)^(.+)\n─+\n((?:.+\n)*)", text):
        lines = [headings, *body.splitlines()]
        width = max(map(len, lines))
        ink = "".join(
            "x" if any(line[at : at + 1].strip() for line in lines) else " " for at in range(width)
        )
        spans = [found.span() for found in re.finditer(r"x(?: {0,2}x)*", ink)]
        cells = [[line[a:b].strip() for line in lines] for a, b in spans]
        tables.append({column[0]: column[1:] for column in cells})
    return tables


def words_of(markup):
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", markup)).split())


def report_tables(page):
    """Return each table of a report that has headings, as the cells under each."""
    tables = []
    for table in re.findall(r"(?s)<table>\s*<tr>(<th.*?)</table>", page):
        rows = [re.split("<t[hd][^>]*>", row)[1:] for row in table.split("<tr>")]
        columns = zip(*([words_of(cell) for cell in row] for row in rows), strict=True)
        tables.append({column[0]: list(column[1:]) for column in columns})
    return tables


def read(cell):
    """Return the bits of the first amount in some words, and the most that rounding hides."""
    under, figure, decimals, unit = AMOUNT.search(cell).groups()
    bits = 0 if under else float(figure.replace(",", "")) * SIZES[unit]
    return bits, 0.5 * SIZES[unit] / 10 ** len(decimals or "") + 1


def assert_says(cell, bits):
    stated, rounding = read(cell)
    assert abs(stated - bits) <= rounding, cell


def assert_sound(tables):
    """Check that each column has one unit, and that each total is the sum of its column."""
    assert tables
    for table in tables:
        has_total = next(iter(table.values()))[-1:] == ["Total"]
        for heading, cells in table.items():
            units = {found[3] for cell in cells for found in AMOUNT.findall(cell)}
            assert len(units) <= 1, (heading, cells)
            if has_total and AMOUNT.fullmatch(cells[0]):
                *parts, total = (read(cell) for cell in cells)
                rounding = total[1] + sum(part[1] for part in parts if part[0])
                assert abs(sum(part[0] for part in parts) - total[0]) <= rounding, (heading, cells)


def with_heading(tables, heading):
    (table,) = (table for table in tables if heading in table)
    return table


@each_case
def test_a_runs_tables_add_up(shown, case):
    summary, printed, page = shown("run", case)
    for tables in printed_tables(printed), report_tables(page):
        assert_sound(tables)
        table = with_heading(tables, "Best schedule")
        assert table["Demand"][-1] == "Total"
        assert_says(table["Delivered"][-1], summary["delivered_bits"])
        assert_says(table["Scored"][-1], summary["scored_bits"])
        assert_says(table["Best schedule"][-1], summary["hindsight_bits"])
        assert ("Weight" in table) == (case == "weights")
    assert ("ignore min_bits" in printed) == ("ignore min_bits" in page) == (case == "minimum")


@pytest.mark.parametrize("case", [case for case in CASES if case != "nothing"])
def test_a_runs_share_stands_beside_the_figures_that_it_is_the_ratio_of(shown, case):
    (summary, printed, page), measure = shown("run", case), CASES[case][1]
    line = rf"Scored ([\d.]+)% of the bound on the {measure}: (.*) of (.*)\.\n"
    share, value, bound = re.search(line, printed).groups()
    assert_says(value, summary["objective_value"])
    assert_says(bound, summary["objective_bound"])
    assert float(share) == pytest.approx(100 * read(value)[0] / read(bound)[0], abs=1)
    assert summary["objective_value"] > 0 and summary["objective_measure"] == measure
    rows = [words_of(row) for row in re.findall(r'(?s)<div class="cards".*?\n</div>', page)]
    (cards,) = (row for row in rows if f"{share}% scored, of the bound on the {measure}" in row)
    assert_says(re.search(rf"\S+ \S+ bound on the {measure}", cards)[0], summary["objective_bound"])
    assert ("total key" in cards) == (measure == "total key")


def test_each_objective_follows_from_the_figures_of_the_demands(flown):
    weights, fair, supply = (flown(case)[0].summary() for case in ("weights", "max-min", "supply"))
    for key, total in ("scored_bits", "objective_value"), ("hindsight_bits", "objective_hindsight"):
        weighted = sum(row["weight"] * row[key] for row in weights["demands"])
        assert weighted == pytest.approx(weights[total], abs=12)
        served = [row for row in fair["demands"] if row["why_nothing"] != "never in view together"]
        assert min(row[key] for row in served) == pytest.approx(fair[total], abs=1)
    served_bits = sum(row["served_bits"] for row in supply["stocks"])
    assert served_bits == pytest.approx(supply["objective_value"], abs=1)


@each_case
def test_an_evaluations_tables_add_up_and_keep_the_objective_apart(shown, case):
    (summary, printed, page), measure = shown("evaluate", case), CASES[case][1]
    policy = summary["policies"][POLICY]
    for tables in printed_tables(printed), report_tables(page):
        assert_sound(tables)
        shares = with_heading(tables, "Share of the bound")
        assert list(shares) == ["Policy", f"Mean {measure}", "Share of the bound"]
        assert_says(shares[f"Mean {measure}"][0], summary["objective_bound"])
        assert_says(shares[f"Mean {measure}"][1], policy["mean_objective"])
        assert_says(
            with_heading(tables, "Mean total key")["Mean total key"][1], policy["mean_bits"]
        )
    demands = with_heading(report_tables(page), "best schedule")
    assert_says(demands["best schedule"][-1], summary["hindsight_bits"])
    assert_says(demands[POLICY][-1], policy["mean_bits"])


def test_a_share_of_a_bound_of_zero_is_nowhere_a_number(shown, tmp_path):
    for command in "run", "evaluate":
        _, printed, page = shown(command, "nothing")
        assert "no share" in printed and "no share" in page
        assert "(%)" not in page and not re.search(r"\b0\.0%", printed + words_of(page))
    for tables in printed_tables(printed), report_tables(page):
        assert with_heading(tables, "Share of the bound")["Share of the bound"] == ["n/a"] * 2
    rows = csv.DictReader((tmp_path / "policies.csv").read_text().splitlines())
    assert [row["share_of_bound"] for row in rows] == ["", ""]
    assert json.loads((tmp_path / "run.json").read_text())["share_of_bound"] is None


def test_one_sky_gives_no_margin(shown):
    summary, printed, page = shown("evaluate", "weights")
    assert summary["objective_bound_ci95"] is None
    for text in printed, words_of(page):
        assert "1 clear sky" in text and "Too few skies" in text and "±" not in text


def test_a_demand_with_no_use_has_no_time_supplied(shown):
    for command in "run", "evaluate":
        summary, printed, page = shown(command, "supply")
        for tables in printed_tables(printed), report_tables(page):
            names = with_heading(tables, "Use a day")["Demand"]
            assert names == [row["name"] for row in summary["demands"][1:]]


@pytest.mark.parametrize(("factor", "words"), [(0.5, "at 0.5 times"), (0.0, "cannot supply")])
def test_a_sizing_states_its_availability_in_full(flown, shown, monkeypatch, factor, words):
    monkeypatch.setitem(vars(flown("supply")[1]), "availability", 0.9999)
    monkeypatch.setitem(flown("supply")[1].sustainable, POLICY, factor)
    monkeypatch.setitem(flown("supply")[1].limits, POLICY, Limit("A-B", None))
    for text in shown("evaluate", "supply")[1:]:
        assert words in text and "99.99% of the time" in text and "The limit is A-B." in text


@each_case
def test_an_evaluation_says_how_often_each_minimum_is_met(shown, tmp_path, case):
    summary, printed, page = shown("evaluate", case)
    first, *others = summary["policies"][POLICY]["demands"]
    assert all((row["min_bits"], row["chance_of_min_bits"]) == (0, None) for row in others)
    assert ("min_bits is met" in printed) == ("min_bits is met" in page) == (case == "minimum")
    if case == "minimum":
        assert (first["min_bits"], first["chance_of_min_bits"]) == (1e9, 0)
        for tables in printed_tables(printed), report_tables(page):
            expected = {"Demand": [first["name"]], "min_bits": ["1.00 Gbit"], POLICY: ["0.0%"]}
            assert with_heading(tables, "min_bits") == expected
        rows = csv.DictReader((tmp_path / "demands.csv").read_text().splitlines())
        chances = {r["policy"]: r["chance_of_min_bits"] for r in rows if float(r["min_bits"])}
        assert chances == {"bound": "", POLICY: "0.0"}


def test_a_minimum_is_met_by_less_than_a_bit_under_it(flown):
    evaluation = flown("minimum")[1]
    bits = evaluation.policies[POLICY].demand_bits.copy()
    bits[:, 0] = 1e9 - 0.5, 1e9 - 2
    policies = {POLICY: replace(evaluation.policies[POLICY], demand_bits=bits)}
    demands = replace(evaluation, policies=policies).summary()["policies"][POLICY]["demands"]
    assert demands[0]["chance_of_min_bits"] == 0.5


@each_case
def test_the_best_schedule_comes_with_its_gap(shown, case):
    run, *texts = shown("run", case)
    evaluation, _, page = shown("evaluate", case)
    for summary, text in (run, texts[0]), (run, texts[1]), (evaluation, page):
        best, bound = summary["objective_hindsight"], summary["objective_bound"]
        assert f"the best that the solver found for the {CASES[case][1]}" in words_of(text)
        gap = re.search(r"([\d.]+)% below the bound, so a policy may beat it", text)
        assert bool(gap) == (bound - best > 1)
        assert not gap or float(gap[1]) == pytest.approx(100 * (1 - best / bound), abs=0.1)
    if case == "weights":
        weights = [demand.weight for demand in CASES[case][0].demands]
        bits = [row["mean_bits"] for row in evaluation["demands"]]
        assert best == pytest.approx(sum(w * b for w, b in zip(weights, bits, strict=True)))


@pytest.mark.parametrize("case", ["minimum", "supply"])
def test_a_run_says_when_it_beats_the_best_schedule(flown, case):
    run = flown(case)[0]
    objective = run.mission.objective
    for value in 900, 901:
        figures = {"objective_value": value, "objective_hindsight": 900, "objective_bound": 1000}
        notes = run_text.objective_notes(run.summary() | figures, objective)
        assert ("0.90 kbit, which this run beats" in notes[-1]) == (value > 900)
    assert "10.0% below" in run_text.demands_notes(run.summary() | figures, objective)[1]


@each_case
def test_a_mission_with_no_key_points_to_its_passes(shown, case):
    for text in *shown("run", case)[1:], *shown("evaluate", case)[1:]:
        assert ("why any gives no key, such as daylight" in text) == (case == "nothing")
        assert "left out: none." not in text


@pytest.mark.parametrize("seeds", [2, 30])
def test_an_evaluation_says_when_its_skies_are_too_few(flown, shown, monkeypatch, seeds):
    monkeypatch.setitem(vars(flown("minimum")[1]), "seeds", range(seeds))
    _, printed, page = shown("evaluate", "minimum")
    assert ("add --seeds 100" in printed) == ("add --seeds 100" in page) == (seeds == 2)
    assert ("one sky in ten" in page.lower()) == (seeds == 30)


@pytest.mark.parametrize("scatter_db", [0, 1.5])
def test_a_runs_report_says_when_clear_sky_key_is_scattered(flown, shown, monkeypatch, scatter_db):
    ground = flown("weights")[0].trial.ground
    scenario = ground.scenario.changed(link=ground.scenario.link.changed(scatter_db=scatter_db))
    monkeypatch.setitem(vars(ground), "scenario", scenario)
    assert ("seed's scatter of 1.5 dB" in shown("run", "weights")[2]) == bool(scatter_db)


@pytest.mark.parametrize(
    ("dry_s", "cover_days", "cells"),
    [(9000, 0, ("2.5 h", "0.0 h")), (0, 3, ("0.0 days", "3.0 days"))],
)
def test_a_column_of_no_time_takes_its_neighbours_unit(flown, dry_s, cover_days, cells):
    row = flown("supply")[0].summary()["stocks"][0]
    row |= {"longest_dry_s": dry_s, "final_cover_days": cover_days}
    assert run_text.stocks_table({"stocks": [row]}).rows[0][-2:] == cells


@pytest.mark.parametrize(
    ("status", "share", "advice"),
    [("time-limit", 0.2, "--time-limit"), ("within-gap", 0.5, "--gap"), ("time-limit", 0.95, "")],
)
def test_a_plan_far_from_its_bound_gives_advice(flown, cli, monkeypatch, status, share, advice):
    plan = flown("weights")[0].plan
    bound_bits = plan.certificate.value_bits / share
    stopped = replace(plan.certificate, status=status, bound_bits=bound_bits)
    monkeypatch.setattr(satlock, "plan", lambda *_, **__: replace(plan, certificate=stopped))
    printed = cli("plan", "europe", "--skies", 0).out
    assert "".join(re.findall("--time-limit|--gap", printed)) == advice


def test_a_plans_percentiles_have_no_total(flown, cli, monkeypatch):
    plan = flown("minimum")[0].plan
    row = dict.fromkeys(("p10_bits", "median_bits", "p90_bits", "min_bits"), 5000)
    odds = {"policy": POLICY, "skies": 1, "demands": [row | {"chance_of_min_bits": 1.0}] * 3}
    monkeypatch.setattr(satlock, "plan", lambda *_, **__: plan)
    monkeypatch.setattr(satlock, "odds", lambda *_, **__: odds)
    (table,) = printed_tables(cli("plan", "europe").out)
    assert [heading for heading, cells in table.items() if cells[-1]] == ["Demand", "Planned"]
    assert "Median" in table


@each_case
def test_a_plan_names_its_value_and_keeps_total_key_apart(flown, cli, monkeypatch, case):
    plan, measure = flown(case)[0].plan, CASES[case][1]
    monkeypatch.setattr(satlock, "plan", lambda *_, **__: plan)
    planned = cli("plan", "europe", "--skies", 0, "-o", "a.plan").out
    for printed in planned, cli("show", "a.plan").out:
        assert_sound(printed_tables(printed))
        value, gap = re.search(rf"Value (.*) \({measure}\), bound .*, gap (.*)\.", printed).groups()
        assert_says(value, plan.certificate.value_bits)
        assert (gap == "n/a") == (case == "nothing")
        total = re.search(r"total key is (.*)", printed)
        assert_says(value if measure == "total key" else total[1], plan.expected_bits.sum())
        assert ("NO KEY" in printed) == ("satlock passes" in printed) == (case == "nothing")
        assert (plan.certificate.status in printed) == (case != "nothing")
    (table,) = printed_tables(planned)
    assert table["Demand"][-1] == "Total"
    assert_says(table["Planned"][-1], plan.expected_bits.sum())
    assert table.get("Weight") == (["0.2", "3", "3", "3", ""] if case == "weights" else None)
    assert case != "nothing" or cli("show", "a.plan", "--json").json()["status"] == "optimal"


def test_passes_have_one_unit(cli, write):
    strong = EVENING.changed(link={"preset": "jinan-1", "pulse_rate_hz": 2e9})
    tables = printed_tables(cli("passes", write("a.toml", scenario_text(strong))).out)
    assert_sound(tables)
    bits = [read(cell)[0] for cell in tables[0]["Key"]]
    assert max(bits) > 1e6 > min(filter(None, bits))


def record(kind, **given):
    """Return a record of the wire with these fields, and zero in the rest."""
    return kind.model_construct(**dict.fromkeys(kind.model_fields, 0) | given)


def test_the_status_and_the_console_have_one_unit_in_each_column(flown, capsys):
    closing, link = flown("weights")[0].flight.closing, {"satellite": "S", "state": "reported"}
    stocks, pools, deliveries, orders = [], [], [], []
    for name, bits, hours in ("a", 7_000_000, 60), ("b", 30_000, 5), ("c", 9, 0.01):
        then_ms = closing.time_ms - int(hours * 3_600_000)
        amounts = dict.fromkeys(("bits", "pending_bits", "on_board_bits"), bits)
        stocks.append(record(m.StockStatus, demand=name, cover_days=hours / 24, **amounts))
        amounts = dict.fromkeys(("in_bits", "paired_bits", "left_bits", "lost_bits"), bits)
        pools.append(record(m.Pool, satellite="S", station=name, **amounts))
        waits = {"ordered_ms": then_ms, "waits_for": ()}
        deliveries.append(record(m.DeliveryStatus, demand=name, bits=bits, **waits, **link))
        orders.append(record(m.PastOrder, target=name, end_ms=then_ms, expected_bits=bits, **link))
    listed = {"stocks": tuple(stocks), "on_their_way": tuple(deliveries), "pools": ()}
    status = closing.model_copy(update=listed | {"on_their_way_bits": 8_000_000})
    overview = m.Overview(recent=tuple(orders), pools=tuple(pools))
    print_status(Picture.of({"": (status, overview)}))
    printed, page = capsys.readouterr().out, render(Snapshot(status, overview, trouble=""))
    assert "with those, 8.00 Mbit in all" in printed
    assert "8.000 Mbit in all, with those that are not listed" in page
    for tables in printed_tables(printed.replace("\nand more", "\n\n")), report_tables(page):
        assert_sound(tables)
        assert with_heading(tables, "Left")["Left"] == ["7.000 Mbit", "0.030 Mbit", "<0.001 Mbit"]
        assert with_heading(tables, "QBER")["QBER"] == ["n/a"] * 3
    assert with_heading(tables, "Cover")["Cover"] == ["60 h", "5 h", "<1 h"]
    assert with_heading(tables, "Ended")["Ended"] == ["60 h ago", "5 h ago", "<1 h ago"]
