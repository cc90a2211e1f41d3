"""Each check of `satlock conform`, against devices in this process and on a clock of the test's."""

import contextlib
import dataclasses
import os
import re
import time
from pathlib import Path

import pytest

import terminal as example
from controller.key_rig import plan_with
from devices import broken_devices as devices
from satlock_core import limits
from satlock_core.errors import SatlockError, SatlockWarning
from satlock_core.wire import messages as m
from satlock_core.wire.client import ask_status, request
from satlock_hil.conform.checks import CHECKS
from satlock_hil.conform.devices import check_device
from satlock_hil.conform.exam import Settings
from satlock_hil.conform.pairing import OF_PAIRING
from satlock_hil.conform.terminal_key import OF_DELIVERIES
from talking import at, say

DOCS = Path(__file__).parents[2] / "docs"
ALWAYS_SKIPPED = {"pointing", "clock"}
SETTINGS = Settings(
    slot_s=devices.SLOT_S,
    wait_s=5,
    restart=None,
    blocks=None,
    stations=None,
    contact_s=2 * devices.SLOT_S,
    distil_s=1,
    commands=True,
    empty_pools=False,
    deliveries=None,
    terminals=1,
    claims=True,
)


class Link:
    """The device's end of the line."""

    def __init__(self):
        self.to_device, self.from_device = [], []

    def send(self, frame):
        self.from_device.append(frame)

    def receive(self):
        frames, self.to_device = self.to_device, []
        return frames


class Bench:
    """The controller's end of the line. Time passes, and the device runs, only while it listens."""

    def __init__(self, device):
        self.device, self.now_s = device, 1_800_000_000.0

    def describe(self):
        return "on the bench"

    def send(self, route, frame):
        self.device.link.to_device.append(frame)

    def receive(self, wait_s):
        self.now_s += wait_s
        self.device.step()
        arrivals = []
        for frame in self.device.link.from_device:
            try:
                arrivals.append((b"", m.decode(frame)))
            except m.Refused as refused:
                arrivals.append((b"", refused))
        self.device.link.from_device = []
        return arrivals

    def conform(self, kind=None, **changes):
        aids = {"restart": self.device.restart, **self.device.folders}
        settings = dataclasses.replace(SETTINGS, **aids | changes)
        return check_device(kind or self.device.kind, self, settings, lambda step: None)


@pytest.fixture
def bench(monkeypatch, tmp_path):
    with contextlib.ExitStack() as stack:

        def start(kind):
            monkeypatch.setattr(os, "fsync", lambda descriptor: None)
            made = Bench(stack.enter_context(contextlib.closing(kind(Link(), tmp_path))))
            monkeypatch.setattr(time, "sleep", lambda duration_s: None)
            monkeypatch.setattr(time, "time", lambda: made.now_s)
            monkeypatch.setattr(time, "monotonic", lambda: made.now_s)
            monkeypatch.setattr(time, "time_ns", lambda: round(1e9 * made.now_s))
            return made

        yield start


def skipped(result):
    """Return the checks that were skipped, in a run in which none failed."""
    assert result.summary()["failures"] == {}
    return result.verdict.skipped.keys()


@pytest.mark.parametrize("kind", devices.FAILING, ids=lambda kind: kind.__name__)
def test_a_broken_device_fails_its_own_check_and_no_other(bench, kind):
    failures = bench(kind).conform().summary()["failures"]
    assert list(failures) == [devices.FAILING[kind]]
    for line in failures[devices.FAILING[kind]]:
        assert re.fullmatch("sent .+; expected .+; came .+", line)


@pytest.mark.parametrize("device", CHECKS)
def test_every_check_that_can_fail_has_a_device_that_fails_it(device):
    caught = {check for kind, check in devices.FAILING.items() if kind.kind == device}
    assert caught == CHECKS[device].keys() - (
        {"pointing"} if device == "terminal" else ALWAYS_SKIPPED
    )


@pytest.mark.parametrize(
    ("kind", "changes", "unseen"),
    [
        (devices.Terminal, {}, OF_PAIRING),
        (devices.Slow, {}, OF_PAIRING),
        (devices.NamesNoOrder, {}, OF_PAIRING),
        (devices.Crowded, {}, OF_PAIRING),
        (devices.SlowToDistil, {"distil_s": 20}, [*OF_PAIRING, "revised-end"]),
        (devices.Terminal, {"blocks": None, "restart": None}, [*OF_PAIRING, "parity", "restart"]),
        (devices.Terminal, {"commands": False}, [*OF_PAIRING, "commands", "stale-command"]),
        (devices.Pairing, {}, OF_DELIVERIES),
        (devices.SumsEveryPair, {}, OF_DELIVERIES),
        (devices.Pairing, {"stations": ("Graz", "Matera")}, [*OF_DELIVERIES, *OF_PAIRING, "unknown-fields"]),
        (devices.ForgetsItsTimeline, {}, [*OF_PAIRING, "revised-end"]),
        (devices.Site, {}, []),
        (devices.Site, {"deliveries": None}, ["released-key"]),
    ],
)  # fmt: skip
def test_a_sound_device_passes_twice_and_only_the_unseen_is_skipped(bench, kind, changes, unseen):
    started = bench(kind)
    assert skipped(started.conform(**changes)) == {*ALWAYS_SKIPPED, *unseen}
    assert skipped(started.conform(**changes)) <= {*ALWAYS_SKIPPED, *unseen, "start-inventory"}


@pytest.mark.parametrize(
    ("kind", "changes", "unseen"),
    [
        (devices.Dark, {}, {"blocks", "deliver", "parity", "erasure", "discard"}),
        (devices.SlotsOnly, {}, {"contacts", "withdrawal", "stale-timeline"}),
        (devices.Site, {"blocks": None}, {"question", "release", "released-key", "discard"}),
        (devices.Site, {"claims": False}, {"claim", "reserved"}),
    ],
)
def test_what_a_sound_device_cannot_show_is_skipped(bench, kind, changes, unseen):
    assert skipped(bench(kind).conform(**changes)) >= unseen


@pytest.mark.parametrize(
    ("kind", "unseen"),
    [
        (devices.FliesNoContact, {"unheard", "same-start", "stale-timeline", "withdrawal"}),
        (devices.DiesAtItsFirstDelivery, {"deliver", "discard", "restart"}),
        (devices.DropsTheToken, {"blocks", "deliver", "other-key"}),
    ],
)
def test_what_a_fault_hides_is_skipped(bench, kind, unseen):
    assert bench(kind).conform().verdict.skipped.keys() >= unseen


@pytest.mark.parametrize("ahead_slots", [-0.45, 0.45])
@pytest.mark.parametrize("kind", [devices.Terminal, devices.Slow])
def test_a_clock_within_half_a_slot_passes(bench, monkeypatch, kind, ahead_slots):
    started = bench(kind)
    ahead_s = ahead_slots * devices.SLOT_S
    monkeypatch.setattr(example, "now_ms", lambda: round(1000 * (started.now_s + ahead_s)))
    assert skipped(started.conform()) <= {*ALWAYS_SKIPPED, "revised-end", *OF_PAIRING}


@pytest.mark.parametrize("ahead_slots", [-7, -2, -1.3, -0.8, 1.3, 2, 7])
def test_a_clock_that_is_far_out_fails_and_each_failure_says_so(bench, monkeypatch, ahead_slots):
    started = bench(devices.Terminal)
    ahead_s = ahead_slots * devices.SLOT_S
    monkeypatch.setattr(example, "now_ms", lambda: round(1000 * (started.now_s + ahead_s)))
    lines = [line for some in started.conform().verdict.failures.values() for line in some]
    assert lines
    assert [line for line in lines if "clock" not in line] == []


def test_the_largest_delivery_is_the_largest_that_the_protocol_allows(bench):
    started = bench(devices.Brilliant)
    assert started.conform().verdict.passed
    [total] = started.device.store.totals.values()
    assert total["bits"] == 37 + 16 + limits.DELIVERY_BITS


def test_pairing_is_checked_for_named_stations_while_their_pools_are_empty(bench):
    started, changes = bench(devices.Pairing), {"stations": ("A", "B"), "empty_pools": True}
    first = started.conform(**changes)
    assert skipped(first) == {*ALWAYS_SKIPPED, *OF_DELIVERIES}
    assert any("it will pair that much less" in note for note in first.left)
    assert skipped(started.conform(**changes)) == {*ALWAYS_SKIPPED, *OF_DELIVERIES, *OF_PAIRING}


def test_a_lost_line_is_a_failure_that_keeps_the_results_so_far(bench):
    started = bench(devices.AlwaysSaysStored)

    def lost(*arguments):
        raise SatlockError("the loss of the port")

    def unplug():
        started.send = started.receive = lost

    result = started.conform(restart=unplug)
    failures = result.summary()["failures"]
    assert list(failures) == ["heartbeat", "report"]
    assert [line.split("came ")[1] for line in failures["heartbeat"]] == ["the loss of the port"]
    assert result.summary()["checks"]["parity"] == "passed"
    assert "Make it safe by hand" in result.left[-1]


def with_a_second_connection(started, name):
    receive, heartbeat = started.receive, m.Heartbeat(satellites=(name,))
    started.receive = lambda wait_s: [*receive(wait_s), (b"second", heartbeat)]
    return started.conform()


def test_a_second_device_of_the_same_name_stops_the_test_before_any_order(bench):
    started = bench(devices.Terminal)
    [[line]] = with_a_second_connection(started, "QUBE").summary()["failures"].values()
    assert "a second connection that also spoke for 'QUBE'" in line
    assert started.device.store.revision == 0


def test_heartbeats_from_before_and_after_a_restart_may_come_mixed(bench):
    started = bench(devices.Terminal)
    receive, heartbeat = started.receive, m.Heartbeat(satellites=("QUBE",))
    backlog = []

    def restart():
        started.device.restart()
        backlog.extend((route, heartbeat) for route in (b"", b"new", b""))
        started.receive = after

    def after(wait_s):
        came, backlog[:] = [*backlog], []
        return came or [(b"new", message) for _, message in receive(wait_s)]

    assert started.conform(restart=restart).summary()["failures"] == {}


def test_a_second_device_of_another_name_is_noted(bench):
    result = with_a_second_connection(bench(devices.Terminal), "Eagle")
    assert result.verdict.passed
    assert "not tested: 'Eagle'" in result.left[-1]


def test_a_late_heartbeat_is_given_with_its_gap_and_time(bench):
    line = bench(devices.RarelyBeats).conform().verdict.failures["heartbeat"][0]
    assert re.search(r"came the next 3\.\d s later, at 2027-01-15T08:00:0", line)


def test_a_restart_that_changes_the_inventory_shows_only_what_differs(bench):
    started = bench(devices.Terminal)

    def restart():
        started.device.restart()
        started.device.store.last_number = 0

    [line] = started.conform(restart=restart).verdict.failures["restart"]
    assert re.search(r"inventory, with last_number=\d+; came one with last_number=0$", line)


def test_no_revision_is_sent_with_two_sets_of_contacts(bench):
    started, timelines = bench(devices.Terminal), set()
    take = started.device.take_timeline

    def note(timeline):
        timelines.add((timeline["revision"], str(timeline["contacts"])))
        take(timeline)

    started.device.take_timeline = note
    started.conform()
    assert len(timelines) == len(dict(timelines)) > 5


def test_noise_on_the_line_while_a_device_restarts_is_no_failure(bench):
    started = bench(devices.Site)

    def restart():
        started.device.restart()
        started.device.link.send(b"U-Boot")

    assert skipped(started.conform(restart=restart)) == ALWAYS_SKIPPED


def test_a_pairing_terminal_that_will_upset_its_controllers_sum_is_noted(bench):
    assert "to every `paired`" in bench(devices.SumsEveryPair).conform().left[1]


def test_a_terminal_keeps_its_own_key_and_report_and_nothing_of_the_test(bench):
    started = bench(devices.Terminal)
    store = started.device.store
    before = {order: dict(block) for order, block in store.blocks.items()}
    store.last_number = 41
    left = started.conform(restart=None, stations=("Graz", "Matera")).left
    assert (store.blocks, store.deliveries, store.timeline) == (before, {}, [])
    assert 41 < store.last_number < 50
    assert store.revision <= 1000 * started.now_s  # so its controller's next one is higher
    assert f"of revision {store.revision}" in left[0]
    assert f"up to number {store.last_number}" in left[1]
    assert "`satlock reconcile QUBE --accept" in left[1]


def serve(bench, controller, slots):
    """Let the terminal fly some slots for a real controller, and return the status."""

    def talk(*messages):
        while messages:
            for reply in say(controller, *messages):
                bench.send(b"", m.encode(reply))
            messages = [message for _, message in bench.receive(0)]

    for slot in slots:
        bench.now_s = at(slot) / 1000
        talk(*(message for _, message in bench.receive(0)))
        readings = (m.SkyReading(station=name, clear=True, time_ms=at(slot)) for name in "ABC")
        stations = m.Heartbeat(satellites=(), delivery_stations=("A", "B", "C"))
        talk(stations, *readings, m.Tick(time_ms=at(slot)))
        talk(*(message for _, message in bench.receive(0)))
    return ask_status(controller, pools=True)


def test_a_tested_terminal_goes_back_to_its_controller_after_one_reconcile(bench, start):
    controller = start(plan_with((8, "A-B", 200), (24, "A-B", 200)))
    started = bench(devices.Terminal)
    device = started.device
    device.name, device.store.blocks, device.hardware.bits_per_s = "S0", {}, 8
    pools = serve(started, controller, range(12)).pools
    assert device.store.last_number == 1

    device.hardware.bits_per_s = 4000
    assert started.conform().verdict.passed
    device.hardware.bits_per_s, tested_number = 8, device.store.last_number
    device.restart()
    assert "pool-mismatch" in serve(started, controller, range(13, 16)).alarms
    request(controller, m.Reconcile(satellite="S0", accept=True), m.Done)
    status = serve(started, controller, range(16, 19))
    assert "pool-mismatch" not in status.alarms
    assert [one for one in status.pools if one.station in "ABC"] == list(pools)
    assert "pool-mismatch" not in serve(started, controller, range(19, 28)).alarms
    assert device.store.last_number == tested_number + 1
    assert device.store.totals["A-B"]["bits"] == 400


def test_a_station_keeps_its_own_key_and_nothing_of_the_test(bench):
    started = bench(devices.Site)
    started.conform()
    station = started.device.station
    assert station.unused_bits() == {"ab": 128}
    assert not any(station.granted_time().values())
    assert list(started.device.keys.deliveries.iterdir()) == []


def test_ctrl_c_stops_the_terminal_and_the_next_run_clears_what_is_left(bench):
    started = bench(devices.Terminal)
    step = started.device.step

    def interrupt():
        if (task := started.device.store.flying) and task["setup_ms"]:
            started.device.step = step
            raise KeyboardInterrupt
        step()

    started.device.step = interrupt
    with pytest.warns(SatlockWarning) as notes, pytest.raises(KeyboardInterrupt):
        started.conform()
    assert "has an empty timeline" in str(notes[0].message)
    started.receive(0.05)
    started.receive(0.05)
    assert started.device.store.flying is None
    assert started.conform().verdict.passed
    assert list(example.Store.load(started.device.state_file).blocks) == ["ab"]


def test_a_device_of_the_other_kind_is_shown_and_given_no_orders(bench):
    started = bench(devices.Terminal)
    [line] = started.conform("station").verdict.failures["heartbeat"]
    assert "came heartbeat(satellites=['QUBE']" in line
    assert started.device.store.revision == 0


def duties(page):
    """Yield each numbered duty of a device, and each row of a table of answers."""
    text = page[page.index("## Exchanges") : page.index("## Messages")]
    yield from re.findall(r"(?m)^\d\. (.*)", text)
    yield from re.findall(r"(?m)^   \| (?!It \|)(.*)", text)


def test_the_checks_are_the_duties_of_the_protocol_page():
    page = (DOCS / "protocol.md").read_text(encoding="utf-8")
    quotes = {quote for checks in CHECKS.values() for quotes in checks.values() for quote in quotes}
    assert [quote for quote in quotes if quote not in " ".join(page.split())] == []
    assert len(found := list(duties(page))) > 20
    assert [duty for duty in found if not duty.startswith(tuple(quotes))] == []


def test_the_manual_lists_every_check():
    page = (DOCS / "devices.md").read_text(encoding="utf-8")
    tables = re.findall(r"(?m)^\| Check \|.*\n((?:\|.*\n)+)", page)
    common, *own = (re.findall(r"(?m)^\| `([\w-]+)`", table) for table in tables[:3])
    assert [common + one for one in own] == [list(checks) for checks in CHECKS.values()]
