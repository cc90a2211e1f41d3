"""The policies. Each proposes options in order of preference, and the guard does the rest."""

from collections.abc import Callable

import numpy as np

from satlock_controller.board import Board, kernel
from satlock_controller.features import Appraisal, appraise, q_values
from satlock_controller.model import ModelFailure
from satlock_controller.packing import NODE_CAP, pack
from satlock_controller.paper_view import claims, paper_view
from satlock_controller.state import Network, Observation, State
from satlock_core.arrays import NONE, Floats, Ints
from satlock_core.names import Policy

Proposal = tuple[Ints, bool]
"""The options, and whether a search was cut short."""
_NOT_FINITE = "it gave a value that is not finite"


def coordinated(state: State, seen: Observation) -> Proposal:
    """Pack the options by their exact gain now plus the network's estimate for later."""
    network, worth = _network(state), state.pricing.worth(seen.slot, seen.accounts)
    appraisal = appraise(state.board, seen.slot, seen.clear, seen.available, worth, state.pointing)
    if not appraisal.scale:
        return appraisal.options, False
    options, capped, finite = _best(state.board, appraisal, network(appraisal.inputs), NODE_CAP)
    if not finite:
        raise ModelFailure(_NOT_FINITE)
    return options, capped


@kernel
def _best(
    board: Board, appraisal: Appraisal, outputs: np.ndarray, node_cap: int
) -> tuple[Ints, bool, bool]:
    for aim in range(len(outputs)):
        if not np.isfinite(outputs[aim, 0]):
            return appraisal.options, False, False
    picked, capped = pack(board, appraisal.options, q_values(appraisal, outputs), node_cap)
    options = appraisal.options.copy()
    for index in range(len(options)):
        if not picked[index]:
            options[index] = NONE
    return options, capped, True


def independent(state: State, seen: Observation) -> Proposal:
    """The paper's agents: each demand picks skip, direct or relay for itself."""
    inputs, offers = paper_view(
        state.board,
        state.plan.mission.ends,
        seen.slot,
        seen.clear,
        seen.available,
        state.pointing,
        seen.accounts.delivered,
    )
    values = _network(state)(inputs)
    if not np.isfinite(values).all():
        raise ModelFailure(_NOT_FINITE)
    return claims(state.board, offers, values.argmax(axis=1)), False


def follow_plan(state: State, seen: Observation) -> Proposal:
    schedule = state.plan.schedule
    first, end = np.searchsorted(schedule, state.board.slot_start[seen.slot : seen.slot + 2])
    return schedule[first:end], False


def greedy_global(state: State, seen: Observation) -> Proposal:
    options = _options(state, seen)
    return options[np.argsort(-_bits(state, seen, options), kind="stable")], False


def greedy(state: State, seen: Observation) -> Proposal:
    options = _options(state, seen)
    return _target_by_target(state, options, _bits(state, seen, options))


def direct(state: State, seen: Observation) -> Proposal:
    options = _options(state, seen)
    options = options[state.board.satellites[options, 1] == NONE]
    return _target_by_target(state, options, _bits(state, seen, options))


def caleffi(state: State, seen: Observation) -> Proposal:
    """By the product of the links' Werner fidelities."""
    options = _options(state, seen)
    fidelity = (1 + 3 * state.plan.mission.options.transmittance[options]) / 4
    return _target_by_target(state, options, fidelity.prod(axis=1))


def pant(state: State, seen: Observation) -> Proposal:
    """By the product of the links' transmittances."""
    options = _options(state, seen)
    transmittance = state.plan.mission.options.transmittance[options]
    return _target_by_target(state, options, transmittance.prod(axis=1))


POLICIES: dict[Policy, Callable[[State, Observation], Proposal]] = {
    "coordinated": coordinated,
    "greedy-global": greedy_global,
    "plan": follow_plan,
    "greedy": greedy,
    "caleffi": caleffi,
    "pant": pant,
    "direct": direct,
    "independent": independent,
}


def _network(state: State) -> Network:
    if state.network is None:
        raise ModelFailure("it is missing")
    return state.network


def _options(state: State, seen: Observation) -> Ints:
    return np.arange(state.board.slot_start[seen.slot], state.board.slot_start[seen.slot + 1])


def _bits(state: State, seen: Observation, options: Ints) -> Floats:
    stations = state.board.stations[options]
    clear = np.where(stations == NONE, 1.0, seen.clear[stations])
    return np.asarray(state.board.bits[options] * clear.prod(axis=1))


def _target_by_target(state: State, options: Ints, merit: Floats) -> Proposal:
    return options[np.lexsort((-merit, state.board.target[options]))], False
