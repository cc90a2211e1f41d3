"""Moving emulated devices onto serial ports or pseudo-terminals."""

import contextlib
import os
import sys
import threading
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import IO

from satlock.flights.child_process import COMMAND, child
from satlock_controller.bridges.cloudwatcher import DANGER
from satlock_core.errors import InputError, suggest
from satlock_core.files.system_names import as_utf8
from satlock_core.mission.mission import Mission
from satlock_core.wire.client import Wire
from satlock_hil.devices import cloudwatcher
from satlock_hil.devices.serial_lines import TERMINAL_BAUD, Line, SerialWire, open_port, open_pty
from satlock_hil.endpoint import Wiring

_MOST_PTYS = 64


@contextlib.contextmanager
def over_serial(
    wiring: Wiring,
    mission: Mission,
    address: str,
    key: str | Path | None,
    ports: Mapping[str, str],
    *,
    ptys: bool,
) -> Iterator[Wiring]:
    """Move devices onto real `ports`, by name.

    With `ptys`, each other device gets a pseudo-terminal and a `satlock bridge` process.
    """
    devices = [*mission.stations, *mission.satellites]
    for name in ports:
        if name not in devices:
            raise InputError(f"--port: {mission.name} has no {name!r}; {suggest(name, devices)}")
    if ptys and len(devices) > _MOST_PTYS:
        raise InputError(
            f"--ptys starts a process per device, and takes at most {_MOST_PTYS} of them"
        )
    if not (ports or ptys):
        yield wiring
        return
    with contextlib.ExitStack() as stack:
        log = stack.enter_context(_log_of_emulated_bridges())
        sensors: dict[str, Line] = {}
        terminals: dict[str, Line] = {}
        for name in devices:
            is_sensor = name in mission.stations and name not in sensors
            if name in ports:
                line = open_port(
                    stack, ports[name], cloudwatcher.BAUD if is_sensor else TERMINAL_BAUD
                )
            elif ptys:
                line = open_pty(stack)
                kind = (
                    ["cloudwatcher", "--station", as_utf8(name), "--poll", "0.02"]
                    if is_sensor
                    else ["terminal"]
                )
                arguments = [
                    *COMMAND,
                    "bridge",
                    *kind,
                    "--port",
                    line.path,
                    "--to",
                    address,
                    "--quiet",
                ]
                stack.enter_context(child(arguments + (["--key", str(key)] if key else []), log))
            else:
                continue
            (sensors if is_sensor else terminals)[name] = line
        wire: Wire = stack.enter_context(
            contextlib.closing(SerialWire(sensors, terminals, wiring.devices))
        )
        wire.exchange([])  # every bridge is up
        yield replace(wiring, devices=wire, bridged=True)


@contextlib.contextmanager
def _log_of_emulated_bridges() -> Iterator[IO[bytes]]:
    """Yield a log that goes on to standard error, less the warning about a roof, as there is none.

    Every process that was given it must have ended before this block does.
    """
    reading, writing = os.pipe()

    def pass_on() -> None:
        with os.fdopen(reading, encoding="utf-8", errors="replace") as lines:
            for line in lines:
                if DANGER not in line:
                    print(line, end="", file=sys.stderr, flush=True)

    thread = threading.Thread(target=pass_on, daemon=True)
    thread.start()
    try:
        with os.fdopen(writing, "wb") as log:
            yield log
    finally:
        thread.join()
