"""Valuing downlinks by what they add to their satellite's closing pairing, under sampled skies.

A price per bit misleads where one downlink is much of a pool: its first bits may meet a partner
that its last never will.
"""

import math
from collections.abc import Callable

import numpy as np

from satlock_controller.decision.belief import even_draws
from satlock_controller.decision.pool_prices import flat_prices
from satlock_controller.decision.slots.appraisal import SlotConditions, appraise, packed
from satlock_controller.decision.slots.packing import NODE_CAP
from satlock_controller.decision.slots.rollout import Downlinks, PairingTerms, roll_out
from satlock_controller.decision.state import Decision, Network, Observation
from satlock_core.arrays import NONE, Floats, Ints, distinct
from satlock_core.mission.mission import Mission
from satlock_core.plan.plan import Plan

# These were chosen on seeds from 1000 up.
_SPREAD = 0.1  # of the root of a station's mean sum of squared downlinks
_RIVALRY = 0.44  # of the rivals' bits at the flat price, what a terminal costs on average
_NETWORK_SHARE = 0.1
_WORK, _LEAST_ROUNDS, _MOST_ROUNDS = 2000, 6, 24  # a usual slot's options times the rounds squared
_MOST_DOWNLINKS = 400  # a satellite's pools are taken to close after these
_DRAWS = 509  # a prime, so that few of a satellite's slots and stations share a row of draws


class StoredLookahead:
    def __init__(self, plan: Plan) -> None:
        self._mission = mission = plan.mission
        table, self._flat = mission.options, flat_prices(mission)[0]
        self._ends, self._weights = mission.ends.copy(), mission.weights / mission.weights.max()
        cost = _RIVALRY * self._flat[table.target] * _rival_bits(mission)
        wanted = np.flatnonzero(self._flat[table.target])
        order = wanted[np.argsort(table.satellites[wanted, 0], kind="stable")]
        self._all = Downlinks(
            table.slot[order], table.target[order], table.bits[order], cost[order]
        )
        satellites = np.arange(len(mission.satellites) + 1)
        self._first = np.searchsorted(table.satellites[order, 0], satellites)
        offered = np.diff(table.slot_start)
        only = np.full(table.slots + 1, NONE)  # each slot's one station, if it has one option
        only[:-1][offered == 1] = table.target[table.slot_start[:-1][offered == 1]]
        stays = (only[:-1] == only[1:]) | (np.append(offered[1:], 0) == 0)
        self._uncontested: list[bool] = (np.isin(only[:-1], mission.ends) & stays).tolist()
        rounds = math.isqrt(_WORK * np.count_nonzero(offered) // max(1, len(table)))
        # Among very many options, each with any partner, sampling is slow and gains nothing.
        stations = np.count_nonzero(self._flat)
        all_pairs = stations > 2 and len(mission.demands) >= math.comb(stations, 2)
        needless = all_pairs and rounds < _LEAST_ROUNDS
        self.helps: list[bool] = ((offered > 0) & (not needless)).tolist()
        """[slots] Whether sampling helps in each slot."""
        self._rounds = min(max(rounds, _LEAST_ROUNDS), _MOST_ROUNDS)
        self._draws = np.ascontiguousarray(even_draws(3 * self._rounds // 2, _DRAWS).T)

    def choose(
        self, seen: Observation, conditions: Callable[[], SlotConditions], network: Network
    ) -> Decision:
        table = self._mission.options
        if self._uncontested[seen.slot]:
            return Decision(table.slot_start[seen.slot : seen.slot + 1])
        now = conditions()
        options, gains, values = appraise(now, network)
        satellites, stations = table.satellites[options, 0], table.target[options]
        bits = gains / np.maximum(now.worth[satellites, stations], 1e-300)
        sampled = np.zeros(len(options))
        for satellite in set(satellites.tolist()):
            own, later = satellites == satellite, self._later_downlinks(satellite, now.slot)
            next_stations = later.station[later.slot == now.slot + 1]
            costs_nothing = (stations[own, None] == next_stations).all(axis=1)
            if len(options) == 1 and costs_nothing[0]:
                return Decision(options[gains > 0])
            added = self._added_value(
                now, later, seen.accounts.pools[satellite], stations[own], bits[own]
            )
            sampled[own] = np.where(costs_nothing, np.maximum(added, 0), added)
        blend = (1 - _NETWORK_SHARE) * sampled + _NETWORK_SHARE * values
        picked, capped = packed(now.fields, options, blend, NODE_CAP)
        return Decision(options[picked], "", capped)

    def _later_downlinks(self, satellite: int, slot: int) -> Downlinks:
        first, end = self._first[satellite : satellite + 2]
        first += np.searchsorted(self._all.slot[first:end], slot, "right")
        return Downlinks._make(part[first:end][:_MOST_DOWNLINKS] for part in self._all)

    def _added_value(
        self, now: SlotConditions, later: Downlinks, held: Floats, stations: Ints, bits: Floats
    ) -> Floats:
        """Return what each of one satellite's options adds, over leaving it idle."""
        pools = np.tile(held.clip(0).astype(float), (len(stations) + 1, 1))
        pools[np.arange(len(stations)), stations] += bits
        luck_bits = math.sqrt((np.square(later.bits).sum() + np.square(bits).sum()) / len(held))
        terms = PairingTerms(self._ends, self._weights, self._flat, 1 + _SPREAD * luck_bits)
        aims = np.append(stations, NONE)
        paired = roll_out(
            now.fields, now.slot, now.clear, later, terms, aims, pools, self._draws, self._rounds
        )
        return np.asarray(paired[:-1] - paired[-1])


def _rival_bits(mission: Mission) -> Floats:
    """Return how much the other options want each option's terminal [options].

    It is the root of the sum of their squared bits, less the share of them that the station's other
    terminals can serve.
    """
    table = mission.options
    place, squares = distinct(table.slot, table.target)[1], np.square(table.bits)
    others, spare = np.bincount(place)[place] - 1, np.array(mission.terminals)[table.target] - 1
    unserved = (others - spare).clip(0) / others.clip(1)
    return np.asarray(np.sqrt((np.bincount(place, squares)[place] - squares).clip(0)) * unserved)
