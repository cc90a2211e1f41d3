"""The policies. Each puts options in order of preference, and the guard takes those that fit."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from satlock_controller.decision.kernels import kernel
from satlock_controller.decision.network import ModelFailure, Singles
from satlock_controller.decision.slots.appraisal import NOT_FINITE, SlotConditions, inputs_for
from satlock_controller.decision.slots.features import find_candidates, q_values
from satlock_controller.decision.slots.guard import admit, guard
from satlock_controller.decision.slots.independent_features import agent_inputs, requested_options
from satlock_controller.decision.slots.live_lookahead import LiveLookahead
from satlock_controller.decision.slots.option_arrays import OptionArrays
from satlock_controller.decision.slots.packing import NODE_CAP, pack
from satlock_controller.decision.slots.pricing import Pricing
from satlock_controller.decision.slots.stored_lookahead import StoredLookahead
from satlock_controller.decision.state import Decision, Network, Observation, as_indexes
from satlock_controller.decision.supply_prices import SupplyPrices
from satlock_core.arrays import NONE, Bools, Floats, Ints
from satlock_core.names import Policy
from satlock_core.plan.plan import Plan


class PolicyState(Protocol):
    """The part of a `SlotState` that a policy works with."""

    plan: Plan
    network: Network | None
    samples_skies: bool
    arrays: OptionArrays
    fields: tuple[Any, ...]
    pricing: Pricing | SupplyPrices
    lookahead: LiveLookahead | StoredLookahead | None
    pointing: Ints


def coordinated(state: PolicyState, seen: Observation) -> Decision:
    """Pack the options by their exact gain now plus the network's estimate for later.

    Where it is worthwhile, sampled skies correct that estimate.
    """
    network, lookahead = _network(state), state.lookahead
    if lookahead and lookahead.helps[seen.slot] and state.samples_skies:
        made = lookahead.choose(seen, lambda: SlotConditions(*_conditions(state, seen)), network)
        return _guarded(state, seen, as_indexes(made.chosen))._replace(capped=made.capped)
    conditions = _conditions(state, seen)
    inputs = inputs_for(*conditions)
    estimates = network(inputs) if len(inputs) else inputs
    chosen, capped, finite = _choose(*conditions, estimates, NODE_CAP)
    if not finite:
        raise ModelFailure(NOT_FINITE)
    return Decision(chosen, "", capped)


def _conditions(
    state: PolicyState, seen: Observation
) -> tuple[Any, int, Floats, Bools, Floats, Ints]:
    worth = state.pricing.worth(seen.slot, seen.accounts)
    return state.fields, seen.slot, seen.clear, seen.available, worth, state.pointing


@kernel
def _choose(
    fields: tuple[Any, ...],
    slot: int,
    clear: Floats,
    available: Bools,
    worth: Floats,
    pointing: Ints,
    estimates: Singles,
    node_cap: int,
) -> tuple[Ints, bool, bool]:
    """Return the options chosen, whether the packing hit its cap, and whether all was finite.

    Appraising again is quicker than handing the candidates to Python and back.
    """
    arrays = OptionArrays(*fields)
    candidates = find_candidates(arrays, slot, clear, available, worth, pointing)
    options = candidates.options
    for aim in range(len(estimates)):
        if not np.isfinite(estimates[aim, 0]):
            return options, False, False
    picked, capped = pack(arrays, options, q_values(candidates, estimates), node_cap)
    for index in range(len(options)):
        if not picked[index]:
            options[index] = NONE
    return admit(arrays, slot, clear, available, options, pointing), capped, True


def independent(state: PolicyState, seen: Observation) -> Decision:
    """Let each demand's agent pick skip, direct or relay for itself, as in the paper."""
    inputs, offers = agent_inputs(
        state.arrays,
        state.plan.mission.ends,
        seen.slot,
        seen.clear,
        seen.available,
        state.pointing,
        seen.accounts.delivered,
    )
    values = _network(state)(inputs)
    if not np.isfinite(values).all():
        raise ModelFailure(NOT_FINITE)
    return _guarded(state, seen, requested_options(state.arrays, offers, values.argmax(axis=1)))


def follow_plan(state: PolicyState, seen: Observation) -> Decision:
    schedule = state.plan.schedule
    first, end = np.searchsorted(schedule, state.arrays.slot_start[seen.slot : seen.slot + 2])
    return _guarded(state, seen, schedule[first:end])


def greedy_global(state: PolicyState, seen: Observation) -> Decision:
    options = _options(state, seen)
    return _guarded(state, seen, options[np.argsort(-_bits(state, seen, options), kind="stable")])


def greedy(state: PolicyState, seen: Observation) -> Decision:
    options = _options(state, seen)
    return _target_by_target(state, seen, options, _bits(state, seen, options))


def direct(state: PolicyState, seen: Observation) -> Decision:
    options = _options(state, seen)
    options = options[state.arrays.satellites[options, 1] == NONE]
    return _target_by_target(state, seen, options, _bits(state, seen, options))


def caleffi(state: PolicyState, seen: Observation) -> Decision:
    """Rank each target's options by the product of their links' Werner fidelities."""
    options = _options(state, seen)
    fidelity = (1 + 3 * state.plan.mission.options.transmittance[options]) / 4
    return _target_by_target(state, seen, options, fidelity.prod(axis=1))


def pant(state: PolicyState, seen: Observation) -> Decision:
    """Rank each target's options by the product of their links' transmittances."""
    options = _options(state, seen)
    transmittance = state.plan.mission.options.transmittance[options]
    return _target_by_target(state, seen, options, transmittance.prod(axis=1))


POLICIES: dict[Policy, Callable[[PolicyState, Observation], Decision]] = {
    "coordinated": coordinated,
    "greedy-global": greedy_global,
    "plan": follow_plan,
    "greedy": greedy,
    "caleffi": caleffi,
    "pant": pant,
    "direct": direct,
    "independent": independent,
}


def _network(state: PolicyState) -> Network:
    if state.network is None:
        raise ModelFailure("it is missing")
    return state.network


def _options(state: PolicyState, seen: Observation) -> Ints:
    return np.arange(state.arrays.slot_start[seen.slot], state.arrays.slot_start[seen.slot + 1])


def _bits(state: PolicyState, seen: Observation, options: Ints) -> Floats:
    stations = state.arrays.stations[options]
    clear = np.where(stations == NONE, 1.0, seen.clear[stations])
    return np.asarray(state.arrays.bits[options] * clear.prod(axis=1))


def _target_by_target(
    state: PolicyState, seen: Observation, options: Ints, merit: Floats
) -> Decision:
    return _guarded(state, seen, options[np.lexsort((-merit, state.arrays.target[options]))])


def _guarded(state: PolicyState, seen: Observation, proposed: Ints) -> Decision:
    return Decision(
        guard(state.arrays, seen.slot, seen.clear, seen.available, proposed, state.pointing)
    )
