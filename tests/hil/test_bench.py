import contextlib
import os
import re
import select
import subprocess
import time

import numpy as np
import pytest

import satlock
from generated.solving_once import solving_once
from satlock.flights.controller_process import ControllerProcess
from satlock.flights.ground_segment import GroundSegment
from satlock.flights.trial import Trial
from satlock_controller.decision.model_files import choose_model
from satlock_controller.service.settings import Settings
from satlock_core.errors import InputError
from satlock_hil.devices import cloudwatcher
from satlock_hil.devices.serial_lines import SerialWire, open_pty
from satlock_hil.endpoint import Endpoint
from satlock_hil.faults.fault import KINDS, Fault
from satlock_hil.faults.fault_file import load_faults
from support import all_pairs, program, wait_for

BUSY = all_pairs("53:36/6/1", hours=1)
STORED = BUSY.changed(rules={"relay": "stored", "pool_capacity_bits": 30_000_000}, replan_s=1200)


@pytest.fixture(scope="module", autouse=True)
def plans_shared_among_flights():
    with solving_once():
        yield


@pytest.fixture
def fly(in_memory, tmp_path_factory):
    def flown(*faults, scenario=BUSY):
        ground = GroundSegment.of(scenario, solver="highs", gap=0.02)
        trial = Trial.of(ground, "markov", 3, faults)
        return trial.fly(
            in_memory(state=tmp_path_factory.mktemp("state")).wiring(),
            ground.first_plan(),
            choose_model("coordinated", ground.mission),
        )

    return flown


@pytest.mark.parametrize(
    ("scenario", "seeds"), [("paper-high", 24), (BUSY, 12)], ids=["high", "busy"]
)
def test_seeded_fault_runs_keep_every_invariant(scenario, seeds):
    verdicts = satlock.campaign(scenario, seeds=seeds)
    assert {seed: v.failures for seed, v in verdicts.items() if not v.passed} == {}
    assert len(verdicts) == seeds


def test_a_status_that_waited_for_the_next_slot_is_skipped_and_not_misjudged(tmp_path, monkeypatch):
    def put_off(bench, ask=Endpoint.status):
        if 0 <= bench._begun < 8:
            wait_for(lambda: ask(bench).time_ms >= bench._mission.time_ms(bench._begun + 1))
        return ask(bench)

    monkeypatch.setattr(Endpoint, "status", put_off)
    with ControllerProcess(Settings(tmp_path, clock="utc")) as controller:
        short = BUSY.changed(duration_s=1200)
        verdict = satlock.hil(short, controller.address, real_time=True, slot_s=0.5).verdict
    assert not verdict.failures["commands"]
    assert "slot 1: slots rose" not in str(verdict.failures["counters"])
    assert "only in the next slot" in str(verdict.skipped["counters"])


@pytest.mark.parametrize("kind", KINDS[: KINDS.index("cancel") + 1])
def test_each_fault_bites_and_is_recovered_from_with_every_pool_in_balance(fly, kind):
    flight = fly(Fault(kind=kind, slot=6, slots=16), scenario=STORED)
    status = flight.closing
    assert not any(flight.verdict.failures.values())
    assert (status.delivered_bits > 0, status.alarms) == (True, {})
    assert sum(pool.dropped_bits for pool in status.pools) > 0
    reported = sum(report.secret_bits for report in flight.reports if report.qber < 0.11)
    held = sum(pool.left_bits + pool.dropped_bits for pool in status.pools)
    assert reported == 2 * status.delivered_bits + held
    during = [r for r in flight.reports if 6 <= (r.time_ms - STORED.start_ms) // 120_000 < 22]
    signs = {
        "cloud": not during,
        "silent-terminal": not during,
        "link-outage": not during,
        "outage": not during,
        "cancel": not during,
        "failed-acquisition": status.counters["no_light"],
        "duplicated-messages": status.counters["repeats"],
        "silent-sensor": status.counters["no_light"],
        "eavesdropper": status.counters["qber_aborts"],
        "garbled-messages": status.refusals.get("garbled"),
        "serial-noise": status.refusals.get("garbled"),
        "false-report": status.held_reports,
        "clock-step": status.counters["clock_steps"],
        "controller-kill": status.counters["slots"] < 30,
    }
    assert signs[kind] if kind in signs else flight.reports != fly(scenario=STORED).reports


def test_shot_noise_is_unbiased_and_of_counting_size(high):
    draws = [
        high.truth(None, seed).noise.measure(0, high.mission.options.bits[0]) for seed in range(300)
    ]
    detections, _, bits = np.array(draws).T
    assert bits.mean() == pytest.approx(high.mission.options.bits[0], rel=1e-3)
    assert detections.std() == pytest.approx(np.sqrt(detections.mean()), rel=0.15)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ('kind = "clowd"\nslot = 1', "did you mean 'cloud'"),
        ('kind = "cloud"\nslot = 60', "past the last"),
        ('kind = "cloud"\nslot = 1\nstation = "Viena"', "did you mean 'Vienna'"),
        ('kind = "cloud"\nslot = 1\nrate = 0.5', "means nothing"),
        ('kind = "cloud"', "either a start"),
        ('kind = "cloud"\nslot = 1\nstart = 2026-09-21T00:00:00Z', "either a start"),
        ('kind = "cloud"\nslot = 1\nslots = 2\nend = 2026-09-21T01:00:00Z', "either an end"),
        ('kind = "cloud"\nstart = 2026-09-21T00:10:00', "no time zone"),
        ('kind = "cloud"\nstart = 2026-09-21T02:00:00Z', "outside the scenario's window"),
        ('kind = "cloud"\nstart = 2026-09-20T23:59:59Z', "outside the scenario's window"),
        ('kind = "cloud"\nslot = 5\nend = 2026-09-21T00:10:00Z', "must be later"),
    ],
)
def test_a_bad_fault_names_its_place(write, high, entry, message):
    with pytest.raises(InputError, match=rf"faults\.toml: faults\[1\].*{message}"):
        load_faults(write("faults.toml", f"[[faults]]\n{entry}"), high.mission)


@pytest.mark.parametrize(
    ("times", "slots"),
    [
        ("start = 2026-09-21T00:11:00Z", {"slot": 5}),
        ('start = "2026-09-21T02:10+02:00"\nslots = 3', {"slot": 5, "slots": 3}),
        ("start = 2026-09-21T00:11:00Z\nend = 2026-09-21T00:14:00Z", {"slot": 5, "slots": 2}),
        ("slot = 5\nend = 2026-09-21T00:14:01Z", {"slot": 5, "slots": 3}),
    ],
)
def test_a_fault_covers_every_slot_that_its_times_touch(write, high, times, slots):
    path = write("faults.toml", f'[[faults]]\nkind = "link-outage"\n{times}')
    [fault] = load_faults(path, high.mission)
    assert fault.model_dump(exclude_unset=True) == {"kind": "link-outage", **slots}


def test_indis_driver_reads_the_sky_temperature_from_the_emulator(tmp_path):
    def vector(kind, name, members):
        inner = "".join(
            f'<one{kind} name="{key}">{value}</one{kind}>' for key, value in members.items()
        )
        return f'<new{kind}Vector device="AAG Cloud Watcher NG" name="{name}">{inner}</new{kind}Vector>\n'

    command = [program("indi_aagcloudwatcher_ng")]
    with contextlib.ExitStack() as stack:
        line = open_pty(stack)
        stack.callback(SerialWire({"roof": line}, {}, None).close)
        driver = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env={"HOME": str(tmp_path)}
        )
        stack.enter_context(driver)
        stack.callback(driver.kill)
        script = [
            '<getProperties version="1.7"/>\n',
            vector("Switch", "DEVICE_AUTO_SEARCH", {"INDI_ENABLED": "Off", "INDI_DISABLED": "On"}),
            vector("Text", "DEVICE_PORT", {"PORT": line.path}),
            vector("Switch", "CONNECTION", {"CONNECT": "On", "DISCONNECT": "Off"}),
        ]
        driver.stdin.write("".join(script).encode())
        driver.stdin.flush()
        said, deadline = b"", time.monotonic() + 60
        pattern = rb"<oneNumber name=.infraredSky.>\s*(-?[\d.]+)\s*<"
        while not (found := re.search(pattern, said)):
            assert select.select([driver.stdout], [], [], max(0, deadline - time.monotonic()))[0], (
                said[-900:]
            )
            said += os.read(driver.stdout.fileno(), 65536)
    assert float(found[1]) == pytest.approx(cloudwatcher.CLEAR_SKY_C)
