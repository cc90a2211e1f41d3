"""Which satellites can hear the controller, and be heard by it. Stations always can."""

from collections.abc import Sequence

from satlock_core.mission.mission import Mission
from satlock_hil.faults.fault import Fault, find


def in_touch(mission: Mission, satellite: str, slot: int, faults: Sequence[Fault]) -> bool:
    index = mission.satellite_index.get(satellite)
    if index is not None and not mission.coverage.slots_in_view(index, slot, slot + 1):
        return False
    return not (faults and find(faults, "silent-terminal", satellites=[satellite]))
