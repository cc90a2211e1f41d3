"""Ctrl-C does not wait for a solver's time limit."""

import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

import satlock
from satlock.interrupts import interruptible
from satlock_core.solving.linear_program import Builder
from satlock_planner import integer_solvers
from support import wait_for

LIMIT_S = 100


def market_split():
    """Return a small program that takes hours to prove, with its gains and a start."""
    sizes, builder = np.random.default_rng(0).integers(1, 100, (7, 60)).astype(float), Builder()
    columns = builder.columns(np.ones(60), integer=True)
    rows = builder.rows(sizes.sum(axis=1) // 2)
    builder.add(rows.repeat(60), np.tile(columns, 7), sizes.ravel())
    return builder.build(), sizes.sum(axis=0), np.zeros(60)


@pytest.mark.parametrize("on_a_thread", [False, True])
@pytest.mark.parametrize("solver", ["highs", "cbc"])
def test_a_solver_gives_up_at_once(solver, on_a_thread):
    def used_s():
        us = psutil.Process()
        return sum(one.cpu_times().user for one in (us, *us.children()))

    def interrupt_once_busy():
        before_s = used_s()
        wait_for(lambda: used_s() > before_s + 0.3)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    def solve():
        integer_solvers.solve_integer(solver, *market_split(), LIMIT_S, 0.0)

    @interruptible
    def work():
        with ThreadPoolExecutor(2) as threads:
            threads.submit(interrupt_once_busy)
            threads.submit(solve).result() if on_a_thread else solve()

    threads, children = set(threading.enumerate()), set(psutil.Process().children())
    began_s, handler = time.monotonic(), signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        work()
    signal.signal(signal.SIGINT, handler)
    assert time.monotonic() - began_s < LIMIT_S / 4
    assert set(threading.enumerate()) <= threads and set(psutil.Process().children()) <= children
    assert satlock.plan("paper-low", solver=solver).certificate.value_bits > 0
