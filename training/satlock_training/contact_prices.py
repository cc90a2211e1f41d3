"""A network that prices pools for contacts, on any network of stations.

It is given prices from a few sampled skies, and learns those from many. Its examples come from
flights of the controller on random missions.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from satlock_controller.decision.contacts.price_features import INPUTS
from satlock_controller.decision.contacts.prices import PriceInputs, Pricing
from satlock_controller.decision.contacts.state import ContactState
from satlock_controller.decision.network import Singles
from satlock_controller.decision.state import Observation, as_in_force
from satlock_core.plan.plan import Plan
from satlock_training.random_missions import random_contact_scenario, unsolved_plan
from satlock_world.weather.markov import markov_sky

_CURVE_POINTS = 20


@dataclass(frozen=True)
class Settings:
    seed: int = 0
    episodes: int = 100
    """Each episode is a new random mission under a new sky."""
    moments: int = 40
    """How many of an episode's ticks become examples."""
    samples: int = 128
    """The number of skies behind each price that is learned."""
    updates: int = 40
    """The number of gradient steps for each episode."""
    batch: int = 256
    hidden: int = 64
    learning_rate: float = 3e-3
    """The first learning rate, which falls to nothing along a cosine."""


class PriceNetwork(torch.nn.Module):
    """A correction to the rough price, which is the first input."""

    def __init__(self, hidden: int) -> None:
        super().__init__()
        linear, relu = torch.nn.Linear, torch.nn.ReLU
        self.correction = torch.nn.Sequential(
            linear(INPUTS, hidden), relu(), linear(hidden, hidden), relu(), linear(hidden, 1)
        )

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        prices: torch.Tensor = inputs[:, :1] + self.correction(inputs)
        return prices


def train(
    settings: Settings, progress: Callable[[int, int], None]
) -> tuple[torch.nn.Module, dict[str, list[float]]]:
    """Return the trained network, and its mean squared error as training went."""
    rng = np.random.default_rng(settings.seed)
    torch.manual_seed(settings.seed)
    torch.set_num_threads(1)
    examples: list[tuple[Singles, Singles]] = []
    for episode in range(settings.episodes):
        examples += _examples(_mission_with_key(rng), settings, rng)
        progress(episode + 1, settings.episodes)
    inputs, prices = (
        torch.from_numpy(np.concatenate(part)) for part in zip(*examples, strict=True)
    )
    network, updates = PriceNetwork(settings.hidden), settings.updates * settings.episodes
    optimiser = torch.optim.Adam(network.parameters(), settings.learning_rate)
    schedule, losses = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, updates), []
    for _ in range(updates):
        rows = torch.randint(len(inputs), (settings.batch,))
        loss = torch.nn.functional.mse_loss(network(inputs[rows]), prices[rows])
        optimiser.zero_grad()
        torch.autograd.backward(loss)
        optimiser.step()
        schedule.step()
        losses.append(loss.item())
    parts = np.array_split(losses, min(_CURVE_POINTS, updates))
    return network, {"loss": [float(part.mean()) for part in parts]}


def _mission_with_key(rng: np.random.Generator) -> Plan:
    while True:
        plan = unsolved_plan(random_contact_scenario(rng))
        if plan.mission.options.bits.any():
            return plan


def _examples(
    plan: Plan, settings: Settings, rng: np.random.Generator
) -> list[tuple[Singles, Singles]]:
    """Fly one sky, and return the inputs and prices of the wanted pools at some of its ticks."""
    state, accounts = ContactState(plan, "coordinated"), plan.opening.copy()
    mission, teacher = state.mission, Pricing(plan, state.arrays, settings.samples)
    sky = markov_sky(plan.outlook, int(rng.integers(2**32, 2**48))).astype(float)
    available, priced = np.ones(accounts.pools.shape, dtype=bool), list[PriceInputs]()
    moments = set(rng.choice(mission.passes.first, settings.moments).tolist())
    for slot in mission.busy_slots.tolist():
        collecting = state.in_force.key_by_pool(available.shape)
        if slot in moments:
            tick = state.tick(slot, sky[slot], available, None)
            priced.append(teacher.inputs_for(tick, accounts, collecting))
        before = state.in_force
        after = as_in_force(state.step(Observation(slot, sky[slot], available, accounts)).chosen)
        ended = ~np.isin(before.satellite, after.satellite[after.start_ms < mission.time_ms(slot)])
        accounts.pools[:] += before.at(ended).key_by_pool(available.shape)
    examples = []
    for inputs in priced:
        wanted = state.flat_prices[inputs.satellites].ravel() > 0
        prices = teacher.sampled(inputs).reshape(-1, 1).astype(np.float32)
        examples.append((teacher.features(inputs)[wanted], prices[wanted]))
    return examples
