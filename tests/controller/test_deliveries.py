"""A pairing becomes numbered deliveries, which name their bits and reach both stations."""

from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.key_rig import Rig, Terminal, block, plan_with
from satlock_controller.service.access import Sender, authorise
from satlock_controller.storage.deliveries import split_to_size
from satlock_core import limits
from satlock_core.wire import messages as m
from satlock_core.wire.bits import cut, joined, length_of, xor
from satlock_core.wire.client import request
from talking import at, say


@pytest.fixture
def rig(start):
    return lambda *pairings, **rules: Rig(
        start(plan_with(*pairings, **rules), policy="plan"), Terminal()
    )


def runs(side):
    return [(one.order, one.offset_bits, one.bits) for one in side.slices]


def orders(terminal):
    return [one for one in terminal.heard if isinstance(one, m.Deliver)]


def notices(status):
    return [notice.name for notice in status.unacknowledged]


def test_deliveries_take_the_oldest_bits_and_arrive_at_both_stations(rig):
    flight = rig((7, "A-B", 300), (8, "A-C", 1200))
    status = flight.fly_to(10)
    first, second = orders(flight.terminal)
    assert (first.number, second.number) == (1, 2)
    assert [runs(side) for side in first.sides] == [[(block(0), 0, 300)], [(block(1), 0, 300)]]
    assert runs(second.sides[0]) == [(block(0), 300, 700), (block(3), 0, 500)]
    assert (status.delivered_bits, status.confirmed_bits, status.arrived_bits) == (1500,) * 3
    assert (status.arrived, status.on_their_way) == ({"A-B": 300, "A-C": 1200}, ())
    assert [flight.stations[g].released for g in "ABC"] == [{1: 300, 2: 1200}, {1: 300}, {2: 1200}]
    assert not any(isinstance(one, m.Pair) for one in flight.terminal.heard)
    with_parity = [
        (h.station, h.number) for g in "ABC" for h in flight.stations[g].heard if h.parity
    ]
    assert with_parity == [("B", 1), ("C", 2)]


def test_neither_station_releases_while_the_other_is_away_and_a_restart_loses_nothing(rig):
    flight = rig((7, "A-B", 300))
    flight.away = {"B"}
    status = flight.fly_to(14)
    assert (status.confirmed_bits, status.arrived_bits, status.on_their_way_bits) == (300, 0, 300)
    assert [(one.state, one.waits_for) for one in status.on_their_way] == [("paired", ("B",))]
    assert status.alarms["stalled-delivery"] == ("B takes no deliveries",)
    assert not flight.stations["A"].released
    flight.controller.crash([], 0.0)
    flight.away = set()
    status = flight.fly_to(15)
    assert (status.arrived_bits, flight.stations["B"].heard[-1].parity) == (300, b"p" * 38)
    assert "stalled-delivery" not in status.alarms


def test_a_length_that_a_station_gives_in_time_counts_in_place_of_the_terminals(rig):
    flight = rig((7, "A-B", 2000))
    flight.fly_to(6)
    flight.stations["A"].lengths[block(0)] = 600
    flight.talk(flight.stations["A"].blocks())
    status = flight.fly_to(8)
    assert runs(orders(flight.terminal)[0].sides[0]) == [(block(0), 0, 600), (block(3), 0, 1000)]
    assert (status.arrived_bits, status.voided_bits, status.pools[0].lost_bits) == (1600, 0, 400)
    flight.talk(flight.terminal.inventory(0))
    assert flight.terminal.pools() == flight.pools()
    assert "pool-mismatch" not in flight.status().alarms


def test_a_length_that_comes_too_late_cuts_the_delivery_at_both_ends(rig):
    flight = rig((7, "A-B", 900))
    flight.fly_to(7)
    flight.stations["B"].lengths[block(1)] = 512
    status = flight.fly_to(8)
    assert flight.stations["A"].released == flight.stations["B"].released == {1: 512}
    assert (status.delivered_bits, status.arrived_bits, status.voided_bits) == (512, 512, 388)
    assert (status.progress["A-B"], notices(status)) == (512, ["voided-delivery"])


def test_a_block_that_a_station_never_gets_is_awaited_for_a_day_and_then_written_off(rig):
    flight = rig((7, "A-B", 1500))
    flight.fly_to(7)
    del flight.stations["B"].lengths[block(4)]
    assert flight.fly_to(12).on_their_way[0].waits_for == ("B",)
    say(flight.controller, m.Tick(time_ms=at(8) + 86_400_000))
    flight.talk(m.Heartbeat(satellites=(), delivery_stations=("B",)))
    assert flight.stations["A"].released[1] == flight.stations["B"].released[1] == 1000


def test_the_time_for_which_a_station_was_down_does_not_count_against_its_blocks(rig):
    flight = rig((7, "A-B", 500))
    flight.fly_to(7)
    flight.away, lengths, flight.stations["B"].lengths = {"B"}, flight.stations["B"].lengths, {}
    flight.fly_to(9)
    for hours, held in (25, {}), (26, lengths):
        say(flight.controller, m.Tick(time_ms=at(9) + hours * 3_600_000))
        flight.away, flight.stations["B"].lengths = set(), held
        flight.talk(m.Heartbeat(satellites=(), delivery_stations=("A", "B")))
    assert (flight.stations["B"].released[1], flight.status().voided_bits) == (500, 0)


def test_an_operator_voids_a_delivery_whose_slices_are_then_never_offered_again(rig):
    flight = rig((7, "A-B", 300), (9, "A-B", 100))
    flight.away = {"B"}
    flight.fly_to(8)
    assert "300 bits voided" in flight.reconcile(void=(1,))
    flight.away = set()
    status = flight.fly_to(10)
    assert runs(orders(flight.terminal)[-1].sides[0]) == [(block(0), 300, 100)]
    assert flight.stations["A"].released == flight.stations["B"].released == {1: 0, 2: 100}
    assert (status.delivered_bits, status.voided_bits) == (100, 300)
    with pytest.raises(m.Refused, match="no delivery 2 of S0 is on its way"):
        flight.reconcile(void=(2,))


def test_key_that_did_not_fit_or_was_tapped_is_discarded_and_never_named(rig):
    flight = rig((7, "A-B", 1200), pool_capacity_bits=1200)
    flight.fly_to(5)
    flight.qber = 0.3
    flight.fly_to(8)
    flight.talk(flight.terminal.inventory(0), flight.stations["C"].blocks())
    assert runs(orders(flight.terminal)[0].sides[0]) == [(block(0), 0, 1000), (block(3), 0, 200)]
    assert flight.terminal.pools() == flight.pools() == {"C": 1000}
    assert list(flight.stations["C"].lengths) == [block(2)]
    assert not flight.terminal.kept


def test_no_spent_key_is_left_on_any_device_after_the_mission(rig):
    flight = rig()
    status = flight.fly_to(42)
    assert status.arrived_bits == status.delivered_bits > 4000
    assert flight.terminal.pools() == flight.pools()
    assert not flight.terminal.kept
    assert sum(len(station.lengths) for station in flight.stations.values()) <= 3


@pytest.mark.parametrize(
    ("change", "reason"),
    [({"parity": b"short"}, "malformed"), ({"number": 9}, "unknown-delivery"), ({}, "mismatch")],
)
def test_a_parity_that_does_not_fit_its_order_is_refused(rig, change, reason):
    flight = rig((7, "A-B", 300))
    flight.fly_to(7)
    [order] = [
        one for one in say(flight.controller, m.Tick(time_ms=at(7))) if one.type == "deliver"
    ]
    [parity] = flight.terminal.answer(order)
    with pytest.raises(m.Refused) as refused:
        request(
            flight.controller,
            parity.model_copy(update=change or {"sides": order.sides[::-1]}),
            m.Ack,
        )
    assert (refused.value.reason, flight.status().confirmed_bits) == (reason, 0)


def test_a_key_answers_only_for_its_own_device():
    station = Sender("station", frozenset({"A"}))
    authorise(station, m.Heartbeat(satellites=(), delivery_stations=("A",)))
    for message in (
        m.Heartbeat(satellites=(), delivery_stations=("B",)),
        m.Consigned(station="B", satellite="S0", number=1, bits=0, done=True),
        m.Blocks(station="B", blocks=()),
        Terminal().inventory(0),
        m.Reconcile(satellite="S0", accept=True),
    ):
        with pytest.raises(m.Refused, match="forbidden"):
            authorise(station, message)


@given(st.lists(st.integers(1, 200_000), min_size=1, max_size=6), st.integers(1, 450))
def test_a_large_pairing_is_split_into_deliveries_that_fit_a_serial_frame(lengths, pieces):
    total = sum(lengths)
    edges = sorted({total * i // pieces for i in range(pieces + 1)})
    first = [m.Slice(order=f"{i:016x}", offset_bits=2**30, bits=n) for i, n in enumerate(lengths)]
    second = [m.Slice(order=f"{a:016x}", offset_bits=2**30, bits=b - a) for a, b in pairwise(edges)]
    split = list(split_to_size(first, second))
    for a, b in split:
        assert length_of(a) == length_of(b) <= limits.DELIVERY_BITS
        sides = m.Side(station="A" * 80, slices=a), m.Side(station="B" * 80, slices=b)
        parity = m.Parity(
            satellite="S", number=1, sides=sides, parity=bytes((length_of(a) + 7) // 8)
        )
        assert len(m.encode(parity)) <= limits.SERIAL_FRAME_BYTES
    for place, whole in enumerate((first, second)):
        ends = {one.order: one.offset_bits for one in whole}
        for one in (one for piece in split for one in piece[place]):
            assert one.offset_bits == ends[one.order]
            ends[one.order] += one.bits
        assert ends == {one.order: one.offset_bits + one.bits for one in whole}


@given(st.binary(min_size=1, max_size=9), st.data())
def test_bits_are_cut_and_joined_as_their_written_digits_are(data, draw):
    digits = "".join(f"{byte:08b}" for byte in data)
    spans = [sorted(draw.draw(st.tuples(*[st.integers(0, len(digits))] * 2))) for _ in range(3)]
    wanted = "".join(digits[a:b] for a, b in spans)
    made = joined((cut(data, a, b - a), b - a) for a, b in spans)
    assert "".join(f"{byte:08b}" for byte in made) == wanted + "0" * (-len(wanted) % 8)


def test_the_parity_on_the_protocol_page_is_the_xor_of_its_sides():
    sides = (
        joined([(cut(bytes.fromhex(key), at, 12), 12)]) for key, at in (("abcd", 0), ("1234", 4))
    )
    assert xor(*sides).hex() == "8880"
