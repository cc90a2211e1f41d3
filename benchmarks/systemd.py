"""A trial that follows the manual's commands for each unit, in a container with systemd.

The container is the board. The planner's commands run from this checkout, in its network.
"""

import json
import re
import shlex
import shutil
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any

import field_mission
import satlock
from common import Targets
from satlock_core.times import DAY_MS, now_ms
from satlock_world.orbits.designed import walker
from systemd_board import BOARD, GROUND, ROOT, Container, booted, wait

CONTROLLER, STATION, REPLAN = "satlock-controller", "satlock-station", "satlock-replan"
BRIDGE = "satlock-bridge@vienna"
ADDRESS = "tcp://127.0.0.1:5555"
OPERATOR = f"--to {ADDRESS} --key keys/ground.secret"
BIN, KEYS, SITE = "/opt/satlock/bin", "etc/satlock/keys", "var/lib/satlock-station"
SPOOL, PLANNERS_SPOOL = "var/spool/satlock", "var/spool/satlock-planner"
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
MISSION = """
name = "replanned"
start = 2026-01-01T00:00:00Z
duration_s = 86400
slot_s = 60
stations = [
    { name = "Graz", latitude_deg = 47, longitude_deg = 15.5, forecast_file = "graz.json" },
    { name = "Matera", latitude_deg = 40.6, longitude_deg = 16.7, cloud_probability = 0.3 },
]
demands = [{ between = ["Graz", "Matera"] }]
constellation = { file = "orbits.tle" }
rules = { relay = "stored" }
"""


def _install(board: Container, targets: Targets) -> None:
    board.follow("deployment.md", "1.")
    board.on_board("sed -i s/0.0.0.0/127.0.0.1/ /etc/satlock/controller.env")
    sizes = board.on_board("du -sB1 /opt/satlock /var/cache/satlock").split()[::2]
    targets.at_most("MB installed, with the compiled kernels", sum(map(int, sizes)) / 1e6, 450)
    heavy = re.findall(
        r"(?im)^(scipy|matplotlib|pulp)$", board.on_board("ls /opt/satlock/lib/*/site-packages")
    )
    targets.at_most("of SciPy, Matplotlib and PuLP, installed", len(heavy), 0)
    said = board.on_board(f"{BIN}/satlock plan paper-high -o /tmp/a.plan", check=False)
    refused = (
        re.fullmatch(r"error: .* not installed.*", said.splitlines()[-1]) and "Trace" not in said
    )
    targets.at_least(f"planning there is refused ({said})", bool(refused), 1)


def _start(board: Container, targets: Targets) -> None:
    board.follow("deployment.md", "2.")
    board.on_ground("satlock keygen bench --role bench --dir keys")
    board.on_ground("satlock keygen vienna --role sensor --for Vienna --dir keys")
    for name in ("ground.key", "bench.key", "vienna.key", "vienna.secret"):
        shutil.copy(GROUND / "keys" / name, BOARD / KEYS)
    shutil.copy(BOARD / KEYS / "controller.key", GROUND / "keys")
    cached = "find /var/cache/satlock -name '*.nbc' -printf '%p %T@\\n' | sort"
    warmed = board.on_board(cached)
    board.follow("deployment.md", "3.")
    targets.at_least("started with no compiling", board.on_board(cached) == warmed != "", 1)
    board.follow("deployment.md", "4.")


def _held_plans(status: dict) -> list[dict]:
    return [plan for plan in (status["plan"], *status["waiting"]) if plan]


def _signal(board: Container, unit: str, signal: str) -> None:
    """Send a signal to a unit's process, and wait until another has taken its place."""
    old = board.unit(unit, "MainPID")
    board.on_board(f"systemctl kill --kill-whom=main --signal={signal} {unit}")
    wait(
        f"{unit} is back after SIG{signal}",
        lambda: board.unit(unit, "MainPID") not in (old, "0") and _is(board, unit, "active"),
    )
    if signal == "STOP":
        wait("its watchdog fired once", lambda: board.journal(unit).count("Watchdog timeout") == 1)


def _is(board: Container, unit: str, state: str) -> bool:
    return board.unit(unit, "ActiveState") == state


def _stop(board: Container, targets: Targets, unit: str) -> None:
    board.on_board(f"systemctl stop {unit}")
    targets.at_least(f"{unit} stopped cleanly", board.unit(unit, "Result") == "success", 1)


def _recover(board: Container, targets: Targets) -> None:
    before = _held_plans(board.status())
    for signal in ("KILL", "STOP"):
        _signal(board, CONTROLLER, signal)
        targets.at_least("still holds its plan", _held_plans(board.status()) == before != [], 1)


def _bridge(board: Container, targets: Targets) -> None:
    """Check that a bridge clears `stale-sky`. Slots are short, as alarms change when one begins."""

    def stale() -> list[str]:
        return list(board.status()["alarms"].get("stale-sky", ()))

    plan = satlock.plan("paper-high").moved(now_ms(), 6000)
    satlock.save_plan(plan, GROUND / "short.plan")
    board.on_ground(f"satlock upload short.plan {OPERATOR}")
    wait("Vienna's sky is stale", lambda: "Vienna" in stale())
    board.on_board("install -m 644 controller/deploy/bridge-vienna.env /etc/satlock")
    board.on_board(f"systemctl enable --now {BRIDGE}")
    wait("the bridge waits for its adapter", lambda: "not available" in board.journal(BRIDGE), 60)
    (BOARD / "cloudwatcher.py").write_text(CLOUDWATCHER)
    board.on_board(f"systemd-run {BIN}/python /cloudwatcher.py")
    wait("it reads the sensor", lambda: "Vienna is clear" in board.journal(BRIDGE), 60)
    wait("the alarm clears", lambda: (names := stale()) and "Vienna" not in names, 60)
    _stop(board, targets, BRIDGE)


def _start_site(board: Container) -> None:
    """Start Graz under its unit, and beside it a second station and the example terminal."""
    own = "/etc/satlock/station"
    board.follow("station.md", "Running it under systemd", 0)
    board.on_board(
        f"{BIN}/satlock keygen east --role station --for East --dir {own}\n"
        f"{BIN}/satlock keygen alpha --role terminal --for Alpha --dir {own}\n"
        f"install -m 644 {own}/*.key /{KEYS}; install -m 644 /{KEYS}/controller.key {own}\n"
        f"chown -R satlock-station: {own}; systemctl reload {CONTROLLER}\n"
        "sed -i s/192.0.2.1/127.0.0.1/ /etc/satlock/station.env"
    )
    board.follow("station.md", "Running it under systemd", 1)
    start = "systemd-run --uid=satlock-station --working-directory=/srv/link --unit"
    board.on_board(
        f"install -d -o satlock-station /srv/link; ln -s /{SITE}/blocks /srv/link/Graz\n"
        f"{start} east {BIN}/satlock station East --to {ADDRESS} --key {own}/east.secret "
        "--listen tcp://127.0.0.1:5561 --state state --blocks East --deliveries deliveries\n"
        f"{start} alpha {BIN}/python /src/examples/terminal.py Alpha --to {ADDRESS} "
        f"--key {own}/alpha.secret --state alpha.state --copies ."
    )


def _station(board: Container, targets: Targets) -> None:
    """Fly the field trial's mission on UTC, and kill the station once key has begun to arrive."""

    def delivered(site: str) -> dict[str, bytes]:
        return {one.name: one.read_bytes() for one in (BOARD / site).glob("deliveries/*/*.key")}

    def has_landed() -> bool:
        status = board.status()
        is_over = status["time_ms"] > 1000 * (start_s + duration_s + 3)
        return is_over and not (status["closing"] or status["on_their_way"])

    _start_site(board)
    wait("the first plan's long slot is over", lambda: not board.status()["waiting"])
    start_s, duration_s = round(time.time()) + field_mission.LEAD_S, 60
    mission = field_mission.scenario(["Alpha"], start_s, duration_s)
    (GROUND / "trial.toml").write_text(mission.replace("West", "Graz"))
    board.on_ground("satlock plan trial.toml -o trial.plan --skies 0 --time-limit 5")
    board.on_ground(f"satlock upload trial.plan {OPERATOR}")
    wait("a delivery is in the station's folder", lambda: delivered(SITE))
    _signal(board, STATION, "KILL")
    before = len(delivered(SITE))
    wait("every delivery has arrived", has_landed)
    here, there = delivered(SITE), delivered("srv/link")
    targets.at_least(f"of {len(here)} deliveries, made after the kill", len(here) - before, 1)
    targets.at_most("that differ at the other end", len(here.items() ^ there.items()), 0)
    limits = board.on_board(f"cat /proc/{board.unit(STATION, 'MainPID')}/status")
    confined = re.findall(r"(?m)^(NoNewPrivs:\t1|Seccomp:\t2|CapBnd:\t0+)$", limits)
    targets.at_least("of seccomp, no capabilities and no new privileges", len(confined), 3)
    targets.at_most(
        "files that the controller's user can read", _readable(board, "satlock", SITE), 0
    )
    _signal(board, STATION, "STOP")
    board.on_board("systemctl stop east alpha")
    _stop(board, targets, STATION)


def _readable(board: Container, user: str, *places: str) -> int:
    """Return how many of the files in these places a user can read."""
    paths = " ".join(f"/{place}" for place in places)
    trying = f"find {paths} -type f -exec sudo -u {user} test -r {{}} ';' -print"
    return len(board.on_board(trying).splitlines())


@contextmanager
def _edited(name: str, old: str, new: str) -> Iterator[None]:
    path = BOARD / "etc/satlock" / name
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))
    yield
    path.write_text(path.read_text().replace(new, old))


def _bad_arguments(board: Container, targets: Targets) -> None:
    for unit, *edit in (
        (BRIDGE, "bridge-vienna.env", "--station", "--statoin"),
        (STATION, "station.env", "graz.secret", "absent.secret"),
        (CONTROLLER, "controller.env", "=coordinated", "=cordinated"),
    ):
        with _edited(*edit):
            board.on_board(f"systemctl restart --no-block {unit}")
            wait(f"{unit} shows as failed", partial(_is, board, unit, "failed"), 60)
        targets.at_most(f"its restarts with {edit[2]}", int(board.unit(unit, "NRestarts")), 0)


@contextmanager
def _retried(board: Container, unit: str, cause: str) -> Iterator[None]:
    """Start a unit that cannot run until the block has mended the cause."""
    board.on_board(f"systemctl restart --no-block {unit}")
    wait(f"{unit} is retried after '{cause}'", lambda: board.journal(unit).count(cause) > 1)
    yield
    wait("it starts once that has passed", lambda: _is(board, unit, "active"))


def _passing_troubles(board: Container, targets: Targets) -> None:
    """Meet each trouble at a start. The station meets its own while the controller is down."""
    board.on_board(f"systemd-run --unit busy {BIN}/python -m http.server -b 127.0.0.1 5560")
    wait("a program has the station's port", lambda: ":5560" in board.on_board("ss -ltn"))
    with _retried(board, STATION, "already in use"):
        board.on_board("systemctl stop busy")
    board.on_board(f"systemctl stop {STATION}; mount -t tmpfs -o size=1m none /{SITE}")
    board.on_board(f"head -c 1M /dev/zero >/{SITE}/filler")
    with _retried(board, STATION, "disk is full"):
        board.on_board(f"rm /{SITE}/filler")
    _stop(board, targets, STATION)
    with (
        _edited("controller.env", "127.0.0.1", "192.0.2.7"),
        _retried(board, CONTROLLER, "Cannot assign"),
    ):
        board.on_board("ip address add 192.0.2.7/32 dev lo")
    board.on_board(f"systemctl restart {CONTROLLER}")


def _carry(board: Container, ground: str) -> None:
    """Move the files of one pass, as a user who has only the spool's group."""
    for source, target in (f"{ground}/up", f"{SPOOL}/up"), (f"{SPOOL}/down", f"{ground}/down"):
        moving = f"umask 027; for one in /{source}/*; do cp $one /{target} && rm $one; done"
        said = board.on_board(f"sudo -u carrier sh -c '{moving}'", check=False)
        # Either end may replace a file in mid-pass, and a folder may be empty.
        if any("No such file" not in line for line in said.splitlines()):
            sys.exit(f"the carrier failed:\n{said}")


def _carry_until(board: Container, ground: str, what: str, is_so: Callable[[Any], object]) -> None:
    """Carry files until the status that has come down meets a condition."""

    def after_a_pass() -> object:
        _carry(board, ground)
        # This runs as root, whose files must not lock the timer's user out of its spool.
        asking = f"{BIN}/satlock status --to spool:/{ground} --key /root/keys/ground.secret --json"
        said = board.on_board(f"{asking} 2>/dev/null || true")
        return said and is_so(json.loads(said))

    wait(what, after_a_pass)


def _answers(status: Any) -> list[str]:
    return [one["state"] for one in status["spools"][0]["requests"]]


def _spool(board: Container, targets: Targets) -> None:
    """Command a controller that has no socket, through a carrier that runs as another user."""
    ground = "srv/ground"
    shutil.copytree(GROUND / "keys", BOARD / "root/keys")
    satlock.save_plan(satlock.plan("paper-high", start=datetime.now(UTC)), BOARD / "spooled.plan")
    command, to = f"{BIN}/satlock", f"--to spool:/{ground} --key /root/keys/ground.secret"
    with _edited("controller.env", "\nSATLOCK_LISTEN", "\n#SATLOCK_LISTEN"):
        board.follow("deployment.md", "A spool")
        board.on_board(
            "useradd --system --groups satlock-spool carrier\n"
            f"install -d -g satlock-spool -m 2770 /{ground} /{ground}/up /{ground}/down\n"
            f"{command} upload /spooled.plan {to}; {command} outage Vienna {to}"
        )
        targets.at_most("sockets on its port", board.on_board("ss -ltn").count(":5555"), 0)
        _carry_until(
            board,
            ground,
            "a plan and an outage are answered through the spool",
            lambda status: _answers(status) == ["done", "done"],
        )
        _signal(board, CONTROLLER, "KILL")
        killed_ms = now_ms()
        _carry_until(
            board,
            ground,
            "a later status has both",
            lambda status: status["time_ms"] > killed_ms and status["outages"] and status["plan"],
        )
    ledger = board.on_board(f"{command} ledger {to} --table pools --json 2>/dev/null")
    targets.at_least("pools in the ledger that came down", len(json.loads(ledger)), 2)
    private = "var/lib/satlock", f"{KEYS}/controller.secret"
    targets.at_most(
        "private files that the carrier can read", _readable(board, "carrier", *private), 0
    )
    board.on_board(f"systemctl restart {CONTROLLER}")


def _install_planner(board: Container) -> None:
    """Follow the timer's page, with a server that has a forecast and refuses elements."""
    midnight = datetime.now(UTC).replace(hour=0, minute=0)
    times = [f"{midnight + timedelta(hours=hour):%Y-%m-%dT%H:%M}" for hour in range(96)]
    forecast = {"utc_offset_seconds": 0, "hourly": {"time": times, "cloud_cover": [40] * 96}}
    (BOARD / "srv/forecast").write_text(json.dumps(forecast))
    board.on_board(f"systemd-run {BIN}/python -m http.server -b 127.0.0.1 -d /srv 8080")
    (BOARD / "src/mission.toml").write_text(MISSION)
    shutil.copytree(GROUND / "keys", BOARD / "src/keys")
    board.follow("fetching.md", "Re-planning on a timer", 0)
    with (BOARD / "etc/satlock/replan.env").open("a") as settings:
        settings.write("SATLOCK_FORECAST_URL=http://127.0.0.1:8080/forecast\n")
        settings.write("SATLOCK_ELEMENTS_URL=http://127.0.0.1:8080/elements\n")


def _run_timer(board: Container, elements_days: float) -> int:
    """Run the timer's unit with elements of some age, and return the status that it fails with."""
    [orbit] = walker("97.4:1/1/0", 500, now_ms() - round(elements_days * DAY_MS))
    (BOARD / "var/lib/satlock-planner/orbits.tle").write_text(f"Alpha\n{orbit.tle()}\n")
    board.on_board(f"systemctl start {REPLAN}", check=False)
    return int(board.unit(REPLAN, "ExecMainStatus")) if _is(board, REPLAN, "failed") else 0


def _replan(board: Container, targets: Targets) -> None:
    _install_planner(board)
    for days, code, what in (1, 3, "day-old elements: a new plan"), (8, 1, "8 days: no new plan"):
        before = _held_plans(board.status())
        as_stated = _run_timer(board, days) == code
        as_stated &= (_held_plans(board.status()) != before) == (code == 3)
        targets.at_least(f"download refused, {what}, and failed with {code}", as_stated, 1)


def _replan_through_spool(board: Container, targets: Targets) -> None:
    board.follow("fetching.md", "Through a spool")
    board.on_board(f"systemctl reload {CONTROLLER}")  # which writes a status at once
    _carry_until(board, PLANNERS_SPOOL, "a status is in the planner's spool", bool)
    with _edited("replan.env", "#CONTROLLER=spool", "CONTROLLER=spool"):
        targets.at_least("planned from it, and failed with 3", _run_timer(board, 1) == 3, 1)
    _carry_until(board, PLANNERS_SPOOL, "it is accepted", lambda new: _answers(new) == ["done"])


def _fly(board: Container, targets: Targets) -> None:
    _stop(board, targets, CONTROLLER)
    board.on_board("sed -i s/CLOCK=utc/CLOCK=bench/ /etc/satlock/controller.env")
    board.on_board(f"rm -r /var/lib/satlock; systemctl start {CONTROLLER}")
    europe = shlex.quote(str(ROOT / "tests/cases/europe.toml"))
    bench = f"--to {ADDRESS} --key keys/bench.secret"
    board.on_ground(f"satlock hil {europe} {bench}")  # fails with its verdict
    targets.at_least("europe passed, with bits delivered", board.status()["delivered_bits"], 1)


def systemd(targets: Targets) -> None:
    """each unit from its install through kills and failures, and a europe week on the bench"""
    steps = _install, _start, _recover, _bridge, _station, _bad_arguments, _passing_troubles
    with booted() as board:
        for step in (*steps, _spool, _replan, _replan_through_spool, _fly):
            step(board, targets)


if __name__ == "__main__":
    Targets().run(systemd)
