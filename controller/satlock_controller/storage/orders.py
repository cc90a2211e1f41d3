"""Orders, each one option or contact that the controller commanded and one report answers."""

import hashlib
from typing import NamedTuple

from satlock_controller.decision.in_force import InForce
from satlock_controller.decision.state import Choice, as_in_force, as_indexes
from satlock_core.arrays import Ints
from satlock_core.contacts.mission import ContactMission
from satlock_core.mission.mission import Mission
from satlock_core.names import Relay
from satlock_core.wire.messages import Command

_MOST_BITS = 2**62  # fits the ledger's integers


class Order(NamedTuple):
    time_ms: int
    satellite: str
    """The satellite that reports."""
    end_ms: int
    id: str
    plan: str
    relay: Relay
    target: str
    partner: str | None
    station_a: str
    station_b: str | None
    expected_bits: int
    """The key that a clear sky should give."""
    capacity_bits: int | None
    setup_ms: int | None = None
    """A contact's setup time, or None for an order of one slot.

    A contact's end is revised as it goes, and equals its start if it was withdrawn.
    """
    estimated_bits: int | None = None
    """The key that a contact should have made so far, by the sky that was seen."""
    best_night_bits: int = 0
    """The most key that scatter in the loss could give a contact."""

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
    """Return an id that follows from the order itself, so it survives a restart or a full disk."""
    return hashlib.sha256(f"{time_ms}\n{satellite}\n{target}".encode()).hexdigest()[:16]


def orders_of(mission: Mission, plan_id: str, slot: int, chosen: Choice) -> list[Order]:
    """Return the orders that carry out a choice, in either unit."""
    if isinstance(mission, ContactMission):
        return _contact_orders(mission, plan_id, as_in_force(chosen))
    return slot_orders(mission, plan_id, slot, as_indexes(chosen))


def _contact_orders(mission: ContactMission, plan_id: str, in_force: InForce) -> list[Order]:
    passes, orders = mission.passes, []
    for contact, bits in zip(in_force.contacts.each(), in_force.key_bits.tolist(), strict=True):
        satellite, station = (
            mission.satellites[contact.satellite],
            mission.stations[contact.station],
        )
        slots = contact.in_slots(mission)
        ours = (passes.satellite == contact.satellite) & (passes.station == contact.station)
        ours &= (passes.end > slots.start) & (mission.earliest_start <= slots.end)
        best_night_bits = sum(map(mission.best_night_bits, ours.nonzero()[0].tolist()))
        orders.append(
            Order(
                time_ms=contact.start_ms,
                satellite=satellite,
                end_ms=contact.end_ms,
                id=order_id(contact.start_ms, satellite, station),
                plan=plan_id,
                relay="stored",
                target=station,
                partner=None,
                station_a=station,
                station_b=None,
                expected_bits=int(mission.options.bits[ours].max(initial=bits)),
                capacity_bits=mission.rules.pool_capacity_bits,
                setup_ms=int(mission.setup_slots[contact.station]) * mission.slot_ms,
                estimated_bits=int(bits),
                best_night_bits=int(min(best_night_bits, _MOST_BITS)),
            )
        )
    return orders


def slot_orders(mission: Mission, plan_id: str, slot: int, chosen: Ints) -> list[Order]:
    """Return an order for each option that was chosen in a slot."""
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
