"""Devices and state folders of every release work with today's controller."""

import pytest

import satlock
from compatibility.released import V1, V2, assert_keeps, folder_copy, plan_fields, values
from compatibility.wire import (
    REPLY_TYPES,
    REQUEST_TYPES,
    assert_answers_as_recorded,
    connect,
    daemon,
    decode,
    encode,
    last_answers,
    recording,
)

FLIGHTS = values(V2, "flights")

EMPTIED = {"type": "timeline", "name": "Borowiec", "contacts": []}
WITHDRAWN = {
    "contacts": {90: lambda _: [EMPTIED, {"type": "done"}]},
    "contacts-resumed": {4: lambda old: [*old[:4], old[4] | EMPTIED, *old[5:]]},
}
"""Release 0.2.0 left Borowiec a contact in its outage until the next slot. It now goes at once."""


@pytest.mark.parametrize("relay", ["live", "stored"])
def test_version_1_messages_get_the_same_answers(relay, tmp_path):
    with daemon(tmp_path / "state", "--policy", "greedy") as address, connect(address) as ask:
        assert_answers_as_recorded(ask, V1, relay)


@pytest.mark.parametrize(
    ("release", "names"),
    [(V1, ["stored"]), (V2, [*FLIGHTS, "contacts-resumed", "supply-in-slots"])],
    ids=["v1", "v2"],
)
def test_the_recordings_hold_every_released_type_of_message(release, names):
    assert {kind for name in names for kind in last_answers(release, name)} == REQUEST_TYPES[
        release
    ]
    answers = (replies for name in names for _, replies in recording(release, name))
    sent = {decode(reply)["type"] for replies in answers for reply in replies}
    assert sent == REPLY_TYPES[release]


def test_a_state_folder_resumes_and_counts_a_late_report_but_no_repeat(tmp_path):
    state, released = folder_copy(V1, "state", tmp_path), values(V1, "state")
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
    state = folder_copy(V1, "state", tmp_path)
    with daemon(state) as address, connect(address) as ask:
        # The release read "running" after a restart, although it had heard from no device.
        assert_answers_as_recorded(ask, V1, "resumed", {n: {"mode": "degraded"} for n in (0, 2, 4)})


@pytest.mark.parametrize("name", FLIGHTS)
def test_the_devices_of_a_contact_mission_get_the_same_answers(name, tmp_path):
    with daemon(tmp_path / "state", *FLIGHTS[name]["flags"]) as address, connect(address) as ask:
        assert_answers_as_recorded(ask, V2, name, mended=WITHDRAWN.get(name))


@pytest.mark.parametrize("name", FLIGHTS)
def test_a_state_left_in_mid_contact_flies_on_and_then_replays(name, tmp_path):
    state = folder_copy(V2, f"{name}-state", tmp_path)
    with daemon(state, *FLIGHTS[name]["flags"]) as address, connect(address) as ask:
        resumed = f"{name}-resumed"
        assert_answers_as_recorded(ask, V2, resumed, mended=WITHDRAWN.get(resumed))
    replay = satlock.replay(state)
    assert (replay.slots, replay.difference) == (FLIGHTS[name]["slots"], None)


def test_each_type_that_a_controller_sends_is_decoded_and_a_supply_plan_of_slots_flies(tmp_path):
    """A controller forbids its own types of message, and would call an unreadable one malformed."""
    with daemon(tmp_path / "state", "--policy", "plan") as address, connect(address) as ask:
        assert_answers_as_recorded(ask, V2, "supply-in-slots")
        assert_answers_as_recorded(ask, V2, "echoes")


def test_a_plan_is_cut_down_to_one_satellite_as_before(tmp_path):
    with daemon(tmp_path / "state", "--satellite", "Tail") as address:
        satlock.upload(V2 / "radio.plan", address, satellite="Tail", wait_s=1)
    (uploaded,) = (tmp_path / "state" / "uploads").iterdir()
    assert_keeps(plan_fields(V2 / "one-satellite.plan"), plan_fields(uploaded))
