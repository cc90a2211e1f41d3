"""The option table of a mission in slots: each downlink, or each live path."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from satlock_core import limits
from satlock_core.arrays import NONE, Floats, Ints, join
from satlock_core.errors import InputError
from satlock_core.mission.mission import Demand, Mission
from satlock_core.mission.options import OptionTable
from satlock_world.orbits.ephemeris import Orbit
from satlock_world.orbits.geometry import crosslink_km
from satlock_world.passes.downlinks import Downlinks, find_downlinks
from satlock_world.scenario.scenario import Scenario


class _Rows(NamedTuple):
    slot: Ints
    target: Ints
    satellites: Ints
    stations: Ints
    transmittance: Floats
    bits: Floats


def with_slot_options(mission: Mission, scenario: Scenario, satellites: list[Orbit]) -> Mission:
    options_of = {"live": _live, "stored": _stored}[mission.rules.relay]
    parts: list[_Rows] = []
    count = 0
    for downlinks in find_downlinks(scenario, satellites):
        for rows in options_of(scenario, downlinks, mission.demands):
            parts.append(rows)
            count += len(rows.bits)
            check_size(scenario, count, downlinks.end_slot)
    return replace(mission, options=_table(parts, scenario.slots))


def check_size(scenario: Scenario, count: int, slots_done: int) -> None:
    """Refuse at the limit, or as soon as the slots so far show that it will be passed by far."""
    projected = count * scenario.slots // slots_done
    if count > limits.OPTIONS or (count > limits.OPTIONS / 20 and projected > 3 * limits.OPTIONS):
        raise InputError(
            f"{scenario.name}: about {projected:,} options or more exceed the limit of "
            f"{limits.OPTIONS:,}; shorten duration_s, or use fewer satellites or demands"
        )


def _stored(
    scenario: Scenario, downlinks: Downlinks, demands: tuple[Demand, ...]
) -> Iterator[_Rows]:
    none, whole = np.full(len(downlinks.bits), NONE), np.ones(len(downlinks.bits))
    yield _Rows(
        downlinks.slot,
        downlinks.station,
        np.stack([downlinks.satellite, none], axis=1),
        np.stack([downlinks.station, none], axis=1),
        np.stack([downlinks.transmittance, whole, whole], axis=1),
        downlinks.bits,
    )


def _live(scenario: Scenario, downlinks: Downlinks, demands: tuple[Demand, ...]) -> Iterator[_Rows]:
    """Join each downlink to one end with each to the other. The weakest link sets the bits."""
    at_station = [np.flatnonzero(downlinks.station == g) for g in range(len(scenario.stations))]
    for target, demand in enumerate(demands):
        at_a, at_b = (at_station[end] for end in demand.ends)
        i, j = join(downlinks.slot[at_a], downlinks.slot[at_b])
        a, b = at_a[i], at_b[j]
        direct = downlinks.satellite[a] == downlinks.satellite[b]
        range_km, clears = crosslink_km(downlinks.position_km[a], downlinks.position_km[b])
        eta = np.where(direct, 1.0, scenario.link.crosslink(range_km))
        crossing = scenario.link.key_bits(eta[:, None], np.full((len(a), 1), scenario.slot_s))
        bits = np.minimum(downlinks.bits[a], downlinks.bits[b])
        bits = np.where(direct, bits, np.minimum(bits, np.floor(crossing) * clears))
        kept = bits > 0
        a, b, direct, eta, bits = a[kept], b[kept], direct[kept], eta[kept], bits[kept]
        second = np.where(direct, NONE, downlinks.satellite[b])
        yield _Rows(
            downlinks.slot[a],
            np.full(len(a), target),
            np.stack([downlinks.satellite[a], second], axis=1),
            np.tile(demand.ends, (len(a), 1)),
            np.stack([downlinks.transmittance[a], downlinks.transmittance[b], eta], axis=1),
            bits,
        )


def _table(parts: list[_Rows], slots: int) -> OptionTable:
    columns: list[Any] = [np.concatenate(column) for column in zip(*parts, strict=True)]
    rows = _Rows(*columns)
    order = np.lexsort((rows.satellites[:, 0], rows.satellites[:, 1], rows.target, rows.slot))
    slot_start = np.searchsorted(rows.slot[order], np.arange(slots + 1))
    return OptionTable(slot_start, *(column[order] for column in columns[1:]))
