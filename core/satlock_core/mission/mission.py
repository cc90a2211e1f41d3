"""A mission: the option table, with the names, rules and demands that give it meaning."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from satlock_core.arrays import Floats, Ints
from satlock_core.mission.coverage import AlwaysInView, Coverage
from satlock_core.mission.geometry import Geometry
from satlock_core.mission.objective import OBJECTIVES, Objective
from satlock_core.mission.options import OptionTable
from satlock_core.mission.outages import Outage, in_outage
from satlock_core.mission.relay import RELAYS, RelayRules
from satlock_core.names import ObjectiveName, Relay, Unit
from satlock_core.times import DAY_MS

REVIEW_MS = 3_600_000


@dataclass(frozen=True)
class Rules:
    relay: Relay = "live"
    handover_loss: float = 0.5
    objective: ObjectiveName = "total"
    pool_capacity_bits: int | None = None


@dataclass(frozen=True)
class Demand:
    name: str
    ends: tuple[int, int]
    weight: float = 1.0
    min_bits: float = 0.0
    # Left out of the repr, and so of the digest, which must stay as the first release made it.
    use_bits_per_day: float = field(default=0.0, repr=False)
    stock_bits: float = field(default=0.0, repr=False)
    """The stock as the scenario's window opens. A plan's own is in its opening accounts."""


@dataclass(frozen=True, eq=False)
class Mission:
    name: str
    start_ms: int
    slot_ms: int
    satellites: tuple[str, ...]
    stations: tuple[str, ...]
    terminals: tuple[int, ...]
    """How many options each station can take in one slot."""
    demands: tuple[Demand, ...]
    rules: Rules
    options: OptionTable
    geometry: Geometry | None = None
    """Where the stations and satellites are. A plan from the first release does not say."""

    unit: ClassVar[Unit] = "slot"
    choice_shape: ClassVar[tuple[int, ...]] = ()
    """The shape of one entry in a schedule."""

    @cached_property
    def slots(self) -> int:
        return self.options.slots

    @cached_property
    def end_ms(self) -> int:
        return self.time_ms(self.slots)

    @cached_property
    def relay(self) -> RelayRules:
        return RELAYS[self.rules.relay](self)

    @cached_property
    def objective(self) -> Objective:
        return OBJECTIVES[self.rules.objective](self.weights)

    @cached_property
    def coverage(self) -> Coverage:
        return AlwaysInView(len(self.satellites), len(self.stations), self.slots)

    @cached_property
    def demand_names(self) -> tuple[str, ...]:
        return tuple(demand.name for demand in self.demands)

    @cached_property
    def targets(self) -> tuple[str, ...]:
        return self.relay.targets

    @cached_property
    def satellite_index(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.satellites)}

    @cached_property
    def tles(self) -> dict[str, str]:
        """The element set of each satellite that has one, by name."""
        tles = self.geometry.tles if self.geometry else ()
        return {name: tle for name, tle in zip(self.satellites, tles, strict=False) if tle}

    @cached_property
    def target_index(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.targets)}

    @cached_property
    def ends(self) -> Ints:
        """[demands, 2] Each demand's stations."""
        return np.array([demand.ends for demand in self.demands], dtype=np.int64)

    @cached_property
    def weights(self) -> Floats:
        return np.array([demand.weight for demand in self.demands], dtype=np.float64)

    @cached_property
    def min_bits(self) -> Floats:
        return np.array([demand.min_bits for demand in self.demands], dtype=np.float64)

    @cached_property
    def use_bits_per_day(self) -> Floats:
        return np.array([demand.use_bits_per_day for demand in self.demands], dtype=np.float64)

    @cached_property
    def has_use(self) -> bool:
        return bool(self.use_bits_per_day.any())

    @property
    def use_bits_per_slot(self) -> Floats:
        return self.use_bits_per_day * (self.slot_ms / DAY_MS)

    @property
    def review_ms(self) -> int:
        """The period at each multiple of which stocks are topped up, if key is paired on need."""
        return self.slot_ms * max(1, min(REVIEW_MS // self.slot_ms, self.slots // 24))

    @cached_property
    def digest(self) -> str:
        """A checksum, equal for missions that offer the same choices under the same rules."""
        table = self.options
        digest = hashlib.sha256(
            repr(
                (self.satellites, self.stations, self.terminals, self.demands, self.rules)
            ).encode()
        )
        for array in (table.slot_start, table.target, table.satellites):
            digest.update(array.tobytes())
        if self.has_use:
            digest.update(self.use_bits_per_day.tobytes())
        return digest.hexdigest()[:16]

    def time_ms(self, slot: int) -> int:
        return self.start_ms + slot * self.slot_ms

    def slot_at(self, time_ms: int) -> int:
        return (time_ms - self.start_ms) // self.slot_ms

    @property
    def is_coupled(self) -> bool:
        """Whether a bit's worth to a demand depends on what else the demands get."""
        return self.objective.couples_demands or bool(self.min_bits.any())

    @property
    def timing_matters(self) -> bool:
        """Whether the score depends on when key is paired."""
        return bool(self.rules.pool_capacity_bits) or self.objective.values_timing

    @cached_property
    def busy_slots(self) -> Ints:
        """The slots in which anything can happen.

        They are those with options and those just after, as key is reported and paired. If key is
        paired on need they are all the slots, since stocks need topping up throughout.
        """
        busy = (np.diff(self.options.slot_start) > 0) | self.objective.pairs_on_need
        return np.flatnonzero(np.convolve(busy, np.ones(3))[: self.slots])

    def describe(self, option: int) -> tuple[str, tuple[str, ...], tuple[str, ...]]:
        """Return an option's target, satellites and stations, by name."""
        return (
            self.targets[self.options.target[option]],
            tuple(self.satellites[s] for s in self.options.satellites_of(option)),
            tuple(self.stations[g] for g in self.options.stations_of(option)),
        )

    def best_of_each(self, options: Ints, bits: Floats) -> Floats:
        """Return the sum [targets] of `bits` if each target took its best of `options` in every
        slot, with no regard for who else wants the satellites.
        """
        table = self.options
        options = options[np.lexsort((-bits[options], table.target[options], table.slot[options]))]
        target = table.target[options]
        service = table.slot[options] * len(self.targets) + target
        rank = np.arange(len(options)) - np.searchsorted(service, service)
        kept = rank < self.relay.target_room[target]
        return np.bincount(target[kept], bits[options[kept]], len(self.targets)).astype(np.float64)

    def without(self, outages: Sequence[Outage]) -> "Mission":
        """Return the mission without the options that an outage touches.

        No plan, policy or bound can then have them.
        """
        table = self.options
        start_ms = self.start_ms + table.slot * self.slot_ms
        span = start_ms, start_ms + self.slot_ms
        lost = in_outage(outages, self.stations, table.stations, *span)
        lost |= in_outage(outages, self.satellites, table.satellites, *span)
        return replace(self, options=table.only(~lost))

    def between(self, first: int, end: int) -> "Mission":
        """Return the part of the mission from slot `first` up to slot `end`."""
        return replace(self, start_ms=self.time_ms(first), options=self.options.between(first, end))
