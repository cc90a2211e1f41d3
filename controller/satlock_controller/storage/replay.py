"""The replay of a ledger's recorded observations through the real step."""

import functools
import zlib
from dataclasses import dataclass
from pathlib import Path

from satlock_controller.decision.model_files import choose_model
from satlock_controller.decision.network import Model
from satlock_controller.decision.state import State
from satlock_controller.decision.step import prepare, step
from satlock_controller.storage.ledger import read_slots
from satlock_controller.storage.slot_record import SlotRecord, decode_record
from satlock_controller.storage.upload_folder import FOLDER_NAME, read_model, read_plan
from satlock_core.errors import InputError
from satlock_core.mission.mission import Mission
from satlock_core.names import Policy
from satlock_core.times import iso


@dataclass(frozen=True)
class Difference:
    slot: int
    time: str
    recorded: list[str]
    replayed: list[str]


@dataclass(frozen=True)
class Replay:
    slots: int
    """The number of slots replayed, up to and including the first difference."""
    difference: Difference | None


def replay_ledger(path: Path, policy: Policy | None = None, model: Model | None = None) -> Replay:
    """Decide each recorded slot again, and stop at the first that comes out differently.

    With no policy and no model, those that made each recorded decision are used.
    """
    uploads = path.with_name(FOLDER_NAME)

    @functools.lru_cache(maxsize=1)
    def state_for(plan_id: str, model_id: str | None, recorded_policy: Policy) -> State:
        plan, flown = read_plan(uploads, plan_id), policy or recorded_policy
        if flown == recorded_policy and model is None:
            return prepare(plan, flown, read_model(uploads, model_id) if model_id else None)
        return prepare(plan, flown, choose_model(flown, plan.mission, model))

    count = 0
    for count, row in enumerate(read_slots(path), 1):
        try:
            entry = decode_record(row.record)
            state = state_for(row.plan, row.model, entry.policy)
            _check(entry, state.plan.mission)
            state.samples_skies = entry.samples_skies
            state.resume(entry.carried, slot := entry.observation.slot)
            recorded = state.in_words(entry.chosen)
        except (ValueError, TypeError, AttributeError, IndexError, zlib.error):
            raise InputError(f"{path}: the slot at {iso(row.time_ms)} is damaged") from None
        replayed = state.in_words(step(state, entry.observation).chosen)
        if replayed != recorded:
            return Replay(count, Difference(slot, iso(row.time_ms), recorded, replayed))
    return Replay(count, None)


def _check(entry: SlotRecord, mission: Mission) -> None:
    """Raise ValueError unless a record fits the mission, since kernels trust their arrays."""
    seen, links = entry.observation, (len(mission.satellites), len(mission.stations))
    arrays = (
        seen.clear,
        seen.available,
        seen.accounts.pools,
        seen.accounts.delivered,
        seen.accounts.stock,
    )
    shapes = [
        links[1:],
        links,
        links,
        (len(mission.demands),),
        (len(mission.demands) * mission.has_use,),
    ]
    if seen.silent is not None and seen.silent.shape != links[:1]:
        raise ValueError("it is for another plan")
    if [array.shape for array in arrays] != shapes or not 0 <= seen.slot < mission.slots:
        raise ValueError("it is for another plan")
