"""The folder of plans and models, each in a file named by its checksum."""

from pathlib import Path

from satlock_controller.decision.model_files import decode_model
from satlock_controller.decision.network import Model
from satlock_core import limits
from satlock_core.files.reading import read_bytes
from satlock_core.plan.plan import Plan
from satlock_core.plan.plan_file import decode_plan, is_plan

FOLDER_NAME = "uploads"


def read_plan(folder: Path, plan_id: str) -> Plan:
    return decode_plan(read_bytes(folder / plan_id, limits.PLAN_BYTES), folder / plan_id)


def read_model(folder: Path, model_id: str) -> Model:
    return decode_model(read_bytes(folder / model_id, limits.PLAN_BYTES), folder / model_id)


def holds_plans(folder: Path) -> bool:
    for path in folder.glob("[!.]*"):
        with path.open("rb") as file:
            if is_plan(file.read(64)):
                return True
    return False
