"""Terminals that do just as they are told, and report as soon as they can be heard."""

import numpy as np

from satlock_controller.decision.in_force import InForce
from satlock_controller.decision.state import Decided
from satlock_core.arrays import Floats, Ints
from satlock_core.mission.accounts import Accounts
from satlock_core.mission.scoring import idle, pointing_after, slot_yields
from satlock_hil.devices.truth import ContactTruth, Truth

Reported = list[tuple[int, int, int]]
"""Each report's satellite, target and secret bits."""


class SlotTerminals:
    def __init__(self, truth: Truth) -> None:
        self._truth = truth
        self.busy_slots: list[int] = truth.mission.busy_slots.tolist()
        self.pointing = self._idle = idle(truth.mission)
        self._schedule: list[int] = []
        self._unreported: Reported = []

    def report(self, slot: int) -> Reported:
        reported, self._unreported = self._unreported, []
        return reported

    def fly(self, slot: int, decided: Decided | None) -> None:
        mission, table = self._truth.mission, self._truth.mission.options
        before, self.pointing = self.pointing, self._idle
        if not (decided and len(decided.chosen)):
            return
        chosen = decided.chosen + table.slot_start[slot - decided.slot]
        self._schedule += (options := chosen.tolist())
        self.pointing = pointing_after(mission, options)
        net_bits = slot_yields(mission, self._truth.worth, options, before)
        self._unreported = [
            (
                table.satellites[option, 0],
                table.target[option],
                self._truth.noise.measure(option, bits).secret_bits,
            )
            for option, bits in zip(options, net_bits, strict=True)
        ]

    def awaited(self, now_ms: int) -> Floats:
        return Accounts.empty(self._truth.mission).pools

    def flown(self) -> Ints:
        return np.array(self._schedule, dtype=np.int64)


class ContactTerminals:
    """A contact is reported in the first slot after its last in which its satellite is in view."""

    def __init__(self, truth: ContactTruth) -> None:
        self._truth = truth
        self.busy_slots: list[int] = truth.mission.busy_slots.tolist()
        self.pointing = idle(truth.mission)
        self._in_force = InForce.none()
        self._flown: list[Ints] = []
        self._unreported: list[tuple[int, int, int, int]] = []
        """Satellite, station, secret bits, and the bits that the controller expects."""

    def report(self, slot: int) -> Reported:
        if not self._unreported:
            return []
        in_view, waiting = self._truth.mission.in_view(slot), self._unreported
        self._unreported = [one for one in waiting if not in_view[one[0]]]
        return [one[:3] for one in waiting if in_view[one[0]]]

    def fly(self, slot: int, decided: Decided | None) -> None:
        mission, before = self._truth.mission, self._in_force
        if not decided and slot < mission.slots:
            return
        self._in_force = after = decided.chosen if decided else InForce.none()
        going_on = set(zip(*(column.tolist() for column in after[:3]), strict=True))
        columns = (column.tolist() for column in (*before[:4], before.key_bits))
        for s, g, start_ms, end_ms, expected in zip(*columns, strict=True):
            start, end = mission.slot_at(start_ms), min(slot, mission.slot_at(end_ms))
            if start < end and (s, g, start_ms) not in going_on:
                self._flown.append(np.array([s, g, start, end]))
                bits = self._truth.measure(self._flown[-1]).secret_bits
                self._unreported.append((s, g, bits, int(expected)))

    def awaited(self, now_ms: int) -> Floats:
        pools, in_force = Accounts.empty(self._truth.mission).pools, self._in_force
        for over in np.flatnonzero(in_force.end_ms <= now_ms):
            pools[in_force.satellite[over], in_force.station[over]] += int(in_force.key_bits[over])
        for satellite, station, _, expected in self._unreported:
            pools[satellite, station] += expected
        return pools

    def flown(self) -> Ints:
        contacts = np.array(self._flown, dtype=np.int64).reshape(-1, 4)
        return np.asarray(contacts[np.lexsort((contacts[:, 0], contacts[:, 2]))])
