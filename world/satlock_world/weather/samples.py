"""The rows that readers give, and how one site's become a record."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from satlock_core.arrays import Bools, Floats, Ints
from satlock_core.errors import InputError, warn
from satlock_core.files.tally import Tally
from satlock_core.times import DAY_S
from satlock_world.parsing.repeats import numbered
from satlock_world.weather.cloud_record import CloudRecord, Means, Place, iso_s
from satlock_world.weather.sampling import HOUR_S

_TOLERATED_LOSS = 0.05
# What an overcast sky in fractions, oktas (or fog) and tenths comes to when it is read as percent.
_MISREAD_FULLS = 0.01, 0.08, 0.09, 0.1
_MISREAD_S, _MISREAD_SAMPLES, _STUCK_S = 10 * DAY_S, 48, 90 * DAY_S


@dataclass(frozen=True, eq=False)
class Samples:
    """The rows of one table or log, of any number of sites."""

    time_s: Floats
    cover: Floats
    """The cover from 0 to 1, or NaN where the sky was not observed."""
    where: Callable[[int], str | None] = lambda _: None
    """Gives a row's place in the file, such as "line 12"."""
    why: Callable[[int], str] = lambda _: "no cloud cover"
    """Gives the reason why a row has no cover."""
    chance: Floats | None = None
    """An ensemble's share of blocked members. Its cover is then their median."""
    low_cloud_only: Bools | None = None
    """Whether a report says nothing of high cloud, as with METAR's CAVOK and NSC."""
    means: Means | None = None
    """Set if the file shows that each is a month's mean, or that of the day that starts then."""
    report_layers: Callable[[Collection[str]], None] | None = None
    """Reports the tally of the file's layers, once the stations to be used are known."""
    tolerated_clashes: float = 0.0
    """The share of rows that may repeat a time with another cover, and bring no warning."""


class Series(NamedTuple):
    """One site's rows among some samples."""

    station: str
    place: Place | None
    samples: Samples
    rows: Ints

    @property
    def time_s(self) -> Floats:
        return self.samples.time_s[self.rows]

    @property
    def cover(self) -> Floats:
        return self.samples.cover[self.rows]

    @property
    def chance(self) -> Floats:
        chance = self.samples.chance
        return np.full(len(self.rows), np.nan) if chance is None else chance[self.rows]

    def only(self, wanted: Bools) -> "Series":
        return self._replace(rows=self.rows[wanted])


def record_of(parts: list[Series], source: str, tally: Tally) -> CloudRecord:
    """Return the record of samples in any order, and complete and report their file's tally.

    Of two samples for one time, the cloudier counts.
    """
    if all(np.isnan(part.cover).all() for part in parts):
        raise InputError(f"{source}: none of its {row_count(parts)} rows gives a cloud cover")
    time_s, cover, chance, earliest = _merged(parts, source, tally)
    if report_layers := parts[0].samples.report_layers:
        report_layers({part.station for part in parts})
    lows = (low[p.rows].sum() for p in parts if (low := p.samples.low_cloud_only) is not None)
    if (low_only := sum(lows) / len(time_s)) >= 0.1:
        warn(
            f"{source}: {min(low_only, 1):.0%} of its reports say CAVOK or NSC, which count as "
            "clear but allow any cloud above 5,000 ft, so the record may be too clear"
        )
    said = earliest.means
    # A report tells the sky of one moment, however seldom it comes.
    if means := None if report_layers else _means(time_s, said):
        warn(
            f"{source}: holds {means} means, or values as far apart, and these give no "
            "blocked share: a mean hides the clear and the overcast hours within it, so its "
            "shares, nights and persistence may be far out; download hourly values"
        )
    elif not report_layers:
        _warn_of_low_spell(time_s, cover, source)
    return CloudRecord(
        source,
        time_s,
        cover,
        place=next((part.place for part in parts if part.place), None),
        chance=None if np.isnan(chance).any() else chance,
        means=means,
        held=bool(means and said) and (said == "daily" or on_firsts(time_s[:1])),
    )


def row_count(parts: Iterable[Series]) -> int:
    return sum(len(part.rows) for part in parts)


def _merged(
    parts: list[Series], source: str, tally: Tally
) -> tuple[Floats, Floats, Floats, Samples]:
    """Return each observed time, its cover and its chance, and the samples that have the first."""
    time_s = np.concatenate([part.time_s for part in parts])
    cover = np.concatenate([part.cover for part in parts])
    rising = (np.diff(time_s) > 0).all()
    # At each time the cloudiest comes first, and NaN last.
    order = np.arange(len(time_s)) if rising else np.lexsort((-cover, time_s))
    firsts = np.flatnonzero(np.diff(time_s[order], prepend=-np.inf))
    chance = np.fmax.reduceat(np.concatenate([part.chance for part in parts])[order], firsts)
    if len(firsts) < len(order):
        cloudiest = np.repeat(cover[order[firsts]], np.diff(firsts, append=len(order)))
        _warn_of_clashes(time_s[order[cover[order] < cloudiest]], parts, source)
    counted = np.zeros(len(order), bool)
    counted[order := order[firsts]] = True
    ends = np.cumsum([len(part.rows) for part in parts])
    _count(parts, np.split(counted, ends[:-1]), tally)
    observed = ~np.isnan(cover[order])
    used = order[observed]
    earliest = parts[ends.searchsorted(used[0], "right")].samples
    return time_s[used], cover[used], chance[observed], earliest


def _warn_of_clashes(time_s: Floats, parts: list[Series], source: str) -> None:
    """Warn of the times of rows that lose to a cloudier one."""
    samples = parts[0].samples
    if len(time_s) > samples.tolerated_clashes * row_count(parts):
        advice = (
            "keep one station to a file, and reports without dates in the order of their times"
            if samples.report_layers
            else "if a column holds the site or the hour, name it in columns under [weather] "
            "(--site-column, --time-column)"
        )
        warn(
            f"{source}: {len(time_s):,} of its rows repeat a time with another cover, first "
            f"{np.datetime64(int(time_s[0] // 60), 'm')}Z, and the cloudier counts; {advice}"
        )


def _warn_of_low_spell(time_s: Floats, cover: Floats, source: str) -> None:
    """Warn of a part of a record that is in a smaller unit than the rest, or is from a dead sensor.

    A desert has long clear spells too, but their values do not crowd at another unit's overcast.
    """
    low = cover <= max(_MISREAD_FULLS)
    spells = np.flatnonzero(np.diff(low, prepend=False, append=False)).reshape(-1, 2)
    for start, end in [] if low.all() else spells[np.diff(spells)[:, 0] >= _MISREAD_SAMPLES]:
        spell, long_s = cover[start:end], time_s[end - 1] - time_s[start]
        top = spell.max()
        crowded = top in _MISREAD_FULLS and np.mean(spell > 0.85 * top) > 0.05
        misread = crowded and long_s >= _MISREAD_S and len(np.unique(spell)) > 3
        if misread or (not top and long_s >= _STUCK_S):
            warn(
                f"{source}: its cover never passes {top:.0%} from {iso_s(time_s[start])} to "
                f"{iso_s(time_s[end - 1])}, so the record may be too clear; check that part "
                f"for {'another unit' if misread else 'a dead sensor'}"
            )
            return


def _count(parts: list[Series], counted: list[Bools], tally: Tally) -> None:
    """Report the tally. One sample of each time is `counted`, and is lost if it has no cover."""
    for part, own in zip(parts, counted, strict=True):
        lost = part.rows[own & np.isnan(part.cover)].tolist()
        tally.use(int(own.sum()) - len(lost))
        firsts, reason = numbered(map(part.samples.why, lost))
        for first, count in zip(firsts, np.bincount(reason).tolist(), strict=True):
            tally.lose(part.samples.why(lost[first]), part.samples.where(lost[first]), count)
    for (_, _, samples, rows), own in zip(parts, counted, strict=True):
        if len(repeats := rows[~own]):
            place = samples.where(repeats[0]) if np.isnan(samples.cover[repeats[0]]) else None
            tally.skip("a repeated time", place, len(repeats))
    tally.report(_TOLERATED_LOSS, "its cloud may not be typical of the whole time")


def on_firsts(time_s: Floats) -> bool:
    """Return whether every time is on the first day of a month."""
    days = np.floor(time_s / DAY_S).astype("datetime64[D]")
    return bool((days == days.astype("datetime64[M]")).all())


def _means(time_s: Floats, said: Means | None) -> Means | None:
    """Return what kind of means a record holds, from what its file said and from its times."""
    if len(time_s) < 2 or said == "monthly":
        return said
    step_s = np.median(np.diff(time_s))
    # Monthly means by hour of the day are hourly, but all on the first of their month.
    firsts = on_firsts(time_s) and len(np.unique(time_s // DAY_S)) > 2
    if firsts or step_s >= 28 * DAY_S:
        return "monthly"
    return "daily" if step_s >= DAY_S - HOUR_S else None
