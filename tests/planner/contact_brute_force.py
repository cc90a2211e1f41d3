"""The best set of contacts, by trying them all. It shares only the scorer with the planner.

Every demand joins station 0 to another, so the best pairing has a closed form.
"""

import itertools

import numpy as np

from satlock_core.contacts.contact import Contacts
from satlock_core.contacts.scoring import contact_yields, expected_yields
from satlock_core.mission.outlook import Outlook


def best_value(mission, sky):
    """Return the bits toward the last demand's minimum, and then the objective."""
    (first, first_ranks), (second, second_ranks) = (_schedules(mission, sky, s) for s in (0, 1))
    fits = np.ones((len(first), len(second)), dtype=bool)
    for station, terminals in enumerate(mission.terminals):
        if terminals == 1:
            fits &= first[:, station] @ second[:, station].T == 0
    one, other, both = (first_ranks[:, None] + second_ranks)[fits].T
    met = np.minimum(other, mission.min_bits[-1])
    if mission.rules.objective == "max-min":
        value = np.min([one, other, both / 2, both - met], axis=0)
    else:  # the first demand is the heavier
        heavy = np.minimum(one, both - met)
        value = mission.weights[0] * heavy + mission.weights[-1] * np.minimum(other, both - heavy)
    return met.max(), value[met >= met.max() - 1e-6].max()


def _schedules(mission, sky, satellite):
    """Return when each schedule holds each station, and its most for station 1, 2 and both."""
    spans = list(itertools.combinations(range(mission.slots + 1), 2))
    contacts = np.array([(satellite, g, *span) for g in range(3) for span in spans])
    contacts = contacts[mission.pass_of(contacts) >= 0]
    longest = mission.contact_rules.longest_slots or mission.slots
    columns = Contacts.of(contacts)
    contacts = contacts[columns.end - columns.start <= longest]
    yields = expected_yields if isinstance(sky, Outlook) else contact_yields
    rows = zip(contacts.tolist(), yields(mission, sky, contacts).tolist(), strict=True)
    schedules = [[]]
    for start, end, station, bits in sorted((s, e, g, b) for (_, g, s, e), b in rows if b > 0):
        row = start, end, station, bits
        schedules += [
            [*before, row] for before in schedules if not before or before[-1][1] <= start
        ]
    held = np.zeros((len(schedules), 3, mission.slots))
    for index, schedule in enumerate(schedules):
        for start, end, station, _ in schedule:
            held[index, station, start:end] = 1
    wanted = set(mission.ends[:, 1].tolist())
    groups = [wanted & {1}, wanted & {2}, wanted]
    return held, np.array([[_paired(mission, s, group) for group in groups] for s in schedules])


def _paired(mission, schedule, partners):
    """Return the bits paired at once, which is best with one partner, or with no capacity."""
    pools, paired = [0, 0, 0], 0
    for *_, station, bits in schedule:
        pools[station] = min(pools[station] + bits, mission.rules.pool_capacity_bits or np.inf)
        for partner in partners:
            both = min(pools[0], pools[partner])
            pools[0], pools[partner], paired = pools[0] - both, pools[partner] - both, paired + both
    return paired
