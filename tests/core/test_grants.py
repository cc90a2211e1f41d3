"""A station keeps count of who holds its terminals."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from satlock_core.contacts.grant_keeper import GrantKeeper
from satlock_core.contacts.reservations import Reservation
from satlock_core.contacts.spans import common, covered, without
from satlock_core.wire.messages import Claim

SPANS = st.lists(st.tuples(st.integers(0, 20), st.integers(0, 20)), max_size=5)


def points(spans):
    return {at for start, end in spans for at in range(start, end)}


@given(SPANS, SPANS)
def test_spans_behave_as_sets(some, others):
    assert points(covered(some)) == points(some)
    assert points(common(some, others)) == points(some) & points(others)
    assert points(without(some, others)) == points(some) - points(others)
    assert (np.diff(np.ravel(covered(some))) > 0).all()


def ask(keeper, satellite, number, *wanted, until_ms=100):
    claim = Claim(
        satellite=satellite, station="Graz", number=number, until_ms=until_ms, wanted=wanted
    )
    return keeper.answer(claim, 0)


def test_reserved_time_is_granted_only_once_its_owner_gives_it_up():
    keeper = GrantKeeper("Graz", 1)
    keeper.reserve([Reservation("A", "Graz", 20, 60), Reservation("A", "Matera", 0, 100)])
    assert ask(keeper, "B", 1, (0, 100)).granted == ((0, 20), (60, 100))
    assert ask(keeper, "A", 1, (10, 30), until_ms=40).granted == ((20, 30),)
    grant = ask(keeper, "B", 1, (0, 100))
    assert grant.taken == ((20, 30), (40, 60))
    assert grant.granted == ((0, 20), (30, 40), (60, 100))


def test_a_late_claim_releases_nothing():
    keeper = GrantKeeper("Graz", 1)
    ask(keeper, "A", 2, (0, 50))
    assert ask(keeper, "A", 1) is None
    assert ask(keeper, "B", 1, (0, 50)).granted == ()


def test_a_station_grants_as_many_as_it_has_terminals():
    keeper = GrantKeeper("Graz", 2)
    granted = [ask(keeper, name, 1, (0, 50)).granted for name in "ABC"]
    assert granted == [((0, 50),), ((0, 50),), ()]
