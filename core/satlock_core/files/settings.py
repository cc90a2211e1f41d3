"""TOML settings files, validated by pydantic, with errors that name the key and the fix."""

import re
import tomllib
from collections.abc import Iterator, Mapping
from itertools import accumulate, compress
from pathlib import Path
from typing import Any, Self, TypeVar

from pydantic import (
    BaseModel,
    ConfigDict,
    GetCoreSchemaHandler,
    ValidationError,
    field_validator,
    model_validator,
)

from satlock_core import limits
from satlock_core.errors import InputError, suggest
from satlock_core.files.reading import read_text_with

_STRING_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]+|\\.|"(?!""))*+"{0,5}|"(?:[^"\\\n]+|\\.)*+"?'
    r"|'''.*?(?:'{3,5}|\Z)|'[^'\n]*'?|#[^\n]*",
    re.DOTALL,
)
# The rest are matched once strings and comments are blanked.
_BRACKET = re.compile(r"[][{}]")
_STEPS = {"[": 1, "{": 1, "]": -1, "}": -1}
_DEEP_KEY = re.compile(rf"\.(?:[\w \t-]++\.){{{limits.TOML_DEPTH - 1}}}")
_LONG_WORD = re.compile(rf"(?<![\w-])[\w-]{{{limits.TOML_WORD_CHARACTERS + 1}}}")
_DOTTED_KEY = re.compile(
    r"^[ \t]*+\[\[?[\w \t-]*+\.[\w \t.-]*+\]|(?<![\w \t.-])[\w \t-]*+\.[\w \t.-]*+=", re.MULTILINE
)


class FailFast(BaseModel):
    """A model whose lists stop at their first bad entry, since each fault costs a kilobyte."""

    @classmethod
    def __get_pydantic_core_schema__(cls, source: Any, handler: GetCoreSchemaHandler) -> Any:
        schema = handler(source)
        waiting: list[Any] = [schema]
        seen = set()
        while waiting:
            if isinstance(part := waiting.pop(), list):
                waiting += part
            elif isinstance(part, dict) and id(part) not in seen:
                seen.add(id(part))
                if part.get("type") in ("list", "tuple"):
                    part["fail_fast"] = True
                elif part.get("type") == "definition-ref":
                    waiting.append(handler.resolve_ref_schema(part))
                waiting += part.values()
        return schema


class Table(FailFast):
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
                raise ValueError(f"unknown key {key!r:.60}; {suggest(key, cls.model_fields)}")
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


class Quantities(Table):
    """A table of physical quantities, each of a size that formulas can square and divide by."""

    @field_validator("*")
    @classmethod
    def _check_size(cls, given: Any) -> Any:
        least, most = limits.LEAST_QUANTITY, limits.MOST_QUANTITY
        for one in given if isinstance(given, tuple) else (given,):
            if isinstance(one, float) and one and not least <= abs(one) <= most:
                raise ValueError(f"{one:g} is too {'large' if abs(one) > 1 else 'small'} to use")
        return given


T = TypeVar("T", bound=BaseModel)


def read_toml(path: Path) -> dict[str, Any]:
    """Return the file's tables, with keys in lower case."""
    return read_text_with(parse_toml, path, limits.SETTINGS_FILE_BYTES)


def parse_toml(text: str, source: object) -> dict[str, Any]:
    """Return the tables of some TOML, with keys in lower case. Errors begin with `source`."""
    _refuse_costly(text, source)
    try:
        return _lower_keys(tomllib.loads(text), source)
    except tomllib.TOMLDecodeError as error:
        cause, at, place = str(error).rpartition(" (at ")
        raise InputError(
            f"{source}: not valid TOML: {cause:.200}{at}{place}; write `key = value` lines, "
            'with text in straight "quotes" and a point in decimals'
        ) from None


def _refuse_costly(text: str, source: object) -> None:
    """Refuse what tomllib cannot afford.

    Its time and memory grow as the square of a key's parts, each part costs it a kilobyte, and it
    recurses into brackets. Python cannot print an integer of thousands of digits.
    """
    bare = _STRING_OR_COMMENT.sub(_blanked, text)
    depths = accumulate(map(_STEPS.__getitem__, _BRACKET.findall(bare)))
    dots = accumulate(key.count(".") for key in _DOTTED_KEY.findall(bare))
    nested = f"keys or brackets are nested more than {limits.TOML_DEPTH} deep"
    for found, excess in (
        (_DEEP_KEY.search(bare), nested),
        (_first_past(limits.TOML_DEPTH, depths, _BRACKET.finditer(bare)), nested),
        (
            _first_past(limits.TOML_KEY_DOTS, dots, _DOTTED_KEY.finditer(bare)),
            f"the keys so far have more than {limits.TOML_KEY_DOTS:,} dots",
        ),
        (
            _LONG_WORD.search(bare),
            f"a number or key has more than {limits.TOML_WORD_CHARACTERS} characters",
        ),
    ):
        if found:
            line = bare.count("\n", 0, found.start()) + 1
            raise InputError(f"{source}, line {line}: {excess}, which no setting needs; check it")


def _first_past(
    limit: int, totals: Iterator[int], matches: Iterator[re.Match[str]]
) -> re.Match[str] | None:
    """Return the first match at which the running total is past a limit."""
    return next(compress(matches, map(limit.__lt__, totals)), None)


def _blanked(match: re.Match[str]) -> str:
    """Return nothing for a comment, and one letter for a string, which keeps its line breaks."""
    return "" if match[0].startswith("#") else "s" + "\n" * match[0].count("\n")


def _lower_keys(table: dict[str, Any], source: object) -> dict[str, Any]:
    def lower(value: Any) -> Any:
        if isinstance(value, list):
            return [lower(item) for item in value]
        return _lower_keys(value, source) if isinstance(value, dict) else value

    lowered: dict[str, Any] = {}
    for key, value in table.items():
        if key.lower() in lowered:
            raise InputError(
                f"{source}: {key!r:.60} is given twice, in different letter case; keep one"
            )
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
