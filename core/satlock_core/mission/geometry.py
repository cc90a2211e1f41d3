"""Where a mission's stations and satellites are, for pointing and for maps. No rule uses it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Site:
    latitude_deg: float
    longitude_deg: float
    altitude_m: float


@dataclass(frozen=True)
class Geometry:
    sites: tuple[Site, ...]
    """[stations] Each station's place on the WGS-84 ellipsoid."""
    tles: tuple[str, ...]
    """[satellites] The two lines of each satellite's element set, or nothing if it has none."""
