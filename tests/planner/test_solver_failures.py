"""A solver that fails, or proves something false, gives an error and never a plan."""

from dataclasses import replace

import highspy
import numpy as np
import pulp
import pytest

import satlock
from satlock_core.errors import SatlockError
from satlock_core.solving.linear_program import Builder
from satlock_planner.integer_solvers import solve_integer
from satlock_planner.slots import live_relay

SCENARIO = satlock.load_scenario("paper-high").changed(duration_s=3600)


def two_of_three(*, integer=True):
    builder = Builder()
    columns = builder.columns(np.ones(3), integer=integer)
    builder.add(np.repeat(builder.rows(np.array([2.0])), 3), columns)
    return builder.build(), np.array([1.0, 2.0, 3.0]), np.zeros(3), 30, 0


def test_other_uses_of_highs_and_the_planner_do_not_disturb_each_other():
    def other_use():
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("threads", 2)
        highs.addVar(0, 1)
        assert highs.run() == highspy.HighsStatus.kOk

    usual = satlock.plan(SCENARIO).certificate
    highspy.Highs.resetGlobalScheduler(True)
    other_use()
    assert satlock.plan(SCENARIO).certificate == usual
    assert usual.value_bits > 0
    other_use()


@pytest.mark.parametrize("call", ["setOptionValue", "passModel", "setSolution", "run"])
def test_every_highs_status_is_checked(monkeypatch, call):
    monkeypatch.setattr(highspy.Highs, call, lambda *_: highspy.HighsStatus.kError)
    with pytest.raises(SatlockError, match="HiGHS solver failed"):
        solve_integer("highs", *two_of_three())


def test_an_answer_from_cbc_that_means_nothing_is_an_error(monkeypatch):
    undefined = pulp.LpStatusUndefined, pulp.LpSolutionNoSolutionFound
    monkeypatch.setattr(pulp.COIN_CMD, "get_status", lambda *_: undefined)
    with pytest.raises(SatlockError, match="CBC failed"):
        solve_integer("cbc", *two_of_three())


@pytest.mark.parametrize("solver", ["cbc", "highs"])
def test_the_bound_holds_with_no_integer_left_to_choose(solver):
    assert solve_integer(solver, *two_of_three(integer=False)).bound == pytest.approx(5)


def test_a_bound_below_the_value_is_an_error(monkeypatch):
    def understated(*arguments):
        solution = solve(*arguments)
        return replace(solution, bound_bits=0.99 * solution.bound_bits)

    solve = live_relay.solve
    monkeypatch.setattr(live_relay, "solve", understated)
    with pytest.raises(SatlockError, match=r"bound of .* is below"):
        satlock.plan(SCENARIO)
