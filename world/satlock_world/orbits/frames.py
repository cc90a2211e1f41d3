"""Turning vectors into the Earth-fixed frame, with UT1 taken as UTC and no polar motion."""

import re

import erfa
import numpy as np

from satlock_core.arrays import Floats
from satlock_core.errors import InputError
from satlock_world.orbits.time_systems import TAI_AHEAD_S, tai_to_utc

J2000_S = 946_728_000.0
J2000_JD = 2_451_545.0
_SPIN_RAD_S = 7.2921158553e-5
_MANY_TIMES, _NUTATIONS_A_DAY = 500, 48
_FIXED = re.compile(r"ITRF[-_ ]?\d*")
_CELESTIAL = "GCRF", "ICRF", "EME2000", "J2000"  # within 1 m of each other in a low orbit


def sidereal_rad(time_s: Floats) -> Floats:
    """Return Greenwich mean sidereal time (IAU 1982), as an angle."""
    centuries = (time_s - J2000_S) / (86_400 * 36_525)
    drift_s = 67_310.54841 + centuries * (8_640_184.812866 + 0.093104 * centuries)
    return np.asarray((time_s - J2000_S + drift_s) % 86_400 * (2 * np.pi / 86_400))


def from_teme(vector: Floats, time_s: Floats) -> Floats:
    """Turn a vector from SGP4's frame, which is the Earth's less its sidereal time."""
    angle = sidereal_rad(time_s)
    cos, sin = np.cos(angle), np.sin(angle)
    x, y, z = np.moveaxis(vector, -1, 0)
    return np.stack([cos * x + sin * y, cos * y - sin * x, z], axis=-1)


def spin_km_s(position_km: Floats) -> Floats:
    """Return the velocity that the Earth's turning gives a fixed point."""
    x, y, z = np.moveaxis(position_km, -1, 0)
    return np.asarray(_SPIN_RAD_S * np.stack([-y, x, 0 * z], axis=-1))


def _celestial_to_fixed(tai_s: Floats, utc_s: Floats) -> Floats:
    """Return the matrices of IAU 2006/2000A for times in order.

    Nutation is slow to work out. For many close times it is interpolated, which moves a low orbit
    by less than 0.1 mm.
    """
    tt, ut1 = ((time_s - J2000_S) / 86_400 for time_s in (tai_s - TAI_AHEAD_S["TT"], utc_s))
    if len(tt) < _MANY_TIMES or (knots := int(np.ptp(tt) * _NUTATIONS_A_DAY) + 2) >= len(tt):
        return np.asarray(erfa.c2t06a(J2000_JD, tt, J2000_JD, ut1, 0, 0))
    grid = np.linspace(tt[0], tt[-1], knots)
    x, y, s = (np.interp(tt, grid, part) for part in erfa.xys06a(J2000_JD, grid))
    pole = erfa.pom00(0, 0, erfa.sp00(J2000_JD, tt))
    return np.asarray(erfa.c2tcio(erfa.c2ixys(x, y, s), erfa.era00(J2000_JD, ut1), pole))


def check_frame(frame: str, place: str) -> None:
    if frame != "TEME" and frame not in _CELESTIAL and not _FIXED.fullmatch(frame):
        raise InputError(
            f"{place}: the frame {frame!r} is not supported; "
            f"ask for ITRF, TEME, {', '.join(_CELESTIAL[:-1])} or {_CELESTIAL[-1]}"
        )


def earth_fixed(frame: str, tai_s: Floats, states: Floats) -> Floats:
    """Return positions and any velocities [times, 1 or 2, 3], turned from a checked frame."""
    if _FIXED.fullmatch(frame):
        return states
    utc_s = tai_to_utc(tai_s)
    if frame == "TEME":
        turned = from_teme(states, utc_s[:, None])
    else:
        turned = np.einsum("tij,tkj->tki", _celestial_to_fixed(tai_s, utc_s), states)
    turned[:, 1:] -= spin_km_s(turned[:, :1])
    return turned
