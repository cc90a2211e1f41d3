"""This script wrote v1/ from its scenarios and faults, with release 0.1.0 (commit 842432d).

It is kept to show where the files came from. Never run it with later code to make a test pass.
With that release installed, and from tests/: python -m compatibility.write_v1
"""

import hashlib
import json
import shutil
import tempfile
from pathlib import Path

import msgpack

import satlock
from compatibility.released import V1, plan_fields
from compatibility.wire import connect, daemon, encode
from compatibility.writing import Recorder, command, public_surface, scenario_values, write_values

SCENARIOS = V1 / "scenarios"


class Devices(Recorder):
    """Every sensor and terminal of a slot mission, behaving as docs/protocol.md says."""

    def upload(self, name):
        data = (V1 / f"{name}.plan").read_bytes()
        whole = {"sha256": hashlib.sha256(data).hexdigest(), "size": len(data)}
        self.send("chunk", **whole, offset=0, data=data[:1000])
        self.send("chunk", **whole, offset=1000, data=data[1000:])

    def begin(self, mission, slot):
        """Start a slot, and return the reports that its commands call for."""
        time_ms = mission["start_ms"] + slot * mission["slot_ms"]
        first, *others = mission["stations"]
        self.send("sky", station=first, clear=slot != 1, time_ms=time_ms - 1000)
        for station in others:
            self.send("sky", station=station, clear=True)
        self.send("heartbeat", satellites=mission["satellites"])
        return [
            report_on(order, mission, slot)
            for order in self.send("tick", time_ms=time_ms)
            if order["type"] == "command" and order["satellite"] == order["satellites"][0]
        ]

    def fly(self, mission, slots):
        sent = []
        for slot in slots:
            for report in self.begin(mission, slot):
                self.send("report", **report)
                sent.append(report)
        return sent

    def save(self, name):
        (V1 / name).write_bytes(msgpack.packb(self.exchange))


def report_on(order, mission, slot):
    table = mission["options"]

    def names(kind, option):
        return [mission[kind][index] for index in table[kind][option] if index >= 0]

    (bits,) = (
        int(table["bits"][option] * 0.95)
        for option in range(*table["slot_start"][slot : slot + 2])
        if all(names(kind, option) == order[kind] for kind in ("satellites", "stations"))
    )
    echoed = {key: order[key] for key in ("satellite", "time_ms", "relay", "target")}
    return echoed | {"detections": 4 * bits, "qber": 0.012, "secret_bits": bits}


def mission_of(name):
    return plan_fields(V1 / f"{name}.plan")["mission"]


def write_exchange(name, scratch):
    mission = mission_of(name)
    with daemon(scratch / name, "--policy", "greedy") as address, connect(address) as ask:
        devices = Devices(ask)
        devices.send("ping", token=7)
        devices.send("status-request")
        devices.upload(name)
        devices.status()
        devices.send_frame(b"no checksum")
        devices.send_frame(encode({"type": "ping", "token": 1, "version": 0}))
        devices.send_frame(encode({"type": "sky"}))
        devices.send_frame(encode({"type": "sky", "station": "Nowhere", "clear": True}))
        devices.send("report", **devices.fly(mission, range(12))[-1])
        devices.status()
        devices.send("tick", time_ms=mission["start_ms"] + 12 * mission["slot_ms"])
        devices.status()
        devices.save(f"{name}.exchange")


def write_state(scratch):
    mission, state = mission_of("stored"), V1 / "state"
    with daemon(state) as address, connect(address) as ask:
        devices = Devices(ask)
        satlock.upload(V1 / "model.onnx", address)
        devices.upload("stored")
        repeated = devices.fly(mission, range(7))[-1]
        devices.upload("next")
        late, *others = devices.begin(mission, 7)
        for report in others:
            devices.send("report", **report)
        status = devices.status()
    assert status["pairings"] and status["pools"] and status["waiting"], status
    with daemon(shutil.copytree(state, scratch / "state")) as address, connect(address) as ask:
        devices = Devices(ask)
        for report in (late, repeated):
            devices.status()
            devices.send("report", **report)
        devices.status()
        assert devices.fly(mission, range(8, 12))
        assert devices.fly(mission_of("next"), range(3))
        devices.status()
        devices.save("resumed.exchange")
    kept = ("plan", "waiting", "slot", "model", "demands", "progress", "pools", "pairings")
    return {"status": {key: status[key] for key in kept}, "late": late, "repeated": repeated}


def main(scratch):
    for folder in ("keys", "run", "state"):
        shutil.rmtree(V1 / folder, ignore_errors=True)
    values = {"show": {}, **scenario_values(sorted(SCENARIOS.glob("*.toml")))}
    for name in ("live", "stored", "next"):
        satlock.save_plan(satlock.plan(SCENARIOS / f"{name}.toml"), V1 / f"{name}.plan")
        values["show"][name] = json.loads(command("show", V1 / f"{name}.plan", "--json"))
    assert values["show"]["stored"]["pairings"]
    if not (V1 / "model.onnx").exists():
        satlock.train("coordinated", V1 / "model.onnx", seed=1000, episodes=16)
    for name in ("live", "stored"):
        write_exchange(name, scratch)
    values["state"] = write_state(scratch)
    for key in (["controller"], ["bench", "--role", "bench"], ["sensor", "--role", "sensor", "--for", "Vienna"]):  # fmt: skip
        command("keygen", *key, "--dir", V1 / "keys")
    run = satlock.run(
        SCENARIOS / "stored.toml", seed=1000, faults=V1 / "faults.toml", out=V1 / "run"
    )
    assert run.verdict.passed, run.verdict.failures
    (V1 / "run" / "report.html").unlink()  # large, and nothing reads it back
    values["replay"] = json.loads(command("replay", V1 / "run", "--json"))
    for empty in (V1 / "run" / "replay").glob("ledger.sqlite-*"):  # left by reading the ledger
        empty.unlink()
    values["weather"] = satlock.weather(SCENARIOS / "clouds.csv", timezone="UTC")
    values["evaluation"] = satlock.evaluate(SCENARIOS / "live.toml", ["greedy"], seeds=2).summary()
    write_values(V1, values | public_surface())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
