"""A satellite's claims on the stations' time, and what they have granted."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from satlock_controller.decision.state import Rights
from satlock_core.arrays import Ints
from satlock_core.contacts.mission import LEAD_MS, as_contacts
from satlock_core.contacts.spans import Span, Spans, between, common, covered
from satlock_core.plan.plan import Plan
from satlock_core.wire.messages import Claim, Grant, ReservedTime

_IN_TOUCH_SLOTS = 3
_AHEAD_MS = 3_600_000  # further than any step looks

SavedClaims = Sequence[tuple[Claim, Spans]]
"""The last claim on each station, with the time that is held there before its `until_ms`."""


class Claims:
    """The station time that one satellite holds.

    Up to a claim's `until_ms`, it holds only what it kept or was granted. After that, it holds what
    its plan reserves.
    """

    def __init__(
        self, saved: SavedClaims = (), save: Callable[[SavedClaims], bool] = lambda _: True
    ) -> None:
        """Start from the `saved` claims. If `save` returns False, a revision does not happen."""
        self._save = save
        self.latest = {claim.station: claim for claim, _ in saved}
        self._changed: set[str] = set()
        self._held = {claim.station: held for claim, held in saved}
        self._taken: dict[str, Spans] = {}
        self._heard_ms: dict[str, int] = {}

    def take_changed(self) -> set[str]:
        """Return the stations whose claims were revised since this was last called."""
        changed, self._changed = self._changed, set()
        return changed

    def note_station(self, station: str, now_ms: int) -> None:
        """Take note that a station was heard, so that a claim can reach it."""
        self._heard_ms[station] = now_ms

    def receive(self, grant: Grant) -> None:
        """Take in a grant that answers the latest claim, and ignore any other.

        An answer to an earlier claim may hold time that has been given up since.
        """
        claim = self.latest.get(grant.station)
        if claim and (claim.satellite, claim.number) == (grant.satellite, grant.number):
            granted = common(grant.granted, claim.wanted)
            self._held[grant.station] = covered(self._held[grant.station] + granted)
            self._taken[grant.station] = grant.taken

    def rights(self, plan: Plan, slot: int) -> Rights | None:
        """Return the time that is held and taken, or None if the plan shares no station."""
        if plan.sharing is None:
            return None
        return Rights(
            self._time_ahead(plan, slot, self._held, plan.sharing.reserved),
            self._time_ahead(plan, slot, self._taken, plan.sharing.taken),
        )

    def revise(self, plan: Plan, slot: int, rights: Rights, wanted: Ints) -> None:
        """At each station in touch, ask for what is `wanted` of this pass, and give up the rest."""
        mission = as_contacts(plan.mission)
        passes, now_ms = mission.passes, mission.time_ms(slot)
        begun = mission.time_ms(0) + mission.earliest_start * mission.slot_ms <= now_ms + LEAD_MS
        revised: dict[str, tuple[Claim, Spans]] = {}
        for g, station in enumerate(mission.stations):
            if self._heard_ms.get(station, 0) < mission.time_ms(slot - _IN_TOUCH_SLOTS):
                continue
            last = self.latest.get(station)
            end_ms = mission.time_ms(int(passes.end[begun & (passes.station == g)].max(initial=0)))
            until_ms = max(end_ms, last.until_ms if last else 0)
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
