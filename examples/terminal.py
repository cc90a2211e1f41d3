"""A whole satellite terminal, written from docs/protocol.md. It imports nothing from SATLOCK.

    python terminal.py QUBE --state qube.state --to tcp://127.0.0.1:5555
    python terminal.py QUBE --state qube.state --port /dev/ttyUSB0

It needs msgpack and pyzmq, and pyserial for a port. It has four parts:

1. `Hardware` stands in for the telescope and the quantum link. Replace what is marked HARDWARE.
2. `Store` is all that must survive a power cut.
3. `SocketLink` and `SerialLink` carry frames.
4. `Terminal` does the duties.

Two habits make it safe to lose any message, or the power, at any moment. It saves before it
speaks, and it answers a repeated order as it answered the first.

THE KEY THAT IT MAKES IS NOT SECRET. Anyone can work a block out from the block's name.
"""

import argparse
import contextlib
import hashlib
import json
import os
import random
import re
import sys
import time
import tomllib
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Protocol, Self, TypedDict

import msgpack
import zmq

Map = dict[str, Any]
"""A message, or a map inside one, with the fields that the protocol gives it."""

TICK_S = 0.05  # the longest that it listens before it looks at the clock again
DAY_MS = 86_400_000
PART_BYTES = 60_000  # of an inventory, so that each part fits a serial frame

# Bits are held as text, such as "0110", so that a slice of key is a slice of a string. An erased
# bit keeps its place, since offsets count from the block's start as it was first made.
ERASED = "-"


class Task(TypedDict):
    """One link to fly, which is a contact of a timeline or the slot of a command."""

    order: str
    start_ms: int
    end_ms: int
    setup_ms: int
    relay: str
    target: str
    reports: bool  # of two satellites that share a command, only the first does


# 1. The hardware


class Outcome(NamedTuple):
    detections: int
    qber: float
    bits: str


class Hardware:
    """This stands in for the payload. Its key is a hash of the order's name, so it is public."""

    def __init__(self, bits_per_s: float, copies: Path | None) -> None:
        self.bits_per_s, self.copies = bits_per_s, copies
        self.locked_ms: int | None = None

    def begin(self, task: Task, now_ms: int) -> None:
        # HARDWARE: slew to task["target"], acquire its beacon, and start to send photons.
        self.locked_ms = now_ms + task["setup_ms"]

    def end(self, task: Task, now_ms: int) -> Outcome:
        # HARDWARE: stop the source and the mount, and distil the key with the station. If that
        # takes longer than a moment, do it beside the main loop, which must keep its heartbeat.
        end_ms = min(now_ms, task["end_ms"])
        collected_s = max(0, end_ms - (self.locked_ms or end_ms)) / 1000
        self.locked_ms = None
        luck = random.Random(task["order"]).uniform(0.5, 1)
        length = int(luck * self.bits_per_s * collected_s)
        if not length:
            return Outcome(detections=0, qber=0.0, bits="")
        not_secret = hashlib.shake_128(task["order"].encode()).digest(length // 8 + 1)
        bits = "".join(f"{byte:08b}" for byte in not_secret)[:length]
        if self.copies:  # a real station gets its copy from its own detectors
            write_durably(self.copies / task["target"] / f"{task['order']}.key", as_bytes(bits))
        return Outcome(detections=20 * length, qber=0.01, bits=bits)


# 2. The store


class Block(TypedDict):
    report: Map
    receipted: bool
    bits: str


@dataclass
class Store:
    """All that the terminal remembers. It is saved whole, so each change is one durable step."""

    format: int = 1
    revision: int = 0
    timeline: list[Task] = field(default_factory=list)
    commands: list[Task] = field(default_factory=list)
    flying: Task | None = None
    begun_ms: list[int] = field(default_factory=list)
    """The starts of the last day's tasks, none of which may be begun again."""
    blocks: dict[str, Block] = field(default_factory=dict)
    deliveries: dict[int, Map] = field(default_factory=dict)
    """By number, each delivery's demand, sides and parity, until it is discarded."""
    totals: dict[str, Map] = field(default_factory=dict)
    """By demand, its stations and all the bits that were ever delivered to it."""
    last_number: int = 0
    paired: dict[str, dict[str, int]] = field(default_factory=dict)
    """By first and second station, all the bits that `pair` has ever paired."""

    @classmethod
    def load(cls, path: Path) -> Self:
        if not path.exists():
            return cls()
        with contextlib.suppress(ValueError, TypeError, KeyError):
            fields = msgpack.unpackb(path.read_bytes(), strict_map_key=False)
            if fields["format"] == cls.format:
                return cls(**fields)
        raise ValueError(f"{path} is not a terminal's state of format {cls.format}")

    def save(self, path: Path) -> None:
        # HARDWARE: write to protected memory, and make sure that erased key cannot be read back.
        self.blocks = {
            order: block
            for order, block in self.blocks.items()
            if block["bits"].strip(ERASED) or not block["receipted"]
        }
        write_durably(path, msgpack.packb(vars(self)))

    def read(self, slices: list[Map]) -> str | None:
        """Return the bits of some slices, joined, or None if any bit is lacking."""
        runs = (self.blocks[s["order"]]["bits"][span(s)] for s in slices if self.has(s))
        bits = "".join(runs).replace(ERASED, "")
        return bits if len(bits) == sum(one["bits"] for one in slices) else None

    def erase(self, slices: list[Map]) -> None:
        for one in filter(self.has, slices):
            block, where = self.blocks[one["order"]], span(one)
            bits = block["bits"]
            block["bits"] = bits[: where.start] + ERASED * len(bits[where]) + bits[where.stop :]

    def has(self, one: Map) -> bool:
        return one["order"] in self.blocks

    def held(self) -> Iterator[Map]:
        """Yield each unbroken run of key as an inventory lists it, the oldest first."""
        for order, block in self.blocks.items():
            report = block["report"]
            for run in re.finditer("[01]+", block["bits"]):
                yield {
                    "order": order,
                    "offset_bits": run.start(),
                    "bits": len(run[0]),
                    "station": report["target"],
                    "time_ms": report["time_ms"],
                    "qber": report["qber"],
                    "receipted": block["receipted"],
                }

    def oldest(self, station: str, bits: int) -> list[Map]:
        """Return the slices that hold a station's oldest bits, or all of them if it has fewer."""
        slices = []
        for run in self.held():
            if run["station"] == station and bits > 0:
                slices.append(run | {"bits": min(run["bits"], bits)})
                bits -= run["bits"]
        return slices


def span(one: Map) -> slice:
    return slice(one["offset_bits"], one["offset_bits"] + one["bits"])


def as_bytes(bits: str) -> bytes:
    """Return bits as bytes, the most significant first, padded with zeros."""
    padded = bits + "0" * (-len(bits) % 8)
    return int(padded or "0", 2).to_bytes(len(padded) // 8, "big")


def xor(first: str, second: str) -> bytes:
    return as_bytes(f"{int(first, 2) ^ int(second, 2):0{len(first)}b}")


def write_durably(path: Path, data: bytes) -> None:
    """Replace a file so that a power cut leaves either the old one or the new one."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"{path.name}.draft")
    with open(draft, "wb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
    folder = os.open(path.parent, os.O_RDONLY)
    os.fsync(folder)
    os.close(folder)


# 3. The link to the controller


def encode(kind: str, **fields: object) -> bytes:
    body: bytes = msgpack.packb({"version": 1, "type": kind, **fields})
    return body + zlib.crc32(body).to_bytes(4, "big")


def decode(frame: bytes) -> Map | None:
    """Return a frame's message, or None if it is garbled or of another version."""
    body, checksum = frame[:-4], frame[-4:]
    if not body or zlib.crc32(body).to_bytes(4, "big") != checksum:
        return None
    message: Map = msgpack.unpackb(body)
    return message if message["version"] == 1 else None


class Link(Protocol):
    def send(self, frame: bytes) -> None:
        """Send a frame, or drop it if the link is down. All that matters is repeated."""

    def receive(self) -> list[bytes]:
        """Return the frames that have come, after waiting up to a tick for the first."""


class SocketLink:
    """This is a ZeroMQ DEALER, which connects again by itself whenever it has to."""

    def __init__(self, address: str, secret_file: Path | None) -> None:
        socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.DEALER)
        socket.linger = 0
        socket.immediate = True  # do not queue stale frames while the link is down
        socket.tcp_keepalive = 1  # and notice a link that went down without a word
        socket.tcp_keepalive_idle = socket.tcp_keepalive_intvl = 5
        if secret_file:
            secret = tomllib.loads(secret_file.read_text())["secret_key"].encode()
            controller = tomllib.loads(secret_file.with_name("controller.key").read_text())
            socket.curve_secretkey = secret
            socket.curve_publickey = zmq.curve_public(secret)
            socket.curve_serverkey = controller["public_key"].encode()
        socket.connect(address)
        self.socket = socket

    def send(self, frame: bytes) -> None:
        with contextlib.suppress(zmq.Again):
            self.socket.send(frame, zmq.NOBLOCK)

    def receive(self) -> list[bytes]:
        return [self.socket.recv()] if self.socket.poll(round(1000 * TICK_S)) else []


class SerialLink:
    """This carries SLIP frames (RFC 1055) on a serial line."""

    END, ESCAPE = b"\xc0", b"\xdb"
    ESCAPED_END, ESCAPED_ESCAPE = b"\xdb\xdc", b"\xdb\xdd"
    LONGEST_BYTES = 65_536

    def __init__(self, path: str, baud: int) -> None:
        import serial

        self.port = serial.Serial(path, baud, timeout=TICK_S)
        self.partial = b""

    def send(self, frame: bytes) -> None:
        frame = frame.replace(self.ESCAPE, self.ESCAPED_ESCAPE).replace(self.END, self.ESCAPED_END)
        self.port.write(self.END + frame + self.END)

    def receive(self) -> list[bytes]:
        *frames, partial = (self.partial + self.port.read(self.port.in_waiting or 1)).split(
            self.END
        )
        self.partial = partial[-self.LONGEST_BYTES :]  # so that noise cannot fill the memory
        return [
            frame.replace(self.ESCAPED_END, self.END).replace(self.ESCAPED_ESCAPE, self.ESCAPE)
            for frame in frames
        ]


# 4. The duties


@dataclass
class Terminal:
    name: str
    link: Link
    hardware: Hardware
    state_file: Path
    heartbeat_s: float
    takes_deliveries: bool = True

    def __post_init__(self) -> None:
        self.store = Store.load(self.state_file)
        self.next_heartbeat_s = 0.0
        self.has_heard = False
        task = self.store.flying
        if task and now_ms() < task["end_ms"]:  # the power went during it, so acquire again
            self.hardware.begin(task, now_ms())

    def step(self) -> None:
        """Do what the clock asks, and then what the controller asks. Call this for ever."""
        self.fly(now_ms())
        if time.monotonic() >= self.next_heartbeat_s:
            self.next_heartbeat_s = time.monotonic() + self.heartbeat_s
            self.send_heartbeat()
            self.send_reports()
        for frame in self.link.receive():
            if message := decode(frame):
                self.obey(message)

    def obey(self, message: Map) -> None:
        if self.takes_deliveries and not self.has_heard:
            self.send_inventory(token=0)  # this says that it has started, now that the link is up
        self.has_heard = True
        match message["type"]:
            case "timeline":
                self.take_timeline(message)
            case "command":
                self.take_command(message)
            case "receipt":
                self.take_receipt(message)
            case "pair":
                self.pair(message)
            case "deliver":
                self.deliver(message)
            case "inventory-request":
                self.send_inventory(message["token"])
            case "discard":
                self.discard(message)
            case "refusal":  # it will be asked again if that is of any use
                self.log("refused", reason=message["reason"], detail=message["detail"])

    def send_heartbeat(self) -> None:
        takes = {"timelines": True, "deliveries": self.takes_deliveries}
        self.link.send(encode("heartbeat", satellites=[self.name], **takes))

    # Flying. Orders only change the store, and `fly` follows the store, heard or unheard.

    def take_timeline(self, timeline: Map) -> None:
        """Let a timeline replace the last one, unless it is older."""
        tasks = [
            Task(
                order=contact["order"],
                start_ms=contact["start_ms"],
                end_ms=contact["end_ms"],
                setup_ms=contact["setup_ms"],
                relay="stored",
                target=contact["station"],
                reports=True,
            )
            for contact in timeline["contacts"]
        ]
        store, revision = self.store, timeline["revision"]
        if revision >= store.revision and (revision, tasks) != (store.revision, store.timeline):
            store.revision, store.timeline = revision, tasks
            self.save()

    def take_command(self, command: Map) -> None:
        task = Task(
            order=command.get("order") or f"{command['time_ms']:x}",
            start_ms=command["time_ms"],
            end_ms=command["time_ms"] + command["duration_ms"],
            setup_ms=0,
            relay=command["relay"],
            target=command["target"],
            reports=command["satellites"][0] == self.name,
        )
        if task not in self.store.commands:
            tasks = [*self.store.commands, task]
            self.store.commands = [one for one in tasks if one["end_ms"] > now_ms()]
            self.save()

    def fly(self, now_ms: int) -> None:
        """End the task in progress if it is over or withdrawn, and begin one that is due."""
        store = self.store
        tasks = {task["order"]: task for task in store.timeline + store.commands}
        if store.flying:
            listed = tasks.get(store.flying["order"])  # its end may have been revised
            store.flying = listed or store.flying
            if not listed or listed["end_ms"] <= now_ms:
                self.end(store.flying, now_ms)
        for task in tasks.values():
            is_due = task["start_ms"] <= now_ms < task["end_ms"]
            if is_due and not store.flying and task["start_ms"] not in store.begun_ms:
                self.begin(task, now_ms)

    def begin(self, task: Task, now_ms: int) -> None:
        self.log("began", order=task["order"], target=task["target"], time_ms=now_ms)
        recent_ms = [start_ms for start_ms in self.store.begun_ms if start_ms > now_ms - DAY_MS]
        self.store.flying, self.store.begun_ms = task, [*recent_ms, task["start_ms"]]
        self.save()
        self.hardware.begin(task, now_ms)

    def end(self, task: Task, now_ms: int) -> None:
        """Stop the link, and put its block and its report on disk before anyone hears of them."""
        outcome = self.hardware.end(task, now_ms)
        self.log("ended", order=task["order"], time_ms=min(now_ms, task["end_ms"]))
        report = {
            "order": task["order"],
            "time_ms": task["start_ms"],
            "relay": task["relay"],
            "target": task["target"],
            "detections": outcome.detections,
            "qber": outcome.qber,
            "secret_bits": len(outcome.bits),
        }
        if task["reports"]:
            bits = outcome.bits if task["relay"] == "stored" else ""  # live key never rests here
            self.store.blocks[task["order"]] = Block(report=report, receipted=False, bits=bits)
        self.store.flying = None
        self.save()
        self.send_reports()

    def send_reports(self) -> None:
        for block in self.store.blocks.values():
            if not block["receipted"]:
                self.say("report", **block["report"])

    def take_receipt(self, receipt: Map) -> None:
        for block in self.store.blocks.values():
            if block["report"]["time_ms"] == receipt["time_ms"] and not block["receipted"]:
                block["receipted"] = True
                self.save()

    # Key. A terminal gets either `pair` or deliveries, as its heartbeat asks.

    def pair(self, order: Map) -> None:
        """Bring each pair of stations up to its total, as far as both their pools allow."""
        store, sum_bits = self.store, 0
        for total in order["totals"]:
            first, second = total["stations"]
            done_bits = store.paired.get(first, {}).get(second, 0)
            pools = (store.oldest(one, total["bits"] - done_bits) for one in (first, second))
            if bits := min(sum(one["bits"] for one in pool) for pool in pools):
                # HARDWARE: XOR these two runs, and give the result to the second station.
                store.erase(store.oldest(first, bits) + store.oldest(second, bits))
                store.paired.setdefault(first, {})[second] = done_bits + bits
                self.save()
            sum_bits += done_bits + bits
        self.say("paired", bits=sum_bits)

    def deliver(self, order: Map) -> None:
        """Make a delivery unless its number has been used, and answer from what is on disk."""
        number, sides = order["number"], order["sides"]
        self.log("ordered", number=number)
        if number not in self.store.deliveries:
            self.make_delivery(number, order["demand"], sides)
        made = self.store.deliveries.get(number)
        if made and made["sides"] == sides:
            self.log("paired", number=number, sides=sides)
            self.say("parity", number=number, sides=sides, parity=made["parity"])
        else:
            why = "that number was used for other sides" if made else "some bits are lacking"
            self.say("parity", number=number, sides=sides, parity=b"", failed=why)

    def make_delivery(self, number: int, demand: str, sides: list[Map]) -> None:
        """If every bit is held, trade both sides for their parity in one durable step."""
        store = self.store
        first, second = (store.read(side["slices"]) for side in sides)
        if not (first and second and len(first) == len(second)):
            return
        store.erase(sides[0]["slices"] + sides[1]["slices"])
        store.deliveries[number] = {"demand": demand, "sides": sides, "parity": xor(first, second)}
        stations = [side["station"] for side in sides]
        store.totals.setdefault(demand, {"stations": stations, "bits": 0})["bits"] += len(first)
        store.last_number = max(store.last_number, number)
        self.save()

    def discard(self, order: Map) -> None:
        self.store.erase(order["slices"])
        for number in order.get("numbers", []):
            self.store.deliveries.pop(number, None)
        self.save()

    def send_inventory(self, token: int) -> None:
        store = self.store
        parts = share_out(
            held=list(store.held()),
            deliveries=[
                {"number": number, "demand": made["demand"], "sides": made["sides"]}
                for number, made in store.deliveries.items()
            ],
            totals=[{"demand": demand, **total} for demand, total in store.totals.items()],
        )
        common = {"token": token, "last_number": store.last_number, "parts": len(parts)}
        for number, arrays in enumerate(parts, 1):
            self.say("inventory", part=number, **common, **arrays)

    def say(self, kind: str, **fields: object) -> None:
        self.link.send(encode(kind, satellite=self.name, **fields))

    def save(self) -> None:
        self.store.save(self.state_file)

    def log(self, event: str, **facts: object) -> None:
        """Print a line of JSON. Never give it key."""
        print(json.dumps({"event": event, **facts}), flush=True)


def share_out(**arrays: list[Map]) -> list[dict[str, list[Map]]]:
    """Share some arrays out among as many parts as it takes for each to fit a frame."""
    parts: list[dict[str, list[Map]]] = [{name: [] for name in arrays}]
    room_bytes = PART_BYTES
    for name, entries in arrays.items():
        for entry in entries:
            size_bytes = len(msgpack.packb(entry))
            if size_bytes > room_bytes:
                parts.append({name: [] for name in arrays})
                room_bytes = PART_BYTES
            parts[-1][name].append(entry)
            room_bytes -= size_bytes
    return parts


def now_ms() -> int:
    # HARDWARE: read a clock that keeps UTC, such as the satellite's GNSS receiver.
    return time.time_ns() // 1_000_000


def main() -> None:
    parser = argparse.ArgumentParser(description="A satellite terminal whose key is NOT SECRET.")
    add, add_link = parser.add_argument, parser.add_mutually_exclusive_group(required=True)
    add("name", help="the satellite's name, as the plan has it")
    add("--state", type=Path, required=True, help="the file that holds all that it remembers")
    add_link.add_argument("--to", help="the controller's ZeroMQ address")
    add_link.add_argument("--port", help="the serial port that leads to the controller")
    add("--key", type=Path, help="its NAME.secret for CURVE, with controller.key beside it")
    add("--baud", type=int, default=115_200)
    add("--heartbeat", type=float, default=0.4, help="seconds between two; less than a slot")
    add("--no-deliveries", action="store_true", help="take `pair` in place of deliveries")
    add("--rate", type=float, default=4000, help="the most bits that a second gives; 0 is dark")
    add("--copies", type=Path, help="a folder for the stations' copies, as STATION/ORDER.key")
    args = parser.parse_args()
    if args.key and args.port:
        parser.error("--key goes with --to, since a serial line has no keys")
    try:
        link = SerialLink(args.port, args.baud) if args.port else SocketLink(args.to, args.key)
        hardware = Hardware(args.rate, args.copies)
        terminal = Terminal(
            args.name, link, hardware, args.state, args.heartbeat, not args.no_deliveries
        )
        terminal.log("started", name=args.name, warning="this terminal's key is not secret")
        while True:
            terminal.step()
    except (OSError, ValueError, zmq.ZMQError) as error:
        sys.exit(f"{args.name} stops: {error}")
    except KeyboardInterrupt:
        pass


if __name__ == "__main__":
    main()
