"""One satellite's mean orbital elements, wherever they came from."""

import math
from dataclasses import dataclass, replace
from datetime import UTC, datetime

from sgp4.api import WGS72, Satrec
from sgp4.exporter import export_tle

from satlock_core.times import DAY_MS

EARTH_RADIUS_KM = 6378.137
MU_KM3_S2 = 398_600.4418
_LAST_TLE_NUMBER = 339_999
_FIRST_TLE_MS, _END_TLE_MS = (
    datetime(year, 1, 1, tzinfo=UTC).timestamp() * 1000 for year in (1957, 2057)
)
# A TLE gives B* five digits and an exponent of one, and the day of the epoch eight decimals.
_LEAST_TLE_DRAG, _MOST_TLE_DRAG = 0.1e-9, 0.99999e9
_TLE_DAY_DIGIT_MS = 1e-8 * DAY_MS
NOT_SGP4 = {
    kind: f"these are {name} elements (ephemeris type {kind}), which SGP4 would fly minutes off; "
    "get ordinary elements (type 0), or an ephemeris as OEM"
    for kind, name in (("4", "SGP4-XP"), ("6", "osculating"))
}
"""Why elements of each ephemeris type are refused."""
_SGP4_EPOCH_DAYS = 7306  # from 31 December 1949, where sgp4 counts from, to 1970


@dataclass(frozen=True, slots=True)
class Elements:
    name: str
    number: int | None
    """The satellite's number in the catalogue."""
    place: str
    """The place where the elements were read, for messages."""
    epoch_ms: float
    revolutions_per_day: float
    eccentricity: float
    inclination_deg: float
    ascending_node_deg: float
    perigee_deg: float
    mean_anomaly_deg: float
    drag: float = 0.0
    """The drag term B*, per Earth radius."""
    designator: str = ""
    """The international designator as it was written, such as 2016-051A."""

    @property
    def semi_major_axis_km(self) -> float:
        rate_rad_s = self.revolutions_per_day * math.tau / 86_400
        return math.cbrt(MU_KM3_S2 / rate_rad_s**2)

    def propagator(self, number: int | None = None) -> Satrec:
        # SGP4 uses neither the catalogue number nor the mean motion's derivatives.
        satrec = Satrec()
        satrec.sgp4init(
            WGS72,
            "i",
            number or 0,
            self.epoch_ms / DAY_MS + _SGP4_EPOCH_DAYS,
            self.drag,
            0.0,
            0.0,
            self.eccentricity,
            math.radians(self.perigee_deg),
            math.radians(self.inclination_deg),
            math.radians(self.mean_anomaly_deg),
            self.revolutions_per_day * math.tau / 1440,
            math.radians(self.ascending_node_deg),
        )
        return satrec

    def tle(self) -> str:
        """Return the elements as two lines, or nothing if a TLE cannot hold them.

        sgp4's exporter neither wraps nor carries, so each value is first brought into its columns.
        """
        midnight_ms = round(self.epoch_ms / DAY_MS) * DAY_MS
        at_midnight = abs(self.epoch_ms - midnight_ms) <= 0.505 * _TLE_DAY_DIGIT_MS
        written = replace(
            self,
            epoch_ms=midnight_ms if at_midnight else self.epoch_ms,  # it may round into a new year
            eccentricity=abs(self.eccentricity),  # -0.0 would be written with its sign
            inclination_deg=abs(self.inclination_deg),
            ascending_node_deg=_tle_angle(self.ascending_node_deg),
            perigee_deg=_tle_angle(self.perigee_deg),
            mean_anomaly_deg=_tle_angle(self.mean_anomaly_deg),
            drag=self.drag if abs(self.drag) >= _LEAST_TLE_DRAG else 0.0,
        )
        if not (
            _FIRST_TLE_MS <= written.epoch_ms < _END_TLE_MS
            and round(self.eccentricity, 7) < 1
            and abs(self.drag) <= _MOST_TLE_DRAG
        ):
            return ""
        number = self.number or 0
        satrec = written.propagator(number if number <= _LAST_TLE_NUMBER else None)
        satrec.classification, satrec.intldesg = "U", ""
        return "\n".join(export_tle(satrec))

    def fault(self) -> str | None:
        """Return why these cannot be an orbit around the Earth, or None if they can."""
        if not 0.001 < self.revolutions_per_day < 20:
            name = "mean motion"
        elif not 0 <= self.eccentricity < 1:
            name = "eccentricity"
        elif not 0 <= self.inclination_deg <= 180:
            name = "inclination"
        elif (
            max(map(abs, (self.ascending_node_deg, self.perigee_deg, self.mean_anomaly_deg))) > 360
        ):
            name = "node, perigee or mean anomaly"
        elif not math.isfinite(self.drag):
            name = "drag term"
        else:
            return None
        return f"its {name} is out of range"


def _tle_angle(angle_deg: float) -> float:
    """Return the same direction as an angle that is still under 360° at four decimals."""
    wrapped_deg = angle_deg % 360
    return wrapped_deg if wrapped_deg < 359.999_949_9 else 0.0
