"""A plan that lacks a name under which the controller holds key says so."""

import warnings
from dataclasses import replace

import pytest

import satlock
from compatibility.released import V2
from compatibility.wire import released_controller
from satlock.api.stranded import stranded_key
from satlock_controller.service.settings import Settings
from satlock_core.wire import messages as m
from satlock_core.wire.client import ask_status
from served import served
from support import plan_of
from talking import STEADY, STORED, at, fly, report, say, with_use

MISSION = replace(STORED.mission, stations=("Graz", "Matera", "Helmos"))
HELD = {("S0", "Graz"): 3000, ("S1", "Graz"): 500, ("S1", "Matera"): 40, ("S0", "Helmos"): 0}


@pytest.fixture
def holding(start):
    pools = tuple(
        m.Pool(satellite=s, station=g, in_bits=9000, paired_bits=0, dropped_bits=0, left_bits=bits)
        for (s, g), bits in HELD.items()
    )
    return ask_status(start()).model_copy(update={"pools": pools})


CHANGES = {
    "a station is renamed": (
        {"stations": ("Graz-Lustbuehel", "Matera", "Vienna")},
        "3.50 kbit in pools for 'Graz' would be stranded, since the plan has no such station; "
        "was it renamed to 'Graz-Lustbuehel'?",
    ),
    "to something quite different": (
        {"stations": ("Graz", "MLRO", "Helmos")},
        "40 bit in pools for 'Matera' would be stranded, since the plan has no such station; "
        "was it renamed to 'MLRO'?",
    ),
    "with two that it could be": (
        {"stations": ("Graz", "X", "Y")},
        "40 bit in pools for 'Matera' would be stranded, since the plan has no such station; "
        "was it renamed to one of 'X', 'Y'?",
    ),
    "a satellite is renamed": (
        {"satellites": ("S0", "S1b", "S2")},
        "540 bit on board 'S1' would be stranded, since the plan has no such satellite; "
        "was it renamed to 'S1b'?",
    ),
    "a satellite is dropped": (
        {"satellites": ("S0",)},
        "540 bit on board 'S1' would be stranded, since the plan has no such satellite. It stays",
    ),
    "a station loses its demands": (
        {"demands": tuple(one for one in MISSION.demands if 1 not in one.ends)},
        "40 bit in pools for 'Matera' would be stranded, since no demand of the plan has that",
    ),
}


@pytest.mark.parametrize("case", CHANGES)
def test_the_warning_gives_the_amount_the_name_and_a_likely_match(holding, case):
    changes, words = CHANGES[case]
    (warning,) = stranded_key(holding, replace(MISSION, **changes))
    assert warning.startswith(words)


def test_nothing_is_said_of_an_empty_pool_nor_of_a_name_that_a_patch_leaves_out(holding):
    assert stranded_key(holding, replace(MISSION, stations=("Graz", "Matera", "Athens"))) == []
    assert stranded_key(holding, replace(MISSION, satellites=("S0",)), renamed_only=True) == []
    assert "live relay" in stranded_key(holding, replace(MISSION, rules=STEADY.mission.rules))[0]


def test_a_renamed_demands_stock_is_stranded(start):
    plan = with_use(STEADY, 1000.0, 8000.0)
    controller = start(plan, policy="greedy")
    fly(controller, 0)
    first, *others = plan.mission.demands
    renamed = replace(plan.mission, demands=(replace(first, name="A to B"), *others))
    (warning,) = stranded_key(ask_status(controller, pools=True), renamed)
    assert warning.startswith("8.00 kbit in the stock of 'A-B' would be stranded")
    assert "renamed to 'A to B'" in warning


def test_upload_warns_and_still_sends(tmp_path):
    with served(Settings(tmp_path / "state", "greedy", clock="bench")) as controller:
        with warnings.catch_warnings(action="error"):
            satlock.upload(STORED, controller.address)
        say(controller.wire, m.Tick(time_ms=at(-1)))
        fly(controller.wire, 0)
        say(controller.wire, report(0, "A", relay="stored"))
        renamed = plan_of(replace(STORED.mission, stations=("A1", "B", "C")))
        with pytest.warns(satlock.SatlockWarning, match="1.00 kbit in pools for 'A' .* to 'A1'"):
            assert "starts" in satlock.upload(renamed, controller.address)


def test_plan_and_upload_warn_of_the_key_that_a_released_controller_holds():
    scenario = satlock.load_scenario("paper-high").changed(duration_s=240)
    with released_controller(V2, "contacts-resumed") as to:
        found = satlock.status(to, pools=True)
        held = max(found.pools, key=lambda pool: pool.left_bits)
        lost = f"on board '{held.satellite}' would be stranded"
        with pytest.warns(satlock.SatlockWarning) as planning:
            plan = satlock.plan(scenario, controller=found)
        with pytest.warns(satlock.SatlockWarning) as uploading:
            satlock.upload(plan, to)
    for caught in planning, uploading:
        assert any(lost in str(one.message) for one in caught)


def test_a_delivery_that_waits_for_a_name_which_is_gone_is_warned_of(start):
    fields = {"number": 1, "demand": "A-B", "bits": 8, "ordered_ms": 0, "state": "paired"}
    waiting = m.DeliveryStatus(satellite="S0", waits_for=("Graz", "B"), **fields)
    status = ask_status(start()).model_copy(update={"on_their_way": (waiting,)})
    [warning] = stranded_key(status, MISSION)
    assert warning.startswith("deliveries wait for 'B', which the plan does not have")
