"""The report of an evaluation."""

from pathlib import Path
from typing import Any

from markupsafe import Markup

from satlock.results.reports import charts
from satlock.results.reports.charts import COLOURS, GREY, Series
from satlock.results.reports.page import write_json, write_report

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


def write_evaluation(summary: dict[str, Any], folder: Path) -> None:
    """Write evaluation.json, report.html and the report's tables into a folder."""
    write_json(folder / "evaluation.json", summary)
    policies = policy_rows(summary)
    demands = [{"policy": row["policy"], **demand} for row in policies for demand in row["demands"]]
    columns = ["mean_bits", "mean_bits_ci95"]
    if has_use := any("supplied_share" in row for row in demands):
        columns += ["supplied_share", "supplied_share_ci95"]
    write_report(
        folder,
        "evaluation.html",
        {
            "policies": (POLICY_COLUMNS, policies),
            "demands": (
                ("policy", "name", *columns),
                [dict.fromkeys(columns) | row for row in demands],
            ),
        },
        summary=summary,
        policies=policies,
        has_use=has_use,
        shares_chart=shares_chart(policies),
        totals_chart=totals_chart(policies),
        demands_chart=demands_chart(policies),
    )


def policy_rows(summary: dict[str, Any]) -> list[dict[str, Any]]:
    """Return a row for the bound, and then one for each policy."""
    bound = {
        "policy": "bound",
        "mean_bits": summary["bound_bits"],
        "mean_bits_ci95": summary["bound_bits_ci95"],
        **summary["bound_odds"],
        "share_of_bound": 1.0,
        "share_of_bound_ci95": None,
        "demands": summary["demands"],
    }
    return [bound, *({"policy": name, **row} for name, row in summary["policies"].items())]


def shares_chart(policies: list[dict[str, Any]]) -> Markup:
    series = _series(policies, "share_of_bound", _bar_colours(policies))
    return charts.bars(
        [row["policy"] for row in policies], {"Share": series}, "Share of the bound", ("%", 0.01)
    )


def totals_chart(policies: list[dict[str, Any]]) -> Markup:
    series = _series(policies, "mean_bits", _bar_colours(policies))
    return charts.bars([row["policy"] for row in policies], {"Key": series}, "Mean key")


def demands_chart(policies: list[dict[str, Any]]) -> Markup:
    """Return a chart of each policy's key by demand, without demands that nothing ever serves."""
    count = len(policies[0]["demands"])
    served = [
        k for k in range(count) if any(row["demands"][k]["mean_bits"] for row in policies)
    ] or [0]
    series = {
        row["policy"]: _series([row["demands"][k] for k in served], "mean_bits", colour)
        for row, colour in zip(policies, (GREY, *COLOURS), strict=False)
    }
    return charts.bars([policies[0]["demands"][k]["name"] for k in served], series, "Mean key")


def _bar_colours(policies: list[dict[str, Any]]) -> list[str]:
    return [GREY, *COLOURS[: len(policies) - 1]]


def _series(rows: list[dict[str, Any]], key: str, colour: str | list[str]) -> Series:
    return Series([row[key] or 0 for row in rows], colour, [row[f"{key}_ci95"] for row in rows])
