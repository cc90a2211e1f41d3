"""The coordinated DQN: one network, for any constellation.

A choice's Q-value is its exact gain now plus the network's estimate for each satellite's aim.
The target for those estimates is relative, which takes the weather's noise out of it: the next
slot's best Q-value after the choice, less its best had those satellites stayed idle, under the
same sky. "Those satellites" are all of the chosen ones, and then each option's alone.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from satlock_controller.decision.kernels import kernel
from satlock_controller.decision.network import Singles
from satlock_controller.decision.slots import features, packing
from satlock_controller.decision.slots.features import INPUTS
from satlock_controller.decision.slots.packing import NODE_CAP
from satlock_controller.decision.slots.state import SlotState
from satlock_controller.decision.state import Network, Observation, as_indexes
from satlock_controller.decision.step import step
from satlock_core.arrays import NONE, Ints, expand
from satlock_core.mission.scoring import idle
from satlock_training.random_missions import random_scenario, unsolved_plan
from satlock_world.weather.markov import markov_sky

# The step's own routines, compiled for calls from Python.
find_candidates, gains_now = kernel(features.find_candidates), kernel(features.gains_now)
network_inputs, q_values = kernel(features.network_inputs), kernel(features.q_values)
pack = kernel(packing.pack)


@dataclass(frozen=True)
class Settings:
    seed: int = 0
    episodes: int = 640
    """Each episode is a new random mission under a new sky."""
    round_episodes: int = 16
    """A round flies this many episodes with a frozen network, and then learns from the replay."""
    updates: int = 400
    """The number of gradient steps in each round."""
    batch: int = 256
    replay_rounds: int = 20
    hidden: int = 64
    learning_rate: float = 2e-3
    """The first learning rate, which falls to nothing along a cosine."""
    exploration: float = 0.1
    """The noise on each estimate while flying, as a share of the slot's largest gain."""


Sample = tuple[Singles, float]
"""The input rows of some aims, and what their estimates should add up to."""


def build_network(settings: Settings) -> torch.nn.Sequential:
    """Return a new network with no biases, whose estimate therefore scales with any link's key."""
    torch.manual_seed(settings.seed)
    return torch.nn.Sequential(
        torch.nn.Linear(INPUTS, settings.hidden, bias=False),
        torch.nn.ReLU(),
        torch.nn.Linear(settings.hidden, settings.hidden, bias=False),
        torch.nn.ReLU(),
        torch.nn.Linear(settings.hidden, 1, bias=False),
    )


def frozen(network: torch.nn.Sequential) -> Network:
    """Return the target network as a copy in NumPy, which is quicker than torch on a few rows."""
    first, second, last = (weight.detach().numpy().T.copy() for weight in network.parameters())
    return lambda inputs: np.maximum(np.maximum(inputs @ first, 0) @ second, 0) @ last


def train(
    settings: Settings, progress: Callable[[int, int], None]
) -> tuple[torch.nn.Sequential, dict[str, list[float]]]:
    torch.set_num_threads(1)
    rng = np.random.default_rng(settings.seed)
    network = build_network(settings)
    optimiser = torch.optim.Adam(network.parameters(), settings.learning_rate)
    rounds = math.ceil(settings.episodes / settings.round_episodes)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, rounds)
    replay: list[list[Sample]] = []
    losses = []
    for done in range(rounds):
        target = frozen(network)
        flown = [_fly(target, settings, rng) for _ in range(settings.round_episodes)]
        replay = [*replay, [sample for samples in flown for sample in samples]]
        replay = replay[-settings.replay_rounds :]
        samples = [sample for samples in replay for sample in samples]
        losses.append(round(_learn(network, optimiser, samples, settings, rng), 6))
        schedule.step()
        progress(done + 1, rounds)
    return network, {"loss": losses}


def _fly(target: Network, settings: Settings, rng: np.random.Generator) -> list[Sample]:
    """Fly one random mission through the controller's own step."""

    def exploring(inputs: Singles) -> Singles:
        noise = rng.standard_normal((len(inputs), 1), np.float32)
        return target(inputs) + np.float32(settings.exploration) * noise

    plan = unsolved_plan(random_scenario(rng))
    state = SlotState(plan, "coordinated", exploring)
    state.samples_skies = False  # the network learns from its own choices
    sky = markov_sky(plan.outlook, int(rng.integers(2**32, 2**62))).astype(float)
    available = np.ones(plan.opening.pools.shape, dtype=bool)
    seen = [Observation(slot, clear, available, plan.opening) for slot, clear in enumerate(sky)]
    samples = []
    for now, then in itertools.pairwise(seen):
        chosen = as_indexes(step(state, now).chosen)
        if len(chosen):
            samples += _samples(state, target, now, then, chosen)
    return samples


def _samples(
    state: SlotState, target: Network, now: Observation, then: Observation, chosen: Ints
) -> list[Sample]:
    arrays, all_idle = state.arrays, idle(state.plan.mission)
    worth = state.pricing.worth(now.slot, now.accounts)

    def look(seen: Observation) -> tuple[features.Candidates, Singles]:
        conditions = arrays, seen.slot, seen.clear, seen.available, worth
        candidates = find_candidates(*conditions, all_idle)
        return candidates, network_inputs(*conditions, candidates)

    (here, inputs), (ahead, inputs_ahead) = look(now), look(then)
    later = q_values(ahead, target(inputs_ahead)) - ahead.gains

    def best_value(pointing: Ints) -> float:
        options, gains = gains_now(arrays, then.slot, then.clear, then.available, worth, pointing)
        values = gains + later[np.searchsorted(ahead.options, options)]
        return float(values[pack(arrays, options, values, NODE_CAP)[0]].sum())

    samples = []
    after = best_value(state.pointing)
    for options in [chosen, *chosen[:, None]] if len(chosen) > 1 else [chosen]:
        aims = here.aims[np.searchsorted(here.options, options)]
        rows = inputs[aims[aims != NONE]]
        if rows.any():
            satellites = arrays.satellites[options]
            resting = state.pointing.copy()
            resting[satellites[satellites != NONE]] = NONE
            # Every sample is scaled to about 1, so that no link or crowd outweighs the rest.
            size = max(float(np.linalg.norm(rows.max(axis=1))), 0.3)
            samples.append((rows / size, (after - best_value(resting)) / here.scale / size))
    return samples


def _learn(
    network: torch.nn.Sequential,
    optimiser: torch.optim.Optimizer,
    samples: list[Sample],
    settings: Settings,
    rng: np.random.Generator,
) -> float:
    """Take gradient steps on batches from the replay, and return the mean loss."""
    if not samples:
        return 0.0
    rows = torch.from_numpy(np.concatenate([inputs for inputs, _ in samples]))
    targets = torch.tensor([value for _, value in samples], dtype=torch.float32)
    counts = np.array([len(inputs) for inputs, _ in samples])
    starts = np.cumsum(counts) - counts
    total = 0.0
    for _ in range(settings.updates):
        batch = rng.integers(len(samples), size=settings.batch)
        owner, row = map(torch.from_numpy, expand(starts[batch], counts[batch]))
        estimates = torch.zeros(settings.batch).index_add(0, owner, network(rows[row])[:, 0])
        loss = torch.nn.functional.mse_loss(estimates, targets[batch])
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        total += loss.item()
    return total / settings.updates
