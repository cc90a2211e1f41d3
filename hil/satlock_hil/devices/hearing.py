"""Which satellites can hear the controller, and be heard by it. Stations always can."""

from collections.abc import Sequence

from satlock_hil.faults.fault import Fault, find


def in_touch(satellite: str, faults: Sequence[Fault]) -> bool:
    return not (faults and find(faults, "silent-terminal", satellites=[satellite]))
