"""Judging a flight whose unit is the contact."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from satlock_core.arrays import Ints
from satlock_core.contacts.mission import ContactMission, as_contacts
from satlock_core.mission.scoring import idle
from satlock_core.wire.messages import Command, Heartbeat, Message, Report, Status
from satlock_hil.devices.terminals import Terminals
from satlock_hil.faults.fault import Fault
from satlock_hil.judge.alarms import Expected
from satlock_hil.judge.contacts.radio import RadioCheck
from satlock_hil.judge.contacts.timelines import TimelineCheck
from satlock_hil.judge.evidence import Exchange
from satlock_hil.judge.judge import TickJudge
from satlock_hil.judge.reference import ContactReference, Unknown
from satlock_hil.judge.situation import NEVER, Situation, out_of_service

_REST_MS = 600_000  # of a link with a high QBER, from its contact's end


class ContactJudge(TickJudge):
    def __init__(
        self,
        mission: ContactMission,
        faults: Sequence[Fault],
        opening: Status,
        terminals: Terminals,
        reference: ContactReference,
    ) -> None:
        super().__init__(mission, faults, opening, terminals, reference)
        self._sound, self._qber_abort = reference, opening.qber_abort
        self._busy = set(mission.busy_slots.tolist())
        self._timelines = TimelineCheck(self._verdict, mission)
        self._radio = mission.radio and RadioCheck(self._verdict, mission, self._timelines)
        self._telescopes_heard_ms: dict[str, int] = {}
        self._take_no_timelines: set[str] = set()
        self._rests_until_ms: dict[Report, int] = {}
        self._reported: set[tuple[int, int]] = set()
        self._astray = ""
        """Why the sound step may not be carrying the contacts that the controller is."""

    def pointing(self, slot: int) -> Ints:
        return idle(self._mission)

    def chosen(self) -> Ints:
        return self._timelines.contacts()

    def work_in(self, slot: int) -> tuple[int, dict[str, Command]]:
        mission, work = self._mission, {}
        for s, g, start, end in sorted(self._timelines.in_force(slot)):
            if start <= slot:
                satellite, station = mission.satellites[s], mission.stations[g]
                work[satellite] = Command(
                    satellite=satellite,
                    time_ms=mission.time_ms(start),
                    duration_ms=(end - start) * mission.slot_ms,
                    relay="stored",
                    target=station,
                    satellites=(satellite,),
                    stations=(station,),
                    order=self._timelines.ids[s, g, start],
                )
        return mission.time_ms(slot) + 1, work  # a withdrawn contact may have begun on the grid

    def doubt(self, slot: int, why: str) -> None:
        super().doubt(slot, why)
        self._astray = why

    def restarted(self, slot: int, status: Status, *, while_deciding: bool) -> None:
        super().restarted(slot, status, while_deciding=while_deciding)
        self._timelines.current, self._telescopes_heard_ms = set(), {}
        if self._radio:
            self._radio.listening_since = slot
        if while_deciding and status.time_ms < self._mission.time_ms(slot):
            # The ledger does not have this slot, so it will be decided with nothing heard.
            self._killed_in[slot] = self._situation(slot, status)

    def clock_stepped(
        self, slot: int, before: Status, stepped: Status, after: Status, replies: Sequence[Message]
    ) -> None:
        super().clock_stepped(slot, before, stepped, after, replies)
        if self._radio:
            self._radio.listening_since = slot
            self._radio.forget_contacts()
        self._astray = "after a clock step, it is not known which contacts were carried on"
        self._news, self._timelines.current = dict.fromkeys(self._news, False), set()
        if stepped.time_ms != before.time_ms:
            self._telescopes_heard_ms = dict.fromkeys(self._telescopes_heard_ms, -1)

    def decided(self, slot: int, status: Status | None) -> None:
        if slot in self._decided_early:
            self._astray = "a slot was decided while the clock was ahead"
        if slot not in self._doubts:
            self._timelines.check(slot)
        if self._radio:
            self._radio.check(slot)
        if self._radio and self._sound.known and self._sound.known.first_slot == slot:
            self._radio.listening_since = slot
            self.general.confirmations.restart_wait(self._mission.time_ms(slot))
        super().decided(slot, status)
        self._timelines.added.clear()
        if self._astray and self._is_at_rest(slot):
            self._astray = ""
            self._sound.start_afresh()

    def _is_at_rest(self, slot: int) -> bool:
        """No contact is in force, and no report is awaited."""
        timelines, mission = self._timelines, self._mission
        return (
            len(timelines.current) == len(mission.satellites) + len(mission.stations)
            and slot + 1 not in self._busy
            and not timelines.in_force(slot - 1)
            and all((s, start) in self._reported for s, _, start, _ in self.chosen().tolist())
        )

    def _see(self, exchange: Exchange, begun_slot: int) -> None:
        self._timelines.see(exchange, begun_slot)
        evidence, mission = self.general.evidence, self._mission
        for message in exchange.sent:
            if isinstance(message, Heartbeat):
                self._telescopes_heard_ms |= dict.fromkeys(message.stations, exchange.time_ms)
                self._take_no_timelines -= set(message.satellites)
                self._take_no_timelines |= set(() if message.timelines else message.satellites)
            elif (
                isinstance(message, Report)
                and message in evidence.key_bits
                and message in evidence.receipted
            ):
                satellite = mission.satellite_index[message.satellite]
                self._reported.add((satellite, mission.slot_at(message.time_ms)))

    def _hear_of(self, report: Report, begun_slot: int, *, surely: bool) -> None:
        mission, timelines = self._mission, self._timelines
        link = mission.satellite_index[report.satellite], mission.target_index[report.target]
        name = *link, mission.slot_at(report.time_ms)
        until_ms = mission.time_ms(timelines.ends.get(name, name[2])) + _REST_MS
        if self._astray or ("satellite", report.satellite) not in timelines.current:
            surely, until_ms = False, mission.time_ms(self._end_of_pass(name)) + _REST_MS
        if mission.time_ms(begun_slot) >= until_ms:
            return
        if report.qber > self._qber_abort:
            self._news[report], self._rests_until_ms[report] = surely, until_ms
        elif not report.detections:
            self._news[report] = surely and self._sound.expects_key(name)

    def _end_of_pass(self, name: tuple[int, int, int]) -> int:
        mission = as_contacts(self._mission)
        return int(mission.passes.end[mission.pass_of(np.array([[*name, name[2] + 1]]))[0]])

    def _lasting_news(self, slot: int) -> dict[Report, bool]:
        next_ms, until_ms = self._mission.time_ms(slot + 1), self._rests_until_ms
        return {one: sure for one, sure in self._news.items() if until_ms.get(one, 0) > next_ms}

    def _is_busy(self, slot: int) -> bool:
        return True  # idle slots are not flown without a reason

    def _must_decide(self, slot: int) -> bool:
        known = self._sound.known
        if not known:
            return False
        own_slot = slot - known.first_slot
        return own_slot in as_contacts(known.plan.mission).busy_slots

    def _situation(self, slot: int, status: Status) -> Situation:
        situation, mission = super()._situation(slot, status), self._mission
        out, since_ms = out_of_service(mission, slot, status), mission.time_ms(slot - 1)
        heard_ms, unheard = self._telescopes_heard_ms, situation.alarms["silent-terminal"].must
        lost = {name for name, at_ms in heard_ms.items() if at_ms < since_ms} - out
        # A telescope that this flight has not heard may be remembered from an earlier one.
        remembered = set(mission.stations) - heard_ms.keys() if self._has_older_readings else set()
        lost |= remembered & set(status.alarms.get("silent-station", ()))
        unfit = self._take_no_timelines - set(unheard) - out
        available = situation.available & np.outer(
            [name not in unfit for name in mission.satellites],
            [name not in lost for name in mission.stations],
        )
        alarms = {
            "silent-station": Expected(lost),
            "no-timelines": Expected.raised(must=bool(unfit)),
        }
        if self._radio:
            satellites_heard_ms = self.general.evidence.heard_ms
            alarms["silent-terminal"] = self._radio.silent_alarm(slot, unheard, satellites_heard_ms)
        return replace(
            situation,
            available=available,
            alarms=situation.alarms | alarms,
            silent=np.array([name in unheard or name in unfit for name in mission.satellites]),
            reported=self._reported,
        )

    def _check_decision(self, situation: Situation, status: Status) -> None:
        slot, timelines = situation.slot, self._timelines
        for name in sorted(timelines.added):
            if not situation.available[name[:2]]:
                words = timelines.in_words((*name, timelines.ends.get(name, name[2])))
                self._fail(
                    "choices", slot, f"{words} was ordered on a link that was silent or resting"
                )
        expected = self._expected(situation, status)
        if isinstance(expected, Unknown):
            self._astray = expected.why
            self._verdict.skip("choices", f"{expected.why}; only the rules were judged there")
            return
        for wrong in self._differences(slot, expected):
            self._fail("choices", slot, wrong)

    def _expected(self, situation: Situation, status: Status) -> set[tuple[int, ...]] | Unknown:
        evidence = self.general.evidence
        if self._astray:
            return Unknown(self._astray)
        if self._has_older_readings and NEVER in situation.reading_age:
            return Unknown("a sensor was silent whose last reading is from an earlier flight")
        if any(report in evidence.key_bits for report in evidence.unreceipted):
            return Unknown("after a kill, it is not known whether a report was taken")
        return self._sound.choose(situation, status)

    def _differences(self, slot: int, expected: set[tuple[int, ...]]) -> Iterator[str]:
        mission, timelines = self._mission, self._timelines
        shown = {
            (s, g, start, end)
            for s, g, start, end in expected
            if end > slot
            and {("satellite", mission.satellites[s]), ("station", mission.stations[g])}
            & timelines.current
        }
        if (ordered := timelines.in_force(slot)) != shown:
            found, right = (
                "; ".join(map(timelines.in_words, sorted(contacts))) or "nothing"
                for contacts in (ordered, shown)
            )
            yield f"it chose {found}, and a sound controller chooses {right}"
