"""The checks of arguments, and the type of progress callback, that the API's functions share."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, get_args

from satlock_core.errors import InputError, suggest

Progress = Callable[[str, int, int], None]
"""A callback that is told what is being done, how many steps are finished, and of how many."""


def silent(task: str, done: int, total: int) -> None:
    """Show nothing. This is the default progress callback."""


def check_choice(name: str, value: str, choices: Any) -> None:
    """Raise InputError unless the value is a member of `choices`, which is a Literal type."""
    if value not in get_args(choices):
        raise InputError(f"unknown {name} {value!r}; {suggest(str(value), get_args(choices))}")


def check_range(name: str, value: float, least: float, most: float = 2**62) -> None:
    """Raise InputError unless the value lies between `least` and `most`, inclusive."""
    if not least <= value <= most:
        limit = f"at least {least:g}" if most == 2**62 else f"between {least:g} and {most:g}"
        raise InputError(f"{name} must be {limit}, not {value}")


@contextlib.contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    """Turn a missing import in this block into an error that names the extra to install."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise InputError(
            f"this needs the '{extra}' extra ({error.name} is missing); "
            f"in SATLOCK's folder, run: pip install '.[{extra}]'"
        ) from None
