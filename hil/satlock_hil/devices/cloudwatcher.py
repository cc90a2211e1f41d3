"""A byte-level AAG CloudWatcher, with the commands that our bridge and INDI's driver send."""

import re
import struct
from collections.abc import Sequence

BAUD = 9600
AMBIENT_C, CLEAR_SKY_C, CLOUDY_SKY_C = 12.0, -22.5, 8.0
_HANDSHAKE = b"!\x11" + b" " * 12 + b"0"
_COMMAND = re.compile(rb"(P\d{4}|[A-Za-z])!")
# Zener voltage, the light sensor's and the rain thermistor's resistances, and the thermistor's β.
_CONSTANTS = struct.pack(">6H", 300, 1900, 560, 3450, 10, 10)


class CloudWatcher:
    def __init__(self) -> None:
        self.clear = True
        self.silent = False
        self.sky_polls = 0
        self._heater = 0
        self._switch = "X"
        self._partial = b""

    def feed(self, data: bytes) -> bytes:
        """Take bytes from the line, cut anywhere, and return those to send back."""
        heard = self._partial + data
        commands = [match[1].decode() for match in _COMMAND.finditer(heard)]
        self._partial = heard[heard.rfind(b"!") + 1 :][-5:]
        return b"" if self.silent else b"".join(self._blocks(c) + _HANDSHAKE for c in commands)

    def _blocks(self, command: str) -> bytes:
        self.sky_polls += command == "S"
        if command == "M":
            return b"!M" + _CONSTANTS + b" "
        if command[0] == "P" and command[1:]:
            self._heater, command = min(int(command[1:]), 1023), "Q"
        self._switch = {"G": "X", "H": "Y"}.get(command, self._switch)
        switch = [(self._switch, "Switch Open" if self._switch == "X" else "Switch Close")]
        replies: dict[str, Sequence[tuple[str, object]]] = {
            "A": [("N", "CloudWatcher")],
            "B": [("V", "5.89")],
            "K": [("K", 2026)],
            "C": [("6", 620), ("4", 1000), ("8", 250), ("5", 500)],
            "D": [(f"E{counter}", 0) for counter in range(1, 5)],
            "S": [("1", round(100 * (CLEAR_SKY_C if self.clear else CLOUDY_SKY_C)))],
            "T": [("2", round(100 * AMBIENT_C))],
            "E": [("R", 2800)],
            "Q": [("Q", self._heater)],
            "v": [("v", 0)],
            "V": [("w", 0)],
            "h": [("h", 45)],
            "p": [("p", 16200)],
            "F": switch,
            "G": switch,
            "H": switch,
        }  # fmt: skip
        return b"".join(
            f"!{code}{value:>{14 - len(code)}}".encode() for code, value in replies.get(command, [])
        )
