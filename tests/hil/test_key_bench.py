"""Flights whose terminals and stations hold real key."""

import base64
import hashlib
import json
from contextlib import nullcontext
from functools import cache
from pathlib import Path

import pytest

import satlock
from hil.broken_deliveries import CONTROLLERS, DEVICES
from satlock.flights.controllers import fleet_settings, in_memory
from satlock.flights.ground_segment import GroundSegment
from satlock.flights.trial import Trial, trial_of
from satlock.results.kept_keys import check_room_for_keys, keep_keys, remove_earlier_keys
from satlock.results.run import record_of
from satlock_controller.service.sequencer import Sequencer
from satlock_controller.service.service import Service
from satlock_controller.service.settings import Settings
from satlock_core.errors import InputError
from satlock_hil.devices.sites import Sites
from satlock_hil.devices.true_key import TrueBlock, TrueKey
from satlock_hil.faults.fault import Fault
from satlock_hil.faults.fault_file import load_faults
from satlock_hil.judge.secrecy import SecrecyCheck
from satlock_hil.judge.verdict import OF_REAL_KEY, Verdict

PATH = Path(__file__).parents[1] / "compatibility/v2/scenarios/contacts.toml"
WHOLE = satlock.load_scenario(PATH)
SEVERAL_BLOCKS = WHOLE.changed(rules=WHOLE.rules.changed(max_contact_s=160))
FAULTS = {
    "short-block": Fault(kind="short-block", slot=0, slots=36, rate=0.3),
    "station-kill": Fault(kind="station-kill", slot=19, slots=3),
    "terminal-kill": Fault(kind="terminal-kill", slot=18, slots=3),
    "lost-key-store": Fault(kind="lost-key-store", slot=27, satellite="Lead", counters_too=True),
    "restored-backup": Fault(kind="restored-backup", slot=12, slots=16),
    "released-terminal": Fault(kind="released-terminal", slot=0),
}
CAUSES = FAULTS | {"late-reports": Fault(kind="late-reports", slot=0, slots=27)}


@cache
def planned():
    ground = GroundSegment.of(SEVERAL_BLOCKS, solver="highs", gap=0.1)
    return ground, ground.first_plan()


@pytest.fixture
def fly(tmp_path_factory):
    def flown(*faults, onboard=False, kept_keys=None):
        ground, plan = planned()
        settings = Settings(tmp_path_factory.mktemp("state"), "plan", clock="bench")
        with in_memory(fleet_settings(settings, ground.mission, onboard=onboard)) as wirings:
            trial = Trial.of(ground, "clear", 3, faults)
            flight = trial.fly_fleet(wirings, plan, None, onboard=onboard, kept_keys=kept_keys)
        return trial, flight

    return flown


def failures_of(flight):
    return str({check: lines for check, lines in flight.verdict.failures.items() if lines})


def said(flight, kind):
    messages = (json.loads(line).get("message", {}) for line in flight.trace.lines())
    return [message for message in messages if message.get("type") == kind]


@pytest.mark.parametrize("onboard", [False, True], ids=["ground", "on board"])
def test_all_that_is_paired_reaches_both_stations_as_the_same_files(fly, tmp_path, onboard):
    _, flight = fly(onboard=onboard, kept_keys=tmp_path)
    assert (flight.verdict.passed, flight.verdict.skipped) == (True, {}), failures_of(flight)
    status, sizes = flight.closing, []
    assert 0 < status.delivered_bits == status.arrived_bits == flight.arrived.bits.total()
    for demand in status.arrived:
        first, second = (
            {path.name: path.read_bytes() for path in (tmp_path / station / demand).iterdir()}
            for station in demand.split("-")
        )
        assert first == second
        sizes += map(len, first.values())
    assert (sum(sizes), len(sizes)) == (flight.arrived.file_bytes, flight.arrived.deliveries)
    assert 0 <= status.arrived_bits - 8 * sum(sizes) < 8 * len(sizes)
    assert {"bytes": 32_768} in [parity["parity"] for parity in said(flight, "parity")]


@pytest.mark.parametrize(
    ("slot", "step_s", "must_hold"),
    [(24, -160, False), (20, -160, False), (24, -240, True), (24, -60, True)],
    ids=["a lost slot", "the backup's last slot", "before the backup", "since the restore"],
)
def test_a_restored_ledger_must_hold_only_behind_slots_that_it_has(
    fly, monkeypatch, slot, step_s, must_hold
):
    sound = Sequencer.mode
    monkeypatch.setattr(Sequencer, "mode", lambda *both: sound(*both).replace("holding", "running"))
    step = Fault(kind="clock-step", slot=slot, step_s=step_s)
    _, flight = fly(Fault(kind="restored-backup", slot=12, slots=8), step)
    assert flight.verdict.passed != must_hold, failures_of(flight)
    assert ("not holding" in failures_of(flight)) == must_hold


@pytest.mark.parametrize("kind", FAULTS)
def test_each_fault_of_key_bites_and_the_books_end_right(fly, kind):
    trial, flight = fly(FAULTS[kind])
    status, verdict = flight.closing, flight.verdict
    assert verdict.passed, failures_of(flight)
    assert set(verdict.skipped) == ({"choices"} if kind == "restored-backup" else set())
    answered = [(one["station"], one["number"], one["bits"]) for one in said(flight, "consigned")]
    signs = {
        "short-block": sum(pool.lost_bits for pool in status.pools),
        "station-kill": len(said(flight, "consignment")) > len(answered) > 0,
        "terminal-kill": len(said(flight, "deliver")) > len(said(flight, "parity")),
        "lost-key-store": said(flight, "reconcile") and any(p.lost_bits for p in status.pools),
        "restored-backup": said(flight, "reconcile") and status.arrived_bits,
        "released-terminal": said(flight, "pair") and flight.arrived is None,
    }
    assert signs[kind] and status.delivered_bits and "pool-mismatch" not in status.alarms
    run = record_of(trial, flight, None)
    accounted_bits = sum(run.losses().values()) + sum(run.demand_bits)
    assert accounted_bits == pytest.approx(run.summary()["offered_bits"], abs=5)
    assert run.losses()["full pools"] == 0


@pytest.mark.parametrize(
    ("case", "seed", "skip"),
    [
        ("evening", 233, "after a restore"),  # a report is repeated after its key was accepted
        ("capped", 463, "after a clock step"),  # the plan is cancelled behind a slot decided ahead
        ("capped", 509, "a terminal flew on after its order had ended"),
    ],
)
def test_rare_meetings_of_faults_are_not_blamed_on_a_sound_controller(
    tmp_path, monkeypatch, case, seed, skip
):
    if "flew on" in skip:  # with the least grace, lost heartbeats end a contact early
        for module in "satlock_controller.service.health", "satlock_hil.judge.contacts.judge":
            monkeypatch.setattr(f"{module}._GRACE_MS", 0)
    scenario = SEVERAL_BLOCKS.changed(
        rules=SEVERAL_BLOCKS.rules.changed(pool_capacity_bits=200_000)
    )
    if case == "evening":
        scenario = satlock.load_scenario(PATH.parents[3] / "cases/evening.toml")
    ground = GroundSegment.of(scenario, solver="highs", gap=0.05)
    trial = trial_of(ground, "markov", seed, "random", with_kills=True)
    with in_memory([Settings(tmp_path, clock="bench")]) as wirings:
        flight = trial.fly_fleet(wirings, ground.first_plan(), None)
    assert flight.verdict.passed, failures_of(flight)
    assert skip in str(flight.verdict.skipped)


def test_key_that_is_lost_after_it_was_ordered_is_voided(fly):
    silence = Fault(kind="link-outage", slot=26, slots=4)
    _, flight = fly(silence, Fault(kind="lost-key-store", slot=30))
    assert flight.verdict.passed, failures_of(flight)
    assert flight.closing.voided_bits > 0 and any(one["failed"] for one in said(flight, "parity"))


def test_the_faults_of_key_are_flown_on_board_together(fly):
    kinds = "short-block", "station-kill", "lost-key-store", "restored-backup"
    _, flight = fly(*(FAULTS[kind] for kind in kinds), onboard=True)
    assert flight.verdict.passed, failures_of(flight)
    assert said(flight, "reconcile")


@pytest.mark.parametrize("name", CONTROLLERS | DEVICES)
def test_a_broken_party_fails_the_right_check_and_no_other_is_blamed(fly, monkeypatch, name):
    one = (CONTROLLERS | DEVICES)[name]
    planned()  # by sound code
    sound = getattr(one.owner, one.name)
    monkeypatch.setattr(one.owner, one.name, lambda *a, **k: one.broken(sound, *a, **k))
    failures = fly(*([CAUSES[one.fault]] if one.fault else []))[1].verdict.failures
    assert any(one.words in failure for failure in failures[one.check]), failures
    if name in CONTROLLERS:
        assert not failures["devices"] and "fault of the station" not in str(failures["key"])
    else:
        assert "the controller's delivery" not in str(failures) and "consignment" not in str(
            failures
        )


def test_a_controller_without_deliveries_gets_released_devices(fly, monkeypatch):
    sound = Service._status
    released = {"arrived_bits": None}
    monkeypatch.setattr(
        Service, "_status", lambda *a, **k: sound(*a, **k).model_copy(update=released)
    )
    _, flight = fly(FAULTS["lost-key-store"])
    assert flight.verdict.passed, failures_of(flight)
    assert set(flight.verdict.skipped) == set(OF_REAL_KEY)
    assert said(flight, "paired") and not (said(flight, "inventory") or said(flight, "blocks"))


def test_hil_goes_on_with_the_key_that_an_earlier_flight_left(in_memory, monkeypatch):
    wiring = nullcontext(in_memory(policy="plan").wiring())
    monkeypatch.setattr("satlock.api.hil.connected", lambda *_, **__: wiring)
    first, second = (satlock.hil(WHOLE, "memory", weather="clear", seed=seed) for seed in (1, 2))
    assert (second.verdict.passed, second.verdict.skipped) == (True, {}), failures_of(second)
    made_before = {c["order"] for one in said(first.flight, "timeline") for c in one["contacts"]}
    sides = (side for order in said(second.flight, "deliver") for side in order["sides"])
    assert made_before & {one["order"] for side in sides for one in side["slices"]}
    assert second.summary()["key"]["arrived_bits"] == sum(second.demand_bits)


def test_hil_refuses_a_ledger_whose_deliveries_are_still_on_their_way(in_memory, monkeypatch):
    wiring = nullcontext(in_memory(policy="plan").wiring())
    monkeypatch.setattr("satlock.api.hil.connected", lambda *_, **__: wiring)
    monkeypatch.setattr(Sites, "hear", lambda *_: [])
    assert not satlock.hil(WHOLE, "memory", weather="clear").verdict.passed
    with pytest.raises(InputError, match="deliveries on their way from an earlier flight"):
        satlock.hil(WHOLE, "memory")


def test_a_run_restores_a_real_controller_and_keeps_the_key(cli, write, tmp_path):
    faults = write("f.toml", '[[faults]]\nkind = "restored-backup"\nslot = 12\nslots = 16\n')
    options = "--policy", "plan", "--weather", "clear", "--solver", "highs"
    result = cli("run", PATH, *options, "--faults", faults, "--out", out := tmp_path / "out")
    assert result.code == 0, result.out
    key = json.loads((out / "run.json").read_text())["key"]
    assert sum(path.stat().st_size for path in out.glob("keys/*/*/*.key")) == 2 * key["file_bytes"]
    assert key["file_bytes"] and "equal at both ends" in result.out and "not secret" in result.out
    assert "equal at both ends" in (out / "report.html").read_text()
    assert '"type": "reconcile"' in (out / "trace.jsonl").read_text()


def test_kept_key_replaces_an_earlier_runs_and_no_file_of_the_users(tmp_path):
    def delivered(name):
        path = tmp_path / name / "Graz" / name / "Lead-1.key"
        path.parent.mkdir(parents=True)
        path.write_bytes(name.encode())
        return tmp_path / name

    out = tmp_path / "out"
    keep_keys(delivered("old"), out)
    (own := out / "keys/Graz/notes.txt").write_text("mine")
    remove_earlier_keys(out)
    keep_keys(delivered("new"), out)
    kept = out / "keys/Graz/new/Lead-1.key"
    assert sorted(out.glob("keys/*/*")) == [kept.parent, own]
    assert (out / "keys/NOT-SECRET.txt").read_text().startswith("NOT SECRET")
    kept.write_bytes(b"the user's now")
    with pytest.raises(InputError, match=r"Lead-1\.key: no run wrote this"):
        check_room_for_keys(out)
    remove_earlier_keys(out)
    assert kept.read_bytes() == b"the user's now"


@pytest.mark.parametrize(
    "written",
    [
        lambda key: key[1024:1040],
        lambda key: key[:20].hex().upper().encode(),
        lambda key: base64.b64encode(key[1000:1100]),
        lambda key: repr(key[:40]).encode(),
        lambda key: hashlib.sha256(key).hexdigest().encode(),
    ],
    ids=["raw", "hex", "base64", "escaped", "hash"],
)
def test_key_is_recognised_however_it_is_written(written):
    key, verdict = TrueKey(0), Verdict()
    secrecy, data = SecrecyCheck(verdict, key), key.distil(TrueBlock("a", "S", "G", 0, 40_000, 0))
    other = TrueKey(1).bytes_of("a", 0, 5000)
    for place, one in ("a leak", data), ("other bytes", other):
        secrecy.see(place, [b"key = 7" + written(one) + b" and so on"])
    secrecy.conclude()
    assert verdict.failures["secrecy"] == ["there is key, or a hash of key, in a leak"]


def test_a_fault_of_deliveries_is_refused_for_a_mission_of_slots(write, high):
    path = write("f.toml", '[[faults]]\nkind = "lost-key-store"\nslot = 1')
    with pytest.raises(InputError, match=r'faults\[1\]: lost-key-store needs .* "contact"'):
        load_faults(path, high.mission)
