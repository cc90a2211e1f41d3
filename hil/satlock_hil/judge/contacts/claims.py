"""The judge's own account of the station time that a satellite has claimed and been granted."""

from collections.abc import Iterable, Iterator, Mapping, Set
from typing import NamedTuple

import numpy as np

from satlock_core.arrays import Ints
from satlock_core.contacts.mission import as_contacts
from satlock_core.contacts.spans import Spans, between, common, covered
from satlock_core.mission.mission import Mission
from satlock_core.plan.plan import Plan
from satlock_core.times import LAST_MS, iso
from satlock_core.wire.messages import Claim, Grant, Heartbeat
from satlock_hil.judge.alarms import Expected
from satlock_hil.judge.evidence import Exchange
from satlock_hil.judge.situation import StationTime
from satlock_hil.judge.verdict import Verdict

_IN_TOUCH_SLOTS = 3  # a station that was heard within this many slots can be sent a claim
_LEAD_MS = 300_000  # a pass is claimed from this long before its first contact could start
_PATIENCE_SLOTS, _PATIENCE_MS = 3, 60_000  # for a grant in mid-pass, whichever ends first


class _BeforeDeciding(NamedTuple):
    """What the controller had to go on as a slot began. Each field is by station."""

    latest: Mapping[str, Claim]
    held: Mapping[str, Spans]
    in_touch: frozenset[str]


class Silences:
    """The stations that leave a satellite waiting for a grant, which `unanswered-claim` names."""

    def __init__(self, slot_ms: int) -> None:
        self._patience_slots = min(_PATIENCE_SLOTS, -(-_PATIENCE_MS // slot_ms))
        self._slots: dict[str, int] = {}
        """By station in mid-pass, the slots that have begun since the wait may have ended."""
        self._suspected: set[str] = set()
        self._granting: set[str] = set()
        self._content: set[str] = set()
        """The stations that have granted since the last slot began, or had nothing to answer."""

    def see(self, exchange: Exchange, claims: Mapping[str, Claim]) -> None:
        for message in exchange.sent:
            content: set[str] = set()
            if isinstance(message, Grant):
                content = {message.station}
                self._granting |= content if exchange.whole else set()
            elif isinstance(message, Heartbeat):
                standing = {name for name, c in claims.items() if c.until_ms > exchange.time_ms}
                content = set(message.stations) - standing
            self.start_again(content)
            self._content |= content if exchange.whole else set()

    def start_again(self, stations: Iterable[str]) -> None:
        """Take note that the controller may have begun its wait for these stations afresh."""
        for station in stations:
            self._slots.pop(station, None)

    def begin_slot(self, passing: Set[str], troubled: Set[str]) -> None:
        """Count a slot for the stations in mid-pass. A fault may have upset the `troubled`."""
        self._suspected = self._suspected - self._granting | passing - self._content | troubled
        self._slots = {station: self._slots.get(station, 0) + 1 for station in passing}
        self._granting, self._content = set(), set()

    def expected(self) -> Expected:
        overdue = {name for name, slots in self._slots.items() if slots > self._patience_slots + 1}
        return Expected(overdue, self._suspected)


class ClaimAccount:
    """Up to its latest claim's `until_ms`, a satellite holds what it kept or was granted. After
    that it holds what its plan reserves. A restart forgets the grants that came after the last
    claim to any station.
    """

    def __init__(self, verdict: Verdict, mission: Mission) -> None:
        self._verdict, self._mission = verdict, mission
        self._latest: dict[str, Claim] = {}
        self._kept: dict[str, Spans] = {}
        self._granted: dict[str, Spans] = {}
        self._taken: dict[str, Spans] = {}
        self._heard_ms: dict[str, int] = {}
        self._before = _BeforeDeciding({}, {}, frozenset())
        self._unseen: set[str] = set()
        self._are_lost = False
        self.silences = Silences(mission.slot_ms)
        self.station_time: StationTime | None = None
        """This is the time held and taken as the last slot began, or None for a lone satellite."""

    @property
    def is_in_doubt(self) -> bool:
        """A kill fell on a new claim, and it has not shown since whether the ledger kept it."""
        return bool(self._unseen)

    def lasts_beyond(self, time_ms: int) -> bool:
        """Return whether a claim stands after a time, or has yet to replace the lost ones."""
        return self._are_lost or any(claim.until_ms > time_ms for claim in self._latest.values())

    def see(self, exchange: Exchange, slot: int) -> None:
        """Take in an exchange's claims, grants and heartbeats. `slot` is the latest begun."""
        for reply in exchange.replies:
            if isinstance(reply, Claim) and reply != (last := self._latest.get(reply.station)):
                if last and reply.number <= last.number:
                    what = f"the number of its claim at {reply.station} did not rise"
                    self._verdict.fail("commands", f"slot {slot}: {what}")
                self._take_claim(reply)
        self.silences.see(exchange, self._latest)
        for message in exchange.sent:
            if isinstance(message, Heartbeat):
                self._heard_ms |= dict.fromkeys(message.stations, exchange.time_ms)
                self._unseen -= set(message.stations if exchange.whole else ())
            elif isinstance(message, Grant):
                claim = self._latest.get(message.station)
                if claim and claim.number == message.number:
                    self._granted[claim.station] += common(message.granted, claim.wanted)
                    self._taken[claim.station] = message.taken

    def restart(self) -> None:
        self._granted = dict.fromkeys(self._granted, ())
        self._taken, self._heard_ms = {}, {}
        self.silences.start_again(self._mission.stations)

    def forget_all(self, plan: Plan) -> None:
        """Forget every claim, as a controller does that starts from a backup."""
        self._latest, self._kept, self._granted = {}, {}, {}
        self._before = _BeforeDeciding({}, {}, frozenset())
        self._are_lost = plan.sharing is not None

    def settle_doubts(self) -> None:
        """Forget the claims that were in doubt, once the passes that they were for are over."""
        self._unseen.clear()

    def begin_slot(self, slot: int, plan: Plan) -> None:
        """Work out what the controller may count on, before it decides."""
        if plan.sharing is None:
            return
        settled = {name: kept + self._granted[name] for name, kept in self._kept.items()}
        held = self._spans(slot, settled, plan, plan.sharing.reserved)
        taken = self._spans(slot, self._taken, plan, plan.sharing.taken)
        self.station_time = StationTime(self._rows(held), self._rows(taken))
        since_ms = self._mission.time_ms(slot - _IN_TOUCH_SLOTS)
        in_touch = frozenset(name for name, at_ms in self._heard_ms.items() if at_ms >= since_ms)
        self._before = _BeforeDeciding(dict(self._latest), held, in_touch)

    def wrong_claims(
        self, slot: int, plan: Plan, wanted: Ints | None, *, killed: bool
    ) -> Iterator[str]:
        """Yield each way in which the claims differ from those for the time that is `wanted`."""
        now_ms = self._mission.time_ms(slot)
        for g, station in enumerate(self._mission.stations):
            before, found = self._before.latest.get(station), self._latest.get(station)
            until_ms, spans = earlier = _asks_for(before, now_ms)
            if wanted is not None and station in self._before.in_touch:
                until_ms = max(until_ms, _end_of_passes(plan, g, now_ms))
                own = [(start, end) for at, start, end in wanted.tolist() if at == g]
                spans = between(covered(own), now_ms, until_ms)
            if killed and found is before and (until_ms, spans) != earlier:
                self._unseen.add(station)
            elif (asked := _asks_for(found, now_ms)) != (until_ms, spans):
                yield (
                    f"it claims {_in_words(*asked)} at {station}, "
                    f"and a sound controller claims {_in_words(until_ms, spans)}"
                )

    def _take_claim(self, claim: Claim) -> None:
        """Take note of a new claim, with which the ledger kept all that was held at any station."""
        self._latest[claim.station], self._granted[claim.station] = claim, ()
        self._are_lost = False
        for station, latest in self._latest.items():
            self._kept[station] = common(self._before.held.get(station, ()), latest.wanted)

    def _spans(
        self, slot: int, settled: Mapping[str, Spans], plan: Plan, planned: Ints
    ) -> dict[str, Spans]:
        """Return, by station, the `settled` time up to its claim's end and the `planned` after."""
        now_ms, at, spans = self._mission.time_ms(slot), plan.mission.time_ms, {}
        rows = planned.tolist()
        for g, station in enumerate(self._mission.stations):
            until_ms, _ = _asks_for(self._latest.get(station), now_ms)
            later = ((at(start), at(end)) for where, start, end in rows if where == g)
            spans[station] = covered(
                between(settled.get(station, ()), now_ms, until_ms)
                + between(later, until_ms, LAST_MS)
            )
        return spans

    def _rows(self, spans: Mapping[str, Spans]) -> Ints:
        rows = [(g, *span) for g, name in enumerate(self._mission.stations) for span in spans[name]]
        return np.array(rows, np.int64).reshape(-1, 3)


def _asks_for(claim: Claim | None, now_ms: int) -> tuple[int, Spans]:
    """Return the time up to which a claim still speaks, and what it wants from now until then."""
    until_ms = max(now_ms, claim.until_ms if claim else 0)
    return until_ms, between(claim.wanted if claim else (), now_ms, until_ms)


def _end_of_passes(plan: Plan, station: int, now_ms: int) -> int:
    """Return when the last pass ends, of those over a station that are near enough to claim."""
    mission = as_contacts(plan.mission)
    near = mission.start_ms + mission.earliest_start * mission.slot_ms <= now_ms + _LEAD_MS
    passes = mission.passes
    return mission.time_ms(int(passes.end[near & (passes.station == station)].max(initial=0)))


def _in_words(until_ms: int, spans: Spans) -> str:
    wanted = ", ".join(f"{iso(start)} to {iso(end)}" for start, end in spans) or "nothing"
    return f"{wanted} until {iso(until_ms)}"
