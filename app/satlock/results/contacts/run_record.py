"""A finished run of contacts."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from satlock.results.contacts import left_out
from satlock.results.contacts.schedule import COLUMNS, contact_rows
from satlock.results.formatting import amount
from satlock.results.run_record import RunRecord
from satlock.results.tables import Table
from satlock_core.arrays import NONE, Bools, Floats
from satlock_core.contacts.contact import Contacts
from satlock_core.contacts.mission import ContactMission, as_contacts
from satlock_core.mission.accounts import Accounts
from satlock_core.mission.settlement import Gains
from satlock_core.times import DAY_MS, iso

_POOL_BITS_PER_BIT = 2  # a delivered bit takes one from each of two pools
_WAYS = "up_bytes", "down_bytes"


class ContactRecord(RunRecord):
    @property
    def mission(self) -> ContactMission:
        return as_contacts(self.trial.truth.mission)

    @cached_property
    def flown(self) -> Contacts:
        return Contacts.of(self.flight.chosen)

    @cached_property
    def reported_bits(self) -> Floats:
        """[contacts] The key that the terminals reported, and the controller accepted, for each."""
        mission, flown, bits = self.mission, self.flown, np.zeros(self.flown.size)
        for report in self.flight.reports:
            slot = mission.slot_at(report.time_ms)
            own = flown.satellite == mission.satellite_index[report.satellite]
            own &= flown.station == mission.target_index[report.target]
            bits[own & (flown.start <= slot) & (slot < flown.end)] += self._accepted_bits(report)
        return bits

    @cached_property
    def flown_rows(self) -> list[dict[str, Any]]:
        rows = contact_rows(self.mission, self.trial.ground.outlook, self.flown)
        return [
            row | {"scored_bits": int(scored), "delivered_bits": int(reported)}
            for row, scored, reported in zip(
                rows, self.score.yields, self.reported_bits, strict=True
            )
        ]

    @cached_property
    def passes_left_out(self) -> left_out.LeftOutOfRun:
        mission, best = self.mission, Contacts.of(self.best.chosen)
        faulted = np.zeros(len(mission.passes), dtype=bool)
        faulted[mission.pass_of(best.at(self._faulted(best)))] = True
        closing = Accounts.of(mission, self.flight.closing.pools)
        outlook = self.trial.ground.outlook
        return left_out.LeftOutOfRun(
            mission, outlook, self.flown, self.opening, closing, self.sky, faulted
        )

    def summary(self) -> dict[str, Any]:
        mission, rules, summary = self.mission, self.mission.contact_rules, super().summary()
        slot_s = mission.slot_ms / 1000
        summary["rules"] |= {
            "unit": mission.unit,
            "reacquire_s": rules.reacquire_slots * slot_s,
            "max_contact_s": rules.longest_slots and rules.longest_slots * slot_s,
        }
        setups_s = (mission.setup_slots * slot_s).tolist()
        return summary | {
            "end": iso(mission.end_ms),
            "setup_s": dict(zip(mission.stations, setups_s, strict=True)),
            "protocol": mission.link_model.summary(),
            "offered_bits": round(self._pass_bits[0].sum() / _POOL_BITS_PER_BIT),
            "blocks": self._blocks_with_key(),
            "key": self._key_summary(),
            "spool": self._spool_summary(),
            "contacts": self.flown_rows,
            "left_out": self.passes_left_out.rows(),
            "cloud": {name: self._cloudy_spans(g) for g, name in enumerate(mission.stations)},
        }

    def remarks(self) -> list[str]:
        flown = f"Contacts: {len(self.flown_rows)}, of which {self._blocks_with_key()} gave key."
        remarks = [flown, left_out.tally(self.passes_left_out.rows())]
        if key := self._key_summary():
            arrived = f"{amount(key['arrived_bits'])} in {key['deliveries']:,} deliveries"
            void = f"; {amount(key['voided_bits'])} was voided" if key["voided_bits"] else ""
            remarks.append(
                f"Arrived, and equal at both ends bit for bit: {arrived}{void}."
                if self.shows_equal_key
                else f"Arrived, but not shown to be equal at both ends: {arrived}{void}."
            )
        if spool := self._spool_summary():
            up, down = (", ".join(f"{n / 1000:,.0f}" for n in spool[way]) for way in _WAYS)
            remarks.append(f"The spool carried, in kB for each day: {up} up, and {down} down.")
            if mishaps := ", ".join(f"{count} {name}" for name, count in spool["files"].items()):
                remarks.append(f"Its files' mishaps: {mishaps}.")
        return remarks

    def _spool_summary(self) -> dict[str, Any] | None:
        """Return what the spools' carriers did, or None if the flight had none."""
        if (carried := self.flight.carried) is None:
            return None
        days = range(math.ceil((self.mission.end_ms - self.mission.start_ms) / DAY_MS))
        by_day = ([way[day] for day in days] for way in (carried.up_bytes, carried.down_bytes))
        files = dict(sorted(carried.mishaps.items()))
        return dict(zip(_WAYS, by_day, strict=True)) | {"files": files}

    def _key_summary(self) -> dict[str, Any] | None:
        """Return what the stations' files held, or None if no terminal took deliveries."""
        flight, arrived = self.flight, self.flight.arrived
        if arrived is None:
            return None
        return {
            "arrived_bits": arrived.bits.total(),
            "demands": {name: arrived.bits[name] for name in self.mission.demand_names},
            "deliveries": arrived.deliveries,
            "file_bytes": arrived.file_bytes,
            "voided_bits": flight.closing.voided_bits - flight.opening.voided_bits,
        }

    def tables(self) -> dict[str, Table]:
        return {
            "contacts": ((*COLUMNS, "scored_bits", "delivered_bits"), self.flown_rows),
            "left_out": (left_out.COLUMNS, self.passes_left_out.rows()),
        }

    def reported(self) -> Gains:
        return Gains(self.flown.end, self.flown.satellite, self.flown.station, self.reported_bits)

    def losses(self) -> dict[str, int]:
        """Return the bits lost to each cause. A gain is a negative loss.

        With the delivered bits, they add up to `offered_bits`.
        """
        offered, unclouded, scored = self._pass_bits
        unused, faulted = np.zeros((2, len(offered)), dtype=bool)
        for p, (reason, _) in self.passes_left_out.reasons.items():
            (faulted if reason == "fault" else unused)[p] = True
        best = np.bincount(self.mission.pass_of(self.best.chosen), self.best.yields, len(offered))
        # Lost messages make the controller itself end a contact, and its pieces yield far less.
        broken_up = (np.minimum(best, unclouded) - scored).clip(0)
        broken_bits = broken_up[self.passes_left_out.faulted & ~unused & ~faulted].sum()
        yielded = self.flight.yielded_bits  # after faults, but before shot noise
        in_pools = self._pool_losses()
        # What is in no pool and was not delivered has been voided, or has been written off.
        spent_bits = _POOL_BITS_PER_BIT * sum(self.demand_bits) + sum(in_pools.values())
        written_off = self.reported_bits.sum() - spent_bits if self.trial.faults else 0
        lost_bits = self.score.yields.sum() - yielded + written_off
        losses = {
            "cloud": (offered - unclouded).sum(),
            "contention": unclouded[unused].sum(),
            "part of a pass": (unclouded - scored)[~unused & ~faulted].sum() - broken_bits,
            "faults": unclouded[faulted].sum() + broken_bits + lost_bits,
            "shot noise": yielded - self.reported_bits.sum(),
        } | in_pools
        return {cause: round(bits / _POOL_BITS_PER_BIT) for cause, bits in losses.items()}

    @cached_property
    def _pass_bits(self) -> tuple[Floats, Floats, Floats]:
        """[passes] The key on offer under a clear sky and under the true one, and the key scored.

        Under `max_contact_s`, several contacts may get more from a pass than the best single one.
        """
        mission, of = self.mission, self.mission.pass_of(self.flown)
        scored = np.zeros(len(mission.passes))
        np.add.at(scored, of[of != NONE], self.score.yields[of != NONE])
        unclouded = np.maximum(self.passes_left_out.unclouded_bits, scored)
        return np.maximum(mission.options.bits, unclouded), unclouded, scored

    def _faulted(self, contacts: Contacts) -> Bools:
        """Return whether a fault other than cloud touches each of these [contacts]."""
        mission, touched = self.mission, np.zeros(contacts.size, dtype=bool)
        for fault in self.trial.faults:
            during = (contacts.start < fault.end_slot) & (contacts.end >= fault.slot)
            during &= fault.kind != "cloud"
            if fault.satellite:
                during &= contacts.satellite == mission.satellite_index[fault.satellite]
            if fault.station:
                during &= contacts.station == mission.target_index[fault.station]
            touched |= during
        return touched

    def _cloudy_spans(self, station: int) -> list[list[str]]:
        """Return the start and end of each time that a station was under cloud."""
        edges = np.flatnonzero(np.diff(~self.sky[:, station], prepend=False, append=False))
        spans = edges.reshape(-1, 2).tolist()
        return [[iso(self.mission.time_ms(slot)) for slot in span] for span in spans]

    def _choices(self) -> dict[str, Any]:
        mission, passes = self.mission, self.mission.passes
        rows = zip(
            passes.row_of_slot_0 + passes.first, passes.row_of_slot_0 + passes.end, strict=True
        )
        return {
            "passes": [
                {
                    "satellite": mission.satellites[passes.satellite[p]],
                    "station": mission.stations[passes.station[p]],
                    "earliest_start": iso(mission.time_ms(int(mission.earliest_start[p]))),
                    "start": iso(mission.time_ms(int(passes.first[p]))),
                    "end": iso(mission.time_ms(int(passes.end[p]))),
                    "clear_sky_bits": int(mission.options.bits[p]),
                    "counts": passes.counts[first:end].tolist(),
                }
                for p, (first, end) in enumerate(rows)
            ]
        }

    def _blocks_with_key(self) -> int:
        return int((self.reported_bits > 0).sum())

    def _unclouded_bits(self) -> Floats:
        return self.passes_left_out.unclouded_bits

    def _best_during_faults(self) -> Floats:
        best = Contacts.of(self.best.chosen)
        bits = self.best.yields * self._faulted(best)
        return np.bincount(best.station, bits, len(self.mission.stations)).astype(np.float64)
