"""Terminals that do just as they are told, and report as soon as they can be heard."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from satlock_controller.decision.in_force import InForce
from satlock_controller.decision.state import Decided, as_in_force, as_indexes
from satlock_controller.service.reports import CONTACT_REST_MS
from satlock_controller.service.settings import Settings
from satlock_core.arrays import Bools, Floats, Ints
from satlock_core.contacts.contact import Contact, Contacts
from satlock_core.mission.accounts import Accounts, room_for
from satlock_core.mission.scoring import idle, pointing_after, slot_yields
from satlock_hil.devices.telescopes import Telescopes
from satlock_hil.devices.truth import AnyTruth, ContactTruth, Truth
from satlock_hil.judge.reference import ContactName


class SoundReport(NamedTuple):
    satellite: int
    target: int
    end_ms: int
    kept_bits: int
    """These are the secret bits that fitted into the pool, and none if the QBER is too high."""
    rests_until_ms: int = 0
    """A high QBER rests the link until then."""


class SoundSlotTerminals:
    """These terminals fly slots, and report each slot's links just before the next."""

    def __init__(self, truth: Truth) -> None:
        self._truth = truth
        self.pointing = self._idle = idle(truth.mission)
        self._schedule: list[int] = []
        self._unreported: list[SoundReport] = []

    def report(self, slot: int) -> list[SoundReport]:
        reported, self._unreported = self._unreported, []
        return reported

    def fly(self, slot: int, decided: Decided | None, heard: Bools, pools: Floats) -> None:
        mission, table = self._truth.mission, self._truth.mission.options
        before, self.pointing = self.pointing, self._idle
        if not (decided and len(chosen := as_indexes(decided.chosen))):
            return
        options = (chosen + table.slot_start[slot - decided.slot]).tolist()
        self._schedule += options
        self.pointing = pointing_after(mission, options)
        end_ms = mission.time_ms(slot + 1)
        net_bits = slot_yields(mission, self._truth.worth, options, before)
        for option, bits in zip(options, net_bits, strict=True):
            link = table.satellites.item(option, 0), table.target.item(option)
            measured = self._truth.noise.measure(option, bits)
            if measured.qber > Settings.qber_abort:
                self._unreported.append(SoundReport(*link, end_ms, 0, end_ms))
            else:
                self._unreported.append(SoundReport(*link, end_ms, measured.secret_bits))

    def awaited(self, now_ms: int) -> Floats:
        return Accounts.empty(self._truth.mission).pools

    def flown(self) -> Ints:
        return np.array(self._schedule, dtype=np.int64)


class SoundContactTerminals:
    """These terminals fly contacts, and report each once it is over and they are in view."""

    def __init__(self, truth: ContactTruth) -> None:
        self._truth, self._telescopes = truth, Telescopes(truth.mission.setup_slots)
        self.pointing = idle(truth.mission)
        self._in_force: dict[Contact, int] = {}
        """Each contact has the bits that the controller expects of it."""
        self._told_to_stations: list[Contact] = []
        self._locked_slots: defaultdict[ContactName, list[int]] = defaultdict(list)
        self._flown: list[Contact] = []
        self._unreported: list[tuple[SoundReport, int]] = []
        """Each report has the bits that the controller expects of it."""

    def report(self, slot: int) -> list[SoundReport]:
        if not self._unreported:
            return []
        in_view, waiting = self._truth.mission.coverage.in_view(slot), self._unreported
        self._unreported = [one for one in waiting if not in_view[one[0].satellite]]
        return [report for report, _ in waiting if in_view[report.satellite]]

    def fly(self, slot: int, decided: Decided | None, heard: Bools, pools: Floats) -> None:
        """Distil the contacts that end as a slot begins, and collect through it for the rest.

        Only the stations that are `heard` learn of a change. `pools` are the controller's, as they
        stood before this slot's pairings.
        """
        before = self._in_force
        if decided:
            after = self._by_contact(as_in_force(decided.chosen))
        else:
            after = {contact: bits for contact, bits in before.items() if contact.end > slot}
        self._in_force = after
        going_on = {ContactName.of(contact) for contact in after if contact.start <= slot}
        for contact, expected_bits in before.items():
            if contact.start < slot and ContactName.of(contact) not in going_on:
                ended = contact._replace(end=min(slot, contact.end))
                self._unreported.append((self._distil(ended, pools), expected_bits))
        kept = [contact for contact in self._told_to_stations if not heard[contact.station]]
        self._told_to_stations = kept + [contact for contact in after if heard[contact.station]]
        self._telescopes.follow(slot, self._told_to_stations)
        for name in going_on:
            if self._telescopes.is_locked(slot, name.satellite, name.station, name.start):
                self._locked_slots[name].append(slot)

    def awaited(self, now_ms: int) -> Floats:
        mission = self._truth.mission
        pools, slot = Accounts.empty(mission).pools, mission.slot_at(now_ms)
        for contact, expected_bits in self._in_force.items():
            if contact.end <= slot:
                pools[contact.satellite, contact.station] += expected_bits
        for report, expected_bits in self._unreported:
            pools[report.satellite, report.target] += expected_bits
        return pools

    def flown(self) -> Ints:
        return Contacts.of(self._flown).in_order().rows()

    def _by_contact(self, in_force: InForce) -> dict[Contact, int]:
        contacts = in_force.contacts.each()
        return {
            contact.in_slots(self._truth.mission): int(bits)
            for contact, bits in zip(contacts, in_force.key_bits.tolist(), strict=True)
        }

    def _distil(self, contact: Contact, pools: Floats) -> SoundReport:
        truth, mission = self._truth, self._truth.mission
        self._flown.append(contact)
        counts = truth.counts(contact, self._locked_slots.pop(ContactName.of(contact), []))
        measured, end_ms = truth.measure(contact, counts), mission.time_ms(contact.end)
        link = contact.satellite, contact.station
        if measured.qber > Settings.qber_abort:
            return SoundReport(*link, end_ms, 0, end_ms + CONTACT_REST_MS)
        reports = (one for one, _ in self._unreported if (one.satellite, one.target) == link)
        level_bits = int(pools[link]) + sum(one.kept_bits for one in reports)
        capacity_bits = mission.rules.pool_capacity_bits
        return SoundReport(*link, end_ms, room_for(measured.secret_bits, level_bits, capacity_bits))


def sound_terminals(truth: AnyTruth) -> SoundSlotTerminals | SoundContactTerminals:
    return (
        SoundContactTerminals(truth)
        if isinstance(truth, ContactTruth)
        else SoundSlotTerminals(truth)
    )
