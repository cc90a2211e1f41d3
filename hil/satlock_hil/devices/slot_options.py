"""Finding the option that a command names."""

import numpy as np

from satlock_core.mission.mission import Mission
from satlock_core.wire.messages import Command


def find_option(mission: Mission, command: Command) -> int | None:
    """Return the option that a command asks for, if its slot offers one."""
    slot, table = mission.slot_at(command.time_ms), mission.options
    if 0 <= slot < mission.slots and command.target in mission.targets:
        offered = table.in_slot(slot)
        target = mission.targets.index(command.target)
        for option in offered.start + np.flatnonzero(
            table.target[offered.start : offered.stop] == target
        ):
            if mission.describe(int(option)) == (
                command.target,
                command.satellites,
                command.stations,
            ):
                return int(option)
    return None
