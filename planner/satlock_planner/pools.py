"""The ILP's pools and pairings, under stored relay."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from satlock_core.arrays import Floats, Ints, distinct, join
from satlock_core.mission.accounts import Accounts, Pairing
from satlock_core.mission.mission import Mission
from satlock_core.solving.goals import Deliveries, pursue
from satlock_planner.integer_solvers import with_integers_settled
from satlock_planner.program import DraftProgram, Formulation, YieldTerms, with_goals


class _Changes(NamedTuple):
    """Pools, each at the start of some slot."""

    satellite: Ints
    station: Ints
    slot: Ints


class _Pairings(NamedTuple):
    slot: Ints
    satellite: Ints
    demand: Ints


@dataclass(frozen=True, eq=False)
class PoolFormulation(Formulation):
    pairing_columns: Ints
    pairings: _Pairings
    balance_rows: Ints
    balances: _Changes

    def best_pairings(self) -> tuple[Pairing, ...]:
        """Return the best pairings if every option were chosen, in slot order."""
        fixed = self.program.fixing(np.arange(len(self.options)), 1.0)
        fixed = with_integers_settled(fixed, self.goals.gains)
        bits = pursue(fixed, self.goals)[self.pairing_columns] * self.unit_bits
        used = np.flatnonzero(bits > 1e-6)
        return tuple(
            sorted(map(Pairing, *(part[used].tolist() for part in (*self.pairings, bits))))
        )

    def prices(self, mission: Mission, duals: Floats | None) -> tuple[Floats, Floats]:
        """Return a bit's worth in each pool, and for each demand, from the relaxation's duals.

        Where there was no time for them, every demand is worth its weight and every pool half.
        """
        pool_prices = Accounts.empty(mission).pools
        if duals is None:
            return pool_prices + 0.5, mission.weights / mission.weights.max()
        pools = self.balances.satellite, self.balances.station
        np.maximum.at(pool_prices, pools, duals[self.balance_rows])
        return pool_prices, duals[self.goals.delivery_rows]


def with_pools(draft: DraftProgram, mission: Mission, opening: Accounts) -> PoolFormulation:
    """Finish a program with its pools, pairings and goals.

    At each time n that a pool changes, with z_n the pairings that draw on it:

    left_n + Σ z_n ≤ left_n−1 + downlinked_n          left_n + Σ z_n ≤ capacity

    A pool that opens above its capacity keeps what it has, and takes nothing in until it is below.
    So at each downlink it either fills (w_n = 1) or does not:

    left_n + Σ z_n ≤ opening − (opening − capacity)·w_n
    left_n + Σ z_n ≤ left_n−1 + capacity·w_n
    """
    builder, gained = draft.builder, draft.gained
    capacity, opening_pools = mission.rules.pool_capacity_bits, opening.pools / draft.unit_bits
    filled = np.nonzero(opening_pools)
    inflows = _inflows(mission, gained, filled)
    ever = np.zeros_like(opening_pools)
    np.add.at(ever, inflows[:2], np.append(np.maximum(gained.bits, 0), opening_pools[filled]))

    pairings, most = _pairings(mission, inflows, ever)
    z = builder.columns(most)
    outflows = _Changes(
        pairings.satellite.repeat(2), mission.ends[pairings.demand].ravel(), pairings.slot.repeat(2)
    )
    flows = [np.concatenate(pair) for pair in zip(inflows, outflows, strict=True)]
    first, change = distinct(*flows)
    changes = _Changes(*(column[first] for column in flows))
    downlinked, opened, drawn = np.split(change, [len(gained.columns), len(inflows.slot)])

    # `left` is needed only where the same pool changes again.
    carried = np.flatnonzero((np.diff(changes.satellite) == 0) & (np.diff(changes.station) == 0))
    left = builder.columns(ever[changes[:2]][carried])

    def left_and_paired(limit: Floats) -> Ints:
        rows = builder.rows(limit)
        builder.add(rows[carried], left)
        builder.add(rows[drawn], z.repeat(2))
        return rows

    balances = left_and_paired(np.bincount(opened, opening_pools[filled], len(first)).astype(float))
    builder.add(balances[carried + 1], left, -1.0)
    builder.add(balances[downlinked], gained.columns, -gained.bits)
    if capacity:
        full = capacity / draft.unit_bits
        excess = np.maximum(0, opening_pools[changes[:2]] - full)
        ceilings = left_and_paired(full + excess)
        overfull = np.intersect1d(downlinked, np.flatnonzero(excess))
        if len(overfull):
            w = builder.columns(np.ones(len(overfull)), integer=True)
            builder.add(ceilings[overfull], w, excess[overfull])
            limit = full + excess  # which adds nothing at the other changes
            limit[overfull] = 0
            rises = left_and_paired(limit)
            builder.add(rises[overfull], left[np.searchsorted(carried, overfull - 1)], -1.0)
            builder.add(rises[overfull], w, -full)
    given = Deliveries(z, pairings.demand, np.ones(len(z)), pairings.slot)
    whole = with_goals(draft, mission, opening, given)
    return PoolFormulation(
        **vars(whole), pairing_columns=z, pairings=pairings, balance_rows=balances, balances=changes
    )


def _inflows(mission: Mission, gained: YieldTerms, filled: tuple[Ints, ...]) -> _Changes:
    """Return where and when key comes in: each term of the yield, and then each opening pool.

    Where the order of events does not matter, all times merge into the end.
    """
    slot = np.append(gained.end_slot, np.zeros_like(filled[0]))
    return _Changes(
        np.append(gained.satellite, filled[0]),
        np.append(gained.target, filled[1]),
        slot if mission.timing_matters else np.full_like(slot, mission.slots),
    )


def _pairings(mission: Mission, inflows: _Changes, ever: Floats) -> tuple[_Pairings, Floats]:
    """Return the pairings worth a variable, and the most that each can be.

    Pairing sooner never costs, so a demand is paired only as key comes in at one of its ends.
    """
    once = distinct(*inflows)[0]
    changes = _Changes(*(column[once] for column in inflows))
    change, end = join(changes.station, mission.ends.ravel())
    satellite, slot, demand = changes.satellite[change], changes.slot[change], end // 2
    first = distinct(satellite, slot, demand)[0]
    most = ever[satellite[first, None], mission.ends[demand[first]]].min(axis=1)
    kept = first[most > 0]
    return _Pairings(slot[kept], satellite[kept], demand[kept]), most[most > 0]
