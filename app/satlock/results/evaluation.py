"""The result of an evaluation: each policy's key and share of the bound."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from satlock.flights.sustainable_use import Limit
from satlock.interrupts import interruptible
from satlock.results.folders import evaluation_files
from satlock_core.arrays import Floats
from satlock_core.files.protection import check_outputs
from satlock_core.mission.mission import Mission
from satlock_core.names import Weather

_SAMPLES_PER_FREEDOM = 1.5  # in related spans; slower components keep nine tenths of the variance


@dataclass(frozen=True, eq=False)
class Results:
    """One policy's scored key, or the bound, for each sky."""

    bits: Floats
    """[skies] The key delivered to all demands together."""
    objective: Floats
    """[skies] The value of the mission's objective."""
    demand_bits: Floats
    """[skies, demands] The key delivered to each demand; for the bound, by the best schedule."""
    supplied: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    """[skies, demands that have a use] The share of the time with key in stock."""

    def odds(self) -> dict[str, float]:
        """Return percentiles of the key over the skies, and the share that give under one bit."""
        low, median, high = np.percentile(self.bits, [10, 50, 90]).tolist()
        none = float((self.bits < 1).mean())
        return {"p10_bits": low, "median_bits": median, "p90_bits": high, "chance_of_none": none}


@dataclass(frozen=True, eq=False)
class Evaluation:
    """What `evaluate` returns: each policy's results, and the bound's, over the same skies."""

    mission: Mission
    weather: Weather
    seeds: range
    bound: Results
    policies: dict[str, Results]
    objective_hindsight: float
    """The mean value of the objective in the best schedules that were found."""
    related_seeds: float = 0.0
    """The furthest apart that two seeds may be and still share cloud, as recorded windows do."""
    availability: float | None = None
    sustainable: dict[str, float] = field(default_factory=dict)
    """The factor on every demand's use that each policy can supply at the `availability`."""
    limits: dict[str, Limit] = field(default_factory=dict)
    """What keeps each of those factors from being larger."""

    def share(self, policy: str) -> tuple[float | None, float | None]:
        """Return a policy's share of the bound, and half the width of its 95% interval.

        The share is the mean objective over the mean bound. Both are None if the bound is under one
        bit, and the second is None if too few skies are independent.
        """
        value, bound = self.policies[policy].objective, self.bound.objective
        if bound.mean() < 1:
            return None, None
        share = float(value.mean() / bound.mean())
        return share, margin((value - share * bound) / bound.mean(), self.related_seeds)

    def summary(self) -> dict[str, Any]:
        """Return what `evaluate --json` prints. Each `ci95` is half the interval's width."""
        policies = {}
        for name, results in self.policies.items():
            share, share_margin = self.share(name)
            policies[name] = {
                "mean_bits": float(results.bits.mean()),
                "mean_bits_ci95": margin(results.bits, self.related_seeds),
                **results.odds(),
                "mean_objective": float(results.objective.mean()),
                "mean_objective_ci95": margin(results.objective, self.related_seeds),
                "share_of_bound": share,
                "share_of_bound_ci95": share_margin,
                "demands": self._by_demand(results),
            }
            if name in self.sustainable:
                policies[name]["sustainable_factor"] = self.sustainable[name]
                policies[name] |= self.limits[name]._asdict()
        return {
            "format": 1,
            "scenario": self.mission.name,
            "weather": self.weather,
            "objective": self.mission.rules.objective,
            "objective_measure": self.mission.objective.measure.name,
            "seeds": len(self.seeds),
            "first_seed": self.seeds.start,
            "bound_bits": float(self.bound.bits.mean()),
            "bound_bits_ci95": margin(self.bound.bits, self.related_seeds),
            "bound_odds": self.bound.odds(),
            "objective_bound": float(self.bound.objective.mean()),
            "objective_bound_ci95": margin(self.bound.objective, self.related_seeds),
            "objective_hindsight": self.objective_hindsight,
            "hindsight_bits": float(self.bound.demand_bits.sum(axis=1).mean()),
            "demands": self._by_demand(self.bound),
            "policies": policies,
        } | ({"availability": self.availability} if self.sustainable else {})

    @interruptible
    def save(self, folder: str | Path) -> None:
        """Write evaluation.json, report.html and the report's tables as CSV."""
        from satlock.results.reports.evaluation_report import write_evaluation  # slow to import

        check_outputs(evaluation_files(folder))
        write_evaluation(self.summary(), self.mission.objective, Path(folder))

    def _by_demand(self, results: Results) -> list[dict[str, Any]]:
        rows: list[dict[str, Any]] = [
            {
                "name": demand.name,
                "mean_bits": float(bits.mean()),
                "mean_bits_ci95": margin(bits, self.related_seeds),
                "min_bits": demand.min_bits,
                # Less than a bit is no shortfall, and the best schedules ignore minimums.
                "chance_of_min_bits": float((demand.min_bits - bits < 1).mean())
                if demand.min_bits and results is not self.bound
                else None,
            }
            for demand, bits in zip(self.mission.demands, results.demand_bits.T, strict=True)
        ]
        users = np.flatnonzero(self.mission.use_bits_per_day)
        for k, shares in zip(users, results.supplied.T, strict=True):
            rows[k] |= {
                "use_bits_per_day": self.mission.demands[k].use_bits_per_day,
                "supplied_share": float(shares.mean()),
                "supplied_share_ci95": margin(shares, self.related_seeds),
            }
        return rows


def margin(samples: Floats, related: float = 0.0) -> float | None:
    """Return half of the mean's 95% Student interval, or None if too few samples are independent.

    Samples up to `related` apart may be correlated. The variance then comes only from the cosine
    components that are slower than that, each with one degree of freedom (the equal-weighted cosine
    estimator of Lazarus, Lewis, Stock and Watson, 2018). All of them give the usual one.
    """
    count = len(samples)
    freedom = min(count - 1, int(count / max(1.0, _SAMPLES_PER_FREEDOM * related)))
    if count < 2 or freedom < min(2, count - 1):
        return None
    from scipy.fft import dct  # slow to import, and `run` does without
    from scipy.special import stdtrit

    slow = dct(samples - samples.mean(), norm="ortho")[1 : freedom + 1]
    return float(stdtrit(freedom, 0.975) * math.sqrt((slow**2).mean() / count))
