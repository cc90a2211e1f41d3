"""The ledger counts what was ordered, in mission time."""

import contextlib
import itertools
import shutil
import threading
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import satlock
from satlock.flights.controllers import MemoryController
from satlock_controller.service import plan_accounts
from satlock_controller.service.settings import Settings
from satlock_core.mission.accounts import Pairing
from satlock_core.plan.plan_file import encode_plan
from satlock_core.times import iso
from satlock_core.wire import messages as m
from satlock_core.wire.client import ask_status, request, send_upload
from support import mission_of, plan_of, wait_for
from talking import SLOTS, STEADY, STORED, at, fly, later, report, say

RELAYED = plan_of(mission_of([(t, 0, (0, 1), 1000) for t in range(SLOTS)], SLOTS))


def changed(message, **fields):
    return message.model_copy(update=fields)


def rule(controller, number, action="accept", **fields):
    return request(controller, m.Ruling(number=number, action=action, **fields), m.Done).detail


def books(controller):
    status = ask_status(controller, pools=True)
    return status.demands, status.pools, status.progress


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({"satellite": "S2"}, "unordered"),
        ({"time_ms": at(0) + 1}, "unordered"),
        ({"satellite": "S1"}, "not-the-reporter"),
        ({"relay": "stored", "target": "A"}, "mismatch"),
        ({"target": "B-C"}, "mismatch"),
        ({"order": "another"}, "mismatch"),
        ({"detections": 0, "secret_bits": 4 * 10**9}, "implausible"),
        ({"detections": 10**10, "secret_bits": 4 * 10**9}, "implausible"),
        ({"secret_bits": 1001}, "conflict"),
    ],
)
@pytest.mark.parametrize("false_first", [True, False])
def test_a_false_report_is_held_and_the_true_one_counts(start, fields, reason, false_first):
    controller, false = start(RELAYED), changed(report(0), **fields)
    fly(controller, 0)
    say(controller, *[report(0), false][:: -1 if false_first else 1])
    controller.crash([], 0.0)
    assert [receipt.held for receipt in say(controller, false, report(0))] == [reason, ""]
    status = ask_status(controller, pools=True)
    assert (status.demands, status.pools, status.held_reports) == ({"A-B": 1000}, (), 1)
    assert "held-report" in status.alarms


def test_a_report_may_echo_its_orders_identity(start):
    controller = start(RELAYED)
    fly(controller, 0)
    first, second, _ = say(controller, m.Heartbeat(satellites=("S0", "S1")))
    assert first.order == second.order != ""
    assert say(controller, changed(report(0), order=first.order))[0].held == ""


def test_an_operator_accepts_corrects_and_takes_back_a_report_with_a_trail(start, tmp_path):
    controller, restamped = start(), changed(report(0), time_ms=at(0) + 1)
    fly(controller, 0)
    say(controller, restamped)
    for ruling, bits in (
        ({}, 1000),
        ({"secret_bits": 600, "note": "=slip"}, 600),
        ({"action": "reject"}, 0),
    ):
        rule(controller, 1, **ruling)
        say(controller, restamped)
        status = ask_status(controller)
        assert (status.delivered_bits, status.held_reports, status.alarms) == (bits, 0, {})
    trail = satlock.ledger(tmp_path / "state", "actions")
    assert [row["action"] for row in trail] == ["upload", *["accept report"] * 2, "reject report"]
    assert trail[2]["detail"].endswith("counts as 600 bits: =slip")
    with pytest.raises(m.Refused, match="no report 7"):
        rule(controller, 7)


def test_accepting_a_conflicting_report_replaces_the_one_that_counted(start):
    controller = start()
    fly(controller, 0)
    say(controller, report(0, bits=400), report(0))
    assert "in place of one of 400" in rule(controller, 1)
    say(controller, report(0, bits=400), report(0))
    assert books(controller) == ({"A-B": 1000}, (), {"A-B": 1000, "B-C": 0, "A-C": 0})


def test_key_that_is_paired_cannot_be_taken_back(start):
    controller = start(STORED)
    for slot in range(3):
        fly(controller, slot)
    say(
        controller,
        changed(report(0, "A", relay="stored"), detections=1),
        report(2, "B", relay="stored"),
    )
    rule(controller, 1)
    fly(controller, 3)
    before = books(controller)
    with pytest.raises(m.Refused, match="overdrawn"):
        rule(controller, 1, secret_bits=10)
    assert books(controller) == before
    assert before[0] == {"A-B": 1000}


def test_a_late_report_does_not_slip_past_a_pools_capacity(start):
    rows = [(0, 0, (0,), 1000), (2, 0, (0,), 1000), (4, 1, (0,), 1000), (6, 1, (0,), 1000)]
    plan = plan_of(mission_of(rows, 7, relay="stored", pool_capacity_bits=1000))
    controller = start(replace(plan, schedule=np.arange(4), pairings=()), policy="plan")
    for slot in range(7):
        fly(controller, slot)
    for slots, now in (((2, 6), 7), ((0, 4), 8)):
        say(controller, *(report(t, "AB"[t > 2], relay="stored") for t in slots))
        fly(controller, now)
    demands, pools, _ = books(controller)
    assert (demands, [pool.dropped_bits for pool in pools]) == ({"A-B": 1000}, [1000, 1000])


def test_a_late_report_counts_toward_the_plan_that_ordered_it(start):
    controller = start()
    fly(controller, 0)
    send_upload(controller, later(STEADY, 1))
    fly(controller, 1)
    say(controller, report(0))
    status = ask_status(controller)
    assert (status.delivered_bits, status.progress["A-B"]) == (1000, 0)


@settings(max_examples=25)
@given(st.randoms(use_true_random=False), st.sampled_from([None, 1500]))
def test_with_the_orders_fixed_no_order_of_arrival_changes_the_totals(
    tmp_path_factory, rng, capacity
):
    rows = [(t, t // 2 % 3, (0,), 1000) for t in range(0, 24, 2)]
    plan = plan_of(mission_of(rows, 30, relay="stored", pool_capacity_bits=capacity))
    orders = tuple(Pairing(slot, 0, rng.randrange(3), 700) for slot in range(5, 24, 4))
    plan = replace(plan, schedule=np.arange(12), pairings=orders)
    state = tmp_path_factory.mktemp("books")
    reports = [report(t, "ABC"[g], rng.randrange(1, 1000), relay="stored") for t, g, *_ in rows]
    delayed = rng.sample(reports, 6)
    with contextlib.closing(
        MemoryController(Settings(state / "0", "plan", clock="bench"))
    ) as first:
        send_upload(first, encode_plan(plan))
        say(first, m.Tick(time_ms=at(-1)))
        for slot in range(24):
            fly(first, slot)
            say(first, *(r for r in reports if r.time_ms == at(slot) and r not in delayed))
    paired = satlock.ledger(state / "0", "pairings")

    # The same events, gone through plainly in mission time.
    level, dropped = dict.fromkeys("ABC", 0), dict.fromkeys("ABC", 0)
    for slot in range(1, 25):
        for one in (r for r in reports if r.time_ms == at(slot - 1)):
            over = max(0, level[one.target] + one.secret_bits - (capacity or 10**9))
            level[one.target] += one.secret_bits - over
            dropped[one.target] += over
        for row in (row for row in paired if row["time"] == iso(at(slot))):
            level |= {end: level[end] - row["bits"] for end in row["demand"].split("-")}

    doubled = [changed(r, secret_bits=r.secret_bits + 1) for r in delayed[:2]]
    for copy in "12":
        arriving = [*delayed, *doubled, *rng.choices(reports, k=5)]
        rng.shuffle(arriving)
        given = Settings(shutil.copytree(state / "0", state / copy), "plan", clock="bench")
        with contextlib.closing(MemoryController(given)) as controller:
            say(controller, *arriving)
            pools = books(controller)[1]
        assert [(p.left_bits, p.dropped_bits) for p in pools] == [
            (level[g], dropped[g]) for g in "ABC"
        ]


def fly_stored(controller):
    for slot in range(3):
        fly(controller, slot)
    say(controller, report(0, "A", 700, relay="stored"), report(2, "B", relay="stored"))


def test_a_pairing_is_confirmed_only_by_its_terminal_and_a_lag_is_an_alarm(start):
    def after(slot, *said):
        say(controller, *said, m.Tick(time_ms=at(slot)))
        status = ask_status(controller)
        return (
            status.delivered_bits,
            status.confirmed_bits,
            status.alarms.get("unconfirmed-pairing"),
        )

    controller = start(STORED)
    fly_stored(controller)
    assert after(3) == (700, 0, None)
    controller.crash([], 0.0)
    assert after(6, m.Paired(satellite="S0", bits=701)) == (700, 0, ("S0",))
    assert [notice.name for notice in ask_status(controller).unacknowledged] == [
        "unordered-pairing"
    ]
    assert after(7, m.Paired(satellite="S0", bits=700), m.Paired(satellite="S0", bits=5)) == (
        700,
        700,
        None,
    )


@pytest.mark.parametrize("keep_slots", [100, 2])
def test_a_high_qber_is_logged_however_late_and_stays_until_acknowledged(start, caplog, keep_slots):
    controller = start(keep_slots=keep_slots)
    for slot in range(8):
        fly(controller, slot)
    say(controller, report(0, qber=0.3), report(0, qber=0.3))
    controller.crash([], 0.0)
    assert fly(controller, 8) == ["A-B"]
    [notice] = ask_status(controller).unacknowledged
    assert (notice.name, notice.detail in caplog.text) == ("high-qber", True)
    request(controller, m.Acknowledge(numbers=(notice.number,)), m.Done)
    say(controller, report(0, qber=0.3))
    assert ask_status(controller).unacknowledged == ()


def test_slots_go_on_while_a_large_closing_pairing_is_worked_out(start, monkeypatch):
    release, solve = threading.Event(), plan_accounts.closing_pairings
    monkeypatch.setattr(
        plan_accounts, "closing_pairings", lambda *given: release.wait(60) and solve(*given)
    )
    controller = start(STORED)
    monkeypatch.setattr(controller.service._sequencer, "_most_pairs_at_once", 0)
    send_upload(
        controller, later(plan_of(mission_of([(t, 2, (1,), 5) for t in range(9999)], 9999)), 3)
    )
    fly_stored(controller)
    assert (fly(controller, 3), fly(controller, 4)) == (["A-C"], ["A-C"])
    assert (ask_status(controller).closing, ask_status(controller).delivered_bits) == (True, 0)
    release.set()
    slots = itertools.count(5)
    wait_for(lambda: fly(controller, next(slots)) and not ask_status(controller).closing)
    assert books(controller)[0] == {"A-B": 700}


def test_a_pairing_ordered_while_the_clock_was_ahead_makes_room_at_once(start):
    rows = [(0, 0, (0,), 1000), (2, 1, (0,), 1000), (4, 0, (0,), 1000)]
    plan = plan_of(mission_of(rows, 6, relay="stored", pool_capacity_bits=1000))
    controller = start(replace(plan, schedule=np.arange(3), pairings=()), policy="plan")
    fly_stored(controller)
    for slot in (50, 3, 4):
        fly(controller, slot)
    say(controller, report(4, "A", relay="stored"))
    assert [(pool.left_bits, pool.dropped_bits) for pool in books(controller)[1]] == [
        (1000, 0),
        (300, 0),
    ]


def test_a_clock_that_falls_behind_a_report_moves_no_pairing_before_it(start):
    rows = [(0, 0, (0,), 1000), *((t, t % 2, (0,), 1000) for t in (2, 3, 4))]
    plan = plan_of(mission_of(rows, 9, relay="stored", pool_capacity_bits=1000))
    plan = replace(plan, schedule=np.arange(4), pairings=(Pairing(5, 0, 0, 300),))
    controller = start(plan, policy="plan")
    fly(controller, 1)
    for slot, station in (2, "A"), (3, "B"):
        fly(controller, slot)
        say(controller, report(slot, station, relay="stored"))
    for slot in (4, 5, 0, 6):  # the clock falls back into a slot that was never decided
        fly(controller, slot)
    say(controller, report(4, "A", relay="stored"))
    assert [(pool.left_bits, pool.dropped_bits) for pool in books(controller)[1]] == [
        (700, 1000),
        (700, 0),
    ]


def test_a_plan_that_postpones_the_closing_pairs_at_once_even_after_a_restart(start):
    rows = [(0, 0, (0,), 1000), (2, 1, (0,), 1000)]
    plan = plan_of(mission_of(rows, 9, relay="stored"))
    controller = start(plan := replace(plan, pairings=(Pairing(9, 0, 0, 1000),)))
    fly_stored(controller)
    send_upload(controller, later(plan, 3))
    controller.crash([], 0.0)
    fly(controller, 3)
    assert books(controller)[0] == {"A-B": 700}
