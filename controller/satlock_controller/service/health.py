"""What the devices have said lately, how far it can be trusted, and the alarms that follow.

The `note_` methods take in what is heard. `sky`, `links`, `graced` and `silent` only answer the
step, and change nothing. The `review` methods raise and clear the alarms.
"""

from collections import defaultdict, deque
from collections.abc import Iterable

import numpy as np

from satlock_controller.service.alarms import Alarms
from satlock_controller.service.mounts import Mounts
from satlock_controller.storage.trail import Trail
from satlock_core.arrays import Bools, Floats
from satlock_core.contacts.mission import as_contacts
from satlock_core.contacts.spans import Span, common
from satlock_core.mission.mission import Mission
from satlock_core.plan.plan import Plan
from satlock_core.wire.alarms import Alarm
from satlock_core.wire.messages import Outage, SkyReading
from satlock_core.wire.outages import Outages

RADIO_PATIENCE_MS = 60_000  # for a device that is heard by radio, and is in view
_GRACE_MS = 60_000  # for a contact in progress, at a station that has fallen silent
_MOST_WITHHELD = 10_000
_MOST_CLEAR_SPANS = 500  # at one station, which is some days of passes


class Health:
    """The state of the devices, as a controller on the ground knows it.

    A word from a device is fresh for a slot if it dates from after the slot before began.
    """

    def __init__(self, alarms: Alarms, trail: Trail, now_ms: int) -> None:
        self._alarms = alarms
        self.mounts = Mounts(alarms, trail, now_ms)
        self.outages = trail.outages()
        """The outages that operators have declared at this controller."""
        self._withheld: dict[str, None] = {}
        """The latest orders that their stations were not given in full, the oldest first."""
        self._readings: dict[str, tuple[int, bool]] = {}
        """The time of each station's last reading, and whether it was clear."""
        self._heard_ms: dict[str, int] = {}
        self._listening_since_ms: int | None = None
        self._missed_in_view: set[str] = set()
        self._take_timelines: set[str] = set()
        self._processes_heard_ms: dict[str, int] = {}
        self._clear_spans: dict[str, deque[Span]] = defaultdict(
            lambda: deque(maxlen=_MOST_CLEAR_SPANS)
        )
        """The slots of contact missions in which each station had a fresh reading of clear sky."""
        self._resting_until_ms: dict[tuple[str, str], int] = {}
        """The links, each a satellite and a station, that have had too high an error rate."""
        self._dark: set[str] = set()
        """The targets that saw no light since the last review."""
        self._reviewed_ms = 0
        """The start of the slot that was reviewed last."""

    def note_reading(self, reading: SkyReading, now_ms: int) -> None:
        # Nothing is newer than its arrival, whatever the sender's clock says.
        taken_ms = now_ms + 1 if reading.time_ms is None else min(reading.time_ms, now_ms + 1)
        if taken_ms >= self._readings.get(reading.station, (0, False))[0]:
            self._readings[reading.station] = taken_ms, reading.clear

    def note_heartbeat(self, satellite: str, now_ms: int, *, timelines: bool) -> None:
        self._heard_ms[satellite] = now_ms + 1
        self._missed_in_view.discard(satellite)
        (self._take_timelines.add if timelines else self._take_timelines.discard)(satellite)

    def note_station_process(self, station: str, now_ms: int) -> None:
        self._processes_heard_ms[station] = now_ms + 1

    def note_high_qber(self, satellite: str, stations: tuple[str, ...], until_ms: int) -> None:
        """Rest these links for the next slot, and for any that begins before `until_ms`."""
        for link in ((satellite, station) for station in stations):
            self._resting_until_ms[link] = max(until_ms, self._resting_until_ms.get(link, 0))

    def note_no_light(self, target: str) -> None:
        self._dark.add(target)

    def note_outages(self, outages: Outages) -> None:
        self.outages = outages

    def note_withheld(self, orders: Iterable[str]) -> None:
        self._withheld |= dict.fromkeys(orders)
        while len(self._withheld) > _MOST_WITHHELD:
            del self._withheld[next(iter(self._withheld))]

    def note_clock_went_back(self, now_ms: int) -> None:
        """Forget what was heard, since it would seem fresh for too long."""
        self._readings.clear()
        self._heard_ms.clear()
        self._processes_heard_ms.clear()
        self._listening_since_ms = None
        self._missed_in_view.clear()
        self.mounts.note_clock_went_back(now_ms)
        self._resting_until_ms = dict.fromkeys(self._resting_until_ms, 0)

    def last_readings(self, stations: tuple[str, ...]) -> dict[str, tuple[int, bool]]:
        return {name: self._readings[name] for name in stations if name in self._readings}

    def last_heard_ms(self, satellites: tuple[str, ...]) -> dict[str, int]:
        return {name: self._heard_ms[name] for name in satellites if name in self._heard_ms}

    def was_withheld(self, order: str) -> bool:
        """Return whether an outage or an unfit mount kept a station from some of a contact."""
        return order in self._withheld

    def process_heard_ms(self, station: str) -> int | None:
        return self._processes_heard_ms.get(station)

    def was_mostly_clear(self, station: str, start_ms: int, end_ms: int) -> bool:
        """Return whether a station's sensor read clear for at least half of a span."""
        clear = common(self._clear_spans.get(station, ()), [(start_ms, end_ms)])
        return 2 * sum(end - start for start, end in clear) >= end_ms - start_ms > 0

    def outages_after(self, now_ms: int) -> tuple[Outage, ...]:
        """Return the outages that are not over, whether declared here or at a station."""
        both = (*self.outages, *self.mounts.own_outages)
        return tuple(dict.fromkeys(outage for outage in both if outage.end_ms > now_ms))

    def bars_after(self, now_ms: int) -> tuple[Outage, ...]:
        """Return the outages that are not over, and one with no end for each unfit mount."""
        return (*self.outages_after(now_ms), *(Outage(name=name) for name in self.mounts.troubles))

    def sky(self, plan: Plan, slot: int) -> Floats:
        """Return [stations] the chance of clear sky. A stale reading fades into the outlook."""
        clear = plan.outlook.clear_chance[slot].copy()
        for station, name in enumerate(plan.mission.stations):
            if (age := self._reading_age_slots(name, plan.mission, slot)) is not None:
                _, was_clear = self._readings[name]
                clear[station] = plan.outlook.given(float(was_clear), station, slot, age)
        return np.asarray(clear)

    def links(self, plan: Plan, slot: int) -> Bools:
        """Return [satellites, stations] the links that no silence, rest or outage rules out."""
        return self._links_without(self._silent_telescopes(plan.mission, slot), plan.mission, slot)

    def graced(self, plan: Plan, slot: int) -> Bools | None:
        """Return [satellites, stations] the links that only a station's short silence rules out."""
        mission = plan.mission
        silent, lost = self._silent_telescopes(mission, slot), self._lost_telescopes(mission, slot)
        if silent <= lost:
            return None
        return self._links_without(lost, mission, slot) & ~self.links(plan, slot)

    def terminals(self, mission: Mission, slot: int) -> list[bool]:
        """Return [satellites] those that are in service, are heard, and can fly this mission."""
        heard = self._heard_terminals(mission, slot) - self._out_of_service(mission, slot)
        ready = heard - self._unfit(mission, heard)
        return [name in ready for name in mission.satellites]

    def silent(self, plan: Plan, slot: int) -> Bools:
        """Return [satellites] those that are in service, and cannot be told anything now."""
        mission, out = plan.mission, self._out_of_service(plan.mission, slot)
        ready = zip(mission.satellites, self.terminals(mission, slot), strict=True)
        return np.array([not (is_ready or name in out) for name, is_ready in ready])

    def alarm(self, name: Alarm, about: tuple[str, ...]) -> None:
        """Raise an alarm about these things, or clear it if there are none."""
        self._alarms.set(name, about)

    def review_slot(self, plan: Plan, slot: int) -> None:
        """Raise and clear the devices' alarms for a slot, and end the rests that it completes."""
        mission, out = plan.mission, self._out_of_service(plan.mission, slot)
        self._review_sensors(mission, slot, out)
        if mission.unit == "contact":
            self._note_clear_skies(mission, slot)
        silent_stations = self._silent_telescopes(mission, slot) - out
        self.alarm(Alarm.SILENT_STATION, tuple(sorted(silent_stations)))
        self._review_terminals(mission, slot, out)
        resting, next_ms = self._resting_until_ms, mission.time_ms(slot + 1)
        self.alarm(Alarm.HIGH_QBER, tuple(sorted(map(" to ".join, resting))))
        self.alarm(Alarm.NO_LIGHT, tuple(sorted(self._dark)))
        self._resting_until_ms = {link: ms for link, ms in resting.items() if ms > next_ms}
        self._dark, self._reviewed_ms = set(), mission.time_ms(slot)

    def review_silence(self, mission: Mission, slot: int) -> None:
        """Raise and clear only the alarms for sensors and terminals. It may be done at any time."""
        out = self._out_of_service(mission, slot)
        self._review_sensors(mission, slot, out)
        self._review_terminals(mission, slot, out)

    def review_between_plans(self) -> None:
        """Clear the silence of the devices that have spoken since the last slot was reviewed.

        No silence is raised, since a device need not speak while no plan is flown.
        """
        since_ms, raised = self._reviewed_ms, self._alarms.raised()
        read_ms = {name: taken_ms for name, (taken_ms, _) in self._readings.items()}
        mounts_ms = {name: ms for name, ms in self.mounts.heard_ms().items() if ms}
        for alarm, heard_ms in (
            (Alarm.STALE_SKY, read_ms),
            (Alarm.SILENT_TERMINAL, self._heard_ms),
            (Alarm.SILENT_STATION, mounts_ms),
        ):
            unheard = (name for name in raised.get(alarm, ()) if heard_ms.get(name, 0) <= since_ms)
            self._alarms.set(alarm, tuple(unheard))

    def _links_without(self, silent: set[str], mission: Mission, slot: int) -> Bools:
        out = self._out_of_service(mission, slot) | silent | self.mounts.troubles.keys()
        stations = np.array([name not in out for name in mission.stations])
        available = np.outer(self.terminals(mission, slot), stations)
        for satellite, station in self._resting_until_ms:
            if satellite in mission.satellites and station in mission.stations:
                link = mission.satellite_index[satellite], mission.stations.index(station)
                available[link] = False
        return available

    def _review_sensors(self, mission: Mission, slot: int, out: set[str]) -> None:
        in_service = (name for name in mission.stations if name not in out)
        stale = (name for name in in_service if self._reading_age_slots(name, mission, slot) != 0)
        self.alarm(Alarm.STALE_SKY, tuple(stale))

    def _review_terminals(self, mission: Mission, slot: int, out: set[str]) -> None:
        self._note_missed_passes(mission, slot)
        heard = self._heard_terminals(mission, slot)
        explained = heard | out | self._excused(mission, slot)
        silent = (name for name in mission.satellites if name not in explained)
        self.alarm(Alarm.SILENT_TERMINAL, tuple(silent))
        why = "{} gets no work, since it does not take the timelines that contacts need"
        unfit = sorted(self._unfit(mission, heard - out))
        self.alarm(Alarm.NO_TIMELINES, tuple(map(why.format, unfit)))

    def _note_clear_skies(self, mission: Mission, slot: int) -> None:
        start_ms, end_ms = mission.time_ms(slot), mission.time_ms(slot + 1)
        for name, (_, clear) in self.last_readings(mission.stations).items():
            if clear and self._reading_age_slots(name, mission, slot) == 0:
                spans = self._clear_spans[name]
                goes_on = spans and spans[-1][1] == start_ms
                spans.append((spans.pop()[0] if goes_on else start_ms, end_ms))

    def _note_missed_passes(self, mission: Mission, slot: int) -> None:
        """Take note of the satellites that have been in radio view for long, and not heard."""
        if not mission.coverage.has_gaps:
            return
        if self._listening_since_ms is None:
            self._listening_since_ms = mission.time_ms(slot)
        for satellite, name in enumerate(mission.satellites):
            since = mission.slot_at(max(self._heard_ms.get(name, 0), self._listening_since_ms))
            unheard = mission.coverage.slots_in_view(satellite, since + 1, slot)
            if unheard > max(1, RADIO_PATIENCE_MS // mission.slot_ms):
                self._missed_in_view.add(name)

    def _excused(self, mission: Mission, slot: int) -> set[str]:
        """Return the satellites whose silence the radio's view explains."""
        if not mission.coverage.has_gaps:
            return set()
        return set(mission.satellites) - self._missed_in_view

    def _reading_age_slots(self, station: str, mission: Mission, slot: int) -> int | None:
        """Return the age of a station's last reading, which is 0 if fresh and None if absent."""
        if station not in self._readings:
            return None
        taken_ms, _ = self._readings[station]
        return max(0, (mission.time_ms(slot) - taken_ms) // mission.slot_ms)

    def _heard_terminals(self, mission: Mission, slot: int) -> set[str]:
        since_ms = mission.time_ms(slot - 1)
        return {name for name in mission.satellites if self._heard_ms.get(name, -1) > since_ms}

    def _unfit(self, mission: Mission, satellites: set[str]) -> set[str]:
        """Return those of the satellites that do not take the timelines that this mission needs."""
        return satellites - self._take_timelines if mission.unit == "contact" else set()

    def _silent_telescopes(self, mission: Mission, slot: int) -> set[str]:
        """Return the stations that have stopped asking for timelines, and so get no new work."""
        return self.mounts.unheard(mission.stations, mission.time_ms(slot - 1))

    def _lost_telescopes(self, mission: Mission, slot: int) -> set[str]:
        """Return the stations whose silence has lasted long enough to end a contact in progress."""
        grace_slots = max(1, _GRACE_MS // mission.slot_ms)
        return self.mounts.lost(mission.stations, mission.time_ms(slot - 1 - grace_slots))

    def _out_of_service(self, mission: Mission, slot: int) -> set[str]:
        start_ms, end_ms = mission.time_ms(slot), mission.time_ms(slot + 1)
        return {one.name for one in self.outages_after(start_ms) if one.start_ms < end_ms}


class OnboardHealth(Health):
    """The state of the devices as a satellite knows it, which hears a station only in a pass."""

    def __init__(self, alarms: Alarms, trail: Trail, now_ms: int) -> None:
        super().__init__(alarms, trail, now_ms)
        self._in_pass: set[str] = set()
        """The stations that were in a pass at the last review."""

    def alarm(self, name: Alarm, about: tuple[str, ...]) -> None:
        """Raise or clear an alarm, leaving out the silence of stations that are not in a pass."""
        if name == Alarm.STALE_SKY:
            about = tuple(station for station in about if station in self._in_pass)
        elif name == Alarm.UNCONFIRMED_PAIRING and not self._in_pass:
            about = ()
        super().alarm(name, about)

    def _review_sensors(self, mission: Mission, slot: int, out: set[str]) -> None:
        self._in_pass = _stations_in_pass(mission, slot)
        super()._review_sensors(mission, slot, out)

    def _silent_telescopes(self, mission: Mission, slot: int) -> set[str]:
        """Return the stations in a pass that have not been heard within a minute.

        A radio loses messages, and one lost heartbeat must not cost a contact.
        """
        return self.mounts.unheard(_stations_in_pass(mission, slot), _overdue_ms(mission, slot))

    def _lost_telescopes(self, mission: Mission, slot: int) -> set[str]:
        """Return the same stations, unless the controller has been listening for less than that."""
        return self.mounts.lost(_stations_in_pass(mission, slot), _overdue_ms(mission, slot))


def _overdue_ms(mission: Mission, slot: int) -> int:
    """Return the time after which a station must have been heard by radio, for this slot."""
    return mission.time_ms(slot - 1 - RADIO_PATIENCE_MS // mission.slot_ms)


def _stations_in_pass(mission: Mission, slot: int) -> set[str]:
    return {mission.stations[g] for g in as_contacts(mission).passes.stations_in_mid_pass(slot)}
