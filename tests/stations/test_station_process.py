"""`satlock station` as a real process, with this test as its controllers and its bridges."""

import contextlib
import json
import os
import random
import re
import signal
import socket
import subprocess
from pathlib import Path

import pytest
import zmq

from satlock.flights.child_process import COMMAND, ending_with_parent
from satlock_controller.bridges.station_timeline import StationTimeline
from satlock_controller.process.gate import Gate
from satlock_controller.process.listener import listening
from satlock_core.errors import SatlockWarning
from satlock_core.station.station import Station
from satlock_core.times import now_ms
from satlock_core.wire import messages as m
from satlock_core.wire.client import Connection, request
from satlock_core.wire.keys import generate_keys, read_credentials
from support import wait_for

ANY_PORT = "tcp://127.0.0.1:*"
BLOCK = random.Random(2).randbytes(4096)


class Satellite:
    """A controller's socket, with keys of its own that admit the station."""

    def __init__(self, stack, keys):
        generate_keys(keys, "controller", "controller")
        _, self.station_key = generate_keys(keys, "graz", "station", ["Graz"])
        self.socket = stack.enter_context(listening(ANY_PORT, keys, Gate(keys)))
        self.address = self.socket.get_string(zmq.LAST_ENDPOINT)

    def expect(self, kind):
        def arrived():
            if not self.socket.poll(100):
                return None
            self.route, frame = self.socket.recv_multipart()
            if isinstance(message := m.decode(frame), m.Heartbeat):
                self.say(m.Ack())
            return isinstance(message, kind) and message

        return wait_for(arrived)

    def say(self, *messages):
        for message in messages:
            self.socket.send_multipart([self.route, m.encode(message)])

    def await_new_connection(self):
        old = self.route
        wait_for(lambda: self.expect(m.Heartbeat) and self.route != old)


@contextlib.contextmanager
def running(arguments, log, **variables):
    with subprocess.Popen(
        [*COMMAND, "station", *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=log,
        env=os.environ | variables,
        preexec_fn=ending_with_parent(),
    ) as process:
        try:
            yield process, process.stdout.readline().split()[-1].decode()
        finally:
            process.kill()


def consignment(number):
    return m.Consignment(
        station="Graz",
        satellite="Lead",
        number=number,
        demand="Graz-Matera",
        partner="Matera",
        first=True,
        slices=(m.Slice(order="a1", offset_bits=1024 * number, bits=1024),),
        keep_bits=1024,
    )


def test_a_site_is_served_over_curve_through_a_kill(tmp_path, cli):
    site_keys, hour_ms = tmp_path / "site", now_ms() + 3_600_000
    generate_keys(site_keys, "controller", "controller")
    _, bridge_key = generate_keys(site_keys, "mount", "station", ["Graz"])
    span = hour_ms, hour_ms + 300_000
    contact = m.Contact(
        order="a1", satellite="Lead", station="Graz", start_ms=span[0], end_ms=span[1], setup_ms=0
    )
    claim = m.Claim(satellite="Lead", station="Graz", number=1, until_ms=span[1], wanted=(span,))
    with contextlib.ExitStack() as stack:
        lead, tail = (Satellite(stack, tmp_path / name) for name in ("lead", "tail"))
        log = stack.enter_context((tmp_path / "log").open("ab"))
        systemd = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        systemd.bind(str(tmp_path / "notify"))
        systemd.settimeout(60)
        flags = ["Graz", "--to", f"{lead.address},{tail.address}", "--keys", site_keys]
        flags += ["--key", lead.station_key, "--key", tail.station_key]
        flags += [f"--{name}={tmp_path / name}" for name in ("state", "blocks", "deliveries")]

        station, address = stack.enter_context(running([*flags, "--listen", ANY_PORT], log))
        wire = stack.enter_context(Connection(address, read_credentials(bridge_key), 60))
        sky, mount = m.SkyReading(station="Graz", clear=True), StationTimeline("Graz", wire)
        request(wire, sky, m.Ack)
        assert lead.expect(m.SkyReading) == tail.expect(m.SkyReading) == sky
        lead.say(m.Timeline(device="station", name="Graz", revision=1, contacts=(contact,)), claim)
        assert lead.expect(m.Grant).granted == (span,)
        wait_for(lambda: mount.update(0.1, trouble="") or mount.contacts == (contact,))
        lead.say(m.InventoryRequest(device="station", name="Graz", token=1))
        (tmp_path / "a1.key").write_bytes(BLOCK)
        (tmp_path / "a1.key").rename(tmp_path / "blocks/a1.key")
        wait_for(lambda: lead.expect(m.Blocks).blocks)
        second = cli("station", *flags, "--listen", ANY_PORT)
        assert second.code == 1 and "another station is using this folder" in second.err
        lead.say(*map(consignment, range(32)))
        lead.expect(m.Consigned)
        station.kill()
        station.wait()

        station, _ = stack.enter_context(
            running([*flags, "--listen", address], log, NOTIFY_SOCKET=str(tmp_path / "notify"))
        )
        assert [systemd.recv(100) for _ in range(3)][1:] == [b"READY=1", b"WATCHDOG=1"]
        lead.await_new_connection()
        tail.await_new_connection()
        lead.say(*map(consignment, range(32)))
        assert [lead.expect(m.Consigned).bits for _ in range(32)] == [1024] * 32
        tail.say(claim.model_copy(update={"satellite": "Tail"}))
        assert tail.expect(m.Grant).granted == ()
        lead.say(m.Timeline(device="station", name="Graz", revision=2, contacts=()))
        wait_for(lambda: mount.update(0.1, trouble="") or not mount.contacts)
        status = Path(f"/proc/{station.pid}/status").read_text()
        assert int(re.search(r"RssAnon:\s*(\d+) kB", status)[1]) < 60_000
        assert "numpy" not in Path(f"/proc/{station.pid}/maps").read_text()
        station.send_signal(signal.SIGTERM)
        assert station.wait(60) == 0

    files = (tmp_path / f"deliveries/Graz-Matera/Lead-{number}.key" for number in range(32))
    assert b"".join(path.read_bytes() for path in files) == BLOCK
    assert [path for path in (tmp_path / "blocks").rglob("*") if path.is_file()] == []


@pytest.mark.parametrize(
    ("name", "flags", "words"),
    [
        ("Matera", (), "holds the state of the station 'Graz'"),
        ("", (), "1 to 80 printable"),
        ("Graz", ("--blocks", "b"), "both --blocks and --deliveries"),
        ("Graz", ("--blocks", "d/b", "--deliveries", "d"), "--blocks lies in --deliveries"),
        ("Graz", ("--blocks", "state/station.sqlite", "--deliveries", "d"), "as a folder"),
        ("Graz", ("--key", "a", "--key", "b"), "given 2 times for 1 controllers"),
        ("Graz", ("--listen", "tcp://0.0.0.0:*"), "only loopback"),
        ("Graz", ("--to", "nowhere"), "an address looks like"),
        ("Graz", ("--heartbeat", "nan"), "--heartbeat must be between"),
    ],
)
def test_bad_flags_exit_2_so_that_systemd_does_not_start_it_again(
    cli, tmp_path, name, flags, words
):
    Station("Graz", tmp_path / "state").close()
    usual = "--to", f"ipc://{tmp_path}/none", "--listen", ANY_PORT, "--state", "state"
    ended = cli("station", name, *usual, *flags)
    assert ended.code == 2 and words in ended.err


def test_an_operator_takes_the_station_out_with_no_controller_in_reach(tmp_path, cli):
    def shown():
        heartbeat = m.Heartbeat(satellites=(), stations=("Graz",))
        return m.decode(bridge.exchange([m.encode(heartbeat)])[0]).contacts

    span = {"start_ms": now_ms(), "end_ms": now_ms() + 600_000, "setup_ms": 0}
    one = m.Contact(order="a1", satellite="A", station="Graz", **span)
    with contextlib.ExitStack() as stack:
        log = stack.enter_context((tmp_path / "log").open("w"))
        satellite = Satellite(stack, tmp_path / "keys")
        arguments = ["Graz", "--to", satellite.address, "--key", satellite.station_key]
        arguments += ["--listen", ANY_PORT, "--state", tmp_path / "state"]
        with running(arguments, log) as (_, address), Connection(address) as bridge:
            satellite.expect(m.Heartbeat)
            satellite.say(m.Timeline(device="station", name="Graz", revision=1, contacts=(one,)))
            wait_for(shown)
            satellite.socket.close()
            with pytest.warns(SatlockWarning, match="WAS NOT TOLD"):  # its bridge says no more
                ended = cli("outage", "Graz", "--add", "--to", address)
            assert ended.code == 1 and "1 contact is withdrawn" in ended.out
            assert m.decode(bridge.socket.recv()).contacts == ()
        with running(arguments, log) as (_, address), Connection(address) as bridge:
            assert cli("outage", "Graz", "--end", "2020-01-01T00:00Z", "--to", address).code == 2
            with pytest.warns(SatlockWarning, match="THE MOUNT AT Graz WAS NOT TOLD"):
                untold = cli("outage", "Graz", "--json", "--to", address)
            assert (untold.code, json.loads(untold.out)["untold"]) == (1, ["Graz"])
            assert shown() == ()
            told = cli("outage", "Graz", "--json", "--to", address)
            assert (told.code, json.loads(told.out)["untold"], told.err) == (0, [], "")
            assert "Graz is in service" in cli("outage", "Graz", "--clear", "--to", address).out
            assert shown() == (one,)
            assert "gets work with no bridge" in cli("retire", "Graz", "--to", address).out
