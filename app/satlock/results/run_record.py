"""A finished run, and run.json: the record from which anyone can score it again."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from satlock.harness.trial import Trial
from satlock.results.tables import pairing_rows, plan_summary
from satlock_core.arrays import Bools, Floats, Ints
from satlock_core.mission.accounts import Accounts
from satlock_core.mission.mission import Mission
from satlock_core.mission.scoring import Payoffs
from satlock_core.mission.settlement import Score
from satlock_core.plan.plan import Plan
from satlock_core.times import iso
from satlock_hil.bench import Flight
from satlock_hil.judge.verdict import Verdict
from satlock_planner.planning import Hindsight

FORMAT = 1


@dataclass(frozen=True, eq=False)
class RunRecord:
    trial: Trial
    flight: Flight
    plan: Plan | None
    """The first one, unless the controller already held it."""
    opening: Accounts
    worth: Payoffs
    score: Score
    best: Hindsight

    @property
    def mission(self) -> Mission:
        return self.trial.truth.mission

    @property
    def sky(self) -> Bools:
        return self.trial.truth.sky

    @property
    def verdict(self) -> Verdict:
        return self.flight.verdict

    @property
    def demand_bits(self) -> list[int]:
        """What the controller's ledger gained, by demand."""
        before, after = self.flight.opening.demands, self.flight.closing.demands
        return [after.get(name, 0) - before.get(name, 0) for name in self.mission.demand_names]

    def summary(self) -> dict[str, Any]:
        """run.json, less its slots."""
        mission, flight, scenario = self.mission, self.flight, self.trial.ground.scenario
        bound = _whole(self.best.objective_bound, math.ceil)
        value = _whole(self.score.objective, math.floor)
        return {
            "format": FORMAT,
            "scenario": mission.name,
            "policy": flight.closing.policy,
            "model": flight.closing.model,
            "seed": self.trial.seed,
            "weather": self.trial.weather,
            "start": iso(mission.start_ms),
            "slot_s": mission.slot_ms / 1000,
            "delivered_bits": sum(self.demand_bits),
            "scored_bits": _whole(self.score.total_bits, math.floor),
            "bound_bits": _whole(self.best.bound_bits, math.ceil),
            "objective_value": value,
            "objective_bound": bound,
            "share_of_bound": value / bound if bound else None,
            "epsilon": scenario.link.epsilon * self._blocks(),
            "demands": [self._demand(index) for index in range(len(mission.demands))],
            "losses_bits": self.losses(),
            "rules": asdict(mission.rules),
            "terminals": dict(zip(mission.stations, mission.terminals, strict=True)),
            "starting_pools": self._pools(self.opening),
            "final_pools": self._pools(Accounts.of(mission, flight.closing.pools)),
            "pairings": pairing_rows(mission, flight.pairings),
            "plan": plan_summary(self.plan) if self.plan else None,
            "faults": [fault.model_dump(exclude_unset=True) for fault in self.trial.faults],
            "counters": flight.closing.counters,
            "passed": self.verdict.passed,
            "failures": self.verdict.failures,
            "skipped": self.verdict.skipped,
        }

    def record(self) -> dict[str, Any]:
        """run.json, whole."""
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
        return self.summary() | {"slots": slots}

    def losses(self) -> dict[str, int]:
        """Where key went, starting from every target's best options under a clear sky.

        Under stored relay a delivered bit takes two downlinked ones, so those count half.
        """
        mission, table, chosen = self.mission, self.mission.options, self.flight.chosen
        everything = np.arange(len(table))
        offered, unclouded = (
            mission.best_of_each(everything, bits).sum() for bits in (table.bits, self.worth.bits)
        )
        gross, net = self.worth.bits[chosen].sum(), self.score.yields.sum()
        # A fault also costs what it kept the controller from choosing at all.
        missed = self._during_faults(self.best.chosen, self.best.yields).sum()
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
            before, after = self.flight.opening.pools, self.flight.closing.pools
            losses["full pools"] = sum(p.dropped_bits for p in after) - sum(
                p.dropped_bits for p in before
            )
            losses["unpaired"] = sum(p.left_bits for p in after) - sum(p.left_bits for p in before)
        per_bit = mission.relay.demand_targets.shape[1]
        return {cause: max(0, round(bits / per_bit)) for cause, bits in losses.items()}

    def _during_faults(self, chosen: Ints, yields: Floats) -> Floats:
        """[targets] What a schedule yields in the slots that have a fault other than cloud."""
        mission, table = self.mission, self.mission.options
        faulty = np.zeros(mission.slots)
        for fault in self.trial.faults:
            if fault.kind != "cloud":
                faulty[fault.slot : fault.end_slot] = 1
        bits = np.bincount(
            table.target[chosen], yields * faulty[table.slot[chosen]], len(mission.targets)
        )
        return bits.astype(np.float64)

    def _blocks(self) -> int:
        """Each link in each slot is a block of its own, and their ε add up."""
        table, made = self.mission.options, self.flight.chosen[self.score.yields > 0]
        return int((table.stations[made] >= 0).sum() + (table.satellites[made, 1] >= 0).sum())

    def _pools(self, accounts: Accounts) -> list[dict[str, Any]]:
        mission = self.mission
        return [
            {
                "satellite": mission.satellites[s],
                "station": mission.stations[g],
                "bits": int(accounts.pools[s, g]),
            }
            for s, g in np.argwhere(accounts.pools)
        ]

    def _demand(self, index: int) -> dict[str, Any]:
        demand, delivered = self.mission.demands[index], self.demand_bits[index]
        return {
            "name": demand.name,
            "between": [self.mission.stations[end] for end in demand.ends],
            "weight": demand.weight,
            "min_bits": demand.min_bits,
            "delivered_bits": delivered,
            "scored_bits": _whole(self.score.accounts.delivered[index], math.floor),
            "hindsight_bits": round(self.best.demand_bits[index]),
            "shortfall_bits": max(0, math.ceil(demand.min_bits - delivered)),
            "why_nothing": None if delivered else self._why_nothing(index),
        }

    def _why_nothing(self, demand: int) -> str:
        mission = self.mission
        if not self.opening.reachable(mission)[demand]:
            return mission.relay.why_unreachable
        if not self.opening.reachable(mission, self.worth.bits > 0)[demand]:
            return "clouded whenever in view"
        targets = mission.relay.demand_targets[demand]
        missed = self._during_faults(self.best.chosen, self.best.yields)[targets].any()
        if self.score.accounts.delivered[demand] >= 1 or (missed and self.best.demand_bits[demand]):
            return "lost to faults"
        return "its satellites were put to other use"


def _whole(bits: float, rounding: Any) -> int:
    """Scores round down and bounds up, once floating-point dust is removed."""
    return int(rounding(round(bits, 3)))
