"""Judging a controller on board. It meets every check of one on the ground, and two things differ.

It hears a station only above the horizon, so silence is trouble only during that station's pass.
And among other satellites it may order only the station time that it holds, and must claim it.
"""

from collections.abc import Iterable, Sequence, Set
from dataclasses import replace

from satlock_core.contacts.contact import Contact
from satlock_core.contacts.mission import ContactMission, as_contacts
from satlock_core.wire.alarms import Alarm
from satlock_core.wire.messages import Message, Status
from satlock_hil.devices.contact_terminals import ContactTerminals
from satlock_hil.faults.fault import OF_THE_RADIO, Fault
from satlock_hil.judge.alarms import Expected
from satlock_hil.judge.contacts.claims import ClaimAccount
from satlock_hil.judge.contacts.judge import ContactJudge
from satlock_hil.judge.evidence import Exchange
from satlock_hil.judge.reference import ContactReference, Unknown
from satlock_hil.judge.situation import Situation
from satlock_hil.judge.stations import StationCheck

_PATIENCE_MS = 60_000  # for a telescope's heartbeat, since a radio loses messages


class OnboardJudge(ContactJudge):
    def __init__(
        self,
        mission: ContactMission,
        faults: Sequence[Fault],
        opening: Status,
        terminals: ContactTerminals,
        reference: ContactReference,
        stations: StationCheck,
    ) -> None:
        super().__init__(mission, faults, opening, terminals, reference, stations)
        self._claims = ClaimAccount(self.verdict, mission)

    def needed_slots(self) -> Iterable[int]:
        """Return the slots to fly. Between passes, a fault of the radio has nothing to strike."""
        return self._slots_around(one for one in self._faults if one.kind not in OF_THE_RADIO)

    def deciding(self, slot: int) -> None:
        if known := self._sound.known:
            self._claims.begin_slot(slot, known.plan)
            if known.plan.sharing:
                passing = self._passing(slot)
                troubled = set() if self.calm[slot] else passing | self._passing(slot - 1)
                self._claims.silences.begin_slot(passing, troubled)

    def _forget_devices(self, slot: int) -> None:
        super()._forget_devices(slot)
        self._claims.restart()

    def clock_stepped(
        self, slot: int, before: Status, stepped: Status, after: Status, replies: Sequence[Message]
    ) -> None:
        super().clock_stepped(slot, before, stepped, after, replies)
        self._claims.silences.start_again(self._mission.stations)

    def restored(self, slot: int, status: Status) -> None:
        super().restored(slot, status)
        if known := self._sound.known:
            self._claims.forget_all(known.plan)

    def _see(self, exchange: Exchange, begun_slot: int) -> None:
        super()._see(exchange, begun_slot)
        self._claims.see(exchange, begun_slot)

    def _is_at_rest(self, slot: int) -> bool:
        claiming = self._claims.lasts_beyond(self._mission.time_ms(slot))
        return super()._is_at_rest(slot) and not claiming

    def _compare_afresh(self) -> None:
        super()._compare_afresh()
        self._claims.settle_doubts()

    def _silent_telescopes(self, slot: int, status: Status) -> tuple[set[str], set[str]]:
        since_slot = slot - 1 - _PATIENCE_MS // self._mission.slot_ms
        silent = self._mounts.silent(since_slot, status) & self._passing(slot)
        return silent, self._mounts.in_grace(silent, since_slot)

    def _situation(self, slot: int, status: Status) -> Situation:
        situation = super()._situation(slot, status)
        stale = Expected(situation.alarms[Alarm.STALE_SKY].must & self._passing(slot))
        alarms = situation.alarms | {Alarm.STALE_SKY: stale}
        return replace(situation, alarms=alarms, station_time=self._claims.station_time)

    def _check_alarms(self, slot: int, status: Status, expected: dict[str, Expected]) -> None:
        silences, flying = self._claims.silences, not self._plan_has_run_out(slot)
        silences.start_again(
            (one.name for one in status.outages) if flying else self._mission.stations
        )
        expected = expected | {Alarm.UNANSWERED_CLAIM: silences.expected()}
        if not (flying and self._passing(slot)):  # a plan may stop in mid-pass
            may = expected.get(Alarm.UNCONFIRMED_PAIRING, Expected()).may
            expected[Alarm.UNCONFIRMED_PAIRING] = Expected(may=set() if flying else may)
        super()._check_alarms(slot, status, expected)

    def _sound_choice(self, situation: Situation, status: Status) -> Set[Contact] | Unknown:
        if self._claims.is_in_doubt and not self._why_not_compared:
            return Unknown("after a kill, it is not known whether a claim was kept")
        return super()._sound_choice(situation, status)

    def _compare(self, slot: int, expected: Set[Contact]) -> None:
        super()._compare(slot, expected)
        if known := self._sound.known:
            wanted, killed = self._sound.wanted, slot in self._killed_in
            for wrong in self._claims.wrong_claims(slot, known.plan, wanted, killed=killed):
                self._fail("choices", slot, wrong)

    def _passing(self, slot: int) -> set[str]:
        """Return the stations that are in mid-pass, as far as the controller's plan tells it."""
        if not (known := self._sound.known):
            return set()
        passes, own_slot = as_contacts(known.plan.mission).passes, slot - known.first_slot
        during = (passes.first < own_slot) & (own_slot < passes.end - 1)
        return {self._mission.stations[g] for g in passes.station[during]}
