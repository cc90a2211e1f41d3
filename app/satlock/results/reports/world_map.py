"""The map that the console and the run report share, laid out for templates/map.html."""

import math
from collections.abc import Iterable, Mapping
from functools import cache, lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from satlock_core.arrays import Floats
from satlock_core.errors import InputError
from satlock_world.orbits.elements import Elements
from satlock_world.orbits.frames import from_teme
from satlock_world.orbits.geometry import propagate
from satlock_world.orbits.tle import parse_tle

WIDTH, HEIGHT = 800, 440
_MARGIN_DEG = 12
_LETTER, _LINE = 9, 18  # the room that a label needs
_POLAR_SQUARED = (1 - 1 / 298.257223563) ** 2  # WGS-84


class Marker(NamedTuple):
    name: str
    x: float
    y: float
    sky: str
    """The station's sky, which is `clear`, `cloud` or `unknown`."""
    note: str
    label_x: float
    label_y: float


def ground_track(tle: str, times_ms: Floats) -> Floats:
    """Return latitude and longitude [times, 2] in degrees, or none if SGP4 loses the orbit."""
    times_s = times_ms / 1000
    try:
        x, y, z = from_teme(propagate([_elements(tle)], times_s)[0][0], times_s).T
    except InputError:
        return np.zeros((0, 2))
    latitude = np.arctan2(z, np.hypot(x, y) * _POLAR_SQUARED)
    return np.asarray(np.degrees(np.stack([latitude, np.arctan2(y, x)], axis=1)))


@lru_cache(maxsize=2048)
def _elements(tle: str) -> Elements:
    return parse_tle(tle, "the plan's orbit")[0]


@cache
def _land() -> str:
    """Return the land as an SVG path, in tenths of a degree east and south. See land.LICENSE."""
    return Path(__file__).with_name("land.txt").read_text("ascii")


class WorldMap:
    """An equirectangular view that holds every station."""

    width, height = WIDTH, HEIGHT

    def __init__(self, sites: Mapping[str, tuple[float, float]]) -> None:
        self._sites = sites
        places = np.array(list(sites.values()))
        low, high = places.min(axis=0), places.max(axis=0)
        (latitude, longitude), (tall, wide) = (low + high) / 2, high - low + 2 * _MARGIN_DEG
        squeeze = max(0.5, math.cos(math.radians(latitude)))
        self._y_scale = min(HEIGHT / tall, WIDTH / wide / squeeze)
        self._x_scale = self._y_scale * squeeze
        if self._y_scale < HEIGHT / 120 or self._x_scale < WIDTH / 270:
            self._x_scale, self._y_scale, latitude, longitude = WIDTH / 360, HEIGHT / 180, 0, 0
        reach_deg = WIDTH / 2 / self._x_scale
        longitude = min(max(longitude, reach_deg - 180), 180 - reach_deg)
        self._x0 = WIDTH / 2 - longitude * self._x_scale
        self._y0 = HEIGHT / 2 + latitude * self._y_scale
        self.land = _land()
        self.land_transform = (
            f"matrix({self._x_scale / 10:.5f} 0 0 {self._y_scale / 10:.5f} "
            f"{self._x0:.1f} {self._y0:.1f})"
        )
        self.stations: list[Marker] = []
        self.satellites: list[tuple[str, float, float]] = []
        self.tracks: list[tuple[str, str]] = []
        self.links: list[str] = []

    def add_station(self, name: str, sky: str, note: str) -> None:
        """Add a station's marker, with its label wherever that hides the fewest others."""
        x, y = self._point(self._sites[name])
        width = _LETTER * len(name)
        right, left, middle = x + 10, x - 10 - width, x - width / 2
        spots = [(right, y + 5), (left, y + 5), (middle, y - 11), (middle, y + 22)]
        taken = [(one.label_x, one.label_y, _LETTER * len(one.name)) for one in self.stations]
        taken += [(a - 6, b + 5, 12) for a, b in map(self._point, self._sites.values())]

        def clashes(spot: tuple[float, float]) -> int:
            a, b = spot
            hits = sum(a < c + w and c < a + width and abs(b - d) < _LINE - 3 for c, d, w in taken)
            return hits + 10 * (not 0 <= a <= WIDTH - width)

        label_x, label_y = min(spots, key=clashes)
        self.stations.append(Marker(name, x, y, sky, note, round(label_x), round(label_y)))

    def add_satellite(self, name: str, place: Floats) -> None:
        self.satellites.append((name, *self._point(place)))

    def add_track(self, name: str, places: Floats) -> None:
        self.tracks.append((name, self._path(places)))

    def add_link(self, station: str, place: Floats) -> None:
        self.links.append(self._path(np.array([self._sites[station], place])))

    def _point(self, place: Iterable[float]) -> tuple[float, float]:
        latitude, longitude = place
        x, y = self._x0 + longitude * self._x_scale, self._y0 - latitude * self._y_scale
        return round(float(x), 1), round(float(y), 1)

    def _path(self, places: Floats) -> str:
        """Return an SVG path. Over the date line, it leaves by one edge and enters by the other."""
        latitude, longitude = places[:, 0], np.unwrap(places[:, 1], period=360)
        turns = np.unique(np.round((places[:, 1] - longitude) / 360))
        lines = (map(self._point, zip(latitude, longitude + 360 * n, strict=True)) for n in turns)
        return "".join("M" + " ".join(f"{x},{y}" for x, y in line) for line in lines)
