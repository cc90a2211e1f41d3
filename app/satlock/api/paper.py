"""The paper's Table 3 and figures, regenerated, beside what the paper reports."""

from pathlib import Path
from typing import Any

from satlock.api.bb84 import bb84
from satlock.api.evaluate import evaluate
from satlock.arguments import Progress
from satlock.results.evaluation_text import paper_table, policy_rows
from satlock.results.reports.evaluation_report import POLICY_COLUMNS, demands_chart, totals_chart
from satlock.results.reports.page import write_report
from satlock.results.reports.paper_figures import bb84_chart, channel_chart, training_chart
from satlock_controller.decision.model_files import choose_model
from satlock_core.files.protection import check_outputs
from satlock_core.files.writing import write_output

TABLE_3 = {
    "paper-low": {
        "bound": 1.0,
        "caleffi": 0.963,
        "pant": 0.963,
        "direct": 0.954,
        "greedy": 0.953,
        "independent": 0.918,
    },
    "paper-high": {
        "bound": 1.0,
        "caleffi": 0.895,
        "pant": 0.895,
        "direct": 0.895,
        "greedy": 0.895,
        "independent": 0.846,
    },
}
"""The shares of the bound that Hossain and Hossain report."""


def write_paper(
    folder: Path, seeds: int, cluster: str | None, progress: Progress
) -> list[dict[str, Any]]:
    """Write the report, each figure as SVG and each table as CSV, and return Table 3's rows."""
    charts = [f"{name}-{chart}" for name in TABLE_3 for chart in ("total", "demands", "training")]
    names = ["report.html", "table3.csv", "bb84.csv", "bb84-eavesdropped.csv"]
    names += [f"{chart}.svg" for chart in ("channel", "bb84", *charts)]
    check_outputs(folder / name for name in names)
    folder.mkdir(parents=True, exist_ok=True)
    honest, spied = (bb84(eavesdrop=spy, progress=progress) for spy in (False, True))
    figures = {"channel": channel_chart(), "bb84": bb84_chart(honest, spied)}
    table: list[dict[str, Any]] = []
    for name, published in TABLE_3.items():
        evaluation = evaluate(name, seeds=seeds, cluster=cluster, progress=progress)
        policies = policy_rows(evaluation.summary())
        for row in policies:
            shown = {column: row[column] for column in POLICY_COLUMNS}
            table.append({"scenario": name, **shown, "paper_share": published.get(row["policy"])})
        model = choose_model("independent", evaluation.mission)
        assert model is not None
        figures[f"{name}-total"] = totals_chart(policies)
        figures[f"{name}-demands"] = demands_chart(policies)
        figures[f"{name}-training"] = training_chart(model.manifest)
    for name, figure in figures.items():
        write_output(folder / f"{name}.svg", figure.encode())
    tables = {"table3": table, "bb84": honest, "bb84-eavesdropped": spied}
    columned = {name: (list(rows[0]), rows) for name, rows in tables.items()}
    write_report(
        folder,
        "paper.html",
        columned,
        table_3=paper_table(table),
        figures=figures,
        seeds=seeds,
        scenarios=list(TABLE_3),
    )
    return table
