"""A serial port that is kept open through unplugs, and shared with no other program.

Programs lock a port in different ways, and neither way stops the other. pyserial takes `flock`.
INDI sets TIOCEXCL, which root ignores. Some take no lock at all. So both locks are taken, and the
port's other holders are looked for in /proc, where a user sees only that user's own processes.
"""

import contextlib
import errno
import fcntl
import os
import termios
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

import serial

from satlock_controller.bridges.change_log import ChangeLog
from satlock_core.errors import InputError

_REOPEN_S = 0.5
REPLY_S = 1.0
_TIOCGEXCL = 0x80045440  # Linux's, which termios lacks


class PortInUse(InputError):
    """Another program has the port."""

    def __init__(self, path: str, holder: str | None) -> None:
        super().__init__(f"{path} is in use by {holder or 'another program'}")


def keep_open(
    path: str,
    baud: int,
    use: Callable[[serial.Serial], None],
    stop: threading.Event,
    absent: Callable[[str], None] = lambda cause: None,
    *,
    gives_way: bool = False,
) -> None:
    """Call `use` with the port each time that it can be opened, until `stop` is set.

    If it `gives_way`, raise PortInUse when another program has the port. To wait would be to take
    it the moment that the other restarted, and so to lock that out.
    """
    changes = ChangeLog()
    while not stop.is_set():
        try:
            with open_locked(path, baud) as port:
                changes.note(f"{path} is open")
                use(port)
        except (OSError, termios.error, PortInUse) as error:
            if gives_way and isinstance(error, PortInUse):
                raise
            changes.note(f"{path} is not available ({error}); waiting for it")
            absent(f"{path} is not available")
            stop.wait(_REOPEN_S)
        except ValueError as error:
            raise InputError(f"{path}: {error}") from None


def is_pty(path: str) -> bool:
    return os.path.realpath(path).startswith("/dev/pts/")


def require_unshared(path: str) -> None:
    """Raise PortInUse if another process is seen to have the port open."""
    # Twice, since a child has its parent's files for a moment before it runs its own program.
    if _other_holder(path) and (holder := _other_holder(path)):
        raise PortInUse(path, holder)


@contextlib.contextmanager
def open_locked(path: str, baud: int) -> Iterator[serial.Serial]:
    """Open the port only once it is known to be free, since pyserial empties and resets it."""
    require_unshared(path)
    with contextlib.ExitStack() as stack:
        try:
            lock = os.open(path, os.O_RDWR | os.O_NOCTTY | os.O_NONBLOCK)
            stack.callback(os.close, lock)
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EBUSY, errno.EWOULDBLOCK):
                raise PortInUse(path, _other_holder(path)) from None
            raise
        # On a pseudo-terminal the flag outlives a program that was killed.
        if _is_exclusive(lock) and not is_pty(path):
            raise PortInUse(path, None)
        port = serial.Serial(path, baud, timeout=REPLY_S, write_timeout=5 * REPLY_S)
        stack.enter_context(port)
        fcntl.ioctl(lock, termios.TIOCEXCL)
        try:
            yield port
        finally:
            with contextlib.suppress(OSError):  # it may have been unplugged
                fcntl.ioctl(lock, termios.TIOCNXCL)


def _is_exclusive(descriptor: int) -> bool:
    try:
        return any(fcntl.ioctl(descriptor, _TIOCGEXCL, bytes(4)))
    except OSError:
        return False


def _other_holder(path: str) -> str | None:
    """Return the name and id of another process that has the port open, if one can be seen.

    What plays the device on a pseudo-terminal holds both of its ends, and is no rival.
    """
    port, pty = os.path.realpath(path), is_pty(path)
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):  # it has ended, or is another user's
            files = _open_files(process)
            if port not in files or process.name == str(os.getpid()):
                continue
            plays_device = any(name.endswith("/ptmx") for name in files)
            # A container has pseudo-terminals of its own, by the same names.
            if not pty or (files[port].samefile(port) and not plays_device):
                program = (process / "cmdline").read_bytes().partition(b"\0")[0]
                return f"{Path(os.fsdecode(program)).name!r:.60} (process {process.name})"
    return None


def _open_files(process: Path) -> dict[str, Path]:
    """Return, by the name of each file that a process has open, its link in /proc."""
    files = {}
    for link in (process / "fd").iterdir():
        with contextlib.suppress(FileNotFoundError):
            files[str(link.readlink())] = link
    return files
