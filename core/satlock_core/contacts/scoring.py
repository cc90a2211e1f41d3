"""The rules for contacts, which every policy, the harness and the bound are held to."""

from collections.abc import Sequence

import numpy as np

from satlock_core.arrays import NONE, Bools, Floats, Ints, expand
from satlock_core.contacts.contact import AnyContacts, Contacts
from satlock_core.contacts.mission import ContactMission
from satlock_core.mission.accounts import Accounts, Pairing
from satlock_core.mission.outlook import Outlook
from satlock_core.mission.settlement import Gains, Score, settle
from satlock_core.times import iso


def collecting(mission: ContactMission, sky: Bools, station: Ints, slot: Ints) -> Bools:
    """Return whether the sky was clear in each slot, and for the time to reacquire before it."""
    clear = np.ones(len(slot), dtype=bool)
    for back in range(min(mission.contact_rules.reacquire_slots, len(sky)) + 1):
        clear &= sky[np.maximum(0, slot - back), station]
    return clear


def collected(mission: ContactMission, sky: Bools, contacts: AnyContacts) -> Floats:
    """Return the counts [counts, contacts] that each contact's block holds."""
    contacts = Contacts.of(contacts)
    passes, of = mission.passes, mission.pass_of(contacts)
    known = np.flatnonzero(of != NONE)
    flown = contacts.at(known)
    first = np.maximum(flown.start + mission.setup_slots[flown.station], passes.first[of[known]])
    which, slot = expand(first, np.maximum(0, flown.end - first))
    counts = passes.counts[passes.row_of_slot_0[of[known[which]]] + slot]
    counts = counts * collecting(mission, sky, flown.station[which], slot)[:, None]
    sums = [np.bincount(known[which], column, contacts.size) for column in counts.T]
    return np.array(sums, dtype=float)


def contact_yields(mission: ContactMission, sky: Bools, contacts: AnyContacts) -> Floats:
    """Return the key [contacts] of each contact's block, rounded down."""
    return mission.block_bits(collected(mission, sky, contacts))


def chance_of_clear(mission: ContactMission, outlook: Outlook, contacts: AnyContacts) -> Floats:
    """Return the chance [contacts] that cloud costs each contact nothing."""
    contacts = Contacts.of(contacts)
    lead = mission.setup_slots[contacts.station] - mission.contact_rules.reacquire_slots
    first = np.clip(contacts.start + lead, 0, contacts.end - 1)
    return outlook.stays_clear(contacts.station, first, contacts.end)


def expected_yields(mission: ContactMission, outlook: Outlook, contacts: AnyContacts) -> Floats:
    """Return the key [contacts] that a plan counts on: a clear sky's, times that sky's chance."""
    clear = np.broadcast_to(True, outlook.clear_chance.shape)
    return contact_yields(mission, clear, contacts) * chance_of_clear(mission, outlook, contacts)


def score_contacts(
    mission: ContactMission,
    contacts: AnyContacts,
    bits: Floats,
    pairings: Sequence[Pairing] = (),
    opening: Accounts | None = None,
) -> Score:
    """Score contacts from their `bits`, which enter their pools as they end."""
    contacts = Contacts.of(contacts)
    gains = Gains(contacts.end, contacts.satellite, contacts.station, bits)
    return settle(mission, gains, pairings, opening)


def broken_contact_rules(mission: ContactMission, contacts: AnyContacts) -> list[str]:
    """Return in words each rule that a set of contacts breaks."""
    satellite, station, start, end = Contacts.of(contacts)

    def named(index: np.integer) -> str:
        link = f"{mission.satellites[satellite[index]]} to {mission.stations[station[index]]}"
        return f"{link} from {iso(mission.time_ms(int(start[index])))}"

    too_long = end - start > (mission.contact_rules.longest_slots or np.inf)
    broken = [
        f"{named(i)} lies in no pass" for i in np.flatnonzero(mission.pass_of(contacts) == NONE)
    ]
    broken += [f"{named(i)} is too long" for i in np.flatnonzero(too_long)]
    for names, taken, room in (
        (mission.satellites, satellite, np.ones(len(mission.satellites))),
        (mission.stations, station, np.array(mission.terminals)),
    ):
        # Each end comes before any start at the same time, and each device's changes add up to 0.
        change = np.repeat([1, -1], len(start))
        order = np.lexsort((change, np.append(start, end), np.tile(taken, 2)))
        index = order % max(1, len(start))
        over = (np.cumsum(change[order]) > room[taken[index]]) & (change[order] > 0)
        broken += [f"{named(i)} finds {names[taken[i]]} taken" for i in index[over]]
    return broken
