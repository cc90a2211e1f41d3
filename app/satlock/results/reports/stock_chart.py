"""The chart of each demand's stock of key over time, with its dry spells."""

from collections.abc import Mapping

import numpy as np
from markupsafe import Markup

from satlock.results.formatting import key_unit
from satlock.results.reports.charts import COLOURS, shortened
from satlock.results.reports.plots import drawing, svg
from satlock.results.stock_history import corners, dry_spells
from satlock_core.mission.stock import Stock

_HOUR_MS = 3.6e6


def stock_chart(histories: Mapping[str, list[Stock]]) -> Markup:
    """Return a chart with one strip for each named demand."""
    shown = {name: _before_closing(history) for name, history in histories.items()}
    unit = key_unit(one.bits for history in shown.values() for one in history)
    with drawing(0.6 + 0.55 * len(histories)) as figure:
        strips = figure.subplots(len(histories), sharex=True, squeeze=False)[:, 0]
        for axes, (name, history) in zip(strips, shown.items(), strict=True):
            start_ms = history[0].time_ms
            time_ms, bits = np.array(corners(history)).T
            hours = (time_ms - start_ms) / _HOUR_MS
            axes.plot(hours, bits / unit.size, color=COLOURS[0], linewidth=1)
            for spell in (np.array(dry_spells(history)) - start_ms) / _HOUR_MS:
                axes.axvspan(*spell, color=COLOURS[5], alpha=0.35, linewidth=0)
            axes.set_ylabel(shortened(name), rotation=0, ha="right", va="center")
            axes.set_ylim(bottom=0)
            axes.margins(x=0)
        strips[-1].set_xlabel(f"Time from the start (hours); stock in {unit.name}")
        return svg(figure)


def _before_closing(history: list[Stock]) -> list[Stock]:
    """Return a history without the closing pairing, which comes last and would dwarf the rest."""
    last = next(i for i, one in enumerate(history) if one.time_ms == history[-1].time_ms)
    return history[: last + 1]
