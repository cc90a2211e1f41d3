"""The record on disk that a mount was stopped, which no restart of the bridge may undo.

A driver shows a stopped mount just as it shows an idle one, to a client that did not see it stop.
"""

import hashlib
import json
import logging
import os
import tempfile
from pathlib import Path

from satlock_core.files.writing import write_whole

log = logging.getLogger("satlock")
_FORMAT = 1


def user_folder() -> Path:
    state = os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state"
    return Path(state, "satlock", "stopped-mounts")


class StopRecord:
    """A file that exists while one mount is stopped, whatever it holds.

    A folder that cannot be used is logged and no more, since the mount may still need halting.
    """

    def __init__(self, folder: Path, station: str, device: str) -> None:
        self._device = device
        self._content = json.dumps({"format": _FORMAT, "station": station, "mount": device})
        name = hashlib.sha256(json.dumps([station, device]).encode()).hexdigest()[:32]
        self._path = folder / f"{name}.json"
        self.stopped = False
        try:
            self.stopped = self._path.exists()
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            self._complain(error)

    def set(self, stopped: bool) -> None:
        if stopped == self.stopped:
            return
        self.stopped = stopped
        try:
            if stopped:
                write_whole(self._path, self._content.encode())
            else:
                self._path.unlink(missing_ok=True)
        except OSError as error:
            self._complain(error)

    def _complain(self, error: OSError) -> None:
        log.error(
            "%s cannot be written (%s), so after a restart this bridge may move %s though someone "
            "has stopped it; set XDG_STATE_HOME to a folder that it can write",
            self._path.parent,
            error.strerror,
            self._device,
        )
