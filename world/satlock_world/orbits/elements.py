"""One satellite's mean orbital elements, wherever they came from."""

import math
from dataclasses import dataclass

from sgp4.api import WGS72, Satrec
from sgp4.exporter import export_tle

from satlock_core.times import DAY_MS, to_datetime

EARTH_RADIUS_KM = 6378.137
MU_KM3_S2 = 398_600.4418
_LAST_TLE_NUMBER = 339_999
NOT_SGP4 = (
    "these are SGP4-XP elements (ephemeris type 4), which SGP4 would fly minutes off; "
    "get ordinary elements (type 0), or an ephemeris as OEM"
)
_SGP4_EPOCH_DAYS = 7306  # from 31 December 1949, where sgp4 counts from, to 1970


@dataclass(frozen=True)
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
        """Return the elements as two lines, or nothing if a TLE cannot hold the epoch."""
        if not 1957 <= to_datetime(self.epoch_ms).year <= 2056:
            return ""
        satrec = self.propagator(self.number if (self.number or 0) <= _LAST_TLE_NUMBER else None)
        satrec.classification, satrec.intldesg = "U", ""
        return "\n".join(export_tle(satrec))

    def fault(self) -> str | None:
        """Return why these cannot be an orbit around the Earth, or None if they can."""
        angles = self.ascending_node_deg, self.perigee_deg, self.mean_anomaly_deg
        for name, holds in (
            ("mean motion", 0.001 < self.revolutions_per_day < 20),
            ("eccentricity", 0 <= self.eccentricity < 1),
            ("inclination", 0 <= self.inclination_deg <= 180),
            ("node, perigee or mean anomaly", all(abs(angle) <= 360 for angle in angles)),
            ("drag term", math.isfinite(self.drag)),
        ):
            if not holds:
                return f"its {name} is out of range"
        return None
