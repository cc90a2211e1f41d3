"""Work that is shared among copies of the process."""

import multiprocessing
import os
import signal
import sys
import threading
import time
from functools import partial

import pytest
from rich.progress import Progress

import satlock
from satlock.flights.forks import can_fork, in_forks

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")


def refuse():
    raise satlock.InputError("no such sky")


@pytest.mark.parametrize(("jobs", "workers"), [(7, 3), (2, 4)])
def test_results_come_in_order_from_other_processes(jobs, workers):
    found = list(in_forks([lambda n=n: (n, os.getpid()) for n in range(jobs)], workers))
    assert [n for n, _ in found] == list(range(jobs))
    assert len({pid for _, pid in found} - {os.getpid()}) == min(jobs, workers)


@pytest.mark.parametrize(
    ("job", "words"),
    [
        (refuse, "no such sky"),
        (lambda: os.kill(os.getpid(), signal.SIGKILL), "worker process died"),
    ],
)
def test_a_failure_is_raised_and_stops_the_other_workers(job, words):
    before = set(multiprocessing.active_children())
    with pytest.raises(satlock.SatlockError, match=words):
        list(in_forks([job, partial(time.sleep, 3600)], 2))
    assert set(multiprocessing.active_children()) <= before


def test_a_worker_that_misses_the_request_to_stop_is_ended(monkeypatch):
    monkeypatch.setattr("satlock.flights.forks._UNWIND_S", 0.01)
    before = set(multiprocessing.active_children())
    jobs = [lambda: bool(signal.signal(signal.SIGTERM, signal.SIG_IGN)), partial(time.sleep, 3600)]
    results = in_forks(jobs, 1)
    assert next(results)
    results.close()
    assert set(multiprocessing.active_children()) <= before


def test_no_thread_but_the_progress_bars_may_run_beside_a_fork(monkeypatch):
    threads, earlier = [threading.main_thread()], set(threading.enumerate())
    with Progress():
        (bars,) = set(threading.enumerate()) - earlier
    monkeypatch.setattr(threading, "enumerate", lambda: threads)
    threads.append(bars)
    assert can_fork()
    threads.append(threading.Thread())
    assert not can_fork()
