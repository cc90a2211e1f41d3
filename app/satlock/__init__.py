"""SATLOCK's public API: these names, and nothing else. docs/api.md describes them.

Each is imported on first use, so that a light command stays light. Each function is wrapped
then, so that Ctrl-C ends it with a KeyboardInterrupt.
"""

import importlib
from types import FunctionType
from typing import TYPE_CHECKING, Any

from satlock.interrupts import interruptible

if TYPE_CHECKING:
    from satlock.api.bb84 import bb84 as bb84
    from satlock.api.books import backup as backup
    from satlock.api.books import books as books
    from satlock.api.books import reconcile as reconcile
    from satlock.api.campaign import campaign as campaign
    from satlock.api.conform import conform as conform
    from satlock.api.evaluate import evaluate as evaluate
    from satlock.api.export import export as export
    from satlock.api.fetch import FetchError as FetchError
    from satlock.api.fetch import fetch as fetch
    from satlock.api.hil import hil as hil
    from satlock.api.ledger import ledger as ledger
    from satlock.api.odds import odds as odds
    from satlock.api.operate import accept_report as accept_report
    from satlock.api.operate import acknowledge as acknowledge
    from satlock.api.operate import cancel as cancel
    from satlock.api.operate import outage as outage
    from satlock.api.operate import reject_report as reject_report
    from satlock.api.operate import retire as retire
    from satlock.api.passes import passes as passes
    from satlock.api.plan import plan as plan
    from satlock.api.remote import FleetError as FleetError
    from satlock.api.remote import status as status
    from satlock.api.replay import replay as replay
    from satlock.api.run import run as run
    from satlock.api.train import train as train
    from satlock.api.tune import tune as tune
    from satlock.api.upload import upload as upload
    from satlock.api.weather import weather as weather
    from satlock.results.evaluation import Evaluation as Evaluation
    from satlock.results.run import Run as Run
    from satlock_controller.decision.model_files import write_manifest as write_manifest
    from satlock_core.errors import InputError as InputError
    from satlock_core.errors import SatlockError as SatlockError
    from satlock_core.errors import SatlockWarning as SatlockWarning
    from satlock_core.files.tally import inputs_read as inputs_read
    from satlock_core.plan.plan import Plan as Plan
    from satlock_core.plan.plan_file import load_plan as load_plan
    from satlock_core.plan.plan_file import save_plan as save_plan
    from satlock_world.scenario.scenario import Scenario as Scenario
    from satlock_world.scenario.scenario_file import load_scenario as load_scenario

_JOBS = (
    "bb84",
    "campaign",
    "conform",
    "evaluate",
    "export",
    "hil",
    "ledger",
    "odds",
    "passes",
    "plan",
    "replay",
    "run",
    "train",
    "tune",
    "upload",
    "weather",
)
_HOMES = {
    **{f"satlock.api.{name}": (name,) for name in _JOBS},
    "satlock.api.books": ("backup", "books", "reconcile"),
    "satlock.api.fetch": ("FetchError", "fetch"),
    "satlock.api.operate": (
        "accept_report",
        "acknowledge",
        "cancel",
        "outage",
        "reject_report",
        "retire",
    ),
    "satlock.api.remote": ("FleetError", "status"),
    "satlock.results.evaluation": ("Evaluation",),
    "satlock.results.run": ("Run",),
    "satlock_controller.decision.model_files": ("write_manifest",),
    "satlock_core.errors": ("InputError", "SatlockError", "SatlockWarning"),
    "satlock_core.files.tally": ("inputs_read",),
    "satlock_core.plan.plan": ("Plan",),
    "satlock_core.plan.plan_file": ("load_plan", "save_plan"),
    "satlock_world.scenario.scenario": ("Scenario",),
    "satlock_world.scenario.scenario_file": ("load_scenario",),
}
__all__ = [name for names in _HOMES.values() for name in names]


@interruptible
def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            found = getattr(importlib.import_module(home), name)
            if isinstance(found, FunctionType):
                found = interruptible(found)
                found.__module__ = __name__  # where pickle will look for it
            globals()[name] = found
            return found
    raise AttributeError(f"module 'satlock' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
