"""The errors that reach a user as one message rather than a traceback."""

import difflib
import re
import warnings
from collections.abc import Iterable

_LONGEST_WORD = 200  # which is more than any name has. Comparing two takes its square in time.
_LONG_RUN = re.compile(r"(\S{150})\S{100,}(\S{100})")
_LONGEST_MESSAGE = 10_000


class SatlockError(Exception):
    """Something failed although the input was good. Commands exit 1."""


class InputError(SatlockError):
    """A file or an argument is wrong; the message names the place and the fix. Commands exit 2."""

    def __str__(self) -> str:
        return _shortened(super().__str__())


class SatlockWarning(UserWarning):
    """The input is usable, but probably not what was meant."""


def warn(words: str) -> None:
    """Give a SatlockWarning from the line that calls this."""
    warnings.warn(_shortened(words), SatlockWarning, stacklevel=2)


def suggest(word: str, known: Iterable[str]) -> str:
    """Return advice for an unknown word: the nearest known one, or else a list of them."""
    by_folded = {name[:_LONGEST_WORD].casefold(): name[:_LONGEST_WORD] for name in known}
    nearest = difflib.get_close_matches(word[:_LONGEST_WORD].casefold(), by_folded, n=1)
    if nearest:
        return f"did you mean {by_folded[nearest[0]]!r}?"
    names = list(by_folded.values())
    return f"choose from {', '.join(names[:20])}{', ...' if len(names) > 20 else ''}"


def _shortened(message: str) -> str:
    """Return a message without the middle of any huge value that it quotes."""
    if len(message) > _LONGEST_MESSAGE:
        message = f"{message[: _LONGEST_MESSAGE // 2]}...{message[-_LONGEST_MESSAGE // 2 :]}"
    return _LONG_RUN.sub(r"\1...\2", message)
