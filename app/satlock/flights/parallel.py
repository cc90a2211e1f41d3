"""Running one function over many seeds: on every core, or on a Dask cluster."""

import contextlib
import signal
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from functools import partial
from typing import Any, TypeVar

from satlock.arguments import needs_extra
from satlock.flights.forks import can_fork, in_forks
from satlock.interrupts import blocked
from satlock_core.errors import InputError, SatlockError

T = TypeVar("T")
_WORTH_SPREADING_S = 0.7
_WORTH_LOADING_S = 6.0  # workers that are not forked take a few seconds to start
_BATCHES = 40
_NO_WORKERS_S = 30.0  # time for a cluster to start a worker, or to replace one
_SILENCE_S = 60.0


def over_seeds(
    work: Callable[[int], T],
    seeds: Sequence[int],
    cluster: str | None,
    progress: Callable[[int, int], None],
) -> list[T]:
    """Return the work's result for each seed, in order. None depends on where it was computed."""
    results: list[T] = []
    progress(0, len(seeds))
    batches = _on_cluster(work, seeds, cluster) if cluster else _on_this_machine(work, seeds)
    with contextlib.closing(batches):  # which stops the workers, even if `progress` raises
        for batch in batches:
            results += batch
            progress(len(results), len(seeds))
    return results


def _each(work: Callable[[int], T], seeds: Sequence[int]) -> list[T]:
    return [work(seed) for seed in seeds]


def _batches(seeds: Sequence[int]) -> list[Sequence[int]]:
    size = max(1, len(seeds) // _BATCHES)
    return [seeds[start : start + size] for start in range(0, len(seeds), size)]


def _on_this_machine(
    work: Callable[[int], T], seeds: Sequence[int]
) -> Generator[list[T], None, None]:
    """Yield batches of results, and move to every core once that would save time.

    The first seed fills the kernels' cache, and those after it show whether workers would pay.
    """
    for index, seed in enumerate(seeds):
        began = time.monotonic()
        yield [work(seed)]
        rest = seeds[index + 1 :]
        left_s = (time.monotonic() - began) * len(rest) if index and len(rest) > 1 else 0.0
        if left_s > _WORTH_SPREADING_S and (can_fork() or left_s > _WORTH_LOADING_S):
            yield from _on_every_core([partial(_each, work, batch) for batch in _batches(rest)])
            return


def _on_every_core(jobs: Sequence[Callable[[], T]]) -> Iterator[T]:
    import joblib  # slow to import

    if can_fork() and (cores := joblib.cpu_count()) > 1:
        yield from in_forks(jobs, cores)
        return
    # Memory-mapped arrays would be read-only, which the kernels are not compiled for.
    workers = joblib.Parallel(n_jobs=-1, return_as="generator", max_nbytes=None)
    with blocked(signal.SIGINT):  # the workers leave Ctrl-C to this process, which stops them
        results = workers(joblib.delayed(job)() for job in jobs)
    try:
        for _ in jobs:
            yield next(results)
        next(results, None)  # joblib keeps its workers only if it is read to the end
    finally:
        with warnings.catch_warnings(action="ignore"):  # it warns of jobs that were cancelled
            results.close()


def _on_cluster(
    work: Callable[[int], T], seeds: Sequence[int], address: str
) -> Generator[list[T], None, None]:
    with needs_extra("cluster"):
        import cloudpickle
        from distributed import Client, KilledWorker
        from distributed.client import ClosedClientError
        from distributed.comm.core import CommClosedError
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"--cluster {address}: no Dask scheduler answers there ({error})"
        ) from None
    with client:
        try:
            # As a task, and not scattered data, it is made again if its worker dies.
            shared = client.submit(partial(cloudpickle.loads, cloudpickle.dumps(work)), pure=False)
            futures = [client.submit(_each, shared, batch, pure=False) for batch in _batches(seeds)]
            yield from (_result(client, future, address) for future in futures)
        except KilledWorker as error:
            raise SatlockError(f"the cluster's workers keep dying: {error}") from None
        except (CancelledError, ClosedClientError, CommClosedError):
            raise _lost(address) from None


def _result(client: Any, future: Any, address: str) -> Any:
    """Return a future's result, or raise if the cluster is lost or has no workers for long.

    Dask itself would wait for ever for a worker.
    """
    staffed_s = time.monotonic()
    while not future.done():
        with contextlib.suppress(TimeoutError):
            return future.result(timeout=min(1.0, _NO_WORKERS_S))
        if client.status != "running":
            raise _lost(address)
        try:
            workers = client.sync(client.scheduler.ncores, callback_timeout=_SILENCE_S)
        except (OSError, AttributeError, RuntimeError):  # the last two if it closed meanwhile
            raise _lost(address) from None
        if workers:
            staffed_s = time.monotonic()
        elif time.monotonic() - staffed_s > _NO_WORKERS_S:
            raise SatlockError(
                f"--cluster {address}: the scheduler has had no workers for {_NO_WORKERS_S:g} s; "
                f"start one with `dask worker {address}`"
            )
    return future.result()


def _lost(address: str) -> SatlockError:
    return SatlockError(f"--cluster {address}: lost the Dask scheduler; check it, and run again")
