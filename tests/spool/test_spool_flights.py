"""The spool with real processes, and with the harness's carrier."""

import random
from pathlib import Path

import pytest

import satlock
from generated.in_memory import run_in_memory
from satlock.flights.child_process import COMMAND, child
from satlock_core.errors import SatlockError
from satlock_core.times import now_ms
from spool.spool_rig import make_keys
from support import wait_for
from talking import STEADY

CONVOY = Path(__file__).parents[1] / "cases" / "convoy.toml"


def test_a_daemon_without_a_socket_does_each_request_once_through_kills(tmp_path):
    key, to, rng = make_keys(tmp_path / "keys")["operator"], f"spool:{tmp_path}/s", random.Random(0)
    flags = [f"--state={tmp_path}/state", f"--keys={tmp_path}/keys", f"--spool={tmp_path}/s"]

    def states():
        try:
            return [one.state for one in satlock.status(to, key=key).spools[0].requests]
        except SatlockError:
            return ["unanswered"]

    def done():
        return [row["action"] for row in satlock.ledger(tmp_path / "state", "actions")]

    (tmp_path / "s").mkdir()
    satlock.upload(STEADY.moved(now_ms(), 60_000), to, key=key)
    for life in range(3):
        for number in range(10):
            satlock.outage(
                "A", to, key=key, add=True, start=f"2100-{life + 1:02}-{number + 1:02}T00:00Z"
            )
        with child([*COMMAND, "controller", *flags], None) as daemon:
            assert daemon.stdout.readline().decode().strip() == f"Listening on {to}"
            enough = 10 * life + rng.randrange(1, 10)
            wait_for(lambda: len(done()) > enough)  # noqa: B023
            if life == 2:
                wait_for(lambda: "unanswered" not in states())
            daemon.kill()
    assert done() == ["upload", *["outage"] * 30]


@pytest.fixture(scope="module")
def rolling():
    return satlock.load_scenario(CONVOY).changed(replan_s=240, plan_span_s=480)


def fly(scenario, **options):
    given = {"policy": "coordinated", "seed": 1, "weather": "markov", "faults": None, "gap": 0.2}
    return run_in_memory(scenario, onboard=True, **given | options)


def test_a_flight_whose_plans_go_by_a_bad_carrier_passes_and_counts_its_bytes(rolling):
    run = fly(rolling, spool=True, carrier_faults=0.2)
    assert run.verdict.passed, run.verdict.failures
    spool = run.summary()["spool"]
    assert sum(run.demand_bits) > 0 and min(spool["up_bytes"] + spool["down_bytes"]) > 0
    assert spool["files"].keys() == {"lost", "repeated", "delayed", "truncated"}
    assert run.flight.closing.plan.start_ms > run.mission.start_ms


def test_with_a_carrier_that_loses_everything_no_later_plan_arrives(rolling):
    run = fly(rolling, spool=True, carrier_faults=1)
    assert run.flight.closing.plan.start_ms == run.mission.start_ms
