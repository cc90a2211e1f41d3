"""What peers, key files and neighbours can do to a real daemon."""

import configparser
import signal
import socket
import subprocess
import time
from pathlib import Path

import pytest
import zmq

import satlock
from satlock.flights.child_process import COMMAND
from satlock.flights.controller_process import ControllerProcess
from satlock_controller.service.settings import Settings
from satlock_core import limits
from satlock_core.errors import SatlockWarning
from satlock_core.wire import messages as m
from satlock_core.wire.client import Connection, ask_status, request
from satlock_core.wire.keys import generate_keys, read_credentials
from support import START_MS, mission_of, plan_of, wait_for

PLAN = plan_of(mission_of([(slot, 0, (0,), 1000) for slot in range(6)], 6))


def daemon(tmp_path, *extra):
    return ControllerProcess(Settings(tmp_path / "state", clock="bench"), extra=extra)


def test_it_outlives_terminals_that_disconnect_with_a_backlog(tmp_path):
    """The terminals have ZeroMQ's heartbeats on, so their pings lie within the backlog."""
    frame = m.encode(m.StatusRequest())
    with daemon(tmp_path) as controller:
        for _ in range(10):
            with zmq.Context() as context, context.socket(zmq.DEALER) as terminal:
                terminal.linger, terminal.heartbeat_ivl = 0, 1
                terminal.heartbeat_timeout = 60_000
                terminal.connect(controller.address)
                terminal.send(frame)
                assert terminal.poll(10_000), controller.log_path.read_text()
                for number in range(651):
                    terminal.send(frame)
                    if number % 100 == 0:
                        time.sleep(0.001)  # lets a ping in
        assert satlock.status(controller.address).mode == "no-plan"
        assert controller.process.poll() is None


def test_a_backlog_beyond_the_limit_is_dropped_and_others_are_still_served(tmp_path):
    with daemon(tmp_path) as controller, Connection(controller.address) as operator:
        ask_status(operator)
        with Connection(controller.address) as terminal:
            large = bytes(limits.REQUEST_BYTES // 2)

            def dropped():
                terminal.send([m.encode(m.StatusRequest())] * 1000 + [large] * 80)
                return "busy" in ask_status(operator).refusals

            wait_for(dropped)
        assert ask_status(operator).mode == "no-plan"


def test_sighup_revokes_a_key_on_an_open_connection_and_a_bad_file_changes_nothing(tmp_path):
    keys = tmp_path / "keys"
    generate_keys(keys, "controller", "controller")
    bench = generate_keys(keys, "bench", "bench")
    qube = generate_keys(keys, "qube", "terminal", ["S0"])

    def reload(expected):
        controller.process.send_signal(signal.SIGHUP)
        wait_for(lambda: expected in controller.log_path.read_text(), 10)

    def heard_after_tick(slot):
        request(control, m.Tick(time_ms=START_MS + slot * 120_000), m.Ack)
        return [m.decode(frame).type for frame in terminal.exchange([])]

    with (
        daemon(tmp_path, "--keys", str(keys)) as controller,
        Connection(controller.address, read_credentials(bench[1])) as control,
        Connection(controller.address, read_credentials(qube[1])) as terminal,
    ):
        satlock.upload(PLAN, controller.address, key=bench[1])
        request(control, m.Tick(time_ms=START_MS - 120_000), m.Ack)
        request(terminal, m.Heartbeat(satellites=("S0",)), m.Ack)
        qube[0].unlink()
        (keys / "bad.key").write_text("not a key")
        reload(f"stays in force: {keys / 'bad.key'}")
        assert "command" in heard_after_tick(0)
        (keys / "bad.key").unlink()
        newcomer = generate_keys(keys, "newcomer", "observer")
        reload("keys on it: 2")
        assert heard_after_tick(1) == []
        with pytest.raises(m.Refused, match="no longer on the list"):
            request(terminal, m.Heartbeat(satellites=("S0",)), m.Ack)
        assert satlock.status(controller.address, key=newcomer[1]).slot == 1
        bench[0].unlink()
        newcomer[0].unlink()
        reload("keys on it: 0")
        with pytest.raises(m.Refused, match="no longer on the list"):
            ask_status(control)


def test_an_ipc_path_is_taken_over_only_from_a_controller_that_died(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ipc")
    notes = folder / "notes"
    notes.write_text("mine")
    first = daemon(folder)
    first.address = f"ipc://{folder}/socket"
    with first:
        cases = (first.address, "in use", 1), (f"ipc://{notes}", "a file is there", 2)
        for address, cause, code in cases:
            arguments = "controller", "--listen", address, "--state", folder / "second"
            ended = subprocess.run(
                [*COMMAND, *arguments], capture_output=True, text=True, timeout=30
            )
            assert (ended.returncode, cause in ended.stderr) == (code, True)
        first.crash([], 0.0)
        assert satlock.status(first.address).mode == "no-plan"
    assert notes.read_text() == "mine"


@pytest.mark.parametrize(
    ("families", "ipv6"), [([socket.AF_INET6], True), ([socket.AF_INET6, socket.AF_INET], False)]
)
def test_a_client_turns_to_ipv6_for_a_name_with_no_other_address(monkeypatch, families, ipv6):
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_: [(family,) for family in families])
    with zmq.Context() as context, context.socket(zmq.ROUTER) as server:
        port = server.bind_to_random_port("tcp://127.0.0.1")
        with Connection(f"tcp://localhost:{port}") as wire:
            assert (bool(wire.socket.ipv6), wire.socket.heartbeat_ivl) == (ipv6, 0)


@pytest.mark.filterwarnings("error")
def test_a_secret_key_that_others_can_read_gets_a_warning(tmp_path):
    generate_keys(tmp_path, "controller", "controller")
    secret = generate_keys(tmp_path, "ground", "operator")[1]
    read_credentials(secret)
    secret.chmod(0o644)
    with pytest.warns(SatlockWarning, match=r"ground\.secret: other users can read"):
        read_credentials(secret)


def test_the_unit_waits_for_the_clock_and_can_reload():
    unit = configparser.ConfigParser(interpolation=None)
    unit.read(Path(__file__).parents[2] / "controller/deploy/satlock-controller.service")
    for key in ("After", "Wants"):
        assert "systemd-time-wait-sync.service" in unit["Unit"][key].split()
    assert "-HUP $MAINPID" in unit["Service"]["ExecReload"]
