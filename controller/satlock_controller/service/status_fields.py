"""The parts of a status that describe the plans and the ledger."""

from typing import Any

from satlock_controller.service.plan_queue import HeldPlan
from satlock_controller.service.sequencer import Sequencer
from satlock_controller.service.upload_store import UploadStore
from satlock_controller.storage.ledger import Ledger
from satlock_core.wire.messages import PlanSummary

_MOST_NOTICES = 100


def plan_fields(store: UploadStore, sequencer: Sequencer, now_ms: int) -> dict[str, Any]:
    queue, running = store.queue, sequencer.running
    waiting = queue.waiting(now_ms)
    shown = queue.shown(now_ms)
    model = store.model_for(shown) if shown else None
    progress = {}
    if running and queue.running:
        names = running.held.mission.demand_names
        progress = dict(zip(names, map(int, running.accounts.delivered), strict=True))
    return {
        "model": model.model.id if model else None,
        "plan": _summary(shown) if shown else None,
        "waiting": tuple(map(_summary, waiting)),
        "slot": sequencer.slot,
        "progress": progress,
        "closing": bool(sequencer.closings),
    }


def ledger_fields(ledger: Ledger, *, with_pools: bool) -> dict[str, Any]:
    totals = ledger.totals
    demands = totals.deliveries()
    return {
        "delivered_bits": sum(demands.values()),
        "confirmed_bits": sum(demands.values()) - sum(totals.unconfirmed_bits().values()),
        "demands": demands,
        "pools": tuple(totals.pools() if with_pools else ()),
        "pairings": tuple(
            map(totals.pair_totals, totals.paired_satellites() if with_pools else ())
        ),
        "held_reports": ledger.held.waiting(),
        "unacknowledged": ledger.trail.unacknowledged(_MOST_NOTICES),
    }


def _summary(held: HeldPlan) -> PlanSummary:
    mission = held.mission
    return PlanSummary(
        id=held.name,
        scenario=mission.name,
        digest=mission.digest,
        start_ms=mission.start_ms,
        end_ms=mission.end_ms,
        issued_ms=held.plan.issued_ms,
    )
