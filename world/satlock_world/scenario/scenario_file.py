"""Loading a scenario: built-in names, TOML files and `extends`."""

from pathlib import Path
from typing import Any

from satlock_core.errors import InputError, suggest, warn
from satlock_core.files.reading import resolve
from satlock_core.files.settings import read_toml, validate
from satlock_core.files.system_names import readable_name
from satlock_world.scenario.doubts import unlikely_values
from satlock_world.scenario.merging import located, merge
from satlock_world.scenario.scenario import Scenario

_FOLDER = Path(__file__).parent / "built_ins"
BUILT_INS = {path.stem: path for path in sorted(_FOLDER.glob("*.toml"))}
_LONGEST_CHAIN = 20


def load_scenario(source: str | Path | Scenario) -> Scenario:
    """Load a scenario from a built-in name or the path of a TOML file."""
    if not isinstance(source, Scenario):
        source = validate(Scenario, _read(_locate(source, Path()), ()), source)
    for words in unlikely_values(source.model_dump(include={"link", "stations"})):
        warn(f"{source.name}: {words}")
    return source


def _locate(source: str | Path, folder: Path) -> Path:
    if isinstance(source, str) and source.lower() in BUILT_INS:
        return BUILT_INS[source.lower()]
    path = resolve(str(source), folder)
    if not path.exists() and not path.suffix:
        raise InputError(
            f"{source}: neither a file nor a built-in scenario; {suggest(str(source), BUILT_INS)}"
        )
    if path.name.endswith((".plan", ".plan.gz")):
        raise InputError(f"{source}: this is a plan; give the scenario that it was made from")
    return path


def _read(path: Path, children: tuple[Path, ...]) -> dict[str, Any]:
    if path.resolve() in children or len(children) > _LONGEST_CHAIN:
        raise InputError(f"{path}: extends: the scenarios extend each other in a loop; break it")
    name = readable_name(Path(path.name.removesuffix(".gz").removesuffix(".zip")).stem)
    own = located({"name": name[:80]} | read_toml(path), path.parent)
    parent = own.pop("extends", None)
    if parent is None:
        return own
    if not isinstance(parent, str):
        raise InputError(f"{path}: extends: should be one name or path, in quotes")
    try:
        parent_path = _locate(parent, path.parent)
    except InputError as error:
        raise InputError(f"{path}: extends: {error}") from None
    return merge(_read(parent_path, (*children, path.resolve())), own)
