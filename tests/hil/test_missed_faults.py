"""A fault that tests nothing is named."""

from pathlib import Path

import pytest

import satlock
from satlock_core.errors import SatlockWarning
from satlock_core.times import iso
from satlock_hil.faults.fault import KINDS, OF_KEY_MANAGERS, Fault
from satlock_hil.faults.fault_file import load_faults
from satlock_hil.faults.misses import misses_every_pass
from satlock_world.build import build_mission

CASES = Path(__file__).parents[1] / "cases"


@pytest.fixture(scope="module")
def europe():
    return build_mission(satlock.load_scenario(CASES / "europe.toml").changed(duration_s=86_400))


def test_between_passes_only_the_kinds_that_need_a_link_are_warned_of(write, europe):
    noon = "start = 2026-09-21T12:00:00Z"
    kinds = [kind for kind in KINDS if kind not in OF_KEY_MANAGERS]
    path = write("f.toml", "".join(f'[[faults]]\nkind = "{kind}"\n{noon}\n' for kind in kinds))
    with pytest.warns(SatlockWarning, match="from 2026-09-21T12:00:00Z .* no pass") as warned:
        load_faults(path, europe)
    assert [str(one.message).split("]: ")[1].split()[0] for one in warned] == [
        "cloud",
        "stuck-sensor",
        "failed-acquisition",
        "eavesdropper",
        "late-reports",
        "short-block",
    ]


@pytest.mark.parametrize(
    ("kind", "before"), [("eavesdropper", 0), ("failed-acquisition", 6), ("cloud", 36)]
)
def test_each_kind_reaches_as_far_as_it_can_act(europe, kind, before):
    passes = europe.passes
    station, first, end = europe.stations[passes.station[-1]], passes.first[-1], passes.end[-1]
    slots = range(first - 50, min(end + 50, europe.slots))
    faults = (Fault(kind=kind, slot=slot, station=station) for slot in slots)
    touching = [fault.slot for fault in faults if not misses_every_pass(fault, europe)]
    assert touching == list(range(first - before, end))


def test_in_slots_a_fault_needs_an_option_of_its_own_satellite(high):
    mission = high.mission
    for slot in range(mission.slots):
        offered = {s for o in mission.options.in_slot(slot) for s in mission.describe(o)[1]}
        faults = (Fault(kind="eavesdropper", slot=slot, satellite=s) for s in mission.satellites)
        assert {f.satellite for f in faults if not misses_every_pass(f, mission)} == offered


def test_a_run_names_the_fault_whose_pass_was_not_flown(cli, write):
    scenario = CASES / "evening.toml"
    mission = build_mission(satlock.load_scenario(scenario))
    clouded = mission.stations[0]
    whole = f"start = {iso(mission.start_ms)}\nend = {iso(mission.end_ms)}"
    there = f'station = "{clouded}"'
    faults = [("cloud", there), ("eavesdropper", there), ("eavesdropper", "")]
    text = "".join(f'[[faults]]\nkind = "{kind}"\n{where}\n{whole}\n' for kind, where in faults)
    result = cli("run", scenario, "--weather", "clear", "--faults", write("f.toml", text))
    [missed] = [line for line in result.out.splitlines() if line.startswith("MISSED")]
    assert (result.code, missed.startswith(f"MISSED eavesdropper at {clouded} ")) == (0, True)
