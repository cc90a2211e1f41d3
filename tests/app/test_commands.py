"""What the commands say to someone who has not read their source."""

import re
from types import SimpleNamespace

import pytest

import satlock
from satlock.api.remote import ask_overview
from satlock.flights.controller_process import ControllerProcess
from satlock_controller.service.settings import Settings
from satlock_core.errors import SatlockWarning
from satlock_core.wire import messages as m
from satlock_core.wire.client import Connection, ask_status
from talking import STEADY, at, fly, say


def test_the_status_says_what_is_next_and_leaves_out_what_an_outage_took(cli, tmp_path):
    with (
        ControllerProcess(Settings(tmp_path / "state", clock="bench")) as daemon,
        Connection(daemon.address, None) as wire,
    ):
        to = "--to", daemon.address
        assert "Next" not in cli("status", *to).out
        assert cli("reports", *to).out == "No report waits for a ruling.\n"
        assert "nothing was compared" in cli("replay", "state").out
        satlock.upload(STEADY, daemon.address)
        say(wire, m.Tick(time_ms=at(-1)))
        fly(wire, 0)
        links = re.findall(r"(?m)^(Now|Next) .*Z, (\w) by S0, (\w+)$", cli("status", *to).out)
        assert sorted(links[:2]) == [("Now", "A", "ordered"), ("Now", "B", "ordered")]
        assert [(when, state) for when, _, state in links[2:]] == [("Next", "planned")] * 3
        satlock.outage("S0", daemon.address)
        assert "planned" not in cli("status", *to).out


def test_a_status_stands_without_its_overview(start, tmp_path):
    found, nobody = ask_status(start()), f"ipc://{tmp_path}/none"
    with (
        Connection(nobody, timeout_s=0.1) as wire,
        pytest.warns(SatlockWarning, match="next links are left out"),
    ):
        assert ask_overview(wire, found) == m.Overview()


@pytest.mark.filterwarnings("error")
def test_the_first_release_is_not_asked_for_an_overview(start, tmp_path):
    found = ask_status(start()).model_copy(update={"role": ""})
    with Connection(f"ipc://{tmp_path}/none", timeout_s=0.1) as wire:
        assert ask_overview(wire, found) == m.Overview()


def test_a_failed_campaign_is_repeated_with_its_own_policy(cli, write, monkeypatch):
    failed = SimpleNamespace(passed=False, failures={"rules": ["broken"]}, skipped={})
    monkeypatch.setattr(satlock, "campaign", lambda *_, **__: {4: failed})
    write("my mission.toml", 'extends = "europe"')
    ended = cli("campaign", "my mission.toml", "--policy", "plan", "--set", "name=a b")
    assert ended.code == 1
    repeat = "satlock run 'my mission.toml' --policy plan --set 'name=a b' --faults random --seed 4"
    assert repeat in ended.out


def test_init_given_a_new_file_says_how_to_write_it(cli):
    ended = cli("init", "mine.toml")
    assert ended.code == 2 and "satlock init europe > mine.toml" in ended.err


def test_an_empty_plan_says_where_to_look(cli, write):
    write("noon.toml", 'extends = "europe"\nstart = 2026-09-21T12:00:00Z\nduration_s = 600')
    assert "It schedules nothing" in cli("plan", "noon.toml", "--skies", 0).out


@pytest.mark.parametrize(("name", "has_range"), [("micius", False), ("micius-flown", True)])
def test_passes_give_a_range_only_where_nights_differ(cli, name, has_range):
    headings, *rows = cli("passes", name).out.splitlines()
    assert ("Range" in headings) == has_range
    assert {row[headings.index("Why none") :] for row in rows} >= {"", "daylight"}
