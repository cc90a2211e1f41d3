"""Whom `hil --real` blames, with the shipped devices and broken ones, on the rig's clock."""

import contextlib
import re
from xml.etree import ElementTree

import pytest

import satlock
import terminal
from generated.solving_once import solving_once
from hil.broken_contact_controllers import BREAKS
from hil.broken_deliveries import CONTROLLERS
from hil.broken_real_devices import STATIONS, TERMINALS, changing, having, setting
from hil.real_rig import BENCH, BENCH_FILE, Link, Rig
from satlock.results.reports.run_report import _map
from satlock.results.reports.world_map import WIDTH
from satlock_controller.service.access import LOCAL
from satlock_core.errors import InputError, SatlockError, SatlockWarning
from satlock_core.wire import messages as m
from satlock_core.wire.client import NoAnswer, ask_status, request
from support import all_pairs

SLOTS = all_pairs("53:36/6/1", hours=1).changed(duration_s=1200)
NOT_KNOWN = {"key", "secrecy", "P1S1 figures", "P1S1 clock"}

pytestmark = pytest.mark.filterwarnings("ignore:this flight orders real contacts")


@pytest.fixture(scope="module", autouse=True)
def plans_shared_among_flights():
    with solving_once():
        yield


@pytest.fixture
def rig(tmp_path, monkeypatch):
    with contextlib.ExitStack() as stack:
        yield Rig(tmp_path, monkeypatch, stack)


def failed(run):
    return {check: failures for check, failures in run.verdict.failures.items() if failures}


def assert_blames(run, party, check, words):
    assert run.verdict.at_fault == [party], failed(run)
    assert any(words in failure for failure in run.verdict.failures[check]), failed(run)


def test_sound_devices_pass_twice_over_and_what_cannot_be_known_is_skipped(rig):
    rig.terminal()
    folders = rig.station()
    for _ in range(2):
        run = rig.fly("P1S1", "Graz", **folders)
        assert (failed(run), run.verdict.skipped.keys()) == ({}, NOT_KNOWN | {"P1S1 parities"})
        assert run.flight.arrived.bits.total() == sum(run.demand_bits) > 0
        assert run.flight.closing.counters["repeats"]  # of the report whose receipt was lost
    assert not list(folders["deliveries"]["Graz"].rglob("*.key"))


def test_a_terminal_that_distils_slowly_and_sees_too_many_errors_is_sound(rig):
    class Tapped(terminal.Hardware):
        def end(self, task, now_ms):
            return super().end(task, now_ms)._replace(qber=0.2)

    def when_distilled(self):
        if rig.now_ms > began_ms + 22_000:
            terminal.Terminal.send_reports(self)

    began_ms = rig.now_ms
    rig.terminal(kind=having(send_reports=when_distilled)).hardware = Tapped(4000, None)
    run = rig.fly("P1S1", wait_s=10)
    assert (failed(run), run.flight.closing.counters["qber_aborts"]) == ({}, 2)
    assert run.flight.closing.time_ms > run.mission.end_ms + 3000


def once_it_flies(rig, device, act):
    def step():
        if device.store.flying:
            rig.steps.remove(step)
            act()

    rig.steps.append(step)


def raising(error):
    def fail(*_):
        raise error

    return fail


@pytest.mark.parametrize("ending", [KeyboardInterrupt, SystemExit])
def test_a_flight_that_ends_early_leaves_no_contact_and_no_plan(rig, ending):
    device = rig.terminal()
    rig.station()
    once_it_flies(rig, device, raising(ending))
    with pytest.warns(SatlockWarning) as warned, pytest.raises(ending):
        rig.fly("P1S1", "Graz")
    assert not device.store.timeline and not device.store.flying
    moving, withdrawn = (str(one.message) for one in warned)
    assert "WILL MOVE" in moving and "withdrawn from" in withdrawn
    assert "P1S1" in withdrawn and "Graz" in withdrawn
    rig.wait(1000)
    assert ask_status(rig.wires[0]).slot is None
    with pytest.raises(InputError, match="P1S1 still has a report with no receipt"):
        rig.fly("P1S1")


def test_a_dead_controller_stops_the_devices_and_fails_in_junit(rig, cli, tmp_path):
    def die():
        rig.steps.remove(deaf.step)
        for wire in rig.wires:
            wire.exchange = raising(NoAnswer("no answer from rig"))

    device, deaf = rig.terminal("P1S2"), rig.terminal()
    once_it_flies(rig, device, die)
    flags = "--to", "rig", "--slot", 1, "--real", "P1S1", "--real", "P1S2", "--junit", "rig.xml"
    with pytest.warns(SatlockWarning) as warned:
        assert cli("hil", BENCH_FILE, *flags).code == 1
    assert not device.store.timeline and not device.store.flying
    said = " ".join(str(one.message) for one in warned)
    assert "from P1S2 P1S1 MAY STILL BE FLYING" in said and "satlock cancel" in said
    (failure,) = ElementTree.parse(tmp_path / "rig.xml").findall("*/*/failure")
    assert failure.text == "no answer from rig"


def test_two_devices_with_one_name_are_both_stopped_and_neither_is_blamed(rig):
    twins = [rig.terminal()]
    once_it_flies(rig, twins[0], lambda: twins.append(rig.terminal(state="twin")))
    with (
        pytest.warns(SatlockWarning, match="withdrawn from P1S1"),
        pytest.raises(InputError, match="a second connection spoke for P1S1"),
    ):
        rig.fly("P1S1")
    assert [one.store.timeline for one in twins] == [[], []]


def test_a_terminal_that_connects_anew_is_no_second_device(rig):
    device = rig.terminal()
    once_it_flies(rig, device, lambda: setattr(device, "link", Link(rig)))
    assert failed(rig.fly("P1S1")) == {}


def test_a_terminal_without_deliveries_that_has_lost_its_state_is_refused(rig):
    device = rig.terminal(deliveries=False)
    for _ in range(2):
        assert failed(rig.fly("P1S1")) == {}
    rig.steps.remove(device.step)
    rig.terminal(deliveries=False, state="empty")
    with pytest.raises(InputError, match=r"P1S1 has paired 0 bits before.*an empty state"):
        rig.fly("P1S1")


def test_a_cancel_in_real_time_does_not_blame_a_controller_whose_clock_is_a_little_slow(rig, write):
    began_ms, advance = rig.now_ms, rig.service.advance
    rig.service.advance = lambda now_ms: advance(max(began_ms, now_ms - 100))
    faults = write("faults.toml", '[[faults]]\nkind = "cancel"\nslot = 2\n')
    assert failed(rig.fly(faults=faults, real_time=True, wait_s=None)) == {}


def test_a_terminal_and_a_ledger_that_remember_different_flights_are_refused(rig):
    device = rig.terminal()
    rig.fly("P1S1")
    own = next(iter(device.store.totals.values()))
    device.store.totals["conform"] = own | {"demand": "conform"}
    with pytest.raises(InputError, match="satlock reconcile P1S1 --to rig --accept"):
        rig.fly("P1S1")
    request(rig.wires[0], m.Reconcile(satellite="P1S1", accept=True), m.Done)
    assert failed(rig.fly("P1S1")) == {}
    rig.start_controller("another")
    with pytest.raises(InputError, match="P1S1 has key or deliveries from an earlier flight"):
        rig.fly("P1S1")


@pytest.mark.parametrize("name", TERMINALS)
def test_a_broken_terminal_is_blamed_and_the_controller_is_not(rig, name):
    check, words, kind = TERMINALS[name]
    rig.terminal(kind=kind)
    run = rig.fly("P1S1", blocks={"P1S1": rig.folder / "copies"}, wait_s=2)
    assert_blames(run, "P1S1", f"P1S1 {check}", words)
    if name in ("ignores deliveries", "fails every delivery"):
        assert list(failed(run)) == ["P1S1 parities"]
    assert "and equal at both ends" not in str(run.remarks())


@pytest.mark.parametrize("name", STATIONS)
def test_a_broken_station_is_blamed_and_the_controller_is_not(rig, name):
    check, words, change = STATIONS[name]
    run = rig.fly("Graz", **rig.station(change=change), wait_s=2)
    assert_blames(run, "Graz", f"Graz {check}", words)


def test_a_station_that_writes_the_wrong_key_is_blamed(rig):
    folders = rig.station(change=lambda message: spoil() or [message])

    def spoil():
        for path in folders["deliveries"]["Graz"].rglob("*.key"):
            path.write_bytes(bytes(path.stat().st_size))

    assert_blames(rig.fly("Graz", **folders), "Graz", "Graz key", "other key")


@pytest.mark.parametrize(
    "name",
    [
        "sends no timelines",
        "one id for all contacts",
        "counts twice",
        "gives a station a wrong offset",
    ],
)
def test_a_broken_controller_is_blamed_and_sound_devices_are_not(rig, monkeypatch, name):
    one = (BREAKS | CONTROLLERS)[name]
    sound = getattr(one.owner, one.name)
    monkeypatch.setattr(one.owner, one.name, lambda *a, **k: one.broken(sound, *a, **k))
    rig.terminal()
    run = rig.fly("P1S1", "Graz", **rig.station())
    assert_blames(run, "the controller", one.check, one.words)
    assert not run.verdict.failures["work"]


def test_each_output_names_the_device_at_fault(rig, tmp_path):
    rig.terminal(kind=TERMINALS["claims too much"][2])
    run = rig.fly("P1S1")
    run.save(tmp_path / "out")
    summary = run.summary()
    assert (summary["passed"], summary["at_fault"]) == (False, ["P1S1"])
    assert list(failed(run)) == ["P1S1 figures"] and "P1S1 figures" in summary["real"]["P1S1"]
    (case,) = ElementTree.fromstring(run.verdict.junit("bench")).findall("*/*[failure]")
    assert case.attrib == {"classname": "satlock.hil.P1S1", "name": "P1S1 figures"}
    report = (tmp_path / "out" / "report.html").read_text()
    top = report.partition('<div class="cards">')[0]
    assert "At fault: P1S1" in top and "it claims 1000000000 bits" in top
    assert "not shown to be equal" in report
    assert int(re.search(r'UTC</span><svg width="(\d+)"', report)[1]) > 400
    points = [one.split(",") for _, track in _map(run).tracks for one in track[1:].split()]
    assert points and all(0 < float(x) < WIDTH for x, _ in points)


@pytest.mark.parametrize("relay", ["live", "stored"])
def test_a_real_terminal_takes_commands_in_a_mission_of_slots(rig, relay):
    rig.terminal("P1S2")
    run = rig.fly("P1S2", scenario=SLOTS.changed(rules={"relay": relay}), weather="clear")
    assert failed(run) == {}
    assert any(report.satellite == "P1S2" and report.secret_bits for report in run.flight.reports)


def test_a_terminal_without_deliveries_is_held_to_its_sums(rig):
    rig.terminal(kind=setting("paired", bits=lambda fields: fields["bits"] - 1), deliveries=False)
    assert_blames(rig.fly("P1S1", wait_s=2), "P1S1", "P1S1 pairings", "were ordered")


def test_faults_strike_the_path_to_a_real_device_but_not_its_inside(rig, tmp_path, caplog):
    faults = tmp_path / "faults.toml"
    faults.write_text(
        '[[faults]]\nkind = "link-outage"\nslot = 10\nslots = 3\n'
        '[[faults]]\nkind = "terminal-kill"\nslot = 8\nsatellite = "P1S1"\n'
        '[[faults]]\nkind = "cancel"\nslot = 2\n'
    )
    rig.terminal()
    run = rig.fly("P1S1", faults=faults)
    assert failed(run) == {}
    assert any("silent-terminal" in line and "P1S1" in line for line in caplog.messages)
    assert "choices" not in run.verdict.skipped
    assert "terminal-kill was left out" in str(run.verdict.skipped["deliveries"])


def test_a_bench_that_falls_behind_blames_nobody(rig):
    def stalling(wait_s, receive=rig.receive):
        if stalls and device.store.flying:
            rig.wait(stalls.pop())
        return receive(wait_s)

    stalls, device, rig.receive = [2500, 3500], rig.terminal(), stalling
    run = rig.fly("P1S1")
    assert failed(run) == {}
    assert "fell behind the clock" in str(run.verdict.skipped["choices"])


def test_a_device_that_is_given_no_work_does_not_pass(rig):
    run = rig.fly("Graz", **rig.station(mount="bridge"))
    assert (run.verdict.passed, run.verdict.at_fault, list(failed(run))) == (False, [], ["work"])
    assert "its mount was unfit" in run.verdict.failures["work"][0]


def test_an_outage_that_a_real_station_declares_is_nobodys_fault(rig):
    spans = {"Graz": ((rig.now_ms + 8000, rig.now_ms + 13_000),)}
    run = rig.fly("Graz", **rig.station(change=changing(m.Heartbeat, outages=lambda _: spans)))
    assert failed(run) == {}
    at_graz = [one for one in run.flight.reports if one.target == "Graz" and one.secret_bits]
    assert min(one.time_ms for one in at_graz) >= spans["Graz"][0][1]


def test_a_station_whose_blocks_never_come_is_skipped_and_not_blamed(rig):
    rig.station()
    run = rig.fly("Graz")
    assert failed(run) == {}
    assert "see --blocks" in str(run.verdict.skipped["Graz consignments"])
    assert "Graz awaits a block" in str(run.verdict.skipped["deliveries"])


def test_a_device_that_never_comes_is_awaited_for_a_bounded_time(rig):
    rig.terminal("QUBE")
    with pytest.raises(SatlockError, match=r"no heartbeat of P1S1 came in 6 s.*\['QUBE'\]"):
        rig.fly("P1S1")
    assert not rig.service.next_boundary_ms()  # nothing was uploaded


@pytest.mark.parametrize("has_flown", [False, True])
def test_a_device_that_goes_straight_to_the_controller_is_noticed_at_once(rig, has_flown):
    if has_flown:
        rig.terminal("P1S2")
        rig.fly("P1S2")
    heartbeat = m.encode(m.Heartbeat(satellites=("P1S1",)))
    rig.steps.append(lambda: rig.service.receive(b"straight", LOCAL, heartbeat))
    began_ms = rig.now_ms
    with pytest.raises(InputError, match="connected straight to the controller"):
        rig.fly("P1S1")
    assert rig.now_ms - began_ms < 1000


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"real": ["P1S"]}, "has no 'P1S'"),
        ({"real": ["P1S7"]}, "P1S7 can make no key in bench, so gets no work; these can: P1S1"),
        ({"real": ["Vienna"], "scenario": SLOTS}, "nothing to do"),
        ({"real": ["P1S1"], "ptys": True}, "--ptys cannot go with --real"),
        ({"real": ["P1S1"], "ports": {"P1S2": "line"}}, "--port P1S2: with --real"),
        ({"real": ["Graz"], "blocks": {"Graz": "nowhere"}}, "no such folder"),
        ({"real": ["Graz"], "deliveries": {"Graz": "."}}, "has --blocks"),
        ({"real": ["P1S1"], "wait_s": 0}, "the wait must be"),
        ({"wait_s": 5}, "--wait is for real devices"),
    ],
)
def test_bad_settings_are_refused_before_anything_listens(rig, settings, words):
    with pytest.raises(InputError, match=words):
        satlock.hil(**{"scenario": BENCH, "to": "rig"} | settings)
