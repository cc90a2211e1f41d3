"""The daemon as a real process, over real sockets."""

import contextlib
import os
import resource
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import satlock
from satlock.flights.child_process import COMMAND, child
from satlock.flights.controller_process import ControllerProcess
from satlock_controller.service.settings import Settings
from satlock_core import limits
from satlock_core.times import now_ms
from satlock_core.wire import messages as m
from satlock_core.wire.client import Connection, NoAnswer, ask_status, request
from satlock_core.wire.keys import generate_keys, read_credentials
from satlock_hil.devices.serial_lines import SerialWire, open_pty
from support import START_MS, mission_of, plan_of, program, wait_for

DEPLOY = Path(__file__).parents[2] / "controller" / "deploy"
PLAN = plan_of(mission_of([(slot, 0, (0,), 1000) for slot in range(600)], 600))


def daemon(tmp_path, *extra, clock="bench", **keywords):
    return ControllerProcess(Settings(tmp_path / "state", clock=clock), extra=extra, **keywords)


def test_only_a_listed_operator_can_upload(tmp_path):
    keys, elsewhere = tmp_path / "keys", tmp_path / "elsewhere"
    generate_keys(keys, "controller", "controller")
    operator = generate_keys(keys, "ground", "operator")[1]
    sensor = generate_keys(keys, "roof", "sensor", ["A"])[1]
    stranger = generate_keys(elsewhere, "stranger", "operator")[1]
    (elsewhere / "controller.key").write_bytes((keys / "controller.key").read_bytes())
    assert operator.stat().st_mode & 0o077 == 0
    with daemon(tmp_path, "--keys", str(keys)) as controller:
        to = controller.address
        for key in (None, stranger):
            with pytest.raises(NoAnswer):
                satlock.upload(PLAN, to, key=key, timeout_s=0.5)
        with pytest.raises(m.Refused, match="forbidden"):
            satlock.upload(PLAN, to, key=sensor)
        assert satlock.status(to, key=operator).plan is None
        satlock.upload(PLAN, to, key=operator)
        with Connection(to, read_credentials(sensor)) as wire:
            request(wire, m.SkyReading(station="A", clear=True), m.Ack)
            with pytest.raises(m.Refused, match="does not speak for 'B'"):
                request(wire, m.SkyReading(station="B", clear=True), m.Ack)
        status = satlock.status(to, key=operator)
    assert status.plan.scenario == "tiny"
    assert status.refusals.keys() == {"unlisted-key", "forbidden"}


def test_without_keys_it_listens_on_loopback_only_and_says_why(tmp_path):
    arguments = "controller", "--listen", "tcp://0.0.0.0:*", "--state", tmp_path
    ended = subprocess.run([*COMMAND, *arguments], capture_output=True, text=True, timeout=60)
    assert ended.returncode == 2
    assert "without --keys" in ended.stderr


def test_it_survives_garbage_loads_nothing_heavy_and_tells_systemd(tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        name = f"satlock-test-{os.getpid()}"
        systemd.bind(f"\0{name}")
        systemd.settimeout(60)
        command = (
            "env",
            f"NOTIFY_SOCKET=@{name}",
            sys.executable,
            "-X",
            "importtime",
            "-m",
            "satlock",
        )
        with daemon(tmp_path, command=command) as controller:
            *starting, listening = iter(lambda: systemd.recv(100), b"READY=1")
            assert b"STATUS=Starting: compiling" in b"".join(starting)
            assert listening.decode() == f"STATUS=Listening on {controller.address}"
            assert systemd.recv(100) == b"WATCHDOG=1"
            satlock.upload(PLAN, controller.address)
            rng = np.random.default_rng(0)
            with Connection(controller.address) as wire:
                wire.socket.send_multipart([b"two", b"frames"])
                assert len(wire.exchange([rng.bytes(size) for size in range(200)])) == 201
            with (
                Connection(controller.address, timeout_s=0.3) as wire,
                contextlib.suppress(NoAnswer),
            ):
                wire.exchange([bytes(limits.REQUEST_BYTES + 1)])
            status = satlock.status(controller.address)
    assert (status.plan.scenario, status.refusals) == ("tiny", {"garbled": 200, "malformed": 1})
    assert controller.process.returncode == 0
    loaded = {line.split("|")[-1].strip() for line in controller.log_path.read_text().splitlines()}
    assert "onnxruntime" in loaded
    assert not loaded & {"torch", "pulp", "qiskit", "sgp4", "matplotlib"}


def test_with_a_full_disk_it_keeps_routing_and_acknowledges_nothing_it_could_lose(tmp_path):
    def slot(wire, number):
        time_ms = START_MS + number * 120_000
        report = m.Report(
            satellite="S0",
            time_ms=time_ms,
            relay="live",
            target="A-B",
            detections=9,
            qber=0.0,
            secret_bits=5,
        )
        said = [m.Heartbeat(satellites=("S0",)), m.Tick(time_ms=time_ms), report]
        replies = [m.decode(reply) for reply in wire.exchange(list(map(m.encode, said)))]
        return (
            report,
            any(r.type == "command" and r.time_ms == time_ms for r in replies),
            replies[-1],
        )

    with daemon(tmp_path) as controller, Connection(controller.address) as wire:
        satlock.upload(PLAN, controller.address)
        request(wire, m.Tick(time_ms=START_MS - 120_000), m.Ack)
        assert slot(wire, 0)[2].type == "receipt"
        limit = controller.process.pid, resource.RLIMIT_FSIZE
        usual = resource.prlimit(*limit)
        resource.prlimit(*limit, (1, usual[1]))  # now every write fails, as on a full disk
        unsaved, commanded, reply = slot(wire, 1)
        assert (commanded, reply.reason) == (True, "not-durable")
        status = ask_status(wire)
        assert (status.delivered_bits, "ledger" in status.alarms) == (5, True)
        resource.prlimit(*limit, usual)
        request(wire, unsaved, m.Receipt)
        slot(wire, 2)
        assert "ledger" not in ask_status(wire).alarms
        controller.crash([], 0.0)
        assert satlock.status(controller.address).delivered_bits == 15


def test_on_utc_it_commands_slots_by_itself_and_a_bridge_outlasts_an_unplug(tmp_path):
    link = tmp_path / "ttyUSB0"

    def served():
        """The one demand needs station A."""
        readings = [m.SkyReading(station="B", clear=True), m.Heartbeat(satellites=("S0",))]
        replies = terminal.exchange(list(map(m.encode, readings)))
        return any(m.decode(reply).type == "command" for reply in replies)

    def stale():
        status = satlock.status(controller.address)
        return status.slot is None or "A" in status.alarms.get("stale-sky", ())

    with (
        daemon(tmp_path, clock="utc") as controller,
        Connection(controller.address) as wire,
        Connection(controller.address) as terminal,
    ):
        with pytest.raises(m.Refused, match="wrong-clock"):
            request(wire, m.Tick(time_ms=0), m.Ack)
        satlock.upload(PLAN.moved(now_ms(), 400), controller.address)
        arguments = (
            "bridge",
            "cloudwatcher",
            "--station",
            "A",
            "--poll",
            "0.02",
            "--port",
            str(link),
        )
        with child(
            [*COMMAND, *arguments, "--to", controller.address], subprocess.DEVNULL
        ) as bridge:
            for _ in range(2):
                with contextlib.ExitStack() as plugged_in:
                    line = open_pty(plugged_in)
                    link.symlink_to(line.path)
                    plugged_in.callback(link.unlink)
                    plugged_in.callback(SerialWire({"A": line}, {}, wire).close)
                    wait_for(lambda: served() and not stale())
                wait_for(lambda: not served() and not stale())
            assert bridge.poll() is None
        wait_for(stale)


def test_systemd_accepts_the_units(tmp_path):
    units = []
    for unit in DEPLOY.parents[1].glob("*/deploy/satlock-*"):
        units.append(tmp_path / unit.name)
        units[-1].write_text(unit.read_text().replace("/opt/satlock", sys.prefix))
    checked = subprocess.run(
        [program("systemd-analyze"), "verify", *units], capture_output=True, text=True
    )
    assert (len(units), checked.returncode) == (5, 0)
    assert "satlock" not in checked.stderr
