"""The daemon's loop in simulated time, in which only waiting and replies to readers take any."""

import contextlib
import threading
from itertools import repeat
from types import SimpleNamespace

import pytest
import zmq

from satlock_controller.process import daemon
from satlock_core.plan.plan_file import encode_plan
from satlock_core.wire import messages as m
from satlock_core.wire.client import content_id, send_upload
from support import START_MS
from talking import STEADY, say

READS = m.StatusRequest(), m.OverviewRequest(), m.LedgerRequest(table="orders")
STATUS, PING = m.StatusRequest(), m.Ping(token=1)


class Simulation:
    """The loop's socket and its clock. Times count from the start of the plan."""

    curve_server = False

    def __init__(self, arrivals, reply_ms, until_ms):
        self._arrivals = sorted(arrivals, key=lambda one: one[0])
        self._replies_ms = iter(reply_ms) if isinstance(reply_ms, list) else repeat(reply_ms)
        self._until_ms, self._time_ms = until_ms, -1
        self.stop, self.sent = threading.Event(), []

    def now_ms(self):
        return START_MS + self._time_ms

    def follow_step(self):
        return 0

    def poll(self, wait_ms):
        next_ms = self._arrivals[0][0] if self._arrivals else self._until_ms
        self._time_ms = max(self._time_ms, min(self._time_ms + wait_ms, next_ms))
        if self._time_ms >= self._until_ms:
            self.stop.set()
        return next_ms <= self._time_ms

    def recv_multipart(self, flags, copy):
        if not self._arrivals or self._arrivals[0][0] > self._time_ms:
            raise zmq.Again
        _, route, message = self._arrivals.pop(0)
        return [
            SimpleNamespace(bytes=part, get=lambda _: -1) for part in (route, m.encode(message))
        ]

    def send_multipart(self, parts):
        route, message = parts[0], m.decode(parts[1])
        if isinstance(message, m.Status | m.Overview | m.LedgerPage):
            self._time_ms += next(self._replies_ms)
        self.sent.append((self._time_ms, route, message))

    def heard(self, route):
        return [(time_ms, one.type) for time_ms, to, one in self.sent if to == route]

    def late_ms(self):
        """Return how long after its start each slot was first commanded."""
        first = {one.time_ms: ms for ms, _, one in self.sent[::-1] if isinstance(one, m.Command)}
        return [START_MS + first[start_ms] - start_ms for start_ms in sorted(first)]


@pytest.fixture
def fly(in_memory):
    def flown(arrivals, slot_ms, reply_ms, slots=4):
        controller = in_memory(policy="greedy")
        send_upload(controller, encode_plan(STEADY.moved(START_MS, slot_ms)))
        say(controller, m.Tick(time_ms=START_MS - 1))
        beats = [(n * slot_ms - 1, b"S0", m.Heartbeat(satellites=("S0",))) for n in range(slots)]
        world = Simulation([*beats, *arrivals], reply_ms, slots * slot_ms - 1)
        with contextlib.closing(controller):
            daemon._loop(
                controller.service, world, world, None, None, world.stop, threading.Event()
            )
        return world

    return flown


@pytest.mark.parametrize("read", READS, ids=lambda read: read.type)
def test_even_a_first_read_just_before_a_slot_waits_and_keeps_its_order(fly, read):
    world = fly([(119_900, b"reader", read), (119_900, b"reader", PING)], 120_000, reply_ms=300)
    assert world.late_ms() == [0] * 4
    (answered_ms, _), barrier = world.heard(b"reader")
    assert (answered_ms, barrier) == (120_300, (120_300, "ping"))


def test_a_read_waits_for_as_long_as_its_kind_has_lately_needed_and_no_other_does(fly):
    arrivals = [(n, b"reader", STATUS) for n in (10_000, 50_000, 118_500)]
    world = fly([*arrivals, (236_500, b"other", m.OverviewRequest())], 120_000, reply_ms=2000)
    assert world.late_ms() == [0] * 4
    assert [time_ms for time_ms, _ in world.heard(b"reader")] == [12_000, 52_000, 122_000]
    assert world.heard(b"other") == [(238_500, "overview")]


def test_one_slow_reply_among_quick_ones_puts_no_others_off(fly):
    arrivals = [(n, b"reader", STATUS) for n in (10, 20, 150)]
    world = fly(arrivals, 100, reply_ms=[1, 40, 1])
    assert [time_ms for time_ms, _ in world.heard(b"reader")] == [11, 60, 151]


def test_a_reply_that_once_stalled_does_not_shut_readers_out(fly):
    world = fly([(n, b"reader", STATUS) for n in (1000, 50_000)], 120_000, reply_ms=40_000)
    assert [time_ms for time_ms, _ in world.heard(b"reader")] == [41_000, 90_000]


def test_devices_are_answered_while_a_read_waits(fly):
    reading = m.SkyReading(station="A", clear=True)
    world = fly([(119_900, b"reader", STATUS), (119_950, b"roof", reading)], 120_000, reply_ms=300)
    assert world.heard(b"roof") == [(119_950, "ack")]


def test_reads_that_never_have_room_to_spare_go_one_a_slot_in_turn(fly):
    readers = b"first", b"second", b"third"
    world = fly([(10, one, STATUS) for one in readers for _ in range(2)], 100, 70, slots=8)
    assert world.late_ms() == [0] * 8
    answered = [(time_ms, to) for time_ms, to, _ in world.sent if to in readers]
    assert answered == list(zip([80, 170, 270, 370, 470, 570], readers * 2, strict=True))


def test_a_read_stops_waiting_for_a_slot_that_is_cancelled(fly):
    plan_id = content_id(encode_plan(STEADY.moved(START_MS, 120_000)))
    arrivals = [(119_600, b"reader", STATUS), (119_610, b"operator", m.Cancel(plan=plan_id))]
    ((answered_ms, _),) = fly(arrivals, 120_000, reply_ms=1).heard(b"reader")
    assert answered_ms == 119_611
