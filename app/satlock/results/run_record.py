"""A finished run, and run.json: the record from which anyone can score it again."""

import math
from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from satlock.flights.trial import Trial
from satlock.results.plan_summary import pairing_rows, plan_summary
from satlock.results.stock_history import stock_rows
from satlock.results.tables import Table
from satlock_core.arrays import Bools, Floats
from satlock_core.mission.accounts import Accounts
from satlock_core.mission.mission import Mission
from satlock_core.mission.settlement import Gains, Score
from satlock_core.plan.plan import Plan
from satlock_core.times import iso
from satlock_core.wire.messages import Report
from satlock_hil.bench import Flight
from satlock_hil.judge.verdict import Verdict
from satlock_planner.planning import Hindsight

FORMAT = 1


@dataclass(frozen=True, eq=False)
class RunRecord(ABC):
    """What both units share. Each has its own subclass."""

    trial: Trial
    flight: Flight
    plan: Plan | None
    """The first one, unless the controller already held it."""
    opening: Accounts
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
        """run.json, less its `slots` or `passes`."""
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
        } | ({"stocks": stock_rows(mission, self.score)} if mission.has_use else {})

    def record(self) -> dict[str, Any]:
        """run.json, whole."""
        return self.summary() | self._offer()

    def remarks(self) -> list[str]:
        """Sentences for the terminal that only this unit has."""
        return []

    @abstractmethod
    def losses(self) -> dict[str, int]:
        """Where key went, in delivered bits, starting from all that a clear sky offered."""

    @abstractmethod
    def tables(self) -> dict[str, Table]:
        """What was flown, by the name of its CSV file."""

    @abstractmethod
    def reported(self) -> Gains:
        """The key that the terminals reported."""

    @abstractmethod
    def _offer(self) -> dict[str, Any]:
        """The bulk of run.json: all that could have been chosen."""

    @abstractmethod
    def _blocks(self) -> int:
        """How many finite-key blocks gave key. Their ε add up."""

    @abstractmethod
    def _unclouded_bits(self) -> Floats:
        """[options] What each could give under the true sky."""

    @abstractmethod
    def _best_during_faults(self) -> Floats:
        """[targets] What the best schedule yields while there is a fault other than cloud."""

    def _accepted_bits(self, report: Report) -> int:
        return report.secret_bits * (report.qber <= self.flight.closing.qber_abort)

    def _pool_losses(self) -> dict[str, float]:
        before, after = self.flight.opening.pools, self.flight.closing.pools
        return {
            "full pools": sum(p.dropped_bits for p in after) - sum(p.dropped_bits for p in before),
            "unpaired": sum(p.left_bits for p in after) - sum(p.left_bits for p in before),
        }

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
        if not self.opening.reachable(mission, self._unclouded_bits() > 0)[demand]:
            return "clouded whenever in view"
        targets = mission.relay.demand_targets[demand]
        missed = self._best_during_faults()[targets].any()
        if self.score.accounts.delivered[demand] >= 1 or (missed and self.best.demand_bits[demand]):
            return "lost to faults"
        return "its satellites were put to other use"


def _whole(bits: float, rounding: Any) -> int:
    """Scores round down and bounds up, once floating-point dust is removed."""
    return int(rounding(round(bits, 3)))
