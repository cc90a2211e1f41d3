"""Requests through a spool: each acts once, in its turn, and a bad file changes nothing."""

import itertools
import random
import shutil
import zlib
from dataclasses import replace
from unittest import mock

import pytest

import satlock
from satlock.flights.controllers import MemoryController
from satlock_controller.spool import board, held, publisher, requests, up_folder
from satlock_controller.storage import spooled
from satlock_controller.storage.database import NotDurable
from satlock_core import limits
from satlock_core.errors import InputError, SatlockError, SatlockWarning
from satlock_core.plan.plan_file import encode_plan
from satlock_core.spool import uplink
from satlock_core.spool.ground import GroundSpool
from satlock_core.times import DAY_MS, iso, now_ms
from satlock_core.wire import messages as m
from satlock_core.wire.client import content_id, request, send_upload
from satlock_core.wire.keys import generate_keys, read_credentials
from spool.spool_rig import files
from talking import SLOT_MS, STEADY, at, report, say

pytestmark = pytest.mark.filterwarnings("ignore:.*(no notice has come|made as a new spool)")
NEWER = replace(STEADY.moved(at(2), SLOT_MS), issued_ms=STEADY.issued_ms + 1)


def written(rig, command, *arguments, key=None, **options):
    """Give a command on the ground, and take its files."""
    command(*arguments, rig.to, key=key or rig.key, **options)
    return rig.take_up()


def name_of(plan):
    return content_id(encode_plan(plan))[:12]


def outages(rig):
    return {(one.name, one.start_ms) for one in rig.truth().outages}


def test_a_command_returns_at_once_and_its_answer_comes_with_the_status(rig, cli):
    given = cli("outage", "A", "--to", rig.to, "--key", rig.key)
    assert given.code == 0 and given.out.startswith("Queued: request ")
    assert "out of service" not in given.out
    shown = cli("status", "--to", rig.to, "--key", rig.key).out
    assert "UNANSWERED   outage A (request" in shown and " s old, from " in shown
    assert not outages(rig)
    rig.exchange()
    assert outages(rig) == {("A", 0)} and rig.states() == ["done", "done"]
    assert "A is out of service" in cli("status", "--to", rig.to, "--key", rig.key).out
    assert not files(rig.ground / "up") and not files(rig.board / "up")
    asked = cli("cancel", name_of(STEADY), "--to", rig.to, "--key", rig.key, "--json").json()
    assert (asked["done"], asked["queued"]) == (False, True)
    assert rig.exchange().plan is None
    assert {row["who"] for row in satlock.ledger(rig.to, "actions", key=rig.key)} == {"operator"}


def test_rulings_and_reconciling_and_acknowledging_reach_the_controller(rig):
    say(rig.controller, m.Tick(time_ms=at(1)), report(0))
    rig.attend()
    (seen,) = rig.exchange().unacknowledged
    satlock.acknowledge(rig.to, key=rig.key)
    say(rig.controller, report(0, "A-C"))
    (unseen,) = rig.exchange().unacknowledged
    assert unseen.number > seen.number
    satlock.reject_report(1, rig.to, key=rig.key)
    satlock.reconcile("S0", rig.to, key=rig.key, pools={"A": 0}, note="counted")
    rig.exchange()
    assert rig.actions() == ["upload", "acknowledge", "reject report", "reconcile"]
    assert satlock.books("S0", rig.to, key=rig.key).satellite == "S0"


def altered(rig):
    ((name, data),) = written(rig, satlock.outage, "A").items()
    changed = data[:-10] + bytes([data[-10] ^ 1]) + data[-9:-4]
    return {name: changed + zlib.crc32(changed).to_bytes(4, "big")}


def truncated(rig):
    return {name: data[:-1] for name, data in written(rig, satlock.outage, "A").items()}


def repeated(rig):
    taken = written(rig, satlock.outage, "A")
    rig.deliver(taken)
    request(rig.controller, m.Outage(name="A", end_ms=0), m.Done)
    rig.restart()
    return {f"copy of {name}": data for name, data in taken.items()}


def overtaken(rig):
    older = written(rig, satlock.outage, "A", clear=True)
    rig.deliver(written(rig, satlock.outage, "A"))
    rig.restart()
    return older


def overtaken_over_the_socket(rig):
    older = written(rig, satlock.outage, "A", clear=True)
    with mock.patch("satlock_controller.service.precedence.now_ms", lambda: now_ms() + 1000):
        request(rig.controller, m.Outage(name="A"), m.Done)
    return older


def a_week_old(rig):
    shutil.rmtree(rig.ground)
    with mock.patch("satlock_core.spool.ground.now_ms", lambda: now_ms() - 8 * DAY_MS):
        return written(rig, satlock.outage, "A")


def from_a_stranger(rig):
    elsewhere = rig.keys.with_name("elsewhere")
    key = generate_keys(elsewhere, "stranger", "operator")[1]
    shutil.copy(rig.keys / "controller.key", elsewhere)
    return written(rig, satlock.outage, "A", key=key)


def for_another_controller(rig):
    elsewhere = rig.keys.with_name("elsewhere")
    generate_keys(elsewhere, "controller", "controller")
    return written(rig, satlock.outage, "A", key=shutil.copy(rig.key, elsewhere))


def an_observers_outage(rig):
    return written(rig, satlock.outage, "A", key=rig.secrets["observer"])


def an_observers_upload(rig):
    return written(rig, satlock.upload, NEWER, key=rig.secrets["observer"])


def a_tick_from_the_bench(rig):
    key = generate_keys(rig.keys, "bench", "bench")[1]
    rig.restart()
    GroundSpool(rig.to, read_credentials(key)).send(m.Tick(time_ms=at(5)))
    return rig.take_up()


def its_own_status(rig):
    rig.restart()
    rig.attend()
    return {path.name: path.read_bytes() for path in files(rig.board / "down")[-1:]}


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (altered, "altered"),
        (truncated, "garbled"),
        (lambda rig: {"notes.txt": b"hello"}, "garbled"),
        (repeated, "repeated"),
        (overtaken, "stale"),
        (overtaken_over_the_socket, "stale"),
        (a_week_old, "stale"),
        (from_a_stranger, "unlisted-key"),
        (its_own_status, "unlisted-key"),
        (for_another_controller, "misaddressed"),
        (an_observers_outage, "forbidden"),
        (an_observers_upload, "forbidden"),
        (a_tick_from_the_bench, "forbidden"),
    ],
)
def test_a_bad_file_changes_nothing_and_is_counted_once(rig, monkeypatch, make, reason):
    monkeypatch.setattr(up_folder, "_SETTLE_S", 0.01)
    monkeypatch.setattr(up_folder, "_KEEP_SHORT_S", 0.1)
    taken = make(rig)
    before = outages(rig), rig.actions(), rig.truth().plan, rig.truth().waiting
    rig.deliver(taken)
    assert (outages(rig), rig.actions(), rig.truth().plan, rig.truth().waiting) == before
    rig.bring_down()
    assert rig.status().refusals == {reason: 1}


@pytest.mark.parametrize("is_sized_first", [False, True])
def test_a_file_that_is_still_being_written_is_not_deleted(rig, monkeypatch, is_sized_first):
    monkeypatch.setattr(up_folder, "_SETTLE_S", 0)
    ((name, data),) = written(rig, satlock.outage, "A").items()
    with (rig.board / "up" / name).open("wb", buffering=0) as file:
        file.truncate(len(data) * is_sized_first)
        for part in data[:100], data[100:]:
            file.write(part)
            rig.attend()
    assert outages(rig) == {("A", 0)}


@pytest.mark.parametrize("order", list(itertools.permutations(range(4))))
def test_outages_in_any_order_lose_no_time_out_of_service(rig, order):
    hour = {n: {"start": iso(at(30 * n)), "end": iso(at(30 * n + 10))} for n in (1, 2, 3)}
    taken = [
        written(rig, satlock.outage, "A", **hour[1]),
        written(rig, satlock.outage, "A", clear=True),
        written(rig, satlock.outage, "A", add=True, **hour[2]),
        written(rig, satlock.outage, "A", add=True, **hour[3]),
    ]
    for index in order:
        rig.deliver(taken[index])
    assert outages(rig) >= {("A", at(60)), ("A", at(90))}
    # A clear that comes too late is refused whole, so an outage may last but is never lost.
    is_kept = order.index(1) > min(order.index(2), order.index(3))
    assert (("A", at(30)) in outages(rig)) == is_kept


@pytest.mark.parametrize("restart", [False, True])
def test_a_late_retire_does_not_erase_a_trouble_that_came_meanwhile(rig, restart):
    def retire(written_ms):
        with mock.patch("satlock_core.spool.ground.now_ms", lambda: written_ms):
            return written(rig, satlock.retire, "A")

    with mock.patch.object(requests, "now_ms", lambda: at(0)):
        rig.attend()
        late = retire(at(-101))
        say(rig.controller, m.Heartbeat(satellites=(), troubles={"A": "it is parked"}))
        if restart:
            rig.restart()
            rig.controller.service._health.note_clock_went_back(at(-100))  # as if it knew the time
        rig.deliver(late)
        assert rig.truth().refusals == {"stale": 1} and "unfit-mount" in rig.truth().alarms
        rig.deliver(retire(rig.controller.service.now_ms + 1))
        assert "unfit-mount" not in rig.truth().alarms


def test_an_outage_that_only_added_ones_have_overtaken_is_added_too(rig):
    older = written(rig, satlock.outage, "A")
    rig.deliver(written(rig, satlock.outage, "A", add=True, start=iso(at(60))))
    rig.deliver(older)
    assert outages(rig) == {("A", 0), ("A", at(60))}


@pytest.mark.parametrize("wrong_clock", ["satlock_core.spool.ground", publisher.__name__])
def test_a_clock_that_was_once_ahead_lets_no_old_file_undo_a_later_command(rig, wrong_clock):
    with mock.patch(f"{wrong_clock}.now_ms", lambda: now_ms() + 365 * DAY_MS):
        satlock.outage("B", rig.to, key=rig.key)
        rig.exchange()
    satlock.outage("C", rig.to, key=rig.key)
    rig.exchange()
    older = written(rig, satlock.outage, "A", clear=True)
    with mock.patch("satlock_controller.service.precedence.now_ms", lambda: now_ms() + 1000):
        request(rig.controller, m.Outage(name="A"), m.Done)
    rig.deliver(older)
    assert ("A", 0) in outages(rig)
    rig.bring_down()
    rig.deliver(written(rig, satlock.outage, "A", clear=True))
    assert ("A", 0) not in outages(rig)


def test_a_patch_waits_for_the_plan_that_it_overtook(new_rig):
    rig = new_rig()
    plan = written(rig, satlock.upload, STEADY)
    rig.deliver(written(rig, satlock.upload, NEWER, patch=True))
    assert rig.truth().plan is None
    rig.deliver(plan)
    assert {one.id for one in rig.truth().waiting} == {name_of(STEADY), name_of(NEWER)}


def test_a_command_stops_waiting_when_its_plan_comes_another_way_or_is_replaced(new_rig):
    rig = new_rig()
    written(rig, satlock.upload, STEADY)
    rig.deliver(written(rig, satlock.outage, "A") | written(rig, satlock.outage, "Typo"))
    send_upload(rig.controller, encode_plan(STEADY))
    rig.attend()
    assert outages(rig) == {("A", 0)}
    rig.deliver(written(rig, satlock.upload, replace(STEADY, issued_ms=NEWER.issued_ms)))
    rig.bring_down()
    assert rig.states() == ["replaced", "done", "refused", "done"]


def test_a_plan_is_sent_after_all_if_the_one_that_replaced_it_is_refused(rig):
    mistake = replace(NEWER, issued_ms=STEADY.issued_ms - 1)
    for plan in NEWER, mistake:
        satlock.upload(plan, rig.to, key=rig.key)
    assert rig.states() == ["done", "replaced", "unanswered"]
    rig.exchange()
    assert name_of(NEWER) in [one.id for one in rig.exchange().waiting]


def test_a_command_that_fails_on_the_ground_never_acts(rig):
    full = mock.patch("satlock_core.spool.folders.put", side_effect=OSError(28, "No space"))
    with full, pytest.raises(SatlockError, match="No space"):
        satlock.outage("A", rig.to, key=rig.key)
    rig.exchange()
    assert not rig.exchange().outages


def test_an_upload_that_is_given_again_keeps_the_parts_that_have_arrived(rig, high_plan):
    plan = high_plan.moved(at(1000), high_plan.mission.slot_ms)
    first, *_ = taken = sorted(written(rig, satlock.upload, plan, spool_bytes=1024).items())
    rig.deliver(dict([first]))
    rig.bring_down()
    assert len(written(rig, satlock.upload, plan, spool_bytes=1024)) == len(taken) - 1


def test_files_in_a_carriers_queue_are_not_sent_again_for_every_status(rig):
    queued = written(rig, satlock.outage, "A")
    for number in range(20):
        request(rig.controller, m.Outage(name="B", start_ms=at(number)), m.Done)
        rig.attend()
        rig.bring_down()
        rig.status()
        queued |= rig.take_up()
    assert len(queued) == 3


def test_a_command_waits_neither_for_a_long_upload_nor_for_a_file_that_cannot_be_read(
    rig, high_plan, monkeypatch
):
    monkeypatch.setattr(board, "_READING_S", 1e-4)
    parts = written(rig, satlock.upload, high_plan, spool_bytes=1024)
    for name, data in (parts | written(rig, satlock.outage, "A")).items():
        (rig.board / "up" / name).write_bytes(data)
    (rig.board / "up" / "bad").write_bytes(b"?")
    read = up_folder.folders.read
    failing = mock.Mock(side_effect=OSError(5, "Input/output error"))
    monkeypatch.setattr(
        up_folder.folders, "read", lambda path: failing() if path.name == "bad" else read(path)
    )
    rig.attend()
    rig.attend()
    assert failing.called and outages(rig) == {("A", 0)}


def test_a_cancel_and_an_outage_wait_for_the_upload_that_they_overtook(new_rig):
    rig = new_rig()
    upload = written(rig, satlock.upload, STEADY)
    rig.deliver(written(rig, satlock.outage, "A"))
    rig.deliver(written(rig, satlock.cancel, name_of(STEADY)))
    rig.restart()
    rig.deliver(upload)
    assert rig.actions() == ["upload", "outage", "cancel"]
    assert rig.truth().plan is None


@pytest.mark.parametrize("first", ["cancel", "upload"])
def test_a_late_cancel_or_upload_does_not_undo_the_other(rig, first):
    cancel = satlock.cancel, name_of(STEADY)
    commands = [cancel, (satlock.upload, STEADY)][:: 1 if first == "cancel" else -1]
    older, newer = (written(rig, *command) for command in commands)
    rig.deliver(newer)
    rig.deliver(older)
    assert (rig.truth().plan is not None) == (first == "cancel")
    assert rig.truth().refusals == {"stale": 1}


def test_a_late_plan_does_not_fly_once_its_successor_has_been_cancelled(new_rig):
    rig = new_rig()
    older = written(rig, satlock.upload, STEADY)
    rig.deliver(written(rig, satlock.upload, NEWER))
    rig.deliver(written(rig, satlock.cancel, name_of(NEWER)))
    rig.deliver(older)
    assert rig.actions() == ["upload", "cancel"] and rig.truth().plan is None


def test_the_order_holds_when_the_grounds_clock_goes_back(rig):
    older = written(rig, satlock.outage, "A")
    with mock.patch("satlock_core.spool.ground.now_ms", lambda: now_ms() - DAY_MS):
        rig.deliver(written(rig, satlock.outage, "A", clear=True))
    rig.deliver(older)
    assert not outages(rig)


def test_a_request_stays_dead_after_its_answer_is_forgotten(rig, monkeypatch):
    monkeypatch.setattr(spooled, "_KEPT_ANSWERS", 2)
    first = written(rig, satlock.acknowledge)
    rig.deliver(first)
    for name in "ABC":
        rig.deliver(written(rig, satlock.outage, name))
    rig.deliver(first)
    assert rig.actions().count("acknowledge") == 1 and rig.truth().refusals == {"stale": 1}


def test_a_request_for_one_satellite_does_nothing_on_another(new_rig):
    lead, trail = new_rig(satellite="Lead"), new_rig(satellite="Trail")
    shutil.rmtree(trail.keys)
    shutil.copytree(lead.keys, trail.keys)
    trail.restart()
    lead.exchange()
    trail.deliver(written(lead, satlock.acknowledge))
    assert not trail.actions() and trail.truth().refusals == {"wrong-satellite": 1}
    with pytest.raises(InputError, match="give --satellite Lead"):
        satlock.upload(STEADY, lead.to, key=lead.key)
    trail.ground = lead.ground
    trail.bring_down()
    with pytest.warns(SatlockWarning, match=r"more than one controller \(Lead, Trail\)"):
        assert lead.status().satellite == "Lead"


def test_a_plan_can_be_cancelled_across_spools_before_it_has_gone_up(new_rig):
    one, other = new_rig(), new_rig()
    shutil.rmtree(other.keys)
    shutil.copytree(one.keys, other.keys)
    other.restart()
    for rig in one, other:
        satlock.upload(STEADY, rig.to, key=one.key)
    reply = satlock.cancel(name_of(STEADY), [one.to, other.to], key=one.key)
    assert [outcome.result for outcome in reply.outcomes] == ["queued"] * 2
    for rig in one, other:
        rig.deliver(rig.take_up())
        assert rig.actions() == ["upload", "cancel"]


def test_two_spools_on_the_ground_are_ordered_by_their_clocks_though_one_was_once_wrong(rig):
    with mock.patch("satlock_core.spool.ground.now_ms", lambda: now_ms() + DAY_MS):
        rig.deliver(written(rig, satlock.outage, "B"))
    older = written(rig, satlock.outage, "A", clear=True)
    other = rig.ground.with_name("other")
    with mock.patch("satlock_core.spool.ground.now_ms", lambda: now_ms() + 1000):
        satlock.outage("A", f"spool:{other}", key=rig.key)
    with mock.patch("satlock_controller.service.precedence.now_ms", lambda: now_ms() + 1000):
        rig.deliver({path.name: path.read_bytes() for path in files(other / "up")})
    rig.deliver(older)
    assert ("A", 0) in outages(rig)


def test_a_refusal_is_shown_however_many_answers_follow_it(rig):
    for name in "Typo", *"ABCABC":
        satlock.outage(name, rig.to, key=rig.key)
    rig.exchange()
    assert rig.states() == ["refused", *["done"] * 5]


def test_a_second_controller_cannot_use_the_same_spool(rig, tmp_path):
    with pytest.raises(SatlockError, match="another controller is using"):
        MemoryController(replace(rig.settings, state=tmp_path / "second"), rig.keys)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("carrier", ["takes the files", "copies all", "copies each name once"])
def test_an_upload_in_small_files_gets_through_a_bad_carrier(
    new_rig, high_plan, monkeypatch, carrier, seed
):
    monkeypatch.setattr(uplink, "_RENAME_MS", -1)
    rig, rng, names = new_rig(spool_bytes=1024), random.Random(seed), set()
    plan = high_plan.moved(at(1000), high_plan.mission.slot_ms)
    satlock.upload(plan, rig.to, key=rig.key, spool_bytes=1024)
    assert len(files(rig.ground / "up")) > 5

    def carry(source, destination):
        for path in files(source):
            data = path.read_bytes()
            assert len(data) <= 1024
            if rng.random() > 0.2 and not (carrier.endswith("once") and path.name in names):
                (destination / path.name).write_bytes(data[: 500 if rng.random() < 0.2 else None])
            names.add(path.name)
            if carrier == "takes the files":
                path.unlink()

    ground = GroundSpool(rig.to, read_credentials(rig.key))
    for _ in range(300):
        carry(rig.ground / "up", rig.board / "up")
        if rng.random() < 0.1:
            rig.restart()
        say(rig.controller, m.Tick(time_ms=rig.controller.service.now_ms + 60_000))
        rig.attend()
        carry(rig.board / "down", rig.ground / "down")
        ground.tend()
        if ground.requests()[0].state != "unanswered":
            break
    assert ground.requests()[0].state == "done"
    assert rig.actions() == ["upload"] and rig.truth().plan.id == name_of(plan)
    assert not files(rig.settings.state / "spooled")


class Killed(BaseException):
    pass


STEPS = [
    (held.HeldRequests, "add"),
    (board.ServiceLine, "ask"),
    (spooled.SpoolRecords, "add"),
    (held.HeldRequests, "discard"),
    (board.Publisher, "publish"),
    (board.UpFolder, "sweep"),
]


@pytest.mark.parametrize("when", ["before", "after"])
@pytest.mark.parametrize(("owner", "step"), STEPS)
@pytest.mark.parametrize("action", ["acknowledge", "upload"])
def test_a_kill_at_any_step_leaves_a_request_done_once_and_answered(rig, action, owner, step, when):
    taken = written(
        rig, *((satlock.upload, NEWER) if action == "upload" else [satlock.acknowledge])
    )
    original = getattr(owner, step)

    def dying(*arguments, **options):
        if when == "after":
            original(*arguments, **options)
        raise Killed

    with mock.patch.object(owner, step, dying), pytest.raises(Killed):
        rig.deliver(taken)
    rig.restart()
    rig.bring_down()
    assert rig.states()[-1] == "unanswered" or rig.actions() == ["upload", action]
    rig.deliver({})
    rig.deliver(taken)
    rig.exchange()
    assert rig.actions() == ["upload", action] and rig.states() == ["done", "done"]


def test_on_a_full_disk_an_outage_holds_at_once_and_is_answered_when_it_is_stored(rig, monkeypatch):
    monkeypatch.setattr(requests, "_RETRY_S", 0)
    taken, database = written(rig, satlock.outage, "A"), rig.controller.service.ledger.database
    database.read("PRAGMA query_only = ON")
    with mock.patch.object(held.HeldRequests, "_store", side_effect=OSError(28, "full")):
        with pytest.raises(NotDurable), database.writing():
            pass
        rig.deliver(taken)
    rig.bring_down()
    assert outages(rig) == {("A", 0)} and rig.states()[-1] == "unanswered"
    database.read("PRAGMA query_only = OFF")
    rig.exchange()
    assert rig.actions() == ["upload", "outage"] and rig.states()[-1] == "done"


def test_the_grounds_folders_stay_bounded_when_nothing_is_carried(rig, monkeypatch):
    monkeypatch.setattr(limits, "SPOOL_REQUESTS", 3)
    for issued in range(5):
        satlock.upload(replace(NEWER, issued_ms=issued), rig.to, key=rig.key)
    satlock.outage("A", rig.to, key=rig.key)
    assert rig.states() == ["done", *["replaced"] * 4, "unanswered", "unanswered"]
    assert len(files(rig.ground / "up")) == 2
    satlock.outage("B", rig.to, key=rig.key)
    with pytest.raises(SatlockError, match=r"3 requests .* have no answer"):
        satlock.outage("C", rig.to, key=rig.key)
    monkeypatch.setattr(uplink, "now_ms", lambda: now_ms() + 8 * DAY_MS)
    assert rig.states()[-3:] == ["expired"] * 3 and not files(rig.ground / "up")
