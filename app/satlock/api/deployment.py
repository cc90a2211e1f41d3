"""Running this process as a controller, and compiling for one. Only the commands call this."""

import os
import signal
import sys
import threading
from collections.abc import Callable
from pathlib import Path

from satlock_controller.service.settings import Settings
from satlock_core.errors import SatlockError
from satlock_core.names import Policy

_COMPILED = "SATLOCK_JUST_COMPILED"


def run_daemon(
    listen: str | None,
    settings: Settings,
    keys: Path | None,
    make_stop: Callable[[], threading.Event],
    reload: threading.Event,
    announce: Callable[[str], None],
) -> None:
    """Load the daemon's libraries and kernels, and serve until the event from `make_stop` is set.

    That event is made only once all is loaded, so that Ctrl-C can cut a long start short. Setting
    `reload` reads the keys again, and `announce` is told the address that was bound.
    """
    _leave_out_linear_algebra()
    from satlock_controller.process.memory import give_back_large_blocks
    from satlock_controller.process.start_up import COMPILING, stage

    give_back_large_blocks()
    with stage("loading its libraries"):
        from satlock_controller.decision.warm_up import warm_up
        from satlock_controller.process.daemon import serve
        from satlock_controller.service.access import require_local
    if listen and keys is None:
        require_local(listen)
    with stage(COMPILING):
        compiled = warm_up(settings.policy)
    if compiled and _COMPILED not in os.environ:
        # The compiler's memory is never given back, so start again from its cache.
        if keys:  # a handler would not outlast the new start
            signal.signal(signal.SIGHUP, signal.SIG_IGN)
        os.execve(
            sys.executable, [sys.executable, *sys.orig_argv[1:]], os.environ | {_COMPILED: "1"}
        )
    serve(listen, settings, keys, make_stop(), reload, announce)


def compile_kernels(policy: Policy) -> bool:
    """Put a policy's kernels into the cache, and return whether any had to be compiled."""
    _leave_out_linear_algebra()
    from satlock_controller.decision.warm_up import warm_up
    from satlock_controller.process.start_up import COMPILING, stage
    from satlock_core.compiling import cache_is_writable

    with stage(COMPILING):
        compiled = cache_is_writable() and warm_up(policy)
    if not cache_is_writable():
        raise SatlockError("the kernels cannot be kept; set NUMBA_CACHE_DIR to a writable folder")
    return compiled


def _leave_out_linear_algebra() -> None:
    """Keep SciPy and BLAS's threads out of this process.

    The controller has no matrices to multiply, and numba would load SciPy only for that.
    """
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    sys.modules.setdefault("scipy", None)  # type: ignore[arg-type]
