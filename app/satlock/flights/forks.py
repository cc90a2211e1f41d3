"""Sharing work among copies of this process, which start at once with everything loaded."""

import contextlib
import multiprocessing
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import TypeVar

from satlock.flights.child_process import ending_with_parent
from satlock.interrupts import blocked, interruptible
from satlock_core.errors import SatlockError

T = TypeVar("T")
_UNWIND_S = 3.0


def can_fork() -> bool:
    """Return whether this process may be forked now.

    That is unsafe beside other threads, since a lock that one holds would stay locked in the copy.
    The progress bar's thread locks only standard error, which each copy opens afresh.
    """
    ours = threading.main_thread()
    alone = all(t is ours or type(t).__module__ == "rich.live" for t in threading.enumerate())
    return sys.platform == "linux" and alone and not multiprocessing.current_process().daemon


def in_forks(jobs: Sequence[Callable[[], T]], workers: int) -> Iterator[T]:
    """Yield each job's result, in order. The workers take jobs in turn, and end with this call."""
    context, pipes = multiprocessing.get_context("fork"), []
    copies: list[BaseProcess] = []
    with contextlib.ExitStack() as stack:
        stack.callback(_stop, copies)
        for first in range(min(workers, len(jobs))):
            reading, writing = context.Pipe(duplex=False)
            pipes.append(stack.enter_context(reading))
            copy = context.Process(target=_work, args=(jobs[first::workers], writing), daemon=True)
            copies.append(copy)
            with writing, blocked(signal.SIGINT, signal.SIGTERM):  # until it has its own handlers
                copy.start()
        for index in range(len(jobs)):
            try:
                result, error = pipes[index % workers].recv()
            except EOFError:
                raise SatlockError("a worker process died; it may have run out of memory") from None
            if error:
                raise error
            yield result


def _stop(workers: Sequence[BaseProcess]) -> None:
    """Ask every worker to end, and kill any that is slow to, as one in a solver can be."""
    started = [worker for worker in workers if worker.pid]
    for worker in started:
        worker.terminate()
    deadline_s = time.monotonic() + _UNWIND_S
    for worker in started:
        worker.join(max(0, deadline_s - time.monotonic()))
        worker.kill()
        worker.join()


def _work(jobs: Sequence[Callable[[], object]], pipe: Connection) -> None:
    """Do one worker's jobs, and send each result or the first error.

    Ctrl-C is left to the parent. When that stops the worker, it unwinds, which stops any solver.
    """
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    if end_with_parent := ending_with_parent():
        end_with_parent()
    sys.stderr = open(2, "w", buffering=1, errors="backslashreplace", closefd=False)  # noqa: SIM115
    try:
        _send_results(jobs, pipe)
    except Exception as error:
        pipe.send((None, error))
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)  # nothing is left to unwind


@interruptible
def _send_results(jobs: Sequence[Callable[[], object]], pipe: Connection) -> None:
    signal.pthread_sigmask(signal.SIG_UNBLOCK, (signal.SIGINT, signal.SIGTERM))
    for job in jobs:
        pipe.send((job(), None))
