"""Seeded fault runs of contact missions with real key, and how often each kind of fault bit."""

import json
import tempfile
from collections import Counter
from functools import partial
from pathlib import Path
from typing import NamedTuple

import satlock
from common import Targets
from satlock.flights.controllers import fleet_settings, in_memory
from satlock.flights.ground_segment import GroundSegment
from satlock.flights.parallel import over_seeds
from satlock.flights.trial import trial_of
from satlock_controller.decision.model_files import choose_model
from satlock_controller.decision.network import Model
from satlock_controller.service.settings import Settings
from satlock_core.contacts.contact import Contacts
from satlock_core.mission.mission import Mission
from satlock_core.plan.plan import Plan
from satlock_hil.bench import Flight
from satlock_hil.faults.fault import KINDS, OF_KEY_MANAGERS, Fault
from satlock_hil.judge.verdict import OF_REAL_KEY, Verdict
from satlock_world.scenario.scenario import Scenario

_TESTS = Path(__file__).parents[1] / "tests"
_COUNTED_KINDS = KINDS[KINDS.index("outage") :]
_MEMORY_DISK = "/dev/shm" if Path("/dev/shm").is_dir() else None


class _Outcome(NamedTuple):
    verdict: Verdict
    drawn: set[str]
    bit: set[str]
    arrived_bits: int
    voided_bits: int


def _cases() -> list[tuple[str, Scenario, bool, int]]:
    """Return each case's name, its scenario, whether it is flown on board, and its runs."""
    evening, convoy = (
        satlock.load_scenario(_TESTS / f"cases/{name}.toml") for name in ("evening", "convoy")
    )
    supply, pair = (
        satlock.load_scenario(_TESTS / f"compatibility/v2/scenarios/{name}.toml")
        for name in ("supply", "contacts")
    )
    capped = pair.changed(rules=pair.rules.changed(pool_capacity_bits=200_000, max_contact_s=160))
    return [
        ("evening", evening, False, 250),
        ("convoy, on board", convoy, True, 100),
        ("convoy, by radio", convoy, False, 100),
        ("a pool capacity", capped, False, 150),
        ("max-min", pair.changed(rules=pair.rules.changed(objective="max-min")), False, 150),
        ("supply, by radio", supply, False, 150),
        ("supply, on board", supply, True, 100),
    ]


def key_faults(targets: Targets) -> None:
    """1,000 seeded fault runs of contacts in memory, over seven cases"""
    outcomes: list[_Outcome] = []
    tempfile.tempdir, usual = _MEMORY_DISK, tempfile.tempdir
    for name, scenario, onboard, runs in _cases():
        ground = GroundSegment.of(scenario, solver="highs", gap=0.05)
        model = choose_model("coordinated", ground.mission)
        seeds = range(len(outcomes), len(outcomes) + runs)
        work = partial(_fly, ground, ground.first_plan(), model, onboard)
        own = over_seeds(work, seeds, None, lambda *_: None)
        failed = {seed: one.verdict for seed, one in zip(seeds, own, strict=True)}
        failed = {seed: verdict for seed, verdict in failed.items() if not verdict.passed}
        for seed, verdict in failed.items():
            print(f"  seed {seed}: {next(filter(None, verdict.failures.values()))[0]}")
        targets.at_most(f"{name}, failures in seeds {seeds[0]} to {seeds[-1]}", len(failed), 0)
        outcomes += own
    tempfile.tempdir = usual
    _print_summary(outcomes)
    skipping = sum(bool(one.verdict.skipped.keys() & OF_REAL_KEY) for one in outcomes)
    targets.at_most("runs that skipped a check of real key", skipping, 0)


def _print_summary(outcomes: list[_Outcome]) -> None:
    drawn = Counter(kind for one in outcomes for kind in one.drawn)
    bit = Counter(kind for one in outcomes for kind in one.bit)
    for kind in _COUNTED_KINDS:
        print(f"  {kind}: in {drawn[kind]} runs, and bit in {bit[kind]}")
    print(f"  {sum(bool(one.verdict.skipped) for one in outcomes)} runs skipped part of a check:")
    skips = Counter(
        f"{check}: {why}"
        for one in outcomes
        for check, reasons in one.verdict.skipped.items()
        for why in reasons
    )
    for reason, runs in skips.most_common():
        print(f"  {runs:5} {reason}")
    arrived_bits = sum(one.arrived_bits for one in outcomes)
    voided_bits = sum(one.voided_bits for one in outcomes)
    print(f"  {arrived_bits:,} bits arrived equal at both ends, and {voided_bits:,} were voided")


def _fly(
    ground: GroundSegment, plan: Plan, model: Model | None, onboard: bool, seed: int
) -> _Outcome:
    trial, mission = trial_of(ground, "markov", seed, "random", with_kills=True), ground.mission
    with tempfile.TemporaryDirectory() as folder:
        fleet = fleet_settings(Settings(Path(folder), clock="bench"), mission, onboard=onboard)
        with in_memory(fleet) as wirings:
            flight = trial.fly_fleet(wirings, plan, model, onboard=onboard)
    said = {json.loads(line).get("message", {}).get("type") for line in flight.trace.lines()}
    return _Outcome(
        flight.verdict,
        {fault.kind for fault in trial.faults},
        {fault.kind for fault in trial.faults if _has_bitten(fault, mission, flight, said)},
        flight.arrived.bits.total() if flight.arrived else 0,
        flight.closing.voided_bits,
    )


def _has_bitten(fault: Fault, mission: Mission, flight: Flight, said: set[str]) -> bool:
    """Return whether a fault left its mark, or else fell on a contact or a pairing of its own."""
    status = flight.closing
    if fault.kind in ("lost-key-store", "restored-backup"):
        return "reconcile" in said
    if fault.kind == "short-block":
        return bool(status.voided_bits or any(pool.lost_bits for pool in status.pools))
    if fault.kind == "released-terminal":
        return "paired" in said
    if fault.kind in OF_KEY_MANAGERS and "stock" not in said:
        return False
    work = [(c.satellite, (c.station,), c.start, c.end) for c in Contacts.of(flight.chosen).each()]
    work += [(s, mission.demands[k].ends, at, at + 1) for at, s, k, _ in flight.pairings]
    return any(
        start < fault.end_slot
        and fault.slot <= end
        and fault.satellite in (None, mission.satellites[satellite])
        and fault.station in (None, *(mission.stations[g] for g in stations))
        for satellite, stations, start, end in work
    )
