"""A satellite's claims on the stations' time, and what they have granted."""

from collections.abc import Callable, Iterable, Sequence, Set

import numpy as np

from satlock_controller.decision.state import Rights
from satlock_core.arrays import Ints
from satlock_core.contacts.mission import LEAD_MS, as_contacts
from satlock_core.contacts.reservations import Sharing, taken_from
from satlock_core.contacts.spans import Span, Spans, between, common, covered
from satlock_core.plan.plan import Plan
from satlock_core.wire.messages import Claim, Grant, ReservedTime

_IN_TOUCH_SLOTS = 3
_AHEAD_MS = 3_600_000  # further than any step looks
_PATIENCE_SLOTS, _PATIENCE_MS = 3, 60_000  # for a grant in mid-pass, whichever ends first

SavedClaims = Sequence[tuple[Claim, Spans]]
"""The last claim on each station, with the time that is held there before its `until_ms`."""


class Claims:
    """The station time that one satellite holds.

    Up to a claim's `until_ms`, it holds only what it kept or was granted. After that, it holds what
    its plan reserves.
    """

    def __init__(
        self, saved: SavedClaims | None = (), save: Callable[[SavedClaims], bool] = lambda _: True
    ) -> None:
        """Start from the `saved` claims. If `save` returns False, a revision does not happen.

        None means that the last claims are lost. The satellite then holds nothing, until new claims
        have spoken for all the time that the lost ones could have given up.
        """
        self._save, self._are_lost, saved = save, saved is None, saved or ()
        self.latest = {claim.station: claim for claim, _ in saved}
        self._changed: set[str] = set()
        self._held = {claim.station: held for claim, held in saved}
        self._taken: dict[str, Spans] = {}
        self._heard_ms: dict[str, int] = {}
        self._waited_slots: dict[str, int] = {}
        """By station in mid-pass, the slots that have begun since it last did what was asked."""
        self._unanswering: set[str] = set()
        self._reviewed_ms: int | None = None
        self._others: tuple[Sharing, Ints] | None = None

    def take_changed(self) -> set[str]:
        """Return the stations whose claims were revised since this was last called."""
        changed, self._changed = self._changed, set()
        return changed

    def note_station(self, station: str, now_ms: int) -> None:
        """Take note that a station was heard, so that a claim can reach it."""
        self._heard_ms[station] = now_ms
        if station not in self.latest or self.latest[station].until_ms <= now_ms:
            self._waited_slots.pop(station, None)

    def receive(self, grant: Grant) -> None:
        """Take in a grant that answers the latest claim, and ignore any other.

        An answer to an earlier claim may hold time that has been given up since.
        """
        claim = self.latest.get(grant.station)
        if claim is None or claim.satellite != grant.satellite:
            return
        self._waited_slots.pop(grant.station, None)
        self._unanswering.discard(grant.station)
        if claim.number == grant.number:
            granted = common(grant.granted, claim.wanted)
            self._held[grant.station] = covered(self._held[grant.station] + granted)
            self._taken[grant.station] = grant.taken

    def review(self, plan: Plan | None, now_ms: int, out_of_service: Set[str]) -> tuple[str, ...]:
        """Count a slot of waiting if one has begun, and return the stations that do not answer.

        Such a station is named until it sends a grant, since an operator may look only hours later.
        """
        if not (plan and plan.sharing and plan.mission.start_ms <= now_ms < plan.mission.end_ms):
            self._waited_slots, self._unanswering = {}, set()
            return ()
        mission = as_contacts(plan.mission)
        slot, in_service = mission.slot_at(now_ms), set(mission.stations) - out_of_service
        if self._reviewed_ms != mission.time_ms(slot):
            self._reviewed_ms = mission.time_ms(slot)
            patience = min(_PATIENCE_SLOTS, -(-_PATIENCE_MS // mission.slot_ms))
            passing = {mission.stations[g] for g in mission.passes.stations_in_mid_pass(slot)}
            waited = {name: self._waited_slots.get(name, 0) for name in passing & in_service}
            self._unanswering |= {name for name, slots in waited.items() if slots >= patience}
            self._waited_slots = {name: slots + 1 for name, slots in waited.items()}
        self._unanswering &= in_service
        return tuple(sorted(self._unanswering))

    def rights(self, plan: Plan, slot: int) -> Rights | None:
        """Return the time that is held and taken, or None if the plan shares no station."""
        if plan.sharing is None:
            return None
        reserved = plan.sharing.reserved[:0] if self._are_lost else plan.sharing.reserved
        return Rights(
            self._time_ahead(plan, slot, self._held, reserved),
            self._time_ahead(plan, slot, self._taken, self._reserved_by_others(plan, plan.sharing)),
        )

    def revise(self, plan: Plan, slot: int, rights: Rights, wanted: Ints) -> None:
        """At each station in touch, ask for what is `wanted` of this pass, and give up the rest."""
        mission = as_contacts(plan.mission)
        passes, now_ms = mission.passes, mission.time_ms(slot)
        begun = mission.time_ms(0) + mission.earliest_start * mission.slot_ms <= now_ms + LEAD_MS
        revised: dict[str, tuple[Claim, Spans]] = {}
        for g, station in enumerate(mission.stations):
            in_touch = self._heard_ms.get(station, 0) >= mission.time_ms(slot - _IN_TOUCH_SLOTS)
            if not (in_touch or self._are_lost):
                continue
            last = self.latest.get(station)
            end_ms = mission.time_ms(int(passes.end[begun & (passes.station == g)].max(initial=0)))
            until_ms = max(end_ms, last.until_ms if last else 0)
            if self._are_lost:  # they may have followed a later plan, with passes beyond this one
                until_ms = max(until_ms, now_ms + _AHEAD_MS)
            spans = between(covered(_at(wanted, g)), now_ms, until_ms)
            same = last and (until_ms, spans) == (
                last.until_ms,
                between(last.wanted, now_ms, until_ms),
            )
            if until_ms > now_ms and not same:
                claim = Claim(
                    satellite=mission.satellites[0],
                    station=station,
                    number=max(now_ms, last.number + 1 if last else 0),
                    until_ms=until_ms,
                    wanted=spans,
                    reserved=_reserved(plan, station, now_ms, until_ms),
                )
                revised[station] = claim, common(_at(rights.held, g), spans)
        kept = {name: (claim, self._held[name]) for name, claim in self.latest.items()}
        if revised and self._save(list((kept | revised).values())):
            for station, (claim, held) in revised.items():
                self.latest[station], self._held[station] = claim, held
            self._changed |= revised.keys()
            self._are_lost = False

    def _reserved_by_others(self, plan: Plan, sharing: Sharing) -> Ints:
        """Return rows of the time that is not worth asking for, whether or not it is firm."""
        if sharing.firm or not sharing.listed:
            return sharing.taken
        if self._others is None or self._others[0] is not sharing:
            mission = plan.mission
            self._others = sharing, taken_from(mission.satellites[0], mission, sharing.listed)
        return self._others[1]

    def _time_ahead(self, plan: Plan, slot: int, settled: dict[str, Spans], planned: Ints) -> Ints:
        """Return rows of station time: the `settled` up to each claim's end, then the `planned`."""
        mission, now_ms = plan.mission, plan.mission.time_ms(slot)
        last_ms = now_ms + _AHEAD_MS
        near = planned[(planned[:, 2] > slot) & (planned[:, 1] <= mission.slot_at(last_ms))]
        near[:, 1:] = mission.start_ms + near[:, 1:] * mission.slot_ms
        coming, rows = near.tolist(), []
        for g, station in enumerate(mission.stations):
            until_ms = max(now_ms, self.latest[station].until_ms if station in self.latest else 0)
            spans = between(settled.get(station, ()), now_ms, until_ms)
            spans += between((row[1:] for row in coming if row[0] == g), until_ms, last_ms)
            rows += [(g, *span) for span in covered(spans)]
        return np.array(rows, np.int64).reshape(-1, 3)


def _reserved(plan: Plan, station: str, start_ms: int, end_ms: int) -> tuple[ReservedTime, ...]:
    """Return every satellite's reservations at a station, within the time that a claim covers."""
    return tuple(
        ReservedTime(satellite=one.satellite, start_ms=start, end_ms=end)
        for one in (plan.sharing.listed if plan.sharing else ())
        if one.station == station
        for start, end in between([one.span], start_ms, end_ms)
    )


def _at(rows: Ints, station: int) -> Iterable[Span]:
    return [(start, end) for g, start, end in rows.tolist() if g == station]
