"""Books that differ from a satellite say so until an operator has put them right."""

import random
import shutil
from collections import Counter
from itertools import pairwise

import pytest

from controller.key_rig import ReleasedTerminal, Rig, Terminal, block, plan_with
from satlock_controller.storage.backup import back_up
from satlock_core.errors import InputError
from satlock_core.wire import messages as m
from satlock_core.wire.client import request
from talking import at, say


@pytest.fixture
def rig(start):
    return lambda terminal, *pairings: Rig(start(plan_with(*pairings), policy="plan"), terminal())


@pytest.fixture
def copy(tmp_path):
    """Copy the running controller's state, as a backup or as plain files."""

    def take(marked):
        (back_up if marked else shutil.copytree)(tmp_path / "state", tmp_path / "copy")

    return take


@pytest.fixture
def restore(in_memory, tmp_path):
    def start_from_the_copy(flight):
        flight.controller = in_memory(state=tmp_path / "copy", policy="plan")
        say(flight.controller, m.Tick(time_ms=at(flight.slot) - 1))

    return start_from_the_copy


def differs(status):
    return any(about.startswith("S0") for about in status.alarms.get("pool-mismatch", ()))


def corrections(flight):
    page = request(flight.controller, m.LedgerRequest(table="corrections"), m.LedgerPage)
    return [row[1:] for row in page.rows]


def totals_never_fell(terminal):
    sent = [{total.stations: total.bits for total in pair.totals} for pair in terminal.heard]
    return all(new.get(k, 0) >= bits for old, new in pairwise(sent) for k, bits in old.items())


def test_lost_blocks_are_not_paired_and_the_alarm_lasts_until_the_inventory_is_accepted(rig):
    flight = rig(Terminal, (8, "A-B", 500), (8, "B-C", 200))
    flight.fly_to(7)
    flight.terminal.lose("A")
    flight.talk(flight.terminal.inventory(0))
    flight.controller.crash([], 0.0)
    status = flight.fly_to(24)
    assert status.alarms["pool-mismatch"] == (
        "S0: it holds 0 bits for A, where the ledger has 2000",
    )
    assert (status.arrived, status.voided_bits) == ({"A-B": 500, "B-C": 200}, 0)
    assert (status.pools[0].left_bits, status.pools[0].doubted_bits) == (2500, 2000)
    assert flight.books().pools[0].terminal_bits == 500
    flight.reconcile(accept=True, note="a reset")
    assert flight.pools() == flight.terminal.pools()
    assert "pool-mismatch" not in flight.fly_to(25).alarms
    assert corrections(flight) == [("local", "a reset", "S0", "A", "lost", 2000)]


def test_a_delivery_from_a_store_that_was_lost_unannounced_is_not_counted(rig):
    flight = rig(Terminal, (8, "A-B", 500), (9, "A-C", 500))
    flight.fly_to(7)
    flight.terminal.lose("A")
    status = flight.fly_to(12)
    assert (status.delivered_bits, status.voided_bits) == (0, 500)
    assert differs(status)
    flight.reconcile(accept=True)
    assert flight.pools() == flight.terminal.pools() == {"B": 1500, "C": 2000}


def test_the_key_of_a_satellite_that_is_never_heard_again_can_be_written_off(rig):
    flight = rig(Terminal, (8, "A-B", 500))
    flight.fly_to(7)
    flight.away = {"S0"}
    flight.controller.crash([], 0.0)
    assert flight.fly_to(12).on_their_way[0].number is None
    flight.reconcile(pools={"A": 0, "B": 0, "C": 0})
    status = flight.fly_to(42)
    assert (status.delivered_bits, status.voided_bits, flight.pools()) == (0, 500, {})
    assert "unconfirmed-pairing" not in status.alarms


def test_an_inventory_that_was_made_before_a_report_is_not_held_against_it(rig):
    flight = rig(Terminal)
    flight.fly_to(3)
    [asked, _] = say(flight.controller, flight.terminal.inventory(0))
    late = flight.terminal.inventory(asked.token)
    flight.away = {"S0"}
    flight.fly_to(6)
    first = late.model_copy(update={"held": late.held[:1], "parts": 2})
    flight.talk(late.model_copy(update={"held": late.held[1:], "part": 2, "parts": 2}), first)
    assert flight.books().inventory_ms == at(5)
    assert not flight.books().differences


@pytest.mark.parametrize("marked", [True, False])
def test_a_restored_ledger_takes_back_what_happened_since(rig, copy, restore, marked):
    flight = rig(Terminal, (4, "A-B", 100), (7, "A-B", 300), (23, "B-C", 400), (23, "A-C", 1500))
    flight.fly_to(5)
    copy(marked)
    flight.fly_to(21)
    flight.talk(flight.terminal.inventory(0))  # so that it forgets the second delivery
    flight.qber, flight.away = 0.3, {"C"}
    flight.fly_to(22)
    flight.qber = 0.01
    flight.fly_to(24)
    restore(flight)
    flight.away = set()
    status = flight.fly_to(26)
    assert differs(status)
    assert ("restored" in [notice.name for notice in status.unacknowledged]) == marked
    assert flight.books().unknown == (3, 4)
    flight.reconcile(accept=True)
    status = flight.fly_to(27)
    assert not differs(status)
    assert flight.pools() == flight.terminal.pools()
    assert status.demands == flight.terminal.totals
    assert flight.stations["C"].released.items() >= {3: 400, 4: 1500}.items()
    assert not any(name == block(21) for name, _ in flight.terminal.held)
    flight.fly_to(42)
    released = [station.released for station in flight.stations.values()]
    for number in range(1, flight.terminal.last_number + 1):
        assert len({own[number] for own in released if number in own}) <= 1


def test_a_backup_that_the_terminal_bears_out_needs_no_operator(rig, copy, restore):
    flight = rig(Terminal, (9, "A-B", 100))
    flight.fly_to(7)
    copy(marked=True)
    restore(flight)
    assert {pool.left_bits - pool.doubted_bits for pool in flight.status().pools} == {0}
    status = flight.fly_to(10)
    assert (status.arrived_bits, differs(status)) == (100, False)


def test_a_backup_replaces_nothing(rig, tmp_path):
    rig(Terminal)
    with pytest.raises(InputError, match="exists; give a new or an empty folder"):
        back_up(tmp_path / "state", tmp_path / "state")
    with pytest.raises(InputError, match=r"holds no ledger\.sqlite"):
        back_up(tmp_path, tmp_path / "copy")


@pytest.mark.parametrize(
    ("terminal", "fields", "reason"),
    [
        (Terminal, {"pools": {"A": 1}}, "takes-deliveries"),
        (ReleasedTerminal, {"accept": True}, "no-inventory"),
        (ReleasedTerminal, {"pools": {"Z": 1}}, "unknown-name"),
        (ReleasedTerminal, {"paired": {"A-Z": 1}}, "unknown-name"),
        (ReleasedTerminal, {}, "malformed"),
    ],
)
def test_a_request_that_cannot_be_met_changes_nothing(rig, terminal, fields, reason):
    flight = rig(terminal)
    before = flight.fly_to(7).pools
    with pytest.raises(m.Refused) as refused:
        flight.reconcile(**fields)
    assert (refused.value.reason, flight.status().pools) == (reason, before)


def test_a_short_sum_confirms_no_demand_that_may_have_gone_without(rig):
    flight = rig(ReleasedTerminal, (8, "A-B", 300), (9, "B-C", 300))
    flight.fly_to(7)
    flight.terminal.lose("A")
    assert flight.fly_to(10).confirmed_bits == 300
    page = request(flight.controller, m.LedgerRequest(table="pairings"), m.LedgerPage)
    assert [row[page.columns.index("confirmed_ms")] for row in page.rows] == [None, None]
    assert flight.books().proven == {"A-B": 0, "B-C": 0}


@pytest.mark.parametrize("paired", [{}, {"A-B": 0, "B-C": 300}])
def test_a_released_terminal_that_lost_key_gets_no_more_orders_until_reconciled(rig, paired):
    flight = rig(ReleasedTerminal, (8, "A-B", 300), (9, "B-C", 300), (16, "A-C", 700))
    flight.fly_to(7)
    flight.terminal.lose("A")
    flight.fly_to(15)
    flight.controller.crash([], 0.0)
    status = flight.fly_to(17)
    assert "S0: it says that it has paired 300 bits, of 600" in status.alarms["pool-mismatch"][0]
    assert status.delivered_bits == 600
    flight.reconcile(pools={"A": 0, **flight.terminal.pools()}, paired=paired)
    status = flight.fly_to(18)
    assert (status.delivered_bits, status.confirmed_bits, status.voided_bits) == (300, 300, 300)
    assert not differs(status) and "unconfirmed-pairing" not in status.alarms
    status = flight.fly_to(42)
    assert flight.pools() == flight.terminal.pools()
    assert (status.demands, differs(status)) == (flight.terminal.totals, False)
    assert totals_never_fell(flight.terminal)


def test_a_released_terminal_that_was_only_slow_is_trusted_again(rig):
    flight = rig(ReleasedTerminal, (8, "A-B", 300))
    flight.fly_to(7)
    hidden = flight.terminal.left.pop("A")
    assert differs(flight.fly_to(14))
    flight.terminal.left["A"] = hidden
    assert "pool-mismatch" not in flight.fly_to(15).alarms


def test_a_released_terminals_total_does_not_fall_when_a_backup_is_restored(rig, copy, restore):
    flight = rig(ReleasedTerminal, (4, "A-B", 100), (7, "A-B", 300), (8, "B-C", 400))
    flight.fly_to(5)
    copy(marked=True)
    flight.fly_to(23)
    restore(flight)
    assert differs(flight.fly_to(30))
    flight.reconcile(pools=dict(flight.terminal.pools()), paired=dict(flight.terminal.totals))
    status = flight.fly_to(42)
    assert totals_never_fell(flight.terminal)
    assert flight.pools() == flight.terminal.pools()
    assert (status.demands, differs(status)) == (flight.terminal.totals, False)


@pytest.mark.parametrize("marked", [True, False])
def test_pools_alone_mend_a_released_terminals_books_after_a_restore(rig, copy, restore, marked):
    flight = rig(ReleasedTerminal, (4, "A-B", 100), (7, "B-C", 300))
    flight.fly_to(5)
    copy(marked)
    flight.fly_to(8)
    flight.terminal.answer(
        m.Pair(satellite="S0", totals=(m.PairTotal(stations=("B", "C"), bits=500),))
    )
    restore(flight)
    assert differs(flight.fly_to(14))
    flight.reconcile(pools=dict(flight.terminal.pools()))
    status = flight.fly_to(23)
    assert flight.pools() == flight.terminal.pools()
    assert not differs(status) and "unconfirmed-pairing" not in status.alarms


@pytest.mark.parametrize("terminal", [Terminal, ReleasedTerminal])
@pytest.mark.parametrize("seed", [0, 1, 12, 22, 72, 75])
def test_after_any_mishaps_reconciling_makes_the_books_agree(rig, copy, restore, terminal, seed):
    rng = random.Random(seed)
    due = [
        (rng.randrange(3, 30), rng.choice(["A-B", "B-C", "A-C"]), rng.randrange(1, 900))
        for _ in range(8)
    ]
    flight, (copied, restored) = rig(terminal, *sorted(due)), sorted(rng.sample(range(3, 45), 2))

    def put_right():
        if terminal is Terminal:
            flight.talk(flight.terminal.inventory(0))
            flight.reconcile(accept=True)
        else:
            totals = {name: flight.terminal.totals[name] for name in ("A-B", "B-C", "A-C")}
            flight.reconcile(pools={g: flight.terminal.left[g] for g in "ABC"}, paired=totals)

    for slot in range(1, 30):
        flight.away = {name for name in ("S0", "A", "B", "C") if slot > 1 and rng.random() < 0.2}
        flight.fly_to(slot)
        flight.away = set()
        if slot == copied:
            copy(marked=rng.random() < 0.5)
        elif slot == restored:
            restore(flight)
        elif (luck := rng.random()) < 0.06:
            flight.terminal.lose(rng.choice("ABC"))
        elif luck < 0.15:
            flight.controller.crash([], 0.0)
        elif luck < 0.4 and differs(flight.status()):
            flight.talk(flight.terminal.heartbeat())
            put_right()
    flight.fly_to(32)
    put_right()
    status = flight.fly_to(44)
    assert not differs(status) and "unconfirmed-pairing" not in status.alarms
    assert flight.pools() == flight.terminal.pools()
    assert +Counter(status.demands) == +flight.terminal.totals
    assert (status.confirmed_bits, status.on_their_way) == (status.delivered_bits, ())
    for number in range(1, 1 + getattr(flight.terminal, "last_number", 0)):
        released = [s.released[number] for s in flight.stations.values() if s.released.get(number)]
        assert released == released[:1] * 2
