"""A run's tables and sentences, which the terminal and the report share."""

from typing import Any

from satlock.results import caveats
from satlock.results.formatting import amount, key_unit, percent, time_unit
from satlock.results.tables import Text, key_columns
from satlock_core.mission.objective import TOTAL_KEY, Objective
from satlock_core.times import DAY_MS

KEY_COLUMNS = {
    "Delivered": "delivered_bits",
    "Scored": "scored_bits",
    "Best schedule": "hindsight_bits",
}


def demands_table(summary: dict[str, Any], objective: Objective) -> Text:
    """Return each demand's key, above a row of the sums."""
    demands = summary["demands"]
    total = {key: sum(row[key] for row in demands) for key in KEY_COLUMNS.values()}
    columns = {"Demand": [*(row["name"] for row in demands), "Total"]}
    if objective.is_weighted:
        columns[">Weight"] = [*(f"{row['weight']:g}" for row in demands), ""]
    columns |= key_columns([*demands, total], {f">{h}": key for h, key in KEY_COLUMNS.items()})
    shortfall = key_unit(row["shortfall_bits"] for row in demands)
    notes = []
    for row in demands:
        short = row["shortfall_bits"] and f"{shortfall(row['shortfall_bits'])} short of min_bits"
        notes.append("; ".join(filter(None, (row["why_nothing"], short))))
    if any(notes):
        columns["Note"] = [*notes, ""]
    return Text.of(columns)


def demands_notes(summary: dict[str, Any], objective: Objective) -> list[str]:
    """Return the sentences that say what the columns of `demands_table` hold."""
    notes = [
        "Scored is what the rules give these choices, without shot noise or device faults.",
        caveats.best_schedule(summary),
    ]
    if not objective.counts_plain_bits:
        notes.append(
            f"The solver need not go on to raise its {TOTAL_KEY.name}. Another may give more, "
            f"but none more than {amount(summary['bound_bits'])}."
        )
    if any(row["min_bits"] for row in summary["demands"]):
        notes.append("The best schedule and the bound ignore min_bits.")
    return notes


def objective_notes(summary: dict[str, Any], objective: Objective) -> list[str]:
    """Return the sentences that set the run's score against the bound, in the objective."""
    name, meaning = objective.measure
    notes = [] if objective.counts_plain_bits else [f"The objective is the {name}: {meaning}."]
    if summary["share_of_bound"] is None:
        return [*notes, f"The bound on the {name} is 0 bit, so no share of it is defined."]
    figures = [summary[f"objective_{key}"] for key in ("value", "bound", "hindsight")]
    value, bound, best = map(key_unit(figures), figures)
    notes.append(
        f"Scored {percent(summary['share_of_bound'])} of the bound on the {name}: "
        f"{value} of {bound}."
    )
    is_beaten = summary["objective_value"] > summary["objective_hindsight"]
    if is_beaten or not objective.counts_plain_bits:
        notes.append(
            f"The best schedule found reaches {best}{', which this run beats' * is_beaten}."
        )
    return notes


def stocks_table(summary: dict[str, Any]) -> Text:
    """Return how well each demand that has a use was supplied."""
    stocks = summary["stocks"]
    dry_ms = [1000 * row["longest_dry_s"] for row in stocks]
    cover_ms = [DAY_MS * row["final_cover_days"] for row in stocks]
    # A column of zeros has no unit of its own, so it takes that of its neighbour.
    dry = time_unit(dry_ms if any(dry_ms) else cover_ms, decimals=1)
    cover = time_unit(cover_ms if any(cover_ms) else dry_ms, decimals=1)
    columns = {
        "Demand": [row["name"] for row in stocks],
        **key_columns(stocks, {">Use a day": "use_bits_per_day"}),
        **key_columns(stocks, {">Use served": "served_bits"}),
        ">Time supplied": [percent(row["supplied_share"]) for row in stocks],
        ">Dry spells": [str(len(row["dry_spells"])) for row in stocks],
        ">Longest": list(map(dry, dry_ms)),
        ">Cover at the end": list(map(cover, cover_ms)),
    }
    return Text.of(columns, "The stock of each demand that has a use, as the rules score it:")
