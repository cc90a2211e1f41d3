"""Outages and unfit mounts at the station process, whatever its controllers know."""

import contextlib
import errno
import os
import sqlite3

import pytest

from satlock_controller.service.access import Sender
from satlock_core.station.records import FILE_NAME, Records
from satlock_core.wire import messages as m
from stations.site_rig import MOUNT, at, claim, contact, full_disk, started, timeline

PARKED = m.Heartbeat(satellites=(), timelines=True, troubles={"Graz": "it is parked"})


@pytest.fixture
def rig(tmp_path, monkeypatch):
    yield from started(tmp_path, monkeypatch)


def outage(start_s, end_s, **fields):
    return m.Outage(name="Graz", start_ms=at(start_s), end_ms=at(end_s), **fields)


def spans(shown):
    return [(one.start_ms, one.end_ms) for one in shown.contacts]


def test_an_outage_withdraws_contacts_at_once_whatever_a_satellite_says_and_after_a_restart(rig):
    asked = contact("A", -10, 100), contact("A", 200, 300), contact("A", 400, 500)
    rig.hear("A", timeline(1, *asked))
    before = rig.shown()
    (pushed,) = rig.bridge(outage(-5, 120))
    assert rig.wait(0) == [] and rig.shown() == pushed
    (done,) = rig.wait(0)
    assert done.untold == ()
    assert pushed.contacts == asked[1:] and pushed.revision > before.revision
    assert "1 contact is withdrawn" in done.detail and "bridge is sent its timeline" in done.detail
    rig.bridge(outage(250, 260, add=True))
    rig.start()
    rig.hear("A", timeline(2, *asked))
    rig.hear("B", timeline(1, contact("B", 110, 150)))
    assert spans(rig.shown()) == [(at(200), at(250)), (at(400), at(500))]
    rig.wait(110)  # a contact that has ended does not come back meanwhile
    assert spans(rig.shown()) == [(at(200), at(250)), (at(400), at(500))]
    rig.bridge(m.Outage(name="Graz", end_ms=0))
    assert (at(200), at(300)) in spans(rig.shown())


def test_the_controllers_are_told_and_an_earlier_release_finds_the_station_silent(rig):
    rig.hear("A", timeline(1))
    (done,) = rig.bridge(outage(5, 10))
    assert "CANNOT be told" in done.detail and done.detail.endswith("1 of 2")
    told = rig.sent_to("A")[-1]
    assert (told.outages, told.stations) == ({"Graz": ((at(5), at(10)),)}, ("Graz",))
    rig.wait(5)
    assert rig.heartbeat().stations == ()
    rig.wait(5)
    over = rig.heartbeat()
    assert (over.outages, over.stations) == ({"Graz": ()}, ("Graz",))


def test_nothing_is_granted_in_an_outage_and_what_was_goes_to_no_other(rig):
    rig.hear("A", claim("A", 100, 200))
    rig.bridge(outage(150, 250))
    (grant,) = rig.hear("A", claim("A", 100, 300))
    assert grant.granted == ((at(100), at(150)), (at(250), at(300)))
    assert grant.taken == ((at(150), at(250)),)
    rig.bridge(m.Outage(name="Graz", end_ms=0))
    assert rig.hear("B", claim("B", 100, 300))[0].granted == ((at(200), at(250)),)


def test_a_full_disk_stops_the_mount_all_the_same_and_puts_nothing_back(rig, monkeypatch):
    rig.hear("A", timeline(1, contact("A", 100, 200)))
    keep = Records.keep
    monkeypatch.setattr(Records, "keep", full_disk)
    for request in outage(90, 250), outage(300, 400), m.Outage(name="Graz", end_ms=0):
        assert rig.bridge(request)[-1].reason == "not-durable"
        rig.wait(1)
        assert rig.shown().contacts == ()
    rig.start()
    assert rig.heartbeat().outages == {"Graz": ((at(90), at(250)), (at(300), at(400)))}
    monkeypatch.setattr(Records, "keep", keep)
    rig.bridge(m.Outage(name="Graz", end_ms=0))
    rig.start()
    assert rig.shown().contacts


@pytest.mark.parametrize("reserve", ["overwritten", "refused", "torn"])
def test_a_withdrawal_that_a_full_disk_refused_outlasts_restarts(rig, caplog, reserve):
    withdrawn, other = contact("A", -10, 100), contact("B", 200, 300)
    rig.hear("A", timeline(1, withdrawn))
    rig.hear("B", timeline(1, other))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Records, "keep", full_disk)
        if reserve == "refused":
            patch.setattr(os, "fdopen", no_room)
        rig.hear("A", timeline(2))
        assert "cannot save the timelines" in caplog.text
        if reserve == "torn":
            path = rig.folder / "state/reserve"
            path.write_bytes(path.read_bytes().replace(b"outdated", b"        "))
        for _ in range(2):
            rig.start()
            assert rig.shown().contacts == ((other,) if reserve == "overwritten" else ())
    rig.hear("A", timeline(3, withdrawn))
    rig.start()
    assert withdrawn in rig.shown().contacts


def no_room(descriptor, _):
    os.close(descriptor)
    raise OSError(errno.ENOSPC, "No space left on device")


def test_only_clearing_cuts_short_an_outage_that_has_begun(rig):
    rig.bridge(outage(-5, 100))
    rig.bridge(outage(100, 200, add=True))
    for request in outage(500, 600), outage(-5, 150), outage(-5, -1):
        (refusal,) = rig.bridge(request)
        assert refusal.reason == "in-force" and "--add" in refusal.detail
    assert rig.heartbeat().outages == {"Graz": ((at(-5), at(200)),)}
    rig.bridge(outage(500, 600, add=True))
    assert "REPLACES" in rig.bridge(outage(0, 300))[-1].detail
    assert rig.heartbeat().outages == {"Graz": ((at(0), at(300)),)}


def test_a_mount_is_untold_for_as_long_as_it_may_have_a_contact_in_the_outage(rig):
    rig.hear("A", timeline(1, contact("A", -10, 100)))
    rig.shown()
    rig.wait(3)
    assert rig.bridge(outage(200, 300))[-1].untold == ()
    for _ in range(2):  # the second time, only the bridge still has the contact
        assert rig.bridge(outage(0, 300))[-1].untold == ("Graz",)
        rig.start()
    rig.shown()
    assert rig.bridge(outage(0, 300))[-1].untold == ()
    rig.wait(3)
    assert rig.bridge(outage(0, 300))[-1].untold == ()


def test_a_bridge_that_died_just_before_an_outage_is_not_said_to_be_told(rig):
    rig.hear("A", timeline(1, contact("A", -10, 100)))
    rig.shown()
    assert [reply.type for reply in rig.bridge(outage(0, 300))] == ["timeline"]
    assert rig.bridge(m.Ping(token=1)) == []
    done, echo = rig.wait(3)
    assert echo == m.Ping(token=1)
    assert done.untold == ("Graz",) and "CANNOT be told" in done.detail


def test_in_an_outage_a_silent_bridge_is_a_trouble_at_once(rig):
    rig.hear("A", timeline(1))
    rig.shown()
    rig.bridge(m.Outage(name="Graz"))
    assert rig.heartbeat().troubles == {}
    rig.wait(3)
    assert rig.heartbeat().troubles == {"Graz": "its bridge is not heard"}
    assert "but Graz is out of service" in rig.bridge(m.Retire(station="Graz"))[-1].detail


def test_an_earlier_release_that_answers_with_no_timeline_loses_its_contacts_in_an_outage(rig):
    kept = contact("B", 200, 300)
    rig.hear("A", timeline(1, contact("A", -10, 100)))
    rig.bridge(m.Outage(name="Graz"))
    rig.wait(5)
    rig.hear("B", timeline(1, kept))
    for name in "AB":
        rig.hear(name, m.Ack())
    rig.bridge(m.Outage(name="Graz", end_ms=0))
    assert rig.shown().contacts == (kept,)


def test_an_unfit_mount_has_no_contacts_and_gets_one_in_progress_back_only_once(rig):
    asked = contact("A", -10, 100), contact("A", 200, 300)
    rig.hear("A", timeline(1, *asked))
    for expected in asked, asked[1:], asked[1:]:
        assert rig.bridge(PARKED)[0].contacts == rig.bridge(PARKED)[0].contacts == ()
        assert rig.shown().contacts == expected
    rig.hear("A", timeline(1, *asked))
    assert rig.shown().contacts == asked


def test_retiring_a_bridge_that_is_still_there_gives_its_unfit_mount_nothing(rig):
    rig.hear("A", timeline(1, contact("A", -10, 100)))
    rig.bridge(PARKED)
    assert [reply.type for reply in rig.bridge(m.Retire(station="Graz"))] == ["done"]
    assert rig.bridge(PARKED)[0].contacts == ()


def test_the_status_request_that_comes_before_an_outage_is_no_warning(rig, caplog):
    assert rig.bridge(m.StatusRequest())[0].reason == "forbidden"
    assert not [record for record in caplog.records if record.levelname == "WARNING"]


@pytest.mark.parametrize(
    ("name", "role", "reason"),
    [("Matera", "operator", "unknown-name"), ("Graz", "station", "forbidden")],
)
def test_an_outage_needs_an_operator_and_the_stations_own_name(rig, name, role, reason):
    for request in m.Outage(name=name), m.Retire(station=name):
        (refusal,) = rig.bridge(request, Sender(role, frozenset({"Graz"})))
        assert refusal.reason == reason
    assert rig.heartbeat().outages == {"Graz": ()}


def test_a_trouble_is_passed_on_at_once_and_outlasts_a_restart(rig):
    rig.hear("A", timeline(1))
    rig.bridge(MOUNT)
    rig.heartbeat()
    assert isinstance(rig.bridge(PARKED)[0], m.Timeline)
    rig.wait(0)
    assert rig.sent_to("A")[-1].troubles == PARKED.troubles
    rig.start()
    unfit = rig.heartbeat()
    assert (unfit.troubles, unfit.stations) == (PARKED.troubles, ())
    rig.bridge(MOUNT)
    fit = rig.heartbeat()
    assert (fit.troubles, fit.stations) == ({}, ("Graz",))


def test_a_bridge_that_stays_silent_becomes_a_trouble_until_it_is_retired(rig):
    rig.hear("A", timeline(1))
    rig.bridge(MOUNT)
    rig.wait(55)
    assert rig.heartbeat().troubles == {}
    rig.wait(10)
    rig.start()
    assert rig.heartbeat().troubles == {"Graz": "its bridge is not heard"}
    rig.bridge(m.Retire(station="Graz"))
    rig.start()
    retired = rig.heartbeat()
    assert (retired.troubles, retired.stations) == ({}, ("Graz",))
    rig.start(mount="bridge")
    assert "--mount bridge" in rig.bridge(m.Retire(station="Graz"))[0].detail


def test_the_revision_rises_after_a_clock_that_was_ahead_and_then_a_full_disk(rig, monkeypatch):
    rig.now_s = 86_400
    rig.start()
    rig.now_s = 0
    rig.hear("A", timeline(1, contact("A", 100, 200)))
    with monkeypatch.context() as patch:
        patch.setattr(Records, "keep", full_disk)
        for revision in 2, 3, 4:
            rig.hear("A", timeline(revision, contact("A", 100, 200 + revision)))
        unsaved = rig.shown()
    rig.now_s = 1
    rig.start()
    assert rig.shown().revision > unsaved.revision


def test_a_state_of_format_1_is_migrated_whole(rig):
    one = contact("A", 100, 200)
    with contextlib.closing(sqlite3.connect(rig.folder / "state" / FILE_NAME)) as db:
        saved = f'{{"parts": {{"A": {{"contacts": []}}}}, "merged": [], "revision": {at(999)}}}'
        rig.hear("A", claim("A", 100, 200))
        with db:
            db.execute("REPLACE INTO facts VALUES ('timelines', ?)", (saved,))
        db.execute("PRAGMA user_version = 1")
        rig.start()
        assert db.execute("PRAGMA user_version").fetchone() == (2,)
    rig.hear("A", timeline(1, one))
    assert rig.shown().contacts == (one,) and rig.shown().revision > at(999)
    assert rig.hear("B", claim("B", 100, 200))[0].granted == ()
