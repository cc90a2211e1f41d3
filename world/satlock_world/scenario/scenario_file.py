"""Loading a scenario: built-in names, TOML files, `extends`, and stations or demands from CSV."""

from pathlib import Path
from typing import Any

from satlock_core.errors import InputError, suggest
from satlock_core.files.reading import resolve
from satlock_core.files.settings import read_toml, validate
from satlock_world.scenario.csv_lists import read_demands, read_stations
from satlock_world.scenario.scenario import Scenario

_FOLDER = Path(__file__).parent / "built_ins"
BUILT_INS = {path.stem: path for path in sorted(_FOLDER.glob("*.toml"))}
_ORBIT_SOURCES = {"walker", "file", "tle"}
_LONGEST_CHAIN = 20


def load_scenario(source: str | Path | Scenario) -> Scenario:
    """Load a scenario from a built-in name or the path of a TOML file."""
    if isinstance(source, Scenario):
        return source
    path = _locate(source, Path())
    return validate(Scenario, _read(path, ()), source)


def _locate(source: str | Path, folder: Path) -> Path:
    if isinstance(source, str) and source.lower() in BUILT_INS:
        return BUILT_INS[source.lower()]
    path = resolve(str(source), folder)
    if not path.exists() and not path.suffix:
        raise InputError(
            f"{source}: neither a file nor a built-in scenario; {suggest(str(source), BUILT_INS)}"
        )
    if path.suffix == ".plan":
        raise InputError(f"{source}: this is a plan; give the scenario that it was made from")
    return path


def _read(path: Path, children: tuple[Path, ...]) -> dict[str, Any]:
    if path.resolve() in children or len(children) > _LONGEST_CHAIN:
        raise InputError(f"{path}: extends: the scenarios extend each other in a loop; break it")
    own = {"name": path.stem[:80]} | read_toml(path)
    _anchor(own.get("constellation"), ("file",), path.parent)
    _anchor(own.get("link"), ("loss_file",), path.parent)
    for station in own["stations"] if isinstance(own.get("stations"), list) else ():
        _anchor(station, ("cloud_file", "forecast_file"), path.parent)
        if isinstance(station, dict):
            _anchor(station.get("link"), ("loss_file",), path.parent)
    for key, reader in (("stations", read_stations), ("demands", read_demands)):
        if isinstance(own.get(key), str):
            own[key] = reader(resolve(own[key], path.parent))
    parent = own.pop("extends", None)
    if parent is None:
        return own
    if not isinstance(parent, str):
        raise InputError(f"{path}: extends: should be one name or path, in quotes")
    try:
        parent_path = _locate(parent, path.parent)
    except InputError as error:
        raise InputError(f"{path}: extends: {error}") from None
    return _merge(_read(parent_path, (*children, path.resolve())), own)


def _anchor(table: Any, keys: tuple[str, ...], folder: Path) -> None:
    """Make paths absolute, so that they survive inheritance and a change of directory."""
    for key in keys if isinstance(table, dict) else ():
        if isinstance(table.get(key), str):
            table[key] = resolve(table[key], folder).absolute()


def _merge(parent: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """Merge a scenario into its parent. Tables merge key by key, while lists and values replace."""
    merged = parent | own
    for key, table in own.items():
        if isinstance(table, dict) and isinstance(inherited := parent.get(key), dict):
            dropped = _outdated(key, inherited, table)
            merged[key] = {k: v for k, v in inherited.items() if k not in dropped} | table
    return merged


def _outdated(name: str, inherited: dict[str, Any], own: dict[str, Any]) -> set[str]:
    """Return the inherited keys that describe what the child has replaced."""
    if name == "constellation" and (sources := _ORBIT_SOURCES & own.keys()):
        same_kind = sources & inherited.keys()
        return _ORBIT_SOURCES if same_kind else _ORBIT_SOURCES | {"select", "exclude"}
    if name == "link":
        model = own.get("model", "decoy" if "preset" in own else None)
        inherited_model = inherited.get("model", "decoy" if "preset" in inherited else "paper")
        if model is not None and str(model).lower() != str(inherited_model).lower():
            return set(inherited)
    return set()
