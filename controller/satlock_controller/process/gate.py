"""The allow-list, as it applies to new connections and to those already open."""

import hashlib
import logging
from pathlib import Path

from satlock_controller.service.access import Sender, read_allow_list
from satlock_core.errors import InputError
from satlock_core.wire.keys import CONTROLLER, read_public

log = logging.getLogger("satlock")
KEY_TAG_BYTES = 8


class Gate:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.turned_away = 0
        self._admit(read_allow_list(folder))

    def callback(self, domain: str, key: bytes) -> bool:
        """Tell ZeroMQ's authenticator, on its thread, whether a public key is on the list."""
        listed = key.decode() in self.allowed
        self.turned_away += not listed
        return listed

    def reload(self) -> None:
        """Read the allow-list again, and keep the old one if the new cannot be read.

        Unlike at the start, the list may be empty, so that the last key can be revoked.
        """
        try:
            files = (path for path in self.folder.iterdir() if path.suffix == ".key")
            has_clients = any(read_public(path).role != CONTROLLER for path in files)
            self._admit(read_allow_list(self.folder) if has_clients else {})
        except (InputError, OSError) as error:
            log.error("the old allow-list stays in force: %s", error)
        else:
            log.info("reloaded the allow-list; keys on it: %d", len(self.allowed))

    def _admit(self, allowed: dict[str, Sender]) -> None:
        self.allowed = allowed
        self.tag_of = {key: _tag(sender) for key, sender in allowed.items()}
        self.tags = set(self.tag_of.values())


def _tag(sender: Sender) -> bytes:
    """Return a tag for a key together with its rights, so that it changes when they do."""
    rights = sender.public_key, sender.role, sorted(sender.speaks_for)
    return hashlib.sha256(repr(rights).encode()).digest()[:KEY_TAG_BYTES]
