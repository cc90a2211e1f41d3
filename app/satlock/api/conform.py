"""Checking one real terminal or station against the protocol."""

import itertools
import os
import shlex
import shutil
import subprocess
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

from satlock.arguments import Progress, check_choice, check_range, silent
from satlock.flights.device_lines import serial_line, socket_line
from satlock_core import limits
from satlock_core.errors import InputError, SatlockError, SatlockWarning
from satlock_hil.conform.checks import DeviceKind
from satlock_hil.conform.devices import Conformance, check_device
from satlock_hil.conform.exam import Settings

_WARNINGS = {
    "terminal": "this test orders real contacts, so THE TERMINAL WILL MOVE and emit light. It "
    "withdraws the terminal's timeline and makes it erase key",
    "station": "this test withdraws the station's timeline, so ITS MOUNTS MAY MOVE. It makes the "
    "station erase key, and release key that is not secret",
}
_MOST_STEPS = 9
_MOST_TERMINALS = 100


def conform(
    device: DeviceKind,
    *,
    listen: str | None = None,
    keys: str | Path | None = None,
    port: str | Path | None = None,
    baud: int = 115_200,
    slot_s: float = 5.0,
    wait_s: float = 60.0,
    restart: str | Callable[[], object] | None = None,
    blocks: str | Path | None = None,
    stations: Sequence[str] = (),
    contact_s: float | None = None,
    distil_s: float = 120.0,
    commands: bool = True,
    empty_pools: bool = False,
    deliveries: str | Path | None = None,
    terminals: int = 1,
    claims: bool = True,
    progress: Progress = silent,
) -> Conformance:
    """Play the controller against the first `terminal` or `station` heard, and return its verdict.

    The device will move, and must hold no key that matters. It is awaited for `wait_s` on the
    address `listen` or the serial `port`, and is held to slots of `slot_s`. `restart` is a command
    or a function that kills it and starts it again.

    A terminal flies links of `contact_s` to two `stations`, and has `distil_s` to report each.
    `blocks` is where their copies appear, as STATION/ORDER.key. `empty_pools` says that it has
    never held key for those `stations`, so `pair` may be tested on them. A station has `terminals`,
    and `blocks` and `deliveries` are its own folders. False `commands` or `claims` skips those.
    """
    check_choice("device", device, DeviceKind)
    if (listen is None) == (port is None) or (keys and port):
        raise InputError("give either --listen ADDR, with any --keys, or --port PATH")
    of_the_other: dict[str, dict[str, object]] = {
        "station": {
            "--stations": stations,
            "--contact": contact_s,
            "--no-commands": not commands,
            "--empty-pools": empty_pools,
        },
        "terminal": {
            "--deliveries": deliveries,
            "--terminals": terminals != 1,
            "--no-claims": not claims,
        },
    }
    if misplaced := [flag for flag, is_given in of_the_other[device].items() if is_given]:
        raise InputError(f"{misplaced[0]} does not apply to a {device}; leave it out")
    if deliveries and not blocks:
        raise InputError("--deliveries needs --blocks, since only this test's own key is released")
    if empty_pools and not stations:
        raise InputError("--empty-pools needs --stations, since made-up ones have no key anyway")
    check_range("--slot", slot_s, 0.1, 3600)
    contact_s = 2 * slot_s if contact_s is None else contact_s
    check_range("--contact", contact_s, 2 * slot_s, 7200)
    check_range("--distil", distil_s, 0, 900)
    check_range("--wait", wait_s, 0, 86_400)
    check_range("--terminals", terminals, 1, _MOST_TERMINALS)
    check_range("--baud", baud, 1, 2**31 - 1)
    settings = Settings(
        slot_s=slot_s,
        wait_s=wait_s,
        restart=_command(restart) if isinstance(restart, str) else restart,
        blocks=_folder("--blocks", blocks, is_written=device == "station"),
        stations=_two_stations(stations),
        contact_s=contact_s,
        distil_s=distil_s,
        commands=commands,
        empty_pools=empty_pools,
        deliveries=_folder("--deliveries", deliveries, is_written=True),
        terminals=terminals,
        claims=claims,
    )
    steps = itertools.count()
    with (
        serial_line(Path(port), baud)
        if port is not None
        else socket_line(listen or "", Path(keys) if keys else None)
    ) as line:
        advice = "Keep people clear of it, and use a device that holds no key that matters."
        warnings.warn(f"{_WARNINGS[device]}. {advice}", SatlockWarning, stacklevel=2)
        return check_device(
            device, line, settings, lambda step: progress(step, next(steps), _MOST_STEPS)
        )


def _two_stations(names: Sequence[str]) -> tuple[str, str] | None:
    if not names:
        return None
    are_names = all(0 < len(name) <= limits.NAME_CHARACTERS for name in names)
    if isinstance(names, str) or len(names) != 2 or names[0] == names[1] or not are_names:
        raise InputError(f"--stations takes two different stations' names, not {names!r}")
    return names[0], names[1]


def _folder(flag: str, folder: str | Path | None, *, is_written: bool) -> Path | None:
    if folder is None:
        return None
    if not (Path(folder).is_dir() and os.access(folder, os.W_OK if is_written else os.R_OK)):
        use = "write" if is_written else "read"
        raise InputError(f"{folder}: {flag} needs a folder that exists, and that you can {use}")
    return Path(folder)


def _command(text: str) -> Callable[[], None]:
    """Return a function that runs a command to its end, with its output on standard error."""
    try:
        line = shlex.split(text)
    except ValueError as error:
        raise InputError(f"cannot read --restart {text!r} ({error})") from None
    if not (line and shutil.which(line[0])):
        raise InputError(f"--restart {text!r} names no program that can be run")

    def run() -> None:
        if code := subprocess.run(line, stdin=subprocess.DEVNULL, stdout=2).returncode:
            raise SatlockError(f"--restart {text!r} exited with {code}")

    return run
