"""The rules for who may say what to the controller."""

import ipaddress
from pathlib import Path
from typing import NamedTuple

from satlock_core.errors import InputError
from satlock_core.files.system_names import readable_name
from satlock_core.names import Role
from satlock_core.spool.contents import Request
from satlock_core.wire.keys import CONTROLLER, read_public
from satlock_core.wire.messages import (
    Blocks,
    Consigned,
    Grant,
    Heartbeat,
    Inventory,
    Message,
    Paired,
    Parity,
    Refused,
    Report,
    SkyReading,
    StockReading,
)

_DEVICES = {
    "sensor": {"sky"},
    "station": {"sky", "heartbeat", "grant", "consigned", "blocks", "stock"},
    "terminal": {"heartbeat", "report", "paired", "parity", "inventory"},
    "stock": {"stock"},
}
_READING = {"status-request", "ledger-request", "overview-request", "books-request"}
ACTING = {"chunk", "cancel", "outage", "retire", "acknowledge", "ruling", "reconcile"}
_OPERATING = _READING | ACTING
_MAY_SEND = _DEVICES | {
    "observer": _READING,
    "operator": _OPERATING,
    "bench": {*_OPERATING, "tick", *(kind for kinds in _DEVICES.values() for kind in kinds)},
}


class Sender(NamedTuple):
    """The holder of a key, with the role and the devices that the key gives it."""

    role: Role
    speaks_for: frozenset[str] = frozenset()
    name: str = "local"
    """The name of the sender's key file."""
    public_key: str = ""
    spooled: Request | None = None
    """The request in which its message came, if that was through a spool."""


LOCAL = Sender("bench")
"""The sender of every message to a controller without keys, which listens only on loopback."""


def authorise(sender: Sender, message: Message) -> None:
    """Refuse a message that the sender's role may not send, or that speaks for another device."""
    if message.type != "ping" and message.type not in _MAY_SEND[sender.role]:
        deed = "upload" if message.type == "chunk" else f"send {message.type} messages"
        raise Refused("forbidden", f"the {sender.role} role may not {deed}")
    names: tuple[str, ...] = ()
    match message:
        case SkyReading() | Grant() | Consigned() | Blocks():
            names = (message.station,)
        case Heartbeat():
            stations = (*message.stations, *message.delivery_stations, *message.troubles)
            stations += tuple(message.outages)
            names = message.satellites + stations
            foreign = {"station": message.satellites, "terminal": stations}
            if foreign.get(sender.role):
                raise Refused("forbidden", f"a {sender.role} key speaks only for its own kind")
        case Report() | Paired() | Parity() | Inventory():
            names = (message.satellite,)
        case StockReading():
            names = (message.demand,)
    if sender.role in _DEVICES and (others := set(names) - sender.speaks_for):
        raise Refused("forbidden", f"this key does not speak for {min(others)!r}")


def read_allow_list(folder: Path) -> dict[str, Sender]:
    """Return the sender of every client's NAME.key in the folder, by public key."""
    keys = ((readable_name(path.stem), read_public(path)) for path in sorted(folder.glob("*.key")))
    allowed = {
        key.public_key: Sender(key.role, frozenset(key.speaks_for), name, key.public_key)
        for name, key in keys
        if key.role != CONTROLLER
    }
    if not allowed:
        raise InputError(f"{folder}: holds no client's .key file; make one with `satlock keygen`")
    return allowed


def require_local(address: str, deed: str = "upload a plan") -> None:
    """Refuse an address that another machine could reach."""
    scheme, _, rest = address.partition("://")
    host = rest.rpartition(":")[0].strip("[]")
    try:
        local = scheme == "ipc" or (host != "*" and ipaddress.ip_address(host).is_loopback)
    except ValueError:
        raise InputError(
            f"cannot listen on {address!r}: write it as tcp://IP:PORT, with numbers in place of "
            "any name, such as tcp://127.0.0.1:5555, or as ipc://PATH"
        ) from None
    if not local:
        raise InputError(
            f"will not listen on {address}: without --keys anyone who can connect may {deed}, "
            "so only loopback is allowed, such as tcp://127.0.0.1:5555; "
            "make keys with `satlock keygen`"
        )
