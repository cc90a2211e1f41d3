"""The operator's commands, given the addresses of three controllers on board."""

import contextlib
import re
import threading
from dataclasses import replace
from pathlib import Path

import pytest

import satlock
from compatibility.released import V2
from compatibility.wire import released_controller
from satlock.flights.ground_segment import GroundSegment
from satlock_controller.service.settings import Settings
from satlock_core.wire import messages as m
from satlock_core.wire.addresses import split_addresses
from satlock_core.wire.client import ask_status
from served import served
from support import wait_for
from talking import say

NAMES = "Lead", "Middle", "Tail"


@pytest.fixture(scope="module")
def plan():
    return GroundSegment.of(Path(__file__).parents[1] / "cases/convoy.toml", gap=0.2).first_plan()


class Convoy(dict):
    """Each satellite's controller, by name."""

    @property
    def to(self):
        return ",".join(one.address for one in self.values())

    def each(self, field):
        return [getattr(ask_status(one.wire), field) for one in self.values()]


@pytest.fixture
def idle(tmp_path):
    with contextlib.ExitStack() as stack:
        yield Convoy(
            (name, stack.enter_context(served(Settings(tmp_path / name, "plan", clock="bench", satellite=name))))
            for name in NAMES
        )  # fmt: skip


@pytest.fixture
def fleet(idle, plan):
    satlock.upload(plan, idle.to)
    for one in idle.values():
        say(one.wire, m.Tick(time_ms=plan.mission.start_ms - 1))
    return idle


@pytest.fixture
def silence(monkeypatch):
    def stop_answering(controller):
        monkeypatch.setattr("satlock.api.remote.TIMEOUT_S", 1.0)
        controller.answering.clear()

    return stop_answering


def hold_a_report(fleet, name, plan, number=1):
    report = m.Report(
        satellite=name, time_ms=plan.mission.start_ms - 1000 * number, relay="stored",
        target="Graz", detections=30, qber=0.01, secret_bits=10,
    )  # fmt: skip
    assert say(fleet[name].wire, report)[0].held == "unordered"


def test_a_list_of_addresses_is_read_in_one_way():
    assert split_addresses("tcp://a:1, tcp://b:2,tcp://a:1") == ["tcp://a:1", "tcp://b:2"]
    assert split_addresses(["ipc:///x,y,ipc:///z", "tcp://a:1"]) == [
        "ipc:///x,y",
        "ipc:///z",
        "tcp://a:1",
    ]
    for bad in "tcp://127.0.0.1:5555,5556", "tcp://127.0.0.1:5555,", []:
        with pytest.raises(satlock.InputError, match="tcp://127"):
            split_addresses(bad)


def test_each_controller_gets_its_own_part_of_a_plan(idle, plan, cli, tmp_path):
    satlock.save_plan(plan, tmp_path / "convoy.plan")
    with pytest.warns(satlock.SatlockWarning, match="no address was given for Tail"):
        satlock.upload(plan, [idle["Lead"].address, idle["Middle"].address])
    sent = cli("upload", "convoy.plan", "--to", idle.to, "--json")
    assert sent.code == 0 and sent.json()["accepted"]
    outcomes = sent.json()["controllers"]
    assert [one["satellite"] for one in outcomes] == list(NAMES)
    assert [one["detail"] == "it was already there" for one in outcomes] == [True, True, False]
    assert len({held.id for held in idle.each("plan")}) == 3
    alone = satlock.upload(plan, idle["Tail"].address, satellite="Tail")
    assert alone == "it was already there"


def test_parts_carry_the_plans_reservations_which_a_file_makes_firm(idle, plan, tmp_path):
    def uploaded():
        files = (tmp_path / "Tail/uploads").glob(ask_status(idle["Tail"].wire).plan.id + "*")
        return satlock.load_plan(next(files)).sharing

    satlock.upload(plan, idle.to)
    assert uploaded().listed and not uploaded().firm
    satlock.upload(plan, idle.to, reservations=tmp_path / "reserved.json")
    assert uploaded().listed and uploaded().firm
    with pytest.raises(satlock.InputError, match="--reservations goes with"):
        satlock.upload(plan, idle["Tail"].address, reservations=tmp_path / "reserved.json")


def test_a_named_satellite_alone_gets_its_part(idle, plan):
    reply = satlock.upload(plan, idle.to, satellite="Middle")
    assert [one.result for one in reply.outcomes] == ["skipped", "done", "skipped"]
    assert [bool(held) for held in idle.each("plan")] == [False, True, False]


def test_an_upload_waits_for_one_satellite_and_holds_up_no_other(idle, plan):
    idle["Lead"].answering.clear()
    replies = []
    sending = threading.Thread(
        target=lambda: replies.append(satlock.upload(plan, idle.to, timeout_s=1, wait_s=60))
    )
    sending.start()
    try:
        wait_for(lambda: all(ask_status(idle[name].wire).plan for name in NAMES[1:]))
    finally:
        idle["Lead"].answering.set()
        sending.join()
    assert [one.result for one in replies[0].outcomes] == ["done"] * 3


def test_a_controller_on_the_ground_is_given_no_part(idle, plan, tmp_path):
    with served(Settings(tmp_path / "ground", "plan", clock="bench")) as ground:
        with pytest.raises(satlock.FleetError, match="on board no satellite") as raised:
            satlock.upload(plan, f"{idle.to},{ground.address}")
        assert ask_status(ground.wire).plan is None
    assert [one.result for one in raised.value.outcomes] == ["done", "done", "done", "failed"]


def test_a_released_controller_is_not_guessed_to_be_on_board(idle, plan):
    with (
        released_controller(V2, "contacts-resumed") as released,
        pytest.raises(satlock.FleetError, match=r"earlier release.*--satellite NAME"),
    ):
        satlock.upload(plan, [idle.to, released])
    assert all(idle.each("plan"))


def test_an_outage_goes_to_all_that_know_the_name(fleet, cli):
    assert cli("outage", "Graz", "--to", fleet.to).out.count("Graz is out of service") == 3
    ended = cli("outage", "Tail", "--to", fleet.to)
    assert ended.code == 0
    assert re.findall(r"(?m)^(\w+): (\w+) at", ended.out) == list(
        zip(("Skipped", "Skipped", "Done"), NAMES, strict=True)
    )
    assert [len(outages) for outages in fleet.each("outages")] == [1, 1, 2]
    unknown = cli("outage", "Gratz", "--to", fleet.to)
    assert unknown.code == 2 and "did you mean 'Graz'" in unknown.err
    satlock.outage("Graz", fleet.to, clear=True)
    assert [len(outages) for outages in fleet.each("outages")] == [0, 0, 1]


def test_a_silent_controller_keeps_an_outage_from_no_other(fleet, silence, cli):
    silence(fleet["Lead"])
    ended = cli("outage", "Graz", "--to", fleet.to, "--json")
    assert ended.code == 1 and fleet["Lead"].address in ended.err
    assert [one["result"] for one in ended.json()["controllers"]] == ["failed", "done", "done"]
    assert not ended.json()["done"]
    shown = cli("status", "--to", fleet.to, "--timeout", 1)
    assert shown.code == 1 and f"NO ANSWER    {fleet['Lead'].address}" in shown.out
    assert "Outage       Graz" in shown.out
    fleet["Lead"].answering.set()
    assert [len(outages) for outages in fleet.each("outages")] == [0, 1, 1]
    assert "Outage       Graz, but NOT at Lead\n" in cli("status", "--to", fleet.to).out


def test_the_id_of_any_part_cancels_that_plan_everywhere_and_no_other(fleet, plan, silence):
    mission = plan.mission
    later = replace(plan.moved(mission.end_ms, mission.slot_ms), issued_ms=plan.issued_ms + 1)
    first = satlock.status(fleet["Middle"].address).plan
    satlock.upload(later, fleet.to)
    with pytest.raises(satlock.InputError, match="does not name one plan"):
        satlock.cancel("zzzz", fleet.to)
    silence(fleet["Tail"])
    with pytest.raises(satlock.FleetError) as raised:
        satlock.cancel(first.id[:6].upper(), fleet.to)
    assert [one.result for one in raised.value.outcomes] == ["done", "done", "failed"]
    fleet["Tail"].answering.set()
    assert [len(waiting) for waiting in fleet.each("waiting")] == [1, 1, 2]
    reply = satlock.cancel(satlock.status(fleet["Tail"].address).plan.id, fleet.to)
    assert [one.result for one in reply.outcomes] == ["skipped", "skipped", "done"]
    assert {held.start_ms for held in fleet.each("plan")} == {mission.end_ms}


def test_a_notices_number_never_acts_on_another_controller(fleet, plan, silence, cli):
    def waiting():
        return [[one.number for one in notices] for notices in fleet.each("unacknowledged")]

    for name, number in ("Lead", 1), ("Lead", 2), ("Lead", 3), ("Tail", 1):
        hold_a_report(fleet, name, plan, number)
    assert cli("acknowledge", 2, "--to", fleet.to).code == 0
    assert cli("acknowledge", 1, "--satellite", "Lead", "--to", fleet.to).code == 0
    repeated = cli("acknowledge", 1, "--to", fleet.to)
    assert repeated.code == 2 and re.search("Lead at .* or Tail at .*--satellite", repeated.err)
    assert "none of these" in cli("acknowledge", 9, "--to", fleet.to).err
    assert "did you mean 'Tail'" in cli("acknowledge", "--satellite", "tail", "--to", fleet.to).err
    assert waiting() == [[3], [], [1]]
    silence(fleet["Middle"])
    with pytest.raises(satlock.InputError, match="no answer"):
        satlock.acknowledge(fleet.to, numbers=[3])
    fleet["Middle"].answering.set()
    satlock.acknowledge(fleet.to)
    assert waiting() == [[], [], []]


def test_held_reports_are_listed_by_controller_and_ruled_on_at_one(fleet, plan, cli):
    for name in "Lead", "Tail":
        hold_a_report(fleet, name, plan)
    assert re.findall(r"(?m)^(\w+) +1 ", cli("reports", "--to", fleet.to).out) == ["Lead", "Tail"]
    assert cli("reports", "--accept", 1, "--to", fleet.to).code == 2
    assert cli("reports", "--reject", 1, "--satellite", "Tail", "--to", fleet.to).code == 0
    rows = cli("ledger", "--to", fleet.to, "--table", "held", "--json").json()
    assert [(row["on_board"], row["state"]) for row in rows] == [
        ("Lead", "held"),
        ("Tail", "rejected"),
    ]
    twice = f"{fleet.to},{fleet['Lead'].address.replace('127.0.0.1', 'localhost')}"
    with pytest.raises(satlock.InputError, match="both on board Lead"):
        satlock.ledger(twice)
