"""The choice of a plan's model: an uploaded one, then one given at the start, then the shipped."""

import logging
from dataclasses import dataclass
from pathlib import Path

from satlock_controller.decision.manifest import WIDTHS
from satlock_controller.decision.model_files import choose_model, load_model
from satlock_controller.decision.network import Model
from satlock_controller.storage.ledger import Ledger
from satlock_controller.storage.upload_folder import read_model
from satlock_core.errors import InputError
from satlock_core.files.writing import write_whole
from satlock_core.mission.mission import Mission
from satlock_core.names import Policy
from satlock_core.wire.client import content_id

log = logging.getLogger("satlock")


@dataclass(frozen=True, eq=False)
class HeldModel:
    """A model, with the checksum that names its file."""

    id: str
    model: Model


class ModelStore:
    def __init__(self, folder: Path, ledger: Ledger, policy: Policy, given: Path | None) -> None:
        self._folder, self._ledger, self._policy = folder, ledger, policy
        self.own: HeldModel | None = None
        self._own_failed = False
        self._restore(given)

    def for_arrival(self, mission: Mission) -> HeldModel | None:
        """Return the model that a new plan keeps, in case a later upload does not suit it."""
        if self.own and self.own.model.suits(mission):
            return self.own
        try:
            shipped = choose_model(self._policy, mission)
        except InputError as error:
            log.error("%s", error)
            return None
        return self._keep(shipped) if shipped else None

    def current(self, mission: Mission, on_arrival: HeldModel | None) -> HeldModel | None:
        """Return the model that flies a mission now, or None if it must do without."""
        if self.own and self.own.model.suits(mission):
            return self.own
        return None if self._own_failed else on_arrival

    def _keep(self, model: Model) -> HeldModel:
        """File a model that was not uploaded, so that a replay finds it after an upgrade."""
        data = model.encode()
        path = self._folder / content_id(data)
        try:
            if not path.exists():
                write_whole(path, data)
        except OSError as error:
            log.error("%s cannot be stored for replays (%s)", path, error.strerror)
        return HeldModel(path.name, model)

    def _restore(self, path: Path | None) -> None:
        try:
            uploaded = read_model(self._folder, self._ledger.model) if self._ledger.model else None
            if uploaded and uploaded.manifest.policy == self._policy:
                self.own = HeldModel(self._ledger.model, uploaded)
            elif path and self._policy in WIDTHS:
                model = load_model(path)
                if model.manifest.policy != self._policy:
                    raise InputError(f"{path}: the model is for {model.manifest.policy}")
                self.own = self._keep(model)
        except InputError as error:
            log.error("%s; following the plan's schedule until a model is uploaded", error)
            self._own_failed = True
