"""The controller's estimate of each stock, its alarms, and what it believes of a key manager."""

from dataclasses import replace

import pytest

from satlock_controller.service.stock import StockKeeper
from satlock_core.mission.stock import stock_in_use
from satlock_core.times import DAY_MS
from satlock_core.wire import messages as m
from satlock_core.wire.client import ask_status, send_upload
from support import mission_of, plan_of
from talking import at, fly, later, report, say

PER_SLOT = 100  # of use, for A-B


def plan_for(relay="stored", stock_bits=1000.0):
    rows = [(0, 0, (0,), 90_000), (2, 1, (0,), 90_000)]
    mission = mission_of(rows, 240, relay=relay, objective="supply")
    user = replace(mission.demands[0], use_bits_per_day=720.0 * PER_SLOT, stock_bits=stock_bits)
    return plan_of(replace(mission, demands=(user, *mission.demands[1:])))


PLAN = plan_for()


def stock(controller):
    (only,) = ask_status(controller).stocks
    return only


def alarms(controller):
    return {name: about for name, about in ask_status(controller).alarms.items() if "stock" in name}


def read(controller, bits, capacity_bits=10**6, **more):
    reading = m.StockReading(demand="A-B", bits=bits, capacity_bits=capacity_bits, **more)
    assert say(controller, reading) == [m.Ack()]


@pytest.fixture
def filled(start):
    """Return a controller at slot 3, with both pools full and the first pairing ordered."""
    controller = start(PLAN, policy="greedy")
    for slot, station in (0, "A"), (2, "B"):
        fly(controller, slot - 1)
        assert fly(controller, slot) == [station]
        say(controller, report(slot, station, 90_000, relay="stored"))
    fly(controller, 3)
    return controller


def test_key_is_paired_as_needed_and_is_stock_once_confirmed(filled):
    before = stock(filled)
    assert before.bits == 1000 - 3 * PER_SLOT
    assert 10 * PER_SLOT <= before.bits + before.pending_bits <= 20 * PER_SLOT
    assert before.on_board_bits == 90_000 - before.pending_bits
    for _ in range(2):
        say(filled, m.Paired(satellite="S0", bits=before.pending_bits))
    assert (stock(filled).bits, stock(filled).pending_bits) == (700 + before.pending_bits, 0)


def test_the_alarm_comes_before_the_dry_spell_and_counts_key_on_board(start):
    controller = start(PLAN, policy="greedy")
    fly(controller, 1)
    assert alarms(controller) == {"low-stock": ("A-B",)} and stock(controller).dry_spells == 0
    fly(controller, 15)
    assert (stock(controller).dry_spells, stock(controller).dry_s) == (1, 5 * 120)


def test_key_on_board_keeps_the_alarm_off(filled):
    assert alarms(filled) == {}


def test_a_restart_and_a_new_plan_keep_the_estimate(start, in_memory):
    controller = start(PLAN, policy="greedy")
    fly(controller, 2)
    controller.close()
    controller = in_memory(policy="greedy")
    send_upload(controller, later(plan_for(stock_bits=50_000.0), 4))
    fly(controller, 4)
    assert stock(controller).bits == 1000 - 4 * PER_SLOT


def test_only_the_first_plan_with_a_use_opens_a_stock_and_a_new_use_counts_from_now():
    assert stock_in_use(None, 0.0, 0, 500.0, DAY_MS) is None
    opened = stock_in_use(None, 100.0, 0, 1000.0, DAY_MS)
    assert opened.bits == 900
    assert stock_in_use(opened, 100.0, DAY_MS, 5.0, 2 * DAY_MS) is opened
    assert stock_in_use(opened, 300.0, DAY_MS, 5.0, 2 * DAY_MS).at(3 * DAY_MS).bits == 500


def test_a_live_report_fills_the_stock_once(start):
    controller = start(plan_for("live"), policy="greedy")
    fly(controller, 0)
    say(controller, report(0, bits=5000), report(0, bits=5000))
    fly(controller, 1)
    assert stock(controller).bits == 6000 - PER_SLOT


def test_a_believed_figure_replaces_the_estimate_until_it_is_stale(filled):
    read(filled, 512)
    assert (stock(filled).bits, stock(filled).read_ms, alarms(filled)) == (512, at(3), {})
    fly(filled, 9)
    assert alarms(filled) == {"stale-stock": ("A-B",)}


def test_a_key_manager_that_has_shown_the_stock_may_show_it_gone(start):
    controller = start(plan_for(stock_bits=50_000.0), policy="greedy")
    fly(controller, 0)
    read(controller, 49_000)
    read(controller, 0)
    assert stock(controller).bits == 0 and "doubtful-stock" not in alarms(controller)


@pytest.mark.parametrize(
    ("first", "slot", "reading", "why"),
    [
        (None, 1, {"bits": 0, "capacity_bits": 0}, "no capacity"),
        (None, 1, {"bits": 9000, "capacity_bits": 8000}, "more than it can hold"),
        (None, 1, {"bits": 768}, "never shown"),
        (None, 1, {"bits": 40_000, "time_ms": at(-9)}, "old"),
        (50_000, 1, {"bits": 900_000}, "more than was delivered"),
        (50_000, 200, {"bits": 50_000}, "not changed"),
    ],
)
def test_an_unbelievable_figure_raises_an_alarm_and_the_estimate_stands(
    start, first, slot, reading, why
):
    controller = start(plan_for(stock_bits=50_000.0), policy="greedy")
    fly(controller, 0)
    if first:
        read(controller, first)
    fly(controller, slot)
    read(controller, **reading)
    assert stock(controller).bits == 50_000 - slot * PER_SLOT
    assert why in alarms(controller)["doubtful-stock"][0]
    read(controller, 29_000)
    assert stock(controller).bits == 29_000 and "doubtful-stock" not in alarms(controller)


def test_a_figure_for_a_demand_with_no_use_is_refused(filled):
    (reply,) = say(filled, m.StockReading(demand="B-C", bits=1, capacity_bits=2))
    assert reply.reason == "unknown-demand"


@pytest.mark.parametrize("slot", [20, 262_800])
def test_a_stock_dated_by_a_clock_that_was_ahead_drains_again(filled, slot):
    say(filled, m.Tick(time_ms=at(slot)), m.Paired(satellite="S0", bits=1000))
    read(filled, 900)
    fly(filled, 5)
    fly(filled, 7)
    assert stock(filled).bits == 900 - 2 * PER_SLOT


def test_a_clock_that_visits_1970_leaves_the_stock_as_it_was(start):
    controller = start(plan_for(stock_bits=50_000.0), policy="greedy")
    fly(controller, 0)
    say(controller, m.Tick(time_ms=1000))
    fly(controller, 2)
    assert stock(controller).bits == 50_000 - 2 * PER_SLOT


def test_a_stock_goes_on_draining_once_its_plan_is_cancelled_and_after_a_restart(start, in_memory):
    controller = start(plan_for(stock_bits=72_500.0), policy="greedy")
    fly(controller, 0)
    say(controller, m.Cancel(plan=ask_status(controller).plan.id))
    fly(controller, 4)
    assert (stock(controller).bits, alarms(controller)) == (72_100, {})
    controller.close()
    controller = in_memory(policy="greedy")
    fly(controller, 6)
    assert (stock(controller).bits, alarms(controller)) == (71_900, {"low-stock": ("A-B",)})


def test_a_burst_of_messages_does_not_review_the_stocks_for_each(filled, monkeypatch):
    reviews = []
    monkeypatch.setattr(StockKeeper, "review", lambda *given: reviews.append(given[-1]))
    for after_ms in range(0, 2500, 10):
        filled.service.advance(at(3) + after_ms)
    assert reviews == [at(3) + 1000, at(3) + 2000]
