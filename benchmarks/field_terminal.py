"""A satellite's terminal, written from docs/protocol.md alone. It imports nothing from SATLOCK.

    python field_terminal.py NAME ADDRESS SECRET_FILE STORE_FILE LINK_FOLDER

Random bits stand in for the quantum link, and each block's other copy is left in LINK_FOLDER as
STATION/ORDER.key. The store keeps bits as strings of 0 and 1, so a slice is a plain slice. It also
has a journal of all contacts and deliveries, for the field trial to check.
"""

import os
import re
import secrets
import sys
import time
import tomllib
import zlib
from pathlib import Path

import msgpack
import zmq

BITS_PER_S = 4000
ERASED = "-"
HEARTBEAT_S = 0.4
QBER = 0.01


def connect(address: str, secret_file: Path) -> zmq.Socket:
    def field(path: Path, name: str) -> bytes:
        return tomllib.loads(path.read_text())[name].encode()

    socket = zmq.Context.instance().socket(zmq.DEALER)
    socket.curve_secretkey = field(secret_file, "secret_key")
    socket.curve_publickey = field(secret_file.with_suffix(".key"), "public_key")
    socket.curve_serverkey = field(secret_file.with_name("controller.key"), "public_key")
    socket.linger, socket.immediate = 0, True
    socket.connect(address)
    return socket


def send(socket: zmq.Socket, kind: str, **fields: object) -> None:
    """Send a message if there is a connection. All that matters is repeated."""
    body = msgpack.packb({"version": 1, "type": kind, **fields})
    if socket.poll(0, zmq.POLLOUT):
        socket.send(body + zlib.crc32(body).to_bytes(4, "big"))


def received(socket: zmq.Socket, wait_ms: int) -> list[dict]:
    messages = []
    while socket.poll(0 if messages else wait_ms):
        frame = socket.recv()
        if zlib.crc32(frame[:-4]).to_bytes(4, "big") == frame[-4:]:
            messages.append(msgpack.unpackb(frame[:-4]))
    return messages


def write_durably(path: Path, data: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(".draft")
    with draft.open("wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    draft.rename(path)
    folder = os.open(path.parent, os.O_RDONLY)
    os.fsync(folder)
    os.close(folder)


def as_bytes(bits: str) -> bytes:
    padded = bits + "0" * (-len(bits) % 8)
    return int(padded or "0", 2).to_bytes(len(padded) // 8, "big")


def read_store(path: Path) -> dict:
    if path.exists():
        return msgpack.unpackb(path.read_bytes(), strict_map_key=False)
    tables = "flying", "flown", "blocks", "kept", "made", "totals"
    return {"revision": -1, "contacts": [], **{name: {} for name in tables}}


class Terminal:
    def __init__(self, name: str, socket: zmq.Socket, store_file: Path, link: Path) -> None:
        self.name, self.socket, self.store_file, self.link = name, socket, store_file, link
        self.store = read_store(store_file)

    def run(self) -> None:
        self.socket.poll(flags=zmq.POLLOUT)
        print("ready", flush=True)
        self.state_inventory(0)
        beat_s = 0.0
        while True:
            if self.fly(round(1000 * time.time())) or time.monotonic() > beat_s + HEARTBEAT_S:
                beat_s = time.monotonic()
                send(
                    self.socket,
                    "heartbeat",
                    satellites=[self.name],
                    timelines=True,
                    deliveries=True,
                )
                self.report()
            for message in received(self.socket, 50):
                self.obey(message)

    def save(self) -> None:
        write_durably(self.store_file, msgpack.packb(self.store))

    def say(self, kind: str, **fields: object) -> None:
        send(self.socket, kind, satellite=self.name, **fields)

    def fly(self, now_ms: int) -> bool:
        """Begin and end contacts as the timeline says, and return whether any did."""
        store, listed = self.store, {one["order"]: one for one in self.store["contacts"]}
        before = dict(store["flying"])
        for order, contact in before.items():
            contact = contact | listed.get(order, {"end_ms": min(now_ms, contact["end_ms"])})
            store["flying"][order] = contact
            if contact["end_ms"] <= now_ms:
                self.distil(store["flying"].pop(order))
        starts = {one["start_ms"] for one in (*store["flown"].values(), *store["flying"].values())}
        for order, contact in listed.items():
            if (
                contact["start_ms"] <= now_ms < contact["end_ms"]
                and contact["start_ms"] not in starts
            ):
                store["flying"][order] = contact | {"began_ms": now_ms}
        if changed := store["flying"] != before:
            self.save()
        return changed

    def distil(self, contact: dict) -> None:
        """Make a block, whose odd length puts later slices at any place in a byte."""
        collected_ms = contact["end_ms"] - contact["start_ms"] - contact["setup_ms"]
        length = max(0, collected_ms) * BITS_PER_S // 1000
        length -= secrets.randbelow(length // 2 + 1)
        bits = "".join(secrets.choice("01") for _ in range(length))
        self.store["flown"][contact["order"]] = contact
        self.store["blocks"][contact["order"]] = {"bits": bits, "receipted": False}

    def report(self) -> None:
        for order, block in self.store["blocks"].items():
            if not block["receipted"]:
                contact, length = self.store["flown"][order], len(block["bits"])
                copy = self.link / contact["station"] / f"{order}.key"
                if length and not copy.exists():
                    write_durably(copy, as_bytes(block["bits"]))
                measured = {"detections": 20 * length, "qber": QBER, "secret_bits": length}
                ordered = {"time_ms": contact["start_ms"], "target": contact["station"]}
                self.say("report", relay="stored", order=order, **ordered, **measured)

    def obey(self, message: dict) -> None:
        store = self.store
        match message["type"]:
            case "timeline" if message["revision"] >= store["revision"]:
                if message["contacts"] != store["contacts"]:
                    store["revision"], store["contacts"] = message["revision"], message["contacts"]
                    self.save()
            case "receipt":
                for order, block in store["blocks"].items():
                    block["receipted"] |= store["flown"][order]["start_ms"] == message["time_ms"]
                self.save()
            case "deliver":
                self.deliver(message["number"], message["demand"], message["sides"])
            case "inventory-request":
                self.state_inventory(message["token"])
            case "discard":
                self.erase(message["slices"])
                for number in message.get("numbers", ()):
                    store["kept"].pop(number, None)
                self.save()
            case "refusal":
                print(f"refused ({message['reason']}): {message['detail']}", file=sys.stderr)

    def deliver(self, number: int, demand: str, sides: list[dict]) -> None:
        store, answer = self.store, {"number": number, "sides": sides}
        first, second = (self.held(side["slices"]) for side in sides)
        if number not in store["kept"] and first and second:
            print("ordered", flush=True)
            parity = as_bytes(f"{int(first, 2) ^ int(second, 2):0{len(first)}b}")
            self.erase([one for side in sides for one in side["slices"]])
            store["made"][number], store["kept"][number] = (
                {"demand": demand, "sides": sides},
                parity,
            )
            stations = [side["station"] for side in sides]
            store["totals"].setdefault(demand, {"stations": stations, "bits": 0})
            store["totals"][demand]["bits"] += len(first)
            self.save()
        if number in store["kept"] and store["made"][number]["sides"] == sides:
            self.say("parity", parity=store["kept"][number], **answer)
            print("paired", flush=True)
        else:
            self.say(
                "parity", parity=b"", failed="a bit is lacking, or the number is used", **answer
            )

    def held(self, slices: list[dict]) -> str:
        """Return some slices' bits, or nothing if any is lacking."""
        bits = "".join(
            self.store["blocks"].get(one["order"], {"bits": ""})["bits"][_span(one)]
            for one in slices
        )
        return bits * (ERASED not in bits and len(bits) == sum(one["bits"] for one in slices))

    def erase(self, slices: list[dict]) -> None:
        for one in slices:
            if block := self.store["blocks"].get(one["order"]):
                bits, span = block["bits"], _span(one)
                block["bits"] = bits[: span.start] + ERASED * len(bits[span]) + bits[span.stop :]

    def state_inventory(self, token: int) -> None:
        store, held = self.store, []
        for order, block in store["blocks"].items():
            contact = store["flown"][order]
            about = {"station": contact["station"], "time_ms": contact["start_ms"], "qber": QBER}
            for run in re.finditer("[01]+", block["bits"]):
                place = {"order": order, "offset_bits": run.start(), "bits": len(run[0])}
                held.append(place | about | {"receipted": block["receipted"]})
        self.say(
            "inventory",
            token=token,
            held=held,
            deliveries=[{"number": number, **store["made"][number]} for number in store["kept"]],
            totals=[{"demand": demand, **total} for demand, total in store["totals"].items()],
            last_number=max(store["made"], default=0),
        )


def _span(one: dict) -> slice:
    return slice(one["offset_bits"], one["offset_bits"] + one["bits"])


if __name__ == "__main__":
    name, address, *paths = sys.argv[1:]
    secret_file, store_file, link = map(Path, paths)
    Terminal(name, connect(address, secret_file), store_file, link).run()
