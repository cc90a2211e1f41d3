"""A client for as much of INDI's XML protocol as it takes to set and watch properties.

Nothing here waits for a driver, which may itself wait for seconds on its device.
"""

import contextlib
import math
import re
import select
import socket
import time
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal
from urllib.parse import urlsplit
from xml.etree.ElementTree import Element, ParseError, SubElement, XMLPullParser, tostring

from satlock_core.errors import InputError

_USUAL_PORT = 7624
_CONNECT_S = 2.0
_LONGEST_LISTEN_S = 1.0
_LULL_S = 0.1
_PROBE_AFTER_S = 1.5
_DEAD_SERVER_S = 30.0
_LONGEST_MESSAGE_BYTES = 2**20
_REMARKS_KEPT = 100
_DECLARATION = re.compile(r"<\?xml[^>]*>")  # drivers put one before every message


class DeviceFault(Exception):
    """A device is absent, or cannot be relied on. A lost server is an OSError instead."""


def server_address(text: str) -> tuple[str, int]:
    with contextlib.suppress(ValueError):
        parts = urlsplit(f"//{text}")
        if parts.hostname and parts.netloc == text and parts.hostname.encode("idna"):
            return parts.hostname, parts.port or _USUAL_PORT
    raise InputError(f"--server {text!r} should look like 127.0.0.1:{_USUAL_PORT}")


@dataclass
class Property:
    state: str
    values: dict[str, str]
    updated_s: float
    """When it was first shown or last updated. To show it again is not to update it."""
    updates: int = 0

    def number(self, member: str) -> float:
        """Return a member's value, or NaN if it is missing or is not a finite number."""
        with contextlib.suppress(KeyError, ValueError):
            if math.isfinite(value := float(self.values[member])):
                return value
        return math.nan


@dataclass
class Device:
    """What a server has shown of one device. A time is the earliest that it can have been."""

    name: str
    heard_s: float
    """When its driver last said anything, and so was not waiting on the device."""
    updated_s: float
    """When its driver last updated any property."""
    probed_s: float = -math.inf
    properties: dict[str, Property] = field(default_factory=dict)
    remarks: deque[str] = field(default_factory=lambda: deque(maxlen=_REMARKS_KEPT))
    """The latest lines of its driver's log."""

    def is_on(self, name: str, switch: str) -> bool:
        return name in self.properties and self.properties[name].values.get(switch) == "On"

    def number(self, name: str, member: str) -> float:
        """Return a member's value, or NaN if there is none."""
        return self.properties[name].number(member) if name in self.properties else math.nan

    def require(self, *names: str) -> None:
        """Raise DeviceFault unless the device is connected, and has these properties."""
        if "CONNECTION" not in self.properties:
            raise DeviceFault(f"the INDI server has shown no device named {self.name!r}")
        if not self.is_on("CONNECTION", "CONNECT"):
            raise DeviceFault(f"{self.name} is not connected; connect it from your INDI client")
        for name in names:
            if name not in self.properties:
                raise DeviceFault(f"{self.name} has shown no {name}, which the bridge needs")


class IndiClient:
    def __init__(self, address: tuple[str, int], devices: Sequence[str]) -> None:
        """Connect, and take in the devices' properties if they come promptly."""
        self._parser: XMLPullParser[Element] = XMLPullParser(("start", "end"))
        self._parser.feed("<stream>")
        self._open: list[Element] = []
        self._partial, self._message_bytes = b"", 0
        self._socket = socket.create_connection(address, _CONNECT_S)
        self._drained_s = time.monotonic()
        """When nothing was last waiting to be read, so that what is read now came later."""
        self.devices = {name: Device(name, self._drained_s, self._drained_s) for name in devices}
        try:
            for device in devices:
                self._send(Element("getProperties", version="1.7", device=device))
            self._read(_LONGEST_LISTEN_S, _LULL_S)
        except OSError:
            self.close()
            raise

    def close(self) -> None:
        self._socket.close()

    def listen(self) -> None:
        """Take in what has come. Ask a quiet driver for a property, to see that it lives."""
        self._read(0, 0)
        now_s = time.monotonic()
        if all(now_s - device.heard_s > _DEAD_SERVER_S for device in self.devices.values()):
            raise TimeoutError("no device answers")
        for device in self.devices.values():
            if now_s - max(device.heard_s, device.probed_s) > _PROBE_AFTER_S:
                device.probed_s = now_s
                self._send(
                    Element("getProperties", version="1.7", device=device.name, name="CONNECTION")
                )

    def ask(
        self, kind: Literal["Text", "Switch"], device: str, name: str, values: Mapping[str, str]
    ) -> None:
        """Ask a driver to change a property. It answers by updating that property."""
        vector = Element(f"new{kind}Vector", device=device, name=name)
        for member, value in values.items():
            SubElement(vector, f"one{kind}", name=member).text = value
        self._send(vector)

    def _read(self, wait_s: float, lull_s: float) -> None:
        """Wait for the server to speak, and take in what it says up to the first lull."""
        deadline_s = time.monotonic() + _LONGEST_LISTEN_S
        while (now_s := time.monotonic()) < deadline_s:
            if not select.select([self._socket], [], [], wait_s)[0]:
                break
            if not (data := self._socket.recv(65_536)):
                raise ConnectionError("the server closed the connection")
            self._feed(data)
            wait_s = lull_s
        self._drained_s = now_s

    def _send(self, message: Element) -> None:
        self._socket.sendall(tostring(message, encoding="unicode").encode() + b"\n")

    def _feed(self, data: bytes) -> None:
        self._message_bytes += len(data)
        if self._message_bytes > _LONGEST_MESSAGE_BYTES:
            raise ConnectionError("the server sent an endless message")
        tags, bracket, self._partial = (self._partial + data).rpartition(b">")
        try:
            self._parser.feed(_DECLARATION.sub("", (tags + bracket).decode(errors="replace")))
            for event in self._parser.read_events():
                element = event[-1]
                assert isinstance(element, Element)
                if event[0] == "start":
                    self._open.append(element)
                    continue
                self._open.pop()
                if len(self._open) == 1:
                    self._take(element)
                    self._open[0].remove(element)
                    self._message_bytes = 0
        except ParseError:
            raise ConnectionError("the server does not speak INDI") from None

    def _take(self, message: Element) -> None:
        if (device := self.devices.get(message.get("device", ""))) is None:
            return
        device.heard_s = self._drained_s
        if remark := message.get("message"):
            device.remarks.append(remark)
        name = message.get("name", "")
        values = {member.get("name", ""): (member.text or "").strip() for member in message}
        known = device.properties.get(name)
        if message.tag == "delProperty":
            device.properties = {n: p for n, p in device.properties.items() if name not in ("", n)}
        elif message.tag.startswith("def") and not known:
            device.properties[name] = Property(message.get("state", "Idle"), values, device.heard_s)
            device.updated_s = device.heard_s
        elif message.tag.startswith(("def", "set")) and known:
            known.state = message.get("state", known.state)
            known.values |= values
            if message.tag.startswith("set"):
                known.updates += 1
                known.updated_s = device.updated_s = device.heard_s
