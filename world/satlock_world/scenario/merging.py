"""Laying keys over a scenario's own, for `extends`, `Scenario.merged` and `--set`."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, get_args, get_origin

from satlock_core.errors import InputError, suggest
from satlock_core.files.reading import resolve
from satlock_core.files.settings import Table
from satlock_world.scenario.csv_lists import read_demands, read_stations
from satlock_world.scenario.schema import DESIGN_KEYS

_ORBIT_SOURCES = {"walker", "file", "tle"}
_NODES = {"ltan", "raan_deg"}
_PART = r'"[^"]+"|[^."\[\]]+'
_DOTTED = re.compile(rf"({_PART})(\.({_PART})|\[\d{{1,9}}\]){{0,5}}")


def located(keys: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Return keys that were written in `folder`, with their lists read and their paths absolute.

    They then survive inheritance and a change of directory.
    """
    own = _plain(keys)
    _anchor(own.get("constellation"), ("file",), folder)
    _anchor(own.get("link"), ("loss_file",), folder)
    for station in own["stations"] if isinstance(own.get("stations"), list) else ():
        _anchor(station, ("cloud_file", "forecast_file", "horizon"), folder)
        if isinstance(station, dict):
            _anchor(station.get("link"), ("loss_file",), folder)
    for key, reader in (("stations", read_stations), ("demands", read_demands)):
        if isinstance(own.get(key), str | Path):
            own[key] = _plain(reader(resolve(str(own[key]), folder)))
    return dict(own)


def merge(parent: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """Merge a scenario into its parent. Tables merge key by key, while lists and values replace."""
    merged = parent | own
    for key, table in own.items():
        if isinstance(table, dict) and isinstance(inherited := parent.get(key), dict):
            stated = {k: v for k, v in table.items() if v is not None}
            dropped = _outdated(key, inherited, stated)
            merged[key] = {k: v for k, v in inherited.items() if k not in dropped} | table
    return merged


def overlaid(scenario: Table, changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return a scenario's keys with the changes merged in, as if from a file in the current folder.

    A dotted key reaches into tables and lists, and a value of None takes its key away.
    """
    inherited: dict[str, Any] = _plain(scenario)
    own: dict[str, Any] = {}
    for key, value in changes.items():
        top, *rest = _parts(key)
        held = merge(inherited, own).get(top.lower())
        _check_place(top.lower(), type(scenario))
        if isinstance(held, list) and isinstance(value, Mapping) and not rest:
            raise InputError(f"{key}: is a list; to change an entry, use a key like {key}.NAME.KEY")
        whole = _with(held, rest, value, key)
        if rest and isinstance(whole, dict):  # the table's other keys are left to the merging
            name, stated = rest[0].lower(), own.get(top.lower())
            whole = (stated if isinstance(stated, dict) else {}) | {name: whole[name]}
        own |= located({top.lower(): whole}, Path())
    return dict(_without_none(merge(inherited, own), type(scenario)))


def _parts(key: str) -> list[str]:
    if not isinstance(key, str) or not _DOTTED.fullmatch(key):
        raise InputError(f"{key!r:.60} is not a key; write it like link.receiver_diameter_m")
    return [part.strip().strip('"') for part in re.findall(rf"\[\d+\]|{_PART}", key)]


def _check_place(key: str, kind: type[Table]) -> None:
    """Refuse a key that lacks the name of its table."""
    known = _key_types(kind)
    for table, own in () if key in known else known.items():
        if key in _key_types(own):
            entry = "NAME." * (get_origin(own) is tuple)
            raise InputError(f"unknown key {key!r}; did you mean '{table}.{entry}{key}'?")


def _with(held: Any, parts: Sequence[str], value: Any, key: str) -> Any:
    """Return a copy of a table or a list in which the place that `parts` names has this value."""
    if not parts:
        return value
    part, *rest = parts
    if isinstance(held, list):
        entries, index = held.copy(), _entry(held, part, key)
        entries[index] = _with(entries[index], rest, value, key)
        return entries  # one that is None stays for now, so that the others keep their numbers
    if not isinstance(held, dict | None) or part.startswith("["):
        raise InputError(f"{key}: there is no {part} at that place; check the key")
    table = held or {}
    return table | {part.lower(): _with(table.get(part.lower()), rest, value, key)}


def _entry(entries: list[Any], part: str, key: str) -> int:
    """Return the index of a list's entry, by its name or by a number from 1, like `[2]`."""
    names = [_names(entry) for entry in entries]
    if part.startswith("[") and 1 <= int(part[1:-1]) <= len(entries):
        return int(part[1:-1]) - 1
    found = [index for index, own in enumerate(names) if part.casefold() in map(str.casefold, own)]
    if len(found) == 1:
        return found[0]
    advice = f"give a number from [1] to [{len(entries)}]" if entries else "the list is empty"
    if not found and any(names) and not part.startswith("["):
        advice = suggest(part, (own[0] for own in names if own))
    raise InputError(f"{key}: {len(found) or 'no'} entries of that list match {part!r}; {advice}")


def _names(entry: Any) -> list[str]:
    """Return what an entry may be called. A demand's ends may come in either order."""
    if isinstance(entry, dict) and isinstance(ends := entry.get("between"), list):
        return ["-".join(map(str, order)) for order in (ends, ends[::-1])]
    return [str(entry["name"])] if isinstance(entry, dict) and "name" in entry else []


def _plain(value: Any) -> Any:
    """Return a deep copy in plain tables and lists, with only the keys that were stated."""
    if isinstance(value, Table):
        stated = value.model_fields_set | ({"model"} & type(value).model_fields.keys())
        value = {key: getattr(value, key) for key in stated}
    if isinstance(value, Mapping):
        return {key: _plain(one) for key, one in value.items()}
    return [_plain(one) for one in value] if isinstance(value, list | tuple) else value


def _without_none(value: Any, kind: Any) -> Any:
    """Drop each key that is None. One that its table lacks stays, so that validation names it."""
    if isinstance(value, list):
        return [_without_none(one, kind) for one in value if one is not None]
    if not isinstance(value, dict):
        return value
    known = _key_types(kind)
    return {
        key: _without_none(one, known.get(key))
        for key, one in value.items()
        if one is not None or key not in known
    }


def _key_types(kind: Any) -> dict[str, Any]:
    """Return the type of each key of a table, or of the tables in a union or a list."""
    if isinstance(kind, type) and issubclass(kind, Table):
        return {key: field.annotation for key, field in kind.model_fields.items()}
    return {key: one for part in get_args(kind) for key, one in _key_types(part).items()}


def _anchor(table: Any, keys: tuple[str, ...], folder: Path) -> None:
    for key in keys if isinstance(table, dict) else ():
        if isinstance(table.get(key), str):
            table[key] = resolve(table[key], folder).absolute()


def _outdated(name: str, inherited: dict[str, Any], own: dict[str, Any]) -> set[str]:
    """Return the inherited keys that describe what the child has replaced."""
    dropped: set[str] = set()
    if name == "constellation":
        if _NODES & own.keys():
            dropped |= _NODES
        if sources := _ORBIT_SOURCES & own.keys():
            dropped |= _ORBIT_SOURCES
            if not sources & inherited.keys():
                dropped |= {"select", "exclude", *DESIGN_KEYS}
    if name == "link":
        model = own.get("model", "decoy" if "preset" in own else None)
        inherited_model = inherited.get("model", "decoy" if "preset" in inherited else "paper")
        if model is not None and str(model).lower() != str(inherited_model).lower():
            dropped = set(inherited)
    return dropped
