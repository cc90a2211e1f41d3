"""The timeline of contacts: a row per terminal on the ground, and per kind of fault.

Satellites differ by colour and number, so that more of them add no rows.
"""

import numpy as np

from satlock.results.contacts.run_record import ContactRecord
from satlock.results.reports.timeline import Axis, Layout, Mark, numbered, room_px
from satlock.results.units import amount, clock, date_and_clock
from satlock_core.times import iso

_CLOUD, _LEFT_OUT, _PALE = "#d5d9dd", "#555", "66"
_WIDEST_PX_PER_MINUTE = 40
_NARROWEST_PX_PER_MINUTE, _NUMBERED_PX_PER_MINUTE = 2.5, 10
_DIGIT_PX = 6


def lay_out(run: ContactRecord) -> Layout:
    mission, passes, contacts = run.mission, run.mission.passes, run.flight.chosen
    good = mission.options.bits > 0
    showing = np.zeros(mission.slots, dtype=bool)
    for start, end in np.concatenate([run.unused.whole_passes[good], contacts])[:, 2:]:
        showing[start:end] = True
    shown, keys = np.flatnonzero(showing), numbered(np.unique(contacts[:, 0]).tolist())
    if len(keys) == 1:
        keys = {satellite: key._replace(text="") for satellite, key in keys.items()}
    narrowest = _NUMBERED_PX_PER_MINUTE if len(keys) > 1 else _NARROWEST_PX_PER_MINUTE
    limits_px = np.array([narrowest, _WIDEST_PX_PER_MINUTE]) * mission.slot_ms / 60_000
    axis = Axis(mission, shown, float(np.clip(room_px(shown) / max(1, len(shown)), *limits_px)))

    def new_row(station: int) -> list[Mark]:
        cloud = axis.spans(~run.sky[:, station], _CLOUD, "Cloud")
        return [mark._replace(y=0, height=20) for mark in cloud]

    terminals = [[new_row(station)] for station in range(len(mission.stations))]
    for p, (_, why) in run.unused.reasons.items():
        if good[p]:
            first, offered = int(passes.first[p]), amount(mission.options.bits[p])
            title = f"{mission.satellites[passes.satellite[p]]}, "
            title += f"{date_and_clock(iso(mission.time_ms(first)))}, {offered} if clear: {why}"
            mark = axis.mark(first, passes.end[p], _LEFT_OUT, title)
            terminals[passes.station[p]][0].append(mark._replace(y=17, height=2))

    free_from = [[0] for _ in mission.stations]
    for index in np.argsort(contacts[:, 2], kind="stable"):
        (satellite, station, start, end), row = contacts[index].tolist(), run.contacts[index]
        if min(free_from[station]) > start:
            free_from[station].append(0)
            terminals[station].append(new_row(station))
        terminal = next(n for n, free in enumerate(free_from[station]) if free <= start)
        free_from[station][terminal] = end
        key, locked = keys[satellite], min(end, start + mission.setup_slots[station])
        title = f"{row['satellite']}, {date_and_clock(row['start'])} to {clock(row['end'])}: "
        title += amount(row["delivered_bits"])
        marks = [axis.mark(start, end, key.fill + _PALE, title)]
        if locked < end:
            mark = axis.mark(locked, end, key.fill, title)
            marks.append(
                mark._replace(text=key.text * int(mark.width >= _DIGIT_PX * len(key.text)))
            )
        terminals[station][terminal] += [mark._replace(height=15) for mark in marks]

    rows = [
        (name, row) for name, own in zip(mission.stations, terminals, strict=True) for row in own
    ]
    tenth_minute = (mission.start_ms + shown * mission.slot_ms) % 600_000 < mission.slot_ms
    return Layout(
        width=axis.width,
        rows=rows + axis.fault_rows(run.trial.faults),
        ticks=axis.ticks(shown[tenth_minute | (np.diff(shown, prepend=-2) > 1)]),
        gaps=axis.gaps,
        legend=[(mission.satellites[satellite], key) for satellite, key in keys.items()],
        unused_satellites=len(mission.satellites) - len(keys),
    )
