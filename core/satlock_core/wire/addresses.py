"""A list of controllers' addresses, as every command that talks to a fleet takes it."""

import re
from collections.abc import Sequence

from satlock_core.errors import InputError

SPOOL = "spool:"
Addresses = str | Sequence[str]
"""One address, several with commas between them, or a sequence of them."""


def is_address(text: str) -> bool:
    """Return whether some text names a socket or a spool, and not a plain path."""
    return "://" in text or text.startswith(SPOOL)


def split_addresses(to: Addresses) -> list[str]:
    """Return each address once, in the order given. A path may hold a comma of its own."""
    found: list[str] = []
    for given in [to] if isinstance(to, str) else to:
        found += (one.strip() for one in re.split(r",(?=\s*(?:\w+://|spool:))", given))
    for address in found:
        if "," in address and not address.startswith(("ipc://", SPOOL)):
            raise InputError(
                f"cannot read the addresses {address!r}; write each in full, "
                "like tcp://127.0.0.1:5555,tcp://127.0.0.1:5556"
            )
    if not found:
        raise InputError("give at least one address, like tcp://127.0.0.1:5555")
    return list(dict.fromkeys(found))
