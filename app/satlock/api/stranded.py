"""The key that a new plan would leave unused, since the ledger keeps key by name."""

import difflib
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence

from satlock.results.formatting import amount
from satlock_core.mission.mission import Mission
from satlock_core.wire.messages import Status

_MOST_NAMED = 5
_KEPT = "It stays in the ledger, and a plan with the old name can use it"


def stranded_key(found: Status, mission: Mission, *, renamed_only: bool = False) -> list[str]:
    """Return a warning for each name under which a controller holds key that a mission cannot use.

    The status must list the pools. With `renamed_only`, a name that has no likely successor is
    passed over, as it is for a patch, after which the other plans resume.
    """
    satellites: Counter[str] = Counter()
    stations: Counter[str] = Counter()
    for pool in found.pools:
        if pool.satellite not in mission.satellite_index:
            satellites[pool.satellite] += pool.left_bits
        else:
            stations[pool.station] += pool.left_bits
    stocks = {stock.demand: stock.bits + stock.pending_bits for stock in found.stocks}
    old_satellites = {pool.satellite for pool in found.pools}
    old_stations = {pool.station for pool in found.pools}
    old_demands = {*stocks, *found.demands, *found.progress}
    kinds = (
        ("satellite", "on board", satellites, mission.satellites, old_satellites),
        ("station", "in pools for", stations, mission.stations, old_stations),
        ("demand", "in the stock of", stocks, mission.demand_names, old_demands),
    )
    warnings = [
        f"{amount(bits)} {place} {name!r} would be stranded, since the plan has no such {kind}"
        + _successor_in_words(likely, new)
        + f" {_KEPT}."
        for kind, place, held, names, known in kinds
        for name, bits, likely, new in _lost_names(held, names, known)
        if likely or not renamed_only
    ]
    waited_for = {name for one in found.on_their_way for name in one.waits_for}
    warnings += [
        f"deliveries wait for {name!r}, which the plan does not have; keep that device running "
        "under its old name until they have arrived"
        for name in sorted(waited_for - {*mission.stations, *mission.satellites})
        if not renamed_only
    ]
    return warnings if renamed_only else [*warnings, *_unpairable(stations, mission)]


def _lost_names(
    held: Mapping[str, int], names: Sequence[str], known: Collection[str]
) -> Iterator[tuple[str, int, str | None, list[str]]]:
    """Yield each name that holds key and is gone, its bits, its likely match and the new names."""
    gone = sorted(name for name in known if name not in names)
    new = [name for name in names if name not in known]
    folded = {name.casefold(): name for name in new}
    for name in gone:
        if bits := held.get(name, 0):
            alike = difflib.get_close_matches(name.casefold(), folded, n=1)
            alike = alike or [one for one in folded if name.casefold() in one]
            only = new[0] if len(new) == len(gone) == 1 else None
            yield name, bits, folded[alike[0]] if alike else only, new


def _successor_in_words(likely: str | None, new: list[str]) -> str:
    if likely:
        return f"; was it renamed to {likely!r}?"
    if not new:
        return "."
    more = ", ..." if len(new) > _MOST_NAMED else ""
    return f"; was it renamed to one of {', '.join(map(repr, new[:_MOST_NAMED]))}{more}?"


def _unpairable(stations: Mapping[str, int], mission: Mission) -> Iterator[str]:
    """Yield a warning for each station that the mission keeps, and pairs no key for."""
    ends = {mission.stations[end] for demand in mission.demands for end in demand.ends}
    for name, bits in sorted(stations.items()):
        if bits and name in mission.stations:
            stranded = f"{amount(bits)} in pools for {name!r} would be stranded, since"
            if name not in mission.relay.pooled_stations:
                yield f"{stranded} live relay uses no pools. It stays in the ledger."
            elif name not in ends:
                yield f"{stranded} no demand of the plan has that station. It stays in the ledger."
