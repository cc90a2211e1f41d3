"""The running plan's accounts. They change only after the ledger, so a restart rebuilds them."""

import numpy as np

from satlock_controller.service.plan_queue import HeldPlan
from satlock_controller.storage.ledger import Ledger, PairingRow
from satlock_core.mission.accounts import Accounts, Pairing
from satlock_core.plan.pairing import Orders, closing_pairings
from satlock_core.wire.messages import Report


class PlanAccounts:
    def __init__(self, held: HeldPlan, ledger: Ledger) -> None:
        self.held, self._ledger = held, ledger
        mission = held.mission
        self.satellites = {name: index for index, name in enumerate(mission.satellites)}
        self.targets = {name: index for index, name in enumerate(mission.targets)}
        self.accounts = Accounts.empty(mission)
        self._closed = False
        delivered = ledger.deliveries(held.id)
        so_far = [delivered.get(name, 0) for name in mission.demand_names]
        self.accounts.delivered[:] = held.plan.opening.delivered + so_far
        paired = np.zeros((len(mission.satellites), len(mission.demands)))
        if mission.stored:
            for pool in ledger.pools():
                if pool.satellite in self.satellites and pool.station in self.targets:
                    place = self.satellites[pool.satellite], self.targets[pool.station]
                    self.accounts.pools[place] = pool.left_bits
            demands = {self._stations(k): k for k in range(len(mission.demands))}
            for name, satellite in self.satellites.items():
                for total in ledger.pair_totals(name, held.id).totals:
                    paired[satellite, demands[total.stations]] = total.bits
        self._orders = Orders(held.plan, paired)

    def add_report(self, report: Report, bits: int) -> None:
        mission = self.held.mission
        self._ledger.add_report(report, bits, self.held.id, mission.rules.pool_capacity_bits)
        satellite, target = self.satellites.get(report.satellite), self.targets.get(report.target)
        if report.relay == mission.rules.relay and satellite is not None and target is not None:
            self.accounts.credit(mission, satellite, target, bits)
            self._closed = False

    def pair_due(self, slot: int) -> set[str]:
        """Make the pairings that the plan orders by this slot. Returns their satellites."""
        return self._pair(self._orders.due(slot, self.accounts))

    def close(self) -> set[str]:
        """Pair what is left after the plan's end, and again whenever a late report adds to it."""
        if self._closed:
            return set()
        satellites = self._pair(closing_pairings(self.held.mission, self.accounts))
        self._closed = True
        return satellites

    def _pair(self, pairings: list[Pairing]) -> set[str]:
        mission = self.held.mission
        rows = [
            PairingRow(mission.satellites[s], mission.demand_names[k], self._stations(k), int(bits))
            for _, s, k, bits in pairings
        ]
        if rows:
            self._ledger.add_pairings(self.held.id, rows)
        for pairing in pairings:
            self.accounts.pair(mission, pairing)
            self._orders.settle(pairing)
        return {row.satellite for row in rows}

    def _stations(self, demand: int) -> tuple[str, str]:
        a, b = sorted(self.held.mission.stations[end] for end in self.held.mission.ends[demand])
        return a, b
