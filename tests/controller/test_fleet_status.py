"""The status of several controllers: in any order, no better than the worst, for this mission."""

import contextlib
import itertools
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import satlock
from satlock.flights.controller_process import ControllerProcess
from satlock.flights.ground_segment import GroundSegment
from satlock_controller.service.settings import Settings
from satlock_core.plan.plan_file import encode_plan
from satlock_core.wire import messages as m
from satlock_core.wire.client import Connection, ask_status, send_upload
from satlock_core.wire.fleet_status import WORST_FIRST, merge_overviews, merge_statuses
from talking import STEADY, at, fly, report, say

CONVOY = Path(__file__).parents[1] / "cases/convoy.toml"
IDLE = m.Status(
    mode="no-plan", clock="bench", time_ms=0, policy="plan", model=None, qber_abort=0.11, plan=None,
    waiting=(), slot=None, delivered_bits=0, demands={}, progress={}, pools=(), pairings=(),
    alarms={}, counters={}, refusals={}, worst_cycle_ms=0.0,
)  # fmt: skip


def summary(start_ms, end_ms=100, scenario="x", id="p"):
    return m.PlanSummary(id=id, scenario=scenario, digest="", start_ms=start_ms, end_ms=end_ms)


def flying(plan, opening, own, ever=10**6):
    """Return the status of a controller that has added its `own` bits to its plan's `opening`."""
    fields = {"mode": "running", "plan": plan, "progress": {"A-B": opening + own}}
    return IDLE.model_copy(
        update=fields | {"opening_bits": {"A-B": opening}, "demands": {"A-B": ever}}
    )


FEW = st.integers(0, 3)
COUNTS = st.dictionaries(st.sampled_from(["A-B", "B-C"]), FEW)
PLANS = st.builds(summary, FEW, st.integers(2, 5), st.sampled_from("xy"), st.sampled_from("pq"))
STOCKS = st.builds(
    m.StockStatus, demand=st.just("A-B"), use_bits_per_day=st.floats(0.1, 9), cover_days=st.just(0.0),
    read_ms=st.none() | st.integers(1, 3),
    **dict.fromkeys(
        ["time_ms", "bits", "pending_bits", "on_board_bits", "served_bits", "dry_s", "dry_spells"], FEW
    ),
)  # fmt: skip
NOTICES = st.builds(m.Notice, number=FEW, time_ms=FEW, name=st.just("clock"), detail=st.just("odd"))
FIELDS = {
    "mode": st.sampled_from(WORST_FIRST),
    "time_ms": FEW,
    "policy": st.sampled_from(["plan", "greedy"]),
    "plan": st.none() | PLANS,
    "waiting": st.lists(PLANS, max_size=2).map(tuple),
    "slot": FEW,
    "demands": COUNTS,
    "progress": COUNTS,
    "opening_bits": st.none() | COUNTS,
    "counters": COUNTS,
    "alarms": st.dictionaries(st.sampled_from(["stale-sky", "from-the-future"]), st.just(("A",))),
    "unacknowledged": st.lists(NOTICES, max_size=2).map(tuple),
    "outages": st.lists(st.builds(m.Outage, name=st.sampled_from("AB")), max_size=1).map(tuple),
    "stocks": st.lists(STOCKS, max_size=1).map(tuple),
    "satellite": st.sampled_from(["", "S0", "S1"]),
}
STATUSES = st.fixed_dictionaries(FIELDS).map(lambda fields: IDLE.model_copy(update=fields))
FLEETS = st.lists(STATUSES, min_size=2, max_size=3)


@given(FLEETS)
def test_the_order_of_the_controllers_changes_nothing(fleet):
    orders = list(itertools.permutations(enumerate(fleet)))
    listed = (merge_statuses([status for _, status in order]) for order in orders)
    addressed = (merge_statuses({f"ipc://{n}": status for n, status in order}) for order in orders)
    assert len(set(map(m.encode, listed))) == len(set(map(m.encode, addressed))) == 1


@given(FLEETS)
def test_the_fleet_looks_no_better_than_its_worst_and_names_who_is_in_trouble(fleet):
    addressed = {f"ipc://{n}": status for n, status in enumerate(fleet)}
    merged = merge_statuses(addressed)
    is_flown = any(status.mode in ("running", "degraded") for status in fleet)
    for address, own in addressed.items():
        assert WORST_FIRST.index(merged.mode) <= WORST_FIRST.index(own.mode)
        idle = is_flown and own.mode in ("no-plan", "waiting", "ended")
        for name in [*own.alarms, *["no-plan"] * idle]:
            assert any(address in about for about in merged.alarms[name])
        noticed = [notice for notice in merged.unacknowledged if address in notice.detail]
        assert len(noticed) == len(own.unacknowledged)
        assert set(own.outages) <= set(merged.outages)


def test_every_mode_has_a_rank():
    assert sorted(WORST_FIRST) == sorted(m.Mode.__args__)


def test_a_fleet_of_one_and_a_fleet_that_waits_together_raise_no_alarm():
    alarmed = IDLE.model_copy(update={"alarms": {"ledger": ("full",)}})
    assert merge_statuses([alarmed]) == alarmed
    waits = IDLE.model_copy(update={"mode": "waiting", "waiting": (summary(5),)})
    merged = merge_statuses([waits, waits])
    assert (merged.mode, merged.alarms, merged.waiting) == ("waiting", {}, (summary(5),))
    assert merge_statuses([waits, IDLE]).waiting == ()


def test_deliveries_add_up_and_an_earlier_release_adds_no_arrivals():
    def delivering(satellite, bits):
        waiting = m.DeliveryStatus(
            satellite=satellite, number=1, demand="A-B", bits=bits, ordered_ms=100 - bits,
            state="paired", waits_for=("A",),
        )  # fmt: skip
        amounts = {"arrived_bits": bits, "voided_bits": 2 * bits, "on_their_way_bits": 3 * bits}
        lists = {"arrived": {"A-B": bits}, "on_their_way": (waiting,), "satellite": satellite}
        return IDLE.model_copy(update=amounts | lists)

    merged = merge_statuses([delivering("S0", 1), IDLE, delivering("S1", 10)])
    assert (merged.arrived_bits, merged.voided_bits, merged.on_their_way_bits) == (11, 22, 33)
    assert merged.arrived == {"A-B": 11}
    assert [one.satellite for one in merged.on_their_way] == ["S1", "S0"]
    assert merge_statuses([IDLE, IDLE]).arrived_bits is None


def of_an_earlier_release(status):
    return status.model_copy(update={"opening_bits": None})


FIRST, SECOND = summary(0), summary(50)
PROGRESS = {
    "one plan": ([flying(SECOND, 500, 30), flying(SECOND, 500, 4)], 534),
    "one has no plan": ([flying(SECOND, 500, 30), IDLE], 530),
    "one lags, and was heard": ([flying(SECOND, 500, 30), flying(FIRST, 0, 200)], 530),
    "one lags, and was not": ([flying(SECOND, 100, 30), flying(FIRST, 0, 200)], 130),
    "one is yet to begin afresh": ([flying(SECOND, 0, 0), flying(FIRST, 0, 1000)], 0),
    "one's mission ended": ([flying(SECOND, 0, 30), flying(summary(0, 50), 0, 200)], 30),
    "one's mission was replaced": ([flying(SECOND, 0, 30), flying(FIRST, 900, 200)], 30),
    "one flies another": ([flying(SECOND, 0, 30), flying(summary(0, 99, "y"), 0, 200)], 30),
    "an earlier release's first plan": (
        [of_an_earlier_release(flying(FIRST, 0, own, ever=own)) for own in (30, 4)],
        34,
    ),
    "an earlier release's later plan": (
        [of_an_earlier_release(flying(SECOND, 500, 30)), flying(SECOND, 500, 4)],
        534,
    ),
}


@pytest.mark.parametrize("case", PROGRESS)
def test_progress_counts_this_mission_and_its_opening_once(case):
    fleet, bits = PROGRESS[case]
    assert merge_statuses(fleet).progress == {"A-B": bits}


def test_overviews_join_and_the_plans_opening_is_expected_once():
    def view(satellite, own, read_ms, end_ms):
        link = m.Link(satellite=satellite, station="A", start_ms=0, end_ms=end_ms)
        sky = {"A": (read_ms, read_ms > 5)}
        return m.Overview(
            stations=("A",), ordered=(link,), sky=sky, expected_bits={"A-B": 500 + own}
        )

    heard_now = flying(SECOND, 500, 0).model_copy(update={"time_ms": 60})
    answers = [(heard_now, view("S0", 30, 9, 70)), (flying(SECOND, 500, 0), view("S1", 4, 2, 55))]
    for merged in merge_overviews(answers), merge_overviews(answers[::-1]):
        assert (merged.expected_bits, merged.sky) == ({"A-B": 534}, {"A": (9, True)})
        assert (merged.stations, [link.satellite for link in merged.ordered]) == (("A",), ["S0"])


def test_a_second_mission_starts_from_its_own_opening(start, tmp_path):
    opening = replace(STEADY.opening, delivered=np.array([70.0, 0, 0]))
    second = replace(STEADY.moved(at(20), 120_000), opening=opening)
    statuses = []
    for name in "ab":
        controller = start(state=tmp_path / name)
        fly(controller, 0)
        say(controller, report(0, bits=1000))
        send_upload(controller, encode_plan(second))
        fly(controller, 19)
        fly(controller, 20)
        say(controller, report(20, bits=4))
        statuses.append(ask_status(controller))
    merged = merge_statuses(statuses)
    assert (merged.demands["A-B"], merged.progress["A-B"]) == (2008, 78)


def test_real_controllers_on_board_show_the_one_that_has_no_plan(tmp_path):
    plan = GroundSegment.of(CONVOY, gap=0.1).first_plan()
    names, tick = plan.mission.satellites[:2], m.Tick(time_ms=plan.mission.start_ms)
    with contextlib.ExitStack() as stack:
        daemons = [
            ControllerProcess(Settings(tmp_path / name, "plan", clock="bench", satellite=name))
            for name in names
        ]
        for daemon in daemons:
            stack.enter_context(daemon.starting())
        for daemon in daemons:
            daemon.wait_until_listening()
        a, b = (daemon.address for daemon in daemons)
        satlock.upload(plan, a, satellite=names[0])
        with Connection(a, timeout_s=60) as first, Connection(b, timeout_s=60) as second:
            skies = (m.SkyReading(station=name, clear=True) for name in plan.mission.stations)
            before = m.Tick(time_ms=tick.time_ms - 1)
            say(first, before, *skies, m.Heartbeat(satellites=names[:1], timelines=True), tick)
            say(second, tick)
        assert satlock.status(a).mode == "running"
        merged = satlock.status(f"{a},{b}")
        assert merged == satlock.status(f"{b},{a}")
    assert merged.mode == "no-plan"
    [about] = merged.alarms["no-plan"]
    assert about.startswith(f"it has no plan ({names[1]}")
