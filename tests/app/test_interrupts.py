"""Ctrl-C ends a call or a command quietly, wherever it lands."""

import contextlib
import multiprocessing
import pickle
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

import satlock
from satlock import interrupts
from satlock.flights import parallel
from satlock.flights.forks import in_forks
from satlock.interrupts import interruptible
from support import wait_for

# Runs some code, and sends a signal as the named function is entered, which is where Python would
# notice one that came while compiled code was running.
SIGNALLING = """
import signal, sys

number, name, code = int(sys.argv.pop(1)), sys.argv.pop(1), sys.argv.pop(1)

def on_call(frame, event, _):
    if f"{frame.f_globals.get('__name__')}.{frame.f_code.co_name}" == name:
        sys.settrace(None)
        signal.raise_signal(number)

def call_a_kernel(*args, **kwargs):
    import numba, numpy

    sys.settrace(None)
    kernel = numba.njit("(float64[::1],)")(lambda array: (array[:1], array[1:]))
    sys.settrace(on_call)
    kernel(numpy.zeros(2))

signal.signal(signal.SIGINT, signal.default_int_handler)
sys.settrace(on_call)
exec(code)
"""
IN_A_KERNEL = "numba.core.serialize._numba_unpickle"
IN_LLVM = "llvmlite.binding.executionengine._raw_object_cache_getbuffer"
MAIN = "from satlock.cli import main; main()"
MAIN_WITH_KERNEL = f"import satlock; satlock.evaluate = call_a_kernel; {MAIN}"


@pytest.fixture(autouse=True)
def usual_handler():
    """Give Ctrl-C Python's own handler, since a shell has its background jobs ignore it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def ctrl_c():
    signal.raise_signal(signal.SIGINT)


def wait_for_ever():
    assert threading.Event().wait(30), "the interrupt was lost"


def signalled(number, place, code, *arguments):
    command = [sys.executable, "-c", SIGNALLING, str(int(number)), place, code, *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=300)


@pytest.mark.parametrize(
    ("number", "place", "code"),
    [
        (signal.SIGINT, IN_A_KERNEL, MAIN_WITH_KERNEL),
        (signal.SIGTERM, IN_A_KERNEL, MAIN_WITH_KERNEL),
        (signal.SIGINT, IN_LLVM, MAIN),
        (signal.SIGINT, "typer.<module>", MAIN),
    ],
    ids=["in a kernel", "terminated in a kernel", "as a kernel loads", "as it starts"],
)
def test_a_command_ends_quietly(number, place, code):
    ended = signalled(number, place, code, "evaluate", "paper-high", "--policy", "coordinated")
    said = [line for line in ended.stderr.splitlines() if not line.startswith(("Plan", "Flying"))]
    assert (ended.returncode, ended.stdout, said) == (128 + number, "", [])


def test_a_python_caller_gets_a_keyboard_interrupt_from_inside_a_kernel():
    code = "import satlock; satlock.plan('paper-high', progress=call_a_kernel)"
    ended = signalled(signal.SIGINT, IN_A_KERNEL, code)
    assert ended.stderr.endswith("\nKeyboardInterrupt\n") and "SystemError" not in ended.stderr


def disguise_it():
    try:
        ctrl_c()
    except KeyboardInterrupt as interrupt:
        raise SystemError("returned a result with an exception set") from interrupt


def fall_back():
    with contextlib.suppress(Exception):
        disguise_it()
    wait_for_ever()


def drop_it_in_a_finaliser():
    def generator():
        with contextlib.suppress(GeneratorExit):
            yield
        ctrl_c()

    next(generator())
    wait_for_ever()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("work", [disguise_it, fall_back, drop_it_in_a_finaliser])
def test_an_interrupt_is_neither_disguised_nor_lost(work):
    began_s, hook = time.monotonic(), sys.unraisablehook
    with pytest.raises(KeyboardInterrupt):
        interruptible(work)()
    assert time.monotonic() - began_s < 20
    assert sys.unraisablehook is hook


def test_an_import_is_left_to_finish(write, tmp_path, monkeypatch):
    write("interrupted.py", "import signal\nsignal.raise_signal(signal.SIGINT)\nwhole = True")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(KeyboardInterrupt):
        interruptible(__import__)("interrupted")
    assert sys.modules.pop("interrupted").whole


@pytest.mark.parametrize("stuck", [False, True])
def test_a_second_interrupt_cuts_tidying_short_only_if_it_is_stuck(stuck, monkeypatch):
    def work():
        try:
            ctrl_c()
        finally:
            ctrl_c()
            if stuck:
                threading.Event().wait(30)
            tidied.append(True)

    tidied = []
    monkeypatch.setattr(interrupts, "_PATIENCE_S", 0.05 if stuck else 30)
    with pytest.raises(KeyboardInterrupt):
        interruptible(work)()
    assert bool(tidied) != stuck


def test_a_callers_own_handler_still_decides():
    seen = []
    signal.signal(signal.SIGINT, lambda number, _: seen.append(number))
    interruptible(ctrl_c)()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    assert seen == [signal.SIGINT]


def test_a_public_function_can_be_pickled_and_called_on_any_thread():
    assert pickle.loads(pickle.dumps(satlock.load_scenario)) is satlock.load_scenario
    with ThreadPoolExecutor(1) as thread:
        assert thread.submit(satlock.load_scenario, "micius").result().name == "micius"


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
def test_a_worker_that_is_stopped_unwinds_even_if_its_job_falls_back(tmp_path):
    def job():
        try:
            with contextlib.suppress(BaseException):
                (tmp_path / "began").touch()
                wait_for_ever()
            wait_for_ever()
        finally:
            (tmp_path / "unwound").touch()

    results = in_forks([int, job], 1)
    next(results)
    wait_for((tmp_path / "began").exists)
    results.close()
    assert (tmp_path / "unwound").exists()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("forks", [sys.platform == "linux", False])
def test_no_worker_outlasts_an_interrupt_while_its_traceback_is_kept(forks, monkeypatch):
    def progress(done, total):
        if done == 3:
            ours = set(multiprocessing.active_children()) - strangers
            workers.extend(psutil.Process(one.pid) for one in ours)
            ctrl_c()

    # joblib keeps the workers of earlier calls, which only its own next call takes up.
    workers, strangers = [], set(multiprocessing.active_children() if forks else ())
    monkeypatch.setattr(parallel, "can_fork", lambda: forks)
    monkeypatch.setattr("joblib.cpu_count", lambda: 2)
    for name in "_WORTH_SPREADING_S", "_WORTH_LOADING_S":
        monkeypatch.setattr(parallel, name, 0)
    with pytest.raises(KeyboardInterrupt) as kept:
        interruptible(parallel.over_seeds)(
            lambda seed: time.sleep(3600 * (seed > 2)), range(6), None, progress
        )
    assert kept.traceback and workers
    assert not [one for one in workers if one.is_running()]
