"""Backing up a controller of the bench's own, and putting the backup in its ledger's place."""

import shutil
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path

from satlock_controller.storage.backup import back_up
from satlock_controller.storage.database import FILE_NAME
from satlock_controller.storage.upload_folder import FOLDER_NAME


class StateBackups:
    def __init__(self, state: Path, stopped: Callable[[], AbstractContextManager[object]]) -> None:
        """Within a `stopped` block the controller is down, and after it the controller is up."""
        self._state, self._stopped, self._backup = state, stopped, state / "backup"

    def back_up(self) -> None:
        shutil.rmtree(self._backup, ignore_errors=True)
        back_up(self._state, self._backup)

    def restore(self) -> None:
        """Lose the ledger and the uploads, as with a failed disk, and start from the backup."""
        with self._stopped():
            for path in self._state.glob(f"{FILE_NAME}*"):
                path.unlink()
            shutil.rmtree(self._state / FOLDER_NAME, ignore_errors=True)
            for path in self._backup.iterdir():
                path.rename(self._state / path.name)
            self._backup.rmdir()
