"""The bench, which flies a fleet of real controllers through a mission and judges them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from satlock_core.arrays import Ints
from satlock_core.mission.accounts import Pairing
from satlock_core.mission.mission import Mission
from satlock_core.wire.fleet_status import merge_statuses
from satlock_core.wire.messages import Report, Status
from satlock_hil.endpoint import Endpoint, Wiring
from satlock_hil.faults.fault import Fault
from satlock_hil.fleet import Replanning, fly_fleet
from satlock_hil.ground_network import GroundNetwork
from satlock_hil.judge.fleet import FleetJudge
from satlock_hil.judge.reference import Reference
from satlock_hil.judge.verdict import Verdict
from satlock_hil.trace import Trace


@dataclass(frozen=True, eq=False)
class Flight:
    chosen: Ints
    """The options that were commanded, sorted; or the contacts, in order of their start."""
    reports: list[Report]
    pairings: list[Pairing]
    yielded_bits: float
    opening: Status
    closing: Status
    verdict: Verdict
    trace: Trace


def fly(
    network: GroundNetwork,
    wirings: Sequence[Wiring],
    faults: Sequence[Fault],
    seed: int,
    reference_for: Callable[[Mission], Reference[Any]],
    replanning: Replanning | None = None,
    before_slot: Callable[[int], None] = lambda _: None,
) -> Flight:
    """Fly the controllers at these wirings, which are in the order of the network's placements.

    `reference_for` makes a sound controller of a mission, to compare each one's choices with.
    """
    trace = Trace()
    fleet = [
        Endpoint(wiring, place, network, faults, seed, reference_for(place.truth.mission), trace)
        for wiring, place in zip(wirings, network.placements, strict=True)
    ]
    judge = FleetJudge(network.mission, {one.placement.name: one.judge for one in fleet})
    flown = fly_fleet(network, fleet, replanning, before_slot, judge.decided)
    closing = [one.status() for one in fleet]
    return Flight(
        chosen=flown.chosen,
        reports=[report for one in fleet for report in one.terminals.reports],
        pairings=flown.pairings,
        yielded_bits=sum(one.terminals.yielded_bits for one in fleet),
        opening=merge_statuses([one.opening for one in fleet]),
        closing=merge_statuses(closing),
        verdict=judge.conclude(closing),
        trace=trace,
    )
