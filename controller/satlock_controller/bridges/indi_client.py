"""A client for as much of INDI's XML protocol as it takes to set and watch properties."""

import re
import select
import socket
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal
from xml.etree.ElementTree import Element, ParseError, SubElement, XMLPullParser, tostring

_CONNECT_S = 2.0
_REPLY_S = 10.0
_QUIET_S = 5.0
_LONGEST_MESSAGE_BYTES = 2**20
_DECLARATION = re.compile(r"<\?xml[^>]*>")  # drivers put one before every message


class DeviceFault(Exception):
    """A device is absent, or has refused. A lost server is an OSError instead."""


@dataclass
class Property:
    state: str
    values: dict[str, str]
    answered: bool = False
    """The property was updated since it was last asked to change."""


class IndiClient:
    def __init__(self, address: tuple[str, int], devices: Sequence[str]) -> None:
        self.properties: dict[tuple[str, str], Property] = {}
        """The properties that the server has shown, by device and name."""
        self._devices = devices
        self._remarks: dict[str, str] = {}
        self._parser: XMLPullParser[Element] = XMLPullParser(("start", "end"))
        self._parser.feed("<stream>")
        self._open: list[Element] = []
        self._partial, self._message_bytes = b"", 0
        self._heard_s, self._probed = time.monotonic(), False
        self._socket = socket.create_connection(address, _CONNECT_S)
        for device in devices:
            self._send(Element("getProperties", version="1.7", device=device))

    def close(self) -> None:
        self._socket.close()

    def listen(self, wait_s: float, lull_s: float = 0) -> None:
        """Take in what comes, up to the first lull.

        A quiet server is asked for a property, to see that it lives.
        """
        deadline_s = time.monotonic() + _REPLY_S
        while select.select([self._socket], [], [], wait_s)[0] and time.monotonic() < deadline_s:
            if not (data := self._socket.recv(65_536)):
                raise ConnectionError("the server closed the connection")
            self._feed(data)
            self._heard_s, self._probed, wait_s = time.monotonic(), False, lull_s
        quiet_s = time.monotonic() - self._heard_s
        if quiet_s > _QUIET_S + _REPLY_S:
            raise TimeoutError("no device answers")
        if quiet_s > _QUIET_S and not self._probed:
            self._probed = True
            for device in self._devices:
                self._send(
                    Element("getProperties", version="1.7", device=device, name="CONNECTION")
                )

    def is_on(self, device: str, name: str, switch: str) -> bool:
        found = self.properties.get((device, name))
        return found is not None and found.values.get(switch) == "On"

    def set(
        self, kind: Literal["Text", "Switch"], device: str, name: str, values: Mapping[str, str]
    ) -> None:
        """Change a property, and return once the device has put it in the state Ok."""
        self.listen(0)
        if known := self.properties.get((device, name)):
            known.answered = False
        vector = Element(f"new{kind}Vector", device=device, name=name)
        for member, value in values.items():
            SubElement(vector, f"one{kind}", name=member).text = value
        self._remarks.pop(device, None)
        self._send(vector)
        deadline_s = time.monotonic() + _REPLY_S
        while found := self.properties.get((device, name)):
            if found.answered and found.state == "Ok":
                return
            if found.answered and found.state != "Busy":
                remark = f": {self._remarks[device]!r:.200}" if device in self._remarks else ""
                raise DeviceFault(f"{device} left {name} in the state {found.state}{remark}")
            if time.monotonic() > deadline_s:  # a late answer must not pass for the next one's
                raise TimeoutError(f"{device} did not confirm {name} in {_REPLY_S:g} s")
            self.listen(0.1)
        raise DeviceFault(f"{device} no longer has {name}")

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
        device, name = message.get("device", ""), message.get("name", "")
        if device not in self._devices:
            return
        if remark := message.get("message"):
            self._remarks[device] = remark
        values = {member.get("name", ""): (member.text or "").strip() for member in message}
        known = self.properties.get((device, name))
        if message.tag == "delProperty":
            for key in [k for k in self.properties if k[0] == device and name in ("", k[1])]:
                del self.properties[key]
        elif message.tag.startswith("def") and not (known and known.answered):
            self.properties[device, name] = Property(message.get("state", "Idle"), values)
        elif message.tag.startswith(("def", "set")) and known:
            known.state, known.answered = message.get("state", known.state), True
            known.values |= values
