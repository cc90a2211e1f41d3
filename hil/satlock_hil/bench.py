"""The bench, which flies a fleet of real controllers through a mission and judges them."""

import contextlib
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from satlock_core.arrays import Ints
from satlock_core.mission.accounts import Pairing
from satlock_core.mission.mission import Mission
from satlock_core.wire.fleet_status import merge_statuses
from satlock_core.wire.messages import Report, Status
from satlock_hil.contact_endpoint import ContactEndpoint
from satlock_hil.devices.sites import Sites
from satlock_hil.devices.true_key import TrueKey
from satlock_hil.endpoint import Bench, Endpoint, Wiring
from satlock_hil.faults.fault import Fault
from satlock_hil.fleet import Replanning, fly_fleet
from satlock_hil.ground_network import GroundNetwork
from satlock_hil.judge.fleet import FleetJudge
from satlock_hil.judge.reference import Reference
from satlock_hil.judge.secrecy import SecrecyCheck
from satlock_hil.judge.stations import ArrivedKey, StationCheck
from satlock_hil.judge.verdict import Verdict
from satlock_hil.real.endpoint import RealContactEndpoint, RealEndpoint
from satlock_hil.real.relay import Relay
from satlock_hil.spool.link import Carried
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
    arrived: ArrivedKey | None
    """The key that both ends released alike, or None if no terminal took deliveries."""
    carried: Carried | None = None
    """What the spools' carriers did, if there were any."""


def fly(
    network: GroundNetwork,
    wirings: Sequence[Wiring],
    faults: Sequence[Fault],
    seed: int,
    reference_for: Callable[[Mission], Reference[Any]],
    replanning: Replanning | None = None,
    before_slot: Callable[[int], None] = lambda _: None,
    kept_keys: Path | None = None,
    relay: Relay | None = None,
) -> Flight:
    """Fly the controllers at these wirings, which are in the order of the network's placements.

    `reference_for` makes a sound controller of a mission, to compare each one's choices with.
    `kept_keys` gets a copy of each file that a station delivers, in a folder for each station.
    The devices of a `relay` are real.
    """
    mission, key, key_verdict = network.mission, TrueKey(seed), Verdict()
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="satlock-")))
        sites = stack.enter_context(contextlib.closing(Sites(mission, key, folder, kept_keys)))
        stations, secrecy = StationCheck(key_verdict, sites), SecrecyCheck(key_verdict, key)
        sites.watchers.append(stations.see)
        stack.enter_context(secrecy.reading_the_log())
        bench = Bench(network, faults, seed, Trace(), sites, stations, secrecy)
        by_contacts = mission.unit == "contact"
        kind: Callable[..., Endpoint] = ContactEndpoint if by_contacts else Endpoint
        if relay:
            kind = partial(RealContactEndpoint if by_contacts else RealEndpoint, relay=relay)
        fleet = [
            kind(wiring, place, bench, reference_for(place.truth.mission))
            for wiring, place in zip(wirings, network.placements, strict=True)
        ]
        judge = FleetJudge(mission, {one.placement.name: one.judge for one in fleet})
        flown = fly_fleet(network, fleet, replanning, before_slot, judge.decided)
        closing = [one.status() for one in fleet]
        stations.conclude(mission.stations)
        _search_files(bench, wirings)
    verdict = judge.conclude(closing)
    verdict.include(key_verdict, "")
    if relay:
        relay.add_verdicts(verdict)
    has_key = any(isinstance(one, ContactEndpoint) and one.terminals.keys for one in fleet)
    carried = [one.spool.carried() for one in fleet if one.spool]
    return Flight(
        chosen=flown.chosen,
        reports=[report for one in fleet for report in one.terminals.reports],
        pairings=flown.pairings,
        yielded_bits=sum(one.terminals.yielded_bits for one in fleet),
        opening=merge_statuses([one.opening for one in fleet]),
        closing=merge_statuses(closing),
        verdict=verdict,
        trace=bench.trace,
        arrived=stations.arrived if has_key else None,
        carried=Carried.together(carried) if carried else None,
    )


def _search_files(bench: Bench, wirings: Sequence[Wiring]) -> None:
    """Look for key in the state folders of the stations, and of any controller that has one."""
    for name in bench.network.mission.stations:
        bench.secrecy.see_files(f"the station {name}'s", bench.sites.state_of(name))
    for wiring in wirings:
        if wiring.state:
            bench.secrecy.see_files("the controller's", wiring.state)
    bench.secrecy.conclude()
