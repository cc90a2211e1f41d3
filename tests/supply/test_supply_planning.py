"""The supply objective: its score and its ILP, against a plain slot-by-slot restatement."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

import satlock
from planner.test_contacts import CASES, planned, small_case
from satlock.flights.ground_segment import GroundSegment
from satlock_core.contacts.scoring import contact_yields
from satlock_core.errors import InputError
from satlock_core.files.codec import unpack
from satlock_core.mission.stock import Stock
from satlock_core.plan.plan_file import decode_plan, encode_plan
from satlock_core.solving.effort import Effort
from satlock_core.times import DAY_MS
from satlock_planner.contacts import problem, search
from support import ENDS, as_record, every_schedule, plan_of, random_mission, slot_yields


def with_use(mission, bits_per_slot, stocks):
    demands = (
        replace(
            one, use_bits_per_day=float(bits * DAY_MS / mission.slot_ms), stock_bits=float(held)
        )
        for one, bits, held in zip(mission.demands, bits_per_slot, stocks, strict=True)
    )
    return replace(
        mission, demands=tuple(demands), rules=replace(mission.rules, objective="supply")
    )


def most_served(mission, inflows, ends):
    """Return the most use that can be served, by an independent linear program.

    One satellite's `inflows` [slots, targets] land as each slot ends, and `ends` are the targets
    that each demand draws on. Variables: bits drawn [slots, demands], then served likewise.
    """
    slots, count = len(inflows), len(ends)
    uses = np.array([[target in own for own in ends] for target in range(inflows.shape[1])], float)
    upto, before = np.tri(slots), np.tri(slots, k=-1)
    pools = np.hstack([np.kron(upto, uses), np.zeros((inflows.size, slots * count))])
    stocks = np.hstack([-np.kron(upto, np.eye(count)), np.kron(upto, np.eye(count))])
    held = np.tile([one.stock_bits for one in mission.demands], slots)
    use = [one.use_bits_per_day * mission.slot_ms / DAY_MS for one in mission.demands]
    return -linprog(
        -np.append(np.zeros(slots * count), np.tile(mission.weights, slots)),
        np.vstack([pools, stocks]),
        np.append(before @ inflows, held),
        bounds=[(0, None)] * (slots * count) + [(0, bits) for bits in use * slots],
    ).fun


def test_a_stock_drains_runs_dry_and_loses_that_use_for_good():
    stock = Stock(1000.0, 0, 500.0).at(DAY_MS // 4).at(DAY_MS).at(2 * DAY_MS)
    assert (stock.bits, stock.served_bits, stock.dry_ms, stock.dry_spells) == (
        0,
        500,
        1.5 * DAY_MS,
        1,
    )
    stock = stock.filled(2 * DAY_MS, 1500)
    assert stock.at(3 * DAY_MS)[2:6] == (500, 1500, 1.5 * DAY_MS, 1)
    assert stock.at(4 * DAY_MS)[2:6] == (0, 2000, 2 * DAY_MS, 2)


@pytest.mark.parametrize("relay", ["live", "stored"])
@pytest.mark.parametrize("seed", range(6))
def test_the_slot_ilp_equals_brute_force(relay, seed):
    mission, sky = random_mission(seed, relay, slots=4, per_slot=2, satellites=1)
    rng = np.random.default_rng(seed)
    mission = with_use(mission, rng.integers(50, 400, 3) * 1000, rng.integers(0, 300, 3) * 1000)
    best, ends = 0, ENDS if relay == "stored" else [(0,), (1,), (2,)]
    for record in every_schedule(as_record(mission, sky)):
        inflows = np.zeros((mission.slots, 3))
        for slot, gains in enumerate(slot_yields(record)):
            for option, bits in gains:
                inflows[slot, mission.targets.index(option["target"])] = bits
        best = max(best, most_served(mission, inflows, ends))
    plan = plan_of(mission, sky, solver=("cbc", "highs")[seed % 2])
    assert plan.certificate.status == "optimal"
    assert plan.certificate.value_bits == pytest.approx(best, abs=0.1)
    assert plan.certificate.bound_bits == pytest.approx(best, abs=0.1)


def one_satellite(seed):
    mission, sky = small_case("total", seed)
    rows = mission.passes.link_slots(np.flatnonzero(mission.passes.satellite == 0))
    return with_use(mission.with_link_slots(rows, mission.slots), (4000, 9000), (9000, 5000)), sky


def best_contacts(mission, sky):
    spans = list(itertools.combinations(range(mission.slots + 1), 2))
    contacts = np.array([(0, g, *span) for g in range(3) for span in spans])
    contacts = contacts[mission.pass_of(contacts) >= 0]
    rows = zip(contacts.tolist(), contact_yields(mission, sky, contacts), strict=True)
    schedules = [[]]
    for row in sorted((start, end, g, bits) for (_, g, start, end), bits in rows if bits > 0):
        schedules += [[*one, row] for one in schedules if not one or one[-1][1] <= row[0]]
    best = 0
    for schedule in schedules:
        inflows = np.zeros((mission.slots, 3))
        for _, end, station, bits in schedule:
            inflows[end - 1, station] = bits
        if inflows[:, 0].any() or not schedule:
            best = max(best, most_served(mission, inflows, mission.ends.tolist()))
    return best


def test_the_contact_ilp_equals_brute_force_and_its_coarse_form_bounds_it(monkeypatch):
    gains = 0
    for seed in range(4):
        mission, sky = one_satellite(seed)
        best = best_contacts(mission, sky)
        gains += best > 2 * 9000 + 5000 + 1
        for solver, small in ("cbc", 150), ("highs", 0):
            monkeypatch.setattr(search, "_SMALL", small)
            found = planned(mission, sky, Effort(solver, gap=0)).certificate
            assert (found.status, found.value_bits) == ("optimal", pytest.approx(best, abs=0.1))
        with monkeypatch.context() as patch:
            patch.setattr(problem, "_MOST_EXACT", 0)
            found = planned(mission, sky, Effort("highs", gap=0)).certificate
        assert found.value_bits - 0.1 <= best <= found.bound_bits + 0.1
    assert gains >= 2


def test_only_a_plan_with_use_needs_format_2():
    mission, sky = random_mission(0)
    assert unpack(encode_plan(plan_of(mission, sky)))[1] == 1
    data = encode_plan(plan_of(with_use(mission, (1, 2, 0), (5, 0, 0)), sky))
    plan = decode_plan(data)
    assert (unpack(data)[1], plan.mission.unit) == (2, "slot")
    assert plan.mission.use_bits_per_day.tolist() == [720, 1440, 0]
    assert plan.opening.stock.tolist() == [5, 0, 0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rules": {"objective": "supply"}}, "needs a demand with use_bits_per_day"),
        ({"demands": [{"between": ["Graz", "Helmos"], "stock_bits": 5}]}, r"demands\[1\]: stock"),
    ],
)
def test_supply_with_no_use_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        GroundSegment.of(satlock.load_scenario(CASES / "evening.toml").changed(**changes))
