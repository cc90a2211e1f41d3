"""This script wrote v2/ from its scenarios and faults, with release 0.2.0 (commit 36f8e04).

It is kept to show where the files came from. Never run it with later code to make a test pass.
With that release installed, and from tests/: python -m compatibility.write_v2
"""

import gzip
import hashlib
import json
import shlex
import shutil
import tempfile
import zlib
from pathlib import Path
from types import SimpleNamespace

import msgpack

import satlock
from compatibility.released import V2, file_layouts, flag_terms, folder_copy, key_paths, plan_fields
from compatibility.wire import (
    REPLY_TYPES,
    connect,
    console,
    daemon,
    decode,
    encode,
    metrics,
    recording,
    released_controller,
)
from compatibility.writing import (
    Recorder,
    command,
    public_functions,
    public_surface,
    scenario_values,
    write_values,
)
from satlock_core.contacts.grant_keeper import GrantKeeper
from support import wait_for

SCENARIOS = V2 / "scenarios"
PLANS = "contacts", "radio", "supply", "supply-in-slots", "every-key", "next"
TABLES = "deliveries", "pools", "orders", "reports", "pairings", "held", "alarms", "notices", "actions"  # fmt: skip
STOP_SLOTS = {"contacts": 16, "supply": 16, "one-satellite": 10}  # each is in mid-contact
BITS_PER_S = 500

# The default policy may improve, so these fly others. The runs hold it to what it once decided.
FLIGHTS = {
    "contacts": ["--policy", "greedy-global"],
    "supply": ["--policy", "plan"],
    "one-satellite": ["--policy", "greedy-global", "--satellite", "Tail"],
}
RUNS = {
    "radio-run": "run scenarios/radio.toml --seed 1000 --weather clear --faults faults.toml",
    "model-run": "run scenarios/contacts.toml --seed 1001 --model model.onnx",
    "onboard-run": "run scenarios/supply.toml --seed 1000 --weather clear --onboard",
}
# These print the same for ever, since they only read what the release wrote.
READING_COMMANDS = (
    "show contacts.plan --csv",
    "show one-satellite.plan --left-out --csv",
    "export contacts.plan --station Graz",
    "export supply-in-slots.plan --format csv",
    "export one-satellite.plan --format track --station Helmos --step 60",
)
# These plan or fly afresh, so only the fields of their JSON and their files are kept.
WORKING_COMMANDS = (
    "passes scenarios/every-key.toml",
    "tune scenarios/contacts.toml --hold intensities --hold intensity_shares",
    "weather scenarios/clouds.csv --station east --timezone UTC --time-column day "
    "--time-column hour --cover-column opaque --unit percent --site-column dome "
    "--latitude 47 --longitude 15",
    "plan scenarios/supply-in-slots.toml -o new.plan --skies 2 --solver highs --gap 0.05",
    "keygen graz --role station --for Graz --dir new-keys",
    "campaign scenarios/contacts.toml --seeds 1 --first-seed 1000 --policy plan --onboard",
    "evaluate scenarios/contacts.toml --seeds 2 --policy coordinated --model model.onnx --out out",
    "evaluate scenarios/supply.toml --seeds 1 --policy greedy-global --availability 0.5 --out out",
    "evaluate scenarios/radio.toml --seeds 1 --policy plan --onboard --replan 360",
)
# These go in turn to one controller, which resumes the state of the flight `contacts`.
OPERATING_COMMANDS = (
    "acknowledge 1",
    "reports",
    "reports --accept 1 --bits 700 --note checked",
    "reports --reject 1",
    "outage Graz --start 2026-09-22T06:00Z --end 2026-09-22T07:00Z",
    "outage Graz --clear",
    "upload model.onnx",
    "upload next.plan --patch --wait 1",
    "ledger",
    "status --pools",
)


class Devices(Recorder):
    """Every device of a contact mission, behaving as docs/protocol.md says."""

    def __init__(self, name):
        super().__init__(ask=None)
        self.plan = V2 / f"{name}.plan"
        self.mission = plan_fields(self.plan)["mission"]
        self.timelines, self.reported, self.keeper_calls = {}, set(), []
        self.keepers = {station: GrantKeeper(station, 1) for station in self.mission["stations"]}
        self.now_ms = self.time_ms(-1)

    def time_ms(self, slot):
        return self.mission["start_ms"] + slot * self.mission["slot_ms"]

    def confirm(self, replies):
        super().confirm(replies)
        for reply in replies:
            if reply["type"] == "timeline" and reply["device"] == "satellite":
                self.follow(reply)
            elif reply["type"] == "claim":
                self.send("grant", **self.grant(reply))

    def follow(self, timeline):
        """Take a satellite's new timeline. A contact in progress that it leaves out ends now."""
        begun = {
            order: contact | {"end_ms": min(contact["end_ms"], self.now_ms)}
            for order, contact in self.timelines.get(timeline["name"], {}).items()
            if contact["start_ms"] < self.now_ms
        }
        listed = {contact["order"]: contact for contact in timeline["contacts"]}
        self.timelines[timeline["name"]] = begun | listed

    def grant(self, claim):
        """Return a station's answer to a claim, and keep both."""
        claim = {
            key: claim[key] for key in ("satellite", "station", "number", "until_ms", "wanted")
        }
        answer = self.keepers[claim["station"]].answer(SimpleNamespace(**claim), self.now_ms)
        fields = "satellite", "station", "number", "granted", "taken"
        grant = {key: getattr(answer, key) for key in fields}
        if claim not in (call["claim"] for call in self.keeper_calls):
            self.keeper_calls.append({"claim": claim, "now_ms": self.now_ms, "grant": grant})
        return grant

    def upload(self, path, *, patch=False):
        """Send a plan in a plain chunk and a compressed one."""
        data = path.read_bytes()
        whole = {"sha256": hashlib.sha256(data).hexdigest(), "size": len(data), "patch": patch}
        packer = zlib.compressobj(zdict=data[:500])
        rest = packer.compress(data[500:]) + packer.flush()
        self.send("chunk", **whole, offset=0, data=data[:500])
        self.send("chunk", **whole, offset=500, data=rest, compressed=True)

    def command_passes(self):
        """Return the satellite, first slot and end of each span in which one is heard."""
        names, radio = self.mission["satellites"], self.mission["radio"]
        if not radio:
            return [(name, -1, len(self.mission["options"]["slot_start"]) + 1) for name in names]
        spans = zip(*(radio[key] for key in ("satellite", "station", "first", "end")), strict=True)
        commanding = radio["command_stations"]
        return [(names[s], first, end) for s, g, first, end in spans if g in commanding]

    def fly(self, slots):
        stations = self.mission["stations"]
        for slot in slots:
            heard = [name for name, first, end in self.command_passes() if first <= slot < end]
            for station in stations:
                self.send("sky", station=station, clear=(station, slot) != ("Helmos", 6))
            self.send("heartbeat", satellites=heard, timelines=True, stations=stations)
            self.now_ms = self.time_ms(slot)
            for satellite in heard:
                for contact in list(self.timelines.get(satellite, {}).values()):
                    if contact["end_ms"] <= self.now_ms and contact["order"] not in self.reported:
                        self.reported.add(contact["order"])
                        self.send("report", **report_on(contact))
            self.send("tick", time_ms=self.now_ms)

    def in_contact(self):
        contacts = (one for timeline in self.timelines.values() for one in timeline.values())
        return any(one["start_ms"] < self.now_ms < one["end_ms"] for one in contacts)

    def read_everything(self):
        for table in reversed(TABLES):
            self.send("ledger-request", table=table, after=[])
        self.send("overview-request", known_plan="")
        return self.status()

    def save(self, name):
        packed = gzip.compress(msgpack.packb(self.exchange), mtime=0)
        (V2 / f"{name}.exchange.gz").write_bytes(packed)
        self.exchange = []


def report_on(contact):
    bits = (
        BITS_PER_S * max(0, contact["end_ms"] - contact["start_ms"] - contact["setup_ms"]) // 1000
    )
    return {
        "satellite": contact["satellite"],
        "time_ms": contact["start_ms"],
        "relay": "stored",
        "target": contact["station"],
        "order": contact["order"],
        "detections": 4 * bits + 10,
        "qber": 0.012,
        "secret_bits": bits,
    }


def unordered_report(devices, offset_ms):
    contact = {"satellite": "Tail", "station": "Graz", "order": "", "setup_ms": 0}
    start_ms = devices.time_ms(1) + offset_ms
    return report_on(contact | {"start_ms": start_ms, "end_ms": start_ms + 2000})


def rival_claim(devices, station, first, end):
    """Ask a station for time as the other satellite, whose controller is not flown."""
    wanted, until_ms = [[devices.time_ms(first), devices.time_ms(end)]], devices.time_ms(36)
    claim = {"satellite": "Lead", "station": station, "number": 1}
    devices.grant(claim | {"until_ms": until_ms, "wanted": wanted})


def before_the_stop(name, devices):
    """Send what only one of the flights does, so that its state holds the result."""
    if name == "contacts":
        devices.send("report", **unordered_report(devices, 1))
        devices.send("outage", name="Borowiec", end_ms=devices.time_ms(20))
    elif name == "supply":
        stock = {"demand": "Helmos-Borowiec", "bits": 15_000, "capacity_bits": 256_000}
        devices.send("stock", **stock, time_ms=devices.now_ms)
    else:
        rival_claim(devices, "Helmos", 20, 30)


def operate(devices):
    """Send each request of an operator, and then five well-formed messages that are refused."""
    devices.send("ping", token=7)
    devices.send("report", **unordered_report(devices, 2))
    devices.send("acknowledge", numbers=[1], clock=False)
    devices.send("ruling", number=1, action="accept", secret_bits=900, note="terminal log")
    devices.send("ruling", number=2, action="reject")
    devices.upload(V2 / "next.plan", patch=True)
    devices.send("cancel", plan=devices.status()["waiting"][0]["id"])
    for refused in (
        {"type": "cancel", "plan": "ffffffff"},
        {"type": "ruling", "number": 99, "action": "reject"},
        {"type": "outage", "name": "Nowhere"},
        {"type": "stock", "demand": "Graz-Helmos", "bits": 1, "capacity_bits": 2},
        {"type": "report", **unordered_report(devices, 86_400_000)},
    ):
        assert devices.send_frame(encode(refused))[0]["type"] == "refusal"


def write_flight(name, scratch):
    """Record a flight up to a stop in mid-contact, the state left then, and the rest of it."""
    devices, state = Devices(name), scratch / name
    if name == "one-satellite":
        rival_claim(devices, "Graz", 0, 22)
    with daemon(state, *FLIGHTS[name]) as address, connect(address) as devices.ask:
        devices.upload(devices.plan)
        devices.send("tick", time_ms=devices.now_ms)
        devices.fly(range(STOP_SLOTS[name]))
        before_the_stop(name, devices)
        devices.read_everything()
    assert devices.in_contact()
    devices.save(name)
    shutil.make_archive(V2 / f"{name}-state", "zip", state)
    with daemon(state, *FLIGHTS[name]) as address, connect(address) as devices.ask:
        devices.status()
        devices.fly(range(STOP_SLOTS[name], 38))
        for _, first, _ in devices.command_passes():
            if first > 38:  # the closing pairing waits for this pass
                devices.fly(range(first, first + 3))
        if name == "contacts":
            operate(devices)
        status = devices.read_everything()
    devices.save(f"{name}-resumed")
    assert status["delivered_bits"] == status["confirmed_bits"] > 0, status
    replay = satlock.replay(state)
    assert replay.difference is None
    return {"flags": FLIGHTS[name], "slots": replay.slots}, devices.keeper_calls


def write_echoes(scratch):
    """Record a controller's answers to each of its own types of message, which it must decode."""
    flights = (recording(V2, name + part) for name in FLIGHTS for part in ("", "-resumed"))
    frames = [reply for flight in flights for _, replies in flight for reply in replies]
    command_fields = {
        "type": "command", "satellite": "Lead", "time_ms": 0, "duration_ms": 1000, "relay": "stored",
        "target": "Graz", "satellites": ["Lead"], "stations": ["Graz"], "order": "5f0c2a9d41e7b836",
    }  # fmt: skip
    longest = {decode(frame)["type"]: frame for frame in sorted(frames, key=len)}
    longest["command"] = encode(command_fields)
    assert set(longest) == REPLY_TYPES[V2]
    devices = Devices("contacts")
    with daemon(scratch / "echoes") as address, connect(address) as devices.ask:
        for frame in longest.values():
            assert devices.send_frame(frame)[0].get("reason") != "malformed"
    devices.save("echoes")


def write_slots(scratch):
    """Record the start of a supply plan of slots, whose commands carry order ids."""
    devices = Devices("supply-in-slots")
    names = {key: devices.mission[key] for key in ("satellites", "stations")}
    with daemon(scratch / "slots", "--policy", "plan") as address, connect(address) as devices.ask:
        devices.upload(devices.plan)
        for slot in range(8):
            for station in names["stations"]:
                devices.send("sky", station=station, clear=True)
            devices.send("heartbeat", satellites=names["satellites"])
            for order in devices.send("tick", time_ms=devices.time_ms(slot)):
                if order["type"] == "command":
                    echoed = ("satellite", "time_ms", "relay", "target", "order")
                    made = {"detections": 80_000, "qber": 0.012, "secret_bits": 20_000}
                    devices.send("report", **{key: order[key] for key in echoed}, **made)
        assert devices.read_everything()["delivered_bits"]
    devices.save("supply-in-slots")


def write_plans(scratch):
    for name in PLANS:
        satlock.save_plan(satlock.plan(SCENARIOS / f"{name}.toml"), V2 / f"{name}.plan")
    with daemon(scratch / "cut", "--satellite", "Tail") as address:
        satlock.upload(V2 / "radio.plan", address, satellite="Tail")
    (cut_down,) = (scratch / "cut" / "uploads").iterdir()
    shutil.copy(cut_down, V2 / "one-satellite.plan")
    shown = (name for name in (*PLANS, "one-satellite") if name != "next")
    return {name: json.loads(command("show", V2 / f"{name}.plan", "--json")) for name in shown}


def write_run(name, work):
    """Store a run's folder, less its report and its trace, which are large and never read back."""
    out = work / name
    command(*shlex.split(RUNS[name]), "--out", name, folder=work)
    layouts = file_layouts(out)
    for large in ("report.html", "trace.jsonl"):
        (out / large).unlink()
    shutil.make_archive(V2 / name, "zip", out)
    return {
        "command": RUNS[name],
        "layouts": layouts,
        "replay": json.loads(command("replay", out, "--json")),
        "ledger": json.loads(command("ledger", out, "--json")),
    }


def working_values(line, work):
    shutil.rmtree(work / "out", ignore_errors=True)
    printed = json.loads(command(*shlex.split(line), "--json", folder=work))
    layouts = file_layouts(work / "out") if "--out" in line else {}
    return {"fields": sorted(key_paths(printed)), "layouts": layouts}


def operating_values(work):
    with daemon(folder_copy(V2, "contacts-state", work)) as to:
        printed = [
            json.loads(command(*shlex.split(line), "--to", to, "--json", folder=work))
            for line in OPERATING_COMMANDS
        ]
    return dict(zip(OPERATING_COMMANDS, printed, strict=True))


def console_metrics():
    with released_controller(V2, "supply") as to, console(to) as get:
        wait_for(lambda: metrics(get("/metrics"))["satlock_up"])
        return metrics(get("/metrics"))


def main(scratch):
    built_ins = "europe", "global", "micius", "micius-flown", "paper-high", "paper-low"
    values = scenario_values(sorted(SCENARIOS.glob("*.toml")))
    values["built_ins"] = {name: satlock.load_scenario(name).model_dump() for name in built_ins}
    values["presets"] = {
        name: satlock.load_scenario("europe").changed(link={"model": "decoy", "preset": name}).link.model_dump()
        for name in ("jinan-1", "jinan-1-flown", "micius", "micius-flown")
    }  # fmt: skip
    values["show"] = write_plans(scratch)
    if not (V2 / "model.onnx").exists():
        satlock.train("coordinated", V2 / "model.onnx", unit="contact", seed=1000, episodes=2)
    values["flights"], values["grants"] = {}, []
    for name in FLIGHTS:
        values["flights"][name], keeper_calls = write_flight(name, scratch)
        values["grants"] += keeper_calls
    write_echoes(scratch)
    write_slots(scratch)
    shutil.rmtree(V2 / "keys", ignore_errors=True)
    for key in (
        "controller",
        "ground --role operator",
        "watch --role observer",
        "graz --role station --for Graz",
        "vault --role stock --for Graz-Helmos",
    ):
        command("keygen", *key.split(), "--dir", V2 / "keys")
    work = shutil.copytree(V2, scratch / "work")
    values["runs"] = {name: write_run(name, work) for name in RUNS}
    values["reading"] = {
        line: command(*shlex.split(line), folder=work) for line in READING_COMMANDS
    }
    values["calendar"] = satlock.export(V2 / "contacts.plan", "ics", station="Graz")
    values["working"] = {line: working_values(line, work) for line in WORKING_COMMANDS}
    values["operating"] = operating_values(work)
    values["metrics"] = console_metrics()
    values |= public_surface()
    values["flag_terms"] = {
        name: {flag: terms for flag, terms in flag_terms(command(name, "--help")).items() if terms}
        for name in values["flags"]
    }
    values["defaults"] = {
        name: {p.name: p.default for p in parameters if not callable(p.default)}
        for name, parameters in public_functions().items()
    }
    write_values(V2, values)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
