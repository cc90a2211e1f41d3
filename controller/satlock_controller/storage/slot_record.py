"""What the ledger keeps of each slot: enough to resume after a crash, and to replay it."""

import zlib
from typing import NamedTuple

from satlock_controller.decision.state import Observation
from satlock_core.arrays import Ints
from satlock_core.files.codec import pack, unpack
from satlock_core.mission.accounts import Accounts
from satlock_core.names import Policy


class SlotRecord(NamedTuple):
    policy: Policy
    observation: Observation
    pointing: Ints
    """Before the decision."""
    chosen: Ints


def encode_record(entry: SlotRecord) -> bytes:
    return zlib.compress(pack(entry), level=1)


def decode_record(record: bytes) -> SlotRecord:
    policy, (slot, clear, available, accounts), pointing, chosen = unpack(zlib.decompress(record))
    return SlotRecord(
        policy, Observation(slot, clear, available, Accounts(**accounts)), pointing, chosen
    )
