"""An order: one option that the controller commanded, and that one report answers."""

import hashlib
from typing import NamedTuple

from satlock_core.arrays import Ints
from satlock_core.mission.mission import Mission
from satlock_core.names import Relay
from satlock_core.wire.messages import Command


class Order(NamedTuple):
    time_ms: int
    satellite: str
    """The one that reports."""
    end_ms: int
    id: str
    plan: str
    relay: Relay
    target: str
    partner: str | None
    station_a: str
    station_b: str | None
    expected_bits: int
    """Under a clear sky."""
    capacity_bits: int | None

    @property
    def satellites(self) -> tuple[str, ...]:
        return (self.satellite, self.partner) if self.partner else (self.satellite,)

    @property
    def stations(self) -> tuple[str, ...]:
        return (self.station_a, self.station_b) if self.station_b else (self.station_a,)

    def commands(self) -> list[Command]:
        return [
            Command(
                satellite=satellite,
                time_ms=self.time_ms,
                duration_ms=self.end_ms - self.time_ms,
                relay=self.relay,
                target=self.target,
                satellites=self.satellites,
                stations=self.stations,
                order=self.id,
            )
            for satellite in self.satellites
        ]


def order_id(time_ms: int, satellite: str, target: str) -> str:
    """It follows from the order itself, so it survives a restart, and a disk that is full."""
    return hashlib.sha256(f"{time_ms}\n{satellite}\n{target}".encode()).hexdigest()[:16]


def slot_orders(mission: Mission, plan_id: str, slot: int, chosen: Ints) -> list[Order]:
    time_ms, orders = mission.time_ms(slot), []
    for option in chosen.tolist():
        target, satellites, stations = mission.describe(option)
        orders.append(
            Order(
                time_ms=time_ms,
                satellite=satellites[0],
                end_ms=mission.time_ms(slot + 1),
                id=order_id(time_ms, satellites[0], target),
                plan=plan_id,
                relay=mission.rules.relay,
                target=target,
                partner=satellites[1] if satellites[1:] else None,
                station_a=stations[0],
                station_b=stations[1] if stations[1:] else None,
                expected_bits=int(mission.options.bits[option]),
                capacity_bits=mission.rules.pool_capacity_bits,
            )
        )
    return orders
