"""The passes that have no contact, and why. A reason is read off the schedule, and is no proof."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from satlock.results.tables import Rows
from satlock_core.arrays import Bools, Floats
from satlock_core.contacts.contact import Contacts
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
_EXPLAINING_SHARE = 0.5
"""A cause explains a pass if it leaves the pass less than this share of its key."""
Reason = tuple[str, str]
"""A fixed word or two for scripts, and a phrase for people."""


@dataclass(frozen=True, eq=False)
class LeftOut:
    """The passes that a schedule leaves out. Plans and runs add what they know of the sky."""

    mission: ContactMission
    outlook: Outlook
    contacts: Contacts
    opening: Accounts
    closing: Accounts

    @cached_property
    def sky(self) -> Bools:
        """[slots, stations] The sky under which key is reckoned. It is clear unless known."""
        return np.broadcast_to(True, self.outlook.clear_chance.shape)

    @cached_property
    def whole_passes(self) -> Contacts:
        """Every pass as one contact, from its earliest start to its end."""
        passes, start = self.mission.passes, self.mission.earliest_start
        return Contacts(passes.satellite, passes.station, start, passes.end)

    @cached_property
    def reasons(self) -> dict[int, Reason]:
        """The reason for each pass that has no contact, under the pass's index."""
        mission = self.mission
        unused = np.setdiff1d(np.arange(len(mission.passes)), mission.pass_of(self.contacts))
        return {p: self._reason(p) for p in unused.tolist()}

    def rows(self) -> list[dict[str, Any]]:
        """Return a row for each pass left out, in order. Its times span its allowed slots."""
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
        """[passes] The chance that the sky is clear for the whole of each pass."""
        return chance_of_clear(self.mission, self.outlook, self.whole_passes)

    @cached_property
    def _contact_bits(self) -> Floats:
        """[contacts] The key that each scheduled contact yields."""
        return contact_yields(self.mission, self.sky, self.contacts)

    @cached_property
    def _received_bits(self) -> Floats:
        """[satellites, stations] All the key that each pool ever holds."""
        received = self.opening.pools.copy()
        np.add.at(received, (self.contacts.satellite, self.contacts.station), self._contact_bits)
        return received

    def _reason(self, p: int) -> Reason:
        mission = self.mission
        satellite, station = mission.passes.satellite[p], mission.passes.station[p]
        if not mission.options.bits[p]:
            return "too short", "too short or too low for any key"
        if hindrance := self._hindrance(p):
            return hindrance
        partners = mission.ends[:, ::-1][mission.ends == station]
        if not self._received_bits[satellite, partners].any():
            return "no partner", "the satellite gets no key to pair it with"
        if busy := self._busy_reason(p):
            return busy
        if (self.closing.pools[satellite, partners] < 1).all():
            return "no partner", "its partners' key is all paired already"
        return "not chosen", "it was free, but not chosen"

    def _hindrance(self, p: int) -> Reason | None:
        """Return what kept a pass from giving key whatever else was scheduled, if anything did."""
        return ("cloud", "cloud is certain") if self._clear_chance[p] == 0 else None

    def _busy_reason(self, p: int) -> Reason | None:
        """Return which contact was in a pass's way, if others took most of its key.

        The rival that is named is the one that takes the most of its light.
        """
        mission, contacts = self.mission, self.contacts
        whole = self.whole_passes.one(p)
        overlapping = np.flatnonzero((contacts.start < whole.end) & (contacts.end > whole.start))
        near = contacts.at(overlapping)
        slots = np.arange(whole.start, whole.end)
        during = (near.start[:, None] <= slots) & (slots < near.end[:, None])
        on_board = during & (near.satellite[:, None] == whole.satellite)
        on_ground = during & (near.station[:, None] == whole.station)
        on_ground &= on_ground.sum(axis=0) >= mission.terminals[whole.station]
        blocking = on_board | on_ground
        free_bits = best_contact_bits(mission, p, self.sky, blocking.any(axis=0))
        if not blocking.any() or free_bits >= _EXPLAINING_SHARE * best_contact_bits(
            mission, p, self.sky
        ):
            return None
        rows = mission.passes.row_of_slot_0[p] + np.maximum(slots, mission.passes.first[p])
        light_taken = blocking @ mission.passes.light[rows]
        return self._lost_to(p, overlapping[np.argmax(light_taken)])

    def _lost_to(self, p: int, rival: int) -> Reason:
        """Return the reason that a pass lost its satellite or its station to a rival contact."""
        mission, contact = self.mission, self.contacts.one(rival)
        satellite, station = (
            mission.satellites[contact.satellite],
            mission.stations[contact.station],
        )
        since = iso(mission.time_ms(contact.start))[11:19]
        if contact.satellite == mission.passes.satellite[p]:
            return "satellite busy", f"satellite busy with {station} from {since}"
        return "station busy", f"station busy with {satellite} from {since}"


class LeftOutOfPlan(LeftOut):
    """The passes that a plan leaves out, where only the chance of cloud is known."""

    def _lost_to(self, p: int, rival: int) -> Reason:
        """Blame cloud if the pass offers more than its rival, but is expected to give less."""
        reason, why = super()._lost_to(p, rival)
        own, other = self.mission.options.bits[p], self._contact_bits[rival]
        [other_chance] = chance_of_clear(
            self.mission, self.outlook, self.contacts.at(np.array([rival]))
        )
        if own > other and own * self._clear_chance[p] < other * other_chance:
            return "cloud", f"cloud is likelier here; {why}"
        return reason, why


@dataclass(frozen=True, eq=False)
class LeftOutOfRun(LeftOut):
    """The passes that a run left out, where the true sky and the faults are known."""

    true_sky: Bools
    faulted: Bools
    """[passes] Whether the best schedule takes each pass, and a fault touched that contact."""

    @cached_property
    def sky(self) -> Bools:
        return self.true_sky

    @cached_property
    def unclouded_bits(self) -> Floats:
        """[passes] The most that one contact could get under the true sky."""
        return np.array(
            [best_contact_bits(self.mission, p, self.sky) for p in range(len(self.faulted))]
        )

    def _hindrance(self, p: int) -> Reason | None:
        if self.unclouded_bits[p] < _EXPLAINING_SHARE * self.mission.options.bits[p]:
            return "cloud", "mostly under cloud" if self.unclouded_bits[p] else "under cloud"
        return ("fault", "during a fault") if self.faulted[p] else None


def with_most_key(rows: Rows, count: int) -> Rows:
    """Return up to `count` rows that offered the most key, in their original order."""
    order = sorted(range(len(rows)), key=lambda index: -rows[index]["clear_sky_bits"])
    return [rows[index] for index in sorted(order[:count]) if rows[index]["clear_sky_bits"]]


def tally(rows: Rows) -> str:
    """Return a sentence that counts the passes left out for each reason."""
    counts = Counter(row["reason"] for row in rows).most_common()
    listed = ", ".join(f"{n} {reason}" for reason, n in counts)
    return f"Passes left out: {listed or 'none of those that the rules allow'}."


def best_contact_bits(
    mission: ContactMission, p: int, sky: Bools, taken: Bools | None = None
) -> float:
    """Return the most key that one contact could get from pass `p` under a sky.

    `taken` marks the slots, from the pass's earliest start to its end, that the contact must avoid.
    """
    passes, rules = mission.passes, mission.contact_rules
    station, earliest = passes.station[p], mission.earliest_start[p]
    setup = rules.setup_slots[station]
    slots = np.arange(earliest + setup, passes.end[p])
    counts = passes.counts[passes.row_of_slot_0[p] + slots]
    counts = counts * collecting(mission, sky, np.full(len(slots), station), slots)[:, None]
    return best_block_bits(rules, setup, counts, taken)
