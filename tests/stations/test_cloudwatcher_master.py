"""A CloudWatcher has one master, which is our bridge or INDI's driver, and never both."""

import contextlib
import fcntl
import logging
import os
import subprocess
import sys
import termios
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import pytest
import serial

from satlock_controller.bridges import cloudwatcher, serial_port
from satlock_core.errors import InputError
from satlock_hil.devices.cloudwatcher import CloudWatcher
from stations.indi_relay import Relay, on_pty
from support import program, wait_for

AAG = "AAG Cloud Watcher NG"
ROOT = os.geteuid() == 0


@pytest.fixture
def site(tmp_path):
    """Return an emulated unit on a port, with functions that start the bridge and the driver."""
    unit, stop, readings = CloudWatcher(), threading.Event(), []
    sky = SimpleNamespace(reading=readings.append, failure=lambda _: readings.append(False))
    with contextlib.ExitStack() as stack:
        path = on_pty(stack, unit)
        pool = stack.enter_context(ThreadPoolExecutor())
        stack.callback(stop.set)

        def start_bridge():
            return pool.submit(cloudwatcher.bridge_cloudwatcher, path, sky, 0.02, -25, 2200, stop)

        def start_driver(*, privileged=False):
            ordinary = ROOT and not privileged
            prefix = [program("setpriv"), "--bounding-set=-sys_admin"] if ordinary else []
            return Relay(stack, tmp_path, "indi_aagcloudwatcher_ng", [AAG], prefix)

        yield SimpleNamespace(
            unit=unit,
            path=path,
            stop=stop,
            readings=readings,
            bridge=start_bridge,
            driver=start_driver,
        )


def test_the_bridge_leaves_a_port_that_indi_has_and_names_it(site):
    relay = site.driver()
    assert relay.connect(AAG, site.path)
    holder = rf"'indi_aagcloudwatcher_ng' \(process {relay.drivers[0].pid}\).*indi-weather"
    with pytest.raises(InputError, match=holder):
        site.bridge().result(30)
    assert site.readings == [False]


def test_neither_indi_nor_pyserial_gets_a_port_that_the_bridge_has_until_it_stops(site):
    bridge = site.bridge()
    wait_for(lambda: site.readings)
    with pytest.raises(serial.SerialException):
        serial.Serial(site.path, exclusive=True)
    relay = site.driver()
    assert not relay.connect(AAG, site.path)
    assert all(site.readings) and not bridge.done()
    site.stop.set()
    bridge.result(30)
    assert relay.connect(AAG, site.path)


def test_the_bridge_gives_way_to_a_program_that_ignores_its_locks(site, monkeypatch):
    """Root can open a locked port. For any other user, the program has it from before the lock."""
    monkeypatch.setattr(cloudwatcher, "_LOOK_FOR_MASTER_S", 0.1)
    with contextlib.ExitStack() as stack:
        early = None if ROOT else stack.enter_context(Path(site.path).open("rb", buffering=0))
        bridge = site.bridge()
        wait_for(lambda: site.readings)
        if ROOT:
            relay = site.driver(privileged=True)
            # At this pace the bridge may take the reply to a handshake, and the driver then leaves.
            wait_for(lambda: relay.connect(AAG, site.path) or bridge.done())
        else:
            waiting = [sys.executable, "-c", "input()"]
            other = subprocess.Popen(waiting, stdin=subprocess.PIPE, stdout=early)
            stack.enter_context(other)
            stack.callback(other.kill)
        with pytest.raises(InputError, match=r"is in use by .*process \d+"):
            bridge.result(30)
    assert site.readings[-1] is False


def test_a_lock_is_heeded_when_its_holder_cannot_be_seen(site, monkeypatch):
    monkeypatch.setattr(serial_port, "_other_holder", lambda _: None)
    with serial.Serial(site.path, exclusive=True) as port:
        with pytest.raises(InputError, match="in use by another program"):
            site.bridge().result(30)
        port.exclusive = False
        monkeypatch.setattr(serial_port, "is_pty", lambda _: False)
        fcntl.ioctl(port, termios.TIOCEXCL)
        with pytest.raises(InputError, match="in use by another program"):
            site.bridge().result(30)
    assert site.unit.sky_polls == 0


@pytest.mark.parametrize("level", [logging.INFO, logging.ERROR])
def test_the_danger_to_a_roof_is_in_the_help_and_in_even_a_quiet_log(site, cli, caplog, level):
    assert "can keep a roof open in the rain" in " ".join(cli("bridge", "--help").out.split())
    with caplog.at_level(level, "satlock"):
        site.bridge()
        wait_for(lambda: site.readings)
    first = caplog.records[0]
    assert first.levelno >= logging.WARNING and "roof open in the rain" in first.message


def test_a_terminals_port_that_is_held_for_a_moment_is_waited_for(site):
    waits, opened = threading.Event(), threading.Event()
    arguments = site.path, 9600, lambda port: opened.set(), opened, lambda cause: waits.set()
    bridge = threading.Thread(target=serial_port.keep_open, args=arguments, daemon=True)
    with serial.Serial(site.path, exclusive=True):
        bridge.start()
        assert waits.wait(60) and not opened.is_set()
    assert opened.wait(60)
