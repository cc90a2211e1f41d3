"""An operator steps in, and clocks go wrong."""

import csv
import warnings
from dataclasses import replace
from functools import partial

import pytest

import satlock
from satlock.api.remote import Remote
from satlock.flights.controller_process import ControllerProcess
from satlock_controller.service.service import Service
from satlock_controller.service.settings import Settings
from satlock_controller.storage.database import Database, NotDurable
from satlock_core.errors import InputError, SatlockWarning
from satlock_core.plan.plan_file import encode_plan
from satlock_core.times import iso, now_ms
from satlock_core.wire import messages as m
from satlock_core.wire.client import Connection, ask_status, content_id, request, send_upload
from satlock_core.wire.keys import generate_keys, read_credentials, read_public
from support import mission_of, plan_of
from talking import SLOT_MS, SLOTS, STEADY, at, fly, later, report, say

DAY = 720
OTHER = plan_of(mission_of([(t, 2, (1,), 5) for t in range(3)], 3))


def do(controller, message):
    return request(controller, message, m.Done).detail


def flown(controller, slots):
    return ["".join(fly(controller, slot)) for slot in slots]


def test_a_patch_overrides_only_its_span_even_across_a_restart(start):
    controller = start()
    fly(controller, 0)
    assert "as a patch over" in send_upload(controller, later(OTHER, 2), patch=True)
    assert flown(controller, range(1, 4)) == ["A-B", "A-C", "A-C"]
    controller.crash([], 0.0)
    assert flown(controller, range(4, 7)) == ["A-C", "A-B", "A-B"]
    assert ask_status(controller).counters["missed_slots"] == 0


def test_the_end_of_a_patch_does_not_pair_what_the_longer_plan_is_keeping(start):
    rows = [(0, 0, (0,), 1000), (2, 1, (0,), 1000)]
    controller = start(replace(plan_of(mission_of(rows, 9, relay="stored")), pairings=()))
    send_upload(controller, later(plan_of(mission_of([], 2, relay="stored")), 3), patch=True)
    flown(controller, range(3))
    say(controller, report(0, "A", relay="stored"), report(2, "B", relay="stored"))
    delivered = [
        (fly(controller, t), ask_status(controller).delivered_bits)[1] for t in range(3, 10)
    ]
    assert delivered == [0] * 6 + [1000]


def test_a_plan_that_was_ended_does_not_resume_when_its_successor_is_replaced(start):
    controller = start()
    fly(controller, 0)
    send_upload(controller, later(STEADY, 2))
    send_upload(controller, later(replace(OTHER, issued_ms=OTHER.issued_ms + 60_000), 4))
    flown = [fly(controller, slot) for slot in range(1, 9)]
    assert flown == [["A-B"]] * 3 + [["A-C"]] * 3 + [[]] * 2


def test_a_plain_upload_says_what_it_discards(start):
    controller, week = start(), later(STEADY, SLOTS)
    fly(controller, 0)
    send_upload(controller, week)
    said = send_upload(controller, later(OTHER, SLOTS + 1))
    assert (
        f"{content_id(week)[:12]}, discarding its {iso(at(SLOTS))} to {iso(at(2 * SLOTS))}" in said
    )
    assert f"discarding its {iso(at(4))} to {iso(at(SLOTS))}" in send_upload(
        controller, later(OTHER, 4)
    )
    assert flown(controller, range(1, 9)) == ["A-B"] * 3 + ["A-C"] * 3 + ["", ""]
    send_upload(controller, encode_plan(STEADY))
    assert fly(controller, 9) == ["A-B"]


def test_the_slots_for_which_a_plan_was_cancelled_are_not_missed_after_a_restart(start):
    controller = start()
    fly(controller, 0)
    do(controller, m.Cancel(plan=ask_status(controller).plan.id))
    fly(controller, 2)
    send_upload(controller, encode_plan(STEADY))
    controller.crash([], 0.0)
    say(controller, m.Tick(time_ms=at(3) - 1))
    assert (fly(controller, 3), ask_status(controller).counters["missed_slots"]) == (["A-B"], 0)


def test_cancelling_a_successor_restores_the_plan_and_cancelling_that_stops_it(start):
    controller, successor = start(), later(OTHER, 2)
    fly(controller, 0)
    send_upload(controller, successor)
    assert "withdrawn" in do(controller, m.Cancel(plan=content_id(successor)[:12]))
    assert flown(controller, range(1, 4)) == ["A-B"] * 3
    with pytest.raises(m.Refused, match="unknown-plan"):
        do(controller, m.Cancel(plan="nonesuch"))
    do(controller, m.Cancel(plan=ask_status(controller).plan.id))
    assert fly(controller, 4) == []
    controller.crash([], 0.0)
    say(controller, report(3))
    status = ask_status(controller)
    assert (fly(controller, 5), status.mode, status.delivered_bits) == ([], "no-plan", 1000)


def test_what_is_out_of_service_gets_no_work_and_raises_no_alarm(start):
    controller = start()
    do(controller, m.Outage(name="A", start_ms=at(1.5), end_ms=at(3)))
    assert flown(controller, range(2)) == ["A-B", "B-C"]
    controller.crash([], 0.0)
    assert (fly(controller, 2, read="BC"), ask_status(controller).alarms) == (["B-C"], {})
    do(controller, m.Outage(name="S0"))
    assert (fly(controller, 3, alive=("S1", "S2")), ask_status(controller).alarms) == ([], {})
    do(controller, m.Outage(name="S0", end_ms=0))
    assert (fly(controller, 4), ask_status(controller).outages) == (["A-B"], ())
    with pytest.raises(m.Refused, match="did you mean 'S0'"):
        do(controller, m.Outage(name="s0"))


def test_after_a_restart_it_says_at_once_that_no_device_has_been_heard(start):
    controller = start()
    fly(controller, 0)
    controller.crash([], 0.0)
    status = ask_status(controller)
    assert (status.mode, set(status.alarms)) == ("degraded", {"stale-sky", "silent-terminal"})


def test_a_boot_a_year_ahead_is_an_alarm_and_flies_on_once_corrected(start, tmp_path):
    controller = start()
    fly(controller, 0)
    controller.close()
    controller.service = Service(Settings(tmp_path / "state", clock="bench"), at(365 * DAY))
    assert fly(controller, 365 * DAY) == []
    say(controller, m.Tick(time_ms=at(1.5)))
    assert fly(controller, 2) == ["A-B"]
    assert "stepped by" in ask_status(controller).alarms["clock"][0]
    do(controller, m.Acknowledge())
    assert ask_status(controller).mode == "running"


@pytest.mark.parametrize("overlapping", [False, True])
@pytest.mark.parametrize("restart", [False, True])
def test_a_moment_a_day_ahead_loses_no_plan_and_no_slot_is_decided_twice(
    start, overlapping, restart
):
    slots = 2 * DAY if overlapping else SLOTS
    controller = start(
        replace(plan_of(mission_of([(t, 0, (0,), 9) for t in range(SLOTS)], slots)), issued_ms=1)
    )
    fly(controller, 0)
    send_upload(controller, later(OTHER, DAY))
    assert flown(controller, (DAY - 1, DAY)) == ["", "A-C"]
    if restart:
        controller.crash([], 0.0)
    say(controller, m.Tick(time_ms=at(0.5)))
    assert flown(controller, (1, 2)) == ["A-B", "A-B"]
    assert "clock" in ask_status(controller).alarms
    assert flown(controller, (DAY, DAY + 1)) == ["", "A-C"]


def test_an_operator_can_void_slots_that_a_wrong_clock_decided(start):
    controller = start()
    flown(controller, range(6))
    say(controller, report(4))
    assert fly(controller, 1) == []
    assert "acknowledge --clock" in ask_status(controller).alarms["clock"][0]
    assert "3 later slots" in do(controller, m.Acknowledge(clock=True))
    assert flown(controller, range(2, 6)) == ["A-B", "A-B", "", "A-B"]


def test_plans_from_a_clock_a_year_ahead_keep_no_other_out(start):
    def ahead(slot):
        issued_ms = max(now_ms(), at(0)) + 365 * DAY * SLOT_MS
        return encode_plan(replace(OTHER.moved(at(slot), SLOT_MS), issued_ms=issued_ms))

    controller = start()
    fly(controller, 0)
    assert "clock" in send_upload(controller, ahead(1))
    assert (fly(controller, 1), "clock" in ask_status(controller).alarms) == (["A-C"], True)
    for number in range(4):
        send_upload(controller, ahead(365 * DAY + 10 * number))
    assert "discarding" in send_upload(controller, later(STEADY, 2))
    assert fly(controller, 2) == ["A-B"]


def test_the_operators_commands_leave_a_trail_of_who_did_what_with_which_key(cli, tmp_path):
    keys = tmp_path / "keys"
    generate_keys(keys, "controller", "controller")
    public, secret = generate_keys(keys, "ada", "operator")
    watcher = generate_keys(keys, "watcher", "observer")[1]
    device = read_credentials(generate_keys(keys, "bench", "bench")[1])
    satlock.save_plan(STEADY, tmp_path / "a.plan")
    with (
        ControllerProcess(
            Settings(tmp_path / "state", clock="bench"), extra=["--keys", str(keys)]
        ) as daemon,
        Connection(daemon.address, device) as wire,
    ):
        to = "--to", daemon.address, "--key", secret
        assert cli("upload", "a.plan", "--patch", *to).code == 0
        say(wire, m.Tick(time_ms=at(-1)))
        fly(wire, 0)
        say(
            wire,
            report(0),
            *(report(0).model_copy(update={"time_ms": at(0) + n}) for n in range(1, 602)),
        )
        assert len(cli("reports", *to, "--json").json()) == 601
        assert "had no order" in cli("reports", *to).out
        assert "NOTICE 1" in cli("status", *to).out
        assert "counts as 7 bits" in cli("reports", "--accept", 1, "--bits", 7, *to).out
        assert cli("reports", "--reject", 2, *to).code == 0
        assert "599 notices" in cli("acknowledge", *to).out
        assert cli("outage", "A", "--end", "tomorrow", *to).code == 2
        assert cli("outage", "A", "--to", daemon.address, "--key", watcher).code == 1
        assert "until further notice" in cli("outage", "A", *to).out
        assert cli("cancel", cli("status", *to, "--json").json()["plan"]["id"], *to).code == 0
        exported = cli("ledger", *to, "--json").json()
        assert exported == cli("ledger", "state", "--json").json()
    assert sum(row["bits"] for row in exported["deliveries"]) == 1007
    assert [row["change"] for row in exported["alarms"] if row["name"] == "held-report"] == [
        "raised",
        "cleared",
    ]
    actions = list(
        csv.DictReader(cli("ledger", "state", "--table", "actions", "--csv").out.splitlines())
    )
    assert [row["action"].split()[0] for row in actions] == [
        "upload",
        "accept",
        "reject",
        "acknowledge",
        "outage",
        "cancel",
    ]
    assert {(row["who"], row["public_key"].removeprefix("'")) for row in actions} == {
        ("ada", read_public(public).public_key)
    }


def test_a_command_that_would_not_do_what_it_says_is_refused_and_changes_nothing(cli, tmp_path):
    with (
        ControllerProcess(Settings(tmp_path / "state", clock="bench")) as daemon,
        Connection(daemon.address, None) as wire,
    ):
        to = "--to", daemon.address
        send_upload(wire, encode_plan(STEADY))
        say(wire, m.Tick(time_ms=at(-1)), report(-5))
        assert cli("outage", "A", "--end", iso(at(2)), *to).code == 0
        before = ask_status(wire)
        for command, cause in (
            (("outage", "A", "--end", iso(at(-1))), "is past"),
            (("acknowledge", 1, 7), "no notice 7"),
            (("reports", "--note", "seen"), "goes with a ruling"),
        ):
            result = cli(*command, *to)
            assert (result.code, cause in result.err) == (2, True)
        after = ask_status(wire)
        assert (after.outages, after.unacknowledged) == (before.outages, before.unacknowledged)
        assert "1 notice " in cli("acknowledge", 1, *to).out
        say(wire, *(report(-slot) for slot in range(6, 116)))
        assert cli("acknowledge", 1, *to).code == 2
        assert "1 notice " in cli("acknowledge", 111, *to).out  # beyond those in the status
        assert cli("outage", "A", "--end", iso(at(4)), *to).code == 0
        for times in {"start": iso(at(9))}, {"end": iso(at(20)), "start": iso(at(9))}:
            with pytest.warns(SatlockWarning, match="in service again"):
                satlock.outage("A", daemon.address, **times)


def test_a_replacement_that_the_disk_refuses_is_not_said_to_lift_anything(start, monkeypatch):
    def refuse(_):
        raise NotDurable("database or disk is full")

    controller = start()
    monkeypatch.setattr(Remote, "run", lambda remote, job: job(remote))
    monkeypatch.setattr(Remote, "exchange", lambda _, frames: controller.exchange(frames))
    satlock.outage("A", "tcp://127.0.0.1:1")
    monkeypatch.setattr(Database, "writing", refuse)
    with warnings.catch_warnings(action="error"), pytest.raises(m.Refused, match="beside any"):
        satlock.outage("A", "tcp://127.0.0.1:1", start=iso(at(9)))


def test_outages_are_added_and_planned_around_unless_the_release_would_replace(start, monkeypatch):
    controller = start()
    monkeypatch.setattr(Remote, "run", lambda remote, job: job(remote))
    monkeypatch.setattr(Remote, "exchange", lambda _, frames: controller.exchange(frames))
    outage = partial(satlock.outage, "A", "tcp://127.0.0.1:1", add=True)
    for first in 1, 4:
        said = outage(start=iso(at(first)), end=iso(at(first + 1)))
    assert said.count(" until ") == 2
    status = ask_status(controller)
    slots = STEADY.mission.without(status.outages).options.slot.tolist()
    assert [slot for slot in range(6) if slots.count(slot) < 2] == [1, 4]
    assert ["A-B" in fly(controller, slot) for slot in range(6)] == [1, 0, 1, 1, 0, 1]
    with pytest.raises(InputError, match="cannot go with --add"):
        outage(clear=True)
    monkeypatch.setattr(
        Remote, "status", lambda _, **__: status.model_copy(update={"most_outages": 1})
    )
    with pytest.raises(InputError, match="would replace it"):
        outage()
    with pytest.raises(InputError, match="forgets a bridge when it is restarted"):
        satlock.retire("A", "tcp://127.0.0.1:1")
    assert ask_status(controller).outages == ()
    with pytest.warns(SatlockWarning, match="its mount may still move"):
        satlock.outage("B", "tcp://127.0.0.1:1")
