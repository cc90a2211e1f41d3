"""The rules for which files a fetch may replace."""

from pathlib import Path

from satlock_core.errors import InputError
from satlock_core.files.protection import FileKind
from satlock_core.files.settings import parse_toml
from satlock_core.files.unpacking import is_gzip, is_zip
from satlock_core.limits import MIB
from satlock_world.orbits.constellation import read_orbits
from satlock_world.orbits.elements import Elements
from satlock_world.orbits.identity import has_shared_number
from satlock_world.scenario.scenario import Scenario

FORECAST = FileKind(
    "Open-Meteo forecast",
    ".json",
    lambda start: b"utc_offset_seconds" in start and b"cloud" in start and not _is_toml(start),
)


def elements_kind(path: Path) -> FileKind:
    """Return the kind of file that holds mean elements, as it applies to this path.

    The reader needs the whole file. It would also find a TLE that is written inside a scenario.
    """

    def recognises(start: bytes) -> bool:
        try:
            return not _is_toml(start) and all(isinstance(o, Elements) for o in read_orbits(path))
        except InputError:
            return False

    return FileKind("file of mean elements", ".json", recognises)


def why_left_alone(path: Path, kind: FileKind, scenario: Scenario) -> str | None:
    """Return why a fetch must not write this file, or None if it may."""
    if any(_same(path, station.cloud_file) for station in scenario.stations):
        return "it is also a cloud_file"
    if _same(path, scenario.constellation.file) and any(
        _same(path, station.forecast_file) for station in scenario.stations
    ):
        return "it is named for both orbits and a forecast"
    if not path.exists():
        return None
    if not path.is_file():
        return "it is not a regular file"
    with path.open("rb") as file:
        start = file.read(MIB)
    if is_gzip(start) or is_zip(start):
        return "it is an archive"
    if start and not kind.recognises(start):
        return f"it is no {kind.name}"
    if start and _same(path, scenario.constellation.file):
        sets = (orbit for orbit in read_orbits(path) if isinstance(orbit, Elements))
        if has_shared_number(sets):
            return "its satellites share a number, so they are not a catalogue's"
    return None


def _same(path: Path, other: Path | None) -> bool:
    if other is None:
        return False
    if path.exists() and other.exists():
        return path.samefile(other)
    return path.resolve() == other.resolve()


def _is_toml(start: bytes) -> bool:
    try:
        return bool(parse_toml(start.decode("utf-8-sig", errors="replace"), "the file"))
    except InputError:
        return False
