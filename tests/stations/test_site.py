"""The station process without its sockets, between a mount's bridge and two controllers."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from satlock_controller.service.access import LOCAL, Sender
from satlock_core.station.records import Records
from satlock_core.station.timelines import Timelines
from satlock_core.wire import messages as m
from stations.site_rig import MOUNT, START_MS, at, claim, contact, full_disk, started, timeline


@pytest.fixture
def rig(tmp_path, monkeypatch):
    yield from started(tmp_path, monkeypatch)


def test_timelines_are_merged_and_one_out_of_reach_stands_until_its_contacts_end(rig):
    early, late, before = contact("A", 100, 200), contact("B", 200, 300), rig.shown()
    rig.hear("B", timeline(7, late))
    rig.hear("A", timeline(5, early))
    (pushed,) = rig.pushed
    assert pushed.contacts == (early, late) and pushed.revision > before.revision
    rig.hear("A", timeline(6, early))
    rig.hear("B", timeline(6))  # overtaken
    assert rig.shown() == pushed
    rig.start()
    rig.wait(150)
    assert rig.controllers["A"].needs_reset
    assert rig.shown().contacts == (early, late) and rig.shown().revision >= pushed.revision
    rig.wait(100)
    assert rig.shown().contacts == (late,)
    rig.start(controllers=("A",))
    assert rig.shown().contacts == ()


def test_the_revision_never_falls_after_a_full_disk_or_a_clock_that_went_back(rig, monkeypatch):
    rig.wait(5)
    with monkeypatch.context() as patch:
        patch.setattr(Records, "keep", full_disk)
        rig.hear("A", timeline(1, contact("A", 100, 200)))
        unsaved = rig.shown()
        assert unsaved.contacts
        rig.now_s += 1
        rig.start()
    rig.hear("A", timeline(2, contact("A", 100, 150)))
    saved = rig.shown()
    rig.now_s = -1000
    rig.start()
    assert unsaved.revision < saved.revision < rig.shown().revision


def test_of_two_contacts_at_once_the_mount_keeps_its_own_unless_the_other_is_granted(rig, caplog):
    first, second = contact("A", 100, 200), contact("B", 50, 150)
    rig.hear("A", timeline(1, first))
    rig.hear("B", timeline(1, second))
    assert rig.shown().contacts == (first,)
    assert "no mount is given the contact with 'B'" in caplog.text
    rig.hear("B", claim("B", 50, 150))
    assert rig.shown().contacts == (second,)


@pytest.mark.parametrize(
    ("flag", "said", "expected"),
    [(None, (0, 0), 1), (None, (2, 0), 2), (None, (2, 1), 1), (1, (2, 2), 1), (2, (0, 0), 2)],
)
def test_the_terminals_are_the_sites_or_else_the_fewest_that_a_plan_gives(
    rig, flag, said, expected
):
    rig.start(terminals=flag)
    for name, terminals in zip("AB", said, strict=True):
        rig.hear(name, timeline(1, contact(name, 100, 200), terminals=terminals))
    rig.start(terminals=flag)
    grants = [rig.hear(name, claim(name, 100, 200))[0].granted for name in "AB"]
    assert len(rig.shown().contacts) == sum(map(bool, grants)) == expected
    assert rig.shown().terminals == expected


ASKED = st.lists(st.tuples(st.integers(0, 12), st.integers(1, 6)), max_size=3)


@settings(max_examples=25, deadline=None)
@given(st.integers(1, 2), st.lists(st.tuples(st.sampled_from("ABC"), ASKED), max_size=8))
def test_the_mounts_get_all_that_fits_and_no_more(tmp_path_factory, terminals, heard):
    records = Records(tmp_path_factory.mktemp("state"), "Graz")
    timelines, asked = Timelines("Graz", records, "ABC", terminals, 0), {}
    for name, spans in heard:
        asked[name] = [contact(name, start, start + long) for start, long in dict(spans).items()]
        before = timelines.merged
        timelines.take(name, timeline(1, *asked[name]))
        timelines.merge({}, 0)
        kept = timelines.merged.contacts
        assert (timelines.merged.revision > before.revision) == (kept != before.contacts)
        load = {at(s): sum(c.start_ms <= at(s) < c.end_ms for c in kept) for s in range(20)}
        assert max(load.values()) <= terminals
        wanted = {one for contacts in asked.values() for one in contacts}
        assert set(kept) <= wanted
        for one in wanted - set(kept):
            assert terminals in [n for ms, n in load.items() if one.start_ms <= ms < one.end_ms]
    records.close()


def test_a_grant_is_on_disk_before_it_is_sent(rig, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Records, "keep", full_disk)
        assert rig.hear("B", claim("B", 100, 200)) == []
    assert rig.hear("A", claim("A", 100, 200))[0].granted == ((at(100), at(200)),)
    rig.start()
    assert rig.hear("B", claim("B", 100, 250))[0].granted == ((at(200), at(250)),)
    assert rig.hear("A", claim("A", 0, 1, number=START_MS - 1)) == []


def test_a_station_whose_clock_is_ahead_forgets_no_grant(rig):
    rig.hear("A", claim("A", 100, 200))
    rig.now_s = 86_400
    rig.hear("B", claim("B", 300, 400))
    rig.now_s = 0
    rig.start()
    assert rig.hear("B", claim("B", 100, 200, number=START_MS + 1))[0].granted == ()


def test_a_dead_mount_gets_no_work_even_after_a_restart_and_deliveries_go_on(rig):
    rig.hear("A", timeline(1))
    assert rig.heartbeat().stations == ("Graz",)  # the site may have no bridge
    rig.bridge(MOUNT)
    assert rig.heartbeat().stations == ("Graz",)
    rig.wait(3)
    rig.start()
    dead = rig.heartbeat()
    assert (dead.stations, dead.delivery_stations) == ((), ("Graz",))
    assert rig.heartbeat("B").stations == ("Graz",)  # which has never heard of a mount here
    rig.hear("B", timeline(1))
    assert rig.heartbeat("B").stations == ()
    rig.bridge(MOUNT)
    assert rig.heartbeat().stations == ("Graz",)


@pytest.mark.parametrize(("mount", "listed"), [("bridge", ()), ("none", ("Graz",))])
def test_a_site_can_say_whether_it_has_a_mounts_bridge(rig, mount, listed):
    rig.start(mount=mount)
    rig.hear("A", timeline(1))
    assert rig.heartbeat().stations == listed
    rig.bridge(MOUNT)
    rig.wait(3)
    assert rig.heartbeat().stations == listed


def test_readings_go_to_every_controller(rig):
    sky = m.SkyReading(station="Graz", clear=True)
    stock = m.StockReading(demand="Graz-Matera", bits=1, capacity_bits=2)
    assert rig.bridge(sky) == rig.bridge(stock) == [m.Ack()]
    assert rig.sent_to("A")[-2:] == rig.sent_to("B")[-2:] == [sky, stock]


@pytest.mark.parametrize(
    ("message", "sender", "reason"),
    [
        (m.SkyReading(station="Matera", clear=True), LOCAL, "unknown-name"),
        (m.Heartbeat(satellites=(), stations=("Graz", "Matera")), LOCAL, "unknown-name"),
        (m.Heartbeat(satellites=("A",)), LOCAL, "forbidden"),
        (
            m.Consigned(station="Graz", satellite="A", number=1, bits=8, done=True),
            LOCAL,
            "forbidden",
        ),
        (m.StatusRequest(), LOCAL, "forbidden"),
        (MOUNT, Sender("sensor", frozenset({"Graz"})), "forbidden"),
    ],
)
def test_anything_else_from_a_bridge_is_refused_and_goes_no_further(rig, message, sender, reason):
    rig.sent_to("A")
    (refusal,) = rig.bridge(message, sender)
    assert (refusal.reason, rig.sent_to("A")) == (reason, [])


def test_new_blocks_wait_for_a_controller_that_is_in_reach_and_knows_of_deliveries(rig):
    rig.hear("A", m.InventoryRequest(device="station", name="Graz", token=1))
    rig.wait(1)
    rig.start()
    (rig.folder / "blocks/a1.key").write_bytes(bytes(range(1, 9)))
    rig.wait(1)
    rig.wait(1)
    assert rig.hear("B", m.Ack()) == []
    (told,) = rig.hear("A", m.Ack())
    assert told.blocks == (m.BlockLength(order="a1", bits=64),)
    assert rig.hear("A", m.Ack()) == []


def test_a_controllers_refusals_and_bad_frames_are_logged_once(rig, caplog):
    for _ in range(3):
        rig.hear("A", m.Refusal(reason="unknown-name", detail="no plan has had the station"))
        rig.site.hear(rig.controllers["A"], b"noise")
    assert [record.levelname for record in caplog.records].count("WARNING") == 2
