import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from satlock_core.errors import InputError
from satlock_core.mission.outlook import Outlook
from satlock_core.plan.plan import Plan
from satlock_core.plan.plan_file import decode_plan, encode_plan
from satlock_world.build import build_mission
from satlock_world.scenario.scenario_file import load_scenario
from satlock_world.scenario.scenario_text import scenario_text

EUROPE = (Path(__file__).parents[1] / "cases/europe.toml").read_text().replace("604800", "86400")
RADIO = '\n[radio]\ncommand_stations = ["graz"]\n'


def scenario_of(folder, text):
    (folder / "radio.toml").write_text(text)
    return load_scenario(folder / "radio.toml")


@pytest.fixture(scope="module")
def mission(tmp_path_factory):
    return build_mission(scenario_of(tmp_path_factory.mktemp("radio"), EUROPE + RADIO))


def test_every_optical_pass_is_in_radio_view_and_so_are_passes_by_day(mission):
    passes, radio = mission.passes, mission.radio
    for station, first, end in zip(passes.station, passes.first, passes.end, strict=True):
        assert ((radio.station == station) & (radio.first <= first) & (end <= radio.end)).any()
    assert radio.command_stations == (1,)
    assert len(radio.command_passes(0)) > 2 * (passes.station == 1).sum()
    assert (radio.end - radio.first).max() * 10 < 12 * 60


def test_a_part_knows_the_first_command_pass_after_its_end(mission):
    first, end = mission.radio.next_command_pass(0, 3000)
    part = mission.between(1000, 3000).radio
    assert part.command_passes(0)[-1].tolist() == [first - 1000, end - 1000]
    assert mission.radio.command_passes(0)[-1, 0] > mission.slots


def test_a_plan_keeps_the_radio_and_a_bad_one_is_refused(mission):
    outlook = Outlook(np.ones((mission.slots, 10)), np.ones(10))
    kept = decode_plan(encode_plan(Plan.unsolved(mission, outlook))).mission.radio
    assert np.array_equal(kept.command_passes(0), mission.radio.command_passes(0))
    bad = replace(mission, radio=replace(kept, station=kept.station + 1))
    with pytest.raises(InputError, match="radio's station"):
        decode_plan(encode_plan(Plan.unsolved(bad, outlook)))


def test_a_printed_scenario_keeps_the_table(tmp_path):
    scenario = scenario_of(tmp_path, EUROPE + RADIO)
    assert scenario_of(tmp_path, scenario_text(scenario)).radio == scenario.radio


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (EUROPE + RADIO.replace("graz", "Gratz"), "unknown station 'Gratz'"),
        (EUROPE.replace('"contact"', '"slot"') + RADIO, 'needs rules.unit = "contact"'),
        (EUROPE + RADIO + "min_elevation_deg = 89.9", "no command station ever sees"),
    ],
    ids=["unknown", "slots", "unseen"],
)
def test_a_bad_table_is_explained(tmp_path, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        build_mission(scenario_of(tmp_path, text))
