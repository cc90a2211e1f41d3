"""Devices and state folders of release 0.1.0 work with today's controller."""

import shutil

import pytest

from compatibility.released import V1, assert_keeps, values
from compatibility.wire import (
    REPLY_TYPES,
    REQUEST_TYPES,
    assert_answers_as_recorded,
    connect,
    daemon,
    decode,
    encode,
    recording,
)


@pytest.mark.parametrize("relay", ["live", "stored"])
def test_version_1_messages_get_the_same_answers(relay, tmp_path):
    with daemon(tmp_path / "state", "--policy", "greedy") as address, connect(address) as ask:
        assert_answers_as_recorded(ask, f"{relay}.exchange")


def test_the_recording_holds_every_released_type_of_message():
    answered = [
        (request, replies)
        for request, replies in recording("stored.exchange")
        if decode(replies[0])["type"] != "refusal"
    ]
    assert {decode(request)["type"] for request, _ in answered} == REQUEST_TYPES
    replies = (reply for _, replies in recording("stored.exchange") for reply in replies)
    assert {decode(reply)["type"] for reply in replies} == REPLY_TYPES


def test_a_state_folder_resumes_and_counts_a_late_report_but_no_repeat(tmp_path):
    state, released = shutil.copytree(V1 / "state", tmp_path / "state"), values("state")
    with daemon(state) as address, connect(address) as ask:

        def status():
            return decode(ask(encode({"type": "status-request", "pools": True}))[0])

        def bits_in():
            return sum(pool["in_bits"] for pool in status()["pools"])

        assert_keeps(released["status"], status())
        expected = bits_in() + released["late"]["secret_bits"]
        for name in ("late", "repeated", "late"):
            replies = ask(encode({"type": "report", **released[name]}))
            assert [decode(reply)["type"] for reply in replies] == ["receipt"]
            assert bits_in() == expected


def test_a_state_folder_goes_on_commanding_into_its_waiting_plan(tmp_path):
    state = shutil.copytree(V1 / "state", tmp_path / "state")
    with daemon(state) as address, connect(address) as ask:
        # The release read "running" after a restart, although it had heard from no device.
        assert_answers_as_recorded(
            ask, "resumed.exchange", {n: {"mode": "degraded"} for n in (0, 2, 4)}
        )
