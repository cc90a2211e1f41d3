"""A radio link on loopback: a TCP relay that is slow, and that is cut now and then."""

import contextlib
import select
import socket
import threading
import time
from collections.abc import Sequence
from typing import Self

_STEP_S = 0.02


class SlowLink:
    """A slow link carries one connection at a time, and both directions share its rate.

    It is cut for `down_s` as the bytes sent up pass each of `cuts_at`, losing what is in flight.
    """

    def __init__(
        self, port: int, bits_per_s: float, cuts_at: Sequence[int] = (), down_s: float = 0.0
    ) -> None:
        self._port, self._bytes_per_s = port, bits_per_s / 8
        self._cuts_at, self._down_s = cuts_at, down_s
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._stop, self._thread = threading.Event(), threading.Thread(target=self._serve)
        self.address = f"tcp://127.0.0.1:{self._listener.getsockname()[1]}"
        self.bytes_up = self.cuts = 0

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stop.set()
        self._thread.join()
        self._listener.close()

    def _serve(self) -> None:
        up_again_s = 0.0
        while not self._stop.is_set():
            if not select.select([self._listener], [], [], _STEP_S)[0]:
                continue
            with contextlib.suppress(OSError), self._listener.accept()[0] as ground:
                if time.monotonic() >= up_again_s and self._carry_until_cut(ground):
                    up_again_s = time.monotonic() + self._down_s

    def _carry_until_cut(self, ground: socket.socket) -> bool:
        """Relay bytes until the link is next cut, and return False if an end hangs up first."""
        with socket.create_connection(("127.0.0.1", self._port)) as board:
            while not self._stop.is_set():
                for source in select.select([ground, board], [], [], _STEP_S)[0]:
                    if not (data := source.recv(max(1, round(self._bytes_per_s * _STEP_S)))):
                        return False
                    time.sleep(len(data) / self._bytes_per_s)
                    self.bytes_up += len(data) * (source is ground)
                    if self.cuts < sum(self.bytes_up >= at for at in self._cuts_at):
                        self.cuts += 1
                        return True
                    (board if source is ground else ground).sendall(data)
        return False
