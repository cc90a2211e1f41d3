"""Ctrl-C becomes one clean KeyboardInterrupt, wherever the work has got to.

Python raises a signal's exception in whatever Python code runs next, and not all code can pass it
on. A numba kernel calls Python to build its result, and does not check for an error: it then ends
in a SystemError, or crashes. An extension that is being imported turns the exception into an
ImportError. A destructor drops it, and so does an `except Exception` that meets it in disguise.

So an interrupt is noted when it comes, raised only where that is safe, and raised again until the
call has ended. The same goes for a SIGTERM whose handler raises.
"""

import contextlib
import functools
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any, ParamSpec, TypeVar

from satlock_core.solving import stopping

P = ParamSpec("P")
T = TypeVar("T")

_SIGNALS = signal.SIGINT, signal.SIGTERM
_RETRY_S = 0.02
_PATIENCE_S = 5.0

# These tables hold the starts of functions' full names.
_NEVER_INTERRUPTED = (
    "numba.core.serialize._numba_unpickle",  # a kernel is building its result
    "namedtuple_",  # and this may be a part of it
    "llvmlite.binding.",  # LLVM calls back for a kernel's machine code
    f"{stopping.__name__}.poll_from_highs",
    f"{__name__}._Watch.",
)
_LEFT_TO_FINISH = (
    "importlib._bootstrap.",  # an extension that is half imported cannot be imported again
    "subprocess.Popen.__init__",  # nothing could stop the new process yet
    "multiprocessing.process.BaseProcess.start",
    "tempfile.",  # nor remove the new folder
)


def interruptible(function: Callable[P, T]) -> Callable[P, T]:
    """Wrap a function so that an interrupt always ends it, with the interrupt's own exception."""

    @functools.wraps(function)
    def watched(*args: P.args, **kwargs: P.kwargs) -> T:
        watch = _Watch(sys._getframe())
        try:
            watch.start()
            return function(*args, **kwargs)
        finally:
            watch.finish()

    return watched


@contextlib.contextmanager
def blocked(*numbers: signal.Signals) -> Iterator[None]:
    """Block these signals for a while. A process that starts meanwhile has them blocked too."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, ())
    try:
        signal.pthread_sigmask(signal.SIG_BLOCK, numbers)
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


class _Watch:
    """A stand-in for the signals' handlers during one call, which chooses when they raise."""

    def __init__(self, entry: FrameType) -> None:
        self._entry, self._callers_error = entry, sys.exception()
        self._handlers: dict[int, Callable[[int, FrameType | None], Any]] = {}
        self._unraisable_hook = sys.unraisablehook
        self._interrupt: BaseException | None = None
        self._retrying: threading.Thread | None = None
        self._finished = threading.Event()
        self._patient_until_s = 0.0

    def start(self) -> None:
        """Take over each handler, unless an outer call has. Only the main thread gets signals."""
        for number in _SIGNALS if threading.current_thread() is threading.main_thread() else ():
            handler = signal.getsignal(number)
            if callable(handler) and not isinstance(handler, _Watch):
                self._handlers[number] = handler
                signal.signal(number, self)

    def finish(self) -> None:
        """Give the handlers back, and raise any interrupt in place of whatever became of it."""
        self._finished.set()
        if self._retrying:
            self._retrying.join()
            stopping.STOP.clear()
            sys.unraisablehook = self._unraisable_hook
        for number, handler in self._handlers.items():
            if signal.getsignal(number) is self:
                signal.signal(number, handler)
        del self._entry  # the frame holds this object, and a cycle would keep its arguments alive
        if self._interrupt and self._interrupt is not sys.exception():
            raise self._interrupt from None

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if not self._interrupt:
            try:
                self._handlers[number](number, frame)
                return
            except BaseException as interrupt:
                self._note(interrupt, number)
        if self._interrupt and self._may_raise(frame):
            self._patient_until_s = time.monotonic() + _PATIENCE_S
            raise self._interrupt

    def _note(self, interrupt: BaseException, number: int) -> None:
        self._interrupt = interrupt
        self._patient_until_s = time.monotonic() + _PATIENCE_S
        if not self._finished.is_set():
            stopping.STOP.set()
            sys.unraisablehook = lambda _: None  # where it is dropped, Python would print it
            self._retrying = threading.Thread(target=self._retry, args=(number,), daemon=True)
            self._retrying.start()

    def _retry(self, number: int) -> None:
        """Send the signal again and again. A real one also wakes a call that is waiting."""
        main = threading.main_thread().ident
        while main and not self._finished.wait(_RETRY_S):
            signal.pthread_kill(main, number)

    def _may_raise(self, frame: FrameType | None) -> bool:
        """Return whether to raise in this frame. Tidying up is cut short only if it is stuck."""
        names = []
        while frame and frame is not self._entry:
            names.append(f"{frame.f_globals.get('__name__')}.{frame.f_code.co_qualname}")
            frame = frame.f_back
        if not names or any(name.startswith(_NEVER_INTERRUPTED) for name in names):
            return False
        tidying = sys.exception() is not self._callers_error or any(
            name.startswith(_LEFT_TO_FINISH) or name.endswith((".__exit__", ".__del__"))
            for name in names
        )
        return not tidying or time.monotonic() > self._patient_until_s
