"""`satlock conform` on real sockets and ports, against real processes, in real time."""

import contextlib
import os
import select
import sys
import tempfile
import threading
import tty
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

import pytest

import satlock
import terminal as example
from satlock.flights.child_process import COMMAND, child
from satlock.flights.device_lines import SerialLine
from satlock_core.wire.keys import generate_keys
from satlock_hil.conform.checks import CHECKS
from satlock_hil.conform.pairing import OF_PAIRING

pytestmark = pytest.mark.filterwarnings("ignore::satlock_core.errors.SatlockWarning")
SLOT_S, HEARTBEAT_S = 1.2, 0.2
# A disk that other tests keep busy can stall a device for longer than a slot.
MEMORY = "/dev/shm" if Path("/dev/shm").is_dir() else None


def conform(device, **options):
    return satlock.conform(device, slot_s=SLOT_S, **options)


@contextlib.contextmanager
def restartable(line, log):
    """Run a process, and yield a function that kills it and starts another."""
    with contextlib.ExitStack() as stack, log.open("wb") as file:
        processes = []

        def restart():
            for process in processes:
                process.kill()
                process.wait()
            processes.append(stack.enter_context(child([*map(str, line)], file)))

        restart()
        yield restart


@contextlib.contextmanager
def null_modem():
    """Yield the paths of two ptys that are wired to each other."""
    (one, one_end), (other, other_end) = ends = os.openpty(), os.openpty()
    tty.setraw(one_end)
    tty.setraw(other_end)
    stop = threading.Event()

    def carry():
        while not stop.is_set():
            for source in select.select([one, other], [], [], 0.1)[0]:
                os.write(other if source == one else one, os.read(source, 4096))

    thread = threading.Thread(target=carry)
    thread.start()
    try:
        yield os.ttyname(one_end), os.ttyname(other_end)
    finally:
        stop.set()
        thread.join()
        for descriptor in (each for pair in ends for each in pair):
            os.close(descriptor)


def example_terminal(folder, *flags):
    files = "--state", folder / "state", "--copies", folder
    line = sys.executable, example.__file__, "QUBE", "--heartbeat", HEARTBEAT_S, *files, *flags
    return restartable(line, folder / "log")


def terminal_over_curve(folder):
    generate_keys(folder, "controller", "controller")
    _, secret = generate_keys(folder, "qube", "terminal", ["QUBE"])
    address = f"ipc://{folder}/s"
    with example_terminal(folder, "--to", address, "--key", secret) as restart:
        return [conform("terminal", listen=address, keys=folder, blocks=folder, restart=restart)]


def terminal_over_a_pty(folder):
    with null_modem() as (near, far), example_terminal(folder, "--port", far) as restart:
        return [conform("terminal", port=near, blocks=folder, restart=restart)]


def station_twice(folder, *, has_key):
    address = f"ipc://{folder}/s"
    folders = {name: folder / name for name in ("blocks", "deliveries") if has_key}
    line = [*COMMAND, "station", "Graz", "--to", address, "--listen", f"ipc://{folder}/b"]
    line += "--state", folder / "state", "--heartbeat", HEARTBEAT_S
    for name, path in folders.items():
        path.mkdir()
        line += f"--{name}", path
    with restartable(line, folder / "log") as restart:
        options = {"listen": address, **folders}
        first = conform("station", restart=restart, **options)
        return [first, conform("station", terminals=3, **options)]


def test_the_example_terminal_and_the_station_process_pass():
    def in_a_folder(trial):
        with tempfile.TemporaryDirectory(dir=MEMORY) as folder:
            return [result.summary() for result in trial(Path(folder))]

    trials = [terminal_over_curve, terminal_over_a_pty]
    trials += (partial(station_twice, has_key=has_key) for has_key in (True, False))
    with ThreadPoolExecutor(len(trials)) as pool:  # they mostly wait
        [curve], [pty], stations, keyless = pool.map(in_a_folder, trials)
    assert [one["failures"] for one in (curve, pty, *stations, *keyless)] == [{}] * 6
    unseen = {"pointing", "clock", "other-key"}
    for one in curve, pty:  # on a busy machine, reports may come too late to show a revised end
        assert one["skipped"].keys() - {"revised-end"} == {*unseen, *OF_PAIRING}
    assert stations[0]["skipped"].keys() == unseen
    assert stations[1]["skipped"].keys() == {*unseen, "restart"}
    assert keyless[0]["skipped"].keys() >= {"awaited", "release"}


@pytest.mark.parametrize("device", CHECKS)
def test_no_device_is_a_failure_and_passes_nothing(cli, tmp_path, device):
    flags = "--listen", "tcp://127.0.0.1:*", "--wait", 0.1, "--junit", "verdict.xml"
    with pytest.warns(satlock.SatlockWarning, match="MOVE.* no key that matters"):
        ended = cli("conform", device, *flags, "--json")
    assert ended.code == 1
    checks = ended.json()["checks"]
    assert checks == dict.fromkeys(CHECKS[device], "skipped") | {"heartbeat": "failed"}
    suite = ElementTree.parse(tmp_path / "verdict.xml").find("testsuite")
    assert (suite.get("failures"), suite.get("skipped")) == ("1", str(len(checks) - 1))


def test_with_no_device_keys_are_given_as_a_cause_and_no_name_is_judged(cli):
    lines = cli(
        "conform", "terminal", "--listen", "tcp://127.0.0.1:*", "--wait", 0
    ).out.splitlines()
    assert "keys may be the cause" in lines[0]
    assert lines[-1].startswith("No terminal was heard")


def test_a_serial_port_that_is_lost_is_a_failure_in_the_junit_file(cli, tmp_path, monkeypatch):
    near, far = os.openpty()
    receive = SerialLine.receive

    def unplug(line, wait_s):
        monkeypatch.setattr(SerialLine, "receive", receive)
        os.close(near)
        return receive(line, wait_s)

    monkeypatch.setattr(SerialLine, "receive", unplug)
    ended = cli("conform", "terminal", "--port", os.ttyname(far), "--junit", "verdict.xml")
    os.close(far)
    assert ended.code == 1
    [failure] = ElementTree.parse(tmp_path / "verdict.xml").findall("*/*/failure")
    assert "the loss of /dev/" in failure.text


@contextlib.contextmanager
def beating(address, secret=None):
    """Play a station that only sends heartbeats."""
    link, stop = example.SocketLink(address, secret), threading.Event()

    def beat():
        while not stop.wait(0.02):
            link.send(example.encode("heartbeat", satellites=[], stations=["Graz"]))

    with link.socket, ThreadPoolExecutor(1) as pool:
        pool.submit(beat)
        try:
            yield
        finally:
            stop.set()


@pytest.mark.parametrize(("listed", "said"), [(True, "as forbidden"), (False, "was turned away")])
def test_a_key_that_is_unlisted_or_for_another_name_is_the_reason_given(
    cli, tmp_path, listed, said
):
    generate_keys(tmp_path, "controller", "controller")
    generate_keys(tmp_path, "graz", "station", ["Graz"])
    public, secret = generate_keys(tmp_path, "matera", "station", ["Matera"])
    if not listed:
        public.unlink()
    with tempfile.TemporaryDirectory() as folder, beating(address := f"ipc://{folder}/s", secret):
        ended = cli("conform", "station", "--listen", address, "--keys", ".", "--wait", 1)
    assert ended.code == 1
    assert said in ended.out.splitlines()[0]


@pytest.mark.parametrize(("command", "code"), [("touch 'it ran'", 0), ("false", 1)])
def test_the_restart_command_is_run_and_must_succeed(cli, tmp_path, command, code):
    with tempfile.TemporaryDirectory() as folder, beating(address := f"ipc://{folder}/s"):
        flags = "--slot", 0.5, "--no-claims", "--restart", command, "--junit", "verdict.xml"
        ended = cli("conform", "station", "--listen", address, *flags)
    assert (ended.code, (tmp_path / "it ran").exists()) == (code, not code)
    assert ("--restart 'false' exited with 1" in ended.out) == bool(code)
    assert "SKIPPED claim: --no-claims" in ended.out
    assert ended.out.splitlines()[-1].startswith("Not checked in full: garbled, ")
    suite = ElementTree.parse(tmp_path / "verdict.xml").find("testsuite")
    assert suite.get("name") == "conform station Graz"
    assert {case.get("classname") for case in suite} == {"satlock.conform.station"}


@pytest.mark.parametrize(
    ("line", "error"),
    [
        ("terminal", "either --listen"),
        ("terminal --listen ipc://s --port p", "either --listen"),
        ("terminal --port p --keys k", "either --listen"),
        ("terminal --port missing", "missing: cannot be used as a serial port"),
        ("terminal --listen tcp://*:*", "only loopback"),
        ("terminal --listen tcp://localhost:17400", "write it as tcp://IP:PORT"),
        ("terminal --listen 127.0.0.1:17400", "write it as tcp://IP:PORT"),
        ("terminal --listen ipc://s --empty-pools", "--empty-pools needs --stations"),
        ("terminal --listen ipc://s --deliveries .", "--deliveries does not apply"),
        ("terminal --listen ipc://s --stations A A", "two different"),
        ("terminal --listen ipc://s --slot nan", "--slot must be"),
        ("terminal --listen ipc://s --contact 1", "--contact must be"),
        ("terminal --listen ipc://s --restart ./missing", "names no program"),
        ("station --listen ipc://s --no-commands", "--no-commands does not apply"),
        ("station --listen ipc://s --deliveries .", "needs --blocks"),
        ("station --listen ipc://s --blocks missing", "missing: --blocks needs a folder"),
    ],
)
def test_bad_input_is_named(cli, line, error):
    ended = cli("conform", *line.split())
    assert ended.code == 2
    assert error in ended.err
