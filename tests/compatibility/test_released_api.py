"""Every released name, keyword, command and flag is kept, and every result member of 0.1.0."""

import inspect
import json
import re
import shutil

import pytest

import satlock
from compatibility.released import (
    RELEASES,
    V1,
    V2,
    assert_keeps,
    each,
    flag_terms,
    key_paths,
    keys_copy,
    values,
)
from compatibility.wire import daemon

SCENARIOS = V1 / "scenarios"
LIVE = SCENARIOS / "live.toml"
CHECKS = ("rules", "ledger", "pools", "recovery", "deadlines")
SOLVING = {"solver": "cbc", "time_limit_s": 30, "gap": 1e-3}


def quiet(task, done, total):
    """Take a report of progress, with the arguments that the manual gives."""


@pytest.mark.parametrize(("release", "command"), each("flags"))
def test_a_command_keeps_its_flags(release, command, cli):
    shown = cli(command, "--help")
    assert shown.code == 0
    assert set(values(release, "flags")[command]) <= set(re.findall(r"--?[a-z][\w-]*", shown.out))


@pytest.mark.parametrize("command", values(V2, "flag_terms"))
def test_a_flag_keeps_its_choices_default_and_variable(command, cli):
    found = flag_terms(cli(command, "--help").out)
    for flag, terms in values(V2, "flag_terms")[command].items():
        assert set(terms) <= set(found[flag]), flag


def test_every_parameter_keeps_its_default_and_no_new_one_is_required():
    for name, released in values(V2, "defaults").items():
        found = inspect.signature(getattr(satlock, name)).parameters.values()
        assert_keeps(released, {p.name: p.default for p in found}, name)
        required = {p.name for p in found if p.default is p.empty}
        assert required <= set(values(V2, "parameters")[name]), name


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_every_name_keeps_its_parameters(release):
    assert all(hasattr(satlock, name) for name in values(release, "names"))
    for name, released in values(release, "parameters").items():
        found = inspect.signature(getattr(satlock, name)).parameters
        assert {p for p, kind in released.items() if kind != "VAR_KEYWORD"} <= set(found), name
        positional = [p for p, kind in released.items() if kind == "POSITIONAL_OR_KEYWORD"]
        now = [p.name for p in found.values() if p.kind is p.POSITIONAL_OR_KEYWORD]
        assert now[: len(positional)] == positional, name


def test_errors_and_warnings():
    assert issubclass(satlock.InputError, satlock.SatlockError)
    with pytest.raises(satlock.InputError):
        satlock.load_scenario("paper-high").changed(duration_s=-1)
    with pytest.warns(satlock.SatlockWarning):
        satlock.passes(
            satlock.load_scenario("micius").changed(start="2017-02-01T00:00:00Z", duration_s=120)
        )


def test_weather():
    found = satlock.weather(SCENARIOS / "clouds.csv", station=None, timezone="UTC")
    assert_keeps(values(V1, "weather"), found)


def test_plan():
    scenario = satlock.load_scenario(LIVE).changed(name="changed")
    plan = satlock.plan(
        scenario, weather="expected", seed=0, start=scenario.start, progress=quiet, **SOLVING
    )
    assert isinstance(scenario, satlock.Scenario) and isinstance(plan, satlock.Plan)
    found, released = plan.certificate, satlock.load_plan(V1 / "live.plan").certificate
    assert found.status in ("optimal", "within-gap") and found.gap <= 1e-3
    assert found.value_bits == pytest.approx(released.value_bits, rel=2e-3)
    assert found.bound_bits == pytest.approx(released.bound_bits, rel=2e-3)
    assert len(plan.expected_bits) == 2 and plan.shortfalls == {}


def test_run_and_replay_with_a_released_model(tmp_path):
    run = satlock.run(
        LIVE, policy="coordinated", seed=1000, weather="clear", faults=None, model=V1 / "model.onnx",
        replan_s=None, ptys=False, out=tmp_path / "out", progress=quiet, **SOLVING,
    )  # fmt: skip
    assert isinstance(run, satlock.Run) and run.verdict.passed
    assert_keeps({check: [] for check in CHECKS}, run.verdict.failures)
    assert run.summary()["delivered_bits"] > 0 and len(run.record()["slots"]) == 12
    run.save(tmp_path / "saved")
    assert (tmp_path / "saved" / "report.html").is_file()
    replay = satlock.replay(tmp_path / "out", policy="coordinated", model=V1 / "model.onnx")
    assert (replay.slots, replay.difference) == (12, None)


def test_evaluate(tmp_path):
    result = satlock.evaluate(
        LIVE, ["greedy"], seeds=2, first_seed=0, weather="markov", model=None, replan_s=None,
        cluster=None, progress=quiet, **SOLVING,
    )  # fmt: skip
    assert isinstance(result, satlock.Evaluation)
    released = values(V1, "evaluation")
    assert not key_paths(released) - key_paths(result.summary())
    share, margin = result.share("greedy")
    assert share == pytest.approx(released["policies"]["greedy"]["share_of_bound"], rel=2e-3)
    assert margin >= 0
    for skies in (result.bound, result.policies["greedy"]):
        assert len(skies.bits) == len(skies.objective) == len(skies.demand_bits) == 2
    result.save(tmp_path)
    for name in ("report.html", "policies.csv", "demands.csv", "evaluation.json"):
        assert (tmp_path / name).is_file()


def test_campaign():
    verdicts = satlock.campaign(
        LIVE, seeds=1, first_seed=1000, policy="greedy", cluster=None, progress=quiet
    )
    assert verdicts[1000].passed


def test_upload_status_and_hil_with_released_keys(tmp_path):
    keys = keys_copy(V1, tmp_path)
    key = keys / "bench.secret"
    with daemon(tmp_path / "state", "--keys", keys) as to:
        satlock.upload(V1 / "model.onnx", to, key=key, timeout_s=60)
        satlock.upload(V1 / "live.plan", to, key=key)
        status = satlock.status(to, key=key, pools=True, timeout_s=60)
        assert (status.mode, status.model) == ("waiting", values(V1, "state")["status"]["model"])
        assert satlock.plan(LIVE, controller=status).certificate.value_bits > 0
        with pytest.raises(satlock.SatlockError, match="forbidden"):
            satlock.status(to, key=keys / "sensor.secret")
        run = satlock.hil(
            LIVE, to, key=key, seed=1000, weather="clear", faults=None, real_time=False, slot_s=None,
            ptys=False, ports=None, progress=quiet,
        )  # fmt: skip
    assert run.verdict.passed and run.summary()["delivered_bits"] > 0


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_write_manifest_describes_a_model_as_before(release, tmp_path):
    released = json.loads((release / "model.json").read_text("utf-8"))
    keywords = {"unit", "demands", "seed", "settings", "curves"}
    given = {key: released[key] for key in keywords & set(released)}
    satlock.write_manifest(shutil.copy(release / "model.onnx", tmp_path), "coordinated", **given)
    found = json.loads((tmp_path / "model.json").read_text("utf-8"))
    for row, was in zip(found["reference_outputs"], released.pop("reference_outputs"), strict=True):
        assert row == pytest.approx(was, abs=1e-5)  # float32 sums differ between processors
    assert_keeps(released, found)


def test_train(tmp_path):
    satlock.train(
        "coordinated", tmp_path / "new.onnx", scenario=None, seed=1000, episodes=1, progress=quiet
    )
    new, released = (
        json.loads(path.read_text("utf-8")) for path in (tmp_path / "new.json", V1 / "model.json")
    )
    assert set(released) <= set(new)


def test_the_gymnasium_environment():
    import gymnasium

    env = gymnasium.make("satlock_training:SatQKDEnv-v0", scenario=str(LIVE))
    assert list(env.unwrapped.mission.demand_names) == ["Vienna-London", "London-Madrid"]
    observation, _ = env.reset(seed=1000)
    assert (observation.shape, observation.dtype) == ((2, 8), "float32")
    assert {"rewards", "scored_bits"} <= set(env.step([1, 0])[-1])


def test_bb84():
    rows = satlock.bb84(qubits=40, trials=1, seed=1000, eavesdrop=False, progress=quiet)
    assert len(rows) == 11 and rows[0]["measured_qber"] == 0
    assert set(rows[0]) >= {
        "channel_error", "expected_qber", "measured_qber", "standard_error", "qubits",
        "sent_qubits", "analytic_rate", "measured_rate",
    }  # fmt: skip
