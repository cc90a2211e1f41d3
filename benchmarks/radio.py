"""The key that each way of commanding a satellite gives. See docs/results.md."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from common import Targets, share_of
from contacts_shares import Run, flown, markov_runs, recorded_runs
from satlock.flights.ground_segment import GroundSegment
from satlock.flights.simulation import simulate
from satlock.results.evaluation import margin
from satlock_core.contacts.mission import as_contacts
from satlock_core.plan.plan import Plan
from satlock_core.times import DAY_MS
from satlock_world.scenario.schema import Station

_FAR = Station(name="Hobart", latitude_deg=-42.8, longitude_deg=147.4, cloud_probability=1)


def fixed_daily(run: Run) -> float:
    """Return the objective that a fixed schedule reaches if it is planned again each day.

    Each plan is made on the latest sky, just before the passes that follow the longest lull.
    """
    ground, plan, sky, seed = run
    mission, truth = as_contacts(ground.mission), ground.truth(sky, seed)
    day = DAY_MS // mission.slot_ms
    times = np.unique(mission.busy_slots % day)
    daily = range(times[np.diff(times, prepend=times[-1] - day).argmax()] or day, len(sky), day)

    replanning = ground.replanning(sky)._replace(slots=daily)
    return truth.score(*simulate(plan, truth, "plan", None, replanning)).objective


@cache
def _with_radio(ground: GroundSegment, name: str) -> tuple[GroundSegment, Plan]:
    stations = [*ground.scenario.stations, *[_FAR] * (name == _FAR.name)]
    scenario = ground.scenario.changed(stations=stations, radio={"command_stations": [name]})
    ground = replace(GroundSegment.of(scenario), effort=ground.effort)
    return ground, ground.first_plan()


def commanded_from(name: str, run: Run) -> Run:
    """Return the run with this command station. The far one is added, and is in no demand."""
    ground, plan = _with_radio(run[0], name)
    added = len(ground.mission.stations) - run[2].shape[1]
    return ground, plan, np.pad(run[2], ((0, 0), (0, added))), run[3]


def ways(near: str) -> dict[str, Callable[[Run], float]]:
    def timelines(name: str) -> Callable[[Run], float]:
        return lambda run: flown([commanded_from(name, run)], "coordinated")[0]

    def on_board(run: Run) -> float:
        ground, plan, sky, seed = commanded_from(near, run)
        truth = ground.truth(sky, seed)
        return truth.score(*simulate(plan, truth, "coordinated", None, onboard=True)).objective

    return {
        "always heard": lambda run: flown([run], "coordinated")[0],
        "on board": on_board,
        f"timelines through {near}": timelines(near),
        f"timelines through {_FAR.name}": timelines(_FAR.name),
        "fixed daily": fixed_daily,
    }


def compare(runs: list[Run], near: str) -> None:
    bits: dict[str, np.ndarray] = {}
    for name, way in ways(near).items():
        bits[name] = np.array([way(run) for run in runs])
        mean, error = bits[name].mean() / 1e6, (margin(bits[name]) or 0) / 1e6
        share = "{:.1f} ± {:.1f}".format(*share_of(bits[name], bits["always heard"]))
        print(f"  {name}: {mean:.2f} ± {error:.2f} Mbit, {share}% of always heard", flush=True)


def radio_europe(targets: Targets) -> None:
    """ways of commanding one satellite for a week, over 20 skies"""
    compare(markov_runs("europe", 20), "Oberpfaffenhofen")


def radio_real(targets: Targets) -> None:
    """the same for Micius over five cities under their recorded cloud: 20 weeks of 2024"""
    if runs := recorded_runs():
        compare(runs, runs[0][0].mission.stations[0])


PARTS = radio_europe, radio_real

if __name__ == "__main__":
    Targets().run(*PARTS)
