"""The passes that have no contact, and why. A reason is read off the schedule, and is no proof."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from satlock.results.tables import Rows
from satlock_core.arrays import Bools, Floats, Ints
from satlock_core.contacts.mission import ContactMission, best_block_bits
from satlock_core.contacts.scoring import chance_of_clear, collecting, contact_yields
from satlock_core.mission.accounts import Accounts
from satlock_core.mission.outlook import Outlook
from satlock_core.times import iso

COLUMNS = (
    "satellite",
    "station",
    "start",
    "end",
    "max_elevation_deg",
    "clear_sky_bits",
    "cloud_chance",
    "reason",
    "why",
)
_SPOILT = 0.5  # a cause that leaves a pass less than this share of its key explains it
Reason = tuple[str, str]
"""A fixed word or two for scripts, and a phrase for people."""


@dataclass(frozen=True, eq=False)
class LeftOut:
    """What a plan and a run share. Each adds what it knows of the sky."""

    mission: ContactMission
    outlook: Outlook
    contacts: Ints
    opening: Accounts
    closing: Accounts

    @cached_property
    def sky(self) -> Bools:
        """Under which key is reckoned."""
        return np.broadcast_to(True, self.outlook.clear_chance.shape)

    @cached_property
    def whole_passes(self) -> Ints:
        """[passes, 4] Each as one contact."""
        passes, start = self.mission.passes, self.mission.earliest_start
        return np.stack([passes.satellite, passes.station, start, passes.end], axis=1)

    @cached_property
    def reasons(self) -> dict[int, Reason]:
        """By pass."""
        mission = self.mission
        unused = np.setdiff1d(np.arange(len(mission.passes)), mission.pass_of(self.contacts))
        return {p: self._reason(p) for p in unused.tolist()}

    def rows(self) -> list[dict[str, Any]]:
        """In order of time. A pass's `start` and `end` are those of its allowed slots."""
        mission, passes = self.mission, self.mission.passes
        found: list[tuple[Any, ...]] = []
        for p, reason in self.reasons.items():
            first, end, row = int(passes.first[p]), int(passes.end[p]), passes.row_of_slot_0[p]
            found.append(
                (
                    mission.satellites[passes.satellite[p]],
                    mission.stations[passes.station[p]],
                    iso(mission.time_ms(first)),
                    iso(mission.time_ms(end)),
                    round(float(passes.look_deg[row + first : row + end, 1].max()), 1),
                    int(mission.options.bits[p]),
                    round(float(1 - self._clear_chance[p]), 3),
                    *reason,
                )
            )
        found += [
            (
                lost.satellite,
                lost.station,
                iso(lost.start_ms),
                iso(min(lost.end_ms, mission.end_ms)),
                round(lost.max_elevation_deg, 1),
                lost.clear_sky_bits,
                None,
                "outage",
                "the station or the satellite is out of service",
            )
            for lost in mission.lost_passes
            if mission.start_ms <= lost.start_ms < min(lost.end_ms, mission.end_ms)
        ]
        rows = [dict(zip(COLUMNS, values, strict=True)) for values in found]
        return sorted(rows, key=lambda row: row["start"].rstrip("Z"))

    @cached_property
    def _clear_chance(self) -> Floats:
        """[passes]"""
        return chance_of_clear(self.mission, self.outlook, self.whole_passes)

    @cached_property
    def _bits(self) -> Floats:
        """[contacts]"""
        return contact_yields(self.mission, self.sky, self.contacts)

    @cached_property
    def _received(self) -> Floats:
        """[satellites, stations] All that each pool ever holds."""
        received = self.opening.pools.copy()
        np.add.at(received, (self.contacts[:, 0], self.contacts[:, 1]), self._bits)
        return received

    def _reason(self, p: int) -> Reason:
        mission = self.mission
        satellite, station = self.whole_passes[p, :2]
        if not mission.options.bits[p]:
            return "too short", "too short or too low for any key"
        if hindrance := self._hindrance(p):
            return hindrance
        partners = mission.ends[:, ::-1][mission.ends == station]
        if not self._received[satellite, partners].any():
            return "no partner", "the satellite gets no key to pair it with"
        if busy := self._busy(p):
            return busy
        if (self.closing.pools[satellite, partners] < 1).all():
            return "no partner", "its partners' key is all paired already"
        return "not chosen", "it was free, but not chosen"

    def _hindrance(self, p: int) -> Reason | None:
        """What kept a pass from giving key, whatever else was scheduled."""
        return ("cloud", "cloud is certain") if self._clear_chance[p] == 0 else None

    def _busy(self, p: int) -> Reason | None:
        mission, contacts = self.mission, self.contacts
        satellite, station, start, end = self.whole_passes[p].tolist()
        near = np.flatnonzero((contacts[:, 2] < end) & (contacts[:, 3] > start))
        slots = np.arange(start, end)
        during = (contacts[near, 2, None] <= slots) & (slots < contacts[near, 3, None])
        on_board = during & (contacts[near, 0, None] == satellite)
        on_ground = during & (contacts[near, 1, None] == station)
        on_ground &= on_ground.sum(axis=0) >= mission.terminals[station]
        blocking = on_board | on_ground
        free_bits = best_key(mission, p, self.sky, blocking.any(axis=0))
        if not blocking.any() or free_bits >= _SPOILT * best_key(mission, p, self.sky):
            return None
        counts = mission.passes.counts[:, 0]  # the rival is the one that takes the most light
        rows = mission.passes.row_of_slot_0[p] + np.maximum(slots, mission.passes.first[p])
        return self._lost_to(p, near[np.argmax(blocking @ counts[rows])])

    def _lost_to(self, p: int, rival: int) -> Reason:
        mission = self.mission
        satellite, station, start, _ = self.contacts[rival].tolist()
        since = iso(mission.time_ms(start))[11:19]
        if satellite == mission.passes.satellite[p]:
            return "satellite busy", f"satellite busy with {mission.stations[station]} from {since}"
        return "station busy", f"station busy with {mission.satellites[satellite]} from {since}"


class LeftOutOfPlan(LeftOut):
    def _lost_to(self, p: int, rival: int) -> Reason:
        """Cloud explains it if the pass offers more than its rival, but is expected not to."""
        reason, why = super()._lost_to(p, rival)
        own, other = self.mission.options.bits[p], self._bits[rival]
        other_chance = chance_of_clear(self.mission, self.outlook, self.contacts[[rival]])[0]
        if own > other and own * self._clear_chance[p] < other * other_chance:
            return "cloud", f"cloud is likelier here; {why}"
        return reason, why


@dataclass(frozen=True, eq=False)
class LeftOutOfRun(LeftOut):
    true_sky: Bools
    faulted: Bools
    """[passes] Those that the best schedule takes, and that a fault touched."""

    @cached_property
    def sky(self) -> Bools:
        return self.true_sky

    @cached_property
    def unclouded_bits(self) -> Floats:
        """[passes] The most that one contact could get under the true sky."""
        return np.array([best_key(self.mission, p, self.sky) for p in range(len(self.faulted))])

    def _hindrance(self, p: int) -> Reason | None:
        if self.unclouded_bits[p] < _SPOILT * self.mission.options.bits[p]:
            return "cloud", "mostly under cloud" if self.unclouded_bits[p] else "under cloud"
        return ("fault", "during a fault") if self.faulted[p] else None


def largest(rows: Rows, count: int) -> Rows:
    """Those that offered the most key, in their own order."""
    order = sorted(range(len(rows)), key=lambda index: -rows[index]["clear_sky_bits"])
    return [rows[index] for index in sorted(order[:count]) if rows[index]["clear_sky_bits"]]


def tally(rows: Rows) -> str:
    counts = Counter(row["reason"] for row in rows).most_common()
    return f"Passes left out: {', '.join(f'{n} {reason}' for reason, n in counts) or 'none'}."


def best_key(mission: ContactMission, p: int, sky: Bools, taken: Bools | None = None) -> float:
    """`taken` marks the slots, from the pass's earliest start to its end, that it must avoid."""
    passes, rules = mission.passes, mission.contact_rules
    station, earliest = passes.station[p], mission.earliest_start[p]
    setup = rules.setup_slots[station]
    slots = np.arange(earliest + setup, passes.end[p])
    counts = passes.counts[passes.row_of_slot_0[p] + slots]
    counts = counts * collecting(mission, sky, np.full(len(slots), station), slots)[:, None]
    return best_block_bits(rules, setup, counts, taken)
