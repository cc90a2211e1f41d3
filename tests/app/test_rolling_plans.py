"""Plans that look a fixed span ahead, and are replaced before they end."""

import itertools
from datetime import timedelta

import numpy as np
import pytest

import satlock
from satlock.flights.ground_segment import GroundSegment
from satlock.flights.sound_controller import sound_controller
from satlock_core.errors import InputError
from satlock_core.mission.accounts import Accounts
from satlock_core.mission.scoring import idle
from satlock_core.pairing.planned import Orders
from satlock_core.wire.client import ask_status
from satlock_hil.bench import fly
from satlock_hil.fleet import Replanning
from satlock_hil.ground_network import GroundNetwork

HOUR_S, DAY_S = 3600, 86_400
MICIUS = satlock.load_scenario("micius")


def rolling(span_h, every_h, days=2):
    return MICIUS.changed(
        duration_s=days * DAY_S, plan_span_s=span_h * HOUR_S, replan_s=every_h * HOUR_S
    )


@pytest.mark.parametrize(("span_h", "every_h"), [(1, 1), (2, 1), (5, 3), (24, 3), (99, 3)])
def test_no_plan_runs_out_though_idle_replans_are_skipped(span_h, every_h):
    ground = GroundSegment.of(rolling(span_h, every_h))
    starts = [0, *sorted(ground.replan_slots)]
    plans = [ground.planned_from(slot) for slot in starts]
    assert all(a.end_ms >= b.start_ms for a, b in itertools.pairwise(plans))
    assert plans[-1].end_ms == ground.mission.end_ms
    assert max(plan.slots for plan in plans) == 30 * min(span_h, 48)
    assert span_h < 24 or len(plans) < 48 / every_h


def test_plan_makes_the_first_of_them_and_needs_no_period():
    made = satlock.plan(MICIUS.changed(plan_span_s=DAY_S)).mission
    first = GroundSegment.of(rolling(24, 3)).first_plan().mission
    assert (made.slots, made.digest) == (720, first.digest)


def test_a_plan_that_follows_on_knows_of_the_closing_pairing_before_it():
    ground = GroundSegment.of(rolling(24, 24))
    accounts = Accounts(np.array([[700.0, 0, 500]]), np.zeros(3))
    opening = ground.replan(720, accounts, idle(ground.mission), np.ones(3, bool)).opening
    assert (opening.pools.tolist(), opening.delivered.tolist()) == ([[200, 0, 0]], [500, 0, 0])


def test_a_span_needs_a_period_no_longer_than_it():
    with pytest.raises(InputError, match=r"replan_s \(7200\) is longer than plan_span_s \(3600\)"):
        rolling(1, 2)
    with pytest.raises(InputError, match="set replan_s to at most 3600"):
        satlock.evaluate(rolling(1, 1), replan_s=0)
    with pytest.raises(InputError, match="at least one slot"):
        MICIUS.changed(plan_span_s=60)


def test_the_limit_on_slots_holds_for_a_plan_and_a_larger_one_for_the_window():
    year = {"duration_s": 366 * DAY_S, "slot_s": 10}
    base = satlock.load_scenario("global")
    assert base.changed(**year, plan_span_s=DAY_S).plan_slots == 8640
    with pytest.raises(InputError, match=r"limit of 200,000; .* or set plan_span_s"):
        base.changed(**year)
    with pytest.raises(InputError, match="limit of 200,000; shorten plan_span_s"):
        base.changed(**year, plan_span_s=30 * DAY_S)
    with pytest.raises(InputError, match="limit of 4,000,000 for a window with 10 stations"):
        base.changed(**year | {"slot_s": 1}, plan_span_s=DAY_S)


@pytest.mark.parametrize(
    "scenario",
    [
        rolling(24, 6),
        rolling(12, 12),
        satlock.load_scenario("paper-high").changed(plan_span_s=1800, replan_s=1200),
    ],
    ids=["overlapping", "back to back", "live"],
)
def test_the_service_flies_rolling_plans_under_faults(scenario):
    verdicts = satlock.campaign(scenario, seeds=1)
    assert verdicts[0].passed, verdicts[0]


@pytest.mark.parametrize(
    ("hours", "informed", "rules"),
    [
        (12, False, {"objective": "max-min"}),
        (6, True, {"pool_capacity_bits": 1_000_000}),
    ],
)
def test_plans_that_never_reach_their_end_deliver_most_of_a_clear_week(
    in_memory, hours, informed, rules
):
    week = MICIUS.changed(rules=MICIUS.rules.changed(**rules))
    ground, controller = GroundSegment.of(week), in_memory()
    sky = ground.climate.sky("clear", ground.outlook, 0)

    def next_plan(slot, *_):
        return satlock.plan(
            week.changed(duration_s=3 * DAY_S),
            start=week.start + timedelta(minutes=2 * slot),
            controller=ask_status(controller, pools=True) if informed else None,
            solver="highs",
        )

    closing = fly(
        GroundNetwork(ground.truth(sky, 0), None, onboard=False),
        [controller.wiring()],
        (),
        0,
        lambda mission: sound_controller(mission, None),
        Replanning(range(0, ground.mission.slots, 30 * hours), next_plan),
    ).closing
    assert closing.plan.end_ms > closing.time_ms
    bound_bits = ground.hindsight(sky, Accounts.empty(ground.mission)).bound_bits
    assert sum(closing.demands.values()) >= 0.8 * bound_bits


def test_a_plan_that_starts_between_passes_brings_its_pairings_forward_only_once(monkeypatch):
    bring_forward, slots = Orders.bring_forward, []

    def noted(orders, slot, accounts):
        slots.append(slot)
        return bring_forward(orders, slot, accounts)

    monkeypatch.setattr(Orders, "bring_forward", noted)
    times = {"duration_s": DAY_S, "plan_span_s": 18 * HOUR_S, "replan_s": 12 * HOUR_S}
    satlock.evaluate(satlock.load_scenario("europe").changed(**times), ["plan"], seeds=1, gap=0.2)
    assert slots == [0]
