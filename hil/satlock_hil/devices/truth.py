"""What really happens in a flight."""

from dataclasses import dataclass

from satlock_core.arrays import Bools
from satlock_core.mission.mission import Mission
from satlock_hil.devices.shot_noise import ShotNoise


@dataclass(frozen=True, eq=False)
class Truth:
    mission: Mission
    sky: Bools
    noise: ShotNoise
