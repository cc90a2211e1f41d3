"""Starting the real daemon from each state that the kernels' cache can be left in."""

import itertools
import os
import shutil
import tempfile
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple, get_args

from common import Targets
from satlock.flights.child_process import COMMAND
from satlock.flights.controller_process import ControllerProcess
from satlock.flights.controllers import connected
from satlock.flights.ground_segment import GroundSegment
from satlock.flights.trial import Trial
from satlock_controller.decision.model_files import choose_model
from satlock_controller.service.settings import Settings
from satlock_core.errors import SatlockError
from satlock_core.names import CONTACT_POLICIES, Policy, Unit
from satlock_core.plan.plan import Plan

POLICIES: tuple[Policy, ...] = get_args(Policy)
SCENARIOS = {
    "slot": "paper-high",
    "contact": Path(__file__).parents[1] / "tests" / "cases" / "evening.toml",
}


class Start(NamedTuple):
    """A start of the daemon, with the cache that it finds and the unit that it then flies."""

    name: str
    policy: Policy
    cache: Path
    unit: Unit


def cache_states(targets: Targets) -> None:
    """the real daemon, with the policies first used in any order, and with each kernel damaged"""
    flights = {unit: _flight(unit) for unit in SCENARIOS}

    def check(what: str, starts: list[Start]) -> None:
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            failures = list(filter(None, pool.map(lambda s: _fly(s, *flights[s.unit]), starts)))
        targets.at_most(f"{what}, failures in {len(starts)} {failures or ''}", len(failures), 0)

    with tempfile.TemporaryDirectory() as folder:
        own = {policy: Path(folder, policy) for policy in POLICIES}
        check("empty caches", [Start(p, p, own[p], _unit_of(p)) for p in POLICIES])
        check("after other policies", _after_other_policies(own, Path(folder)))
        kernels = set().union(*map(_kernels, own.values()))
        check(f"one of {len(kernels)} kernels damaged", _with_one_damaged(own, Path(folder)))


def _after_other_policies(own: dict[Policy, Path], folder: Path) -> list[Start]:
    """Return a start for each policy and each part of its kernels that others can have compiled.

    A start reads only its own kernels, so these stand for every order of first use. `own` has the
    cache that each policy leaves when it is used alone.
    """
    kernels, starts = {policy: _kernels(own[policy]) for policy in own}, {}
    for policy in own:
        others = [other for other in own if other != policy]
        for count in range(1, len(own)):
            for before in itertools.combinations(others, count):
                found = kernels[policy] & frozenset().union(*(kernels[one] for one in before))
                if (policy, found) not in starts:
                    name = f"{policy} after {', '.join(before)}"
                    merged = _merged((own[one] for one in before), folder)
                    starts[policy, found] = Start(name, policy, merged, _unit_of(policy))
    return list(starts.values())


def _with_one_damaged(own: dict[Policy, Path], folder: Path) -> list[Start]:
    """Return a start for each kernel with its index or its data missing or empty.

    Each is under the policy with the most kernels among those that use the damaged one.
    """
    by_size = sorted(own, key=lambda policy: len(_kernels(own[policy])))
    users = {kernel: policy for policy in by_size for kernel in _kernels(own[policy])}
    starts = []
    for (kernel, policy), suffix, missing in itertools.product(
        sorted(users.items()), (".nbi", ".nbc"), (True, False)
    ):
        damaged = _merged(own.values(), folder)
        (path,) = damaged.glob(f"{kernel}*{suffix}")
        path.unlink()
        if not missing:
            path.touch()
        name = f"{path.name} {'missing' if missing else 'empty'}"
        unit: Unit = "contact" if kernel.parent.name.startswith("contacts") else "slot"
        starts.append(Start(name, policy, damaged, unit))
    return starts


def _fly(start: Start, ground: GroundSegment, plan: Plan) -> str:
    """Start a daemon and fly a short mission with it. Return what went wrong, if anything."""
    command = "env", f"NUMBA_CACHE_DIR={start.cache}", *COMMAND
    settings = Settings(Path(f"{start.cache}-state"), start.policy, clock="bench")
    try:
        with ControllerProcess(settings, command) as daemon, connected(daemon.address) as wiring:
            model = choose_model(start.policy, ground.mission)
            flight = Trial.of(ground, "clear", 0, []).fly(wiring, plan, model)
    except SatlockError as error:
        return f"{start.name}: {error}"
    if not flight.verdict.passed:
        return f"{start.name}: {flight.verdict.failures}"
    return "" if flight.reports else f"{start.name}: nothing was flown"


def _flight(unit: Unit) -> tuple[GroundSegment, Plan]:
    ground = GroundSegment.of(SCENARIOS[unit], solver="highs", gap=0.02)
    return ground, ground.first_plan()


def _unit_of(policy: Policy) -> Unit:
    return "contact" if policy in CONTACT_POLICIES else "slot"


def _kernels(cache: Path) -> frozenset[Path]:
    """Return the path that the files of each kernel in a cache begin with."""
    return frozenset(index.relative_to(cache).with_suffix("") for index in cache.rglob("*.nbi"))


def _merged(caches: Iterable[Path], folder: Path) -> Path:
    """Return a new cache with the kernels of several, which different processes compiled."""
    merged = Path(tempfile.mkdtemp(dir=folder))
    for cache in caches:
        shutil.copytree(cache, merged, dirs_exist_ok=True)
    return merged


if __name__ == "__main__":
    Targets().run(cache_states)
