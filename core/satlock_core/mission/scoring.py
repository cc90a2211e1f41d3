"""The one scorer: the rules that every policy, the harness and the bound are held to."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from satlock_core.arrays import NONE, Bools, Floats, Ints, distinct, group_max
from satlock_core.mission.accounts import Accounts, Pairing
from satlock_core.mission.mission import Mission
from satlock_core.mission.settlement import Gains, Score, settle


@dataclass(frozen=True, eq=False)
class Payoffs:
    """What each option is worth under one sky."""

    bits: Floats
    """[options] The bits that each option gives with no handover."""
    charges: Floats
    """[options, 2] What each of the option's satellites costs it, if handed over."""


def payoffs(mission: Mission, sky: Floats | Bools) -> Payoffs:
    """Weigh the options by `sky` [slots, stations]: true or false, or the chance of clear sky.

    A handover costs a share of the largest option through the satellite under live relay, and of
    the option's own bits under stored relay.
    """
    table = mission.options
    clear = np.where(table.stations == NONE, 1.0, sky[table.slot[:, None], table.stations])
    bits = table.bits * clear.prod(axis=1)
    option, side = np.nonzero(table.satellites != NONE)
    basis = bits[option]
    if mission.relay.charges_largest_option:
        satellite = table.satellites[option, side]
        basis = group_max(distinct(table.slot[option], satellite)[1], basis)
    charges = np.zeros((len(table), 2))
    charges[option, side] = mission.rules.handover_loss * basis
    return Payoffs(bits, charges)


def idle(mission: Mission) -> Ints:
    """Return the pointing [satellites] when no satellite has a target."""
    pointing = np.empty(len(mission.satellites), np.int64)
    pointing.fill(NONE)  # in a third of np.full's time, and every slot asks
    return pointing


def pointing_after(mission: Mission, chosen: Iterable[int]) -> Ints:
    """Return each satellite's target [satellites], given one slot's options."""
    pointing = idle(mission)
    for option in chosen:
        for satellite in mission.options.satellites_of(option):
            pointing[satellite] = mission.options.target[option]
    return pointing


def handed_over(mission: Mission, chosen: Ints, pointing: Ints) -> Bools:
    """Return which satellites [chosen, 2] served another target in the slot just before.

    `chosen` may span slots; `pointing` is as it stood before the earliest of them.
    """
    table = mission.options
    row, side = np.nonzero(table.satellites[chosen] != NONE)
    option = chosen[row]
    satellite, slot, target = (
        table.satellites[option, side],
        table.slot[option],
        table.target[option],
    )
    order = np.lexsort((slot, satellite))
    earlier, later = order[:-1], order[1:]
    follows = (satellite[earlier] == satellite[later]) & (slot[earlier] + 1 == slot[later])
    before = np.where(slot == slot.min(initial=table.slots), pointing[satellite], NONE)
    before[later[follows]] = target[earlier[follows]]
    handed = np.zeros((len(chosen), 2), dtype=bool)
    handed[row, side] = (before != NONE) & (before != target)
    return handed


def yields(mission: Mission, worth: Payoffs, chosen: Ints, pointing: Ints) -> Floats:
    """Return the bits [chosen] that each option delivers: its own less its satellites' charges."""
    charges = (worth.charges[chosen] * handed_over(mission, chosen, pointing)).sum(axis=1)
    net: Floats = np.maximum(0.0, worth.bits[chosen] - charges)
    return net


def slot_yields(
    mission: Mission, worth: Payoffs, chosen: Sequence[int], pointing: Ints
) -> list[float]:
    """Return the `yields` of one slot's options, more quickly if no satellite is handed over."""
    table = mission.options
    for option in chosen:
        kept = NONE, int(table.target[option])
        if any(int(pointing[satellite]) not in kept for satellite in table.satellites_of(option)):
            return list(yields(mission, worth, np.array(chosen), pointing))
    return [worth.bits[option] for option in chosen]


def score(
    mission: Mission,
    worth: Payoffs,
    chosen: Ints,
    pairings: Sequence[Pairing] = (),
    opening: Accounts | None = None,
    pointing: Ints | None = None,
) -> Score:
    """Score a whole schedule, given as sorted option indexes. Pairings are clipped to the pools.

    `opening` and `pointing` are as they stand before slot 0: by default empty, and idle.
    """
    table = mission.options
    if pointing is None or 0 not in table.slot[chosen[:1]]:
        pointing = idle(mission)
    bits = yields(mission, worth, chosen, pointing)
    gains = Gains(table.slot[chosen] + 1, table.satellites[chosen, 0], table.target[chosen], bits)
    return settle(mission, gains, pairings, opening)


def broken_rules(mission: Mission, slot: int, chosen: Sequence[int]) -> list[str]:
    """Return in words each rule that one slot's choices break."""
    table = mission.options
    if strays := [option for option in chosen if option not in table.in_slot(slot)]:
        return [f"option {option} does not belong to slot {slot}" for option in strays]
    satellites = Counter(s for option in chosen for s in table.satellites_of(option))
    stations = Counter(g for option in chosen for g in table.stations_of(option))
    targets = Counter(table.target[option] for option in chosen)
    overused = [
        *((mission.satellites[s], n) for s, n in satellites.items() if n > 1),
        *((mission.stations[g], n) for g, n in stations.items() if n > mission.terminals[g]),
        *((mission.targets[k], n) for k, n in targets.items() if n > mission.relay.target_room[k]),
    ]
    return [
        f"{name} takes {count} options in slot {slot}" for name, count in dict.fromkeys(overused)
    ]
