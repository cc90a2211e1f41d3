"""From the key that was made to what each demand has, in either unit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from satlock_core.arrays import Floats, Ints
from satlock_core.mission.accounts import Accounts, Pairing
from satlock_core.mission.mission import Mission


@dataclass(frozen=True, eq=False)
class Score:
    accounts: Accounts
    """As they stand at the end."""
    yields: Floats
    """The bits of each chosen option after handover charges, or of each contact."""
    dropped_bits: float
    total_bits: float
    """Delivered by this schedule, without what the opening accounts already held."""
    objective: float


class Gains(NamedTuple):
    end_slot: Ints
    """The key is there as this slot begins, before its pairings."""
    satellite: Ints
    target: Ints
    bits: Floats


def settle(
    mission: Mission, gains: Gains, pairings: Sequence[Pairing], opening: Accounts | None
) -> Score:
    """Go through the gains and pairings in time. Pairings are clipped to the pools."""
    opening = opening or Accounts.empty(mission)
    accounts = opening.copy()
    waiting = sorted(pairings, key=lambda pairing: pairing.slot)[::-1]
    dropped, order = 0.0, np.argsort(gains.end_slot, kind="stable")
    for slot, satellite, target, bits in zip(
        *(part[order].tolist() for part in gains), strict=True
    ):
        while waiting and waiting[-1].slot < slot:
            accounts.pair(mission, waiting.pop())
        dropped += accounts.credit(mission, satellite, target, bits)
    while waiting:
        accounts.pair(mission, waiting.pop())
    total = float((accounts.delivered - opening.delivered).sum())
    value = objective(mission, accounts.delivered, opening)
    return Score(accounts, gains.bits, dropped, total, value)


def objective(mission: Mission, delivered: Floats, opening: Accounts) -> float:
    """The weighted total, or the bits of the worst demand that could get any."""
    if mission.rules.objective == "total":
        return float(mission.weights @ (delivered - opening.delivered))
    reachable = opening.reachable(mission)
    return float(delivered[reachable].min()) if reachable.any() else 0.0
