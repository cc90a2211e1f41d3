"""A station keeps count of who holds its terminals."""

import json

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from satlock_core.contacts.grant_keeper import GrantKeeper
from satlock_core.contacts.reservations import Reservation
from satlock_core.contacts.spans import common, covered, without
from satlock_core.wire.messages import Claim, ReservedTime

SPANS = st.lists(st.tuples(st.integers(0, 20), st.integers(0, 20)), max_size=5)


def points(spans):
    return {at for start, end in spans for at in range(start, end)}


@given(SPANS, SPANS)
def test_spans_behave_as_sets(some, others):
    assert points(covered(some)) == points(some)
    assert points(common(some, others)) == points(some) & points(others)
    assert points(without(some, others)) == points(some) - points(others)
    assert (np.diff(np.ravel(covered(some))) > 0).all()


def ask(keeper, satellite, number, *wanted, until_ms=100, reserved=()):
    claim = Claim(
        satellite=satellite, station="Graz", number=number, until_ms=until_ms, wanted=wanted
    )
    return keeper.answer(claim.model_copy(update={"reserved": reserved}), 0)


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


def bringing(*reserved):
    return tuple(ReservedTime(satellite=name, start_ms=a, end_ms=b) for name, a, b in reserved)


def test_the_first_to_ask_brings_the_others_reservations_and_cannot_undo_their_claims():
    keeper, reserved = GrantKeeper("Graz", 1), bringing(("A", 20, 60))
    assert ask(keeper, "B", 1, (0, 100), reserved=reserved).granted == ((0, 20), (60, 100))
    assert ask(keeper, "A", 1, (20, 40), reserved=reserved).granted == ((20, 40),)
    assert ask(keeper, "B", 1, (0, 100), reserved=reserved).granted == ((0, 20), (40, 100))


NAMES = st.sampled_from("ABC")
RESERVED = st.lists(st.tuples(NAMES, st.integers(0, 20), st.integers(0, 20)), max_size=4)


@given(st.integers(1, 2), st.lists(st.tuples(NAMES, SPANS, RESERVED, st.integers(0, 20))))
def test_no_terminal_is_granted_twice_under_plans_that_disagree_and_restarts(terminals, claims):
    keeper, held = GrantKeeper("Graz", terminals), {name: set() for name in "ABC"}
    for number, (name, wanted, reserved, until_ms) in enumerate(claims):
        grant = ask(keeper, name, number, *wanted, until_ms=until_ms, reserved=bringing(*reserved))
        assert held[name] & points(wanted) & set(range(until_ms)) <= points(grant.granted)
        held[name] = held[name] - set(range(until_ms)) | points(grant.granted)
        assert all(sum(at in own for own in held.values()) <= terminals for at in range(20))
        keeper = GrantKeeper("Graz", terminals, json.loads(json.dumps(keeper.holdings(0))))
