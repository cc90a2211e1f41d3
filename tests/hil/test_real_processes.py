"""`hil --real` on UTC, with a process for the controller and for each real device."""

import contextlib
import json
import os
import select
import subprocess
import sys
import threading
from pathlib import Path

import pytest

import satlock
from hil.real_rig import BENCH, BENCH_FILE
from satlock.flights.child_process import COMMAND, child
from satlock.flights.controller_process import ControllerProcess
from satlock_controller.service.settings import Settings
from satlock_core.errors import InputError
from satlock_core.wire.keys import generate_keys
from satlock_hil.devices.serial_lines import open_pty
from served import served
from support import wait_for

pytestmark = pytest.mark.filterwarnings("ignore:this flight orders real contacts")

PATHS = [str(Path(__file__).parents[1]), str(BENCH_FILE.parent)]
FREE_PORT = "tcp://127.0.0.1:*"
BROKEN_TERMINAL = """
import terminal
from hil.broken_real_devices import TERMINALS
terminal.Terminal = TERMINALS[{!r}][2]
terminal.main()
"""
BROKEN_CONTROLLER = """
import runpy
from hil.broken_contact_controllers import BREAKS
one = BREAKS[{!r}]
sound = getattr(one.owner, one.name)
setattr(one.owner, one.name, lambda *a, **k: one.broken(sound, *a, **k))
runpy.run_module("satlock", run_name="__main__")
"""


def python(script):
    return [sys.executable, "-c", f"import sys; sys.path += {PATHS!r}\n{script}"]


def terminal(name, folder, *more, broken=None):
    own = [sys.executable, BENCH_FILE.with_name("terminal.py")]
    command = python(BROKEN_TERMINAL.format(broken)) if broken else own
    settings = ["--state", folder / name, "--heartbeat", "0.1", "--copies", folder / "copies"]
    return child([*command, name, *settings, *more], None)


def undisturbed(fly, tmp_path):
    """Return a flight's summary, with longer slots if the machine made a process miss one."""
    for slot_s in 0.4, 1.5, 4:
        folder = tmp_path / str(slot_s)
        folder.mkdir()
        with contextlib.ExitStack() as stack:
            summary = fly(stack, folder, slot_s)
        failed = [check for check, failures in summary["failures"].items() if failures]
        if not any(check.endswith(("deadlines", "heartbeats")) for check in failed):
            break
    return summary


def test_the_example_terminal_and_the_station_pass_through_the_command_with_keys(tmp_path):
    scenario, keys = tmp_path / "bench.toml", tmp_path / "keys"
    scenario.write_text(BENCH_FILE.read_text().replace("slot_s = 30", "slot_s = 60"))
    generate_keys(keys, "controller", "controller")
    generate_keys(keys, "terminal", "terminal", ["P1S1"])
    generate_keys(keys, "graz", "station", ["Graz"])

    def fly(stack, folder, slot_s):
        controller = stack.enter_context(ControllerProcess(Settings(folder / "c", clock="utc")))
        blocks, deliveries, log = folder / "blocks", folder / "deliveries", folder / "hil.log"
        blocks.mkdir()
        arguments = ["hil", scenario, "--to", controller.address, "--slot", str(slot_s), "--json"]
        arguments += ["--real", "P1S1", "--real", "Graz", "--listen", FREE_PORT, "--keys", keys]
        arguments += ["--blocks", f"Graz={blocks}", "--deliveries", f"Graz={deliveries}"]
        arguments += ["--blocks", f"P1S1={folder / 'copies'}"]
        hil = stack.enter_context(
            child([*COMMAND, *arguments], stack.enter_context(log.open("wb")))
        )
        wait_for(lambda: "\n" in log.read_text())
        address = log.read_text().splitlines()[0].removeprefix("Real devices connect to ")
        key = keys / "terminal.secret"
        stack.enter_context(terminal("P1S1", folder, "--to", address, "--key", key))
        station = ["station", "Graz", "--to", address, "--key", keys / "graz.secret"]
        station += ["--listen", FREE_PORT, "--state", folder / "graz", "--heartbeat", "0.1"]
        station += ["--blocks", blocks, "--deliveries", deliveries]
        stack.enter_context(child([*COMMAND, *station], subprocess.DEVNULL))
        output = hil.communicate()[0]
        assert output, log.read_text()
        return json.loads(output) | {"exit": hil.returncode}

    summary = undisturbed(fly, tmp_path)
    assert (summary["exit"], summary["at_fault"]) == (0, []), summary["failures"]
    assert summary["key"]["arrived_bits"] == summary["delivered_bits"] > 0
    assert not {"Graz key", "Graz consignments", "P1S1 reports"} & summary["skipped"].keys()


def test_two_broken_terminals_are_each_blamed_and_the_controller_is_not(tmp_path):
    def fly(stack, folder, slot_s):
        def start(address):
            for name, broken in ("P1S1", "claims more than it saw"), ("P1S2", "garbles frames"):
                stack.enter_context(terminal(name, folder, "--to", address, broken=broken))

        controller = stack.enter_context(ControllerProcess(Settings(folder / "c", clock="utc")))
        settings = {"real": ["P1S1", "P1S2"], "listen": FREE_PORT, "on_ready": start}
        return satlock.hil(BENCH, controller.address, slot_s=slot_s, **settings).summary()

    summary = undisturbed(fly, tmp_path)
    failed = [check for check, failures in summary["failures"].items() if failures]
    assert failed == ["P1S1 figures", "P1S2 messages"], summary["failures"]


def null_modem(stack):
    """Return the paths of two serial ports that are wired to each other."""
    lines, stop = [open_pty(stack), open_pty(stack)], threading.Event()
    far_end = {one.descriptor: other for one, other in (lines, lines[::-1])}

    def carry():
        while not stop.is_set():
            for descriptor in select.select(list(far_end), [], [], 0.1)[0]:
                far_end[descriptor].write(os.read(descriptor, 4096))

    thread = threading.Thread(target=carry)
    thread.start()
    stack.callback(thread.join)
    stack.callback(stop.set)
    return [line.path for line in lines]


def test_a_broken_controller_is_blamed_and_a_sound_terminal_on_a_serial_line_is_not(tmp_path):
    def fly(stack, folder, slot_s):
        ours, theirs = null_modem(stack)
        stack.enter_context(terminal("P1S1", folder, "--port", theirs))
        command = python(BROKEN_CONTROLLER.format("allows no setup"))
        controller = ControllerProcess(Settings(folder / "c", clock="utc"), command)
        address = stack.enter_context(controller).address
        settings = {"real": "P1S1", "listen": FREE_PORT, "ports": {"P1S1": ours}}
        return satlock.hil(BENCH, address, slot_s=slot_s, **settings).summary()

    summary = undisturbed(fly, tmp_path)
    assert summary["at_fault"] == ["the controller"], summary["failures"]
    assert "setup_ms 0," in str(summary["failures"]["commands"])
    assert "P1S1 reports" not in summary["skipped"]


def test_a_controller_on_the_benchs_clock_is_refused(tmp_path):
    with (
        served(Settings(tmp_path, clock="bench")) as controller,
        pytest.raises(InputError, match="start the controller without --clock bench"),
    ):
        satlock.hil(BENCH, controller.address, real=["P1S1"], listen=FREE_PORT)
