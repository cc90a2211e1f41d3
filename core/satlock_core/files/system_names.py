"""Users' names in file names and arguments, where the locale may lack their letters.

Python encodes both as the locale says. What the locale cannot hold is written in UTF-8 instead.
"""

import os


def as_utf8(text: str) -> str:
    """Return the string that the system will receive as this text in UTF-8, in any locale."""
    return os.fsdecode(text.encode(errors="surrogateescape"))


def system_name(text: str) -> str:
    """Return text in a form that can be part of a path."""
    try:
        os.fsencode(text)
    except UnicodeEncodeError:
        return as_utf8(text)
    return text


def readable_name(name: str) -> str:
    """Return a name that came from the system as text that can be stored and sent."""
    return name.encode(errors="surrogateescape").decode(errors="replace")
