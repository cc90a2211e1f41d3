"""What the ledger keeps of each slot: enough to resume after a crash, and to replay it."""

import zlib
from typing import NamedTuple

from satlock_controller.state import Observation
from satlock_core.accounts import Accounts
from satlock_core.arrays import Ints
from satlock_core.codec import pack, unpack
from satlock_core.names import Policy


class Entry(NamedTuple):
    policy: Policy
    observation: Observation
    pointing: Ints
    """Before the decision."""
    chosen: Ints


def encode_entry(entry: Entry) -> bytes:
    return zlib.compress(pack(entry), level=1)


def decode_entry(record: bytes) -> Entry:
    policy, (slot, clear, available, accounts), pointing, chosen = unpack(zlib.decompress(record))
    return Entry(
        policy, Observation(slot, clear, available, Accounts(**accounts)), pointing, chosen
    )
