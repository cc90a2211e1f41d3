"""A controller in memory with a spool, the ground's spool, and a carrier that a test drives."""

import shutil

import satlock
from satlock.flights.controllers import MemoryController
from satlock_controller.service.settings import Settings
from satlock_core.wire import messages as m
from satlock_core.wire.client import ask_status
from satlock_core.wire.keys import generate_keys
from support import wait_for
from talking import at, say


def make_keys(folder):
    generate_keys(folder, "controller", "controller")
    return {role: generate_keys(folder, role, role)[1] for role in ("operator", "observer")}


def files(folder):
    return sorted(path for path in folder.glob("[!.]*"))


class Rig:
    def __init__(self, folder, **changes):
        self.board, self.ground, self.keys = folder / "board", folder / "ground", folder / "keys"
        self.to, self.secrets = f"spool:{self.ground}", make_keys(self.keys)
        self.key = self.secrets["operator"]
        self.settings = Settings(folder / "state", clock="bench", spool=self.board, **changes)
        self.controller = MemoryController(self.settings, self.keys)
        self._time_ms = at(-100)
        self.attend()

    def attend(self):
        """Let a second pass on the bench's clock, in which the controller looks at its spool."""
        self._time_ms = max(self._time_ms, self.controller.service.now_ms) + 1000
        say(self.controller, m.Tick(time_ms=self._time_ms))

    def restart(self):
        with self.controller.stopped():
            pass

    def take_up(self):
        """Take the ground's files, as a carrier does, and return their bytes by name."""
        taken = {path.name: path.read_bytes() for path in files(self.ground / "up")}
        for name in taken:
            (self.ground / "up" / name).unlink()
        return taken

    def deliver(self, taken):
        """Put files into the board's spool, and wait until it has done all that it can."""
        for name, data in taken.items():
            (self.board / "up" / name).write_bytes(data)

        def is_idle():
            self.attend()
            return not (files(self.board / "up") or self.controller.service._uploads._transfers)

        wait_for(is_idle)
        self.attend()

    def bring_down(self, only=lambda name: True):
        (self.ground / "down").mkdir(parents=True, exist_ok=True)
        for path in files(self.board / "down"):
            if only(path.name):
                shutil.copy(path, self.ground / "down")
            path.unlink()

    def exchange(self):
        """Go through one sound pass, and return the status on the ground."""
        self.deliver(self.take_up())
        self.bring_down()
        return self.status()

    def status(self):
        return satlock.status(self.to, key=self.key, pools=True)

    def truth(self):
        return ask_status(self.controller, pools=True)

    def actions(self):
        return [row["action"] for row in satlock.ledger(self.settings.state, "actions")]

    def states(self):
        return [one.state for one in self.status().spools[0].requests]
