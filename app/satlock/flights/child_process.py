"""Child processes that end with their parent."""

import contextlib
import ctypes
import os
import signal
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import IO

COMMAND = (sys.executable, "-m", "satlock")
# Settings meant for a deployed controller, which a child must not pick up.
_CONTROLLER_VARIABLES = {
    "NOTIFY_SOCKET",
    *(f"SATLOCK_{name}" for name in ("KEYS", "MODEL", "SATELLITE", "SPOOL", "SPOOL_BYTES")),
}
_PR_SET_PDEATHSIG = 1


def ending_with_parent() -> Callable[[], object] | None:
    """Return what a child calls to die when its parent does, or None off Linux, which lacks it."""
    if sys.platform != "linux":
        return None
    return partial(ctypes.CDLL(None).prctl, _PR_SET_PDEATHSIG, signal.SIGKILL)


@contextlib.contextmanager
def child(arguments: Sequence[str], log: IO[bytes] | None) -> Iterator[subprocess.Popen[bytes]]:
    """Run a process that does not outlive this one. Ctrl-C reaches it only as this block ends.

    It reads its arguments as UTF-8, so pass a user's name through `as_utf8`.
    """
    inherited = {key: text for key, text in os.environ.items() if key not in _CONTROLLER_VARIABLES}
    with subprocess.Popen(
        arguments,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=log,
        start_new_session=True,
        preexec_fn=ending_with_parent(),
        env=inherited | {"PYTHONUTF8": "1"},
    ) as process:
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(3)
            except subprocess.TimeoutExpired:
                process.kill()
