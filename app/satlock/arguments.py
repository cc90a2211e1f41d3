"""Checks and types that the API's functions share."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, get_args

from satlock_core.errors import InputError, suggest

Progress = Callable[[str, int, int], None]
"""Called with what is being done, how many steps are finished, and how many there are."""


def silent(task: str, done: int, total: int) -> None:
    """The progress callback that shows nothing."""


def check_choice(name: str, value: str, choices: Any) -> None:
    """`choices` is a Literal type."""
    if value not in get_args(choices):
        raise InputError(f"unknown {name} {value!r}; {suggest(str(value), get_args(choices))}")


def check_range(name: str, value: float, least: float, most: float = 2**62) -> None:
    if not least <= value <= most:
        limit = f"at least {least:g}" if most == 2**62 else f"between {least:g} and {most:g}"
        raise InputError(f"{name} must be {limit}, not {value}")


@contextlib.contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    """Wrap the imports that only an extra provides."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise InputError(
            f"this needs the '{extra}' extra ({error.name} is missing); "
            f"in SATLOCK's folder, run: pip install '.[{extra}]'"
        ) from None
