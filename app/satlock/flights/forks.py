"""Sharing work among copies of this process, which start at once with everything loaded."""

import contextlib
import multiprocessing
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import TypeVar

from satlock.flights.child_process import ending_with_parent
from satlock_core.errors import SatlockError

T = TypeVar("T")
_UNWIND_S = 3.0


def can_fork() -> bool:
    """Not beside other threads, since a lock that one holds would stay locked in the copy. The
    progress bar's thread locks only standard error, which each copy opens afresh.
    """
    ours = threading.main_thread()
    alone = all(t is ours or type(t).__module__ == "rich.live" for t in threading.enumerate())
    return sys.platform == "linux" and alone and not multiprocessing.current_process().daemon


def in_forks(jobs: Sequence[Callable[[], T]], workers: int) -> Iterator[T]:
    """Each job's result, in order. The workers take the jobs in turn, and end with this call."""
    context, pipes = multiprocessing.get_context("fork"), []
    with contextlib.ExitStack() as stack:
        for first in range(min(workers, len(jobs))):
            reading, writing = context.Pipe(duplex=False)
            pipes.append(stack.enter_context(reading))
            with writing:
                worker = context.Process(
                    target=_work, args=(jobs[first::workers], writing), daemon=True
                )
                worker.start()
            stack.callback(_stop, worker)
        for index in range(len(jobs)):
            try:
                result, error = pipes[index % workers].recv()
            except EOFError:
                raise SatlockError("a worker process died; it may have run out of memory") from None
            if error:
                raise error
            yield result


def _stop(worker: BaseProcess) -> None:
    """A copy that has only just started can miss the request, and one in a solver can be slow."""
    worker.terminate()
    worker.join(_UNWIND_S)
    worker.kill()
    worker.join()


def _work(jobs: Sequence[Callable[[], object]], pipe: Connection) -> None:
    """Ctrl-C is left to the parent. Being stopped by it unwinds, which stops any solver too."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    if end_with_parent := ending_with_parent():
        end_with_parent()
    sys.stderr = open(2, "w", buffering=1, errors="backslashreplace", closefd=False)  # noqa: SIM115
    try:
        for job in jobs:
            pipe.send((job(), None))
    except Exception as error:
        pipe.send((None, error))
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # nothing is left to unwind
