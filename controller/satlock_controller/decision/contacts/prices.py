"""What one more bit in each pool is worth: flat, sampled, or from a network."""

from typing import NamedTuple

import numpy as np

from satlock_controller.decision.belief import even_draws
from satlock_controller.decision.contacts.pass_arrays import PassArrays, Tick
from satlock_controller.decision.contacts.price_features import price_features
from satlock_controller.decision.contacts.prospects import period_slots, prospects_of
from satlock_controller.decision.contacts.sampling import (
    ROUNDS,
    Demands,
    Standing,
    sample_skies,
    sampled_prices,
)
from satlock_controller.decision.network import ModelFailure, Singles
from satlock_controller.decision.pool_prices import flat_prices
from satlock_controller.decision.state import Network
from satlock_core.arrays import Floats, Ints
from satlock_core.contacts.mission import as_contacts
from satlock_core.mission.accounts import Accounts
from satlock_core.plan.plan import Plan

# These were chosen on seeds from 1000 up.
_FLAT_SHARE = 0.02
_SPREAD = 0.06  # of a satellite's mean pool at the end
_SAMPLES, _NETWORK_SAMPLES = 32, 4
_MOST_WORK = 4e6  # steps for one pricing; a large mission gets fewer samples


class Question(NamedTuple):
    """All that prices depend on. It is coarse, so that one answer serves several ticks."""

    period: int
    satellites: Ints
    clear: Floats
    held: Floats
    """[satellites, stations] With the key of contacts in progress."""
    delivered: Floats


class Pricing:
    def __init__(self, plan: Plan, arrays: PassArrays, samples: int = _SAMPLES) -> None:
        mission = as_contacts(plan.mission)
        self._arrays, self._prospects = arrays, prospects_of(mission)
        self.flat, self._period_slots = flat_prices(mission)[0], period_slots(mission)
        levelled = plan.opening.reachable(mission) & (mission.rules.objective == "max-min")
        weights = mission.weights / mission.weights.max()
        self._demands = Demands(mission.ends.copy(), weights, mission.min_bits.copy(), levelled)
        self._step_bits = 1 + mission.options.bits.sum() / max(1, len(mission.passes)) / 2
        self._draws = even_draws(samples, len(mission.passes))
        middle = (arrays.first + arrays.end) // 2
        usual = arrays.clear_chance[middle, arrays.station]
        self._expected_bits = self._prospects.bits * usual[self._prospects.of_pass]
        self._answered: tuple[object, Floats] = None, self.flat

    def question(self, tick: Tick, accounts: Accounts, collecting: Floats) -> Question:
        """`collecting` [satellites, stations] is the key of the contacts in progress."""
        demands = self._demands
        # Under a plain total each satellite stands alone, so only those at hand need prices.
        coupled = demands.levelled.any() or (demands.min_bits > accounts.delivered).any()
        priced = np.full(len(collecting), coupled)
        priced[self._arrays.satellite[tick.at_hand]] = True
        held = accounts.pools + collecting // self._step_bits * self._step_bits
        period, delivered = tick.slot // self._period_slots, np.array(accounts.delivered, float)
        return Question(period, np.flatnonzero(priced), tick.clear, held[priced].clip(0), delivered)

    def prices(self, asked: Question, network: Network | None) -> Floats:
        """[satellites asked about, stations]"""
        key = network, asked.period, *(np.asarray(part).tobytes() for part in asked[1:])
        if key != self._answered[0]:
            prices = self._learned(asked, network) if network else self.sampled(asked)
            self._answered = key, (1 - _FLAT_SHARE) * prices + _FLAT_SHARE * self.flat
        return self._answered[1]

    def sampled(self, asked: Question) -> Floats:
        return self._sample(asked, self._standing(asked)[0], len(self._draws))

    def features(self, asked: Question) -> Singles:
        """[pools, INPUTS] What a network is given."""
        standing, to_come = self._standing(asked)
        rough = self._sample(asked, standing, _NETWORK_SAMPLES)
        return price_features(self._demands.ends, self.flat, rough, asked.held, to_come)

    def _learned(self, asked: Question, network: Network) -> Floats:
        prices = network(self.features(asked)).astype(float).reshape(asked.held.shape)
        if not np.isfinite(prices).all():
            raise ModelFailure("it gave a value that is not finite")
        return np.asarray(prices.clip(0) * (self.flat > 0))

    def _standing(self, asked: Question) -> tuple[Standing, Floats]:
        """With [satellites, stations] the key expected if every coming pass were flown."""
        prospects, to_come = self._prospects, np.zeros_like(asked.held)
        first_row = prospects.satellite_start[asked.satellites]
        for i, end in enumerate(prospects.satellite_start[asked.satellites + 1]):
            first_row[i] += np.searchsorted(prospects.period[first_row[i] : end], asked.period)
            rows = slice(first_row[i], end)
            to_come[i] = np.bincount(
                prospects.station[rows], self._expected_bits[rows], len(self.flat)
            )
        spread_bits = 1 + _SPREAD * (asked.held + to_come / 2)[:, self.flat > 0].mean(axis=1)
        standing = Standing(asked.satellites, first_row, asked.held, spread_bits, asked.delivered)
        return standing, to_come

    def _sample(self, asked: Question, standing: Standing, samples: int) -> Floats:
        rows = (self._prospects.satellite_start[asked.satellites + 1] - standing.first_row).sum()
        work = ROUNDS * (rows + 8 * (asked.held.size + len(asked.held) * len(asked.delivered)))
        draws = self._draws[: min(samples, max(1, int(_MOST_WORK / work)))]
        skies = sample_skies(self._arrays, asked.period * self._period_slots, asked.clear, draws)
        return sampled_prices(self._prospects, self._demands, standing, skies, self.flat)
