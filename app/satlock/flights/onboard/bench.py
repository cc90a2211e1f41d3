"""Flying every satellite's own controller in lockstep, and judging them together."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from satlock.arguments import Progress, silent
from satlock.flights.onboard.judge import FleetJudge
from satlock.flights.onboard.network import GroundNetwork
from satlock.flights.onboard.satellite import Satellite
from satlock.flights.trial import Trial
from satlock_core.mission.accounts import Accounts
from satlock_core.mission.scoring import idle
from satlock_core.plan.plan import Plan
from satlock_core.wire.fleet_status import merge_statuses
from satlock_hil.bench import Flight, Wiring
from satlock_hil.devices.truth import ContactTruth
from satlock_hil.faults.fault import active
from satlock_hil.trace import Trace


def fly_onboard(
    trial: Trial, wirings: Sequence[Wiring], plan: Plan, progress: Progress = silent
) -> Flight:
    """`wirings` are in the order of the satellites. Each has the first plan from the start."""
    truth, planner = trial.truth, trial.ground
    assert isinstance(truth, ContactTruth)
    mission, ground, trace = truth.mission, GroundNetwork(truth), Trace()
    ground.publish(plan)
    fleet = [Satellite(s, wiring, ground, plan, trace) for s, wiring in enumerate(wirings)]
    judge, awake = FleetJudge(mission, trial.faults, fleet), defaultdict(list)
    kills = [fault.slot for fault in trial.faults if fault.kind == "controller-kill"]
    for satellite in fleet:
        for slot in satellite.slots_to_fly().union(planner.replan_slots, kills):
            awake[slot].append(satellite)
    for slot in sorted(slot for slot in awake if slot < mission.slots):
        progress("Flying", slot + 1, mission.slots)
        if planner.replans_at(slot):
            heard = merge_statuses([satellite.reported for satellite in fleet])
            accounts = Accounts.of(
                mission, heard.pools, heard.demands, heard.stocks, mission.time_ms(slot)
            )
            ground.publish(planner.replan(slot, accounts, idle(mission), truth.sky[slot - 1]))
        for satellite in awake[slot]:
            satellite.fly(slot, active(trial.faults, slot))
            judge.decided(slot, satellite)
    for satellite in fleet:
        satellite.land()
    contacts = np.concatenate([satellite.contacts() for satellite in fleet])
    contacts = contacts[np.lexsort((contacts[:, 0], contacts[:, 2]))]
    pairings = (p._replace(satellite=one.index) for one in fleet for p in one.terminals.pairings)
    return Flight(
        chosen=contacts,
        reports=[report for one in fleet for report in one.terminals.reports],
        pairings=sorted(pairings, key=lambda pairing: pairing.slot),
        yielded_bits=sum(one.terminals.yielded_bits for one in fleet),
        opening=merge_statuses([one.opening for one in fleet]),
        closing=merge_statuses([one.reported for one in fleet]),
        verdict=judge.conclude(contacts),
        trace=trace,
    )
