"""Passes and plans as text for a terminal."""

from datetime import datetime
from typing import Any

import satlock
from satlock.cli.output import print_table
from satlock.results.formatting import amount, whole_percent

ODDS_S = 5.0  # of flying, unless --skies asks for a number
_FEW_SKIES = 30


def print_passes(found: list[dict[str, Any]]) -> None:
    scattered = any(row["key_bits_p10"] < row["key_bits_p90"] for row in found)
    headings = ["Satellite", "Station", "Rise (UTC)", "Set", ">Highest", ">Closest", ">Key"]
    rows = (
        (
            row["satellite"],
            row["station"],
            row["rise"][:19].replace("T", " "),
            _set_time(row["rise"], row["set"]),
            f"{row['max_elevation_deg']:.1f}°",
            f"{row['min_range_km']:.0f} km",
            amount(row["key_bits"]),
            *([_key_range(row)] if scattered else []),
            row["no_key_reason"] or "",
        )
        for row in found
    )
    print_table([*headings, *([">Range"] if scattered else []), "Why none"], rows)
    print(f"\n{len(found)} passes. Key is for a clear sky.")
    if scattered:
        print("It is a typical night's, and eight nights in ten lie in the range beside it.")


def _key_range(row: dict[str, Any]) -> str:
    low, high = row["key_bits_p10"], row["key_bits_p90"]
    return f"{amount(low)} to {amount(high)}" if low < high else ""


def print_demands(summary: dict[str, Any], odds: dict[str, Any] | None) -> None:
    """Print each demand's planned key, beside its odds if any sky was flown."""
    flown = odds["demands"] if odds else []
    amounts = {">Planned": [row["expected_bits"] for row in summary["demands"]]}
    if flown:
        keys = {">10th percentile": "p10_bits", ">Median": "median_bits", ">90th": "p90_bits"}
        amounts |= {heading: [row[key] for row in flown] for heading, key in keys.items()}
    columns = {"Demand": [row["name"] for row in summary["demands"]]}
    columns |= {name: [amount(one, max(bits)) for one in bits] for name, bits in amounts.items()}
    if any(row["min_bits"] for row in flown):
        columns[">Meets min_bits"] = [whole_percent(row["chance_of_min_bits"]) for row in flown]
    print_table(list(columns), zip(*columns.values(), strict=True))
    sky = f"the {summary['weather']} sky"
    if summary["weather"] == "expected":
        sky = "each link weighted by its chance of clear sky"
    print(f"\nPlanned is the schedule's key with {sky}. It is not the mean of real flights.")
    if odds and flown:
        count = f"{odds['skies']} simulated {'sky' if odds['skies'] == 1 else 'skies'}"
        print(f"The rest is from flying the {odds['policy']} policy over {count}.")
        if odds["skies"] < _FEW_SKIES:
            print("That is too few to trust a range or a chance; for more, add --skies 100.")
    elif odds:
        print(f"No simulated sky was flown within {ODDS_S:g} s; for the odds, add --skies N.")


def print_certificate(summary: dict[str, Any], plan: "satlock.Plan") -> None:
    """Print the plan's value and bound, and what that bound does and does not cover."""
    measures = {"max-min": "for the worst demand", "supply": "of weighted use served"}
    weighted = abs(summary["value_bits"] - summary["total_bits"]) >= 1
    measure = measures.get(summary["objective"], "in weighted total" if weighted else "in total")
    print(f"\n{summary['scenario']}, {summary['start']} to {summary['end']}: {summary['status']}")
    value, bound = amount(summary["value_bits"]), amount(summary["bound_bits"])
    print(f"Value {value} {measure}, bound {bound}, gap {summary['gap']:.2%}.")
    print(
        f"The bound covers fixed schedules under the {summary['weather']} sky; "
        "a controller that reacts can beat it."
    )
    if (plan.mission.min_bits > plan.opening.delivered).any():
        print("It is conditional on min_bits: a schedule that meets less of them may give more.")
    for row in summary["demands"]:
        if row["shortfall_bits"]:
            print(f"{row['name']} falls {amount(row['shortfall_bits'])} short of its min_bits.")


def _set_time(rise: str, sets: str) -> str:
    """Return the time at which a pass sets, with its date if the pass lasts a day or more."""
    days = (datetime.fromisoformat(sets) - datetime.fromisoformat(rise)).days
    return sets[0 if days else 11 : 19].replace("T", " ")
