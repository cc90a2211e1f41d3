"""Emulated cloud sensors."""

from collections.abc import Sequence

from satlock_core.wire.messages import SkyReading
from satlock_hil.devices.hearing import station_is_up
from satlock_hil.devices.truth import AnyTruth
from satlock_hil.faults.fault import Fault, find


def read_sensors(truth: AnyTruth, slot: int, faults: Sequence[Fault]) -> list[SkyReading]:
    """Return each sensor's reading. A stuck one repeats what it read just before it stuck."""
    readings = []
    for station, name in enumerate(truth.mission.stations):
        if station_is_up(name, slot, faults) and not find(faults, "silent-sensor", [name]):
            stuck = find(faults, "stuck-sensor", [name])
            clear = bool(truth.sky[max(0, stuck.slot - 1) if stuck else slot, station])
            readings.append(
                SkyReading(station=name, clear=clear, time_ms=truth.mission.time_ms(slot))
            )
    return readings
