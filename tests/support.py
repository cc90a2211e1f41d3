"""Small missions, and a plain second implementation of the rules to hold the real one to."""

import itertools
import os
import shutil
import time

import numpy as np
import pytest

import satlock
from satlock_core.mission.accounts import Accounts
from satlock_core.mission.mission import Demand, Mission, Rules
from satlock_core.mission.options import OptionTable
from satlock_core.mission.outlook import Outlook
from satlock_core.mission.scoring import idle, payoffs
from satlock_core.solving.effort import Effort
from satlock_planner.planning import make_plan
from satlock_planner.slots.problem import Problem

START_MS = 1_800_000_000_000
ENDS = [(0, 1), (1, 2), (0, 2)]


def unavailable(reason):
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


def program(name):
    return shutil.which(name) or unavailable(f"{name} is not installed")


def wait_for(condition, timeout_s=60):
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.01)
    return result


def mission_of(rows, slots, *, terminals=(3, 3, 3), weights=(1, 1, 1), minimums=(0, 0, 0), **rules):
    """Stations A, B and C and satellites S0 to S2. A row is (slot, target, satellites, bits)."""
    rules, rows = Rules(**rules), sorted(rows)
    stations = [(row[1], -1) if rules.relay == "stored" else ENDS[row[1]] for row in rows]
    table = OptionTable(
        slot_start=np.searchsorted([row[0] for row in rows], np.arange(slots + 1)),
        target=np.array([row[1] for row in rows], dtype=np.int64),
        satellites=np.array([(*row[2], -1)[:2] for row in rows], dtype=np.int64).reshape(-1, 2),
        stations=np.array(stations, dtype=np.int64).reshape(-1, 2),
        transmittance=np.full((len(rows), 3), 0.01),
        bits=np.array([row[3] for row in rows], dtype=float),
    )
    demands = tuple(
        Demand(f"{'ABC'[a]}-{'ABC'[b]}", (a, b), float(weight), float(least))
        for (a, b), weight, least in zip(ENDS, weights, minimums, strict=True)
    )
    names = ("S0", "S1", "S2"), ("A", "B", "C")
    return Mission("tiny", START_MS, 120_000, *names, tuple(terminals), demands, rules, table)


def random_mission(seed, relay="live", slots=3, per_slot=4, satellites=3, **rules):
    """A mission and a sky."""
    rng = np.random.default_rng(seed)
    groups = [(s,) for s in range(satellites)]
    if relay == "live":
        groups += itertools.permutations(range(satellites), 2)
    possible = list(itertools.product(range(3), groups))
    rows = [
        (slot, *possible[index], int(rng.integers(1, 1000)) * 1000)
        for slot in range(slots)
        for index in rng.permutation(len(possible))[: rng.integers(1, per_slot + 1)]
    ]
    mission = mission_of(
        rows,
        slots,
        relay=relay,
        terminals=rng.integers(1, 4, 3).tolist(),
        weights=rng.choice([1, 1, 2.5], 3),
        handover_loss=float(rng.choice([0.25, 0.5, 1.0])),
        **rules,
    )
    return mission, rng.random((slots, 3)) < 0.85


def plan_of(mission, sky=None, *, opening=None, pointing=None, solver="highs"):
    chance = np.full((mission.slots, 3), 0.7)
    problem = Problem(
        mission,
        payoffs(mission, chance if sky is None else sky),
        opening or Accounts.empty(mission),
        idle(mission) if pointing is None else pointing,
    )
    return make_plan(problem, Outlook(chance, np.full(3, 0.85)), "expected", Effort(solver, gap=0))


def all_pairs(walker, hours=2, **changes):
    """The paper's stations with all 45 demands."""
    base = satlock.load_scenario("paper-low")
    pairs = itertools.combinations([station.name for station in base.stations], 2)
    demands = [{"between": pair} for pair in pairs]
    return base.changed(
        constellation={"walker": walker}, duration_s=hours * 3600, demands=demands, **changes
    )


def as_record(mission, sky, chosen=(), pairings=()):
    """A mission in the form of run.json, as far as scoring needs it."""
    keys = "target", "satellites", "stations"
    table = mission.options
    return {
        "rules": vars(mission.rules),
        "terminals": dict(zip(mission.stations, mission.terminals, strict=True)),
        "demands": [
            {"name": d.name, "between": [mission.stations[g] for g in d.ends]}
            for d in mission.demands
        ],
        "starting_pools": [],
        "pairings": [
            {
                "slot": t,
                "satellite": mission.satellites[s],
                "demand": mission.demand_names[k],
                "bits": bits,
            }
            for t, s, k, bits in pairings
        ],
        "slots": [
            {
                "clear": [
                    name for name, clear in zip(mission.stations, sky[t], strict=True) if clear
                ],
                "chosen": [
                    place for place, option in enumerate(table.in_slot(t)) if option in chosen
                ],
                "options": [
                    {
                        **dict(zip(keys, mission.describe(option), strict=True)),
                        "bits": table.bits[option],
                    }
                    for option in table.in_slot(t)
                ],
            }
            for t in range(mission.slots)
        ],
    }


def is_legal(record, options):
    satellites = [name for option in options for name in option["satellites"]]
    stations = [name for option in options for name in option["stations"]]
    targets = [option["target"] for option in options]
    return (
        len(set(satellites)) == len(satellites)
        and all(stations.count(name) <= record["terminals"][name] for name in stations)
        and (record["rules"]["relay"] == "stored" or len(set(targets)) == len(targets))
    )


def slot_yields(record):
    """For each slot, each chosen option with what it yields. Every choice must be legal."""
    rules, pointing = record["rules"], {}
    for slot in record["slots"]:
        usable = [o for o in slot["options"] if set(o["stations"]) <= set(slot["clear"])]
        chosen = [slot["options"][index] for index in slot["chosen"]]
        assert is_legal(record, chosen)
        gains = []
        for option in chosen:
            bits = option["bits"] if option in usable else 0
            for satellite in option["satellites"]:
                if pointing.get(satellite, option["target"]) != option["target"]:
                    through = [o["bits"] for o in usable if satellite in o["satellites"]]
                    basis = (
                        option["bits"] if rules["relay"] == "stored" else max(through, default=0)
                    )
                    bits -= rules["handover_loss"] * basis
            gains.append((option, max(0, bits)))
        yield gains
        pointing = {name: option["target"] for option in chosen for name in option["satellites"]}


def rescore(record):
    """Bits by demand, from run.json alone."""
    ends = {demand["name"]: demand["between"] for demand in record["demands"]}
    delivered = dict.fromkeys(ends, 0)
    pools = {(p["satellite"], p["station"]): p["bits"] for p in record["starting_pools"]}
    capacity = record["rules"]["pool_capacity_bits"] or np.inf
    for slot, gains in enumerate([*slot_yields(record), []]):
        for pairing in (p for p in record["pairings"] if p["slot"] == slot):
            drawn = [(pairing["satellite"], station) for station in ends[pairing["demand"]]]
            bits = min(pairing["bits"], *(pools.get(pool, 0) for pool in drawn))
            delivered[pairing["demand"]] += bits
            pools |= {pool: pools.get(pool, 0) - bits for pool in drawn}
        for option, bits in gains:
            if record["rules"]["relay"] == "live":
                delivered[option["target"]] += bits
            else:
                pool = option["satellites"][0], option["target"]
                pools[pool] = min(capacity, pools.get(pool, 0) + bits)
    return delivered


def every_schedule(record):
    """The record with each legal set of choices in turn."""
    per_slot = [
        [
            subset
            for size in range(4)
            for subset in itertools.combinations(range(len(slot["options"])), size)
            if is_legal(record, [slot["options"][index] for index in subset])
        ]
        for slot in record["slots"]
    ]
    for choices in itertools.product(*per_slot):
        slots = [
            slot | {"chosen": chosen} for slot, chosen in zip(record["slots"], choices, strict=True)
        ]
        yield record | {"slots": slots}


def five_cities(data):
    """The `global` mission among the cities that have a year of recorded cloud."""
    base = satlock.load_scenario("global")
    records = {
        path.stem[:-5].title(): path for path in (data / "weather/openmeteo_archive").iterdir()
    }
    stations = [s.changed(cloud_file=records[s.name]) for s in base.stations if s.name in records]
    pairs = itertools.combinations([station.name for station in stations], 2)
    return base.changed(stations=stations, demands=[{"between": pair} for pair in pairs])
