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
    """The part of a run's record that slots and contacts share. Each unit has its own subclass."""

    trial: Trial
    flight: Flight
    plan: Plan | None
    """The first plan, or None if the controller already held it."""
    opening: Accounts
    """The controller's pools and stocks as the flight began."""
    score: Score
    """The score of the controller's choices by the rules, without shot noise or device faults."""
    best: Hindsight
    """The best schedule that was found for the true sky, with its bound."""

    @property
    def mission(self) -> Mission:
        return self.trial.truth.mission

    @property
    def sky(self) -> Bools:
        return self.trial.truth.sky

    @property
    def verdict(self) -> Verdict:
        """The harness's verdict, with `passed`, `failures` and `skipped`."""
        return self.flight.verdict

    @property
    def shows_equal_key(self) -> bool:
        """The key that arrived is the devices' own, and not that of their stand-ins alone."""
        verdict = self.verdict
        return not verdict.real or (verdict.passed and "key" not in verdict.skipped)

    @property
    def demand_bits(self) -> list[int]:
        """The key that the controller's ledger gained for each demand."""
        before, after = self.flight.opening.demands, self.flight.closing.demands
        return [after.get(name, 0) - before.get(name, 0) for name in self.mission.demand_names]

    def summary(self) -> dict[str, Any]:
        """Return the content of run.json without its bulk, which is `slots` or `passes`."""
        mission, flight, scenario = self.mission, self.flight, self.trial.ground.scenario
        bound = _whole_bits(self.best.objective_bound, math.ceil)
        value = _whole_bits(self.score.objective, math.floor)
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
            "scored_bits": _whole_bits(self.score.total_bits, math.floor),
            "bound_bits": _whole_bits(self.best.bound_bits, math.ceil),
            "hindsight_bits": round(self.best.score.total_bits),
            "objective_measure": mission.objective.measure.name,
            "objective_value": value,
            "objective_hindsight": round(self.best.score.objective),
            "objective_bound": bound,
            "share_of_bound": value / bound if self.best.objective_bound >= 1 else None,
            "epsilon": scenario.link.epsilon * self._blocks_with_key(),
            "demands": [self._demand_row(index) for index in range(len(mission.demands))],
            "losses_bits": self._named_losses(),
            "rules": asdict(mission.rules),
            "terminals": dict(zip(mission.stations, mission.terminals, strict=True)),
            "starting_pools": self._pool_rows(self.opening),
            "final_pools": self._pool_rows(Accounts.of(mission, flight.closing.pools)),
            "pairings": pairing_rows(mission, flight.pairings),
            "plan": plan_summary(self.plan) if self.plan else None,
            "faults": [fault.model_dump(exclude_unset=True) for fault in self.trial.faults],
            "counters": flight.closing.counters,
            "passed": self.verdict.passed,
            "failures": self.verdict.failures,
            "skipped": self.verdict.skipped,
            **self._blame(),
        } | ({"stocks": stock_rows(mission, self.score)} if mission.has_use else {})

    def record(self) -> dict[str, Any]:
        """Return the whole content of run.json."""
        return self.summary() | self._choices()

    def remarks(self) -> list[str]:
        """Return the sentences that only this unit adds to the terminal's summary."""
        return []

    @abstractmethod
    def losses(self) -> dict[str, int]:
        """Return the delivered bits lost to each cause, from all that a clear sky offered."""

    @abstractmethod
    def tables(self) -> dict[str, Table]:
        """Return the tables of what was flown, each under the name of its CSV file."""

    @abstractmethod
    def reported(self) -> Gains:
        """Return the key that the terminals reported."""

    @abstractmethod
    def _choices(self) -> dict[str, Any]:
        """Return the bulk of run.json, which is all that could have been chosen."""

    @abstractmethod
    def _blocks_with_key(self) -> int:
        """Return how many finite-key blocks gave key. Their ε add up."""

    @abstractmethod
    def _unclouded_bits(self) -> Floats:
        """Return the bits [options] that each option could give under the true sky."""

    @abstractmethod
    def _best_during_faults(self) -> Floats:
        """Return the bits [targets] of the best schedule during faults other than cloud."""

    def _blame(self) -> dict[str, Any]:
        """Return each real device's checks, and who is at fault, if any device was real."""
        real = {name: list(checks) for name, checks in self.verdict.real.items()}
        return {"real": real, "at_fault": self.verdict.at_fault} if real else {}

    def _named_losses(self) -> dict[str, int]:
        """Return the losses. A real device's shortfall from the scenario is among the faults."""
        renamed = {"faults": "faults and real devices"} if self.verdict.real else {}
        return {renamed.get(cause, cause): bits for cause, bits in self.losses().items()}

    def _accepted_bits(self, report: Report) -> int:
        """Return a report's secret bits, or none if its QBER made the controller discard them."""
        return report.secret_bits * (report.qber <= self.flight.closing.qber_abort)

    def _pool_losses(self) -> dict[str, float]:
        """Return the bits that full pools dropped during the run, and those left unpaired."""
        before, after = self.flight.opening.pools, self.flight.closing.pools
        dropped = [sum(p.dropped_bits - p.lost_bits for p in pools) for pools in (before, after)]
        return {
            "full pools": dropped[1] - dropped[0],
            "unpaired": sum(p.left_bits for p in after) - sum(p.left_bits for p in before),
        }

    def _pool_rows(self, accounts: Accounts) -> list[dict[str, Any]]:
        mission = self.mission
        return [
            {
                "satellite": mission.satellites[s],
                "station": mission.stations[g],
                "bits": int(accounts.pools[s, g]),
            }
            for s, g in np.argwhere(accounts.pools)
        ]

    def _demand_row(self, index: int) -> dict[str, Any]:
        demand, delivered = self.mission.demands[index], self.demand_bits[index]
        return {
            "name": demand.name,
            "between": [self.mission.stations[end] for end in demand.ends],
            "weight": demand.weight,
            "min_bits": demand.min_bits,
            "delivered_bits": delivered,
            "scored_bits": _whole_bits(self.score.accounts.delivered[index], math.floor),
            "hindsight_bits": round(self.best.demand_bits[index]),
            "shortfall_bits": max(0, math.ceil(demand.min_bits - delivered)),
            "why_nothing": None if delivered else self._why_nothing(index),
        }

    def _why_nothing(self, demand: int) -> str:
        """Return the likeliest reason that a demand received no key."""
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


def _whole_bits(bits: float, rounding: Any) -> int:
    """Return whole bits. Scores round down and bounds up, once floating-point dust is removed."""
    return int(rounding(round(bits, 3)))
