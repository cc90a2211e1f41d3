"""The status and the ledger as the ground reads them from a spool."""

import json
import urllib.request
import warnings
from typing import get_args
from unittest import mock

import pytest

import satlock
from satlock.console.server import serving
from satlock_controller.spool import publisher
from satlock_core import limits
from satlock_core.errors import InputError, SatlockWarning
from satlock_core.names import LedgerTable
from satlock_core.times import DAY_MS, now_ms
from satlock_core.wire import messages as m
from satlock_core.wire.client import NoAnswer
from satlock_core.wire.keys import generate_keys
from spool.spool_rig import files
from support import wait_for
from talking import at, fly, report, say


def add_actions(rig, count):
    with rig.controller.service.ledger.database.writing():
        for number in range(count):
            rig.controller.service.ledger.trail.add_action(number, "test", "", "note", str(number))
    for _ in range(2 + count // 1000):
        rig.attend()


def actions_on_the_ground(rig):
    return satlock.ledger(rig.to, "actions", key=rig.key)


def test_the_ground_reads_what_the_socket_would_give(rig):
    say(rig.controller, m.Tick(time_ms=at(-1)))
    for slot in range(3):
        say(rig.controller, report(slot, *fly(rig.controller, slot)))
    rig.attend()
    found, truth = rig.exchange(), rig.truth()
    assert found.delivered_bits == 3000
    differing = {"role", "spools", "time_ms", "worst_cycle_ms"}
    assert found.model_dump(exclude=differing) == truth.model_dump(exclude=differing)
    assert satlock.status(rig.to, key=rig.secrets["observer"]).role == "observer"
    for table in get_args(LedgerTable):
        assert satlock.ledger(rig.to, table, key=rig.key) == satlock.ledger(
            rig.settings.state, table
        )


def test_an_older_status_that_comes_late_does_not_replace_a_newer(rig):
    say(rig.controller, m.Outage(name="A"))
    rig.attend()
    late = {path.name: path.read_bytes() for path in files(rig.board / "down")}
    say(rig.controller, m.Outage(name="A", end_ms=0))
    rig.restart()
    with mock.patch.object(publisher, "now_ms", lambda: now_ms() - DAY_MS):
        rig.attend()
    rig.bring_down()
    for name, data in late.items():
        (rig.ground / "down" / name).write_bytes(data)
    assert not rig.status().outages


def test_only_changed_pages_come_down_and_lost_ones_are_asked_for(rig):
    add_actions(rig, 900)
    rig.bring_down(only=lambda name: name.startswith("status") or name[0] in "01234567")
    with pytest.warns(SatlockWarning, match="newer pages have yet to come"):
        assert len(actions_on_the_ground(rig)) == 1
    rig.exchange()
    assert actions_on_the_ground(rig) == satlock.ledger(rig.settings.state, "actions")
    rig.restart()
    add_actions(rig, 1)
    assert len(files(rig.board / "down")) == 2
    rig.bring_down()
    assert len(actions_on_the_ground(rig)) == 902


def test_a_long_ledger_stays_whole_on_the_ground_through_restarts_and_constant_change(
    rig, monkeypatch
):
    monkeypatch.setattr(publisher, "_ROWS_AT_ONCE", 100)
    monkeypatch.setattr(publisher, "_ROWS_PER_S", 1e9)
    add_actions(rig, 600)
    lengths = []
    for round_ in range(60):
        if round_ == 30:
            rig.restart()
        say(rig.controller, m.Outage(name="A", start_ms=at(round_)))
        rig.attend()
        rig.bring_down()
        rig.status()
        assert not rig.take_up()  # no page is lost, so none is asked for
        if round_ > 15:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SatlockWarning)
                lengths.append(len(actions_on_the_ground(rig)))
    assert lengths == sorted(lengths) and lengths[0] > 600 and lengths[-1] > 645


def test_a_damaged_copy_does_not_spoil_what_has_come_down(rig):
    for path in files(rig.ground / "down"):
        path.write_bytes(path.read_bytes()[:100])
    assert rig.status().plan and len(actions_on_the_ground(rig)) == 1


def test_a_long_table_says_that_only_its_newest_rows_come_down(rig, monkeypatch):
    monkeypatch.setattr(limits, "SPOOL_TABLE_ROWS", 200)
    add_actions(rig, 900)
    rig.bring_down()
    with pytest.warns(SatlockWarning, match="only the newest"):
        rows = actions_on_the_ground(rig)
    assert 200 <= len(rows) < 900
    assert rows == satlock.ledger(rig.settings.state, "actions")[-len(rows) :]


def test_neither_down_folder_grows(rig):
    counts = []
    for number in range(130):
        add_actions(rig, 1)
        (rig.ground / "down" / f"junk-{number}").write_bytes(b"junk")
        assert len(files(rig.board / "down")) <= 8
        for path in files(rig.board / "down"):
            (rig.ground / "down" / path.name).write_bytes(path.read_bytes())
        if number % 10 == 9:
            rig.status()
            counts.append(len(files(rig.ground / "down") + files(rig.ground / "received")))
    assert max(counts) <= 116
    assert rig.status().spools[0].unusable_files == {"garbled": 100}


def test_a_key_that_is_added_later_can_read_everything_and_a_devices_key_nothing(rig):
    late = generate_keys(rig.keys, "late", "observer")[1]
    roof = generate_keys(rig.keys, "roof", "sensor", ["A"])[1]
    rig.restart()
    rig.attend()
    rig.bring_down()
    assert rig.status().plan and len(satlock.ledger(rig.to, "actions", key=late)) == 1
    before = files(rig.ground / "down")
    with pytest.raises(NoAnswer, match="not for this key"):
        satlock.status(rig.to, key=roof)
    assert files(rig.ground / "down") == before


def test_mistakes_on_the_ground_are_named(new_rig, cli):
    rig = new_rig()
    with pytest.raises(InputError, match="give --key"):
        satlock.status(rig.to)
    with pytest.raises(NoAnswer, match="no such folder"):
        rig.status()
    with pytest.warns(SatlockWarning, match="made as a new spool"):
        satlock.outage("A", rig.to, key=rig.key)
    with pytest.raises(InputError, match="the folder above"):
        satlock.outage("A", f"{rig.to}/up", key=rig.key)
    with pytest.raises(NoAnswer, match=r"(?s)no whole status.*\(outage A\) is unanswered"):
        rig.status()
    (refused,) = rig.exchange().spools[0].requests
    assert refused.state == "refused" and "unknown-name" in refused.detail
    assert "add --keys" in cli("controller", "--state", "s", "--spool", "spool").err
    assert "only an operator's" in cli("hil", "paper-high", "--to", rig.to, "--key", rig.key).err


def test_a_folder_that_cannot_be_written_raises_an_alarm_and_stops_no_slot(rig):
    say(rig.controller, m.Tick(time_ms=at(-1)))
    with mock.patch("satlock_core.spool.folders.put", side_effect=OSError(28, "No space")):
        assert fly(rig.controller, 0)
        assert rig.truth().alarms["spool"][-1] == "cannot write down/: No space"
    rig.attend()
    assert "spool" not in rig.truth().alarms


def test_commands_and_the_console_show_the_age_and_the_unanswered_requests(rig, cli):
    satlock.outage("<b>", rig.to, key=rig.key)
    with mock.patch("satlock_core.spool.ground.now_ms", lambda: now_ms() + 5 * 3_600_000):
        for command in (
            ["ledger", "--to"],
            ["reports", "--to"],
            ["plan", "paper-low", "--skies=0", "--from"],
        ):
            ran = cli(*command, rig.to, "--key", rig.key)
            assert ran.code == 0 and "5 h old" in ran.err and "UNANSWERED   outage <b>" in ran.err
        with serving(rig.to, "127.0.0.1:0", rig.secrets["observer"]) as url:

            def read(path):
                return urllib.request.urlopen(url + path).read().decode()

            wait_for(lambda: json.loads(read("view"))["age_s"])
            view = json.loads(read("view"))
            assert view["age_s"] > 5 * 3600
            assert "This is 5 h old" in view["html"] and "outage &lt;b&gt;" in view["html"]
            assert 'satlock_spool_requests{state="unanswered"} 1.0' in read("metrics")
