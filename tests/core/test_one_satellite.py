from pathlib import Path

import numpy as np
import pytest

import satlock
from satlock_core.contacts.contact import Contacts
from satlock_core.contacts.scoring import contact_yields
from satlock_core.errors import InputError
from satlock_core.plan.one_satellite import for_satellite
from satlock_core.plan.plan_file import decode_plan, encode_plan
from support import plan_of, random_mission


def parts_of(plan):
    return [decode_plan(encode_plan(for_satellite(plan, name))) for name in plan.mission.satellites]


def test_the_parts_of_a_slot_plan_add_up_to_it():
    plan = plan_of(random_mission(1, "stored", slots=6)[0])
    parts = parts_of(plan)
    chosen = [part.mission.describe(option) for part in parts for option in part.schedule]
    assert sorted(chosen) == sorted(map(plan.mission.describe, plan.schedule)) != []
    assert sum(part.expected_bits for part in parts) == pytest.approx(plan.expected_bits)
    assert np.array_equal(np.vstack([part.pool_prices for part in parts]), plan.pool_prices)


def test_each_satellite_keeps_its_contacts_and_their_key(write):
    text = (Path(__file__).parents[1] / "cases/europe.toml").read_text()
    text += '[radio]\ncommand_stations = ["Graz"]\n'
    plan = satlock.plan(
        write("two.toml", text.replace("604800", "86400").replace("1/1/0", "2/1/0")), gap=0.2
    )
    clear = np.ones(plan.outlook.clear_chance.shape, bool)
    bits = contact_yields(plan.mission, clear, plan.schedule)
    for index, part in enumerate(parts_of(plan)):
        own = Contacts.of(plan.schedule).satellite == index
        assert own.any() and np.array_equal(part.schedule[:, 1:], plan.schedule[own, 1:])
        assert np.array_equal(contact_yields(part.mission, clear, part.schedule), bits[own])
        assert part.mission.geometry.tles == (plan.mission.geometry.tles[index],)
        assert plan.mission.coverage.has_gaps and not part.mission.coverage.has_gaps


@pytest.mark.parametrize(
    ("relay", "name", "why"), [("live", "S0", "live relay"), ("stored", "s0", "did you mean 'S0'")]
)
def test_what_cannot_be_cut_is_refused(relay, name, why):
    with pytest.raises(InputError, match=why):
        for_satellite(plan_of(random_mission(1, relay)[0]), name)
