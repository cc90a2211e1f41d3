"""What the ledger keeps of each slot: enough to resume after a crash, and to replay it."""

import zlib
from typing import NamedTuple

from satlock_controller.decision.state import Choice, Observation, restored_choice
from satlock_core.files.codec import pack, unpack
from satlock_core.mission.accounts import Accounts
from satlock_core.names import Policy


class SlotRecord(NamedTuple):
    policy: Policy
    observation: Observation
    carried: Choice
    """What the satellites were doing before the decision."""
    chosen: Choice
    samples_skies: bool
    """As the State had it. The first release's records lack it."""


def encode_record(entry: SlotRecord) -> bytes:
    return zlib.compress(pack(entry), level=1)


def decode_record(record: bytes) -> SlotRecord:
    policy, observed, carried, chosen, *samples_skies = unpack(zlib.decompress(record))
    slot, clear, available, accounts, *later_fields = observed
    seen = Observation(slot, clear, available, Accounts(**accounts), *later_fields)
    return SlotRecord(
        policy, seen, restored_choice(carried), restored_choice(chosen), any(samples_skies)
    )
