"""A controller on each satellite: what it gets, and that no terminal is ever held twice."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import satlock
from satlock.flights.controller_process import ControllerProcess
from satlock.flights.controllers import MemoryController, fleet_settings, in_memory
from satlock.flights.ground_segment import GroundSegment
from satlock.flights.simulation import simulate
from satlock.flights.trial import Trial
from satlock.results.folders import remove_earlier_report
from satlock_controller.service.claims import Claims
from satlock_controller.service.settings import Settings
from satlock_core.contacts.reservations import Reservations
from satlock_core.contacts.scoring import broken_contact_rules
from satlock_core.contacts.spans import covered
from satlock_core.errors import InputError
from satlock_core.plan.one_satellite import for_satellite
from satlock_core.plan.plan_file import encode_plan
from satlock_core.wire.client import ask_status, send_upload
from satlock_core.wire.messages import Grant, Refused
from satlock_hil.faults.fault import Fault

CONVOY = Path(__file__).parents[1] / "cases/convoy.toml"
TROUBLE = [
    *(Fault(kind=f"{how}-messages", slot=0, slots=72, rate=0.3) for how in ("lost", "late")),
    Fault(kind="duplicated-messages", slot=0, slots=72),
    *(Fault(kind="controller-kill", slot=slot) for slot in (15, 30, 45)),
]


@pytest.fixture(scope="module")
def ground():
    return GroundSegment.of(CONVOY, gap=0.1)


@pytest.fixture(scope="module")
def plan(ground):
    return ground.first_plan()


def on_board(ground, folder):
    return in_memory(fleet_settings(Settings(folder, clock="bench"), ground.mission, onboard=True))


def flown(ground, plan, folder, faults=(), seed=0, weather="clear"):
    with on_board(ground, folder) as wirings:
        return Trial.of(ground, weather, seed, faults).fly_fleet(wirings, plan, None, onboard=True)


@pytest.fixture(scope="module")
def state(tmp_path_factory):
    return tmp_path_factory.mktemp("fleet")


@pytest.fixture(scope="module")
def flight(ground, plan, state):
    return flown(ground, plan, state)


def test_the_satellites_share_the_stations_and_their_ledgers_add_up(flight, state):
    assert (flight.verdict.passed, flight.verdict.skipped) == (True, {}), flight.verdict.failures
    assert len(set(flight.chosen[:, 0])) > 1
    delivered = sum(row["bits"] for row in satlock.ledger(state))
    assert delivered == flight.closing.delivered_bits == flight.closing.confirmed_bits > 0
    orders = satlock.ledger(state, "orders")
    assert all(row["on_board"] == row["satellite"] for row in orders)
    replayed = satlock.replay(state)
    assert (replayed.slots, replayed.difference) == (flight.closing.counters["slots"], None)


def test_no_terminal_is_held_twice_under_faults_and_new_plans(plan, tmp_path):
    ground = GroundSegment.of(CONVOY, gap=0.1, replan_s=240)
    flight = flown(ground, plan, tmp_path, TROUBLE, weather="markov")
    assert flight.verdict.passed, flight.verdict.failures
    assert flight.yielded_bits > 0
    uploads = len(satlock.ledger(tmp_path, "actions"))
    assert uploads > len(plan.mission.satellites)


def test_with_no_radio_at_all_each_keeps_to_its_reservations(ground, plan, tmp_path):
    flight = flown(ground, plan, tmp_path, [Fault(kind="link-outage", slot=0, slots=72)])
    assert flight.verdict.passed, flight.verdict.failures
    assert len(flight.chosen)
    for s, g, start, end in flight.chosen:
        own = plan.schedule[(plan.schedule[:, 0] == s) & (plan.schedule[:, 1] == g), 2:]
        assert any(first <= start and end <= last for first, last in covered(own.tolist()))


def test_time_that_was_given_up_stays_so_through_a_restart_and_a_late_grant(plan):
    reservations, saved, mission = Reservations(), [], plan.mission
    reservations.extend(mission, plan.schedule)
    s, g, slot, _ = plan.schedule[-1].tolist()
    own, station = for_satellite(plan, mission.satellites[s], reservations), mission.stations[g]

    def holds(claims):
        return g in claims.rights(own, slot).held[:, 0]

    def revise(claims, wanted):
        claims.note_station(station, mission.time_ms(slot))
        claims.revise(own, slot, claims.rights(own, slot), wanted)

    unwritable = Claims(save=lambda _: False)
    revise(unwritable, np.zeros((0, 3), int))
    assert holds(unwritable) and not unwritable.latest

    claims = Claims(save=lambda made: saved.append(made) or True)
    revise(claims, claims.rights(own, slot).held)
    first = claims.latest[station]
    assert holds(Claims(saved[-1]))
    revise(claims, np.zeros((0, 3), int))
    restarted = Claims(saved[-1])
    names = {"satellite": first.satellite, "station": station}
    restarted.receive(Grant(**names, number=first.number, granted=first.wanted, taken=()))
    assert not holds(restarted)


def test_a_new_plan_reserves_only_time_that_no_plan_has_covered(plan):
    reservations, mission = Reservations(), plan.mission
    assert len(reservations.extend(mission, plan.schedule)) == len(plan.schedule)
    later = replace(mission, start_ms=mission.time_ms(30))
    new = reservations.extend(later, plan.schedule)
    assert min(one.start_ms for one in new) == mission.end_ms


@pytest.mark.parametrize("seed", [0, 4, 5, 6])
def test_under_cloud_evaluation_flies_what_the_controllers_fly(ground, plan, tmp_path, seed):
    flight = flown(ground, plan, tmp_path, seed=seed, weather="markov")
    truth = Trial.of(ground, "markov", seed, ()).truth
    contacts, pairings = simulate(plan, truth, "coordinated", None, onboard=True)
    assert not broken_contact_rules(ground.mission, contacts)
    assert (contacts.tolist(), pairings) == (flight.chosen.tolist(), flight.pairings)
    assert truth.score(contacts, pairings).total_bits > 0


def test_a_satellite_whose_plan_runs_out_waits_for_the_next_and_flies_on(tmp_path):
    night = satlock.load_scenario(CONVOY.with_name("europe.toml")).changed(
        start="2026-09-21T20:00:00Z",
        duration_s=16_200,
        radio={"command_stations": ["Borowiec"]},
        replan_s=3000,
        plan_span_s=3000,
    )
    ground = GroundSegment.of(night, solver="highs", gap=0.1)
    plan, truth = ground.first_plan(), Trial.of(ground, "clear", 0, ()).truth
    flight = flown(ground, plan, tmp_path)
    assert (flight.verdict.passed, flight.verdict.skipped) == (True, {}), flight.verdict.failures
    assert len(satlock.ledger(tmp_path, "actions")) <= len(
        ground.replan_slots
    )  # some never went up
    assert flight.chosen[:, 2].max() > plan.mission.slots
    replanning = ground.replanning(truth.sky)
    simulated = simulate(plan, truth, "coordinated", None, replanning, onboard=True)
    assert (simulated.chosen.tolist(), simulated.pairings) == (
        flight.chosen.tolist(),
        flight.pairings,
    )


def test_evaluate_takes_every_policy_and_new_plans():
    result = satlock.evaluate(CONVOY, seeds=1, weather="clear", onboard=True, replan_s=360, gap=0.1)
    assert all(0 < row["share_of_bound"] <= 1 for row in result.summary()["policies"].values())


def test_a_controller_on_board_takes_only_its_own_plan(ground, plan, tmp_path):
    with on_board(ground, tmp_path) as (first, *_):
        for other in (plan, for_satellite(plan, plan.mission.satellites[1])):
            with pytest.raises(Refused, match="wrong-satellite"):
                send_upload(first.control, encode_plan(other))
        assert ask_status(first.control).mode == "no-plan"


def test_a_controller_does_not_start_from_another_satellites_state(plan, tmp_path):
    lead = Settings(tmp_path, clock="bench", satellite="Lead")
    with in_memory([lead]) as (wiring,):
        send_upload(wiring.control, encode_plan(for_satellite(plan, "Lead")))
    with pytest.raises(
        InputError, match="holds a plan for Lead, and this controller is on board Tail"
    ):
        MemoryController(replace(lead, satellite="Tail"))
    with in_memory([lead]) as (wiring,):
        assert ask_status(wiring.control).mode == "waiting"


def test_one_satellite_is_not_counted_twice_and_hil_says_that_it_cannot_fly_it(tmp_path):
    with ControllerProcess(Settings(tmp_path, "plan", clock="bench", satellite="Lead")) as lead:
        alias = lead.address.replace("127.0.0.1", "localhost")
        with pytest.raises(InputError, match="are both on board Lead"):
            satlock.status(f"{lead.address},{alias}")
        with pytest.raises(InputError, match="use `run --onboard`"):
            satlock.hil(CONVOY, lead.address)


def test_a_slot_mission_is_refused():
    with pytest.raises(InputError, match="needs contacts"):
        satlock.evaluate("paper-high", onboard=True)


def test_a_table_that_no_earlier_report_offers_is_the_users_and_stays(write):
    own, report = (
        write("out/stocks.csv", "mine"),
        write("out/report.html", '<a download="pools.csv">'),
    )
    remove_earlier_report(report.parent)
    assert list(own.parent.iterdir()) == [own]


def test_real_processes_fly_a_run_through_a_kill(write, tmp_path):
    faults = write("faults.toml", '[[faults]]\nkind = "controller-kill"\nslot = 30\n')
    out = tmp_path / "out"
    earlier = [
        write(f"out/{name}", "") for name in ("stocks.csv", "replay/satellite-00009/controller.log")
    ]
    write("out/report.html", '<a download="stocks.csv">')
    result = satlock.run(CONVOY, onboard=True, faults=faults, weather="clear", out=out)
    assert result.verdict.passed, result.verdict.failures
    assert sum(row["bits"] for row in satlock.ledger(out)) == result.summary()["delivered_bits"] > 0
    assert satlock.replay(out).difference is None
    assert not any(path.exists() for path in (*earlier, earlier[1].parent))
