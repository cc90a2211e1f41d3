"""Atomic time (TAI), in which an ephemeris is interpolated since it has no leap seconds.

Times are seconds since 1970 on the clock named, with 86,400 to every day.
"""

import erfa
import numpy as np

from satlock_core.arrays import Floats

TAI_AHEAD_S = {"TAI": 0.0, "GPS": 19.0, "TT": -32.184, "TDB": -32.184}
"""How far TAI is ahead of each steady clock. TDB stays within 2 ms of TT."""
_LEAPS = erfa.leap_seconds.get()
_FROM_S = np.array(
    [f"{year}-{month:02}" for year, month, _ in _LEAPS], dtype="datetime64[s]"
).astype(float)
_AHEAD_S = np.array(_LEAPS["tai_utc"], float)


def tai_ahead_s(utc_s: Floats) -> Floats:
    return np.asarray(_AHEAD_S[np.searchsorted(_FROM_S[1:], utc_s, "right")])


def tai_to_utc(tai_s: Floats) -> Floats:
    return np.asarray(tai_s - _AHEAD_S[np.searchsorted((_FROM_S + _AHEAD_S)[1:], tai_s, "right")])
