"""Satellites that follow each other round one circular orbit, and their orbit files.

Stations are put under the leader's track, so that a window of minutes holds passes that compete.
"""

import json
import math
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

_EARTH_RADIUS_KM = 6378.137
_MU_KM3_S2 = 398_600.4418
_J2000 = datetime(2000, 1, 1, 12, tzinfo=UTC)
_EPHEMERIS_STEP_S = 120


@dataclass
class Convoy:
    """The first satellites of a Walker ring. The leader starts at the vernal equinox, northbound."""

    satellites: int = 1
    ring: int = 12
    """How many satellites would fill the orbit at the convoy's spacing."""
    inclination_deg: float = 53.0
    altitude_km: float = 500.0

    @property
    def period_s(self) -> float:
        return math.tau * math.sqrt((_EARTH_RADIUS_KM + self.altitude_km) ** 3 / _MU_KM3_S2)

    @property
    def names(self) -> list[str]:
        """The names that a Walker constellation gives them, with the leader's first."""
        return [f"P1S{-behind % self.ring + 1}" for behind in range(self.satellites)]

    def under_leader(self, start: datetime, after_s: float) -> tuple[float, float]:
        """Return the latitude and longitude, in degrees, of the point below the leader."""
        x, y, z = self._direction(math.tau * after_s / self.period_s)
        days = (start - _J2000) / timedelta(days=1) + after_s / 86_400
        sidereal_deg = 280.46061837 + 360.98564736629 * days
        longitude_deg = math.degrees(math.atan2(y, x)) - sidereal_deg
        return math.degrees(math.asin(z)), (longitude_deg + 180) % 360 - 180

    def tle(self, start: datetime) -> str:
        day = 1 + (start - datetime(start.year, 1, 1, tzinfo=UTC)) / timedelta(days=1)
        text = ""
        for number, (name, anomaly_deg) in enumerate(self._anomalies_deg().items(), 1):
            first = f"1 {number:05}U          {start:%y}{day:012.8f}  .00000000  00000-0  00000+0 0    0"
            second = (
                f"2 {number:05} {self.inclination_deg:8.4f}   0.0000 0000000   0.0000 "
                f"{anomaly_deg:8.4f} {86_400 / self.period_s:11.8f}    0"
            )
            text += f"{name}\n{_with_checksum(first)}\n{_with_checksum(second)}\n"
        return text

    def omm(self, start: datetime) -> str:
        shared = {
            "EPOCH": f"{start:%Y-%m-%dT%H:%M:%S}",
            "MEAN_MOTION": 86_400 / self.period_s,
            "INCLINATION": self.inclination_deg,
            **dict.fromkeys(("ECCENTRICITY", "RA_OF_ASC_NODE", "ARG_OF_PERICENTER", "BSTAR"), 0),
        }
        return json.dumps(
            [
                shared | {"OBJECT_NAME": name, "NORAD_CAT_ID": number, "MEAN_ANOMALY": anomaly_deg}
                for number, (name, anomaly_deg) in enumerate(self._anomalies_deg().items(), 1)
            ]
        )

    def oem(self, start: datetime, span_s: float) -> str:
        """Return an ephemeris that reaches a few steps past both ends of the span."""
        steps_s = range(
            -3 * _EPHEMERIS_STEP_S, int(span_s) + 4 * _EPHEMERIS_STEP_S, _EPHEMERIS_STEP_S
        )
        times = [f"{start + timedelta(seconds=one):%Y-%m-%dT%H:%M:%S}" for one in steps_s]
        radius_km, rate_rad_s = _EARTH_RADIUS_KM + self.altitude_km, math.tau / self.period_s
        lines = ["CCSDS_OEM_VERS = 2.0"]
        for name, anomaly_deg in self._anomalies_deg().items():
            lines += ["META_START", f"OBJECT_NAME = {name}", "CENTER_NAME = EARTH"]
            lines += ["REF_FRAME = TEME", "TIME_SYSTEM = UTC", f"START_TIME = {times[0]}"]
            lines += [f"STOP_TIME = {times[-1]}", "META_STOP"]
            for time, after_s in zip(times, steps_s, strict=True):
                angle = math.radians(anomaly_deg) + rate_rad_s * after_s
                state = [radius_km * one for one in self._direction(angle)]
                state += [
                    radius_km * rate_rad_s * one for one in self._direction(angle + math.pi / 2)
                ]
                lines.append(" ".join([time, *(f"{one:.6f}" for one in state)]))
        return "\n".join(lines) + "\n"

    def _anomalies_deg(self) -> dict[str, float]:
        return {name: -360 * behind / self.ring % 360 for behind, name in enumerate(self.names)}

    def _direction(self, angle: float) -> tuple[float, float, float]:
        tilt = math.radians(self.inclination_deg)
        return math.cos(angle), math.sin(angle) * math.cos(tilt), math.sin(angle) * math.sin(tilt)


def _with_checksum(line: str) -> str:
    return line + str(sum(int(c) if c.isdigit() else c == "-" for c in line) % 10)
