"""Supply through the daemon, the harness, evaluation and the reports."""

import shutil
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import satlock
from generated.solving_once import solving_once
from satlock.flights.controllers import fleet_settings, in_memory
from satlock.flights.ground_segment import GroundSegment
from satlock.flights.sky_flights import SkyFlights
from satlock.flights.sustainable_use import largest_factor
from satlock.flights.trial import Trial
from satlock.results.evaluation_text import sizing_notes
from satlock.results.run import record_of
from satlock_controller.decision.model_files import choose_model
from satlock_controller.service import stock as stock_keeper
from satlock_controller.service.settings import Settings
from satlock_controller.service.stock import StockKeeper
from satlock_controller.storage.replay import replay_ledger
from satlock_controller.storage.stocks import Stocks
from satlock_core.contacts.mission import ContactMission
from satlock_core.errors import InputError
from satlock_core.mission.stock import Stock, stock_in_use
from satlock_core.pairing import supply
from satlock_core.plan.one_satellite import for_satellite
from satlock_core.wire import messages as m
from satlock_hil.faults.fault import OF_KEY_MANAGERS, Fault
from satlock_hil.faults.fault_file import load_faults
from satlock_hil.faults.random_faults import draw_faults
from talking import say

CASES = Path(__file__).parents[1] / "cases"


def supplying(source, use_bits_per_day, stock_bits, **changes):
    base = satlock.load_scenario(source)
    use = {"use_bits_per_day": use_bits_per_day, "stock_bits": stock_bits}
    return base.changed(
        demands=[{"between": one.between, **use} for one in base.demands],
        rules=base.rules.model_dump(exclude_unset=True) | {"objective": "supply"},
        **changes,
    )


SCENARIOS = {
    "live": supplying("paper-high", 2e8, 1e6),
    "contacts": supplying(CASES / "evening.toml", 1e6, 2000),
    "rolling": supplying(CASES / "evening.toml", 1e6, 2000, replan_s=240, plan_span_s=240),
    "day": supplying(
        CASES / "europe.toml", 50_000, 10_000, start="2026-09-21T20:00:00Z", duration_s=28_800
    ),
    "metered": supplying(CASES / "evening.toml", 100_000, 3000, duration_s=1500),
    "convoy": supplying(CASES / "convoy.toml", 1e6, 2000),
}


@cache
def planned(name):
    ground = GroundSegment.of(SCENARIOS[name], solver="highs", gap=0.1, time_limit_s=5)
    ground = replace(ground, solves=name == "convoy")  # on board, the schedule reserves time
    return ground, ground.first_plan(), choose_model("coordinated", ground.mission)


@pytest.fixture
def fly(tmp_path):
    def flown(name, faults=(), *, onboard=False):
        ground, plan, model = planned(name)
        trial = Trial.of(ground, "markov", 3, faults)
        shutil.rmtree(tmp_path / "state", ignore_errors=True)
        settings = Settings(tmp_path / "state", clock="bench")
        with in_memory(fleet_settings(settings, ground.mission, onboard=onboard)) as wirings:
            return trial, trial.fly_fleet(wirings, plan, model, onboard=onboard)

    return flown


@pytest.mark.parametrize("name", sorted(SCENARIOS.keys() - {"metered"}))
def test_the_daemon_the_ledger_and_evaluation_agree(fly, name, tmp_path):
    (trial, flight), (ground, plan, model) = fly(name), planned(name)
    assert (flight.verdict.passed, flight.verdict.skipped) == (True, {}), flight.verdict.failures
    scored = trial.truth.score(flight.chosen, flight.pairings)
    (simulated,) = SkyFlights(ground, plan, {"coordinated": model}, "markov", False).scores(3)
    assert scored.objective == pytest.approx(simulated.objective, rel=1e-4)
    assert scored.objective > plan.opening.stock.sum()
    served = sum(one.served_bits for one in flight.closing.stocks)
    if flight.closing.time_ms == ground.mission.end_ms:  # under a radio, it closes hours later
        assert served == pytest.approx(scored.objective, rel=0.02)  # the ledger has shot noise
    assert replay_ledger(tmp_path / "state/ledger.sqlite").difference is None


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ["live", "contacts"])
def test_stock_is_conserved_under_faults_and_restarts(fly, name, seed):
    ground, plan, _ = planned(name)
    faults = draw_faults(ground.mission, seed, with_kills=True)
    _, flight = fly(name, [fault for fault in faults if fault.kind not in OF_KEY_MANAGERS])
    assert flight.verdict.passed, flight.verdict.failures
    held = sum(one.bits + one.served_bits for one in flight.closing.stocks)
    assert held == pytest.approx(plan.opening.stock.sum() + flight.closing.delivered_bits, abs=12)


def scaled(function, factor):
    return lambda *given: factor * function(*given)


def misstating(field, change, sound=StockKeeper._statuses):
    """Its alarms follow from the same wrong figure."""
    return lambda *given: tuple(
        one.model_copy(update={field: change(getattr(one, field))}) for one in sound(*given)
    )


def opened_at_half_the_use(kept, use, *given):
    return stock_in_use(kept, use / 2, *given)


def drained_at_half_the_use(stock, time_ms, sound=Stock.at):
    use = stock.use_bits_per_day
    return sound(stock._replace(use_bits_per_day=use / 2), time_ms)._replace(use_bits_per_day=use)


@pytest.mark.parametrize("onboard", [False, True])
@pytest.mark.parametrize(
    ("owner", "name", "broken", "check"),
    [
        (Stocks, "deliver", lambda *_, **__: None, "ledger"),
        (supply, "needed_pairings", lambda *_: [], "pairings"),
        (supply, "stock_targets", scaled(supply.stock_targets, 0.1), "pairings"),
        (ContactMission, "review_ms", 7_200_000, "pairings"),
        (stock_keeper, "stock_in_use", opened_at_half_the_use, "ledger"),
        (Stock, "at", drained_at_half_the_use, "ledger"),
        (StockKeeper, "_statuses", misstating("on_board_bits", lambda n: n + 10**6), "ledger"),
        (StockKeeper, "_statuses", misstating("pending_bits", lambda n: n + 10**6), "ledger"),
        (stock_keeper, "_WARNING_DAYS", 0, "alarms"),
    ],
)
def test_the_judge_fails_a_controller_that_mishandles_stock(
    fly, monkeypatch, owner, name, broken, check, onboard
):
    scenario = "convoy" if onboard else "contacts"
    planned(scenario)  # by sound code
    monkeypatch.setattr(owner, name, broken)
    assert fly(scenario, onboard=onboard)[1].verdict.failures[check]


def test_the_judge_fails_a_controller_whose_stock_grows_before_key_arrives(fly, monkeypatch):
    deliver = Stocks.deliver
    monkeypatch.setattr(Stocks, "deliver", lambda stocks, rows, **_: deliver(stocks, rows))
    monkeypatch.setattr(Stocks, "arrive", lambda *_: None)
    monkeypatch.setattr(Stocks, "travelling_bits", lambda _: {})
    away = Fault(kind="station-kill", slot=46, slots=10, station="Helmos")
    assert "as its pending_bits" in str(fly("metered", [away])[1].verdict.failures["ledger"])


LAG = Fault(kind="lagging-key-manager", slot=0, slots=150, lag_s=400)
RESTART = Fault(kind="restarting-key-manager", slot=100, slots=3)
FREEZE = Fault(kind="frozen-key-manager", slot=10, slots=140)
BURST = Fault(kind="key-burst", slot=2, rate=1)


def pairings_of(flight):
    return [(one.slot, one.demand, one.bits) for one in flight.pairings if one.slot < 150]


@pytest.mark.parametrize("faults", [[LAG, RESTART], [FREEZE]])
def test_a_key_manager_that_lags_restarts_or_freezes_changes_no_pairing(fly, faults):
    sound, troubled = fly("metered")[1], fly("metered", faults)[1]
    assert (troubled.verdict.passed, troubled.verdict.skipped) == (True, {})
    assert pairings_of(troubled) == pairings_of(sound) != []
    assert all(one.read_ms for one in troubled.closing.stocks)


def test_a_burst_of_use_is_made_good(fly):
    sound, burst = (fly("metered", faults)[1] for faults in ([], [BURST]))
    assert burst.verdict.passed, burst.verdict.failures
    assert pairings_of(burst)[0][2] > pairings_of(sound)[0][2] + 2000


def taking_each_figure_as_it_is(reading, counted, *_):
    """Release 0.2.0 did this."""
    return stock_keeper._Correction(*[reading.bits - counted.bits] * 2)


@pytest.mark.parametrize(
    ("fault", "broken", "words"),
    [
        (LAG, {"_correction": taking_each_figure_as_it_is}, "key is paired that is not needed"),
        (RESTART, {"_AGREEMENT_MS": 0, "_LAG_MS": 0}, "key is paired that is not needed"),
        (BURST, {"_AGREEMENT_MS": 900_000}, "figures leave room for"),
        (LAG, {"StockKeeper.receive": lambda *_: None}, "ignores its key manager"),
    ],
)
def test_the_judge_fails_a_controller_that_mishandles_a_key_manager(
    fly, monkeypatch, fault, broken, words
):
    for name, value in broken.items():
        monkeypatch.setattr(f"{stock_keeper.__name__}.{name}", value)
    assert words in str(fly("metered", [fault])[1].verdict.failures["stock"])


def test_a_key_managers_fault_needs_a_use_and_a_controller_on_the_ground(fly, write, high):
    with pytest.raises(InputError, match=r"faults\[1\]: key-burst needs a demand with use_bits"):
        load_faults(write("f.toml", '[[faults]]\nkind = "key-burst"\nslot = 1'), high.mission)
    verdict = fly("convoy", [BURST], onboard=True)[1].verdict
    assert verdict.passed and "hears no key manager" in verdict.skipped["stock"][0]


def test_satellites_on_board_share_the_use_and_the_stock(fly):
    ground, plan, model = planned("convoy")
    parts = [for_satellite(plan, name) for name in plan.mission.satellites]
    assert np.allclose(sum(one.mission.use_bits_per_day for one in parts), 1e6)
    assert np.allclose(sum(one.opening.stock for one in parts), 2000)
    trial, flight = fly("convoy", onboard=True)
    assert (flight.verdict.passed, flight.verdict.skipped) == (True, {}), flight.verdict.failures
    assert [one.use_bits_per_day for one in flight.closing.stocks] == pytest.approx([1e6] * 4)
    (simulated,) = SkyFlights(ground, plan, {"coordinated": model}, "markov", True).scores(3)
    scored = trial.truth.score(flight.chosen, flight.pairings)
    assert simulated.objective == scored.objective > plan.opening.stock.sum()


def test_a_satellite_among_several_refuses_a_figure_for_the_whole_stock(start):
    part = for_satellite(planned("convoy")[1], "Lead")
    controller, mission = start(part, satellite="Lead"), part.mission
    say(controller, m.Tick(time_ms=mission.start_ms))
    reading = m.StockReading(demand=mission.demand_names[0], bits=2000, capacity_bits=9000)
    assert [reply.reason for reply in say(controller, reading)] == ["forbidden"]


def test_on_board_a_policy_gets_the_same_whatever_is_listed_beside_it():
    options = {"seeds": 1, "first_seed": 3, "onboard": True, "solver": "highs", "gap": 0.1}
    with solving_once():
        alone, beside = (
            satlock.evaluate(SCENARIOS["convoy"], policies, time_limit_s=2, **options).policies
            for policies in (["coordinated"], ["coordinated", "plan"])
        )
    assert alone["coordinated"].bits.tolist() == beside["coordinated"].bits.tolist() != [0]


def test_a_new_plan_starts_from_the_controllers_stock(fly):
    status = fly("day")[1].closing
    ahead = SCENARIOS["day"].changed(start="2026-09-22T04:00:00Z", duration_s=3600)
    plan = satlock.plan(ahead, controller=status)
    assert plan.opening.stock.tolist() == [one.bits for one in status.stocks] != [10_000] * 10


def test_the_report_shows_each_stock_and_its_dry_spells(fly, opened, tmp_path):
    run = record_of(*fly("contacts"), planned("contacts")[1])
    run.save(tmp_path / "out")
    for row in run.summary()["stocks"]:
        assert (
            row["dry_spells"][0]["start"] == "2026-09-21T22:12:52.800Z"
        )  # 2,000 bits at 1e6 a day
        assert 0.24 - 1e-9 <= row["supplied_share"] <= 1 - row["longest_dry_s"] / 720 + 1e-6
    assert opened(tmp_path / "out/report.html").get_by_text("Stock over time").count() == 1


@pytest.mark.parametrize("limit", [0.0, 0.3, 1.0, 5.5])
def test_the_search_finds_the_largest_factor_that_holds(limit):
    assert limit / 1.02 <= largest_factor(lambda factor: factor <= limit, limit >= 1) <= limit


def test_the_sustainable_use_of_a_demand_that_gets_no_key_is_its_stock(opened, tmp_path):
    options = {"seeds": 2, "availability": 0.5, "gap": 0.2, "time_limit_s": 2}
    with pytest.warns(satlock.SatlockWarning, match="opening stock meets most of that use"):
        result = satlock.evaluate(SCENARIOS["live"], ["greedy"], **options)
    row, mission = result.summary()["policies"]["greedy"], result.mission
    lasts = 1e6 / 2e8 * 86_400_000 / (mission.end_ms - mission.start_ms)
    assert min(one["supplied_share"] for one in row["demands"]) == pytest.approx(lasts)
    assert row["sustainable_factor"] == pytest.approx(lasts / 0.5, rel=0.02)
    result.save(tmp_path)
    assert opened(tmp_path / "report.html").get_by_text("times this use").count() == 1
    assert row["opening_stock"] == "carries"
    (limit,) = (one for one in row["demands"] if one["name"] == row["limiting_demand"])
    assert limit["mean_bits"] == 0
    with pytest.raises(InputError, match="needs a demand with use_bits_per_day"):
        satlock.evaluate("paper-high", availability=0.99)


@pytest.mark.parametrize(
    ("stock_bits", "availability", "effect"),
    [(0, 0.99, "runs-out"), (500, 0.99, "runs-out"), (0, 0.2, None)],
)
def test_a_sizing_says_when_the_opening_stock_decides_it(recwarn, stock_bits, availability, effect):
    base = SCENARIOS["contacts"]
    idle, user = base.demands[0].between, base.demands[3].changed(stock_bits=stock_bits)
    scenario = base.changed(demands=[{"between": idle}, user])
    options = {"seeds": 1, "weather": "clear", "availability": availability, "gap": 0.2}
    summary = satlock.evaluate(scenario, **options).summary()
    row, notes = summary["policies"]["coordinated"], sizing_notes(summary)
    assert (row["limiting_demand"], row["opening_stock"]) == ("Graz-Matera", effect)
    assert (row["sustainable_factor"] == 0) == (effect is not None and not stock_bits)
    assert "Graz-Matera" in notes[0] and ("opening stock" in notes[0]) == bool(effect)
    warned = [str(one.message) for one in recwarn if "The limit is" in str(one.message)]
    assert warned == [f"evening: {note}" for note in notes if effect]
