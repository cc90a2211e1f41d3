"""What the devices have said lately, and how far it can be trusted."""

import logging
from collections import deque

import numpy as np

from satlock_core.arrays import Bools, Floats
from satlock_core.contacts.mission import ContactMission, as_contacts
from satlock_core.mission.mission import Mission
from satlock_core.plan.plan import Plan
from satlock_core.wire.messages import Outage, SkyReading

log = logging.getLogger("satlock")
_PATIENCE_MS = 60_000  # in view of a command station


class Health:
    """A word from a device is fresh for a slot if it dates from after the slot before began."""

    def __init__(self) -> None:
        self.alarms: dict[str, tuple[str, ...]] = {}
        self.changes: deque[tuple[str, str]] = deque(maxlen=1000)
        """Alarms raised or cleared, until the ledger has them."""
        self.outages: dict[str, Outage] = {}
        self._readings: dict[str, tuple[int, bool]] = {}
        self._heard_ms: dict[str, int] = {}
        self._listening_since_ms: int | None = None
        self._missed_in_view: set[str] = set()
        self._take_timelines: set[str] = set()
        self._telescopes_heard_ms: dict[str, int] = {}
        self._suspect: dict[tuple[str, str], int] = {}
        self._dark: set[str] = set()

    def note_reading(self, reading: SkyReading, now_ms: int) -> None:
        # Nothing is newer than its arrival, whatever the sender's clock says.
        taken_ms = now_ms + 1 if reading.time_ms is None else min(reading.time_ms, now_ms + 1)
        if taken_ms >= self._readings.get(reading.station, (0, False))[0]:
            self._readings[reading.station] = taken_ms, reading.clear

    def note_heartbeat(self, satellite: str, now_ms: int, *, timelines: bool) -> None:
        self._heard_ms[satellite] = now_ms + 1
        self._missed_in_view.discard(satellite)
        (self._take_timelines.add if timelines else self._take_timelines.discard)(satellite)

    def note_telescope(self, station: str, now_ms: int) -> None:
        self._telescopes_heard_ms[station] = now_ms + 1

    def note_high_qber(self, satellite: str, stations: tuple[str, ...], until_ms: int) -> None:
        """These links sit out the next slot, and any that begin before `until_ms`."""
        for link in ((satellite, station) for station in stations):
            self._suspect[link] = max(until_ms, self._suspect.get(link, 0))

    def note_no_light(self, target: str) -> None:
        self._dark.add(target)

    def note_unwritable(self, cause: object) -> None:
        self.alarm("ledger", (f"cannot write: {cause}",))

    def last_readings(self, stations: tuple[str, ...]) -> dict[str, tuple[int, bool]]:
        return {name: self._readings[name] for name in stations if name in self._readings}

    def last_heard_ms(self, satellites: tuple[str, ...]) -> dict[str, int]:
        return {name: self._heard_ms[name] for name in satellites if name in self._heard_ms}

    def forget(self) -> None:
        """After the clock goes back, what was heard would seem fresh for too long."""
        self._readings.clear()
        self._heard_ms.clear()
        self._listening_since_ms = None
        self._missed_in_view.clear()
        self._telescopes_heard_ms = dict.fromkeys(self._telescopes_heard_ms, -1)
        self._suspect = dict.fromkeys(self._suspect, 0)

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
                clear[station] = plan.outlook.given(float(was_clear), station, slot, age)
            if age != 0 and name not in out:
                stale.append(name)
        self.alarm("stale-sky", tuple(stale))
        return np.asarray(clear)

    def links(self, plan: Plan, slot: int) -> Bools:
        """[satellites, stations] False for a silent terminal, a suspect link and an outage."""
        mission, out = plan.mission, self._out_of_service(plan.mission, slot)
        out |= self._silent_telescopes(mission, slot, out)
        stations = np.array([name not in out for name in mission.stations])
        available = np.outer(self.terminals(mission, slot), stations)
        for satellite, station in self._suspect:
            if satellite in mission.satellites and station in mission.stations:
                available[mission.satellite_index[satellite], mission.stations.index(station)] = (
                    False
                )
        self.alarm("high-qber", tuple(sorted(" to ".join(link) for link in self._suspect)))
        self.alarm("no-light", tuple(sorted(self._dark)))
        next_ms = mission.time_ms(slot + 1)
        self._suspect = {link: until for link, until in self._suspect.items() if until > next_ms}
        self._dark = set()
        return available

    def terminals(self, mission: Mission, slot: int) -> list[bool]:
        """[satellites] Those that are in service, and have been heard."""
        since_ms, out = mission.time_ms(slot - 1), self._out_of_service(mission, slot)
        heard = {name for name in mission.satellites if self._heard_ms.get(name, -1) > since_ms}
        known = heard | out | self._excused(mission, slot)
        self.alarm(
            "silent-terminal", tuple(name for name in mission.satellites if name not in known)
        )
        unfit = heard - self._take_timelines - out if mission.unit == "contact" else set()
        why = "{} gets no work, since it does not take the timelines that contacts need"
        self.alarm("no-timelines", tuple(map(why.format, sorted(unfit))))
        ready = heard - out - unfit
        return [name in ready for name in mission.satellites]

    def silent(self, plan: Plan, slot: int) -> Bools:
        mission, out = plan.mission, self._out_of_service(plan.mission, slot)
        ready = zip(mission.satellites, self.terminals(mission, slot), strict=True)
        return np.array([not (is_ready or name in out) for name, is_ready in ready])

    def _excused(self, mission: Mission, slot: int) -> set[str]:
        """Under a radio, those that have not been in view for long since they were last heard."""
        if not (isinstance(mission, ContactMission) and mission.radio):
            return set()
        if self._listening_since_ms is None:
            self._listening_since_ms = mission.time_ms(slot)
        for satellite, name in enumerate(mission.satellites):
            since = mission.slot_at(max(self._heard_ms.get(name, 0), self._listening_since_ms))
            unheard = mission.slots_in_view(satellite, since + 1, slot)
            if unheard > max(1, _PATIENCE_MS // mission.slot_ms):
                self._missed_in_view.add(name)
        return set(mission.satellites) - self._missed_in_view

    def _silent_telescopes(self, mission: Mission, slot: int, out: set[str]) -> set[str]:
        """A station that has never asked for timelines is taken to be driven some other way."""
        since_ms, heard_ms = mission.time_ms(slot - 1), self._telescopes_heard_ms
        silent = {n for n in heard_ms.keys() & mission.stations if heard_ms[n] <= since_ms} - out
        self.alarm("silent-station", tuple(sorted(silent)))
        return silent

    def _out_of_service(self, mission: Mission, slot: int) -> set[str]:
        start_ms, end_ms = mission.time_ms(slot), mission.time_ms(slot + 1)
        return {
            o.name for o in self.outages.values() if o.start_ms < end_ms and start_ms < o.end_ms
        }


class OnboardHealth(Health):
    """A station's silence counts only during one of its passes."""

    def __init__(self) -> None:
        super().__init__()
        self._passing: set[str] = set()

    def sky(self, plan: Plan, slot: int) -> Floats:
        mission = as_contacts(plan.mission)
        passes = mission.passes
        during = (passes.first < slot) & (slot < passes.end - 1)
        self._passing = {mission.stations[g] for g in passes.station[during]}
        return super().sky(plan, slot)

    def alarm(self, name: str, about: tuple[str, ...]) -> None:
        if name == "stale-sky":
            about = tuple(station for station in about if station in self._passing)
        elif name == "unconfirmed-pairing" and not self._passing:
            about = ()
        super().alarm(name, about)

    def _silent_telescopes(self, mission: Mission, slot: int, out: set[str]) -> set[str]:
        """A radio loses messages, and one lost heartbeat must not cut a contact."""
        explained = out | ({*mission.stations} - self._passing)
        return super()._silent_telescopes(
            mission, slot - _PATIENCE_MS // mission.slot_ms, explained
        )
