"""The ledger's file: full disks, damage and older formats."""

import contextlib
import re
import resource
import shutil
import sqlite3
from pathlib import Path

import pytest

import satlock
from compatibility.released import V1
from satlock.flights.child_process import COMMAND
from satlock.flights.controller_process import ControllerProcess
from satlock_controller.service.settings import Settings
from satlock_controller.storage import database
from satlock_core.wire import messages as m
from satlock_core.wire.client import Connection, ask_status
from talking import SLOT_MS, STEADY, at, fly, report, say

# Python ignores the signal that a file over the limit brings, so writes simply fail.
ON_A_FULL_DISK = "prlimit", "--fsize=1:", *COMMAND


@pytest.mark.parametrize("stopped_by", ["a signal", "a crash", "the first release"])
def test_it_starts_on_a_disk_that_filled_while_it_was_stopped_and_recovers(tmp_path, stopped_by):
    settings = Settings(tmp_path / "state", clock="bench")
    if stopped_by == "the first release":
        shutil.copytree(V1 / "state", settings.state)
    else:
        with ControllerProcess(settings) as daemon, Connection(daemon.address) as wire:
            satlock.upload(STEADY, daemon.address)
            say(wire, m.Tick(time_ms=at(-1)))
            fly(wire, 0)
            say(wire, report(0))
            if stopped_by == "a crash":
                daemon.process.kill()
    delivered = sum(
        row["bits"] for row in satlock.ledger(shutil.copytree(settings.state, tmp_path / "copy"))
    )
    with ControllerProcess(settings, ON_A_FULL_DISK) as daemon, Connection(daemon.address) as wire:
        status = ask_status(wire)
        assert (status.delivered_bits, "ledger" in status.alarms) == (delivered, True)
        slot_ms = (status.time_ms - status.plan.start_ms) // status.slot if status.slot else SLOT_MS
        next_ms = status.time_ms + slot_ms
        say(wire, m.Tick(time_ms=next_ms))
        assert ask_status(wire).slot == status.slot + 1
        resource.prlimit(
            daemon.process.pid, resource.RLIMIT_FSIZE, resource.getrlimit(resource.RLIMIT_FSIZE)
        )
        say(wire, m.Tick(time_ms=next_ms + slot_ms))
        assert "ledger" not in ask_status(wire).alarms
    with contextlib.closing(sqlite3.connect(settings.state / "ledger.sqlite")) as db:
        assert db.execute(
            "SELECT COUNT(*) FROM slots WHERE time_ms >= ?", (next_ms,)
        ).fetchone() == (2,)


def spoil_the_last_slot(path):
    with contextlib.closing(sqlite3.connect(path)) as db, db:
        db.execute("UPDATE slots SET record = x'00'")


@pytest.mark.parametrize(
    "harm",
    [
        lambda path: path.unlink(),
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(b"junk" * 3000),
        lambda path: path.write_bytes(path.read_bytes()[:9000]),
        lambda path: path.write_bytes(
            path.read_bytes()[:8192] + b"\xff" * 8192 + path.read_bytes()[16384:]
        ),
        spoil_the_last_slot,
    ],
    ids=["missing", "empty", "junk", "cut", "overwritten", "record"],
)
def test_a_damaged_or_missing_ledger_gets_one_message_and_is_left_alone(
    start, in_memory, tmp_path, harm
):
    controller, path = start(), tmp_path / "state/ledger.sqlite"
    fly(controller, 0)
    controller.close()
    harm(path)
    left = path.exists() and path.read_bytes()
    for _ in range(2):
        with pytest.raises(satlock.InputError, match=r"ledger\.sqlite: .*restore the folder"):
            in_memory()
    assert (path.exists() and path.read_bytes()) == left


def test_a_released_ledger_exports_without_being_changed_and_gains_its_orders(tmp_path):
    state = shutil.copytree(V1 / "state", tmp_path / "state")
    before = (state / "ledger.sqlite").read_bytes()
    orders, reports = (
        {(row["time"], row["satellite"]) for row in satlock.ledger(state, table)}
        for table in ("orders", "reports")
    )
    assert set() < reports < orders
    assert (state / "ledger.sqlite").read_bytes() == before


def test_no_statement_needs_sqlite_3_35():
    sources = "".join(path.read_text() for path in Path(database.__file__).parent.glob("*.py"))
    assert "ON CONFLICT (" in sources
    assert not re.search("ON CONFLICT DO|RETURNING|DROP COLUMN|STRICT|MATERIALIZED", sources)
