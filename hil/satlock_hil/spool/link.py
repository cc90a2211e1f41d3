"""The planner's link to one controller on board, when that is a spool and nothing else."""

import contextlib
import time
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from satlock_core.errors import SatlockError
from satlock_core.plan.plan import Plan
from satlock_core.plan.plan_file import encode_plan
from satlock_core.plan.rounding import rounded
from satlock_core.spool import folders
from satlock_core.spool.contents import Answer
from satlock_core.spool.downlink import Downlink
from satlock_core.spool.ground import GroundSpool
from satlock_core.spool.sealing import Keyring, is_unfinished
from satlock_core.times import DAY_MS
from satlock_core.wire.addresses import SPOOL
from satlock_core.wire.client import NoAnswer, Wire, ask_status
from satlock_core.wire.keys import Credentials
from satlock_core.wire.messages import Status
from satlock_hil.ground_network import OnBoard
from satlock_hil.spool.carrier import Carrier

_ROUND_MS = 60_000
_PATIENCE_S = 120.0
_STREAM = 11  # this keeps the carrier's luck apart from the other draws made with the same seed


class Spools(NamedTuple):
    """One controller's spool and the ground's, and how the carrier between them behaves."""

    board: Path
    ground: Path
    credentials: Credentials
    mishap_chance: float


class Carried(NamedTuple):
    """What the carriers of a flight did."""

    up_bytes: Counter[int]
    down_bytes: Counter[int]
    """Both are by the day of the mission, from 0."""
    mishaps: Counter[str]

    @staticmethod
    def together(parts: Iterable["Carried"]) -> "Carried":
        return Carried(*(sum(counts, Counter()) for counts in zip(*parts, strict=True)))


class SpoolLink:
    """Once a minute in a command pass, this carries files up, then down, and tends the ground."""

    def __init__(self, spools: Spools, placement: OnBoard, control: Wire, seed: int) -> None:
        """The `control` wire is used only to wait until the controller has read its files."""
        self._spools, self._placement, self._control, self._seed = spools, placement, control, seed
        board, ground, credentials, _ = spools
        self._ground = GroundSpool(f"{SPOOL}{ground}", credentials)
        self._up = Carrier(ground / folders.UP, board / folders.UP)
        self._down = Carrier(board / folders.DOWN, ground / folders.DOWN)
        keys = Keyring(credentials.secret_key), credentials.controller_key.decode()
        self._on_board = Downlink(board, *keys)
        self._sent: dict[str, tuple[Plan, int]] = {}
        """By request, each plan that the controller has not answered, and its number of files."""
        self._up_bytes: Counter[int] = Counter()
        self._down_bytes: Counter[int] = Counter()
        self.round_slots = self._round_slots()

    @property
    def is_sending(self) -> bool:
        return any(one.state == "unanswered" for one in self._ground.requests())

    def send(self, plan: Plan) -> None:
        """Write a plan to the ground's spool, rounded as `upload --satellite` rounds it."""
        plan = rounded(plan)
        self._ground.upload(encode_plan(plan), plan)
        request = self._ground.requests()[-1]
        self._sent[request.id] = plan, request.parts

    def carry(self, slot: int, *, is_before_launch: bool = False) -> list[Plan]:
        """Go through one round, and return the plans that the controller accepted in it."""
        chance = 0.0 if is_before_launch else self._spools.mishap_chance
        day = slot * self._placement.truth.mission.slot_ms // DAY_MS
        luck = np.random.default_rng([_STREAM, self._seed, self._placement.index, slot]).spawn(2)
        self._up_bytes[day] += self._up.carry(luck[0], chance)
        accepted = self._wait_for_controller()
        self._down_bytes[day] += self._down.carry(luck[1], chance)
        self._ground.tend()
        return accepted

    def status(self) -> Status:
        """Return the newest status that has come down."""
        return ask_status(self._ground, pools=True)

    def carried(self) -> Carried:
        return Carried(self._up_bytes, self._down_bytes, self._up.mishaps + self._down.mishaps)

    def _round_slots(self) -> set[int]:
        """Return the first and the last slot of each command pass, and one a minute between."""
        mission, is_reachable = self._placement.truth.mission, self._placement.is_reachable
        every = range(0, mission.slots, max(1, _ROUND_MS // mission.slot_ms))
        return set(filter(is_reachable, {*every, *self._placement.turning_slots()}))

    def _wait_for_controller(self) -> list[Plan]:
        """Hold the bench's clock until the controller has done all that it can with its files."""
        deadline_s = time.monotonic() + _PATIENCE_S
        answers: dict[str, Answer] = {}
        while True:
            self._control.exchange([])
            has_files = self._has_whole_files()
            self._on_board.look()
            held = self._on_board.bulletins[0].held if self._on_board.bulletins else {}
            for bulletin in self._on_board.bulletins:
                answers |= {one.id: one for one in bulletin.answers}
            checking = (held.get(name) == ((1, parts),) for name, (_, parts) in self._sent.items())
            if not (has_files or any(checking)):
                break
            if time.monotonic() > deadline_s:
                raise NoAnswer(f"the controller left its spool unread for {_PATIENCE_S:.0f} s")
            time.sleep(0.01)
        answered = [(name, self._sent.pop(name)[0]) for name in list(self._sent) if name in answers]
        for name, _ in answered:
            if answers[name].refusal not in ("", "stale", "superseded", "expired"):
                raise SatlockError(f"the controller refused a plan: {answers[name].detail}")
        return [plan for name, plan in answered if not answers[name].refusal]

    def _has_whole_files(self) -> bool:
        folder = self._spools.board / folders.UP
        for entry in folders.entries(folder):
            with contextlib.suppress(FileNotFoundError):
                if not is_unfinished(folders.read(folder / entry.name)):
                    return True
        return False
