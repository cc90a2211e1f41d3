"""The seam between scheduling and a QKD protocol."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest

from satlock_core.contacts.link_model import EXAMPLE_LINK_MODELS
from satlock_core.contacts.mission import ContactMission, ContactRules
from satlock_core.contacts.passes import LinkSlots, PassTable
from satlock_core.mission.accounts import Accounts
from satlock_core.solving.effort import Effort
from satlock_planner.planning import hindsight
from support import mission_of


class Overhead(NamedTuple):
    """A model with a single count, of which each block loses a fixed number."""

    lost_bits: float

    def key_bits(self, counts):
        return np.maximum(0, counts[0] - self.lost_bits)

    def with_plain_types(self):
        return self


def test_the_scorer_and_the_planner_know_no_protocol():
    slots = np.array([1, 2, 3, 5, 6, 7])
    zeros, counts = np.zeros_like(slots), np.full((6, 1), 100.0)
    rows = LinkSlots(zeros, slots // 4, slots, zeros, counts, np.zeros((6, 2)))
    plain = replace(mission_of([], 9, relay="stored"), slot_ms=1000)
    rules = ContactRules((1, 1, 1), 0, None, Overhead(40.0))
    mission = ContactMission(**vars(plain), contact_rules=rules, passes=PassTable.of(rows, 1000))
    mission = mission.with_link_slots(rows, 9)
    best = hindsight(mission, np.ones((9, 3), bool), Accounts.empty(mission), Effort("highs"))
    assert best.chosen.tolist() == [[0, 0, 0, 4], [0, 1, 4, 8]]
    assert best.score.total_bits == pytest.approx(260)


@pytest.mark.parametrize("model", EXAMPLE_LINK_MODELS)
def test_a_model_keeps_the_seams_promises(model):
    model.check()
    assert model.with_plain_types() == model
    assert model.summary().keys() == set(model._fields)
    assert model.key_bits(np.zeros(model.counts_per_slot)) == 0


def test_whole_numbers_become_floats_so_that_kernels_are_compiled_once():
    model = EXAMPLE_LINK_MODELS[0]._replace(intensities=(1.0, 0.1, 0.0))
    written = model._replace(intensities=(1, 0.1, 0), binomial_sigmas=0, key_efficiency=1)
    assert repr(written.with_plain_types()) == repr(model)
