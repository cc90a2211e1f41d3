"""The paper's SatQKDEnv, as a Gymnasium environment."""

from pathlib import Path
from typing import Any

import gymnasium
import numpy as np

from satlock_controller.decision.network import Singles
from satlock_controller.decision.slots.guard import guard
from satlock_controller.decision.slots.independent_features import (
    ACTIONS,
    INPUTS,
    agent_inputs,
    requested_options,
)
from satlock_controller.decision.slots.option_arrays import option_arrays
from satlock_core.arrays import NONE, Ints
from satlock_core.errors import InputError
from satlock_core.mission.scoring import handed_over, idle, payoffs, yields
from satlock_training.random_missions import unsolved_plan
from satlock_world.scenario.scenario import Scenario
from satlock_world.scenario.scenario_file import load_scenario
from satlock_world.weather.markov import markov_sky

HOP_PENALTY = 0.001
HANDOVER_PENALTY = 0.05
_MBIT = 1e6


class SatQKDEnv(gymnasium.Env[Singles, Ints]):
    """An environment in which one episode is a scenario's window under a fresh Markov sky.

    An observation has one row of `independent_features.FIELDS` per demand, and an action is skip
    (0), direct (1) or relay (2) for each. The reward is the paper's: the chosen paths' Mbit, less
    its penalties for relay hops and handovers. `info` has each demand's term as `rewards`, and what
    the rules really deliver as `scored_bits`.
    """

    def __init__(self, scenario: str | Path | Scenario = "paper-low") -> None:
        self._plan = unsolved_plan(load_scenario(scenario))
        self.mission = mission = self._plan.mission
        if mission.relay.target_kind != "demand":
            raise InputError(f'{mission.name}: the paper\'s agents know only relay = "live"')
        self._arrays = option_arrays(self._plan)
        self._available = np.ones(self._plan.opening.pools.shape, dtype=bool)
        demands = len(mission.demands)
        most = max(1.0, float(mission.options.bits.sum()) / _MBIT)
        self.observation_space = gymnasium.spaces.Box(0.0, most, (demands, INPUTS), np.float32)
        self.action_space = gymnasium.spaces.MultiDiscrete([ACTIONS] * demands)
        self._slot = mission.slots

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Singles, dict[str, Any]]:
        super().reset(seed=seed)
        # Far above the seeds that evaluations use.
        sky = markov_sky(self._plan.outlook, int(self.np_random.integers(2**50, 2**62)))
        self._sky, self._worth = sky.astype(float), payoffs(self.mission, sky)
        self._slot, self._pointing = 0, idle(self.mission)
        self._delivered = np.zeros(len(self.mission.demands))
        return self._observe(), {}

    def step(self, action: Ints) -> tuple[Singles, float, bool, bool, dict[str, Any]]:
        mission, table, slot = self.mission, self.mission.options, self._slot
        if slot >= mission.slots:
            raise gymnasium.error.ResetNeeded("no episode is in progress; call reset")
        before = self._pointing.copy()
        wanted = requested_options(self._arrays, self._offers, np.asarray(action))
        chosen = guard(self._arrays, slot, self._sky[slot], self._available, wanted, self._pointing)
        rewards, scored = np.zeros(len(mission.demands)), np.zeros(len(mission.demands))
        if len(chosen):
            hops = table.satellites[chosen, 1] != NONE
            handovers = handed_over(mission, chosen, before).sum(axis=1)
            penalties = HOP_PENALTY * hops + HANDOVER_PENALTY * handovers
            rewards[table.target[chosen]] = table.bits[chosen] / _MBIT - penalties
            scored[table.target[chosen]] = yields(mission, self._worth, chosen, before)
        self._delivered += scored
        self._slot += 1
        info = {"rewards": rewards, "scored_bits": float(scored.sum())}
        return self._observe(), float(rewards.sum()), self._slot == mission.slots, False, info

    def _observe(self) -> Singles:
        slot, ends = self._slot, self.mission.ends
        if slot == self.mission.slots:
            return np.zeros((len(ends), INPUTS), np.float32)
        inputs, self._offers = agent_inputs(
            self._arrays,
            ends,
            slot,
            self._sky[slot],
            self._available,
            self._pointing,
            self._delivered,
        )
        return inputs
