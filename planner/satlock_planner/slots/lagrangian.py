"""Lagrangian decomposition of stored relay: terminals' time has a price, and satellites plan alone.

At any prices, the satellites' best profits plus the price of every terminal bound the total. This
Lagrangian bound keeps downlinks whole, so with few demands it is far below the relaxation's.
"""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from satlock_core.arrays import NONE, Bools, Floats, Ints
from satlock_core.mission.mission import Mission
from satlock_core.solving.linear_program import Builder, relax
from satlock_planner.slots.problem import Problem
from satlock_planner.slots.reduction import is_coupled
from satlock_planner.slots.satellite_subproblem import Downlinks, best_downlinks

_SAMPLES, _MOST_DEMANDS, _MOST_COVERS = 1000, 100, 128
_FIRST_SWEEPS = 30
_SWEEP_NODES = 20_000  # for each satellite
_BOUND_NODES = 20_000_000  # for all of them, at one set of prices
_SWEEPS_PER_BOUND = 4  # about how much slower a step of the bound is


@dataclass(frozen=True, eq=False)
class Decomposition:
    """The terminals of one station in one slot are priced together, as a station slot."""

    options: Ints
    station_slot: Ints
    """[options] The one that each needs."""
    room: Ints
    """[station_slots] Terminals."""
    price_ceiling: Floats
    """[station_slots] No option would pay this much for it."""
    covers: Floats
    satellites: list[tuple[slice, Downlinks]]
    """Each one that has options, with where they are."""
    idle_bits: float
    """The most that the others can pair from their opening pools."""


def decompose(problem: Problem, options: Ints) -> Decomposition | None:
    """None unless each satellite's worth is a simple function of its own closing pools."""
    mission, table = problem.mission, problem.mission.options
    if is_coupled(mission) or mission.rules.pool_capacity_bits:
        return None
    if len(mission.demands) > _MOST_DEMANDS or len(covers := _covers(mission)) > _MOST_COVERS:
        return None
    options = options[np.argsort(table.satellites[options, 0], kind="stable")]
    satellite, slot, station = (
        table.satellites[options, 0],
        table.slot[options],
        table.target[options],
    )
    charge, pointing = problem.worth.charges[options, 0], problem.pointing[satellite]
    turned = (slot == 0) & (pointing != NONE) & (pointing != station)
    bits = problem.worth.bits[options] - charge * turned
    station_slots, station_slot = np.unique(
        slot * len(mission.stations) + station, return_inverse=True
    )
    price_ceiling = np.ones(len(station_slots))
    np.maximum.at(price_ceiling, station_slot, 1.001 * covers.max() * bits)
    busy, first, count = np.unique(satellite, return_index=True, return_counts=True)
    pools = problem.opening.pools
    return Decomposition(
        options=options,
        station_slot=station_slot,
        room=np.array(mission.terminals)[station_slots % len(mission.stations)],
        price_ceiling=price_ceiling,
        covers=covers,
        satellites=[
            (own, Downlinks(station[own], slot[own], bits[own], charge[own], pools[index]))
            for index, own in zip(busy, map(slice, first, first + count), strict=True)
        ],
        idle_bits=float((np.delete(pools, busy, axis=0) @ covers.T).min(axis=1).sum()),
    )


def _covers(mission: Mission) -> Floats:
    """[covers, stations] The duals of pairing random pools. A missing one only loosens a bound."""
    stations, demands = len(mission.stations), len(mission.demands)
    builder = Builder()
    pools = np.random.default_rng(0).exponential(size=_SAMPLES * stations) ** 2
    paired = builder.columns(np.full(_SAMPLES * demands, 2 * pools.max()))
    drawn = builder.rows(pools).reshape(_SAMPLES, stations)[:, mission.ends]
    builder.add(drawn.ravel(), np.repeat(paired, 2))
    weights = mission.weights / mission.weights.max()
    solved = relax(builder.build(), np.tile(weights, _SAMPLES))
    assert solved is not None
    covers = np.unique(solved.prices.reshape(_SAMPLES, stations).round(9), axis=0)
    # The solver's tolerance must not leave a demand uncovered.
    lacking = np.maximum(0, weights - covers[:, mission.ends].sum(axis=2)).max(axis=1)
    whole: Floats = (covers + lacking[:, None]) * mission.weights.max()
    return whole


def lagrangian_rounds(
    decomposition: Decomposition, deadline: float
) -> Iterator[tuple[Ints, float]]:
    """Schedules and bounds, from rounds that each take twice as long as the one before."""
    prices = bound_prices = 0.3 * decomposition.price_ceiling
    rng, sweeps = np.random.default_rng(0), _FIRST_SWEEPS
    with ThreadPoolExecutor(1) as thread:
        while time.monotonic() < deadline:
            steps = sweeps // _SWEEPS_PER_BOUND
            bounding = thread.submit(_bound, decomposition, bound_prices, steps, deadline)
            taken, prices = _repair(decomposition, prices, sweeps, rng, deadline)
            bound, bound_prices = bounding.result()
            if sweeps == _FIRST_SWEEPS:  # by now the repair has the better prices
                bound_prices = prices
            yield np.sort(decomposition.options[taken]), bound
            sweeps *= 2


def _even_blends(decomposition: Decomposition) -> Floats:
    return np.full(
        (len(decomposition.satellites), len(decomposition.covers)), 1 / len(decomposition.covers)
    )


def _repair(
    decomposition: Decomposition,
    prices: Floats,
    sweeps: int,
    rng: np.random.Generator,
    deadline: float,
) -> tuple[Bools, Floats]:
    """Satellites choose in turn, under a growing penalty on station slots that others have filled.

    Prices follow demand meanwhile. In the end nobody can pay the penalty, so no rule is broken.
    """
    taken, blends = np.zeros(len(decomposition.options), dtype=bool), _even_blends(decomposition)
    excess = -decomposition.room

    def sweep(penalty: float) -> None:
        for index in rng.permutation(len(decomposition.satellites)):
            own, downlinks = decomposition.satellites[index]
            station_slot = decomposition.station_slot[own]
            excess[station_slot] -= taken[own]
            pressure = np.maximum(-1, 2 * excess[station_slot] + 1)
            price = np.maximum(
                0,
                prices[station_slot]
                + penalty * pressure * decomposition.price_ceiling[station_slot],
            )
            best_downlinks(
                downlinks, price, decomposition.covers, blends[index], taken[own], _SWEEP_NODES
            )
            excess[station_slot] += taken[own]

    began = time.monotonic()
    for step in range(sweeps):
        done = max(step / sweeps, (time.monotonic() - began) / max(1e-9, 0.9 * (deadline - began)))
        if done >= 1:
            break
        penalty = 0.003 * 25**done
        sweep(penalty)
        rate = max(0.2 * penalty, 0.5 / (step + sweeps / 3))
        prices = np.maximum(0, prices + rate * np.clip(excess, -1, 2) * decomposition.price_ceiling)
    for penalty in (0.2, 0.4, 1.0, 1.0):
        sweep(penalty)
    return taken, prices


def _bound(
    decomposition: Decomposition, prices: Floats, steps: int, deadline: float
) -> tuple[float, Floats]:
    """The lowest bound met by a subgradient descent, with its prices.

    It stops if the satellites have too many options to solve exactly, as it then gains little.
    """
    taken, blends = np.zeros(len(decomposition.options), dtype=bool), _even_blends(decomposition)
    best, drift = (np.inf, prices), np.zeros(len(prices))
    for step in range(steps):
        bound, nodes_left = (
            decomposition.idle_bits + float(prices @ decomposition.room),
            _BOUND_NODES,
        )
        for blend, (own, downlinks) in zip(blends, decomposition.satellites, strict=True):
            price = prices[decomposition.station_slot[own]]
            profit, nodes = best_downlinks(
                downlinks, price, decomposition.covers, blend, taken[own], nodes_left
            )
            bound, nodes_left = bound + profit, nodes_left - nodes
        if bound < best[0]:
            best = bound, prices
        if not nodes_left or time.monotonic() > deadline:
            break
        drift = 0.6 * drift + 0.4 * (
            np.bincount(decomposition.station_slot, taken, len(prices)) - decomposition.room
        )
        prices = np.maximum(
            0, prices + 0.03 * 0.07 ** (step / steps) * drift * decomposition.price_ceiling
        )
    return best
