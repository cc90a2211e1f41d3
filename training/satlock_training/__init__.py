"""Training: environments, the two DQNs, and export to ONNX."""

from gymnasium import register

register("SatQKDEnv-v0", entry_point="satlock_training.environment:SatQKDEnv")
