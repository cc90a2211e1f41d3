"""The controller's behaviour, message by message, with the bench's ticks as its clock."""

import sqlite3
import threading
import zlib
from dataclasses import replace

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from satlock_controller.decision.model_files import load_model
from satlock_controller.process.clock import UtcClock
from satlock_controller.service.access import Sender
from satlock_controller.service.uploads import UploadStore
from satlock_core import limits
from satlock_core.errors import SatlockError
from satlock_core.plan.plan_file import encode_plan
from satlock_core.wire import messages as m
from satlock_core.wire.client import ask_status, content_id, request, send_upload
from satlock_models import shipped
from support import mission_of, plan_of
from talking import SLOTS, STEADY, STORED, at, fly, later, report, say


def test_nothing_is_commanded_before_a_plan_starts_or_after_it_ends(in_memory):
    controller = in_memory()
    assert ask_status(controller).mode == "no-plan"
    send_upload(controller, encode_plan(STEADY))
    seen = [(fly(controller, slot), ask_status(controller).mode) for slot in (-1, 0, SLOTS)]
    assert seen == [([], "waiting"), (["A-B"], "running"), ([], "ended")]


def test_a_missed_slot_is_counted_and_leaves_the_satellites_idle(start):
    controller = start()
    fly(controller, 0)
    assert fly(controller, 1.5) == []
    assert fly(controller, 2) == ["A-B"]
    assert ask_status(controller).counters["missed_slots"] == 1


def test_when_the_clock_steps_back_no_slot_is_decided_twice(start):
    controller = start()
    for slot in range(3):
        fly(controller, slot)
    assert fly(controller, 1) == []
    status = ask_status(controller)
    assert (status.mode, status.counters["clock_steps"]) == ("holding", 1)
    assert (fly(controller, 2), fly(controller, 3)) == ([], ["A-B"])


def test_utc_runs_on_the_monotonic_clock_and_follows_a_step():
    clocks = {"wall": 1000.0, "steady": 5.0}
    clock = UtcClock(lambda: clocks["wall"], lambda: clocks["steady"])
    clocks.update(wall=1010.1, steady=15.0)
    assert (clock.follow_step(), clock.now_ms()) == (0, 1_010_000)
    clocks.update(wall=400.0)
    assert (clock.follow_step(), clock.now_ms()) == (-610_000, 400_000)


def test_a_stale_reading_fades_into_the_outlook_and_raises_an_alarm(start):
    controller = start()
    assert fly(controller, 0, clear="B") == []
    assert fly(controller, 1, clear="B", read="BC") == ["A-B"]
    status = ask_status(controller)
    assert (status.mode, status.alarms) == ("degraded", {"stale-sky": ("A",)})
    assert fly(controller, 2, clear="B") == []
    assert ask_status(controller).mode == "running"


def test_a_silent_terminal_gets_no_work_until_it_is_heard_again(start, caplog):
    controller = start()
    fly(controller, 0)
    assert fly(controller, 1, alive=("S1", "S2")) == []
    assert ask_status(controller).alarms == {"silent-terminal": ("S0",)}
    assert "silent-terminal: S0" in caplog.text
    assert fly(controller, 2) == ["A-B"]


def test_key_with_a_high_qber_is_discarded_and_its_link_rests_for_a_slot(start):
    controller = start()
    fly(controller, 0)
    assert say(controller, report(0, qber=0.2))[0].type == "receipt"
    assert fly(controller, 1) == []
    status = ask_status(controller)
    assert (status.delivered_bits, list(status.alarms)) == (0, ["high-qber"])
    assert fly(controller, 2) == ["A-B"]


def test_a_link_with_no_light_is_shown(start):
    controller = start()
    fly(controller, 0)
    say(controller, report(0, bits=0))
    assert fly(controller, 1) == ["A-B"]
    assert ask_status(controller).alarms == {"no-light": ("A-B",)}


def test_a_restart_keeps_the_plan_the_pointing_and_each_report_once(start):
    rows = [(0, 1, (0,), 1000), (1, 0, (0,), 1000), (1, 1, (0,), 900)]
    controller = start(plan_of(mission_of(rows, 2)))
    assert fly(controller, 0) == ["B-C"]
    controller.crash([m.encode(report(0, "B-C"))], 1.0)
    assert say(controller, report(0, "B-C"))[0].type == "receipt"
    assert fly(controller, 1) == ["B-C"]  # had it forgotten its pointing, A-B would be worth more
    assert ask_status(controller).demands == {"B-C": 1000}


def test_pools_outlive_a_restart_and_a_plan(start):
    controller = start(STORED)
    fly(controller, 0)
    say(controller, report(0, "A", 700, relay="stored"))
    controller.crash([], 0.0)
    send_upload(controller, later(STORED, 3))
    for slot in range(1, 6):
        fly(controller, slot)
    say(controller, report(5, "B", 1000, relay="stored"))
    orders = [one for one in say(controller, m.Tick(time_ms=at(6))) if one.type == "pair"]
    assert orders == [m.Pair(satellite="S0", totals=(m.PairTotal(stations=("A", "B"), bits=700),))]
    status = ask_status(controller, pools=True)
    assert status.demands == {"A-B": 700}
    assert [(pool.station, pool.left_bits) for pool in status.pools] == [("A", 0), ("B", 300)]


def test_old_rows_fold_into_the_totals(start, tmp_path):
    controller = start(keep_slots=3)
    for slot in range(SLOTS):
        fly(controller, slot)
        say(controller, report(slot))
    assert say(controller, report(0))[0].reason == "too-old"
    assert ask_status(controller).delivered_bits == SLOTS * 1000
    ledger = sqlite3.connect(tmp_path / "state" / "ledger.sqlite")
    assert ledger.execute(
        "SELECT COUNT(*) FROM reports UNION SELECT COUNT(*) FROM slots"
    ).fetchall() == [(3,)]
    ledger.close()


def test_two_controllers_cannot_share_a_state_folder(in_memory):
    in_memory()
    with pytest.raises(SatlockError, match="another controller"):
        in_memory()


def test_the_next_plan_waits_behind_the_running_one(start):
    controller = start()
    fly(controller, 0)
    first, second = ask_status(controller).plan, later(STEADY, SLOTS)
    assert "starts at" in send_upload(controller, second)
    assert "already" in send_upload(controller, second)
    fly(controller, SLOTS - 1)
    assert ask_status(controller).plan == first
    assert fly(controller, SLOTS) == ["A-B"]
    assert ask_status(controller).plan.id == content_id(second)[:12]


def test_a_plan_that_has_ended_supersedes_nothing(start):
    controller = start()
    fly(controller, 0)
    fly(controller, SLOTS)
    longer = plan_of(mission_of([(t, 2, (1,), 5) for t in range(SLOTS + 3)], SLOTS + 3))
    assert "starts" in send_upload(controller, encode_plan(replace(longer, issued_ms=1)))
    assert fly(controller, SLOTS + 1) == ["A-C"]


def test_a_newer_plan_takes_over_only_at_a_slot_boundary(start):
    controller = start()
    fly(controller, 0)
    send_upload(controller, later(plan_of(mission_of([(t, 2, (1,), 5) for t in range(3)], 3)), 0))
    assert (fly(controller, 0.5), fly(controller, 1)) == ([], ["A-C"])


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (encode_plan(STEADY)[:-9], "corrupt"),
        (b"", "corrupt"),
        (later(STEADY, -SLOTS), "expired"),
        (encode_plan(replace(STEADY, issued_ms=1)), "superseded"),
        (load_model(shipped("independent")[0]).encode(), "wrong-policy"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_upload_is_refused_with_its_reason_and_the_plan_stays(start, data, reason):
    controller = start()
    fly(controller, 0)
    before = ask_status(controller).plan
    with pytest.raises(m.Refused, match=reason):
        send_upload(controller, data)
    assert fly(controller, 1) == ["A-B"]
    status = ask_status(controller)
    assert (status.plan, status.waiting, status.refusals) == (before, (), {reason: 1})


def test_an_oversized_upload_is_refused_at_its_first_chunk(start):
    chunk = m.Chunk(sha256="0" * 64, size=limits.PLAN_BYTES + 1, offset=0, data=b"")
    assert say(start(), chunk)[0].reason == "oversized"


def test_slots_go_on_while_an_upload_is_being_validated(start, monkeypatch):
    controller, release, validate = start(), threading.Event(), UploadStore.validate
    monkeypatch.setattr(
        UploadStore, "validate", lambda *given: release.wait(60) and validate(*given)
    )
    data = later(STEADY, SLOTS)
    chunk = m.Chunk(sha256=content_id(data), size=len(data), offset=0, data=data)
    assert request(controller, chunk, m.UploadState).state == "validating"
    assert fly(controller, 0) == ["A-B"]
    release.set()
    assert "starts at" in send_upload(controller, data)


def test_with_its_model_missing_it_follows_the_plan_until_one_is_uploaded(start, tmp_path):
    controller = start(model=tmp_path / "absent.onnx")
    assert fly(controller, 0) == ["A-B"]
    assert "following the plan" in ask_status(controller).alarms["model"][0]
    model = load_model(shipped("coordinated")[0])
    send_upload(controller, model.encode())
    controller.crash([], 0.0)
    fly(controller, 1)
    status = ask_status(controller)
    assert (status.model, status.alarms) == (model.id, {})


def test_independent_refuses_a_plan_that_it_was_not_trained_for(in_memory):
    with pytest.raises(m.Refused, match="satlock train"):
        send_upload(in_memory(policy="independent"), encode_plan(STEADY))


@pytest.mark.parametrize(
    ("sender", "message", "allowed"),
    [
        (Sender("sensor", frozenset("A")), m.SkyReading(station="A", clear=True), True),
        (Sender("sensor", frozenset("A")), m.SkyReading(station="B", clear=True), False),
        (Sender("sensor", frozenset("A")), m.StatusRequest(), False),
        (Sender("terminal", frozenset(["S1"])), report(-1), False),
        (Sender("terminal", frozenset(["S0"])), report(-1), True),
        (Sender("terminal", frozenset(["S0"])), m.Heartbeat(satellites=("S0", "S1")), False),
        (Sender("operator"), m.Tick(time_ms=at(0)), False),
        (Sender("observer"), m.Chunk(sha256="0" * 64, size=1, offset=0, data=b""), False),
    ],
)
def test_each_role_may_say_only_its_own_things(start, sender, message, allowed):
    [(_, reply)] = start().service.receive(b"", sender, m.encode(message))
    assert getattr(reply, "reason", None) == (None if allowed else "forbidden")


def test_garbage_never_stops_the_service_or_changes_its_plan(start):
    controller = start()
    fly(controller, 0)
    before = ask_status(controller).plan
    honest = [
        report(0),
        m.Heartbeat(satellites=("S0",)),
        m.Paired(satellite="S0", bits=0),
        m.StatusRequest(),
        m.SkyReading(station="A", clear=True),
        m.Chunk(sha256="0" * 64, size=0, offset=0, data=b""),
    ]
    junk = (
        st.none()
        | st.integers(-1, 2**64 - 1)
        | st.floats()
        | st.text()
        | st.binary()
        | st.lists(st.text())
    )

    @settings(max_examples=300)
    @given(st.data(), st.binary(), st.sampled_from(honest), junk)
    def attack(data, noise, message, value):
        fields = {"version": 1, **message.model_dump()}
        fields[data.draw(st.sampled_from(sorted(fields)))] = value
        bodies = noise, msgpack.packb(fields)
        frames = [noise, *(body + zlib.crc32(body).to_bytes(4, "big") for body in bodies)]
        assert len(controller.exchange(frames)) >= 3

    attack()
    status = ask_status(controller)
    assert (status.plan, status.waiting) == (before, ())
    assert "internal" not in status.refusals
    fly(controller, 1)
    assert fly(controller, 2) == ["A-B"]
