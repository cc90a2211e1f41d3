"""Lagrangian relaxation of stored relay: resources have prices, and the parts plan alone.

At any prices, the parts' best profits plus the price of every resource bound the total. This
Lagrangian bound keeps downlinks whole, so with few demands it is far below the relaxation's.
"""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from satlock_core.arrays import Bools, Floats, Ints
from satlock_core.solving.stopping import raise_if_stopped
from satlock_planner.slots.decomposition import Decomposition
from satlock_planner.slots.satellite_subproblem import best_downlinks

_FIRST_SWEEPS = 30
_SWEEP_NODES = 20_000  # for each part
_BOUND_NODES = 20_000_000  # for all of them, at one set of prices
_SWEEPS_PER_BOUND = 4  # about how much slower a step of the bound is


def lagrangian_rounds(
    decomposition: Decomposition, deadline: float
) -> Iterator[tuple[Ints, float]]:
    """Yield schedules and bounds, from rounds that each take twice as long as the one before."""
    prices = bound_prices = 0.3 * decomposition.price_ceiling
    prices[decomposition.resources[:, 1:]] = 0.0  # a satellite is mostly idle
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


def _even_blends(decomposition: Decomposition) -> list[Floats]:
    return [np.full(len(part.covers), 1 / len(part.covers)) for part in decomposition.parts]


def _repair(
    decomposition: Decomposition,
    prices: Floats,
    sweeps: int,
    rng: np.random.Generator,
    deadline: float,
) -> tuple[Bools, Floats]:
    """Let the parts choose in turn, under a growing penalty on resources that others have filled.

    Prices follow demand meanwhile. In the end nobody can pay the penalty, so no rule is broken.
    """
    taken, blends = np.zeros(len(decomposition.options), dtype=bool), _even_blends(decomposition)
    excess = -decomposition.room

    def sweep(penalty: float) -> None:
        for index in rng.permutation(len(decomposition.parts)):
            own, downlinks, covers = decomposition.parts[index]
            resources = decomposition.resources[own]
            excess[resources[taken[own]]] -= 1
            pressure = np.maximum(-1, 2 * excess[resources] + 1)
            surcharge = penalty * pressure * decomposition.price_ceiling[resources]
            price = np.maximum(0, prices[resources] + surcharge).sum(axis=1)
            best_downlinks(downlinks, price, covers, blends[index], taken[own], _SWEEP_NODES)
            excess[resources[taken[own]]] += 1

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
    """Return the lowest bound met by a subgradient descent, with its prices.

    It stops if the satellites have too many options to solve exactly, as it then gains little.
    """
    taken, blends = np.zeros(len(decomposition.options), dtype=bool), _even_blends(decomposition)
    best, drift = (np.inf, prices), np.zeros(len(prices))
    for step in range(steps):
        raise_if_stopped()
        bound, nodes_left = (
            decomposition.idle_bits + float(prices @ decomposition.room),
            _BOUND_NODES,
        )
        for blend, (own, downlinks, covers) in zip(blends, decomposition.parts, strict=True):
            price = prices[decomposition.resources[own]].sum(axis=1)
            profit, nodes = best_downlinks(downlinks, price, covers, blend, taken[own], nodes_left)
            bound, nodes_left = bound + profit, nodes_left - nodes
        if bound < best[0]:
            best = bound, prices
        if not nodes_left or time.monotonic() > deadline:
            break
        drift = 0.6 * drift + 0.4 * (
            np.bincount(decomposition.resources[taken].ravel(), minlength=len(prices))
            - decomposition.room
        )
        prices = np.maximum(
            0, prices + 0.03 * 0.07 ** (step / steps) * drift * decomposition.price_ceiling
        )
    return best
