"""The report of one run."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from satlock.results.reports import charts
from satlock.results.reports.charts import COLOURS, GREY, Series
from satlock.results.reports.page import Rows, write_json, write_report
from satlock.results.reports.timeline import lay_out
from satlock.results.run_record import RunRecord
from satlock.results.tables import CONTACT_COLUMNS, contact_rows
from satlock_core.arrays import Floats, Ints
from satlock_core.files.writing import write_whole
from satlock_core.mission.accounts import Pairing
from satlock_core.wire.messages import Pool, Report
from satlock_hil.judge.verdict import CHECKS

_MOST_LINES = 14
_DEMAND_COLUMNS = (
    "name",
    "delivered_bits",
    "scored_bits",
    "hindsight_bits",
    "shortfall_bits",
    "why_nothing",
)


def write_run(run: RunRecord, folder: Path) -> None:
    record, mission = run.record(), run.mission
    write_json(folder / "run.json", record)
    write_whole(folder / "trace.jsonl", "".join(run.flight.trace.lines()).encode())
    demands, losses = record["demands"], record["losses_bits"]
    contacts = contact_rows(mission, run.flight.chosen)
    for row, bits in zip(contacts, run.score.yields, strict=True):
        row["scored_bits"] = int(bits)
    tables: dict[str, tuple[Sequence[str], Rows]] = {
        "demands": (_DEMAND_COLUMNS, demands),
        "contacts": ((*CONTACT_COLUMNS, "scored_bits"), contacts),
        "losses": (
            ("cause", "bits"),
            [{"cause": cause, "bits": bits} for cause, bits in losses.items()],
        ),
    }
    slots, pools, delivered = _history(run)
    hours = slots * mission.slot_ms / 3.6e6
    pools_chart = None
    if mission.relay.pooled_stations:
        tables["pools"] = (
            list(Pool.model_fields),
            [pool.model_dump() for pool in run.flight.closing.pools],
        )
        tables["pairings"] = ("slot", "satellite", "demand", "bits"), record["pairings"]
        pools_chart = charts.key_over_time(hours, _largest(mission.stations, pools), "Key on board")
    write_report(
        folder,
        "run.html",
        tables,
        run=record,
        checks=CHECKS,
        timeline=lay_out(run),
        most_lines=_MOST_LINES,
        demands_chart=charts.bars(
            mission.demand_names,
            {
                "Delivered": Series(run.demand_bits, COLOURS[0]),
                "At the bound": Series(run.best.demand_bits, GREY),
            },
            "Key",
        ),
        losses_chart=charts.bars(
            list(losses), {"Lost": Series(list(losses.values()), COLOURS[5])}, "Key lost"
        ),
        progress_chart=charts.key_over_time(
            hours, _largest(mission.demand_names, delivered), "Delivered"
        ),
        pools_chart=pools_chart,
    )


def _history(run: RunRecord) -> tuple[Ints, Floats, Floats]:
    """Each slot in which the accounts changed, with its pools by station and its deliveries."""
    mission, accounts = run.mission, run.opening.copy()
    # A report lands as the next slot begins, just before that slot's pairings.
    events: list[tuple[int, Report | Pairing]]
    events = [(mission.slot_at(report.time_ms) + 1, report) for report in run.flight.reports]
    events += [(pairing.slot, pairing) for pairing in run.flight.pairings]
    states = {0: (accounts.pools.sum(axis=0), accounts.delivered.copy())}
    for slot, event in sorted(events, key=lambda entry: entry[0]):
        if isinstance(event, Report):
            accounts.credit(
                mission,
                mission.satellite_index[event.satellite],
                mission.target_index[event.target],
                event.secret_bits * (event.qber <= run.flight.closing.qber_abort),
            )
        else:
            accounts.pair(mission, event)
        states[slot] = accounts.pools.sum(axis=0), accounts.delivered.copy()
    states[mission.slots] = states[max(states)]
    pools, delivered = map(np.array, zip(*states.values(), strict=True))
    return np.array(list(states)), pools, delivered


def _largest(names: Sequence[str], history: Floats) -> dict[str, Floats]:
    peaks = history.max(axis=0)
    kept = np.sort(np.argsort(-peaks, kind="stable")[:_MOST_LINES])  # the timeline's order
    return {names[index]: history[:, index] for index in kept if peaks[index] > 0}
