"""The messages of a flight, as the controllers got and sent them."""

import json
from collections.abc import Iterable, Iterator
from typing import Literal

from satlock_core.wire.messages import Refused, decode

Direction = Literal["to-controller", "from-controller"]
MOST_MESSAGES = 50_000
_LONG_BYTES = 4096  # of a frame, which is then kept without its parity


class Trace:
    def __init__(self) -> None:
        self._entries: list[tuple[int, Direction, bytes | dict[str, object], str]] = []
        self._left_out = 0

    def add(
        self, time_ms: int, direction: Direction, frames: Iterable[bytes], on_board: str
    ) -> None:
        """Record some frames. `on_board` names the controller's satellite, if it is on one."""
        for frame in frames:
            if len(self._entries) < MOST_MESSAGES:
                kept = _as_shown(frame) if len(frame) > _LONG_BYTES else frame
                self._entries.append((time_ms, direction, kept, on_board))
            else:
                self._left_out += 1

    def lines(self) -> Iterator[str]:
        """Yield the trace as JSON Lines. If it filled, the last says how many were left out."""
        for time_ms, direction, frame, on_board in self._entries:
            entry: dict[str, object] = {"time_ms": time_ms, "direction": direction}
            if on_board:
                entry["on_board"] = on_board
            entry |= _as_shown(frame) if isinstance(frame, bytes) else frame
            yield json.dumps(entry) + "\n"
        if self._left_out:
            yield json.dumps({"left_out": self._left_out}) + "\n"


def _as_shown(frame: bytes) -> dict[str, object]:
    """Return a frame's part of its line. A field of bytes is shown by its length alone."""
    try:
        fields = decode(frame).model_dump()
    except Refused:
        return {"garbled": frame[:_LONG_BYTES].hex()}
    lengths = {name: {"bytes": len(one)} for name, one in fields.items() if isinstance(one, bytes)}
    return {"message": fields | lengths}
