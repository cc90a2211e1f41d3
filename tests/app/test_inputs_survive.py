"""No command or function writes over an input."""

import shutil
from pathlib import Path

import pytest

import satlock
from satlock.flights.ground_segment import GroundSegment
from satlock_core.errors import InputError
from satlock_models import shipped

V1 = Path(__file__).parents[1] / "compatibility" / "v1"
SHORT = 'extends = "paper-high"\nduration_s = 1200\n'


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def mine(write):
    first, second = satlock.load_scenario("paper-high").demands[0].between
    write("demands.csv", f"from,to\n{first},{second}\n")
    write("parent.toml", SHORT + 'demands = "demands.csv"\n')
    return write("mine.toml", 'extends = "parent.toml"\n')


@pytest.mark.parametrize(
    ("command", "named"),
    [
        ("run mine.toml --out .", "demands.csv"),
        ("run mine.toml --out linked", "demands.csv"),
        ("run mine.toml --out hard", "parent.toml"),
        ("run mine.toml --out live", "ledger.sqlite"),
        ("run mine.toml --faults faulty/losses.csv --out faulty", "losses.csv"),
        ("run mine.toml --model model/run.onnx --out model", "run.json"),
        ("run mine.toml --junit mine.toml", "mine.toml"),
        ("hil mine.toml --to ipc://absent --out .", "demands.csv"),
        ("hil mine.toml --to ipc://absent --junit keys/bench.secret", "bench.secret"),
        ("evaluate mine.toml --out .", "demands.csv"),
        ("plan mine.toml -o demands.csv", "demands.csv"),
        ("plan mine.toml -o live/replay/ledger.sqlite", "ledger.sqlite"),
        ("plan mine.toml -o live/replay/uploads/plan", "controller's state"),
        ("train --out clouds.onnx", "clouds.json"),
    ],
)
def test_a_command_refuses_before_it_works(cli, write, mine, tmp_path, monkeypatch, command, named):
    monkeypatch.setattr(GroundSegment, "first_plan", lambda *_, **__: pytest.fail("it began"))
    (tmp_path / "linked").symlink_to(tmp_path / "hard" / "..")
    (tmp_path / "hard").mkdir()
    (tmp_path / "hard/report.html").hardlink_to(tmp_path / "parent.toml")
    shutil.copytree(V1 / "state", tmp_path / "live/replay")
    shutil.copytree(V1 / "keys", tmp_path / "keys")
    write("live/replay/uploads/plan", (V1 / "live.plan").read_bytes())
    write("faulty/losses.csv", '[[faults]]\nkind = "controller-kill"\nslot = 1\n')
    write("clouds.json", '{"hourly": {}}')
    if "--model" in command:
        (model,) = shipped("coordinated")
        write("model/run.onnx", model.read_bytes())
        write("model/run.json", model.with_suffix(".json").read_bytes())
    before = contents(tmp_path)
    result = cli(*command.split())
    assert (result.code, named in result.err, "write" in result.err) == (2, True, True), result.err
    assert contents(tmp_path) == before


def test_results_spare_their_inputs_and_replace_their_own_files(mine, tmp_path):
    out = tmp_path / "out"
    satlock.run(mine, out=out)
    satlock.replay(out)
    results = satlock.run(mine, out=out), satlock.evaluate(mine, ["coordinated"], seeds=1)
    plan = satlock.plan(mine)
    before = contents(tmp_path)
    for save in (results[0].save, results[1].save):
        with pytest.raises(InputError, match=r"demands\.csv"):
            save(tmp_path)
    with pytest.raises(InputError, match="not an earlier plan"):
        satlock.save_plan(plan, mine)
    assert contents(tmp_path) == before
    results[1].save(out)
    satlock.save_plan(plan, out / "first.plan")
    satlock.save_plan(satlock.load_plan(out / "first.plan"), out / "first.plan")
