"""The main job, through the real daemon."""

import json
import re
import signal
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import psutil
import pytest
from hatchling.builders.wheel import WheelBuilder

import satlock
from satlock.cli.commands import app
from satlock.flights.child_process import COMMAND
from satlock.flights.controller_process import ControllerProcess
from satlock.flights.simulation import simulate
from satlock_controller.decision.model_files import choose_model
from satlock_controller.service.settings import Settings
from support import all_pairs, rescore, wait_for

ROOT = Path(__file__).parents[2]


def controllers_under(process):
    return [
        one
        for one in process.children()
        if one.status() != "zombie" and "controller" in one.cmdline()
    ]


def assert_same_as_in_process(run):
    ground, truth, policy = run.trial.ground, run.trial.truth, run.flight.closing.policy

    chosen, pairings = simulate(
        run.plan, truth, policy, choose_model(policy, run.mission), ground.replanning(truth.sky)
    )
    assert run.verdict.passed
    assert run.flight.chosen.tolist() == chosen.tolist() != []
    assert sorted(run.flight.pairings) == sorted(pairings)


def test_run_prints_key_beside_the_bound_and_leaves_a_record_that_scores_and_replays(cli, tmp_path):
    result = cli("run", "--seed", 1)
    assert result.code == 0
    assert re.search(r"Beijing-Vienna .* never in view together", result.out)
    assert "clouded whenever in view" in result.out
    assert controllers_under(psutil.Process()) == []
    record = json.loads((tmp_path / "out/run.json").read_text())
    assert sum(rescore(record).values()) == pytest.approx(record["scored_bits"], abs=1)
    assert 0 < record["scored_bits"] <= record["bound_bits"]
    assert record["delivered_bits"] == pytest.approx(record["scored_bits"], rel=0.01)
    assert record["delivered_bits"] != record["scored_bits"]
    evaluated = cli(
        "evaluate",
        "paper-high",
        "--policy",
        "coordinated",
        "--seeds",
        1,
        "--first-seed",
        1,
        "--json",
    ).json()
    assert evaluated["policies"]["coordinated"]["mean_bits"] == pytest.approx(
        record["scored_bits"], abs=1
    )

    assert cli("replay", "out", "--json").json() == {
        "slots": 60,
        "difference": None,
        "identical": True,
    }
    other = cli("replay", "out/run.json", "--policy", "greedy", "--json").json()["difference"]
    assert other["recorded"] != other["replayed"]


@pytest.mark.parametrize("policy", ["coordinated", "independent", "caleffi"])
def test_the_daemon_chooses_as_the_evaluation_does(policy):
    assert_same_as_in_process(satlock.run("paper-high", policy=policy, seed=5))


def test_with_stored_relay_and_replanning_the_daemon_chooses_and_pairs_as_the_evaluation_does():
    scenario = all_pairs(
        "53:8/4/1", rules={"relay": "stored", "objective": "max-min"}, replan_s=2400
    )
    run = satlock.run(scenario, seed=2, solver="highs", gap=0.02)
    assert_same_as_in_process(run)
    record = run.record()
    assert sum(rescore(record).values()) == pytest.approx(record["scored_bits"], abs=1)
    assert record["objective_value"] <= record["objective_bound"]


def test_a_run_through_ptys_and_bridges_chooses_as_one_over_zeromq(capfd):
    micius = satlock.load_scenario("micius")
    assert_same_as_in_process(
        satlock.run(
            micius.changed(
                start="2016-12-19T16:30:00Z", duration_s=7200, rules={"relay": "stored"}
            ),
            seed=1,
            ptys=True,
        )
    )
    assert "DANGER" not in capfd.readouterr().err  # an emulated CloudWatcher guards no roof


def test_micius_delivers_key_between_china_and_austria():
    result = satlock.evaluate("micius", ["coordinated"], seeds=6)
    with_graz = [index for index, name in enumerate(result.mission.demand_names) if "Graz" in name]
    assert (result.policies["coordinated"].demand_bits[:, with_graz].sum(axis=1) > 0).sum() >= 5


def test_real_kills_lose_and_double_nothing(cli, write):
    kills = "".join(
        f'[[faults]]\nkind = "controller-kill"\nslot = {slot}\n' for slot in (4, 9, 10, 20)
    )
    scenario = 'extends = "paper-high"\nduration_s = 3600\n[constellation]\nwalker = "53:64/8/1"'
    result = cli("run", write("s.toml", scenario), "--faults", write("f.toml", kills), "--json")
    assert (result.code, result.json()["passed"]) == (0, True)
    assert result.json()["delivered_bits"] > 0
    assert cli("replay", "out").code == 0


def test_a_run_on_real_iridium_orbits(cli, write, data):
    text = f'extends = "paper-high"\nstart = 2022-11-02T20:00:00Z\n[constellation]\nfile = "{data}/orbits/2022-11-02/iridium_next.tle"'
    summary = cli("run", write("iridium.toml", text), "--json").json()
    assert summary["passed"]
    assert summary["share_of_bound"] > 0.95


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_run_leaves_no_process_behind(tmp_path, ending):
    environment = {"TMPDIR": str(tmp_path)}
    with subprocess.Popen(
        [*COMMAND, "run", "micius"],
        cwd=tmp_path,
        env=environment,
        stderr=subprocess.PIPE,
        text=True,
    ) as run:
        next(line for line in run.stderr if line.startswith("Flying"))
        [controller] = controllers_under(psutil.Process(run.pid))
        run.send_signal(ending)
        assert "Traceback" not in run.stderr.read()
    assert run.returncode != 0
    wait_for(lambda: not controller.is_running() or controller.status() == "zombie")


def test_plan_upload_hil_and_status_work_by_hand_and_pools_carry_on(cli, write, tmp_path):
    scenario = write("s.toml", 'extends = "paper-high"\n[rules]\nrelay = "stored"')
    planned = cli("plan", scenario, "-o", "s.plan", "--json").json()
    assert planned["value_bits"] <= planned["bound_bits"]
    assert cli("show", "s.plan", "--csv").out.startswith("slot,start,target")
    truncated = cli("show", write("cut.plan", (tmp_path / "s.plan").read_bytes()[:900]))
    assert (truncated.code, "cut.plan: the plan is truncated" in truncated.err) == (2, True)

    with ControllerProcess(Settings(tmp_path / "state", clock="bench")) as controller:
        to = "--to", controller.address
        assert cli("upload", "s.plan", *to).code == 0
        first = cli(
            "hil", scenario, *to, "--faults", "random", "--junit", "junit.xml", "--json"
        ).json()
        assert (first["passed"], first["plan"]) == (True, None)
        assert 'failures="0"' in (tmp_path / "junit.xml").read_text()
        status = cli("status", *to, "--json").json()
        assert (status["mode"], status["slot"], status["delivered_bits"]) == (
            "ended",
            59,
            first["delivered_bits"],
        )
        assert "Worst cycle" in cli("status", *to, "--pools").out

        from_pools = cli("plan", scenario, "--from", controller.address, "--json").json()
        assert from_pools["value_bits"] > planned["value_bits"]
        second = cli("hil", scenario, *to, "--seed", 1, "--json").json()
        assert second["passed"]
        assert second["starting_pools"] == first["final_pools"] != []


def test_the_harness_runs_in_real_time(tmp_path):
    scenario = all_pairs("53:64/8/1", hours=0.2)
    with ControllerProcess(Settings(tmp_path, clock="utc")) as controller:
        run = satlock.hil(scenario, controller.address, real_time=True, slot_s=0.5, weather="clear")
    # A busy machine may miss a deadline, so only what must hold regardless is checked.
    assert not run.verdict.failures["rules"] + run.verdict.failures["ledger"]
    assert sum(run.demand_bits) > 0


def test_help_and_status_import_nothing_heavy(tmp_path):
    for arguments in (["--help"], ["status", "--to", f"ipc://{tmp_path}/none", "--timeout", "0.1"]):
        ended = subprocess.run(
            [sys.executable, "-X", "importtime", "-m", "satlock", *arguments],
            capture_output=True,
            text=True,
        )
        loaded = {line.split("|")[-1].strip() for line in ended.stderr.splitlines()}
        assert "typer" in loaded
        assert not loaded & {"numpy", "numba", "onnxruntime", "pulp", "matplotlib", "sgp4"}
    assert (ended.returncode, "no answer from" in ended.stderr) == (1, True)


def test_a_missing_extra_is_named(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "satlock_hil.bb84", None)
    result = cli("bb84")
    assert (result.code, "pip install '.[bb84]'" in result.err) == (2, True)


def test_the_wheel_holds_every_file_of_every_package(tmp_path):
    wheel = zipfile.ZipFile(
        next(WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"]))
    )
    sources = {
        str(path.relative_to(package.parent))
        for package in ROOT.glob("*/satlock*/")
        for path in package.rglob("*.*")
        if "__pycache__" not in path.parts
    }
    assert "satlock_models/coordinated.onnx" in sources
    assert sources <= set(wheel.namelist())


def test_every_public_name_exists():
    assert all(getattr(satlock, name) for name in satlock.__all__)


def test_a_plan_is_never_written_over_its_scenario(cli, write):
    path = write("mine.toml", 'extends = "paper-high"')
    result = cli("plan", path, "-o", path)
    assert (result.code, path.read_text()) == (2, 'extends = "paper-high"')
    assert "mine.plan" in result.err


def test_a_run_with_no_verdict_leaves_no_earlier_one_behind(cli, write):
    path = write("verdict.xml", '<testsuites><testsuite failures="0"/></testsuites>')
    result = cli("run", "--faults", "randm", "--junit", path)
    assert (result.code, path.exists()) == (2, False)
    assert "'random'" in result.err


def test_help_groups_every_command_with_its_whole_summary_and_the_version_prints(cli):
    shown = " ".join(cli("--help").out.split())
    for command in app.registered_commands:
        name = command.callback.__name__.replace("_", "-")
        assert f"{name} {command.callback.__doc__.splitlines()[0]}" in shown
    assert shown.index("Plan a mission:") < shown.index("Operate it:")
    assert (
        cli("--version").out
        == f"satlock {tomllib.loads((ROOT / 'pyproject.toml').read_text())['project']['version']}\n"
    )


def test_a_small_run_and_its_report_do_without_the_slowest_libraries(tmp_path):
    ended = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "satlock", "run", "micius"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        check=True,
    )
    loaded = {line.split("|")[-1].strip() for line in ended.stderr.splitlines()}
    assert "jinja2" in loaded
    assert not loaded & {"joblib", "matplotlib", "scipy.sparse", "scipy.special"}


def test_bad_input_stops_the_controller_that_was_already_starting():
    with pytest.raises(satlock.InputError, match="seed"):
        satlock.run("paper-high", seed=-1)
    assert not controllers_under(psutil.Process())
