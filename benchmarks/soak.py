"""Trials that take too long for CI. See docs/faults.md."""

import argparse
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

import satlock
from cache_states import cache_states
from common import Targets, all_pairs, rss_anon_mb
from key_faults import key_faults
from satlock.flights.controller_process import ControllerProcess
from satlock.flights.controllers import MemoryController, connected, wired_to
from satlock.flights.ground_segment import GroundSegment, Source
from satlock.flights.trial import Trial
from satlock_controller.decision.model_files import choose_model
from satlock_controller.service.settings import Settings
from satlock_core.contacts.mission import as_contacts
from satlock_core.mission.mission import Mission
from satlock_core.names import Clock, Policy
from satlock_core.plan.plan import Plan
from satlock_core.plan.plan_file import encode_plan
from satlock_core.plan.rounding import rounded
from satlock_core.times import now_ms
from satlock_core.wire import messages as m
from satlock_core.wire.client import Connection, content_id
from satlock_hil.bench import Flight
from satlock_hil.faults.fault import Fault
from satlock_hil.faults.slow_link import SlowLink

TESTS = Path(__file__).parents[1] / "tests"
CASES = TESTS / "cases"
STORED = {"relay": "stored", "pool_capacity_bits": 30_000_000}


@contextmanager
def daemon(clock: Clock, policy: Policy = "coordinated") -> Iterator[ControllerProcess]:
    with (
        tempfile.TemporaryDirectory() as folder,
        ControllerProcess(Settings(Path(folder), policy, clock=clock)) as process,
    ):
        yield process


def faults(targets: Targets) -> None:
    """seeded fault runs in memory"""
    cases = (
        ("paper-high", "paper-high", 1000),
        ("stored, with a capacity", all_pairs("53:8/4/1", rules=STORED), 300),
    )
    for name, scenario, seeds in cases:
        _campaign(targets, name, scenario, seeds)


def contact_faults(targets: Targets) -> None:
    """seeded fault runs of contacts in memory"""
    _campaign(targets, "evening", satlock.load_scenario(CASES / "evening.toml"), 1000)


def onboard_faults(targets: Targets) -> None:
    """seeded fault runs in memory, with a controller on each of three satellites"""
    _campaign(targets, "convoy", CASES / "convoy.toml", 200, onboard=True)


def onboard_evaluation(targets: Targets) -> None:
    """evaluation against a real process on each of three satellites, under 20 skies"""
    convoy, alike = CASES / "convoy.toml", 0
    evaluated = satlock.evaluate(convoy, ["coordinated"], seeds=20, onboard=True)
    for seed, bits in enumerate(evaluated.policies["coordinated"].demand_bits):
        run = satlock.run(convoy, seed=seed, onboard=True)
        print(f"  seed {seed}: {run.score.total_bits:,.0f} flown, {bits.sum():,.0f} evaluated")
        whole_pass = run.verdict.passed and not run.verdict.skipped
        alike += whole_pass and np.array_equal(run.score.accounts.delivered, bits)
    targets.at_least("skies with a full pass and the same key for each demand", alike, 20)


def _campaign(
    targets: Targets, name: str, scenario: Source, seeds: int, *, onboard: bool = False
) -> None:
    verdicts = satlock.campaign(scenario, seeds=seeds, onboard=onboard)
    failed = {seed: verdict.failures for seed, verdict in verdicts.items() if not verdict.passed}
    skipping = sum(bool(verdict.skipped) for verdict in verdicts.values())
    print(f"  {name}: {skipping} runs skipped part of a check")
    targets.at_most(f"{name}, failures in {seeds} {failed or ''}", len(failed), 0)


def generated(targets: Targets) -> None:
    """small random missions, each flown with and without faults, and evaluated"""
    sys.path.append(str(TESTS))
    from generated.trial import fly_missions, summary

    seeds = range(OPTIONS.first_seed, OPTIONS.first_seed + OPTIONS.missions)
    outcomes = fly_missions(seeds, Path("out/generated").resolve())
    print(summary(outcomes))
    failed = [outcome.seed for outcome in outcomes if outcome.failures]
    targets.at_most(f"failures in {len(seeds)} {failed or ''}", len(failed), 0)


def kills(targets: Targets) -> None:
    """kill -9 of the real daemon, 25 times under each kind of relay"""
    for rules in ({"relay": "live"}, STORED):
        ground = GroundSegment.of(all_pairs("53:36/6/1", 5, rules=rules), solver="highs", gap=0.02)
        _kill(targets, rules["relay"], ground, [2 + 6 * n for n in range(25)])


def contact_kills(targets: Targets) -> None:
    """kill -9 of the real daemon, 50 times in the passes of a europe week"""
    ground = GroundSegment.of(CASES / "europe.toml", solver="highs", gap=0.02)
    passes = as_contacts(ground.mission).passes
    best = np.argsort(-ground.mission.options.bits)
    slots = list(dict.fromkeys(((passes.first + passes.end) // 2)[best].tolist()))[:50]
    flight = _kill(targets, "contacts", ground, slots)
    inside = sum(any(start < slot < end for *_, start, end in flight.chosen) for slot in slots)
    targets.at_least(f"of {len(slots)} kills, in mid-contact", inside, 10)


def _kill(targets: Targets, name: str, ground: GroundSegment, slots: list[int]) -> Flight:
    trial = Trial.of(ground, "markov", 0, [Fault(kind="controller-kill", slot=n) for n in slots])
    with daemon("bench") as process, wired_to(process) as wiring:
        model = choose_model("coordinated", ground.mission)
        flight = trial.fly(wiring, ground.first_plan(), model)
    failures = [line for lines in flight.verdict.failures.values() for line in lines]
    print(f"  {name}: skipped {flight.verdict.skipped or 'nothing'}")
    targets.at_most(
        f"{name}, failures over {len(flight.reports)} reports {failures or ''}", len(failures), 0
    )
    return flight


def memory(targets: Targets) -> None:
    """the daemon's RssAnon over 100,000 slots"""
    scenario = satlock.load_scenario("paper-high").changed(duration_s=100_000 * 120)
    ground, seen = GroundSegment.of(scenario, solver="highs"), {}
    with daemon("bench") as process, connected(process.address) as wiring:

        def note(task: str, slot: int, slots: int) -> None:
            if slot % 10_000 == 0:
                seen[slot] = rss_anon_mb(process.process.pid)

        flight = Trial.of(ground, "markov", 0, []).fly(wiring, ground.first_plan(), None, note)
    print("  MB every 10,000 slots:", *(f"{mb:.1f}" for mb in seen.values()))
    targets.at_most("MB gained after slot 10,000", seen[100_000] - seen[10_000], 2)
    targets.at_least("verdict passed", flight.verdict.passed, 1)


def real_time(targets: Targets) -> None:
    """1,000 slots of 100 ms on UTC, while a large plan is uploaded over and over"""
    large, uploads, done = satlock.plan(all_pairs("53:200/10/1", 24)), [], threading.Event()
    with daemon("utc") as process:

        def keep_uploading() -> None:
            while not done.is_set():
                tomorrow = replace(large.moved(now_ms() + 86_400_000, 120_000), issued_ms=now_ms())
                uploads.append(satlock.upload(tomorrow, process.address))

        uploader = threading.Thread(target=keep_uploading)
        uploader.start()
        try:
            run = satlock.hil(
                all_pairs("53:36/6/1", 1000 / 30), process.address, real_time=True, slot_s=0.1
            )
        finally:
            done.set()
            uploader.join()
    status = run.flight.closing
    print(
        f"  {len(uploads)} uploads of {len(large.mission.options):,} options; "
        f"worst cycle {status.worst_cycle_ms:.1f} ms"
    )
    targets.at_least("slots decided", status.counters["slots"], 1000)
    targets.at_most("missed", status.counters["missed_slots"], 0)
    targets.at_least(
        f"verdict passed {'' if run.verdict.passed else run.verdict.failures}",
        run.verdict.passed,
        1,
    )


def readers(targets: Targets) -> None:
    """120 slots of 250 ms on UTC for 648 satellites, alone and while three clients read nonstop"""
    ground = GroundSegment.of(all_pairs("87:648/18/1", 4, rules={"relay": "stored"}))
    plan = Plan.unsolved(ground.mission, ground.outlook)
    reads = m.StatusRequest(pools=True), m.OverviewRequest(), m.LedgerRequest(table="reports")
    medians_ms = []
    for asked in (), reads:
        with daemon("utc", "greedy") as process, ThreadPoolExecutor(len(reads)) as pool:
            moved = plan.moved(now_ms() + 5000, 250)
            satlock.upload(moved, process.address)
            reading = [pool.submit(_read, process.address, one, moved.mission) for one in asked]
            late_ms = _commands_late_ms(process.address, moved.mission)
            answered = sum(one.result() for one in reading)
            missed = satlock.status(process.address).counters["missed_slots"]
        median_ms, most_ms = np.percentile(late_ms, [50, 90])
        medians_ms.append(median_ms)
        print(
            f"  with {answered:,} reads, a slot's first command came {median_ms:.0f} ms after its "
            f"start at the median, and {most_ms:.0f} ms at the 90th percentile"
        )
        targets.at_most("missed", missed, 0)
    targets.at_most("ms that reading adds at the median", medians_ms[1] - medians_ms[0], 2)


def _read(address: str, message: m.Message, mission: Mission) -> int:
    """Ask until the mission ends, and count the replies. Decoding them would slow the terminals."""
    count = 0
    with Connection(address) as wire:
        while now_ms() < mission.end_ms:
            count += len(wire.exchange([m.encode(message)]))
    return count


def _commands_late_ms(address: str, mission: Mission) -> list[int]:
    """Play every device, under a clear sky. They speak a quarter of the way through each slot."""
    alive = [m.SkyReading(station=name, clear=True) for name in mission.stations]
    alive += [m.Heartbeat(satellites=mission.satellites)]
    heard_ms, reports = {}, []
    with Connection(address) as wire:
        for slot in range(-1, mission.slots):
            speak_ms = mission.time_ms(slot) + mission.slot_ms // 4
            while wire.socket.poll(max(0, speak_ms - now_ms())):
                if isinstance(one := m.decode(wire.socket.recv()), m.Command):
                    heard_ms.setdefault(one.time_ms, now_ms())
                    order = one.model_dump(include={"satellite", "time_ms", "relay", "target"})
                    reports.append(m.Report(**order, detections=900, qber=0.01, secret_bits=300))
            wire.send([m.encode(one) for one in (*alive, *set(reports))])
            reports.clear()
    return [time_ms - start_ms for start_ms, time_ms in heard_ms.items()]


def uplink(targets: Targets) -> None:
    """a europe week for one satellite at 9.6 kbit/s, through a link that is twice cut for 20 s"""
    ground = GroundSegment.of(CASES / "europe.toml", solver="highs", gap=0.02)
    plan = ground.first_plan()
    (name,), data = plan.mission.satellites, encode_plan(rounded(plan))
    with daemon("bench") as process:
        port, began_s = int(process.address.rpartition(":")[2]), time.monotonic()
        with SlowLink(port, 9600, (20_000, 45_000), 20) as link:
            satlock.upload(plan, link.address, satellite=name, wait_s=120)
        print(
            f"  {len(encode_plan(plan)):,} bytes as planned, {len(data):,} rounded; "
            f"{link.bytes_up:,} went up in {time.monotonic() - began_s:.0f} s"
        )
        held = satlock.status(process.address).waiting[0]
    targets.at_least("cuts", link.cuts, 2)
    targets.at_least("arrived whole", content_id(data).startswith(held.id), 1)


def rounding(targets: Targets) -> None:
    """europe under ten skies, with the plan as made and as rounded for an uplink"""
    ground = GroundSegment.of(CASES / "europe.toml", solver="highs", gap=0.02)
    plan, differing = ground.first_plan(), 0
    for seed in range(10):
        chosen = []
        for sent in (plan, rounded(plan)):
            with (
                tempfile.TemporaryDirectory() as folder,
                closing(MemoryController(Settings(Path(folder), clock="bench"))) as controller,
            ):
                flight = Trial.of(ground, "markov", seed, []).fly(controller.wiring(), sent, None)
            chosen.append(flight.chosen.tolist() if flight.verdict.passed else None)
        differing += None in chosen or chosen[0] != chosen[1]
    targets.at_most("skies with a failed verdict or a different contact", differing, 0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, usage="%(prog)s [NAME ...] [options]")
    parser.add_argument("--missions", type=int, default=300, help="how many `generated` flies")
    parser.add_argument("--first-seed", type=int, default=0, help="the seed of the first of them")
    OPTIONS, sys.argv[1:] = parser.parse_known_args()
    if OPTIONS.missions < 1 or OPTIONS.first_seed < 0:
        parser.error("--missions must be at least 1, and --first-seed at least 0")
    Targets().run(
        faults,
        contact_faults,
        onboard_faults,
        key_faults,
        onboard_evaluation,
        generated,
        kills,
        contact_kills,
        memory,
        real_time,
        readers,
        uplink,
        rounding,
        cache_states,
    )
