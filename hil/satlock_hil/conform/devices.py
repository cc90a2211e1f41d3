"""The order in which each kind of device is checked, and what comes of it."""

import contextlib
import secrets
import shlex
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass

from satlock_core.errors import SatlockWarning
from satlock_hil.conform import station_key, terminal_key
from satlock_hil.conform.checks import DeviceKind
from satlock_hil.conform.claims import OF_CLAIMS, Claims
from satlock_hil.conform.exam import TEST_NAME, Exam, Line, Settings, Stopped
from satlock_hil.conform.flying import Flying
from satlock_hil.conform.pairing import OF_PAIRING, Pairing
from satlock_hil.conform.station_key import StationKey
from satlock_hil.conform.terminal_key import NoInventory, TerminalKey
from satlock_hil.judge.verdict import Verdict

_WATCHED_SLOTS = 2  # before anything is ordered, which is time for a person to stop the test
_FLUSH_S = 0.2


@dataclass(frozen=True)
class Conformance:
    """How one device did."""

    device: DeviceKind
    name: str
    """The name in its heartbeat, or nothing if none came."""
    verdict: Verdict
    left: list[str]
    """Notes on what the device is left with, and on any other device that was heard."""
    duration_s: float

    def junit(self) -> bytes:
        suite_name = f"conform {self.device} {self.name}".strip()
        return self.verdict.junit(suite_name, f"satlock.conform.{self.device}")

    def summary(self) -> dict[str, object]:
        verdict = self.verdict
        outcomes = {
            check: "failed" if failures else "skipped" if check in verdict.skipped else "passed"
            for check, failures in verdict.failures.items()
        }
        return {
            "device": self.device,
            "name": self.name,
            "passed": verdict.passed,
            "checks": outcomes,
            "failures": {check: lines for check, lines in verdict.failures.items() if lines},
            "skipped": verdict.skipped,
            "left": self.left,
            "duration_s": round(self.duration_s, 1),
        }


def check_device(
    kind: DeviceKind, line: Line, settings: Settings, announce: Callable[[str], None]
) -> Conformance:
    """Check the first device that is heard. However that ends, it is stopped and tidied."""
    exam, began_s = Exam(kind, line, settings, announce), time.monotonic()
    why = "where it points, and when, cannot be seen from the wire"
    try:
        announce(f"Waiting for a {kind} {line.describe()}")
        exam.await_device()
        exam.skip(["pointing"], why)
        exam.skip(["clock"], "the wire cannot prove it right, so compare it with UTC yourself")
        announce(f"Listening to {exam.name!r}, which will get its first order in two slots")
        exam.pause(_WATCHED_SLOTS * settings.slot_s)
        (_check_terminal if kind == "terminal" else _check_station)(exam)
        exam.require_alive()
    except Stopped as stopped:
        exam.skip_unreached(str(stopped))
        if exam.name:
            exam.left.append(
                f"The test ended when {stopped}, so {exam.name} may have missed the orders "
                "that stop it and discard this test's key. Make it safe by hand."
            )
    except BaseException:  # there will be no result to hold the notes
        for note in exam.left:
            warnings.warn(note, SatlockWarning, stacklevel=2)
        raise
    finally:
        time.sleep(_FLUSH_S)  # the last orders must leave before the line is closed
    if exam.others:
        others = ", ".join(map(repr, exam.others))
        exam.left.append(f"Also heard, and not tested: {others}. Only the first name is tested.")
    if exam.has_failed("clock"):
        del exam.verdict.skipped["clock"]
    failed = [check for check, failures in exam.verdict.failures.items() if failures]
    exam.skip_unreached(
        f"it needs what failed in {', '.join(failed)}"
        if failed
        else "the device takes no message that would show it"
    )
    return Conformance(kind, exam.name, exam.verdict, exam.left, time.monotonic() - began_s)


def _check_terminal(exam: Exam) -> None:
    takes_deliveries, given = exam.heartbeat.deliveries, exam.settings.stations
    run = TEST_NAME if takes_deliveries else f"{TEST_NAME}-{secrets.token_hex(3)}"
    stations = given or (f"{run}-a", f"{run}-b")
    flying, key, pairing = Flying(exam, stations), None, None
    if takes_deliveries:
        exam.skip(OF_PAIRING, "it takes deliveries in place of `pair`")
        with contextlib.suppress(NoInventory):
            key = TerminalKey(exam, flying, stations)
    else:
        exam.skip(terminal_key.OF_DELIVERIES, "its heartbeat does not say `deliveries`")
        if given and not exam.settings.empty_pools:
            why = "`pair` could use key that it holds for --stations; if none, give --empty-pools"
            exam.skip(OF_PAIRING, why)
        else:
            pairing = Pairing(exam, flying, stations)
    with contextlib.suppress(NoInventory):
        with contextlib.ExitStack() as tidying:
            if key:
                tidying.callback(key.tidy)
            tidying.callback(flying.tidy)
            flying.check()
            if holder := key or pairing:
                holder.check()
            flying.await_last_contact()
            mark = len(exam.heard)
            if restarted := exam.restart():
                flying.check_restart()
                if holder:
                    holder.check_restart()
            flying.shorten_last_contact(restarted=restarted)
            if key:
                key.check_start(mark if restarted else None)
        if key:
            key.check_other_key()
    if given and not takes_deliveries and flying.blocks():
        exam.left.append(
            f"{exam.name} has gained key for {' and '.join(given)} that its own controller's "
            "ledger lacks. Clear its pools, or run "
            f"`satlock reconcile {shlex.quote(exam.name)}`."
        )


def _check_station(exam: Exam) -> None:
    heartbeat, duties = exam.heartbeat, list[Claims | StationKey]()
    has_telescope = exam.name in (*heartbeat.stations, *heartbeat.troubles)
    if has_telescope:
        exam.note_revision(exam.send_timeline().revision)  # for its `terminals`
    if not exam.settings.claims:
        exam.skip(OF_CLAIMS, "--no-claims says that it serves no controller on board")
    elif has_telescope:
        duties.append(Claims(exam))
    else:
        exam.skip(OF_CLAIMS, "its heartbeat does not have it in `stations`")
    key = StationKey(exam) if exam.name in heartbeat.delivery_stations else None
    if key:
        duties.append(key)
    else:
        why = "its heartbeat does not have it in `delivery_stations`"
        exam.skip(station_key.OF_DELIVERIES, why)
    with contextlib.ExitStack() as tidying:
        for duty in duties:
            tidying.callback(duty.tidy)
            duty.check()
        if exam.restart():
            for duty in duties:
                duty.check_restart()
    if key:
        key.check_other_key()
