"""Files that an earlier release wrote or read keep their meaning."""

import json
import shlex
import shutil

import pytest

import satlock
from compatibility.released import (
    V1,
    V2,
    assert_keeps,
    assert_keeps_layouts,
    each,
    file_layouts,
    folder_copy,
    key_paths,
    members,
    plan_fields,
    plan_format,
    values,
)

RUNS = values(V2, "runs")
WHAT_WAS_FLOWN = "format", "scenario", "start", "slot_s", "faults", "rules", "terminals"


def assert_flew_the_same_mission(released_folder, new_folder):
    released, new = (
        json.loads((folder / "run.json").read_text("utf-8"))
        for folder in (released_folder, new_folder)
    )
    for key in WHAT_WAS_FLOWN:
        assert_keeps(released[key], new[key], key)


@pytest.mark.parametrize(("release", "name"), each("scenarios"))
def test_a_scenario_gives_the_same_keys_and_passes(release, name):
    scenario = satlock.load_scenario(release / "scenarios" / name)
    released = values(release, "scenarios")[name]
    assert_keeps(released, members(scenario, released))
    assert_keeps(values(release, "passes")[name], satlock.passes(scenario)[:2])


@pytest.mark.parametrize("name", values(V2, "built_ins"))
def test_a_built_in_keeps_its_values_and_init_prints_it(name, cli, write):
    released = values(V2, "built_ins")[name]
    for source in (name, write("printed.toml", cli("init", name).out)):
        assert_keeps(released, members(satlock.load_scenario(source), released))


@pytest.mark.parametrize("name", values(V2, "presets"))
def test_a_preset_keeps_its_values(name):
    link = satlock.load_scenario("europe").changed(link={"model": "decoy", "preset": name}).link
    released = values(V2, "presets")[name]
    assert_keeps(released, members(link, released))


@pytest.mark.parametrize(("release", "name"), each("show"))
def test_a_plan_shows_the_same_and_is_saved_unchanged(release, name, cli, tmp_path):
    path = release / f"{name}.plan"
    assert_keeps(values(release, "show")[name], cli("show", path, "--json").json())
    satlock.save_plan(satlock.load_plan(path), tmp_path / "again.plan")
    assert plan_format(tmp_path / "again.plan") == plan_format(path)
    assert plan_fields(tmp_path / "again.plan") == plan_fields(path)


@pytest.mark.parametrize(
    ("release", "name"),
    [(V1, "live"), (V1, "stored")]
    + [(V2, name) for name in ("contacts", "radio", "supply", "supply-in-slots", "every-key")],
    ids=lambda value: getattr(value, "name", value),
)
def test_a_new_plan_has_the_released_format_with_every_field(release, name, tmp_path):
    new, released = tmp_path / "new.plan", release / f"{name}.plan"
    satlock.save_plan(satlock.plan(release / "scenarios" / f"{name}.toml"), new)
    assert plan_format(new) == plan_format(released)
    assert not key_paths(plan_fields(released)) - key_paths(plan_fields(new))


def test_a_run_of_slots_replays_identically(cli, tmp_path):
    replayed = cli("replay", folder_copy(V1, "run", tmp_path), "--json")
    assert replayed.code == 0, replayed.err
    assert_keeps(values(V1, "replay"), replayed.json())


@pytest.mark.parametrize("command", ["replay", "ledger"])
@pytest.mark.parametrize("name", RUNS)
def test_a_run_of_contacts_replays_identically_and_exports_its_ledger(name, command, cli, tmp_path):
    ran = cli(command, folder_copy(V2, name, tmp_path) / "run.json", "--json")
    assert ran.code == 0, ran.err
    assert_keeps(RUNS[name][command], ran.json())


def test_a_new_run_flies_every_released_fault_and_keeps_every_key_and_column(cli, tmp_path):
    scenario = V1 / "scenarios" / "stored.toml"
    ran = cli("run", scenario, "--seed", 1000, "--faults", V1 / "faults.toml")
    assert ran.code == 0, ran.out + ran.err
    assert_keeps_layouts(file_layouts(V1 / "run"), tmp_path / "out")
    assert_flew_the_same_mission(V1 / "run", tmp_path / "out")


@pytest.mark.parametrize("name", RUNS)
def test_a_new_run_of_contacts_passes_and_keeps_every_key_column_and_check(name, cli, tmp_path):
    shutil.copytree(V2, tmp_path, dirs_exist_ok=True)
    ran = cli(*shlex.split(RUNS[name]["command"]))
    assert ran.code == 0, ran.out + ran.err
    assert_keeps_layouts(RUNS[name]["layouts"], tmp_path / "out")
    assert_flew_the_same_mission(folder_copy(V2, name, tmp_path), tmp_path / "out")
