"""systemd retries after exit 1 and gives up after 2, so each failure must have the right one."""

import configparser
import errno
import os
import socket
import sqlite3
from pathlib import Path
from types import SimpleNamespace

import pytest

import satlock
from satlock_controller.process.listener import listening
from satlock_controller.process.systemd import running
from satlock_controller.storage.database import Database
from satlock_core.errors import InputError, SatlockError
from satlock_core.station.records import Records

OPENERS = pytest.mark.parametrize("opened", [Database, lambda folder: Records(folder, "Graz")])


def kind_of(failing, *arguments):
    with pytest.raises(SatlockError) as caught:
        failing(*arguments)
    return caught.type


def listen(address):
    with listening(address, None, None):
        pass


def raising(error):
    def fail(*_, **__):
        raise error

    return fail


def test_every_unit_that_restarts_gives_up_on_bad_input_alone():
    paths = list(Path(__file__).parents[2].glob("controller/deploy/*.service"))
    assert len(paths) == 3
    for path in paths:
        unit = configparser.ConfigParser(interpolation=None, strict=False)
        unit.read(path)
        service = unit["Service"]
        assert (service["Restart"], service["RestartPreventExitStatus"]) == ("always", "2")
        assert unit["Unit"]["StartLimitIntervalSec"] == "0"


def test_a_busy_port_or_an_absent_interface_may_pass_but_a_bad_address_cannot():
    with socket.create_server(("127.0.0.1", 0)) as other:
        assert kind_of(listen, f"tcp://127.0.0.1:{other.getsockname()[1]}") is SatlockError
    assert kind_of(listen, "tcp://notyet0:*") is SatlockError
    assert kind_of(listen, "tcp://127.0.0.1") is InputError
    assert kind_of(listen, "tpc://127.0.0.1:*") is InputError


@OPENERS
def test_a_full_disk_may_pass_but_a_wrong_state_folder_cannot(opened, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    assert kind_of(opened, tmp_path / "file") is InputError
    connect = sqlite3.connect

    def with_one_page(*arguments, **more):
        db = connect(*arguments, **more)
        db.execute("PRAGMA max_page_count = 1")
        return db

    monkeypatch.setattr(sqlite3, "connect", with_one_page)
    assert kind_of(opened, tmp_path / "no-pages") is SatlockError
    monkeypatch.setattr(Path, "mkdir", raising(OSError(errno.ENOSPC, "No space left")))
    assert kind_of(opened, tmp_path / "no-folder") is SatlockError


@OPENERS
def test_a_file_that_cannot_be_made_may_pass_only_on_a_full_disk(opened, tmp_path, monkeypatch):
    connect = sqlite3.connect
    monkeypatch.setattr(sqlite3, "connect", lambda *_, **__: connect(tmp_path / "absent/db"))
    assert kind_of(opened, tmp_path) is InputError
    no_inodes = SimpleNamespace(f_blocks=9, f_bavail=9, f_files=9, f_favail=0)
    monkeypatch.setattr(os, "statvfs", lambda _: no_inodes)
    assert kind_of(opened, tmp_path) is SatlockError


@pytest.mark.parametrize("error", [InputError("key"), OSError(errno.ENOENT, "Gone", "blocks")])
def test_no_failure_after_the_start_counts_as_bad_input(error):
    assert kind_of(running()(raising(error))) is SatlockError


@pytest.mark.parametrize(("number", "code"), [(errno.ENOSPC, 1), (errno.EACCES, 2)])
def test_a_command_exits_2_only_for_a_file_that_stays_wrong(cli, monkeypatch, number, code):
    monkeypatch.setattr(satlock, "passes", raising(OSError(number, "Cause", "some.file")))
    result = cli("passes", "micius")
    assert (result.code, result.err) == (code, "error: some.file: Cause\n")
