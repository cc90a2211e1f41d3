"""Books that differ from a satellite say so until an operator has put them right."""

import random
import shutil
from collections import Counter
from dataclasses import replace
from itertools import pairwise

import pytest

from controller.key_rig import ReleasedTerminal, Rig, Terminal, block, plan_with
from satlock_controller.storage.backup import back_up
from satlock_core.errors import InputError
from satlock_core.wire import messages as m
from satlock_core.wire.client import request
from talking import at, report, say, with_use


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
    assert status.alarms["pool-mismatch"] == ("S0: it lacks 2000 bits for A",)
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
    flight.reconcile(write_off=("A", "B", "C"))
    status = flight.fly_to(42)
    assert (status.delivered_bits, status.voided_bits, flight.pools()) == (0, 500, {})
    assert "unconfirmed-pairing" not in status.alarms


def test_an_inventory_that_was_made_before_a_report_is_not_held_against_it(rig):
    flight = rig(Terminal)
    flight.fly_to(3)
    [asked, _] = say(flight.controller, flight.terminal.inventory(0))
    late = flight.terminal.inventory(asked.token)
    flight.terminal.answer = lambda _: []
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


def test_an_adopted_delivery_is_pending_until_it_arrives(start, copy, restore):
    plan = plan_with((7, "A-B", 1500))
    plan = replace(with_use(plan, 720.0, 100.0), pairings=plan.pairings)
    flight = Rig(start(plan, policy="plan"), Terminal())
    flight.fly_to(7)
    copy(marked=True)
    flight.away = {"B"}
    flight.fly_to(8)
    restore(flight)
    flight.talk(flight.terminal.heartbeat())
    say(flight.controller, m.Reconcile(satellite="S0", accept=True))
    status, flight.away = flight.status(), set()
    assert [one.state for one in status.on_their_way] == ["ordered"]
    before = status.stocks[0]
    assert (before.pending_bits, before.counted_bits) == (1500, before.bits + 1500)
    status = flight.fly_to(11)
    after = status.stocks[0]
    assert flight.stations["B"].released[1] == 1500
    assert (after.pending_bits, after.bits + after.served_bits) == (0, 100 + status.arrived_bits)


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
        (Terminal, {"pools": {"A": 0}}, "takes-deliveries"),
        (ReleasedTerminal, {"write_off": ("A",)}, "no-inventory"),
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
@pytest.mark.parametrize("seed", [0, 12, 22, 72, 75, 93])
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


def holding_back(flight, is_late):
    """Keep the first matching report from the controller, and return the list that gets it."""
    talk, late = flight.talk, []

    def talk_without_it(*messages):
        if not late and messages and isinstance(messages[0], m.Report) and is_late(messages[0]):
            late.append(messages[0])
        else:
            talk(*messages)

    flight.talk = talk_without_it
    return late


def test_a_mistyped_total_is_refused_or_can_be_corrected(rig):
    flight = rig(ReleasedTerminal, (8, "A-B", 300), (12, "A-C", 1000))
    flight.fly_to(10)
    with pytest.raises(m.Refused, match="its sums have proved 300 bits for A-B"):
        flight.reconcile(paired={"A-B": 30})
    flight.reconcile(paired={"A-B": 30_000})
    assert "A-B: 29700 bits voided" in flight.reconcile(paired={"A-B": 300})
    assert flight.fly_to(14).demands == flight.terminal.totals == {"A-B": 300, "A-C": 1000}
    assert flight.pools() == flight.terminal.pools()


def test_totals_that_do_not_make_the_terminals_sum_are_refused(rig):
    flight = rig(ReleasedTerminal, (8, "A-B", 300))
    flight.fly_to(7)
    flight.terminal.lose("A")
    flight.fly_to(15)
    with pytest.raises(m.Refused, match="come to 3000 bits, but its last sum was 0"):
        flight.reconcile(pools={"A": 0}, paired={"A-B": 3000})
    with pytest.raises(m.Refused, match="no pool would change, and A, C are in doubt too"):
        flight.reconcile(pools={"B": flight.pools()["B"]})
    assert flight.reconcile(pools={"A": 0}).endswith("Taken as the ledger has them: B, C")


def test_a_pool_that_is_set_by_hand_settles_the_held_report_whose_key_it_includes(
    rig, copy, restore
):
    flight = rig(ReleasedTerminal)
    flight.fly_to(2)
    copy(marked=True)
    flight.fly_to(4)
    restore(flight)
    flight.talk(report(3, "A", relay="stored"))
    assert [pool.station for pool in flight.books().pools] == ["A", "B", "C"]
    flight.reconcile(pools=dict(flight.terminal.pools()))
    status = flight.status()
    assert (status.held_reports, "held-report" in status.alarms) == (0, False)


def test_a_block_that_is_never_reported_is_shown_and_can_be_accepted_after_an_hour(rig):
    flight = rig(Terminal)
    late, stated = holding_back(flight, lambda _: True), flight.terminal.inventory

    def unreceipted(token):
        held = (h.model_copy(update={"receipted": h.order != block(0)}) for h in stated(token).held)
        return stated(token).model_copy(update={"held": tuple(held)})

    flight.terminal.inventory = unreceipted
    flight.fly_to(35)
    flight.talk(flight.terminal.inventory(0))
    assert not differs(flight.status())
    assert (flight.pools()["A"], flight.books().pools[0].terminal_bits) == (2000, 3000)
    flight.reconcile(accept=True)
    flight.talk(*late)
    assert flight.pools() == flight.terminal.pools()


def test_a_voided_part_that_is_made_up_before_its_keys_report_comes_is_no_mismatch(rig):
    flight = rig(ReleasedTerminal, (8, "A-B", 300), (22, "B-C", 100))
    flight.fly_to(7)
    flight.terminal.lose("A")
    flight.fly_to(15)
    flight.reconcile(pools={"A": 0})
    late = holding_back(flight, lambda report: report.target == "A")
    flight.fly_to(23)
    flight.talk(*late)
    status = flight.fly_to(42)
    assert (differs(status), status.demands) == (False, flight.terminal.totals)


def test_a_late_report_fits_a_full_pool_that_has_been_set_by_hand_since(start):
    plan = plan_with((8, "A-B", 1000), (12, "A-B", 1000), pool_capacity_bits=1000)
    flight = Rig(start(plan, policy="plan"), ReleasedTerminal())
    late = holding_back(flight, lambda _: True)
    flight.fly_to(10)
    flight.reconcile(pools={"A": 1000, "B": 1000})
    flight.fly_to(14)
    assert [reply.type for reply in say(flight.controller, *late)] == ["receipt"]


def test_counting_a_report_again_costs_no_other_block_its_key(rig):
    flight = rig(Terminal)
    flight.fly_to(7)
    flight.stations["A"].lengths[block(0)] = 600
    flight.talk(flight.stations["A"].blocks())
    flight.talk(report(0, "A", 900, relay="stored"))
    assert flight.pools()["A"] == 1600
    flight.talk(m.Ruling(number=1, action="accept"), flight.terminal.inventory(0))
    assert flight.pools()["A"] == flight.terminal.pools()["A"] == 1600


def test_a_delivery_whose_station_died_in_mid_release_can_be_voided(rig):
    flight = rig(Terminal, (8, "A-B", 300))
    answer = flight.stations["B"].answer
    flight.stations["B"].answer = lambda one: [] if getattr(one, "keep_bits", 0) else answer(one)
    assert "stalled-delivery" in flight.fly_to(16).alarms
    flight.away = {"B"}
    flight.reconcile(void=(1,))
    status = flight.fly_to(17)
    assert ("stalled-delivery" in status.alarms, status.on_their_way) == (False, ())
    assert "S0-1.key at A or B may have no twin" in status.unacknowledged[0].detail


def test_a_backup_asks_the_stations_again_what_they_hold(rig, copy, restore):
    flight = rig(Terminal, (8, "A-B", 300))
    flight.away = {"B"}
    flight.fly_to(10)
    copy(marked=True)
    flight.reconcile(void=(1,))
    restore(flight)
    flight.away = set()
    flight.fly_to(12)
    assert flight.stations["A"].released == flight.stations["B"].released == {1: 0}


def test_a_backup_taken_during_a_mismatch_sends_no_lower_total(rig, copy, restore):
    flight = rig(ReleasedTerminal, (8, "A-B", 300), (17, "B-C", 400))
    flight.fly_to(7)
    hidden = flight.terminal.left.pop("A")
    flight.fly_to(14)
    copy(marked=True)
    flight.terminal.left["A"] = hidden
    flight.fly_to(19)
    restore(flight)
    flight.fly_to(20)
    assert totals_never_fell(flight.terminal)


def test_a_terminal_that_goes_back_to_pair_can_be_reconciled(rig):
    flight = rig(Terminal, (8, "B-C", 300))
    flight.fly_to(7)
    flight.terminal.lose("A")
    flight.talk(flight.terminal.inventory(0))
    flight.away, flight.terminal = {"S0"}, ReleasedTerminal()
    flight.terminal.left.update(B=2000, C=2000)
    flight.fly_to(9)
    flight.away = set()
    flight.fly_to(10)
    flight.reconcile(pools={"A": 0, "B": 2000, "C": 2000})
    status = flight.fly_to(42)
    assert (differs(status), status.on_their_way) == (False, ())
    assert status.demands == flight.terminal.totals


def test_an_adopted_number_is_not_given_again_when_the_terminal_forgets_it(rig, copy, restore):
    flight = rig(Terminal, (8, "A-B", 300), (24, "A-C", 100))
    flight.fly_to(7)
    copy(marked=True)
    flight.away = {"A", "B", "C"}
    flight.fly_to(10)
    restore(flight)
    flight.talk(flight.terminal.heartbeat())
    flight.reconcile(accept=True)
    flight.terminal = Terminal()
    flight.controller.crash([], 0.0)
    flight.fly_to(13)
    flight.reconcile(accept=True)
    assert [one.number for one in flight.fly_to(26).on_their_way] == [1, 2, 3]


def test_key_whose_report_came_too_late_is_adopted_and_then_takes_no_ruling(start):
    flight = Rig(start(plan_with(), policy="plan", keep_slots=2), Terminal())
    holding_back(flight, lambda _: True)
    flight.fly_to(8)
    unordered = report(7, "B", relay="stored")
    flight.terminal.gain(unordered)
    flight.talk(unordered)
    asked = say(flight.controller, flight.terminal.inventory(0))[0]
    stated = flight.terminal.inventory(asked.token)
    held = tuple(one.model_copy(update={"receipted": one.order != block(0)}) for one in stated.held)
    flight.talk(stated.model_copy(update={"held": held}))
    flight.reconcile(accept=True)
    assert (flight.pools(), flight.status().held_reports) == (flight.terminal.pools(), 0)
    with pytest.raises(m.Refused, match="has taken that contact's key from an inventory"):
        request(flight.controller, m.Ruling(number=1, action="reject"), m.Done)
