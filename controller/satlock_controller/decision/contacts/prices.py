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
    Holdings,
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


class PriceInputs(NamedTuple):
    """All that prices depend on. It is coarse, so that one set of prices serves several ticks."""

    period: int
    satellites: Ints
    clear: Floats
    held: Floats
    """[satellites, stations] The key in each pool, with that of the contacts in progress."""
    delivered: Floats


class Pricing:
    def __init__(self, plan: Plan, arrays: PassArrays, samples: int = _SAMPLES) -> None:
        mission = as_contacts(plan.mission)
        self._arrays, self._prospects = arrays, prospects_of(mission)
        self.flat, self._period_slots = flat_prices(mission)[0], period_slots(mission)
        levelled = plan.opening.levelled(mission)
        weights = mission.weights / mission.weights.max()
        self._demands = Demands(mission.ends.copy(), weights, mission.min_bits.copy(), levelled)
        self._step_bits = 1 + mission.options.bits.sum() / max(1, len(mission.passes)) / 2
        self._draws = even_draws(samples, len(mission.passes))
        middle = (arrays.first + arrays.end) // 2
        usual = arrays.clear_chance[middle, arrays.station]
        self._expected_bits = self._prospects.bits * usual[self._prospects.of_pass]
        self._latest: tuple[object, Floats] = None, self.flat

    def inputs_for(self, tick: Tick, accounts: Accounts, collecting: Floats) -> PriceInputs:
        """Return what the prices depend on in a tick.

        `collecting` [satellites, stations] is the key of the contacts in progress.
        """
        demands = self._demands
        # Under a plain total each satellite stands alone, so only those at hand need prices.
        coupled = demands.levelled.any() or (demands.min_bits > accounts.delivered).any()
        priced = np.full(len(collecting), coupled)
        priced[self._arrays.satellite[tick.at_hand]] = True
        held = accounts.pools + collecting // self._step_bits * self._step_bits
        period, delivered = tick.slot // self._period_slots, np.array(accounts.delivered, float)
        return PriceInputs(
            period, np.flatnonzero(priced), tick.clear, held[priced].clip(0), delivered
        )

    def prices(self, inputs: PriceInputs, network: Network | None) -> Floats:
        """Return the prices [satellites, stations] for the satellites that `inputs` names."""
        key = network, inputs.period, *(np.asarray(part).tobytes() for part in inputs[1:])
        if key != self._latest[0]:
            prices = self._learned(inputs, network) if network else self.sampled(inputs)
            self._latest = key, (1 - _FLAT_SHARE) * prices + _FLAT_SHARE * self.flat
        return self._latest[1]

    def sampled(self, inputs: PriceInputs) -> Floats:
        """Return the prices from as many skies as there is time to sample."""
        return self._sample(inputs, self._holdings(inputs)[0], len(self._draws))

    def features(self, inputs: PriceInputs) -> Singles:
        """Return the rows [pools, INPUTS] that a network is given."""
        holdings, to_come = self._holdings(inputs)
        rough = self._sample(inputs, holdings, _NETWORK_SAMPLES)
        return price_features(self._demands.ends, self.flat, rough, inputs.held, to_come)

    def _learned(self, inputs: PriceInputs, network: Network) -> Floats:
        prices = network(self.features(inputs)).astype(float).reshape(inputs.held.shape)
        if not np.isfinite(prices).all():
            raise ModelFailure("it gave a value that is not finite")
        return np.asarray(prices.clip(0) * (self.flat > 0))

    def _holdings(self, inputs: PriceInputs) -> tuple[Holdings, Floats]:
        """Return the holdings, and the key [satellites, stations] that all coming passes offer."""
        prospects, to_come = self._prospects, np.zeros_like(inputs.held)
        first_row = prospects.satellite_start[inputs.satellites]
        for i, end in enumerate(prospects.satellite_start[inputs.satellites + 1]):
            first_row[i] += np.searchsorted(prospects.period[first_row[i] : end], inputs.period)
            rows = slice(first_row[i], end)
            to_come[i] = np.bincount(
                prospects.station[rows], self._expected_bits[rows], len(self.flat)
            )
        spread_bits = 1 + _SPREAD * (inputs.held + to_come / 2)[:, self.flat > 0].mean(axis=1)
        holdings = Holdings(
            inputs.satellites, first_row, inputs.held, spread_bits, inputs.delivered
        )
        return holdings, to_come

    def _sample(self, inputs: PriceInputs, holdings: Holdings, samples: int) -> Floats:
        rows = (self._prospects.satellite_start[inputs.satellites + 1] - holdings.first_row).sum()
        work = ROUNDS * (rows + 8 * (inputs.held.size + len(inputs.held) * len(inputs.delivered)))
        draws = self._draws[: min(samples, max(1, int(_MOST_WORK / work)))]
        skies = sample_skies(self._arrays, inputs.period * self._period_slots, inputs.clear, draws)
        return sampled_prices(self._prospects, self._demands, holdings, skies, self.flat)
