"""A long history changes neither what the ledger answers, nor the work that it takes."""

import contextlib

import numpy as np
import pytest

from satlock_controller.service.alarms import Notices
from satlock_controller.service.confirmations import Confirmations
from satlock_controller.storage.ledger import Ledger, SlotRow
from satlock_controller.storage.orders import Order
from satlock_controller.storage.pools import CountedReport
from satlock_controller.storage.totals import PairingRow
from satlock_core.wire.messages import Paired
from satlock_core.wire.revisions import Revision


@contextlib.contextmanager
def opened(folder, keep_slots=10**6):
    ledger = Ledger(folder, keep_slots)
    with contextlib.closing(ledger.database):
        ledger.database.read("PRAGMA synchronous = OFF")
        yield ledger


def order(ledger, start_ms, bits=5, satellite="S", station="A"):
    names = "id", "plan", "stored", station, None, station, None
    ledger.add_orders(
        [Order(start_ms, satellite, start_ms + 8, *names, 9, None, 1, bits)], Revision()
    )


def answer(ledger, start_ms, satellite="S"):
    counts = 30, 0.01, 10, "stored", 10
    report = CountedReport(start_ms, satellite, "A", *counts, start_ms + 8, "plan", None, 0)
    ledger.totals.count(report)


@pytest.mark.parametrize("seed", range(5))
def test_a_running_ledger_answers_as_a_reading_of_all_its_rows_does(tmp_path, seed):
    rng, now_ms = np.random.default_rng(seed), 100
    with opened(tmp_path, keep_slots=12) as ledger:
        read = ledger.database.read
        for _ in range(300):
            start_ms, satellite = (
                now_ms + 10 * int(rng.integers(-4, 3)),
                str(rng.choice(["S", "T"])),
            )
            match rng.integers(8):
                case 0 | 1:
                    order(ledger, start_ms, int(rng.integers(3)), satellite, rng.choice(["A", "B"]))
                case 2:
                    answer(ledger, start_ms, satellite)
                case 3:
                    ledger.void_slots_after(now_ms := now_ms - 20)
                case _:
                    now_ms += 10
                    plan, model = (
                        f"plan {rng.integers(9)}",
                        rng.choice([None, "model"], p=[0.9, 0.1]),
                    )
                    ledger.add_slot(SlotRow(now_ms, now_ms + 10, plan, model, b""), [])
            if rng.random() < 0.5:
                answered = set(read("SELECT time_ms, satellite FROM reports"))
                assert sorted(ledger.awaited_bits(now_ms)) == sorted(
                    (one.satellite, one.target, one.estimated_bits)
                    for one in map(Order._make, read("SELECT * FROM orders"))
                    if one.end_ms <= now_ms and one.estimated_bits and one[:2] not in answered
                )
                used = {name for row in read("SELECT plan, model FROM slots") for name in row}
                assert ledger.uploads_in_use() - {""} == used - {None}


def test_a_contact_takes_as_many_database_steps_after_hundreds_as_after_a_few(tmp_path):
    def steps_for(number):
        start_ms, steps = 10 * number, []
        ledger.database._db.set_progress_handler(lambda: steps.append(1), 1)
        order(ledger, start_ms)
        ledger.add_slot(SlotRow(start_ms, start_ms + 10, "plan", None, b""), [])
        ledger.awaited_bits(start_ms + 9)
        if number:  # the first is never answered
            answer(ledger, start_ms)
            ledger.totals.add_pairings(
                "plan", start_ms + 9, [PairingRow("S", "A-B", ("A", "B"), 1)]
            )
            ledger.totals.unconfirmed_since_ms("S")
            confirmations.receive(Paired(satellite="S", bits=number), start_ms + 9, 10)
        ledger.uploads_in_use()
        return len(steps)

    with opened(tmp_path) as ledger:
        confirmations = Confirmations(ledger, Notices(ledger.trail), 0)
        steps = [steps_for(number) for number in range(300)]
    assert steps[-1] <= steps[5]
