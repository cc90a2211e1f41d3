"""Outages, in a scenario and from a controller's status."""

from datetime import timedelta

import numpy as np
import pytest

import satlock
from satlock.flights.ground_segment import GroundSegment
from satlock_core.errors import InputError
from satlock_core.wire.client import ask_status
from satlock_core.wire.messages import Outage
from satlock_world.scenario.scenario_text import scenario_text
from support import START_MS, mission_of

HIGH = satlock.load_scenario("paper-high")
END = HIGH.start + timedelta(hours=1)


def out(name, start=HIGH.start, end=END):
    return HIGH.changed(outages=[{"name": name, "start": start, "end": end}])


def options_of(mission):
    return [(slot, *mission.describe(i)) for i, slot in enumerate(mission.options.slot.tolist())]


@pytest.mark.parametrize(
    ("name", "start_ms", "end_ms", "slots_left"),
    [
        ("B", 120_000, 240_000, [0, 2, 3]),
        ("b", 119_999, 240_001, [3]),
        ("S1", 130_000, 130_001, [0, 2, 3]),  # the relay's second satellite
        ("C", 0, 480_000, [0, 1, 2, 3]),
        ("S2", 0, 480_000, [0, 1, 2, 3]),
        ("A", 130_001, 130_000, [0, 1, 2, 3]),  # an operator has ended it
    ],
)
def test_an_outage_takes_every_slot_that_it_touches(name, start_ms, end_ms, slots_left):
    mission = mission_of([(slot, 0, (0, 1), 1000) for slot in range(4)], 4)
    outage = Outage(name=name, start_ms=START_MS + start_ms, end_ms=START_MS + end_ms)
    left = mission.without([outage])
    assert (left.slots, left.options.slot.tolist()) == (4, slots_left)


def test_a_scenario_and_a_status_remove_the_same_options(high, in_memory):
    name = high.mission.describe(0)[2][0]
    kept = [row for row in options_of(high.mission) if row[0] >= 30 or name not in row[3]]
    assert len(kept) < len(high.mission.options)
    assert options_of(GroundSegment.of(out(name)).mission) == kept
    told = Outage(name=name, end_ms=HIGH.start_ms + 3_600_000), Outage(name="another mission's")
    status = ask_status(in_memory(), pools=True).model_copy(update={"outages": told})
    planned = satlock.plan(HIGH, controller=status).mission
    assert (planned.name, options_of(planned)) == (HIGH.name, kept)


def test_a_mission_that_is_wholly_out_gives_nothing():
    micius = satlock.load_scenario("micius").changed(duration_s=86_400)
    outage = {"name": "Micius", "start": micius.start, "end": micius.start + timedelta(1)}
    result = satlock.evaluate(micius.changed(outages=[outage]), ["plan"], seeds=1)
    assert not np.any([result.bound.objective, result.policies["plan"].objective])


def test_a_wrong_outage_is_named():
    with pytest.raises(
        InputError, match=r"outages\[1\]: unknown .* 'Londn'; did you mean 'London'"
    ):
        satlock.plan(out("Londn"))
    with pytest.raises(InputError, match=r"outages\[1\]: end, .* must be later than start"):
        out("London", END, HIGH.start)
    with pytest.raises(InputError, match=r"outages\[1\].end: has no time zone"):
        out("London", end="2027-01-01T00:00:00")


def test_init_prints_outages_or_an_example_that_loads(write):
    scenario = out("London")
    assert satlock.load_scenario(write("a.toml", scenario_text(scenario))) == scenario
    before, mark, example = scenario_text(HIGH).partition("# [[outages]]")
    text = before + ("\n" + mark + example).replace("\n# ", "\n")
    assert satlock.load_scenario(write("b.toml", text)) == out(HIGH.stations[0].name)
