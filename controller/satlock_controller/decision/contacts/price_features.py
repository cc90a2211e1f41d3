"""The inputs from which a network prices a pool.

Key is in units of the satellite's mean pool at the end, so that strong and weak links share one
network.
"""

import numpy as np
from numpy.typing import NDArray

from satlock_core.arrays import Floats, Ints

INPUTS = 15


def price_features(
    ends: Ints, flat: Floats, rough: Floats, held: Floats, to_come: Floats
) -> NDArray[np.float32]:
    """Return the inputs [satellites × stations, INPUTS], from tables of [satellites, stations].

    A row starts with the pool's `rough` price from a few skies, its key, and the key that may come.
    Those three follow as a mean over its partners, the stations that it shares a demand with; as
    the log of 1 + their sum; and as a mean over the satellite's pools. Last come its flat price,
    the inverse of its number of partners, and the mean of that among them.
    """
    scale = 1 + (held + to_come / 2)[:, flat > 0].mean(axis=1, keepdims=True)
    own = np.stack([rough, held / scale, to_come / scale], axis=2)
    summed, (a, b) = np.zeros_like(own), ends.T
    pool, partner = np.append(a, b), np.append(b, a)
    np.add.at(summed.swapaxes(0, 1), pool, own.swapaxes(0, 1)[partner])
    share = 1 / np.maximum(1, np.bincount(pool, minlength=len(flat)))
    theirs = np.bincount(pool, share[partner], len(flat)) * share
    overall = own[:, flat > 0].mean(axis=1, keepdims=True)
    parts = (
        own,
        summed * share[:, None],
        np.log1p(summed),
        overall,
        np.stack([flat, share, theirs], 1),
    )
    rows = np.concatenate(np.broadcast_arrays(*parts), axis=2)
    return rows.reshape(-1, INPUTS).astype(np.float32)
