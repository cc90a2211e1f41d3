"""On-board control against one controller that hears everything. See docs/onboard.md."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np

import satlock
from common import Targets, share_of
from contacts_shares import CASES
from satlock.api.evaluate import models_for
from satlock.flights.ground_segment import GroundSegment
from satlock.flights.simulation import simulate
from satlock.flights.trial import Trial
from satlock_core.contacts.mission import as_contacts
from satlock_core.contacts.reservations import Reservations
from satlock_core.contacts.scoring import broken_contact_rules
from satlock_core.plan.one_satellite import for_satellite
from satlock_hil.ground_network import OnBoard


def _compare(targets: Targets, name: str, skies: int, least_percent: float) -> None:
    scenario = satlock.load_scenario(CASES / f"{name}.toml")
    scenario = scenario.changed(radio={"command_stations": ["Oberpfaffenhofen"]})
    ground = GroundSegment.of(scenario, gap=0.05, time_limit_s=20)
    plan, mission = ground.first_plan(), as_contacts(ground.mission)
    model = models_for(["coordinated"], mission, None)["coordinated"]
    heard = replace(ground, mission=mission.without_radio())
    bits, broken = np.zeros((2, skies)), 0
    for seed in range(skies):
        sky = ground.climate.sky("markov", ground.outlook, seed)
        for way, one in enumerate([ground, heard]):
            truth, own = one.truth(sky, seed), replace(plan, mission=one.mission)
            contacts, pairings = simulate(own, truth, "coordinated", model, onboard=one is ground)
            bits[way, seed] = truth.score(contacts, pairings).total_bits
            broken += len(broken_contact_rules(mission, contacts))
    share, error = share_of(*bits)
    print("  {:.2f} Mbit on board, {:.2f} always heard".format(*bits.mean(axis=1) / 1e6))
    targets.at_least(f"percent (± {error:.1f})", share, least_percent)
    targets.at_most("broken rules", broken, 0)


def onboard_europe(targets: Targets) -> None:
    """one satellite for a week, over 20 skies"""
    _compare(targets, "europe", 20, 97)


def onboard_europe_24(targets: Targets) -> None:
    """24 satellites for two days, over 4 skies"""
    _compare(targets, "europe-24", 4, 92)


def onboard_reservations(targets: Targets) -> None:
    """the convoy with firm reservations, with those that need a grant, and with none"""
    ground = GroundSegment.of(CASES / "convoy.toml", gap=0.1)
    plan, means = ground.first_plan(), {}
    skies = [("clear", 0), *(("markov", seed) for seed in range(1, 13))]
    truths = [Trial.of(ground, weather, seed, ()).truth for weather, seed in skies]
    for name, own_part in {
        "firm": OnBoard.own_part,
        "granted": lambda own, whole, _: for_satellite(whole, own.name),
        "none": lambda own, whole, _: for_satellite(whole, own.name, Reservations()),
    }.items():
        with patch.object(OnBoard, "own_part", own_part):
            clear, *cloudy = (
                one.score(*simulate(plan, one, "coordinated", None, onboard=True)).total_bits / 1e6
                for one in truths
            )
        means[name] = float(np.mean(cloudy))
        print(f"  {name}: {clear:.2f} Mbit under a clear sky, {means[name]:.2f} under cloud")
    targets.at_least("percent of firm, with grants", 100 * means["granted"] / means["firm"], 93)
    targets.at_most("percent of firm, with none", 100 * means["none"] / means["firm"], 80)


PARTS = onboard_europe, onboard_europe_24, onboard_reservations
