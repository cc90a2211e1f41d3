"""Small flights in every mode, and a record of what came of each.

same_flights.py runs this file once with a release and once with the working tree, so it may use
nothing but the public API: python flight_records.py FOLDER [PATTERN ...]
"""

import fnmatch
import hashlib
import json
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import satlock

Record = dict[str, Any]
_TESTS = Path(__file__).resolve().parents[1] / "tests"
_TIME_LIMIT_S = 600  # no solve comes near this, so that a busy machine changes no plan
_CAMPAIGN_SEEDS = _SKIES = 4

_LIVE = "compatibility/v1/scenarios/live.toml"
_PAIR = "compatibility/v2/scenarios/contacts.toml"
_PAIR_RADIO = "compatibility/v2/scenarios/radio.toml"
_PAIR_SUPPLY = "compatibility/v2/scenarios/supply.toml"
_STORED = '[rules]\nrelay = "stored"\n'
_ROLLING = "replan_s = 240\nplan_span_s = 480\n"
# One satellite crosses Europe twice, and is out of radio view in between.
_NIGHT = """start = 2026-09-21T22:00:00Z
duration_s = 7200
slot_s = 30
{more}
demands = [
    {{ between = ["Graz", "Madrid"]{use} }},
    {{ between = ["Helmos", "Borowiec"]{use} }},
    {{ between = ["Helmos", "Madrid"]{use} }},
    {{ between = ["Matera", "Errol"] }},
]
[link]
model = "decoy"
preset = "jinan-1"
[radio]
command_stations = ["Calern"]
"""
_NIGHT_RADIO = _NIGHT.format(more="", use="")
_NIGHT_ROLLING = _NIGHT.format(more="replan_s = 900\nplan_span_s = 6300", use="")
_NIGHT_SUPPLY = _NIGHT.format(more="", use=", use_bits_per_day = 400000, stock_bits = 9000")
_NIGHT_SUPPLY += '[rules]\nobjective = "supply"\n'


class Mode(NamedTuple):
    extends: str
    """A built-in scenario, or a file under tests/."""
    changes: str
    """The rest of the scenario, as TOML."""
    other_policy: str
    """The policy that is flown beside `coordinated`. An evaluation flies all that apply."""
    onboard: bool = False


MODES = {
    "slots-live": Mode("paper-high", "duration_s = 3600", "independent"),
    "slots-live-max-min": Mode(_LIVE, '[rules]\nobjective = "max-min"', "greedy"),
    "slots-stored": Mode(_LIVE, _STORED, "plan"),
    "slots-capacity": Mode(_LIVE, _STORED + "pool_capacity_bits = 700000", "greedy-global"),
    "slots-rolling": Mode(_LIVE, "replan_s = 720\nplan_span_s = 1440\n" + _STORED, "caleffi"),
    "slots-supply": Mode("compatibility/v2/scenarios/supply-in-slots.toml", "", "plan"),
    "contacts": Mode(_PAIR, "", "greedy-global"),
    "contacts-capacity": Mode(_PAIR, "[rules]\npool_capacity_bits = 250000", "plan"),
    "contacts-max-min": Mode(_PAIR, '[rules]\nobjective = "max-min"', "plan"),
    "contacts-rolling": Mode(_PAIR, _ROLLING, "plan"),
    "contacts-supply": Mode(_PAIR_SUPPLY, "", "greedy-global"),
    "contacts-every-key": Mode("compatibility/v2/scenarios/every-key.toml", "", "plan"),
    "radio": Mode(_PAIR_RADIO, "", "greedy-global"),
    "radio-rolling": Mode("europe", _NIGHT_ROLLING, "plan"),
    "radio-supply": Mode("europe", _NIGHT_SUPPLY, "plan"),
    "onboard-one": Mode("europe", _NIGHT_RADIO, "greedy-global", onboard=True),
    "onboard-one-supply": Mode("europe", _NIGHT_SUPPLY, "plan", onboard=True),
    "onboard-convoy": Mode("cases/convoy.toml", "slot_s = 20", "plan", onboard=True),
    "onboard-supply": Mode(_PAIR_SUPPLY, "", "greedy-global", onboard=True),
    "onboard-rolling": Mode(_PAIR, _ROLLING, "plan", onboard=True),
}


class Case(NamedTuple):
    mode: str
    way: str
    """The API flies processes in `run`, services in `campaign`, and a simulator in `evaluate`."""
    policy: str = ""
    seed: int = 0
    faults: str | None = None

    @property
    def name(self) -> str:
        parts = self.mode, self.way, self.policy, "faults" if self.faults else ""
        return ".".join(filter(None, parts))

    @property
    def file_name(self) -> str:
        """Return a name that changes with the case, so that no stale record is taken for it."""
        whole = repr((self, MODES[self.mode], _CAMPAIGN_SEEDS, _SKIES))
        return f"{self.name}.{hashlib.sha256(whole.encode()).hexdigest()[:8]}.json"


def cases(patterns: Sequence[str] = ()) -> list[Case]:
    """Return the cases whose names match a pattern, or all of them if none is given."""

    def of_mode(name: str, seed: int) -> Iterator[Case]:
        other = MODES[name].other_policy
        yield Case(name, "run", "coordinated", seed)
        yield Case(name, "run", "coordinated", seed + 1, "random")
        yield Case(name, "run", other, seed + 2, "random")
        yield Case(name, "campaign", "coordinated", seed + 3, "random")
        yield Case(name, "campaign", other, seed + 3 + _CAMPAIGN_SEEDS, "random")
        yield Case(name, "evaluate", seed=seed)

    every = (case for number, name in enumerate(MODES) for case in of_mode(name, 20 * number))
    return [c for c in every if any(fnmatch.fnmatch(c.name, p) for p in patterns or ["*"])]


def _scenario(mode: Mode) -> satlock.Scenario:
    extends = str(_TESTS / mode.extends) if mode.extends.endswith(".toml") else mode.extends
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "mission.toml")
        path.write_text(f"extends = {json.dumps(extends)}\n{mode.changes}\n", "utf-8")
        return satlock.load_scenario(path)


def _checks(verdict: Any, prefix: str = "") -> Record:
    """Return each check's outcome, and the words that go with it."""
    outcomes = {}
    for check, failures in verdict.failures.items():
        reasons = verdict.skipped.get(check, [])
        outcome = "failed" if failures else "skipped" if reasons else "passed"
        outcomes[prefix + check] = {"outcome": outcome, "words": [*failures, *reasons]}
    return outcomes


def _contacts(record: Record) -> list[str]:
    """Return a line for each contact that was flown, or each option that was chosen."""
    if "slots" not in record:
        return ["{start} to {end} {satellite} {station}".format(**c) for c in record["contacts"]]
    return [
        f"slot {number} {'+'.join(option['satellites'])} {option['target']}"
        for number, slot in enumerate(record["slots"])
        for option in (slot["options"][index] for index in slot["chosen"])
    ]


def _fault_file(faults: Sequence[Record], folder: str) -> Path:
    tables = (
        "[[faults]]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in fault.items())
        for fault in faults
    )
    path = Path(folder, "faults.toml")
    path.write_text("\n".join(tables), "utf-8")
    return path


def _run(case: Case, scenario: satlock.Scenario, *, onboard: bool) -> Record:
    """Fly real processes, and return all that came of it.

    A real kill races with the controller's work, so no two such flights need agree. Of one, only
    the failed checks are kept, and it is flown again with its other faults alone.
    """
    given = {"policy": case.policy, "seed": case.seed, "time_limit_s": _TIME_LIMIT_S}
    run = satlock.run(scenario, faults=case.faults, onboard=onboard, **given)
    drawn, with_kills = run.summary()["faults"], {}
    others = [fault for fault in drawn if fault["kind"] != "controller-kill"]
    if others != drawn:
        failed = [check for check, failures in run.verdict.failures.items() if failures]
        with_kills["with kills"] = {"outcome": "failed" if failed else "passed", "words": failed}
        with tempfile.TemporaryDirectory() as folder:
            faults = _fault_file(others, folder) if others else None
            run = satlock.run(scenario, faults=faults, onboard=onboard, **given)
    record = run.record()
    key = {
        f"{demand['name']} {figure}": demand[figure]
        for demand in record["demands"]
        for figure in ("delivered_bits", "scored_bits")
    }
    key |= {f"pool {p['satellite']} {p['station']}": p["bits"] for p in record["final_pools"]}
    key |= {f"{s['name']} supplied_share": s["supplied_share"] for s in record.get("stocks", ())}
    return {
        "faults": [json.dumps(fault, sort_keys=True) for fault in drawn],
        "contacts": _contacts(record),
        "pairings": [
            "slot {slot} {satellite} {demand} {bits}".format(**p) for p in record["pairings"]
        ],
        "key": key,
        "bounds": {
            "plan": [record["plan"][name] for name in ("status", "value_bits", "bound_bits")],
            "hindsight": record["objective_bound"],
        },
        "checks": _checks(run.verdict) | with_kills,
    }


def _campaign(case: Case, scenario: satlock.Scenario, *, onboard: bool) -> Record:
    verdicts = satlock.campaign(
        scenario, seeds=_CAMPAIGN_SEEDS, first_seed=case.seed, policy=case.policy, onboard=onboard
    )
    by_seed = (_checks(verdict, f"seed {seed} ") for seed, verdict in verdicts.items())
    return {"checks": {name: check for checks in by_seed for name, check in checks.items()}}


def _evaluate(case: Case, scenario: satlock.Scenario, *, onboard: bool) -> Record:
    result = satlock.evaluate(
        scenario, seeds=_SKIES, first_seed=case.seed, onboard=onboard, time_limit_s=_TIME_LIMIT_S
    )
    return {
        "key": {
            f"{policy} seed {case.seed + sky}": [*bits, float(results.objective[sky])]
            for policy, results in result.policies.items()
            for sky, bits in enumerate(results.demand_bits.tolist())
        },
        "bounds": {"hindsight": result.bound.objective.tolist()},
    }


def record_of(case: Case) -> Record:
    """Fly a case. An error is recorded too, since only one side may have it."""
    mode, fly = MODES[case.mode], {"run": _run, "campaign": _campaign, "evaluate": _evaluate}
    try:
        return fly[case.way](case, _scenario(mode), onboard=mode.onboard)
    except Exception as error:
        return {"error": f"{type(error).__name__}: {error}"}


def main(folder: Path, patterns: Sequence[str]) -> None:
    """Write a record into the folder for each case that has none there."""
    warnings.simplefilter("ignore", satlock.SatlockWarning)
    missing = [case for case in cases(patterns) if not (folder / case.file_name).exists()]
    if missing:  # release 0.2.0 fails to start if it finds only some of its kernels compiled
        subprocess.run([sys.executable, "-m", "satlock", "warm-up"], check=True, stdout=sys.stderr)
    for number, case in enumerate(missing, 1):
        print(f"{number} of {len(missing)}: {case.name}", file=sys.stderr, flush=True)
        partial = folder / "partial"
        partial.write_text(json.dumps(record_of(case), indent=1), "utf-8")
        partial.replace(folder / case.file_name)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
