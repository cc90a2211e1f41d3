"""A plan's figures and pairings as plain data, for the commands and run.json."""

from collections.abc import Sequence
from typing import Any

from satlock_core.mission.accounts import Pairing
from satlock_core.mission.mission import Mission
from satlock_core.plan.plan import Plan
from satlock_core.times import iso


def plan_summary(plan: Plan) -> dict[str, Any]:
    """Return the plan's span, its certificate, and what it expects for each demand."""
    mission, certificate = plan.mission, plan.certificate
    shortfalls = plan.shortfalls
    return {
        "scenario": mission.name,
        "start": iso(mission.start_ms),
        "end": iso(mission.end_ms),
        "status": certificate.status,
        "value_bits": certificate.value_bits,
        "bound_bits": certificate.bound_bits,
        "gap": certificate.gap,
        "objective": mission.rules.objective,
        "objective_measure": mission.objective.measure.name,
        "total_bits": float(plan.expected_bits.sum()),
        "weather": certificate.weather,
        "solver": certificate.solver,
        "options": len(mission.options),
        "demands": [
            {
                "name": name,
                "expected_bits": round(bits),
                "shortfall_bits": round(shortfalls.get(name, 0)),
            }
            for name, bits in zip(mission.demand_names, plan.expected_bits.tolist(), strict=True)
        ],
    }


def pairing_rows(mission: Mission, pairings: Sequence[Pairing]) -> list[dict[str, Any]]:
    """Return a row for each pairing, with names in place of indexes."""
    return [
        {
            "slot": slot,
            "satellite": mission.satellites[s],
            "demand": mission.demand_names[k],
            "bits": round(bits),
        }
        for slot, s, k, bits in pairings
    ]
