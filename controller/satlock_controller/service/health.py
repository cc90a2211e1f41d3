"""What the devices have said lately, and how far it can be trusted."""

import logging
from collections import deque

import numpy as np

from satlock_core.arrays import Bools, Floats
from satlock_core.mission.mission import Mission
from satlock_core.mission.outlook import clear_chance_after
from satlock_core.plan.plan import Plan
from satlock_core.wire.messages import Outage, SkyReading

log = logging.getLogger("satlock")


class Health:
    """A word from a device is fresh for a slot if it dates from after the slot before began."""

    def __init__(self) -> None:
        self.alarms: dict[str, tuple[str, ...]] = {}
        self.changes: deque[tuple[str, str]] = deque(maxlen=1000)
        """Alarms raised or cleared, until the ledger has them."""
        self.outages: dict[str, Outage] = {}
        self._readings: dict[str, tuple[int, bool]] = {}
        self._heard_ms: dict[str, int] = {}
        self._suspect: set[tuple[str, str]] = set()
        self._dark: set[str] = set()

    def note_reading(self, reading: SkyReading, now_ms: int) -> None:
        # Nothing is newer than its arrival, whatever the sender's clock says.
        taken_ms = now_ms + 1 if reading.time_ms is None else min(reading.time_ms, now_ms + 1)
        if taken_ms >= self._readings.get(reading.station, (0, False))[0]:
            self._readings[reading.station] = taken_ms, reading.clear

    def note_heartbeat(self, satellite: str, now_ms: int) -> None:
        self._heard_ms[satellite] = now_ms + 1

    def note_high_qber(self, satellite: str, stations: tuple[str, ...]) -> None:
        """These links sit out the next slot."""
        self._suspect |= {(satellite, station) for station in stations}

    def note_no_light(self, target: str) -> None:
        self._dark.add(target)

    def note_unwritable(self, cause: object) -> None:
        self.alarm("ledger", (f"cannot write: {cause}",))

    def forget(self) -> None:
        """After the clock goes back, what was heard would seem fresh for too long."""
        self._readings.clear()
        self._heard_ms.clear()

    def alarm(self, name: str, about: tuple[str, ...]) -> None:
        """Raise an alarm, or clear it with nothing. Only changes are logged."""
        if about == self.alarms.get(name, ()):
            return
        self.changes.append((name, ", ".join(about)[:1000]))
        if about:
            log.warning("%s: %s%s", name, ", ".join(about[:10]), ", ..." * (len(about) > 10))
            self.alarms[name] = about
        else:
            log.info("%s: recovered", name)
            del self.alarms[name]

    def sky(self, plan: Plan, slot: int) -> Floats:
        """[stations] The chance of clear sky. A stale reading fades into the plan's outlook."""
        mission = plan.mission
        clear = plan.outlook.clear_chance[slot].copy()
        stale, out = [], self._out_of_service(mission, slot)
        for station, name in enumerate(mission.stations):
            age = None
            if name in self._readings:
                taken_ms, was_clear = self._readings[name]
                age = max(0, (mission.time_ms(slot) - taken_ms) // mission.slot_ms)
                memory = plan.outlook.persistence[station] ** age
                clear[station] = clear_chance_after(float(was_clear), clear[station], memory)
            if age != 0 and name not in out:
                stale.append(name)
        self.alarm("stale-sky", tuple(stale))
        return np.asarray(clear)

    def links(self, plan: Plan, slot: int) -> Bools:
        """[satellites, stations] False for a silent terminal, a suspect link and an outage."""
        mission, out = plan.mission, self._out_of_service(plan.mission, slot)
        stations = np.array([name not in out for name in mission.stations])
        available = np.outer(self.terminals(mission, slot), stations)
        for satellite, station in self._suspect:
            if satellite in mission.satellites and station in mission.stations:
                available[mission.satellite_index[satellite], mission.stations.index(station)] = (
                    False
                )
        self.alarm("high-qber", tuple(sorted(" to ".join(link) for link in self._suspect)))
        self.alarm("no-light", tuple(sorted(self._dark)))
        self._suspect, self._dark = set(), set()
        return available

    def terminals(self, mission: Mission, slot: int) -> list[bool]:
        """[satellites] Those that are in service, and have been heard."""
        since_ms, out = mission.time_ms(slot - 1), self._out_of_service(mission, slot)
        heard = {name for name in mission.satellites if self._heard_ms.get(name, -1) > since_ms}
        known = heard | out
        self.alarm(
            "silent-terminal", tuple(name for name in mission.satellites if name not in known)
        )
        return [name in heard and name not in out for name in mission.satellites]

    def _out_of_service(self, mission: Mission, slot: int) -> set[str]:
        start_ms, end_ms = mission.time_ms(slot), mission.time_ms(slot + 1)
        return {
            o.name for o in self.outages.values() if o.start_ms < end_ms and start_ms < o.end_ms
        }
