"""Judging a flight whose unit is the contact."""

import copy
from collections.abc import Sequence, Set
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from satlock_core.arrays import Ints
from satlock_core.contacts.contact import Contact, Contacts
from satlock_core.contacts.mission import ContactMission, as_contacts
from satlock_core.mission.scoring import idle
from satlock_core.wire.alarms import Alarm
from satlock_core.wire.messages import Books, Command, Heartbeat, Message, Outage, Report, Status
from satlock_hil.devices.contact_terminals import ContactTerminals
from satlock_hil.faults.fault import Fault
from satlock_hil.judge.alarms import Expected
from satlock_hil.judge.contacts.mounts import KnownMounts
from satlock_hil.judge.contacts.radio import RadioCheck
from satlock_hil.judge.contacts.reports import ReportNotices
from satlock_hil.judge.contacts.timelines import TimelineCheck
from satlock_hil.judge.evidence import Exchange
from satlock_hil.judge.judge import Judge
from satlock_hil.judge.key_books import KeyBooks
from satlock_hil.judge.pairings import DuePairings
from satlock_hil.judge.reference import ContactName, ContactReference, KnownPlan, Unknown
from satlock_hil.judge.situation import NEVER, Situation
from satlock_hil.judge.stations import StationCheck
from satlock_hil.judge.verdict import Verdict

_REST_MS = 600_000  # of a link with a high QBER, from its contact's end
_GRACE_MS = 60_000  # for a contact in progress, at a station that has fallen silent
_LAST_WORD_MS = 20_000  # at the end of a command pass, in which a timeline is only repeated


class _Backup(NamedTuple):
    """What the controller had been told as a backup was taken, beside its books."""

    slot: int
    known: KnownPlan | None
    due: DuePairings | None
    outages: dict[str, tuple[Outage, ...]]
    awaited_nothing: bool
    """No contact was in force, or had yet to be reported."""


class ContactJudge(Judge):
    def __init__(
        self,
        mission: ContactMission,
        faults: Sequence[Fault],
        opening: Status,
        terminals: ContactTerminals,
        reference: ContactReference,
        stations: StationCheck,
    ) -> None:
        super().__init__(mission, faults, opening, terminals, reference)
        if terminals.keys:
            self._auditor.follow_key(KeyBooks(self.verdict, mission, opening, terminals, stations))
        self._backup: _Backup | None = None
        self._awaits_lost_reports = False
        """A restored ledger may expect key of contacts whose reports will never come again."""
        self._sound, self._qber_abort = reference, opening.qber_abort
        self._busy = set(mission.busy_slots.tolist())
        self._timelines = TimelineCheck(self.verdict, mission, self.can)
        self._radio = RadioCheck(self.verdict, mission, self._timelines)
        self._report_notices = ReportNotices(mission, faults, opening, terminals)
        self._true_reports = terminals.reports
        self._distilled, self._ends_compared = terminals.distilled, 0
        self._mounts, self._last_status = KnownMounts(mission, opening), opening
        self._take_no_timelines: set[str] = set()
        self._rests_until_ms: dict[Report, int] = {}
        self._reported: set[tuple[int, int]] = set()
        self._why_not_compared = ""
        """While this has a reason, the sound step's contacts may not be the controller's."""

    @property
    def key(self) -> KeyBooks:
        """The checks on real key, in a flight whose terminals take deliveries."""
        assert self._auditor.key
        return self._auditor.key

    def backed_up(self, slot: int) -> None:
        """Take note that a backup was taken just before a slot."""
        self._auditor.backed_up()
        due = self._due_pairings()
        shared = {id(one): one for one in (self.verdict, self._sound.known)}
        self._backup = _Backup(
            slot,
            self._sound.known,
            copy.deepcopy(due, shared),
            dict(self.operator.outages),
            self._awaits_nothing(slot),
        )

    def restored(self, slot: int, status: Status) -> None:
        """Take note that the controller has started from its backup, just before a slot."""
        assert self._backup
        first, known, self._due, self.operator.outages, awaited_nothing = self._backup
        self._lost_slots.update(range(first, slot))
        starts = (name.start for name in self._timelines.ends)
        self._auditor.restored(status, self._mission.time_ms(max(starts, default=0)))
        self._mounts.restored(status)
        self.restarted(slot, status, while_deciding=False)
        if known:
            self._sound.follow(known)
        if self._jumped_in is not None:
            self._timelines.forget_revisions()
            self.verdict.skip("commands", "a restored ledger cannot know that a clock was ahead")
        self._decided_early.clear()
        self._radio.forget_contacts()
        self._awaits_lost_reports |= not awaited_nothing
        self._why_not_compared = "after a restore, it is not known which contacts were carried on"

    def reconciled(self, slot: int, books: Books, before: Status, after: Status) -> None:
        """Take note that the operator has accepted an inventory, just before a slot."""
        self._auditor.reconciled(self._mission.time_ms(slot), books, before, after)

    def pointing(self, slot: int) -> Ints:
        return idle(self._mission)

    def chosen(self) -> Ints:
        return self._timelines.contacts().rows()

    def contacts_in_force(self, slot: int) -> Set[Contact]:
        return self._timelines.in_force(slot)

    def work_in(self, slot: int) -> tuple[int, dict[str, Command]]:
        mission, work = self._mission, {}
        for contact in sorted(self._timelines.in_force(slot)):
            if contact.start <= slot:
                satellite = mission.satellites[contact.satellite]
                station = mission.stations[contact.station]
                work[satellite] = Command(
                    satellite=satellite,
                    time_ms=mission.time_ms(contact.start),
                    duration_ms=(contact.end - contact.start) * mission.slot_ms,
                    relay="stored",
                    target=station,
                    satellites=(satellite,),
                    stations=(station,),
                    order=self._timelines.ids[ContactName.of(contact)],
                )
        return mission.time_ms(slot) + 1, work  # a withdrawn contact may have begun on the grid

    def doubt(self, slot: int, why: str) -> None:
        super().doubt(slot, why)
        self._why_not_compared = why

    def restarted(self, slot: int, status: Status, *, while_deciding: bool) -> None:
        super().restarted(slot, status, while_deciding=while_deciding)
        self._forget_devices(slot)
        self._mounts.restarted(status)
        self._last_status = status
        if while_deciding and status.time_ms < self._mission.time_ms(slot):
            # The ledger does not have this slot, so it will be decided with nothing heard.
            self.deciding(slot)
            self._killed_in[slot] = self._situation(slot, status)

    def clock_stepped(
        self, slot: int, before: Status, stepped: Status, after: Status, replies: Sequence[Message]
    ) -> None:
        super().clock_stepped(slot, before, stepped, after, replies)
        self._radio.listening_since = slot
        self._radio.forget_contacts()
        self._why_not_compared = (
            "after a clock step, it is not known which contacts were carried on"
        )
        self._doubt_bad_reports()
        self._timelines.current = set()
        if stepped.time_ms != before.time_ms:
            self._mounts.clock_went_back()

    def acknowledged(self) -> None:
        super().acknowledged()
        self._report_notices.acknowledged()

    def conclude(self, status: Status) -> Verdict:
        self._note_overruns()
        self._expect_report_notices(status)
        return super().conclude(status)

    def _note_overruns(self) -> None:
        """Take note of contacts whose terminals missed an earlier end, by which the ledger goes."""
        mission = self._mission
        for flown in self._distilled[self._ends_compared :]:
            if flown.end > self._timelines.ends.get(ContactName.of(flown), flown.end):
                pool = mission.satellites[flown.satellite], mission.stations[flown.station]
                self._auditor.misdated[pool] = "a terminal flew on after its order had ended"
        self._ends_compared = len(self._distilled)

    def _expect_report_notices(self, status: Status) -> None:
        notices, reports = self._auditor.notices, self._report_notices
        notices.darkness_has_cause = reports.darkness_has_cause
        notices.unreported = reports.unreported(
            status.time_ms,
            self._timelines.ends,
            self._reported,
            lambda name: not self._why_not_compared and self._sound.expects_key(name),
        )

    def cancelled(self, known: KnownPlan, slot: int) -> None:
        super().cancelled(known, slot)
        self._radio.forget_contacts()

    def decided(self, slot: int, status: Status | None) -> None:
        if slot in self._decided_early:
            self._why_not_compared = "a slot was decided while the clock was ahead"
        self._last_status, known = status or self._last_status, self._sound.known
        self._timelines.bar(self._bars())
        if slot not in self._doubts:
            self._timelines.check(slot)
            # An earlier release sends a new plan's orbits only with the next heartbeat.
            is_flown = known and known.from_slot + (not self.can.guards_stations) <= slot
            if known and is_flown and not self.plan_is_cancelled:
                self._timelines.check_orbits(slot, known.plan.mission)
        self._radio.check(slot)
        if self._mission.coverage.has_gaps and known and known.from_slot == slot:
            self._radio.listening_since = slot
            self._auditor.confirmations.restart_wait(self._mission.time_ms(slot))
        self._note_overruns()
        if status:
            self._expect_report_notices(status)
        super().decided(slot, status)
        self._timelines.added.clear()
        if self._why_not_compared and self._is_at_rest(slot):
            self._compare_afresh()

    def _bars(self) -> list[Outage]:
        """Return the outages, and one with no end for each station whose mount is unfit."""
        unfit = [Outage(name=name) for name in self._mounts.troubles]
        return self.operator.in_force(self._last_status) + unfit

    def _forget_devices(self, slot: int) -> None:
        """Forget what the controller kept only in memory, since it has just restarted."""
        self._timelines.current = set()
        self._radio.listening_since = slot

    def _is_at_rest(self, slot: int) -> bool:
        """Return whether the sound step can start afresh after a slot, and be the controller's."""
        return slot + 1 not in self._busy and self._awaits_nothing(slot)

    def _awaits_nothing(self, slot: int) -> bool:
        """Return whether it is sure that no contact is in force and no report is awaited."""
        timelines = self._timelines
        return (
            {("satellite", name) for name in self._mission.satellites} <= timelines.current
            and not self._awaits_lost_reports
            and not timelines.in_force(slot - 1)
            and all((c.satellite, c.start) in self._reported for c in timelines.contacts().each())
        )

    def _compare_afresh(self) -> None:
        self._why_not_compared = ""
        self._sound.start_afresh()

    def _see(self, exchange: Exchange, begun_slot: int) -> None:
        self._mounts.see(exchange)
        self._timelines.bar(self._bars())
        self._timelines.see(exchange, begun_slot)
        self._report_notices.see(exchange)
        evidence, mission = self._auditor.evidence, self._mission
        for message in exchange.sent:
            if isinstance(message, Heartbeat):
                self._take_no_timelines -= set(message.satellites)
                self._take_no_timelines |= set(() if message.timelines else message.satellites)
            elif (
                isinstance(message, Report)
                and message in self._true_reports
                and message in evidence.receipted
            ):
                satellite = mission.satellite_index[message.satellite]
                self._reported.add((satellite, mission.slot_at(message.time_ms)))

    def _hear_of(self, report: Report, begun_slot: int, *, surely: bool) -> None:
        mission, timelines = self._mission, self._timelines
        link = mission.satellite_index[report.satellite], mission.target_index[report.target]
        name = ContactName(*link, mission.slot_at(report.time_ms))
        until_ms = mission.time_ms(timelines.ends.get(name, name.start)) + _REST_MS
        if self._why_not_compared or ("satellite", report.satellite) not in timelines.current:
            surely, until_ms = False, mission.time_ms(self._end_of_pass(name)) + _REST_MS
        if mission.time_ms(begun_slot) >= until_ms:
            return
        if report.qber > self._qber_abort:
            self._bad_reports[report], self._rests_until_ms[report] = surely, until_ms
        elif not report.detections:
            at_work = name not in timelines.withheld
            self._bad_reports[report] = surely and at_work and self._sound.expects_key(name)

    def _end_of_pass(self, name: ContactName) -> int:
        mission = as_contacts(self._mission)
        return int(
            mission.passes.end[mission.pass_of(Contacts.of([name.until(name.start + 1)]))[0]]
        )

    def _lasting_bad_reports(self, slot: int) -> dict[Report, bool]:
        next_ms, until_ms = self._mission.time_ms(slot + 1), self._rests_until_ms
        reports = self._bad_reports.items()
        return {report: sure for report, sure in reports if until_ms.get(report, 0) > next_ms}

    def _is_busy(self, slot: int) -> bool:
        return True  # idle slots are not flown without a reason

    def _needs_a_decision(self, slot: int) -> bool:
        known = self._sound.known
        if not known or slot < known.from_slot:
            return False
        return slot - known.first_slot in known.plan.mission.busy_slots

    def _beyond_recall(self, situation: Situation) -> Set[str]:
        assert situation.silent is not None
        mission, slot = self._mission, situation.slot
        last = slot + _LAST_WORD_MS // mission.slot_ms
        in_reach = mission.coverage.in_view(slot) & mission.coverage.in_view(last)
        return set(compress(mission.satellites, situation.silent | ~in_reach))

    def _silent_telescopes(self, slot: int, status: Status) -> tuple[set[str], set[str]]:
        """Return the stations that get no new contact, and those of them that keep one going."""
        silent = self._mounts.silent(slot - 1, status)
        grace_slots = max(1, _GRACE_MS // self._mission.slot_ms)
        return silent, self._mounts.in_grace(silent, slot - 1 - grace_slots)

    def _situation(self, slot: int, status: Status) -> Situation:
        situation, mission = super()._situation(slot, status), self._mission
        out = self.operator.out_of_service(slot, status)
        unheard = situation.alarms[Alarm.SILENT_TERMINAL].must
        silent, in_grace = self._silent_telescopes(slot, status)
        unfit = self._take_no_timelines - set(unheard) - out
        sound = situation.available & np.outer(
            [name not in unfit for name in mission.satellites],
            [name not in self._mounts.troubles for name in mission.stations],
        )
        heard_ms = self._auditor.evidence.heard_ms
        alarms: dict[str, Expected] = {
            Alarm.SILENT_STATION: Expected(silent - out),
            Alarm.UNFIT_MOUNT: self._mounts.alarm(),
            Alarm.NO_TIMELINES: Expected.raised(must=bool(unfit)),
            Alarm.SILENT_TERMINAL: self._radio.silent_alarm(slot, unheard, heard_ms),
        }
        return replace(
            situation,
            available=sound & np.array([name not in silent for name in mission.stations]),
            graced=sound & np.array([g in in_grace for g in mission.stations])
            if in_grace
            else None,
            alarms=situation.alarms | alarms,
            silent=np.array([name in unheard or name in unfit for name in mission.satellites]),
            reported=self._reported,
        )

    def _standing_alarms(self) -> dict[str, Expected]:
        return {Alarm.UNFIT_MOUNT: self._mounts.alarm()}

    def _check_decision(self, situation: Situation, status: Status) -> None:
        slot, timelines = situation.slot, self._timelines
        for name in sorted(timelines.added):
            if not situation.available[name.satellite, name.station]:
                words = timelines.in_words(name.until(timelines.ends.get(name, name.start)))
                self._fail(
                    "choices", slot, f"{words} was ordered on a link that was silent or resting"
                )
        expected = self._sound_choice(situation, status)
        if isinstance(expected, Unknown):
            self._why_not_compared = expected.why
            self.verdict.skip("choices", f"{expected.why}; only the rules were judged there")
        else:
            self._compare(slot, expected)

    def _sound_choice(self, situation: Situation, status: Status) -> Set[Contact] | Unknown:
        evidence = self._auditor.evidence
        if self._why_not_compared:
            return Unknown(self._why_not_compared)
        if self._has_older_readings and NEVER in situation.reading_age:
            return Unknown("a sensor was silent whose last reading is from an earlier flight")
        if any(report in evidence.key_bits for report in evidence.unreceipted):
            return Unknown("after a kill, it is not known whether a report was taken")
        return self._sound.choose(situation, status)

    def _compare(self, slot: int, expected: Set[Contact]) -> None:
        """Compare the contacts in force with a sound controller's, where timelines show them."""
        timelines = self._timelines
        shown = timelines.as_shown(expected, slot)
        if (ordered := timelines.in_force(slot)) != shown:
            found, right = (
                "; ".join(map(timelines.in_words, sorted(contacts))) or "nothing"
                for contacts in (ordered, shown)
            )
            self._fail("choices", slot, f"it chose {found}, and a sound controller chooses {right}")
