"""The ledger's record of a slot, which is enough to resume after a crash and to replay it."""

import zlib
from typing import NamedTuple

from satlock_controller.decision.state import Choice, Observation, restored_choice
from satlock_core.files.codec import pack, unpack
from satlock_core.mission.accounts import Accounts
from satlock_core.names import Policy


class SlotRecord(NamedTuple):
    """One decision, with all that it was made from. The order of the fields is the file's."""

    policy: Policy
    observation: Observation
    carried: Choice
    """The work that the satellites were doing before the decision."""
    chosen: Choice
    samples_skies: bool
    """The step's own `samples_skies`. The first release's records lack it, and count as False."""


def encode_record(entry: SlotRecord) -> bytes:
    return zlib.compress(pack(entry), level=1)


def decode_record(record: bytes) -> SlotRecord:
    policy, observed, carried, chosen, *samples_skies = unpack(zlib.decompress(record))
    slot, clear, available, accounts, *later_fields = observed
    seen = Observation(slot, clear, available, Accounts(**accounts), *later_fields)
    return SlotRecord(
        policy, seen, restored_choice(carried), restored_choice(chosen), any(samples_skies)
    )
