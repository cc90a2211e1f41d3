"""A finished run of slots."""

from functools import cached_property
from typing import Any

import numpy as np

from satlock.results.run_record import RunRecord
from satlock.results.slots.schedule import COLUMNS, option_rows
from satlock.results.tables import Table
from satlock_core.arrays import Floats, Ints
from satlock_core.mission.scoring import Payoffs, payoffs
from satlock_core.mission.settlement import Gains


class SlotRecord(RunRecord):
    @cached_property
    def true_payoffs(self) -> Payoffs:
        return payoffs(self.mission, self.sky)

    def tables(self) -> dict[str, Table]:
        rows = option_rows(self.mission, self.flight.chosen)
        for row, bits in zip(rows, self.score.yields, strict=True):
            row["scored_bits"] = int(bits)
        return {"contacts": ((*COLUMNS, "scored_bits"), rows)}

    def reported(self) -> Gains:
        mission, reports = self.mission, self.flight.reports
        return Gains(
            np.array([mission.slot_at(report.time_ms) + 1 for report in reports]),
            np.array([mission.satellite_index[report.satellite] for report in reports]),
            np.array([mission.target_index[report.target] for report in reports]),
            np.array([self._accepted_bits(report) for report in reports]),
        )

    def losses(self) -> dict[str, int]:
        """Return the bits lost to each cause, from every target's best options under a clear sky.

        Under stored relay a delivered bit takes two downlinked ones, so those count half.
        """
        mission, table, chosen = self.mission, self.mission.options, self.flight.chosen
        everything = np.arange(len(table))
        offered, unclouded = (
            mission.best_of_each(everything, bits).sum()
            for bits in (table.bits, self.true_payoffs.bits)
        )
        gross, net = self.true_payoffs.bits[chosen].sum(), self.score.yields.sum()
        # A fault also costs what it kept the controller from choosing at all.
        missed = self._best_during_faults().sum()
        missed = np.clip(
            missed - self._during_faults(chosen, self.score.yields).sum(), 0, unclouded - gross
        )
        losses = {
            "cloud": offered - unclouded,
            "contention": unclouded - gross - missed,
            "handover": gross - net,
            "faults": net - self.flight.yielded_bits + missed,
        }
        if mission.relay.pooled_stations:
            losses |= self._pool_losses()
        per_bit = mission.relay.demand_targets.shape[1]
        return {cause: max(0, round(bits / per_bit)) for cause, bits in losses.items()}

    def _during_faults(self, chosen: Ints, yields: Floats) -> Floats:
        """Return the bits [targets] that a schedule yields during faults other than cloud."""
        mission, table = self.mission, self.mission.options
        faulty = np.zeros(mission.slots)
        for fault in self.trial.faults:
            if fault.kind != "cloud":
                faulty[fault.slot : fault.end_slot] = 1
        bits = np.bincount(
            table.target[chosen], yields * faulty[table.slot[chosen]], len(mission.targets)
        )
        return bits.astype(np.float64)

    def _blocks_with_key(self) -> int:
        """Count the links that gave key, since each link in each slot is a block of its own."""
        table, made = self.mission.options, self.flight.chosen[self.score.yields > 0]
        return int((table.stations[made] >= 0).sum() + (table.satellites[made, 1] >= 0).sum())

    def _choices(self) -> dict[str, Any]:
        mission, table = self.mission, self.mission.options
        slots = []
        for slot, chosen in enumerate(table.by_slot(self.flight.chosen)):
            offered = table.in_slot(slot)
            options = []
            for option in offered:
                target, satellites, stations = mission.describe(option)
                bits = int(table.bits[option])
                options.append(
                    {
                        "target": target,
                        "satellites": list(satellites),
                        "stations": list(stations),
                        "bits": bits,
                    }
                )
            clear = [mission.stations[station] for station in np.flatnonzero(self.sky[slot])]
            slots.append(
                {"clear": clear, "chosen": (chosen - offered.start).tolist(), "options": options}
            )
        return {"slots": slots}

    def _unclouded_bits(self) -> Floats:
        return self.true_payoffs.bits

    def _best_during_faults(self) -> Floats:
        return self._during_faults(self.best.chosen, self.best.yields)
