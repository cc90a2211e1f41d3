"""Passes and plans as text for a terminal."""

from datetime import datetime
from itertools import zip_longest
from typing import Any

import satlock
from satlock.cli.output import print_table
from satlock.results import caveats
from satlock.results.formatting import Unit, amount, key_unit, percent, whole_percent

ODDS_S = 5.0  # of flying, unless --skies asks for a number
_WIDE_GAP = 0.1


def print_passes(found: list[dict[str, Any]]) -> None:
    scattered = any(row["key_bits_p10"] < row["key_bits_p90"] for row in found)
    key = key_unit(row[name] for row in found for name in ("key_bits", "key_bits_p90"))
    headings = ["Satellite", "Station", "Rise (UTC)", "Set", ">Highest", ">Closest", ">Key"]
    rows = (
        (
            row["satellite"],
            row["station"],
            row["rise"][:19].replace("T", " "),
            _set_time(row["rise"], row["set"]),
            f"{row['max_elevation_deg']:.1f}°",
            f"{row['min_range_km']:.0f} km",
            key(row["key_bits"]),
            *([_key_range(row, key)] if scattered else []),
            row["no_key_reason"] or "",
        )
        for row in found
    )
    print_table([*headings, *([">Range"] if scattered else []), "Why none"], rows)
    print(f"\n{len(found)} passes. Key is for a clear sky.")
    if scattered:
        print("It is a typical night's, and eight nights in ten lie in the range beside it.")


def _key_range(row: dict[str, Any], key: Unit) -> str:
    low, high = row["key_bits_p10"], row["key_bits_p90"]
    return f"{key(low)} to {key(high)}" if low < high else ""


def print_demands(
    summary: dict[str, Any], odds: dict[str, Any] | None, plan: "satlock.Plan"
) -> None:
    """Print each demand's planned key and their total, beside its odds if any sky was flown."""
    flown = odds["demands"] if odds else []
    rows, keys = summary["demands"], {">Planned": "expected_bits"}
    if flown:
        rows = [planned | one for planned, one in zip(rows, flown, strict=True)]
        keys |= {">10th percentile": "p10_bits", ">Median": "median_bits", ">90th": "p90_bits"}
    columns = {"Demand": [*(row["name"] for row in rows), "Total"]}
    if plan.mission.objective.is_weighted:
        columns[">Weight"] = [f"{demand.weight:g}" for demand in plan.mission.demands]
    unit = key_unit([summary["total_bits"], *(row[key] for row in rows for key in keys.values())])
    columns |= {heading: [unit(row[key]) for row in rows] for heading, key in keys.items()}
    columns[">Planned"].append(unit(summary["total_bits"]))  # percentiles do not add up
    if any(row["min_bits"] for row in flown):
        columns[">Meets min_bits"] = [whole_percent(row["chance_of_min_bits"]) for row in flown]
    print_table(list(columns), zip_longest(*columns.values(), fillvalue=""))
    sky = f"the {summary['weather']} sky"
    if summary["weather"] == "expected":
        sky = "each link weighted by its chance of clear sky"
    print(f"\nPlanned is the schedule's key with {sky}. It is not the mean of real flights.")
    if odds and flown:
        count = f"{odds['skies']} simulated {'sky' if odds['skies'] == 1 else 'skies'}"
        source = f"The rest is from flying the {odds['policy']} policy over {count}."
        print(source, *caveats.few_skies(odds["skies"], "--skies"), sep="\n")
    elif odds:
        print(f"No simulated sky was flown within {ODDS_S:g} s; for the odds, add --skies N.")


def print_certificate(summary: dict[str, Any], plan: "satlock.Plan") -> None:
    """Print the plan's value and bound, and what that bound does and does not cover."""
    from satlock_core.mission.objective import TOTAL_KEY  # it imports numpy, which is slow

    objective = plan.mission.objective
    name, meaning = objective.measure
    ending, timed_out = summary["status"], summary["status"] == "time-limit"
    if summary["total_bits"] < 1:  # "optimal" would read as a success
        ending = f"NO KEY is delivered{' (time-limit)' * timed_out}"
    print(f"\n{summary['scenario']}, {summary['start']} to {summary['end']}: {ending}")
    if not objective.counts_plain_bits:
        print(f"The schedule's {TOTAL_KEY.name} is {amount(summary['total_bits'])}.")
        print(f"The objective is the {name}: {meaning}.")
    if objective.raises_floor and plan.opening.delivered.any():
        print("It counts the key that was delivered before this plan.")
    figures = summary["value_bits"], summary["bound_bits"]
    value, bound = map(key_unit(figures), figures)
    gap = percent(summary["gap"] if summary["bound_bits"] >= 1 else None, decimals=2)
    print(f"Value {value} ({name}), bound {bound}, gap {gap}.")
    if summary["bound_bits"] >= 1 and summary["gap"] > _WIDE_GAP:
        remedy = "a longer --time-limit or a shorter window" if timed_out else "a smaller --gap"
        print(
            f"That gap is wide: a better schedule may exist, or the bound is loose. Try {remedy}."
        )
    print(
        f"The bound covers fixed schedules under the {summary['weather']} sky; "
        "a controller that reacts can beat it."
    )
    if (plan.mission.min_bits > plan.opening.delivered).any():
        print("It is conditional on min_bits: a schedule that meets less of them may give more.")
    short = key_unit(row["shortfall_bits"] for row in summary["demands"])
    for row in summary["demands"]:
        if row["shortfall_bits"]:
            print(f"{row['name']} falls {short(row['shortfall_bits'])} short of its min_bits.")
    if not len(plan.schedule):
        print(f"It schedules nothing. {caveats.SEE_PASSES}")
    elif summary["total_bits"] < 1:
        print(caveats.SEE_PASSES)


def _set_time(rise: str, sets: str) -> str:
    """Return the time at which a pass sets, with its date if the pass lasts a day or more."""
    days = (datetime.fromisoformat(sets) - datetime.fromisoformat(rise)).days
    return sets[0 if days else 11 : 19].replace("T", " ")
