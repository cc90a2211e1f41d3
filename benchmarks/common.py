"""What the benchmarks share: their scenarios, and how they are chosen and reported."""

import itertools
import json
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import satlock
from satlock.flights.child_process import COMMAND
from satlock.results.evaluation import margin
from satlock_world.scenario.scenario_text import scenario_text


def all_pairs(walker: str, hours: float = 2, **changes: Any) -> satlock.Scenario:
    """Return a scenario of the paper's ten stations, with all 45 demands."""
    base = satlock.load_scenario("paper-low")
    pairs = itertools.combinations([station.name for station in base.stations], 2)
    demands = [{"between": pair} for pair in pairs]
    own = {"constellation": {"walker": walker}, "duration_s": hours * 3600, "demands": demands}
    return base.changed(**own | changes)


def with_objective(scenario: satlock.Scenario, objective: str) -> satlock.Scenario:
    return scenario.changed(rules=scenario.rules.changed(objective=objective))


def reference_data() -> Path | None:
    folder = os.environ.get("SATLOCK_REFERENCE_DATA")
    if not folder:
        print("  skipped: SATLOCK_REFERENCE_DATA is not set")
    return Path(folder).resolve() if folder else None


def five_cities(data: Path) -> satlock.Scenario:
    """Return the `global` mission for all ten pairs of five cities with a year's cloud record."""
    base, stations = satlock.load_scenario("global"), []
    for station in base.stations:
        path = data / f"weather/openmeteo_archive/{station.name.lower()}_2024.json"
        if path.exists():
            climate = satlock.weather(path)
            usual = {
                "cloud_probability": climate["cloudy_share"],
                "persistence": climate["persistence"],
            }
            stations.append(station.changed(cloud_file=path, **usual))
    pairs = itertools.combinations([station.name for station in stations], 2)
    return base.changed(stations=stations, demands=[{"between": pair} for pair in pairs])


def on_oneweb(scenario: satlock.Scenario, data: Path) -> satlock.Scenario:
    """Return the mission as flown for one day on OneWeb's 651 orbits."""
    orbits = {"file": data / "orbits/2026-04-27/oneweb.json"}
    return scenario.changed(constellation=orbits, start="2026-03-27T00:00:00Z", duration_s=86_400)


def share_of(values: np.ndarray, bounds: np.ndarray) -> tuple[float, float]:
    """Return the mean value over the mean bound, and half of its 95% interval, in percent."""
    share = values.mean() / bounds.mean()
    return 100 * share, 100 * (margin((values - share * bounds) / bounds.mean()) or 0)


def rss_anon_mb(pid: int) -> float:
    return (
        int(re.findall(r"RssAnon:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) * 1.024e-3
    )


def command(
    folder: str, scenario: satlock.Scenario, *arguments: str
) -> tuple[dict[str, object], float, float]:
    """Run `satlock VERB scenario ...`, and return its JSON, its seconds and its peak MB.

    The peak is that of its largest process.
    """
    Path(folder, "scenario.toml").write_text(scenario_text(scenario))
    verb, *rest = arguments
    rest += ["--skies", "0"] if verb == "plan" else []
    # A small parent in between keeps this process's own memory out of the peak.
    watcher = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:]); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    line = [sys.executable, "-c", watcher, *COMMAND, verb, "scenario.toml", *rest, "--json"]
    began = time.perf_counter()
    printed, _, peak_kb = (
        subprocess.run(line, cwd=folder, capture_output=True, text=True)
        .stdout.strip()
        .rpartition("\n")
    )
    return json.loads(printed), time.perf_counter() - began, int(peak_kb) * 1.024e-3


class Targets:
    """A report that prints each figure beside its target, and remembers any that fell short."""

    def __init__(self) -> None:
        self._missed = False

    def at_least(self, what: str, figure: float, target: float) -> None:
        self._show(what, figure, f"at least {target:g}", figure >= target)

    def at_most(self, what: str, figure: float, target: float) -> None:
        self._show(what, figure, f"at most {target:g}", figure <= target)

    def _show(self, what: str, figure: float, target: str, met: bool) -> None:
        self._missed |= not met
        print(f"  {what}: {figure:.4g} ({target}: {'met' if met else 'MISSED'})", flush=True)

    def run(self, *parts: Callable[["Targets"], None]) -> None:
        """Run the parts named on the command line, or all, and exit 1 if a target was missed."""
        known = {part.__name__: part for part in parts}
        if unknown := set(sys.argv[1:]) - known.keys():
            sys.exit(f"unknown benchmark {min(unknown)}; choose from {', '.join(known)}")
        for name in sys.argv[1:] or known:
            print(f"{name}: {known[name].__doc__}", flush=True)
            known[name](self)
        sys.exit(self._missed)
