"""The history of the key that each demand's users held in stock during a run."""

from itertools import pairwise
from typing import Any

from satlock_core.mission.mission import Mission
from satlock_core.mission.settlement import Score
from satlock_core.mission.stock import Stock, supplied_share
from satlock_core.times import iso

COLUMNS = (
    "name",
    "use_bits_per_day",
    "supplied_share",
    "longest_dry_s",
    "final_cover_days",
    "served_bits",
)


def dry_spells(history: list[Stock]) -> list[tuple[int, int]]:
    """Return the start and end, in ms, of each time that the stock was empty."""
    spells: list[tuple[int, int]] = []
    for before, after in pairwise(history):
        if dry_ms := round(after.dry_ms - before.dry_ms):
            goes_on = spells and after.dry_spells == before.dry_spells
            spells.append((spells.pop()[0] if goes_on else after.time_ms - dry_ms, after.time_ms))
    return spells


def corners(history: list[Stock]) -> list[tuple[int, float]]:
    """Return the time in ms and the bits at each corner of the stock's graph."""
    emptied = ((start_ms, 0.0) for start_ms, _ in dry_spells(history))
    return sorted([*((one.time_ms, one.bits) for one in history), *emptied], key=lambda at: at[0])


def stock_rows(mission: Mission, score: Score) -> list[dict[str, Any]]:
    """Return a row for each demand that has a use, which says how well it was supplied."""
    rows = []
    for demand, history in score.stocks.items():
        last, spells = history[-1], dry_spells(history)
        rows.append(
            {
                "name": mission.demand_names[demand],
                "use_bits_per_day": last.use_bits_per_day,
                "opening_bits": history[0].bits,
                "served_bits": last.served_bits,
                "supplied_share": supplied_share(history),
                "dry_spells": [{"start": iso(start), "end": iso(end)} for start, end in spells],
                "longest_dry_s": max((end - start for start, end in spells), default=0) / 1000,
                "final_cover_days": last.bits / last.use_bits_per_day,
            }
        )
    return rows
