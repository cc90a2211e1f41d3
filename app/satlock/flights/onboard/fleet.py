"""Starting a controller for each satellite."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

from satlock.flights.controller_process import ControllerProcess
from satlock.flights.controllers import MemoryController, connected
from satlock_controller.service.settings import Settings
from satlock_core.mission.mission import Mission
from satlock_hil.bench import Wiring


@contextlib.contextmanager
def processes(settings: Settings, mission: Mission) -> Iterator[list[Wiring]]:
    with contextlib.ExitStack() as stack:
        wirings = []
        for own in _each(settings, mission):
            controller = stack.enter_context(ControllerProcess(own))
            wiring = stack.enter_context(connected(controller.address))
            wirings.append(replace(wiring, crash=controller.crash))
        yield wirings


@contextlib.contextmanager
def in_memory(settings: Settings, mission: Mission) -> Iterator[list[Wiring]]:
    with contextlib.ExitStack() as stack:
        yield [
            stack.enter_context(contextlib.closing(MemoryController(own))).wiring()
            for own in _each(settings, mission)
        ]


def _each(settings: Settings, mission: Mission) -> Iterator[Settings]:
    for number, name in enumerate(mission.satellites, 1):
        folder = settings.state / f"satellite-{number:05}"
        folder.mkdir(parents=True, exist_ok=True)
        yield replace(settings, state=folder, satellite=name)
