"""A slot's options as the network values them, in steps that Python can take one by one."""

from typing import Any, NamedTuple

import numpy as np

from satlock_controller.decision.kernels import kernel
from satlock_controller.decision.network import ModelFailure, Singles
from satlock_controller.decision.slots.features import find_candidates, network_inputs, q_values
from satlock_controller.decision.slots.option_arrays import OptionArrays
from satlock_controller.decision.slots.packing import pack
from satlock_controller.decision.state import Network
from satlock_core.arrays import Bools, Floats, Ints

NOT_FINITE = "it gave a value that is not finite"


class SlotConditions(NamedTuple):
    """All that the values of a slot's options depend on, in the order that kernels take it."""

    fields: tuple[Any, ...]
    """The fields of the `OptionArrays`, as a plain tuple."""
    slot: int
    clear: Floats
    available: Bools
    worth: Floats
    pointing: Ints


class Appraisal(NamedTuple):
    options: Ints
    gains: Floats
    """Each option's worth now."""
    values: Floats
    """Each option's worth now, plus the network's estimate for later."""


def appraise(conditions: SlotConditions, network: Network) -> Appraisal:
    inputs = inputs_for(*conditions)
    estimates = network(inputs) if len(inputs) else inputs
    if not np.isfinite(estimates).all():
        raise ModelFailure(NOT_FINITE)
    return Appraisal(*_values(*conditions, estimates))


@kernel
def inputs_for(
    fields: tuple[Any, ...],
    slot: int,
    clear: Floats,
    available: Bools,
    worth: Floats,
    pointing: Ints,
) -> Singles:
    arrays = OptionArrays(*fields)
    candidates = find_candidates(arrays, slot, clear, available, worth, pointing)
    return network_inputs(arrays, slot, clear, available, worth, candidates)


@kernel
def _values(
    fields: tuple[Any, ...],
    slot: int,
    clear: Floats,
    available: Bools,
    worth: Floats,
    pointing: Ints,
    estimates: Singles,
) -> tuple[Ints, Floats, Floats]:
    candidates = find_candidates(OptionArrays(*fields), slot, clear, available, worth, pointing)
    return candidates.options, candidates.gains, q_values(candidates, estimates)


@kernel
def packed(
    fields: tuple[Any, ...], options: Ints, values: Floats, node_cap: int
) -> tuple[Bools, bool]:
    return pack(OptionArrays(*fields), options, values, node_cap)
