"""What a sound controller knows as a slot begins, and the alarms that follow from it."""

from collections.abc import Set
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from satlock_core.arrays import NONE, Bools, Floats, Ints
from satlock_core.mission.mission import Mission
from satlock_core.mission.outlook import Outlook
from satlock_core.wire.alarms import Alarm
from satlock_core.wire.messages import Report, Status
from satlock_hil.judge.alarms import Expected
from satlock_hil.judge.evidence import Evidence

NEVER = -1


class StationTime(NamedTuple):
    """A satellite's own time and the others' are rows of a station, a start and an end."""

    held_ms: Ints
    taken_ms: Ints


@dataclass(frozen=True, eq=False)
class Situation:
    slot: int
    reading_age: Ints
    """[stations] The age is in slots: 0 for a fresh reading, and NEVER for none."""
    read_clear: Bools
    available: Bools
    """[satellites, stations] A link is out for a silent terminal, a rest or an outage."""
    pointing: Ints
    alarms: dict[str, Expected]
    silent: Bools | None = None
    """[satellites] Under contacts, these are in service but cannot be told anything."""
    reported: Set[tuple[int, int]] = frozenset()
    """This holds the satellite and first slot of each contact whose report is in."""
    station_time: StationTime | None = None
    """Only a satellite that shares the stations with other controllers has this."""
    graced: Bools | None = None
    """[satellites, stations] Only a short silence keeps these out, so a contact may go on."""

    def clear_chance(self, outlook: Outlook, own_slot: int) -> Floats:
        """Return the chance of a clear sky [stations]. A stale reading fades into the outlook."""
        clear = outlook.clear_chance[own_slot].copy()
        for station in np.flatnonzero(self.reading_age != NEVER):
            was_clear, age = float(self.read_clear[station]), int(self.reading_age[station])
            clear[station] = outlook.given(was_clear, int(station), own_slot, age)
        return np.asarray(clear)


def situation_at(
    mission: Mission,
    slot: int,
    evidence: Evidence,
    bad_reports: dict[Report, bool],
    pointing: Ints,
    status: Status,
    out: set[str],
) -> Situation:
    """Return the situation, in which the devices that are `out` of service get no work.

    Each of the `bad_reports` says whether it surely bears on this slot.
    """
    age = np.full(len(mission.stations), NEVER)
    clear = np.zeros(len(age), dtype=bool)
    for station, name in enumerate(mission.stations):
        if reading := evidence.readings.get(name):
            age[station] = slot - mission.slot_at(reading.time_ms or 0)
            clear[station] = reading.clear
    since_ms = mission.time_ms(slot - 1)
    alive = np.array([evidence.heard_ms.get(name, -1) >= since_ms for name in mission.satellites])
    available = np.repeat(alive[:, None], len(age), axis=1)
    if out:
        available[np.isin(mission.satellites, list(out))] = False
        available[:, np.isin(mission.stations, list(out))] = False
    tapped: dict[bool, set[str]] = {True: set(), False: set()}
    dark: dict[bool, set[str]] = {True: set(), False: set()}
    for report, surely in bad_reports.items():
        if report.qber > status.qber_abort:
            ends = mission.relay.target_stations[mission.target_index[report.target]]
            for station in ends[ends != NONE]:
                link = f"{report.satellite} to {mission.stations[station]}"
                tapped[surely].add(link)
                if surely or link in status.alarms.get(Alarm.HIGH_QBER, ()):
                    available[mission.satellite_index[report.satellite], station] = False
        elif not report.detections:
            dark[surely].add(report.target)
    alarms: dict[str, Expected] = {
        Alarm.STALE_SKY: Expected({mission.stations[g] for g in np.flatnonzero(age)} - out),
        Alarm.SILENT_TERMINAL: Expected(
            {mission.satellites[s] for s in np.flatnonzero(~alive)} - out
        ),
        Alarm.HIGH_QBER: Expected(tapped[True], tapped[False]),
        Alarm.NO_LIGHT: Expected(dark[True], dark[False]),
    }
    return Situation(slot, age, clear, available, pointing, alarms)
