"""Which devices can hear the controller, and be heard by it."""

from collections.abc import Sequence

from satlock_core.mission.mission import Mission
from satlock_hil.faults.fault import Fault, find


def in_touch(mission: Mission, satellite: str, slot: int, faults: Sequence[Fault]) -> bool:
    index = mission.satellite_index.get(satellite)
    if index is not None and not mission.coverage.slots_in_view(index, slot, slot + 1):
        return False
    return not faults or not (
        find(faults, "silent-terminal", satellites=[satellite])
        or find(_begun_before(faults, slot), "terminal-kill", satellites=[satellite])
    )


def station_is_up(station: str, slot: int, faults: Sequence[Fault]) -> bool:
    """Return whether a station's process runs. Its telescope and its sensor speak through it."""
    return not (faults and find(_begun_before(faults, slot), "station-kill", [station]))


def _begun_before(faults: Sequence[Fault], slot: int) -> list[Fault]:
    """Return the faults that are past their first slot. A device is killed during that one."""
    return [fault for fault in faults if fault.slot < slot]
