"""What a command made of its scenario: the files that it read, and a designed orbit."""

from typing import Any

import satlock
from satlock_core.files.tally import tally_text


def assumptions(scenario: "satlock.Scenario", inputs: list[dict[str, Any]]) -> dict[str, Any]:
    """Return the `orbit` and the `inputs` of a command's JSON."""
    from satlock_world.orbits.designed import local_time

    orbit = local_time(scenario)
    return {"orbit": orbit and orbit._asdict(), "inputs": inputs}


def print_assumptions(summary: dict[str, Any]) -> None:
    if orbit := summary.get("orbit"):
        minutes = orbit["drift_s_per_day"] / 60
        drift = f", and {abs(minutes):.1f} min {'later' if minutes > 0 else 'earlier'} each day"
        print(
            f"Designed orbit: inclined {orbit['inclination_deg']:.2f}°, with a local time (ltan) "
            f"of {orbit['ltan']} at the start{drift if abs(minutes) >= 0.05 else ''}."
        )
    for row in summary["inputs"]:
        if row["used"] or row["left_out"]:  # a clear sky has no layers
            print(f"Read {tally_text(row)}")
