"""The binary entropy that both key-rate models use."""

import numpy as np

from satlock_core.arrays import Floats


def entropy(chance: Floats | float) -> Floats:
    """h(p), in bits."""
    p = np.clip(chance, 1e-300, 1 - 1e-16)
    return np.asarray(-p * np.log2(p) - (1 - p) * np.log2(1 - p))
