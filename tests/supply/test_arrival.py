"""The users' stock grows when key arrives, while decisions count on it from its pairing."""

import contextlib
import sqlite3
from dataclasses import replace

import pytest

from compatibility.released import V2, folder_copy
from controller.key_rig import Rig, Terminal, block, plan_with
from satlock_core.mission.accounts import Accounts
from satlock_core.wire import messages as m
from satlock_core.wire.client import ask_status
from satlock_core.wire.fleet_status import merge_statuses
from talking import at

PER_SLOT = 10  # of use, for A-B


def plan_of_one_pairing():
    """Return a plan that pairs 1,500 bits for A-B in slot 7, whose users run dry in slot 10."""
    plan = plan_with((7, "A-B", 1500))
    first, *others = plan.mission.demands
    user = replace(first, use_bits_per_day=720.0 * PER_SLOT, stock_bits=10.0 * PER_SLOT)
    mission = replace(plan.mission, demands=(user, *others))
    return replace(plan, mission=mission, opening=Accounts.empty(mission))


PLAN = plan_of_one_pairing()


@pytest.fixture
def waiting(start):
    """Return a flight in which the key is paired, and station B has yet to hear of it."""
    flight = Rig(start(PLAN, policy="plan"), Terminal())
    flight.fly_to(7)
    flight.away = {"B"}
    flight.fly_to(8)
    return flight


def figures(status):
    (stock,) = status.stocks
    return stock.bits, stock.pending_bits, stock.counted_bits


def read(flight, bits):
    flight.talk(m.StockReading(demand="A-B", bits=bits, capacity_bits=10**6))


def test_users_are_dry_until_key_arrives_and_plans_count_on_it_from_its_pairing(waiting, in_memory):
    status = waiting.fly_to(15)
    assert (figures(status), status.stocks[0].dry_s) == ((0, 1500, 1460), 4 * 120)
    assert Accounts.of(PLAN.mission, (), stocks=status.stocks, time_ms=at(14)).stock[0] == 1460
    assert figures(merge_statuses([status, status])) == (0, 3000, 2920)
    waiting.controller.close()
    waiting.controller, waiting.away = in_memory(policy="plan"), set()
    assert figures(waiting.fly_to(17)) == (1480, 0, 1440)


def test_key_is_stock_from_its_parity_and_only_once_if_a_station_took_no_deliveries_then(start):
    flight = Rig(start(PLAN, policy="plan"), Terminal())
    flight.away = {"B"}
    assert figures(flight.fly_to(9)) == (1520, 0, 1520)
    flight.away = set()
    status = flight.fly_to(10)
    assert (figures(status), status.arrived_bits) == ((1510, 0, 1510), 1500)


def test_voided_key_leaves_the_stock_and_takes_nothing_that_the_users_hold(waiting):
    waiting.reconcile(void=(1,))
    assert figures(waiting.status()) == (30, 0, 30)
    waiting.away = set()
    assert figures(waiting.fly_to(10)) == (10, 0, 10)


def test_only_the_bits_that_both_stations_have_become_stock(waiting):
    waiting.stations["B"].lengths[block(4)] = 200
    waiting.away = set()
    assert figures(waiting.fly_to(10)) == (1210, 0, 1210)


def test_a_key_manager_is_judged_against_what_has_arrived(waiting):
    for slot in range(8, 18):
        read(waiting, max(0, (11 - slot) * PER_SLOT))
        status = waiting.fly_to(slot + 1)
    assert figures(status) == (0, 1500, 1430) and "doubtful-stock" not in status.alarms
    waiting.away = set()
    for slot in range(18, 22):  # its ten minutes to show the key begin only now
        status = waiting.fly_to(slot + 1)
        read(waiting, 0)
    assert figures(waiting.status()) == (0, 1390, 1390) and "doubtful-stock" not in status.alarms


def test_a_released_ledger_keeps_its_stocks_and_its_key_managers_history(tmp_path, in_memory):
    state = folder_copy(V2, "supply-state", tmp_path)
    with contextlib.closing(sqlite3.connect(state / "ledger.sqlite")) as db:
        assert db.execute("PRAGMA user_version").fetchone() == (2,)
        query = "SELECT demand, bits + served_bits, read_ms FROM stocks"
        before = {demand: rest for demand, *rest in db.execute(query)}
    stocks = ask_status(in_memory(state=state)).stocks
    assert len(stocks) == 2 and any(one.read_ms for one in stocks)
    for one in stocks:
        assert [pytest.approx(one.bits + one.served_bits, abs=1), one.read_ms] == before[one.demand]
        assert one.counted_bits == one.bits + one.pending_bits
