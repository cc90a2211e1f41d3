"""SATLOCK's public API: these names, and nothing else. docs/api.md describes them.

Each is imported on first use, so that a light command stays light.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from satlock.evaluation import Evaluation as Evaluation
    from satlock.evaluation import evaluate as evaluate
    from satlock.flying import campaign as campaign
    from satlock.flying import hil as hil
    from satlock.flying import run as run
    from satlock.ground import plan as plan
    from satlock.record import Run as Run
    from satlock.remote import replay as replay
    from satlock.remote import status as status
    from satlock.remote import upload as upload
    from satlock.research import bb84 as bb84
    from satlock.research import train as train
    from satlock.survey import passes as passes
    from satlock.survey import weather as weather
    from satlock_controller.model import write_manifest as write_manifest
    from satlock_core.errors import InputError as InputError
    from satlock_core.errors import SatlockError as SatlockError
    from satlock_core.errors import SatlockWarning as SatlockWarning
    from satlock_core.plan import Plan as Plan
    from satlock_core.plan_file import load_plan as load_plan
    from satlock_core.plan_file import save_plan as save_plan
    from satlock_world.scenario import Scenario as Scenario
    from satlock_world.scenario_file import load_scenario as load_scenario

_HOMES = {
    "satlock.evaluation": ("Evaluation", "evaluate"),
    "satlock.flying": ("campaign", "hil", "run"),
    "satlock.ground": ("plan",),
    "satlock.record": ("Run",),
    "satlock.remote": ("replay", "status", "upload"),
    "satlock.research": ("bb84", "train"),
    "satlock.survey": ("passes", "weather"),
    "satlock_controller.model": ("write_manifest",),
    "satlock_core.errors": ("InputError", "SatlockError", "SatlockWarning"),
    "satlock_core.plan": ("Plan",),
    "satlock_core.plan_file": ("load_plan", "save_plan"),
    "satlock_world.scenario": ("Scenario",),
    "satlock_world.scenario_file": ("load_scenario",),
}
__all__ = [name for names in _HOMES.values() for name in names]


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(home), name)
    raise AttributeError(f"module 'satlock' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
