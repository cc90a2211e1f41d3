"""What a simulated controller knows of the sky and the links, when every device is sound."""

import warnings

import numpy as np

from satlock.flights.sound_terminals import SoundReport
from satlock_controller.service.health import RADIO_PATIENCE_MS
from satlock_core.arrays import NONE, Bools, Floats
from satlock_core.contacts.mission import as_contacts
from satlock_core.errors import SatlockWarning
from satlock_core.plan.plan import Plan
from satlock_core.wire.alarms import Alarm
from satlock_hil.ground_network import Placement


class SoundReadings:
    """A simulated controller knows each station as last heard, which on the ground is just now."""

    def __init__(self, placement: Placement) -> None:
        self._placement = placement
        self._mission, self._sky = placement.truth.mission, placement.truth.sky
        shape = len(self._mission.satellites), len(self._mission.stations)
        self._heard_in = np.full(shape[1], NONE)
        self._slot, self._on_the_ground = NONE, placement.is_on_the_ground
        self._rests_until_ms = np.zeros(shape, dtype=np.int64)
        self._nobody = np.zeros(shape[0], dtype=bool)

    def hear(self, slot: int) -> None:
        self._slot = slot
        if not self._on_the_ground:
            self._heard_in[self._placement.stations_heard(slot)] = slot

    def rest(self, report: SoundReport, next_flown_ms: int) -> None:
        """Take a report's links out for their rest, and at least for the next slot to be flown."""
        stations = self._mission.relay.target_stations[report.target]
        links = report.satellite, stations[stations != NONE]
        until_ms = max(report.rests_until_ms, next_flown_ms + 1)
        self._rests_until_ms[links] = self._rests_until_ms[links].clip(min=until_ms)

    def sky(self, plan: Plan, slot: int) -> Floats:
        if self._on_the_ground:
            return np.asarray(self._sky[self._slot], dtype=float)
        heard_in, stations = self._heard_in, np.arange(len(self._heard_in))
        was_clear = self._sky[heard_in, stations].astype(float)
        faded = plan.outlook.given(was_clear, stations, slot, self._slot - heard_in)
        return np.where(heard_in == NONE, plan.outlook.clear_chance[slot], faded)

    def links(self, plan: Plan, slot: int) -> Bools:
        available = self._rests_until_ms <= plan.mission.time_ms(slot)
        if not self._on_the_ground:
            available[:, self._silent_telescopes(plan, slot)] = False
        return available

    def graced(self, plan: Plan, slot: int) -> None:
        """Grace no link. The ground hears every station, and on board only a restart graces one."""

    def silent(self, plan: Plan, slot: int) -> Bools:
        return self._nobody

    def alarm(self, name: Alarm, about: tuple[str, ...]) -> None:
        for trouble in about:
            warnings.warn(f"the controller is {trouble}", SatlockWarning, stacklevel=2)

    def _silent_telescopes(self, plan: Plan, slot: int) -> Bools:
        """Return the stations [stations] that are in mid-pass, and were last heard too long ago."""
        passing = np.zeros(len(self._heard_in), bool)
        passing[as_contacts(plan.mission).passes.stations_in_mid_pass(slot)] = True
        overdue = self._slot - self._heard_in > RADIO_PATIENCE_MS // self._mission.slot_ms
        return np.asarray(passing & overdue & (self._heard_in != NONE))
