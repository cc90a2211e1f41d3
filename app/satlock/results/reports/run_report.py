"""The report of one run."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from satlock.results import caveats, run_text, stock_history
from satlock.results.reports import charts
from satlock.results.reports.charts import COLOURS, GREY, Series
from satlock.results.reports.gantt import GanttChart
from satlock.results.reports.page import write_json, write_report
from satlock.results.reports.world_map import WorldMap, ground_track
from satlock.results.run_record import RunRecord
from satlock.results.tables import DOWNLINKED, Table
from satlock_core.arrays import Floats, Ints
from satlock_core.contacts.contact import Contact, Contacts
from satlock_core.files.writing import write_whole
from satlock_core.mission.accounts import Pairing
from satlock_core.wire.messages import Pool

_MOST_LINES = 14
_MOST_TRACKS = 200
_DEMAND_COLUMNS = (
    "name",
    "delivered_bits",
    "scored_bits",
    "hindsight_bits",
    "shortfall_bits",
    "why_nothing",
)


def write_run(run: RunRecord, folder: Path, template: str, gantt: GanttChart) -> None:
    """Write run.json, trace.jsonl, report.html and the report's tables into a folder."""
    record, mission = run.record(), run.mission
    write_json(folder / "run.json", record)
    write_whole(folder / "trace.jsonl", "".join(run.flight.trace.lines()).encode())
    demands, losses = record["demands"], record["losses_bits"]
    tables: dict[str, Table] = {
        "demands": (_DEMAND_COLUMNS, demands),
        **run.tables(),
        "losses": (
            ("cause", "bits"),
            [{"cause": cause, "bits": bits} for cause, bits in losses.items()],
        ),
    }
    slots, pools, delivered = _accounts_over_time(run)
    hours = slots * mission.slot_ms / 3.6e6
    pools_chart = None
    if mission.relay.pooled_stations:
        tables["pools"] = (
            list(Pool.model_fields),
            [pool.model_dump() for pool in run.flight.closing.pools],
        )
        tables["pairings"] = ("slot", "satellite", "demand", "bits"), record["pairings"]
        pools_chart = charts.key_over_time(hours, _largest(mission.stations, pools), "Key on board")
    stock_figure = stocks_table = None
    if mission.has_use:
        from satlock.results.reports.stock_chart import stock_chart  # slow to import

        tables["stocks"] = stock_history.COLUMNS, record["stocks"]
        stocks_table = run_text.stocks_table(record)
        shown = list(run.score.stocks.items())[:_MOST_LINES]
        stock_figure = stock_chart({mission.demand_names[k]: history for k, history in shown})
    write_report(
        folder,
        template,
        tables,
        run=record,
        objective=mission.objective,
        demands_table=run_text.demands_table(record, mission.objective),
        demands_notes=run_text.demands_notes(record, mission.objective),
        no_key=caveats.no_key(record),
        link=run.trial.ground.scenario.link,
        stocks_table=stocks_table,
        checks=run.verdict.meanings,
        shows_equal_key=run.shows_equal_key,
        gantt=gantt,
        map=_map(run),
        DOWNLINKED=DOWNLINKED,
        most_tracks=_MOST_TRACKS,
        most_lines=_MOST_LINES,
        demands_chart=charts.bars(
            mission.demand_names,
            {
                heading: Series([row[key] for row in demands], colour)
                for (heading, key), colour in zip(
                    run_text.KEY_COLUMNS.items(), (COLOURS[0], COLOURS[4], GREY), strict=True
                )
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
        stock_figure=stock_figure,
    )


def _accounts_over_time(run: RunRecord) -> tuple[Ints, Floats, Floats]:
    """Return the slots that changed the accounts, and the pools and deliveries after each.

    The pools are [changes, stations], and the deliveries are [changes, demands].
    """
    mission, accounts = run.mission, run.opening.copy()
    # Key lands as a slot begins, just before that slot's pairings.
    events = [*zip(*(part.tolist() for part in run.reported()), strict=True), *run.flight.pairings]
    states = {0: (accounts.pools.sum(axis=0), accounts.delivered.copy())}
    for event in sorted(events, key=lambda event: event[0]):
        if isinstance(event, Pairing):
            accounts.pair(mission, event)
        else:
            accounts.credit(mission, *event[1:])
        states[event[0]] = accounts.pools.sum(axis=0), accounts.delivered.copy()
    states[mission.slots] = states[max(states)]
    pools, delivered = map(np.array, zip(*states.values(), strict=True))
    return np.array(list(states)), pools, delivered


def _largest(names: Sequence[str], history: Floats) -> dict[str, Floats]:
    """Return the columns of a history that peak highest, by name, without any that stay at zero."""
    peaks = history.max(axis=0)
    kept = np.sort(np.argsort(-peaks, kind="stable")[:_MOST_LINES])  # the Gantt chart's order
    return {names[index]: history[:, index] for index in kept if peaks[index] > 0}


def _map(run: RunRecord) -> WorldMap | None:
    """Return a map of where each satellite was while it served, or None with no geometry."""
    mission = run.trial.as_planned
    if mission.geometry is None:
        return None
    sites = zip(mission.stations, mission.geometry.sites, strict=True)
    world = WorldMap({name: (site.latitude_deg, site.longitude_deg) for name, site in sites})
    for name, clear in zip(mission.stations, run.sky.mean(axis=0), strict=True):
        world.add_station(name, "clear" if clear >= 0.5 else "cloud", f"clear {clear:.0%}")
    served = list(_LINKS[mission.unit](run))
    for link in served[:: -(-len(served) // _MOST_TRACKS) or 1]:
        name, station = mission.satellites[link.satellite], mission.stations[link.station]
        times_ms = np.linspace(mission.time_ms(link.start), mission.time_ms(link.end), 9)
        if name in mission.tles and len(track := ground_track(mission.tles[name], times_ms)):
            world.add_track(f"{name} to {station}", track)
            world.add_link(station, track[len(track) // 2])
    return world


def _links_of_contacts(run: RunRecord) -> Iterator[Contact]:
    yield from Contacts.of(run.flight.chosen).each()


def _links_of_slots(run: RunRecord) -> Iterator[Contact]:
    """Yield each link between a satellite and a station as a contact one slot long."""
    table = run.mission.options
    for option in run.flight.chosen:
        satellites, slot = table.satellites_of(option), int(table.slot[option])
        ends = zip((satellites[0], satellites[-1]), table.stations_of(option), strict=False)
        for satellite, station in ends:
            yield Contact(satellite, station, slot, slot + 1)


_LINKS = {"contact": _links_of_contacts, "slot": _links_of_slots}
