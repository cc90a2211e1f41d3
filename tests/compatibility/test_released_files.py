"""Files that release 0.1.0 wrote or read keep their meaning."""

import json
import shutil

import pytest

import satlock
from compatibility.released import (
    SCENARIOS,
    V1,
    assert_keeps,
    key_paths,
    plain,
    plan_fields,
    values,
)


def members(found, released):
    """Read from a scenario the keys that it had at the release."""
    if isinstance(released, dict):
        return {key: members(getattr(found, key), value) for key, value in released.items()}
    if isinstance(released, list):
        return [members(*pair) for pair in zip(found, released, strict=True)]
    return plain(found)


@pytest.mark.parametrize("name", values("scenarios"))
def test_a_scenario_gives_the_same_keys_and_passes(name):
    scenario, released = satlock.load_scenario(SCENARIOS / name), values("scenarios")[name]
    assert_keeps(released, members(scenario, released))
    assert_keeps(values("passes")[name], satlock.passes(scenario)[:2])


@pytest.mark.parametrize("name", ["live", "stored"])
def test_a_plan_shows_the_same_and_is_saved_unchanged(name, cli, tmp_path):
    path = V1 / f"{name}.plan"
    assert_keeps(values("show")[name], cli("show", path, "--json").json())
    satlock.save_plan(satlock.load_plan(path), tmp_path / "again.plan")
    assert plan_fields(tmp_path / "again.plan") == plan_fields(path)


@pytest.mark.parametrize("name", ["live", "stored"])
def test_a_new_plan_is_format_1_with_every_released_field(name, tmp_path):
    satlock.save_plan(satlock.plan(SCENARIOS / f"{name}.toml"), tmp_path / "new.plan")
    released = plan_fields(V1 / f"{name}.plan")
    assert key_paths(plan_fields(tmp_path / "new.plan")) >= key_paths(released)


def test_a_run_replays_identically(cli, tmp_path):
    replayed = cli("replay", shutil.copytree(V1 / "run", tmp_path / "run"), "--json")
    assert replayed.code == 0, replayed.err
    assert_keeps(values("replay"), replayed.json())


def test_a_new_run_flies_every_released_fault_and_keeps_every_key_and_column(cli, tmp_path):
    ran = cli("run", SCENARIOS / "stored.toml", "--seed", 1000, "--faults", V1 / "faults.toml")
    assert ran.code == 0, ran.out + ran.err
    released, new = (
        json.loads((folder / "run.json").read_text("utf-8"))
        for folder in (V1 / "run", tmp_path / "out")
    )
    assert not key_paths(released) - key_paths(new)
    for key in ("format", "scenario", "start", "slot_s", "faults", "rules", "terminals"):
        assert_keeps(released[key], new[key], key)
    for table in (V1 / "run").glob("*.csv"):
        was, now = (
            set(path.read_text("utf-8").splitlines()[0].split(","))
            for path in (table, tmp_path / "out" / table.name)
        )
        assert was <= now, table.name
