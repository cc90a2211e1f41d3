"""The timeline's records, kept in the ledger. Routing goes on when the disk fails."""

import numpy as np

from satlock_controller.service.health import Health
from satlock_controller.service.plan_queue import HeldPlan
from satlock_controller.service.timeline import Decided
from satlock_controller.service.upload_store import UploadStore
from satlock_controller.storage.ledger import Ledger, NotDurable, PairingRow, SlotRow
from satlock_controller.storage.slot_record import SlotRecord, decode_record, encode_record
from satlock_core.arrays import Floats
from satlock_core.mission.accounts import Accounts, Pairing
from satlock_core.mission.mission import Mission


class LedgerRecords:
    def __init__(self, ledger: Ledger, store: UploadStore, health: Health) -> None:
        self._ledger, self._store, self._health = ledger, store, health
        self.newly_paired: set[str] = set()
        """Satellites with pairings that have not been sent."""

    def last_decision(self) -> Decided | None:
        running, row = self._store.queue.running, self._ledger.last_slot()
        if not (running and row):
            return None
        record = decode_record(row.record)
        return Decided(running.mission, record.observation.slot, record.chosen)

    def accounts_for(self, held: HeldPlan) -> tuple[Accounts, Floats]:
        mission, ledger = held.mission, self._ledger
        accounts = Accounts.of(mission, ledger.pools(), ledger.deliveries(held.id))
        accounts.delivered[:] += held.plan.opening.delivered
        paired = np.zeros((len(mission.satellites), len(mission.demands)))
        demands = {_stations(mission, k): k for k in range(len(mission.demands))}
        for name in mission.satellite_index.keys() & ledger.paired_satellites():
            for total in ledger.pair_totals(name, held.id).totals:
                paired[mission.satellite_index[name], demands[total.stations]] = total.bits
        return accounts, paired

    def add_pairings(self, held: HeldPlan, pairings: list[Pairing]) -> bool:
        mission = held.mission
        rows = [
            PairingRow(
                mission.satellites[s], mission.demand_names[k], _stations(mission, k), int(bits)
            )
            for _, s, k, bits in pairings
        ]
        try:
            self._ledger.add_pairings(held.id, rows)
        except NotDurable as error:
            self._health.alarm("ledger", (f"cannot write: {error}",))
            return False
        self.newly_paired |= {row.satellite for row in rows}
        return True

    def add_slot(self, held: HeldPlan, record: SlotRecord) -> None:
        model, time_ms = self._store.model_for(held), held.mission.time_ms(record.observation.slot)
        row = SlotRow(time_ms, held.id, model.id if model else None, encode_record(record))
        try:
            self._ledger.add_slot(row, [other.id for other in self._store.queue.plans])
            self._health.alarm("ledger", ())
        except NotDurable as error:
            self._health.alarm("ledger", (f"cannot write: {error}",))


def _stations(mission: Mission, demand: int) -> tuple[str, str]:
    a, b = sorted(mission.stations[end] for end in mission.ends[demand])
    return a, b
