"""The controllers' snapshots as the body of the console's page."""

from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from satlock.console.poller import Snapshot
from satlock.results.formatting import Unit, duration, key_unit, time_unit
from satlock.results.picture import Picture, devices_in_words, outcome_of
from satlock.results.reports.page import TEMPLATES
from satlock.results.reports.world_map import WorldMap, ground_track
from satlock.results.spool_words import age_in_words, request_in_words
from satlock_core.times import DAY_MS, LAST_MS, iso
from satlock_core.wire.alarms import describe, most_urgent_first
from satlock_core.wire.messages import Link, Overview, Status

_FRESH_SKY_MS = 600_000
_MOST_TRACKS = 8
_TRACK_MS = np.arange(-10, 31) * 60_000.0
_NOW = 10  # its place in a track
_HOUR_MS = 3_600_000
_SPANS_H = 1, 2, 4, 8, 12, 24, 48
_LINKS_IN_SPAN = 3
_MOST_NAMED = 6  # of the things that one alarm is about
_MOST_ROWS = 8
_MOST_DEVICES = 24  # of each kind


class StationRow(NamedTuple):
    """One station, as the page shows it."""

    name: str
    sky: str
    sky_note: str
    out_of_service: bool
    now: list[Link]
    coming: list[tuple[Link, str]]
    """The links to come, each with the word "ordered" or "planned"."""


@lru_cache(maxsize=1)
def render(*snapshots: Snapshot) -> str:
    """Return the HTML of the page's body. A satellite that is out of reach counts as last heard."""
    answers = {one.address: (one.status, one.overview) for one in snapshots if one.status}
    template = TEMPLATES.get_template("console.html")
    fleet = snapshots if len(snapshots) > 1 else ()
    trouble = snapshots[0].trouble
    if fleet:
        trouble = "no controller answers" if all(one.trouble for one in fleet) else ""
    if not answers:
        return template.render(status=None, trouble=trouble, fleet=fleet)
    picture = Picture.of(answers)
    status, overview, now_ms = picture.status, picture.overview, picture.status.time_ms
    silent = {one.name for one in picture.devices if one.kind == "sensor" and one.trouble}
    stations = [_station(name, status, overview, name in silent) for name in overview.stations]
    coming = sorted((one for at in stations for one in at.coming), key=lambda one: one[0].start_ms)
    needed_ms = max((link.end_ms for link, _ in coming[:_LINKS_IN_SPAN]), default=now_ms) - now_ms
    span_h = next((hours for hours in _SPANS_H if hours * _HOUR_MS >= needed_ms), _SPANS_H[-1])
    step_ms = span_h * _HOUR_MS // 4
    aged = (one for one in fleet if one.status and (one.trouble or one.status.spools))
    return template.render(
        status=status,
        trouble=trouble,
        fleet=fleet,
        picture=picture,
        recent=[(one, outcome_of(one, status.qber_abort)) for one in overview.recent[:_MOST_ROWS]],
        devices_in_words=devices_in_words,
        most_rows=_MOST_ROWS,
        most_devices=_MOST_DEVICES,
        overview=overview,
        stations=stations,
        coming=coming,
        span_ms=span_h * _HOUR_MS,
        ticks_ms=range(now_ms + -now_ms % step_ms, now_ms + span_h * _HOUR_MS, step_ms),
        map=_map(overview, stations, now_ms) if overview.sites else None,
        utc=lambda time_ms: iso(int(time_ms) // 1000 * 1000)[:19].replace("T", " "),
        duration=duration,
        age=time_unit(1000 * one.age_s for one in aged),
        time_left=time_unit(link.end_ms - now_ms for at in stations for link in at.now),
        time_until=time_unit(at.coming[0][0].start_ms - now_ms for at in stations if at.coming),
        covers=_durations(DAY_MS * one.cover_days for one in status.stocks),
        ended=_durations(now_ms - one.end_ms for one in overview.recent[:_MOST_ROWS]),
        waited=_durations(now_ms - one.ordered_ms for one in status.on_their_way[:_MOST_ROWS]),
        units=_units,
        alarms=_alarms(status),
        LAST_MS=LAST_MS,
        age_in_words=age_in_words,
        request_in_words=request_in_words,
    )


def _durations(spans_ms: Iterable[float]) -> list[str]:
    """Return a column of spans of time in words, all in one unit."""
    column = [max(0, span_ms) for span_ms in spans_ms]
    return list(map(time_unit(column), column))


def _units(rows: Sequence[object], *fields: str) -> list[Unit]:
    """Return the unit for the rows' amounts of key in each field."""
    return [key_unit(getattr(row, field) for row in rows) for field in fields]


def _alarms(status: Status) -> Iterator[tuple[str, str, str]]:
    """Yield each alarm's name, severity and words, less what the page's notices already say."""
    noticed = {notice.detail for notice in status.unacknowledged}
    for name in most_urgent_first(status.alarms):
        about = [one for one in status.alarms[name] if one not in noticed]
        if more := about[_MOST_NAMED:]:
            about[_MOST_NAMED:] = [f"and {len(more)} more"]
        row = describe(name)
        yield name, row.severity, ": ".join(filter(None, (row.meaning, ", ".join(about))))


def _station(name: str, status: Status, overview: Overview, is_silent: bool) -> StationRow:
    now_ms, sky, note = status.time_ms, "unknown", "not heard"
    if reading := overview.sky.get(name):
        taken_ms, clear = reading
        age_ms = now_ms - taken_ms
        sky = note = "clear" if clear else "cloud"
        if age_ms > _FRESH_SKY_MS or is_silent:
            sky, note = "unknown", f"{note} {duration(age_ms)} ago"
    ordered = [link for link in overview.ordered if link.station == name]
    coming = [(link, "ordered") for link in ordered if link.start_ms > now_ms]
    coming += [
        (link, "planned")
        for link in overview.planned
        if link.station == name and not any(_clash(link, other) for other in overview.ordered)
    ]
    return StationRow(
        name,
        sky,
        note,
        any(one.name == name and one.start_ms <= now_ms for one in status.outages),
        [link for link in ordered if link.start_ms <= now_ms],
        sorted(coming, key=lambda one: one[0].start_ms),
    )


def _clash(a: Link, b: Link) -> bool:
    """Return whether two links need one satellite at once, which makes a planned one void."""
    return a.satellite == b.satellite and a.start_ms < b.end_ms and b.start_ms < a.end_ms


def _map(overview: Overview, stations: list[StationRow], now_ms: int) -> WorldMap:
    world = WorldMap(overview.sites)
    busy_first = [link.satellite for link in overview.ordered + overview.planned]
    names = [name for name in dict.fromkeys([*busy_first, *overview.tles]) if name in overview.tles]
    places = {}
    for rank, name in enumerate(names):
        tracked = rank < _MOST_TRACKS
        track = ground_track(overview.tles[name], now_ms + (_TRACK_MS if tracked else np.zeros(1)))
        if len(track):
            places[name] = track[_NOW if tracked else 0]
            world.add_satellite(name, places[name])
            if tracked:
                world.add_track(name, track)
    for station in stations:
        world.add_station(station.name, station.sky, station.sky_note)
        for link in station.now:
            if link.satellite in places:
                world.add_link(station.name, places[link.satellite])
    return world
