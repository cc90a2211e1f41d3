"""Drawing faults from a seed."""

import numpy as np

from satlock_core.contacts.mission import ContactMission
from satlock_core.mission.mission import Mission
from satlock_hil.faults.fault import (
    AT_LINKS,
    KINDS,
    OF_DELIVERIES,
    OF_KEY_MANAGERS,
    TAKEN_BY,
    Fault,
)

_STREAM = 3  # keeps the faults apart from the other draws made with the same seed
_LATER_KINDS = ("late-reports", "false-report", "clock-step")
"""These are drawn last, so that a seed keeps the faults that it gave before they existed."""
_LATEST_KINDS = ("outage", "cancel")
"""These are drawn after those, and each is aimed at a pass of its own."""
_STEPS_S = (-86_400.0, -3600.0, -240.0, -1.0, 240.0, 3600.0, 86_400.0, 31_536_000.0)


class _AtSlots:
    stretch = 1

    def __init__(self, mission: Mission) -> None:
        self._table = mission.options

    def slot_in(self, option: int) -> int:
        return int(self._table.slot[option])


class _AtContacts:
    """A fault falls anywhere in a pass or its setup, and lasts longer, as contacts do."""

    stretch = 4

    def __init__(self, mission: ContactMission, rng: np.random.Generator) -> None:
        self._mission, self._rng = mission, rng

    def slot_in(self, option: int) -> int:
        mission = self._mission
        return int(self._rng.integers(mission.earliest_start[option], mission.passes.end[option]))


def draw_faults(mission: Mission, seed: int, *, with_kills: bool) -> tuple[Fault, ...]:
    """Return a few bursts of faults, aimed at contacts so that they bite."""
    rng = np.random.default_rng([_STREAM, seed])
    first_kinds = KINDS[: KINDS.index(_LATER_KINDS[0])]
    kinds = [kind for kind in first_kinds if with_kills or kind != "controller-kill"]
    table, faults = mission.options, []
    aim = _AtContacts(mission, rng) if isinstance(mission, ContactMission) else _AtSlots(mission)
    for option in rng.integers(max(1, len(table)), size=rng.integers(2, 5) if len(table) else 0):
        _, satellites, stations = mission.describe(option)
        for _ in range(rng.integers(1, 4)):
            kind = kinds[rng.integers(len(kinds))]
            drawn = {
                "station": stations[rng.integers(len(stations))],
                "satellite": satellites[0],
                "rate": round(rng.uniform(0.2, 0.9), 2),
            }
            keys = {key: value for key, value in drawn.items() if kind in TAKEN_BY[key]}
            if kind in AT_LINKS:
                del keys["satellite" if rng.random() < 0.5 else "station"]
            keys["slot"] = max(0, aim.slot_in(option) - int(rng.integers(2)))
            keys["slots"] = (
                1 if kind == "controller-kill" else int(rng.integers(1, 5 * aim.stretch))
            )
            faults.append(Fault.model_validate({"kind": kind, **keys}))
    for later in _LATER_KINDS if len(table) else ():
        if rng.random() < 1 / 3:
            keys = {"slot": aim.slot_in(int(rng.integers(len(table))))}
            keys["slots"] = int(rng.integers(2, 40 * aim.stretch if later == "late-reports" else 5))
            if later == "clock-step":
                keys["step_s"] = float(rng.choice(_STEPS_S))
            faults.append(Fault.model_validate({"kind": later, **keys}))
    for latest in _LATEST_KINDS if len(table) else ():
        if rng.random() < 1 / 4:
            faults.append(_aimed(latest, mission, aim, rng))
    for kind in OF_KEY_MANAGERS if len(table) and mission.has_use else ():
        if rng.random() < 1 / 4:
            faults.append(_at_key_managers(_aimed(kind, mission, aim, rng), mission, rng))
    if isinstance(mission, ContactMission) and len(table):
        faults += _of_deliveries(mission, aim, np.random.default_rng([_STREAM, seed, 1]))
    faults = [fault for fault in faults if with_kills or fault.kind != "restored-backup"]
    return tuple(sorted(faults, key=lambda fault: fault.slot))


def _of_deliveries(
    mission: ContactMission, aim: _AtSlots | _AtContacts, rng: np.random.Generator
) -> list[Fault]:
    """Return the faults of a mission of contacts, in which a few seeds fly released terminals."""
    if rng.random() < 1 / 8:
        return [Fault(kind="released-terminal", slot=0)]
    faults = []
    for kind in OF_DELIVERIES:
        fault = _aimed(kind, mission, aim, rng)
        keys: dict[str, object] = {}
        if kind == "short-block":
            keys["rate"] = float(rng.choice([0.01, 0.3, 0.7, 1.0]))
        elif kind == "lost-key-store":  # the later it comes, the more key there is to lose
            keys["slot"] = int(rng.integers(fault.slot, mission.slots))
            keys["counters_too"] = bool(rng.integers(2))
        elif kind == "restored-backup":
            keys["slots"] = int(rng.integers(1, max(2, mission.slots - fault.slot)))
        if rng.random() < 1 / 4:
            faults.append(fault.model_copy(update=keys))
    return faults


def _aimed(
    kind: str, mission: Mission, aim: _AtSlots | _AtContacts, rng: np.random.Generator
) -> Fault:
    """Return a fault at some option, which names that option's station or its satellite."""
    option = int(rng.integers(len(mission.options)))
    _, satellites, stations = mission.describe(option)
    ends = [("station", stations[0]), ("satellite", satellites[0])]
    named = [(key, name) for key, name in ends if kind in TAKEN_BY[key]]
    keys: dict[str, object] = dict([named[rng.integers(len(named))]] if named else [])
    keys["slot"], keys["slots"] = aim.slot_in(option), int(rng.integers(1, 5 * aim.stretch))
    return Fault.model_validate({"kind": kind, **keys})


def _at_key_managers(fault: Fault, mission: Mission, rng: np.random.Generator) -> Fault:
    """Return the fault lengthened, since key is delivered only some time after its pass."""
    longest_s = 300 if fault.kind == "restarting-key-manager" else 7200
    slots = int(rng.integers(1000 * longest_s) // mission.slot_ms) + 1
    return fault.model_copy(update={"slots": slots})
