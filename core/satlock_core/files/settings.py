"""TOML settings files, validated by pydantic, with errors that name the key and the fix."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from satlock_core import limits
from satlock_core.errors import InputError, suggest
from satlock_core.files.reading import read_text


class Table(BaseModel):
    """One TOML table. An unknown key is an error that suggests the nearest known one."""

    model_config = ConfigDict(
        frozen=True, allow_inf_nan=False, str_strip_whitespace=True, coerce_numbers_to_str=True
    )

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        for key, value in given.items():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {key!r}; {suggest(key, cls.model_fields)}")
            if isinstance(value, bool) and cls.model_fields[key].annotation not in (
                bool,
                bool | None,
            ):
                raise ValueError(f"{key} cannot be true or false")
        return given

    def changed(self, **changes: Any) -> Self:
        """Return a validated copy with some keys replaced."""
        given = {key: getattr(self, key) for key in self.model_fields_set}
        return validate(type(self), given | changes, "settings")


T = TypeVar("T", bound=BaseModel)


def read_toml(path: Path) -> dict[str, Any]:
    """Return the file's tables, with keys in lower case."""
    try:
        return _lower_keys(tomllib.loads(read_text(path, limits.SETTINGS_FILE_BYTES)), path)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{path}: not valid TOML: {error}; write `key = value` lines, with text in "
            'straight "quotes" and a point in decimals'
        ) from None


def _lower_keys(table: dict[str, Any], path: Path) -> dict[str, Any]:
    def lower(value: Any) -> Any:
        if isinstance(value, list):
            return [lower(item) for item in value]
        return _lower_keys(value, path) if isinstance(value, dict) else value

    lowered: dict[str, Any] = {}
    for key, value in table.items():
        if key.lower() in lowered:
            raise InputError(f"{path}: {key!r} is given twice, in different letter case; keep one")
        lowered[key.lower()] = lower(value)
    return lowered


def validate(model: type[T], given: Any, source: object) -> T:
    try:
        return model.model_validate(given)
    except ValidationError as error:
        raise InputError(f"{source}: {explain(error)}") from None


def explain(error: ValidationError) -> str:
    """Return the first fault as `stations[2].latitude_deg: ...`, counting list entries from 1."""
    fault = error.errors()[0]
    parts = (f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in fault["loc"])
    place = "".join(parts).lstrip(".")
    if fault["type"] == "value_error":
        cause = fault["msg"].removeprefix("Value error, ")
    elif fault["type"] == "missing":
        cause = "is missing; add it"
    elif fault["type"] == "too_long":
        cause = f"has more entries than the limit of {fault['ctx']['max_length']}; use fewer"
    elif fault["type"] in ("tuple_type", "model_type"):
        cause = "should be a list" if fault["type"] == "tuple_type" else "should be a table of keys"
    else:
        cause = fault["msg"].removeprefix("Input ")
        cause = cause[0].lower() + cause[1:]
        if isinstance(fault["input"], str | int | float):
            cause += f", not {fault['input']!r:.60}"
    return f"{place}: {cause}" if place else cause
