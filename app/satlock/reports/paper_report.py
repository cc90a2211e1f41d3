"""The paper's Table 3 and figures, regenerated, beside what the paper reports."""

from pathlib import Path
from typing import Any

import numpy as np
from markupsafe import Markup

from satlock.arguments import Progress
from satlock.evaluation import evaluate
from satlock.reports import charts
from satlock.reports.evaluation_report import (
    POLICY_COLUMNS,
    demands_chart,
    policy_rows,
    totals_chart,
)
from satlock.reports.page import write_report
from satlock.research import bb84
from satlock_controller.model import Manifest, choose_model
from satlock_core.files import write_whole
from satlock_world.paper_link import PaperLink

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
    """Write the report, each figure as SVG and each table as CSV. Returns Table 3."""
    folder.mkdir(parents=True, exist_ok=True)
    honest, spied = (bb84(eavesdrop=spy, progress=progress) for spy in (False, True))
    figures = {"channel": _channel(), "bb84": _bb84(honest, spied)}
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
        figures[f"{name}-training"] = _training(model.manifest)
    for name, figure in figures.items():
        write_whole(folder / f"{name}.svg", figure.encode())
    tables = {"table3": table, "bb84": honest, "bb84-eavesdropped": spied}
    columned = {name: (list(rows[0]), rows) for name, rows in tables.items()}
    write_report(
        folder,
        "paper.html",
        columned,
        table=table,
        figures=figures,
        seeds=seeds,
        scenarios=list(TABLE_3),
    )
    return table


def _channel() -> Markup:
    link = PaperLink()
    with charts.drawing(3.3) as figure:
        jitter, finite, werner = figure.subplots(1, 3)
        sigmas = np.linspace(0, 3, 61)
        nearby_km = np.array([1.0])  # so close that only the jitter is left
        kept = [
            link.changed(pointing_jitter_urad=sigma).crosslink(nearby_km)[0] for sigma in sigmas
        ]
        jitter.plot(sigmas, kept, color=charts.COLOURS[0])
        jitter.plot(
            link.pointing_jitter_urad,
            link.crosslink(nearby_km)[0],
            "ko",
            label="The paper's 0.7 µrad",
        )
        jitter.set(xlabel="Pointing jitter (µrad)", ylabel="Share of light kept", ylim=(0, 1.05))
        jitter.legend(loc="lower left")

        seconds = np.linspace(1, 300, 300)
        for eta, colour in zip((1e-2, 1e-3, 3e-4), charts.COLOURS, strict=False):
            limit = link.asymptotic_rate(np.array([eta]))
            rates = link.finite_rate(
                limit, link.detections(np.array([eta]), seconds) * link.sifting
            )
            finite.plot(seconds, rates, color=colour, label=f"η = {eta:g}")
            finite.axhline(limit[0], color=colour, linestyle=":")
        finite.plot([], [], "k:", label="Asymptotic")
        finite.set(
            xlabel="Pass duration (s)", ylabel="Secret bits per sifted signal", ylim=(0, 0.65)
        )
        finite.legend(loc="upper center", ncols=2, columnspacing=1)

        etas = np.logspace(-4, 0, 100)
        werner.plot(10 * np.log10(etas), (1 + 3 * etas) / 4, color=charts.COLOURS[0])
        werner.set(xlabel="Transmittance (dB)", ylabel="Werner fidelity", ylim=(0, 1.05))
        return charts.svg(figure)


def _training(manifest: Manifest) -> Markup:
    points = len(next(iter(manifest.curves.values())))
    with charts.drawing(3.4) as figure:
        axes = figure.subplots()
        charts.plot_lines(
            axes,
            (np.arange(points) + 0.5) * manifest.settings["episodes"] / points,
            manifest.curves,
        )
        axes.set(xlabel="Episode", ylabel="Reward per episode (Mbit)")
        return charts.svg(figure)


def _bb84(honest: list[dict[str, Any]], spied: list[dict[str, Any]]) -> Markup:
    def column(rows: list[dict[str, Any]], key: str, scale: float = 100) -> list[float]:
        return [scale * row[key] for row in rows]

    errors = column(honest, "channel_error")
    with charts.drawing(3.4) as figure:
        qber, rate = figure.subplots(1, 2)
        cases = (honest, "o", "Measured"), (spied, "s", "Measured, intercept and resend")
        for (rows, marker, label), colour in zip(cases, charts.COLOURS, strict=False):
            qber.plot(errors, column(rows, "expected_qber"), ":", color=colour)
            spread = column(rows, "standard_error")
            qber.errorbar(
                errors, column(rows, "measured_qber"), spread, fmt=marker, color=colour, label=label
            )
        qber.plot([], [], "k:", label="Expected")
        qber.set(xlabel="Channel error (%)", ylabel="QBER (%)", ylim=(-1, 52))
        qber.legend(loc="upper left")
        rate.plot(errors, column(honest, "analytic_rate", 1), "k:", label="Analytic")
        rate.plot(
            errors,
            column(honest, "measured_rate", 1),
            "o",
            color=charts.COLOURS[0],
            label="From the measured QBER",
        )
        rate.set(xlabel="Channel error (%)", ylabel="Secret bits per sifted signal")
        rate.legend()
        return charts.svg(figure)
