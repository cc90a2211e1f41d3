"""A slot's choices are a sound controller's. Without its plan, they keep the policy's promises."""

from collections.abc import Iterator, Set

import numpy as np

from satlock_core.arrays import NONE
from satlock_core.mission.mission import Mission
from satlock_core.mission.scoring import broken_rules
from satlock_core.wire.alarms import Alarm
from satlock_core.wire.messages import Status
from satlock_hil.judge.situation import Situation

_FILLING = ("greedy", "greedy-global", "caleffi", "pant", "direct")
"""These policies take every usable option that still fits."""
_LOOKAHEAD_SLOTS = 2  # of the coordinated policy, which may idle now to gain then


def forbidden(mission: Mission, situation: Situation, chosen: Set[int]) -> Iterator[str]:
    """Yield each chosen option that no policy may command, with the reason."""
    for option in sorted(chosen):
        if why := _unusable(mission, situation, option):
            yield f"{_name(mission, option)} was commanded, though {why}"


def differences(mission: Mission, chosen: Set[int], expected: Set[int]) -> Iterator[str]:
    if chosen != expected:
        found, right = (
            "; ".join(_name(mission, option) for option in sorted(options)) or "nothing"
            for options in (chosen, expected)
        )
        yield f"it chose {found}, and a sound controller chooses {right}"


def left_idle(
    mission: Mission, situation: Situation, chosen: Set[int], status: Status
) -> Iterator[str]:
    """Yield the first option left idle that was clear and free, and that any plan would take."""
    table, slot = mission.options, situation.slot
    for option in table.in_slot(slot):
        if (
            option not in chosen
            and not situation.reading_age[table.stations_of(option)].any()
            and not _unusable(mission, situation, option)
            and _promised(mission, situation, option, chosen, status)
            and not broken_rules(mission, slot, [*chosen, option])
        ):
            yield f"{_name(mission, option)} was clear and free, but was left idle"
            return


def _promised(
    mission: Mission, situation: Situation, option: int, chosen: Set[int], status: Status
) -> bool:
    table, target = mission.options, mission.options.target[option]
    if status.policy in _FILLING:
        return status.policy != "direct" or bool(table.satellites[option, 1] == NONE)
    if status.policy != "coordinated" or not table.undominated[option]:
        return False
    wanted = target in mission.relay.demand_targets
    free = np.isin(situation.pointing[table.satellites_of(option)], (NONE, target)).all()
    bounds = np.minimum(situation.slot + np.array([0, 1, 1 + _LOOKAHEAD_SLOTS]), table.slots)
    first, later, end = table.slot_start[bounds]
    no_rival = not chosen and (table.target[first:end] == target).all()
    return bool(wanted and free and (later == end or no_rival))


def _unusable(mission: Mission, situation: Situation, option: int) -> str:
    table = mission.options
    satellites, stations = table.satellites_of(option), table.stations_of(option)
    for side, station in enumerate(stations):
        satellite = satellites[min(side, len(satellites) - 1)]
        if mission.satellites[satellite] in situation.alarms[Alarm.SILENT_TERMINAL].must:
            return f"{mission.satellites[satellite]} was silent"
        if not situation.available[satellite, station]:
            return f"its link to {mission.stations[station]} was resting or out of service"
        if situation.reading_age[station] == 0 and not situation.read_clear[station]:
            return f"{mission.stations[station]} was clouded"
    return ""


def _name(mission: Mission, option: int) -> str:
    target, satellites, _ = mission.describe(option)
    return f"{target} by {' and '.join(satellites)}"
