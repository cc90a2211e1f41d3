"""An evaluation's tables and sentences, which the terminal and the reports share."""

from typing import Any

from satlock.results.formatting import key_unit, percent
from satlock.results.tables import Rows, Text, key_columns
from satlock_core.mission.objective import TOTAL_KEY, Objective

BEST_SCHEDULE = "best schedule"
_STOCK_EFFECTS = {
    "carries": "its opening stock meets most of that use. So the figure measures that stock, and "
    "not the mission; fly a window that is long beside the stock's cover",
    "runs-out": "it is dry until its first delivery. So its opening stock sets the figure, "
    "whatever is delivered later; give it stock_bits to last until then, or fly a longer window",
}
_PERCENTILES = {
    ">10th percentile": "p10_bits",
    ">Median": "median_bits",
    ">90th percentile": "p90_bits",
}


def policy_rows(summary: dict[str, Any]) -> list[dict[str, Any]]:
    """Return a row for the bound, and then one for each policy."""
    policies = [{"policy": name, **row} for name, row in summary["policies"].items()]
    bound = {
        "policy": "bound",
        "mean_bits": summary["bound_bits"],
        "mean_bits_ci95": summary["bound_bits_ci95"],
        **summary["bound_odds"],
        "mean_objective": summary["objective_bound"],
        "mean_objective_ci95": summary["objective_bound_ci95"],
        "share_of_bound": 1.0 if has_shares(summary) else None,
        "share_of_bound_ci95": None,
        "demands": summary["demands"],
    }
    return [bound, *policies]


def has_shares(summary: dict[str, Any]) -> bool:
    """Return whether the bound is large enough for a share of it to be defined."""
    return any(row["share_of_bound"] is not None for row in summary["policies"].values())


def skies_in_words(summary: dict[str, Any]) -> str:
    count = summary["seeds"]
    return f"{count} {summary['weather']} {'sky' if count == 1 else 'skies'}"


def notes(summary: dict[str, Any]) -> list[str]:
    """Return the sentences that say what the bound and the margins are."""
    margins = "± is a 95% confidence interval."
    if summary["bound_bits_ci95"] is None:
        margins = "Too few skies are independent to give a confidence interval; fly more seeds."
    return ["A bound knows each true sky in advance.", margins]


def objective_table(summary: dict[str, Any], objective: Objective) -> Text:
    """Return each policy's mean value of the objective, and its share of the mean bound on that."""
    (name, meaning), rows = objective.measure, policy_rows(summary)
    columns = {
        "Policy": [row["policy"] for row in rows],
        f">Mean {name}": _means(rows, "mean_objective"),
        ">Share of the bound": _shares(rows, "share_of_bound"),
    }
    title = f"The objective is the {name}: {meaning}."
    if not has_shares(summary):
        title += "\nThe bound on it is 0 bit, so no share is defined."
    return Text.of(columns, title)


def key_table(summary: dict[str, Any], objective: Objective) -> Text:
    """Return the spread of each policy's total key, with its mean unless that is the objective."""
    rows = policy_rows(summary)
    columns = {"Policy": [row["policy"] for row in rows]}
    title = f"The {TOTAL_KEY.name} over the skies:"
    if not objective.counts_plain_bits:
        columns[f">Mean {TOTAL_KEY.name}"] = _means(rows, "mean_bits")
        title = f"The {TOTAL_KEY.name}, which is not the objective and has a bound of its own:"
    columns |= key_columns(rows, _PERCENTILES)
    columns[">Chance of no key"] = [percent(row["chance_of_none"]) for row in rows]
    return Text.of(columns, title)


def demands_table(summary: dict[str, Any]) -> Text:
    """Return each demand's mean key in the best schedules and by each policy, above the sums."""
    demands = {BEST_SCHEDULE: summary["demands"]}
    demands |= {name: row["demands"] for name, row in summary["policies"].items()}
    means = {name: [row["mean_bits"] for row in rows] for name, rows in demands.items()}
    means = {name: [*bits, sum(bits)] for name, bits in means.items()}
    unit = key_unit(one for bits in means.values() for one in bits)
    columns = {"Demand": [*(row["name"] for row in summary["demands"]), "Total"]}
    return Text.of(columns | {f">{name}": list(map(unit, bits)) for name, bits in means.items()})


def supply_table(summary: dict[str, Any]) -> Text:
    """Return, for each demand that has a use, how much of the time each policy supplies it."""
    users = [row for row in summary["demands"] if "supplied_share" in row]
    columns = {"Demand": [row["name"] for row in users]}
    columns |= key_columns(users, {">Use a day": "use_bits_per_day"})
    for name, policy in summary["policies"].items():
        own = [row for row in policy["demands"] if "supplied_share" in row]
        columns[f">{name}"] = _shares(own, "supplied_share")
    return Text.of(columns, "The share of the time with key in stock, for each demand with a use:")


def minimums_table(summary: dict[str, Any]) -> Text:
    """Return, for each demand that has a minimum, how often each policy meets it."""
    needy = [row for row in summary["demands"] if row["min_bits"]]
    columns = {"Demand": [row["name"] for row in needy]}
    columns |= key_columns(needy, {">min_bits": "min_bits"})
    for name, policy in summary["policies"].items():
        own = [row for row in policy["demands"] if row["min_bits"]]
        columns[f">{name}"] = [percent(row["chance_of_min_bits"]) for row in own]
    return Text.of(columns, "The share of the skies in which each min_bits is met:")


def sizing_notes(summary: dict[str, Any]) -> list[str]:
    """Return a note for each policy whose sustainable use was sought."""
    policies = summary["policies"] if "availability" in summary else ()
    return [sizing_note(summary, name) for name in policies]


def sizing_note(summary: dict[str, Any], policy: str) -> str:
    """Return a policy's sustainable use in words, with what limits it."""
    row = summary["policies"][policy]
    factor, effect = row["sustainable_factor"], row["opening_stock"]
    goal = f"each of these demands {summary['availability'] * 100:g}% of the time"
    answer = (
        f"supplies {goal} at {factor:.3g} times this use"
        if factor
        else f"cannot supply {goal}, even at a thousandth of this use"
    )
    cause = f", and {_STOCK_EFFECTS[effect]}" if effect else ""
    return f"{policy} {answer}. The limit is {row['limiting_demand']}{cause}."


def paper_table(rows: Rows) -> Text:
    """Return the paper's Table 3, with the published share of each policy that it has."""
    columns = {
        "Scenario": [row["scenario"] for row in rows],
        "Policy": [row["policy"] for row in rows],
        **key_columns(rows, {f">Mean {TOTAL_KEY.name}": "mean_bits"}),
        ">Share of the bound": _shares(rows, "share_of_bound"),
        ">Share in the paper": [percent(row["paper_share"]) for row in rows],
    }
    return Text.of(columns)


def _means(rows: Rows, key: str) -> list[str]:
    """Return a column of mean amounts, each with its margin if it has one."""
    unit, margins = key_unit(row[key] for row in rows), [row[f"{key}_ci95"] for row in rows]
    return [
        unit(row[key]) + ("" if margin is None else f" ± {unit(margin)}")
        for row, margin in zip(rows, margins, strict=True)
    ]


def _shares(rows: Rows, key: str) -> list[str]:
    return [percent(row[key], row[f"{key}_ci95"]) for row in rows]
