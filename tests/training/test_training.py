from pathlib import Path

import gymnasium
import numpy as np
import onnx
import pytest
import torch
from gymnasium.utils.env_checker import check_env
from onnx.numpy_helper import to_array

import satlock
from satlock.flights.ground_segment import GroundSegment
from satlock.flights.simulation import simulate
from satlock_controller.decision.model_files import choose_model, load_model
from satlock_core.mission.scoring import payoffs, score
from satlock_core.plan.plan import Plan
from satlock_models import shipped
from satlock_training import coordinated, independent
from support import all_pairs


def mean_bits(scenario, policy, network, seeds):
    ground = GroundSegment.of(scenario, solver="highs")
    plan, bits = ground.first_plan(), []
    for seed in range(seeds):
        sky = ground.climate.sky("markov", ground.outlook, seed)
        flown = simulate(plan, ground.truth(sky, seed), policy, network)
        bits.append(score(ground.mission, payoffs(ground.mission, sky), *flown).total_bits)
    return np.mean(bits)


def in_torch(network):
    return lambda inputs: network(torch.from_numpy(inputs)).detach().numpy()


def test_the_environment_passes_gymnasiums_checker():
    check_env(gymnasium.make("satlock_training:SatQKDEnv-v0", scenario="paper-high").unwrapped)


def test_the_reward_is_the_papers_and_a_conflict_goes_to_the_most_bits():
    env = gymnasium.make("SatQKDEnv-v0", scenario="paper-high")
    states, _ = env.reset(seed=4)
    over, served, conflicts = False, 0, 0
    while not over:
        asked_mbit = states[:, 1] * 10
        states, reward, over, _, info = env.step(np.ones(12, dtype=int))
        won = info["rewards"] != 0
        assert reward == pytest.approx(info["rewards"].sum())
        assert set(np.round(asked_mbit[won] - info["rewards"][won], 3)) <= {0, 0.05}
        assert not asked_mbit.any() or won[asked_mbit.argmax()]
        served, conflicts = served + won.sum(), conflicts + (asked_mbit[~won] > 0).sum()
    assert served and conflicts


def test_a_short_coordinated_training_beats_its_untrained_self(cli, tmp_path, monkeypatch):
    assert cli("train", "--out", "own.onnx", "--episodes", 48, "--seed", 1).code == 0
    model, busy = load_model(tmp_path / "own.onnx"), all_pairs("53:64/8/1")
    # Sampled skies would make up for much of what the untrained network lacks.
    monkeypatch.setattr("satlock_controller.decision.slots.state.lookahead_for", lambda _: None)
    untrained = in_torch(coordinated.build_network(coordinated.Settings(seed=1)))
    assert mean_bits(busy, "coordinated", model, 20) > 1.01 * mean_bits(
        busy, "coordinated", untrained, 20
    )
    assert (model.manifest.seed, model.manifest.settings["episodes"]) == (1, 48)
    assert (
        str(Path(coordinated.__file__).parent).encode() not in (tmp_path / "own.onnx").read_bytes()
    )
    assert cli("evaluate", "paper-low", "--seeds", 1, "--model", "own.onnx").code == 0


def test_a_short_independent_training_beats_its_untrained_self():
    settings = independent.Settings(episodes=50, seed=1)
    trained, _ = independent.train(satlock.load_scenario("paper-low"), settings, lambda *_: None)
    before, after = (
        mean_bits("paper-low", "independent", in_torch(agents), 20)
        for agents in (independent.Agents(6, settings), trained)
    )
    assert after > 1.1 * before


@pytest.mark.parametrize(
    "path", shipped("coordinated") + shipped("independent"), ids=lambda path: path.stem
)
def test_onnx_runtime_and_torch_agree_on_every_shipped_model(path):
    model, graph = load_model(path), onnx.load(path).graph
    manifest = model.manifest
    if manifest.policy == "coordinated":
        network = coordinated.build_network(coordinated.Settings(**manifest.settings))
    else:
        network = independent.Agents(
            len(manifest.demands), independent.Settings(**manifest.settings)
        )
    stored = {tensor.name: torch.tensor(to_array(tensor)) for tensor in graph.initializer}
    network.load_state_dict({name: stored[name] for name in network.state_dict()})
    for seed in range(20):
        inputs = np.random.default_rng(seed).random(np.shape(manifest.reference_inputs), np.float32)
        assert model(inputs) == pytest.approx(in_torch(network)(inputs), rel=1e-4, abs=1e-4)


def test_a_users_own_network_gets_into_the_controller(tmp_path):
    always_direct = torch.nn.Linear(8, 3).eval()
    always_direct.load_state_dict(
        {"weight": torch.zeros(3, 8), "bias": torch.tensor([0.0, 1.0, 0.0])}
    )
    path, scenario = tmp_path / "mine.onnx", all_pairs("53:16/4/1")
    torch.onnx.export(always_direct, (torch.zeros(45, 8),), path, external_data=False)
    with pytest.raises(satlock.InputError, match="satlock train --policy independent"):
        satlock.evaluate(scenario, ["independent"])
    demands = gymnasium.make("SatQKDEnv-v0", scenario=scenario).unwrapped.mission.demand_names
    satlock.write_manifest(path, "independent", demands=demands)
    summary = satlock.run(scenario, policy="independent", model=path, weather="clear").summary()
    assert summary["passed"]
    assert summary["share_of_bound"] > 0.7


def test_a_network_for_contacts_prices_contacts_and_nothing_else(tmp_path):
    path = satlock.train("coordinated", tmp_path / "prices.onnx", unit="contact", episodes=2)
    model, europe = load_model(path), Path(__file__).parents[1] / "cases/europe.toml"
    ground = GroundSegment.of(satlock.load_scenario(europe).changed(duration_s=86_400))
    assert choose_model("coordinated", ground.mission, model) is model
    assert choose_model("coordinated", GroundSegment.of("paper-low").mission, model).id != model.id
    plan = Plan.unsolved(ground.mission, ground.outlook)
    truth = ground.truth(ground.climate.sky("clear", ground.outlook, 0), 0)
    learned, greedy = (
        truth.score(*simulate(plan, truth, policy, model)).objective
        for policy in ("coordinated", "greedy-global")
    )
    assert learned > greedy
