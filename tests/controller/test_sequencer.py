"""The slot loop's phases, its closing pairing when things go wrong, and who may raise alarms."""

import threading
from pathlib import Path

import pytest

import satlock
from satlock_controller.service import plan_accounts
from satlock_controller.service.sequencer import Phase
from satlock_core.plan.plan_file import encode_plan
from satlock_core.wire import messages as m
from satlock_core.wire.client import ask_status, request, send_upload
from support import mission_of, plan_of, wait_for
from talking import STEADY, STORED, at, fly, report, say


def test_each_kind_of_time_has_its_phase(start):
    controller = start()

    def phase_at(slot):
        say(controller, m.Tick(time_ms=at(slot)))
        return controller.service._sequencer.phase

    times = -0.5, 0, 0.5, 1.5, 5, 6, 5, -1
    assert [phase_at(slot).name for slot in times] == (
        ["IDLE", "DECIDED", "DECIDED", "SKIPPED", "DECIDED", "DECIDED", "HOLDING", "HOLDING"]
    )
    request(controller, m.Acknowledge(clock=True), m.Done)
    assert controller.service._sequencer.phase is Phase.IDLE


def test_satellites_still_point_where_they_did_after_the_clock_leaves_the_plan_and_returns(start):
    # In slot 1 the other demand offers a little more, which is not worth a handover.
    rows = [(0, 0, (0,), 1000), (1, 0, (0,), 1000), (1, 1, (0,), 1100)]
    controller = start(plan_of(mission_of(rows, 2, handover_loss=0.5)))
    assert fly(controller, 0) == ["A-B"]
    say(controller, m.Tick(time_ms=at(-30)), m.Tick(time_ms=at(0.5)))
    assert fly(controller, 1) == ["A-B"]


def test_asking_about_the_devices_raises_no_alarm_and_ends_no_rest(start):
    controller = start()
    fly(controller, 0)
    say(controller, report(0, qber=0.3))
    health, before = controller.service._health, ask_status(controller).alarms
    for _ in range(2):
        health.sky(STEADY, 5), health.silent(STEADY, 5), health.links(STEADY, 5)
        assert not health.links(STEADY, 0)[0, 0]
    assert ask_status(controller).alarms == before == {}


def failing(*_):
    raise RuntimeError("nobody expected this")


@pytest.mark.parametrize("most_pairs_at_once", [0, 1000], ids=["on a thread", "at once"])
@pytest.mark.parametrize(
    ("broken", "bits", "logged"),
    [
        (["closing_pairings"], 700, "pairing greedily"),
        (["closing_pairings", "pair_greedily"], 0, "its key stays on board"),
    ],
)
def test_a_closing_pairing_that_fails_is_logged_falls_back_and_ends(
    start, monkeypatch, caplog, most_pairs_at_once, broken, bits, logged
):
    controller = start(STORED)
    monkeypatch.setattr(controller.service._sequencer, "_most_pairs_at_once", most_pairs_at_once)
    for name in broken:
        monkeypatch.setattr(plan_accounts, name, failing)
    status = closed(controller)
    assert (status.delivered_bits, status.counters["fallbacks"]) == (bits, 1)
    assert logged in caplog.text and "nobody expected this" in caplog.text


def test_evaluation_warns_of_a_closing_pairing_that_fell_back(monkeypatch):
    monkeypatch.setattr(plan_accounts, "closing_pairings", failing)
    with pytest.warns(satlock.SatlockWarning, match="nobody expected this.*pairing greedily"):
        satlock.evaluate(
            satlock.load_scenario("micius").changed(duration_s=7200), ["plan"], seeds=1
        )


def test_a_closing_pairing_that_gets_no_thread_is_made_greedily(start, monkeypatch, caplog):
    controller = start(STORED)
    monkeypatch.setattr(controller.service._sequencer, "_most_pairs_at_once", 0)
    monkeypatch.setattr(threading.Thread, "start", failing)
    assert closed(controller).delivered_bits == 700
    assert "gets no thread" in caplog.text


def closed(controller):
    """Fly STORED to its end, and return the status once its closing pairing is over."""
    for slot in range(3):
        fly(controller, slot)
    say(controller, report(0, "A", relay="stored"), report(2, "B", 700, relay="stored"))
    wait_for(lambda: say(controller, m.Tick(time_ms=at(3))) and not ask_status(controller).closing)
    return ask_status(controller)


def test_a_file_that_cannot_be_swept_is_logged_and_the_rest_still_go(start, tmp_path, caplog):
    controller, uploads = start(), Path(tmp_path, "state/uploads")
    (uploads / "folder").mkdir()
    for name in "az":
        (uploads / name).write_bytes(b"left over")
    send_upload(controller, encode_plan(STEADY.moved(at(20), 120_000)))
    wait_for(lambda: "cannot be deleted" in caplog.text and not list(uploads.glob("[az]")))


def test_silence_clears_when_a_device_speaks_after_its_plan_has_ended(start):
    controller, last = start(), STEADY.mission.slots - 1
    say(controller, m.Tick(time_ms=at(last)))
    say(controller, m.Tick(time_ms=at(last + 5)))
    status = ask_status(controller)
    assert (status.mode, status.alarms["silent-terminal"]) == ("ended", ("S0", "S1", "S2"))
    say(controller, m.Heartbeat(satellites=("S0", "S2")))
    say(controller, m.SkyReading(station="A", clear=True))
    assert ask_status(controller).alarms == {"silent-terminal": ("S1",), "stale-sky": ("B", "C")}
