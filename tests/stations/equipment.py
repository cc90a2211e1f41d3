"""A real controller on a short evening, and the bridges that hang off it."""

import contextlib
import socket
import threading
from functools import cache
from itertools import islice
from pathlib import Path
from types import SimpleNamespace

import satlock
from satlock.flights.child_process import COMMAND, child
from satlock.flights.controller_process import ControllerProcess
from satlock_controller.bridges.sky_reporter import SkyReporter
from satlock_controller.service.settings import Settings
from satlock_core.wire import messages as m
from satlock_core.wire.client import Connection
from support import wait_for
from talking import STEADY, at, fly, say

EVENING = satlock.load_scenario(Path(__file__).parents[1] / "cases" / "evening.toml")


@cache
def evening_plan():
    return satlock.plan(EVENING, solver="highs", gap=0.05)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@contextlib.contextmanager
def bridge(log_path, *arguments):
    command = ["env", f"XDG_STATE_HOME={log_path.parent}", *COMMAND, "bridge", *map(str, arguments)]
    with log_path.open("wb") as log, child(command, log) as one:
        yield one


def first_reading(run):
    """Return what a bridge first tells the controller."""
    stop, readings = threading.Event(), []

    def exchange(frames):
        readings.extend(map(m.decode, frames))
        stop.set()
        return [m.encode(m.Ack())]

    run(SkyReporter("A", SimpleNamespace(exchange=exchange)), stop)
    return readings[0].clear


def assert_routed_around(tmp_path, arguments, changes):
    """Station A reads through a sky bridge. While it is clear the better demand, A-B, is served,
    and otherwise B-C. Each change is a function, the bridge's word for it, and that demand.
    """
    log = tmp_path / "bridge.log"
    settings = Settings(tmp_path / "state", "greedy-global", clock="bench")
    with ControllerProcess(settings) as controller, Connection(controller.address) as wire:
        satlock.upload(STEADY, controller.address)
        say(wire, m.Tick(time_ms=at(-1)))
        given = "--station", "A", "--poll", 0.02, "--to", controller.address
        with bridge(log, *arguments, *given):
            slots = iter(range(STEADY.mission.slots))
            for change, word, served in changes:
                seen = len(log.read_text())
                change()
                wait_for(lambda: word in log.read_text()[seen:])  # noqa: B023
                # The reading is logged just before it is sent, so one slot may yet go without it.
                assert any(fly(wire, slot, read="BC") == [served] for slot in islice(slots, 3))
