import os
import signal
import sys

import numpy as np
import pytest
from distributed import LocalCluster

import satlock
from satlock.flights import parallel
from support import all_pairs


@pytest.mark.parametrize(
    ("name", "shares"),
    [
        (
            "paper-low",
            {
                "greedy": 0.989,
                "caleffi": 0.941,
                "pant": 0.941,
                "direct": 0.987,
                "greedy-global": 0.976,
            },
        ),
        (
            "paper-high",
            {
                "greedy": 0.884,
                "caleffi": 0.881,
                "pant": 0.881,
                "direct": 0.884,
                "greedy-global": 0.973,
            },
        ),
    ],
)
def test_the_policies_reach_their_shares_of_the_bound(name, shares):
    # benchmarks/shares.py holds the baselines to one point, over 1,000 skies.
    result = satlock.evaluate(name, ["coordinated", *shares], seeds=300, solver="highs")
    assert result.share("coordinated")[0] >= 0.988
    assert {policy: result.share(policy)[0] for policy in shares} == pytest.approx(
        shares, abs=0.015
    )
    assert all((one.bits <= result.bound.bits + 0.1).all() for one in result.policies.values())


@pytest.mark.parametrize("walker", ["53:64/8/1", "53:200/10/1"])
def test_the_shipped_model_scales_to_large_constellations(walker):
    assert (
        satlock.evaluate(all_pairs(walker), ["coordinated"], seeds=10).share("coordinated")[0]
        >= 0.98
    )


def test_max_min_lifts_the_worst_demand_at_a_cost_in_total():
    total = satlock.load_scenario("paper-high")
    fair = total.changed(rules={"objective": "max-min"})
    means = [
        satlock.evaluate(s, ["coordinated"], seeds=60, solver="highs")
        .policies["coordinated"]
        .demand_bits.mean(axis=0)
        for s in (total, fair)
    ]
    reachable = means[0] + means[1] > 0
    assert means[1][reachable].min() > means[0][reachable].min()
    assert means[1].sum() < means[0].sum()


@pytest.mark.parametrize("objective", ["total", "max-min"])
def test_under_stored_relay_prices_beat_greed_and_a_blind_plan(objective):
    scenario = satlock.load_scenario("global")
    scenario = scenario.changed(rules=scenario.rules.changed(objective=objective))
    result = satlock.evaluate(
        scenario,
        ["coordinated", "greedy-global", "plan"],
        seeds=6,
        replan_s=0,
        solver="highs",
        gap=0.02,
    )
    ours, *others = (result.share(policy)[0] for policy in result.policies)
    assert max(others) < ours <= 1


def test_every_core_and_a_cluster_with_a_dying_worker_give_the_same_results(monkeypatch):
    def evaluated(**where):
        return satlock.evaluate(
            "paper-high", ["coordinated", "greedy"], seeds=24, **where
        ).summary()

    def kill_a_worker(task, done, total):
        if task == "Flying skies" and done and not killed:
            killed.append(next(iter(cluster.workers.values())).pid)
            os.kill(killed[0], signal.SIGKILL)

    killed = []
    monkeypatch.setattr(parallel, "_WORTH_SPREADING_S", np.inf)
    alone = evaluated()
    monkeypatch.setattr(parallel, "_WORTH_SPREADING_S", 0)
    monkeypatch.setattr(parallel, "_WORTH_LOADING_S", 0)
    for forks in sys.platform == "linux", False:
        monkeypatch.setattr(parallel, "can_fork", lambda forks=forks: forks)
        assert evaluated() == alone
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster:
        assert evaluated(cluster=cluster.scheduler_address, progress=kill_a_worker) == alone
    assert killed
