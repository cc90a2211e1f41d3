"""The errors that reach a user as one message rather than a traceback."""

import difflib
import warnings
from collections.abc import Iterable

_LONGEST_WORD = 200  # which is more than any name has. Comparing two takes its square in time.


class SatlockError(Exception):
    """Something failed although the input was good. Commands exit 1."""


class InputError(SatlockError):
    """A file or an argument is wrong; the message names the place and the fix. Commands exit 2."""


class SatlockWarning(UserWarning):
    """The input is usable, but probably not what was meant."""


def warn(words: str) -> None:
    """Give a SatlockWarning from the line that calls this."""
    warnings.warn(words, SatlockWarning, stacklevel=2)


def suggest(word: str, known: Iterable[str]) -> str:
    """Return advice for an unknown word: the nearest known one, or else a list of them."""
    by_folded = {name[:_LONGEST_WORD].casefold(): name[:_LONGEST_WORD] for name in known}
    nearest = difflib.get_close_matches(word[:_LONGEST_WORD].casefold(), by_folded, n=1)
    if nearest:
        return f"did you mean {by_folded[nearest[0]]!r}?"
    names = list(by_folded.values())
    return f"choose from {', '.join(names[:20])}{', ...' if len(names) > 20 else ''}"
