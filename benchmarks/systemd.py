"""A trial that follows docs/deployment.md's commands in a container with systemd and no network.

The container is the board. The planner's commands run from this checkout, in its network.
"""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

import satlock
from common import Targets
from satlock_core.times import now_ms

ROOT = Path(__file__).resolve().parents[1]
BASE, WHEELS, BOARD, GROUND = (
    ROOT / "build/systemd" / name for name in ("base", "wheels", "board", "ground")
)
DEBIAN = "systemd,systemd-sysv,systemd-timesyncd,udev,dbus,sudo,python3-venv"
UNIT, TO = "satlock-controller", "--to tcp://127.0.0.1:5555"
CLOUDWATCHER = """
import os, tty
from satlock_hil.devices.cloudwatcher import CloudWatcher
line, port = os.openpty()
tty.setraw(port)
os.system(f"chgrp dialout {os.ttyname(port)}; chmod 660 {os.ttyname(port)}")
os.symlink(os.ttyname(port), "/dev/ttyUSB0")
device = CloudWatcher()
while True:
    os.write(line, device.feed(os.read(line, 64)))
"""


@dataclass
class Container:
    init_pid: int

    def on_board(self, command: str, *, check: bool = True) -> str:
        enter = (
            "nsenter",
            f"--target={self.init_pid}",
            "--mount",
            "--pid",
            "--net",
            "--uts",
            "--ipc",
        )
        clean = "env", "-i", "-C", "/src", "PATH=/usr/sbin:/usr/bin"
        return _run(*enter, *clean, "sh", "-ec", command, check=check)

    def on_ground(self, command: str) -> str:
        enter = "nsenter", f"--target={self.init_pid}", "--net", f"--wd={GROUND}"
        return _run(*enter, sys.executable, "-m", *shlex.split(command))

    def unit(self, name: str) -> str:
        return self.on_board(f"systemctl show --value -p {name} {UNIT}")

    def status(self) -> Any:
        return json.loads(self.on_ground(f"satlock status {TO} --key keys/ground.secret --json"))

    def follow(self, section: int) -> None:
        """Run a section's commands, but for those that watch for ever."""
        page = (ROOT / "docs/deployment.md").read_text()
        text = page.split(f"\n## {section}. ")[1].split("\n## ")[0]
        for line in "".join(re.findall(r"```sh\n(.*?)```", text, re.S)).splitlines():
            if line.startswith("sudo "):
                self.on_board(line)
            elif line.startswith("satlock "):
                self.on_ground(line.replace("BOARD", "127.0.0.1").removesuffix(" --watch"))
            else:
                assert line.startswith(("#", "journalctl -f")), line


def _run(*command: str | Path, check: bool = True) -> str:
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    if check and done.returncode:
        sys.exit(f"{shlex.join(map(str, command))} failed:\n{done.stdout}{done.stderr}")
    return (done.stdout if check else done.stdout + done.stderr).strip()


def _wait(what: str, condition: Callable[[], object], timeout_s: float = 180) -> None:
    deadline = time.monotonic() + timeout_s
    while not condition():
        if time.monotonic() > deadline:
            sys.exit(f"gave up waiting until {what}; the journal is in {BOARD}/var/log/journal")
        time.sleep(0.25)
    print(f"  {what}", flush=True)


def _fresh_board() -> None:
    """Make a fresh Debian board. Debian is fetched once, and wheels stand in for the index."""
    if os.geteuid() or not all(map(shutil.which, ("mmdebstrap", "systemd-nspawn"))):
        sys.exit("run this as root, with the Debian packages mmdebstrap and systemd-container")
    draft = BASE.with_suffix(".partial")
    for folder in (BOARD, GROUND, draft):
        shutil.rmtree(folder, ignore_errors=True)
    GROUND.mkdir(parents=True)
    if not BASE.exists():
        _run("mmdebstrap", "--variant=apt", f"--include={DEBIAN}", "bookworm", draft)
        draft.rename(BASE)
    wanted = "-r", ROOT / "controller/deploy/requirements.txt", "hatchling"
    wheels = "--dest", WHEELS, "--python-version=3.11", "--only-binary=:all:"
    _run(sys.executable, "-m", "pip", "download", *wheels, *wanted)
    _run("cp", "-a", BASE, BOARD)
    shutil.copytree(WHEELS, BOARD / "wheels")
    shutil.copytree(
        ROOT, BOARD / "src", ignore=shutil.ignore_patterns(".*", "build", "__pycache__")
    )
    (BOARD / "etc/pip.conf").write_text("[global]\nno-index = true\nfind-links = /wheels\n")
    (BOARD / "etc/hostname").write_text("localhost\n")
    (BOARD / "etc/hosts").write_text("127.0.0.1 localhost\n")


@contextmanager
def _booted() -> Iterator[Container]:
    options = "--private-network", "--register=no", "--keep-unit", "--console=passive", "--quiet"
    command = "systemd-nspawn", "-D", BOARD, *options, "-b"
    with BOARD.with_name("console.log").open("w") as log:
        nspawn = psutil.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)

    def init() -> int | None:
        with suppress(psutil.NoSuchProcess):
            return next((one.pid for one in nspawn.children() if one.name() == "systemd"), None)
        return None

    try:
        _wait("systemd is running", init, 30)
        board = Container(init())
        asking, up = "systemctl is-system-running", ("running", "degraded")
        _wait("the board is up", lambda: board.on_board(asking, check=False) in up)
        yield board
    finally:
        nspawn.terminate()  # an orderly power-off
        nspawn.wait()


def _install(board: Container, targets: Targets) -> None:
    board.follow(1)
    board.on_board("sed -i s/0.0.0.0/127.0.0.1/ /etc/satlock/controller.env")
    sizes = board.on_board("du -sB1 /opt/satlock /var/cache/satlock").split()[::2]
    targets.at_most("MB installed, with the compiled kernels", sum(map(int, sizes)) / 1e6, 450)
    heavy = re.findall(
        r"(?im)^(scipy|matplotlib|pulp)$", board.on_board("ls /opt/satlock/lib/*/site-packages")
    )
    targets.at_most("of SciPy, Matplotlib and PuLP, installed", len(heavy), 0)
    said = board.on_board("/opt/satlock/bin/satlock plan paper-high -o /tmp/a.plan", check=False)
    refused = (
        re.fullmatch(r"error: .* not installed.*", said.splitlines()[-1]) and "Trace" not in said
    )
    targets.at_least(f"planning there is refused ({said})", bool(refused), 1)


def _start(board: Container, targets: Targets) -> None:
    board.follow(2)
    board.on_ground("satlock keygen bench --role bench --dir keys")
    board.on_ground("satlock keygen vienna --role sensor --for Vienna --dir keys")
    for name in ("ground.key", "bench.key", "vienna.key", "vienna.secret"):
        shutil.copy(GROUND / "keys" / name, BOARD / "etc/satlock/keys")
    shutil.copy(BOARD / "etc/satlock/keys/controller.key", GROUND / "keys")
    cached = "find /var/cache/satlock -name '*.nbc' -printf '%p %T@\\n' | sort"
    warmed = board.on_board(cached)
    board.follow(3)
    targets.at_least("started with no compiling", board.on_board(cached) == warmed != "", 1)
    board.follow(4)


def _recover(board: Container, targets: Targets) -> None:
    def held() -> list[str]:
        status = board.status()
        return [plan["id"] for plan in (status["plan"], *status["waiting"]) if plan]

    before = held()
    for signal in ("KILL", "STOP"):
        board.on_board(f"systemctl kill --kill-whom=main --signal={signal} {UNIT}")
        _wait(f"starting after SIG{signal}", lambda: "Starting" in board.unit("StatusText"))
        _wait("ready", lambda: board.unit("ActiveState") == "active")
        targets.at_least("still holds its plan", held() == before != [], 1)
    fired = board.on_board(f"journalctl -u {UNIT}").count("Watchdog timeout")
    targets.at_least("the watchdog fired once", fired == 1, 1)


def _bridge(board: Container) -> None:
    """Check that a bridge clears `stale-sky`. Slots are short, as alarms change when one begins."""

    def stale() -> list[str]:
        return list(board.status()["alarms"].get("stale-sky", ()))

    plan = satlock.plan("paper-high").moved(now_ms(), 6000)
    satlock.save_plan(plan, GROUND / "short.plan")
    board.on_ground(f"satlock upload short.plan {TO} --key keys/ground.secret")
    _wait("Vienna's sky is stale", lambda: "Vienna" in stale())
    (BOARD / "cloudwatcher.py").write_text(CLOUDWATCHER)
    board.on_board("systemd-run /opt/satlock/bin/python /cloudwatcher.py")
    board.on_board("install -m 644 controller/deploy/bridge-vienna.env /etc/satlock")
    board.on_board("systemctl enable --now satlock-bridge@vienna")
    _wait("the bridge reports it", lambda: (names := stale()) and "Vienna" not in names, 60)
    journal = "journalctl -u satlock-bridge@vienna"  # one that cannot open its port reports too
    _wait("it reads the sensor", lambda: "Vienna is clear" in board.on_board(journal), 60)
    board.on_board("systemctl stop satlock-bridge@vienna")


def _fly(board: Container, targets: Targets) -> None:
    board.on_board(f"systemctl stop {UNIT}")
    targets.at_least("stopped cleanly", board.unit("Result") == "success", 1)
    board.on_board("sed -i s/CLOCK=utc/CLOCK=bench/ /etc/satlock/controller.env")
    board.on_board(f"rm -r /var/lib/satlock; systemctl start {UNIT}")
    europe = shlex.quote(str(ROOT / "tests/cases/europe.toml"))
    board.on_ground(f"satlock hil {europe} {TO} --key keys/bench.secret")  # fails with its verdict
    targets.at_least("europe passed, with bits delivered", board.status()["delivered_bits"], 1)


def systemd(targets: Targets) -> None:
    """install, start, upload, kill, watchdog, bridge, and a europe week against the harness"""
    _fresh_board()
    with _booted() as board:
        _install(board, targets)
        _start(board, targets)
        _recover(board, targets)
        _bridge(board)
        _fly(board, targets)


if __name__ == "__main__":
    Targets().run(systemd)
