"""Key from end to end, with real processes on UTC and CURVE keys: `make field-trial`.

Controllers and stations are run only through the manual's commands, and each terminal is
`examples/terminal.py`, whose folder must be on PYTHONPATH. This script plays the two sites' cloud
sensors and post-processing. Each part leaves its ledgers, logs and key, which is not secret, in
out/field-trial.
"""

import contextlib
import json
import math
import os
import random
import re
import shutil
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from etsi_qkd_014_client import QKD014Client

import terminal
from common import Targets, rss_anon_mb
from field_evidence import CHECKS, Evidence, unnoticed_damage
from field_mission import LEAD_S, STATIONS, scenario
from satlock.flights.child_process import COMMAND, child
from satlock_hil.devices.key_manager import KeyManager

OUT = Path("out/field-trial")
DEMAND = "-".join(STATIONS)
PATIENCE_S = 180
KILLS = 50


class Program:
    """A process that prints a line once it is ready, and can be killed and started again."""

    def __init__(self, kind: str, line: list[object], log: Path) -> None:
        self.kind, self._line, self._log = kind, [str(word) for word in line], log
        self._running = contextlib.ExitStack()
        self.address = "tcp://127.0.0.1:*"
        self._start()

    def _start(self) -> None:
        line = self._line + ["--listen", self.address] * (self.kind != "terminal")
        log = self._running.enter_context(self._log.open("ab"))
        self.process = self._running.enter_context(child(line, log))
        os.set_blocking(self.process.stdout.fileno(), False)
        self.is_ready = False

    def close(self) -> None:
        self._running.close()

    def kill(self, meanwhile: Callable[[], None] = lambda: None) -> None:
        self.process.kill()
        self.process.wait()
        self._read()  # a terminal's last lines are evidence
        self.close()
        meanwhile()
        self._start()

    def _read(self) -> bytes:
        if output := self.process.stdout.read() or b"":
            with self._log.open("ab") as log:
                log.write(output)
        return output

    def printed(self) -> list[str]:
        """Return its new lines, which are logged too. Stop the trial if it has ended by itself."""
        if self.process.poll() is not None:
            sys.exit(f"the {self.kind} ended:\n{self._log.read_text()[-2000:]}")
        if not (output := self._read()):
            return []
        lines = output.decode().splitlines()
        if not self.is_ready:
            self.is_ready, self.address = True, lines.pop(0).removeprefix("Listening on ")
        return lines


class Field:
    """One trial's processes, in the current folder."""

    def __init__(self, stack: contextlib.ExitStack, satellites: list[str]) -> None:
        self._stack, self.satellites = stack, satellites
        self.programs: dict[str, Program] = {}
        self.station_mb = self._sensed_s = 0.0
        self._sensors: dict[str, terminal.SocketLink] = {}
        self._seen: set[Path] = set()
        Path("logs").mkdir()
        self.satlock("keygen", "controller")
        self.satlock("keygen", "operator")
        self.satlock("keygen", "sky", "--role", "sensor", *_each("--for", STATIONS))
        for role, names in ("terminal", satellites), ("station", STATIONS):
            for name in names:
                self.satlock("keygen", name, "--role", role, "--for", name)
        controllers = [self._start_controller(name) for name in satellites]
        self.to = ",".join(controllers)
        for name, address in zip(satellites, controllers, strict=True):
            flags = "--to", address, "--key", f"keys/{name}.secret", "--copies", "link"
            line = sys.executable, terminal.__file__, name, "--state", _state(name), *flags
            self._start(name, "terminal", *line)
        for name in STATIONS:
            folders = "--blocks", f"blocks/{name}", "--deliveries", f"deliveries/{name}"
            keys = "--key", f"keys/{name}.secret", "--keys", "keys"
            flags = "--to", self.to, "--state", f"state/{name}", *folders, *keys
            address = self._start(name, "station", *COMMAND, "station", name, *flags)
            self._sensors[name] = terminal.SocketLink(address, Path("keys/sky.secret"))
            stack.enter_context(self._sensors[name].socket)

    def satlock(self, *words: object) -> Any:
        """Run a command, and return its JSON."""
        with Path("logs/commands").open("ab") as log:
            line = [*COMMAND, *map(str, words), "--json"]
            done = subprocess.run(line, stdout=subprocess.PIPE, stderr=log)
            log.write(done.stdout)
        if not done.stdout:
            sys.exit(f"satlock {words[0]} failed:\n{Path('logs/commands').read_text()[-2000:]}")
        return json.loads(done.stdout)

    def operate(self, *words: object) -> Any:
        return self.satlock(*words, "--to", self.to, "--key", "keys/operator.secret")

    def tend(self) -> list[str]:
        """Do the sites' work for a moment, and return the steps that deliveries have taken."""
        time.sleep(0.004)
        lines = [line for program in self.programs.values() for line in program.printed()]
        steps = re.findall('"event": "(ordered|paired)"', "".join(lines))
        if time.monotonic() > self._sensed_s + 1:
            self._sensed_s = time.monotonic()
            for name, sensor in self._sensors.items():
                sensor.send(terminal.encode("sky", station=name, clear=True))
                while sensor.socket.poll(0):
                    sensor.receive()
                self.station_mb = max(self.station_mb, rss_anon_mb(self.programs[name].process.pid))
        for name in self._sensors:
            for block in self._new_files(f"link/{name}"):
                terminal.write_durably(Path("blocks", name, block.name), block.read_bytes())
            steps += ["released"] * len(self._new_files(f"deliveries/{name}/{DEMAND}"))
        return steps

    def wait_for(self, what: str, is_so: Callable[[], object], every_s: float = 0) -> None:
        deadline_s = time.monotonic() + PATIENCE_S
        while not is_so():
            if time.monotonic() > deadline_s:
                sys.exit(f"gave up waiting until {what}: {self.operate('status')}")
            next_s = time.monotonic() + every_s
            self.tend()
            while time.monotonic() < next_s:
                self.tend()

    def has_landed(self) -> bool:
        blocks = (one for store in self.stores().values() for one in store["blocks"].values())
        if not all(one["receipted"] for one in blocks):
            return False
        status = self.operate("status")
        return status["mode"] == "ended" and not (status["closing"] or status["on_their_way"])

    def stores(self) -> dict[str, dict]:
        """Return each terminal's blocks, with the contacts and deliveries that its log shows."""
        self.tend()
        return {
            name: {"blocks": terminal.Store.load(_state(name)).blocks, **_journal(name)}
            for name in self.satellites
        }

    def evidence(self) -> Evidence:
        def contents(pattern: str, name: Callable[[Path], str]) -> dict[str, bytes]:
            return {
                name(path): path.read_bytes() for path in Path().glob(pattern) if path.is_file()
            }

        status, pools = self.operate("status"), self.operate("ledger", "--table", "pools")
        return Evidence(
            contents("link/*/*.key", lambda path: path.stem),
            self.stores(),
            {
                one: contents(f"deliveries/{one}/*/*.key", lambda path: path.name)
                for one in STATIONS
            },
            contents("state/**/*", str) | contents("logs/*", str),
            {(one["satellite"], one["station"]): one["left_bits"] for one in pools},
            status["arrived_bits"],
        )

    def _start_controller(self, satellite: str) -> str:
        flags = "--state", f"state/{satellite}", "--keys", "keys"
        aboard = ["--satellite", satellite] * (len(self.satellites) > 1)
        return self._start(
            f"{satellite}-controller", "controller", *COMMAND, "controller", *flags, *aboard
        )

    def _start(self, name: str, kind: str, *line: object) -> str:
        """Start a program, wait until it is ready, and return its address."""
        self.programs[name] = program = Program(kind, list(line), Path("logs", name))
        self._stack.callback(program.close)
        self.wait_for(f"{name} is ready", lambda: program.is_ready)
        return program.address

    def _new_files(self, folder: str) -> set[Path]:
        new = set(Path(folder).glob("*.key")) - self._seen
        self._seen |= new
        return new


class Killer:
    """This spreads kills over a mission, each within moments of a step in some delivery."""

    def __init__(self, field: Field, kills: int, start_s: float, duration_s: float) -> None:
        self._field, self._start_s = field, start_s
        self._every_s = 0.7 * duration_s / max(1, kills)
        kinds = ["controller", "station", "terminal"] * math.ceil(kills / 3)
        self._rng = random.Random(0)
        self._waiting = self._rng.sample(kinds, len(kinds))[:kills]
        self.killed: Counter[str] = Counter()
        self.after: Counter[str] = Counter()

    def note(self, step: str) -> None:
        is_due = time.time() > self._start_s + self.killed.total() * self._every_s
        if not (is_due and self._waiting) or self._rng.random() < 0.4:
            return
        programs = self._field.programs.values()
        if ready := [one for one in programs if one.kind == self._waiting[0] and one.is_ready]:
            time.sleep(self._rng.uniform(0, 0.01))
            self._rng.choice(ready).kill()
            self.killed[self._waiting.pop(0)] += 1
            self.after[step] += 1


def fly(
    targets: Targets, part: str, satellites: list[str], duration_s: int, kills: int = 0
) -> None:
    shutil.rmtree(folder := OUT / part, ignore_errors=True)
    folder.mkdir(parents=True)
    with contextlib.chdir(folder), contextlib.ExitStack() as stack:
        field = Field(stack, satellites)
        start_s = round(time.time()) + LEAD_S
        Path("trial.toml").write_text(scenario(satellites, start_s, duration_s))
        field.satlock("plan", "trial.toml", "-o", "trial.plan", "--skies", 0, "--time-limit", 5)
        field.operate("upload", "trial.plan")
        killer = Killer(field, kills, start_s, duration_s)
        while time.time() < start_s + duration_s + 2:
            for step in field.tend():
                killer.note(step)
        field.wait_for("all are back", lambda: all(one.is_ready for one in field.programs.values()))
        field.wait_for("every delivery has arrived", field.has_landed, every_s=3)
        if kills:
            print(f"  killed {dict(killer.killed)}, just after the steps {dict(killer.after)}")
            targets.at_least("kills", killer.killed.total(), kills)
            judge(targets, field.evidence(), "before any reconcile, ")
            lose_a_block(field)
        for name in satellites:
            field.operate("reconcile", name, "--accept", "--note", "field trial")
        judge(targets, evidence := field.evidence())
        for name, store in evidence.stores.items():
            print(f"  {name}: {len(store['flown'])} contacts, {len(store['made'])} deliveries")
        print(f"  {evidence.arrived_bits} bits arrived")
        targets.at_least(
            "deliveries by each satellite",
            min(len(one["made"]) for one in evidence.stores.values()),
            1,
        )
        count(targets, "kinds of damage that the checks let pass", unnoticed_damage(evidence))
        draw_keys(targets)
        targets.at_most("a station's RssAnon, MB", field.station_mb, 60)


def lose_a_block(field: Field) -> None:
    """Take the fullest block from a terminal while it is down, so that its books need mending."""
    [name] = field.satellites
    store = terminal.Store.load(_state(name))  # it has landed, so this no longer changes
    lost_bits = 0
    if store.blocks:
        order = max(store.blocks, key=lambda one: store.blocks[one]["bits"].count("1"))
        lost_bits = len(store.blocks.pop(order)["bits"].replace(terminal.ERASED, ""))
    print(f"  the terminal now loses {lost_bits} bits")
    field.programs[name].kill(meanwhile=lambda: store.save(_state(name)))
    if lost_bits:
        field.wait_for(
            "that is noticed", lambda: "pool-mismatch" in field.operate("status")["alarms"], 3
        )


def judge(targets: Targets, evidence: Evidence, when: str = "") -> None:
    for what, check in CHECKS.items():
        count(targets, when + what, check(evidence))


def count(targets: Targets, what: str, findings: Iterator[str]) -> None:
    found = list(findings)
    targets.at_most(what, len(found), 0)
    for one in found[:5]:
        print(f"    {one}")


def draw_keys(targets: Targets) -> None:
    """Draw every key at one site with an outside client, and collect each at the other."""
    new = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2"
    leaf = "-CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE"
    leaf += " -addext subjectAltName=IP:127.0.0.1"
    for name in "ca", "kme", "alice", "bob":
        how = "-addext keyUsage=critical,keyCertSign" if name == "ca" else leaf
        line = f"{new} -keyout {name}.key -out {name}.crt -subj /CN={name} {how}"
        subprocess.run(line.split(), check=True, capture_output=True)
    os.environ["no_proxy"] = "127.0.0.1"
    kme, (west, east) = ("ca.crt", "kme.crt", "kme.key", "bob"), STATIONS
    with (
        KeyManager(*kme, deliveries=f"deliveries/{west}/{DEMAND}") as master,
        KeyManager(*kme, deliveries=f"deliveries/{east}/{DEMAND}", master_sae="alice") as slave,
    ):
        alice = QKD014Client(f"127.0.0.1:{master.port}", "alice.crt", "alice.key", "ca.crt")
        bob = QKD014Client(f"127.0.0.1:{slave.port}", "bob.crt", "bob.key", "ca.crt")
        drawn, collected = {}, {}
        while left := alice.get_status("bob")[1].stored_key_count:
            batch = {one.key_id: one.key for one in alice.get_key("bob", min(left, 128))[1].keys}
            code, answer = bob.get_key_with_key_IDs("alice", list(batch))
            drawn |= batch
            collected |= {one.key_id: one.key for one in answer.keys} if code == 200 else {}
    targets.at_least("keys drawn by etsi-qkd-014-client", len(drawn), 1)
    differing = (key_id for key_id, key in drawn.items() if collected.get(key_id) != key)
    count(targets, "of those, not the same at the other site", differing)


def _state(satellite: str) -> Path:
    return Path("terminals", f"{satellite}.state")


def _journal(satellite: str) -> dict[str, dict]:
    """Return a terminal's contacts by order, and its deliveries by number."""
    began, flown, made = {}, {}, {}
    for line in re.findall(r"(?m)^{.*}$", Path("logs", satellite).read_text()):
        match json.loads(line):
            case {"event": "began", "order": order, "target": station, "time_ms": time_ms}:
                began[order] = {"satellite": satellite, "station": station, "began_ms": time_ms}
            case {"event": "ended", "order": order, "time_ms": time_ms}:
                flown[order] = began[order] | {"end_ms": time_ms}
            case {"event": "paired", "number": number, "sides": sides}:
                made[number] = {"sides": sides}
    return {"flown": flown, "made": made}


def _each(flag: str, values: tuple[str, ...]) -> list[str]:
    return [word for value in values for word in (flag, value)]


def ground(targets: Targets) -> None:
    """One controller on the ground, two stations and a terminal."""
    fly(targets, "ground", ["Alpha"], 40)


def onboard(targets: Targets) -> None:
    """Three satellites, each with its own controller, that share the two stations."""
    fly(targets, "onboard", ["Alpha", "Beta", "Gamma"], 80)


def kills(targets: Targets) -> None:
    """Fly from the ground, kill processes while deliveries are in flight, and lose a block."""
    fly(targets, "kills", ["Alpha"], 300, KILLS)


if __name__ == "__main__":
    Targets().run(ground, onboard, kills)
