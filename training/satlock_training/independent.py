"""The paper's DQN: one agent per demand, each blind to the others.

The agents share nothing. They are stacked along a first axis only so that torch can run them all
in one call.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from satlock_controller.decision.slots.independent_features import ACTIONS, INPUTS
from satlock_training.environment import SatQKDEnv
from satlock_world.scenario.scenario import Scenario

_CURVE_POINTS = 100


@dataclass(frozen=True)
class Settings:
    """The paper's settings, with a seed and `update_every`, which it does not give."""

    seed: int = 0
    episodes: int = 5000
    hidden: int = 128
    replay: int = 10_000
    batch: int = 64
    learning_rate: float = 3e-4
    discount: float = 0.95
    target_every_episodes: int = 50
    last_epsilon: float = 0.05
    exploring_share: float = 0.6
    """ε falls in a straight line from 1 over this share of the episodes: 3,000 of 5,000."""
    update_every: int = 4
    """The number of slots between gradient steps."""


class Agents(torch.nn.Module):
    """One 8-128-128-3 network per demand: [demands, 8] to [demands, 3]."""

    def __init__(self, demands: int, settings: Settings) -> None:
        super().__init__()
        torch.manual_seed(settings.seed)
        self.weights, self.biases = torch.nn.ParameterList(), torch.nn.ParameterList()
        for inputs, outputs in (
            (INPUTS, settings.hidden),
            (settings.hidden,) * 2,
            (settings.hidden, ACTIONS),
        ):
            reach = 1 / math.sqrt(inputs)  # as torch.nn.Linear starts
            self.weights.append(torch.empty(demands, inputs, outputs).uniform_(-reach, reach))
            self.biases.append(torch.empty(demands, 1, outputs).uniform_(-reach, reach))

    def batched(self, states: torch.Tensor) -> torch.Tensor:
        """Return the values [demands, batch, 3] of the states [demands, batch, 8]."""
        for layer, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            states = torch.baddbmm(bias, states.relu() if layer else states, weight)
        return states

    def forward(self, states: torch.Tensor) -> torch.Tensor:
        return self.batched(states.unsqueeze(1)).squeeze(1)


class Replay:
    """Each agent's last transitions, from which it draws its own batch."""

    def __init__(self, demands: int, size: int) -> None:
        self._size, self.count = size, 0
        shapes = (INPUTS,), (), (), (INPUTS,), ()  # state, action, reward, next state, over
        self._columns = [np.zeros((demands, size, *shape), np.float32) for shape in shapes]

    def add(self, *transition: object) -> None:
        for column, values in zip(self._columns, transition, strict=True):
            column[:, self.count % self._size] = values
        self.count += 1

    def sample(self, batch: int, rng: np.random.Generator) -> list[torch.Tensor]:
        agents = np.arange(len(self._columns[0]))[:, None]
        rows = rng.integers(min(self.count, self._size), size=(len(agents), batch))
        return [torch.from_numpy(column[agents, rows]) for column in self._columns]


def train(
    scenario: Scenario, settings: Settings, progress: Callable[[int, int], None]
) -> tuple[Agents, dict[str, list[float]]]:
    """Return the trained agents, and each demand's mean reward per episode as training went on."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # idle agents' tiny gradients would slow Adam tenfold
    rng = np.random.default_rng(settings.seed)
    env = SatQKDEnv(scenario)
    demands = len(env.mission.demands)
    agents = Agents(demands, settings)
    target = copy.deepcopy(agents)
    optimiser = torch.optim.Adam(agents.parameters(), settings.learning_rate, fused=True)
    replay = Replay(demands, settings.replay)
    returns = np.zeros((settings.episodes, demands))
    for episode in range(settings.episodes):
        fallen = min(1.0, episode / (settings.exploring_share * settings.episodes))
        epsilon = 1 - fallen * (1 - settings.last_epsilon)
        states, _ = env.reset(seed=None if episode else settings.seed)
        over = False
        while not over:
            with torch.no_grad():
                best = agents(torch.from_numpy(states)).argmax(dim=1).numpy()
            actions = np.where(
                rng.random(demands) < epsilon, rng.integers(ACTIONS, size=demands), best
            )
            after, _, over, _, info = env.step(actions)
            replay.add(states, actions, info["rewards"], after, over)
            returns[episode] += info["rewards"]
            states = after
            if replay.count >= settings.batch and replay.count % settings.update_every == 0:
                _learn(agents, target, optimiser, replay.sample(settings.batch, rng), settings)
        if (episode + 1) % settings.target_every_episodes == 0:
            target.load_state_dict(agents.state_dict())
        progress(episode + 1, settings.episodes)
    torch.set_flush_denormal(False)
    blocks = np.array_split(returns, min(_CURVE_POINTS, settings.episodes))
    curves = np.round([block.mean(axis=0) for block in blocks], 3).T.tolist()
    return agents, dict(zip(env.mission.demand_names, curves, strict=True))


def _learn(
    agents: Agents,
    target: Agents,
    optimiser: torch.optim.Optimizer,
    batch: list[torch.Tensor],
    settings: Settings,
) -> None:
    """Move Q(s, a) toward r + γ·max Q_target(s')."""
    states, actions, rewards, after, over = batch
    with torch.no_grad():
        wanted = rewards + settings.discount * (1 - over) * target.batched(after).amax(dim=2)
    values = agents.batched(states).gather(2, actions.long().unsqueeze(2)).squeeze(2)
    optimiser.zero_grad()
    ((values - wanted) ** 2).mean(dim=1).sum().backward()
    optimiser.step()
