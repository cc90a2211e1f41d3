"""The report of an evaluation."""

from pathlib import Path
from typing import Any

from markupsafe import Markup

from satlock.results import caveats, evaluation_text
from satlock.results.formatting import Unit
from satlock.results.reports import charts
from satlock.results.reports.charts import COLOURS, GREY, Series
from satlock.results.reports.page import write_json, write_report
from satlock_core.mission.objective import TOTAL_KEY, Objective

POLICY_COLUMNS = (
    "policy",
    "mean_bits",
    "mean_bits_ci95",
    "share_of_bound",
    "share_of_bound_ci95",
    "p10_bits",
    "median_bits",
    "p90_bits",
    "chance_of_none",
)
_PERCENT = Unit("%", 0.01, 1)


def write_evaluation(summary: dict[str, Any], objective: Objective, folder: Path) -> None:
    """Write evaluation.json, report.html and the report's tables into a folder."""
    write_json(folder / "evaluation.json", summary)
    policies = evaluation_text.policy_rows(summary)
    demands = [{"policy": row["policy"], **demand} for row in policies for demand in row["demands"]]
    columns = ["mean_bits", "mean_bits_ci95"]
    if has_use := any("supplied_share" in row for row in demands):
        columns += ["supplied_share", "supplied_share_ci95"]
    if has_minimums := any(row["min_bits"] for row in demands):
        columns += ["min_bits", "chance_of_min_bits"]
    write_report(
        folder,
        "evaluation.html",
        {
            "policies": ((*POLICY_COLUMNS, "mean_objective", "mean_objective_ci95"), policies),
            "demands": (
                ("policy", "name", *columns),
                [dict.fromkeys(columns) | row for row in demands],
            ),
        },
        summary=summary,
        objective=objective,
        text=evaluation_text,
        caveats=caveats,
        has_use=has_use,
        has_minimums=has_minimums,
        shares_chart=evaluation_text.has_shares(summary) and _shares_chart(policies, objective),
        totals_chart=totals_chart(policies),
        demands_chart=demands_chart(policies),
    )


def _shares_chart(policies: list[dict[str, Any]], objective: Objective) -> Markup:
    series = _series(policies, "share_of_bound", _bar_colours(policies))
    label = f"Share of the bound on the {objective.measure.name}"
    return charts.bars([row["policy"] for row in policies], {"Share": series}, label, _PERCENT)


def totals_chart(policies: list[dict[str, Any]]) -> Markup:
    series = _series(policies, "mean_bits", _bar_colours(policies))
    label = f"Mean {TOTAL_KEY.name}"
    return charts.bars([row["policy"] for row in policies], {"Key": series}, label)


def demands_chart(policies: list[dict[str, Any]]) -> Markup:
    """Return a chart of each policy's key by demand, without demands that nothing ever serves."""
    count = len(policies[0]["demands"])
    served = [k for k in range(count) if any(row["demands"][k]["mean_bits"] for row in policies)]
    names = evaluation_text.BEST_SCHEDULE, *(row["policy"] for row in policies[1:])
    series = {
        name: _series([row["demands"][k] for k in served], "mean_bits", colour)
        for name, row, colour in zip(names, policies, _bar_colours(policies), strict=True)
    }
    return charts.bars([policies[0]["demands"][k]["name"] for k in served], series, "Mean key")


def _bar_colours(policies: list[dict[str, Any]]) -> list[str]:
    return [GREY, *COLOURS[: len(policies) - 1]]


def _series(rows: list[dict[str, Any]], key: str, colour: str | list[str]) -> Series:
    return Series([row[key] for row in rows], colour, [row[f"{key}_ci95"] for row in rows])
