"""The paper's figures of the channel, of training and of the BB84 check."""

from typing import Any

import numpy as np
from markupsafe import Markup

from satlock.results.reports import charts, plots
from satlock_controller.decision.manifest import Manifest
from satlock_world.links.paper_link import PaperLink


def channel_chart() -> Markup:
    link = PaperLink()
    with plots.drawing(3.3) as figure:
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
        return plots.svg(figure)


def training_chart(manifest: Manifest) -> Markup:
    points = len(next(iter(manifest.curves.values())))
    with plots.drawing(3.4) as figure:
        axes = figure.subplots()
        plots.plot_lines(
            axes,
            (np.arange(points) + 0.5) * manifest.settings["episodes"] / points,
            manifest.curves,
        )
        axes.set(xlabel="Episode", ylabel="Reward per episode (Mbit)")
        return plots.svg(figure)


def bb84_chart(honest: list[dict[str, Any]], spied: list[dict[str, Any]]) -> Markup:
    def column(rows: list[dict[str, Any]], key: str, scale: float = 100) -> list[float]:
        return [scale * row[key] for row in rows]

    errors = column(honest, "channel_error")
    with plots.drawing(3.4) as figure:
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
        return plots.svg(figure)
