"""Trying a crowded slot's packings against sampled skies of the next slot.

The network estimates each satellite's handover by itself. In a crowd those costs do not add up,
since satellites stand in for one another.
"""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from satlock_controller.decision.belief import even_draws
from satlock_controller.decision.kernels import kernel
from satlock_controller.decision.slots.appraisal import (
    Appraisal,
    SlotConditions,
    appraise,
    packed,
)
from satlock_controller.decision.slots.features import gains_now
from satlock_controller.decision.slots.option_arrays import (
    OptionArrays,
    all_free,
    descending,
    fits,
    take,
)
from satlock_controller.decision.slots.packing import NODE_CAP
from satlock_controller.decision.state import Decision, Network, Observation
from satlock_core.arrays import NONE, Bools, Floats, Ints, distinct
from satlock_core.mission.scoring import idle
from satlock_core.plan.plan import Plan

# These were chosen on seeds from 1000 up.
_SAMPLES = 32
_TRIALS, _LEADING_OPTIONS, _ALTERNATIVE_NODES = 12, 20, 20
_FAVOUR = 0.3  # of the largest gain
_CROWD = 3  # satellites


class LiveLookahead:
    def __init__(self, plan: Plan) -> None:
        self._mission, self._outlook = plan.mission, plan.outlook
        self._draws = even_draws(_SAMPLES, len(plan.mission.stations))
        table = plan.mission.options
        option, side = np.nonzero((table.satellites != NONE) & table.undominated[:, None])
        once = distinct(table.slot[option], table.satellites[option, side])[0]
        in_view = np.bincount(table.slot[option[once]], minlength=table.slots)
        self.helps: list[bool] = [*(in_view[:-1] >= _CROWD).tolist(), False]
        """[slots] Whether each slot is crowded enough for sampling to help."""

    def choose(
        self, seen: Observation, conditions: Callable[[], SlotConditions], network: Network
    ) -> Decision:
        """Try the packings that the network rates nearest to the best so far."""
        now = conditions()
        options, gains, values = appraisal = appraise(now, network)
        if not len(options):
            return Decision(options)
        best, capped = packed(now.fields, options, values, NODE_CAP)
        chance = self._outlook.given(seen.clear, np.arange(len(seen.clear)), seen.slot + 1, 1)
        then = now._replace(slot=seen.slot + 1, clear=chance, pointing=idle(self._mission))
        counts = Counter(map(bytes, self._draws < chance))
        skies = np.array([list(sky) for sky in counts], float)
        shares = np.array([*counts.values()]) / _SAMPLES
        beyond = self._next_estimates(then, network)

        def sampled(picked: Bools) -> float:
            after = now.fields, then.slot, skies, shares, now.available, now.worth, beyond
            return float(gains[picked].sum()) + _mean_packing_value(*after, options[picked])

        most, tried = sampled(best), {best.tobytes()}
        queue = _alternatives(now, appraisal, best)
        while queue and len(tried) <= _TRIALS:
            if (trial := queue.pop()).tobytes() not in tried:
                tried.add(trial.tobytes())
                if (value := sampled(trial)) > most:
                    # What the skies preferred is favoured from now on.
                    values = np.where(trial & ~best, values.clip(0) + _FAVOUR * gains.max(), values)
                    best, most = trial, value
                    queue = _alternatives(now, appraisal._replace(values=values), best)
        return Decision(options[best], "", capped)

    def _next_estimates(self, then: SlotConditions, network: Network) -> Floats:
        """Return the network's estimate for each of the next slot's options, in its mean sky."""
        options, gains, values = appraise(then, network)
        in_slot = self._mission.options.in_slot(then.slot)
        estimates = np.zeros(len(in_slot))
        estimates[options - in_slot.start] = values - gains
        return estimates


def _alternatives(now: SlotConditions, appraisal: Appraisal, best: Bools) -> list[Bools]:
    """Return for each leading option the best packing unlike `best` in it, the worst first."""
    options, gains, values = appraisal
    forced, found = 2 * np.abs(values).sum() + gains.max(), []
    for index in np.lexsort((-values, ~best))[:_LEADING_OPTIONS]:
        changed = values.copy()
        changed[index] = 0.0 if best[index] else forced
        found.append(packed(now.fields, options, changed, _ALTERNATIVE_NODES)[0])
    return sorted(found, key=lambda picked: values[picked].sum())


@kernel
def _mean_packing_value(
    fields: tuple[Any, ...],
    slot: int,
    skies: Floats,
    shares: Floats,
    available: Bools,
    worth: Floats,
    beyond: Floats,
    before: Ints,
) -> float:
    """Return the mean value of a slot's greedy packing after the options `before`.

    The mean is over the `skies`, which are weighted by their `shares`.
    """
    arrays, total = OptionArrays(*fields), 0.0
    pointing = np.full(arrays.satellite_count, NONE)
    for option in before:
        for satellite in arrays.satellites[option]:
            if satellite != NONE:
                pointing[satellite] = arrays.target[option]
    for number, sky in enumerate(skies):
        options, values = gains_now(arrays, slot, sky, available, worth, pointing)
        for index, option in enumerate(options):
            values[index] += beyond[option - arrays.slot_start[slot]]
        room = all_free(arrays)
        for index in descending(values):
            if fits(arrays, room, options[index]):
                take(arrays, room, options[index], 1)
                total += shares[number] * values[index]
    return total
