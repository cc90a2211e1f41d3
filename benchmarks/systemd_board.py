"""A fresh Debian board for `make systemd`: a container that runs systemd, with no network."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import time
import tomllib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

ROOT = Path(__file__).resolve().parents[1]
BASE, WHEELS, BOARD, GROUND = (
    ROOT / "build/systemd" / name for name in ("base", "wheels", "board", "ground")
)
DEBIAN = "systemd,systemd-sysv,systemd-timesyncd,udev,dbus,sudo,iproute2,python3-venv"


@dataclass
class Container:
    init_pid: int

    def on_board(self, command: str, *, check: bool = True) -> str:
        enter = f"--target={self.init_pid}", "--mount", "--pid", "--net", "--uts", "--ipc"
        clean = "env", "-i", "-C", "/src", "PATH=/usr/sbin:/usr/bin"
        return _run("nsenter", *enter, *clean, "sh", "-ec", command, check=check)

    def on_ground(self, command: str) -> str:
        """Run a command of this checkout, in the container's network."""
        enter = "nsenter", f"--target={self.init_pid}", "--net", f"--wd={GROUND}"
        return _run(*enter, sys.executable, "-m", *shlex.split(command))

    def unit(self, unit: str, name: str) -> str:
        return self.on_board(f"systemctl show --value -p {name} {unit}")

    def journal(self, unit: str) -> str:
        return self.on_board(f"journalctl -u {unit}")

    def status(self, to: str = "tcp://127.0.0.1:5555") -> Any:
        asking = f"satlock status --to {to} --key keys/ground.secret --json"
        return json.loads(self.on_ground(asking))

    def follow(self, page: str, heading: str, block: int | None = None) -> None:
        """Run the commands of a section, or of one of its blocks, but none that watch for ever."""
        text = (ROOT / "docs" / page).read_text().split(f"\n## {heading}")[1].split("\n## ")[0]
        blocks = re.findall(r"```sh\n(.*?)```", text, re.S)
        for line in "".join(blocks if block is None else [blocks[block]]).splitlines():
            if line.startswith("sudo "):
                self.on_board(line)
            elif line.startswith("satlock "):
                self.on_ground(line.replace("BOARD", "127.0.0.1").removesuffix(" --watch"))
            else:
                assert line.startswith(("#", "journalctl -f")), line


def wait(what: str, condition: Callable[[], object], timeout_s: float = 180) -> None:
    deadline = time.monotonic() + timeout_s
    while not condition():
        if time.monotonic() > deadline:
            sys.exit(f"gave up waiting until {what}; the journal is in {BOARD}/var/log/journal")
        time.sleep(0.5)
    print(f"  {what}", flush=True)


@contextmanager
def booted() -> Iterator[Container]:
    _make_board()
    options = "--private-network", "--register=no", "--keep-unit", "--console=passive", "--quiet"
    command = "systemd-nspawn", "-D", BOARD, *options, "-b"
    with BOARD.with_name("console.log").open("w") as log:
        nspawn = psutil.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)

    def init() -> int | None:
        with suppress(psutil.NoSuchProcess):
            return next((one.pid for one in nspawn.children() if one.name() == "systemd"), None)
        return None

    try:
        wait("systemd is running", init, 30)
        board = Container(init())
        asking, up = "systemctl is-system-running", ("running", "degraded")
        wait("the board is up", lambda: board.on_board(asking, check=False) in up)
        yield board
    finally:
        nspawn.terminate()  # an orderly power-off
        nspawn.wait()


def _make_board() -> None:
    """Copy Debian, which is fetched once, this checkout, and wheels in place of the index."""
    if os.geteuid() or not all(map(shutil.which, ("mmdebstrap", "systemd-nspawn"))):
        sys.exit("run this as root, with the Debian packages mmdebstrap and systemd-container")
    for folder in (BOARD, GROUND):
        shutil.rmtree(folder, ignore_errors=True)
    GROUND.mkdir(parents=True)
    included = BASE / "included"
    if not included.exists() or included.read_text() != DEBIAN:
        shutil.rmtree(BASE, ignore_errors=True)
        _run("mmdebstrap", "--variant=apt", f"--include={DEBIAN}", "bookworm", BASE)
        included.write_text(DEBIAN)
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    wheels = "--dest", WHEELS, "--python-version=3.11", "--only-binary=:all:"
    _run(sys.executable, "-m", "pip", "download", *wheels, *project["dependencies"], "hatchling")
    _run("cp", "-a", BASE, BOARD)
    shutil.copytree(WHEELS, BOARD / "wheels", copy_function=os.link)
    left_out = shutil.ignore_patterns(".*", "build", "out", "__pycache__")
    shutil.copytree(ROOT, BOARD / "src", ignore=left_out)
    (BOARD / "etc/pip.conf").write_text("[global]\nno-index = true\nfind-links = /wheels\n")
    (BOARD / "etc/hostname").write_text("localhost\n")
    (BOARD / "etc/hosts").write_text("127.0.0.1 localhost\n")


def _run(*command: str | Path, check: bool = True) -> str:
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    if check and done.returncode:
        sys.exit(f"{shlex.join(map(str, command))} failed:\n{done.stdout}{done.stderr}")
    return (done.stdout if check else done.stdout + done.stderr).strip()
