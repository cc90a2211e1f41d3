import contextlib
import hashlib
import zlib
from dataclasses import replace

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from satlock_controller.bridges.cloudwatcher import BadReply, parse_reply
from satlock_core import limits
from satlock_core.errors import InputError
from satlock_core.files.codec import pack, unpack
from satlock_core.plan.plan_file import decode_plan, encode_plan
from satlock_core.wire.messages import Refused, Report, decode, encode
from satlock_core.wire.serial_frames import Deframer, frame
from satlock_hil.devices.cloudwatcher import CloudWatcher
from support import plan_of, random_mission

REPORT = Report(
    satellite="S", time_ms=1, relay="live", target="A-B", detections=9, qber=0.01, secret_bits=4
)
VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.text(max_size=5)
    | st.binary(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=3)
    ),
    max_leaves=5,
)


@pytest.fixture(scope="module")
def plan():
    return plan_of(random_mission(1, "stored", slots=6)[0])


def sealed(body):
    return body + zlib.crc32(body).to_bytes(4, "big")


def test_a_plan_survives_its_file(plan):
    loaded = decode_plan(encode_plan(plan))
    assert encode_plan(loaded) == encode_plan(plan)
    assert loaded.pairings == plan.pairings
    assert loaded.mission.digest == plan.mission.digest


@given(st.data())
def test_a_cut_or_flipped_plan_is_refused(plan, data):
    whole = bytearray(encode_plan(plan))
    place = data.draw(st.integers(0, len(whole) - 1))
    with pytest.raises(InputError):
        decode_plan(bytes(whole[:place]))
    whole[place] ^= data.draw(st.integers(1, 255))
    with pytest.raises(InputError):
        decode_plan(bytes(whole))


@given(st.data(), VALUES | st.sampled_from([np.zeros(3), np.zeros((2, 2), int), np.array(np.nan)]))
def test_nonsense_under_a_good_checksum_raises_only_an_input_error(plan, data, value):
    body = node = unpack(pack(plan))
    key = data.draw(st.sampled_from(sorted(node)))
    while isinstance(node[key], dict) and data.draw(st.integers(0, 5)):
        node = node[key]
        key = data.draw(st.sampled_from(sorted(node)))
    node[key] = value
    packed = pack(body)
    try:
        loaded = decode_plan(pack(("satlock-plan", 1, hashlib.sha256(packed).digest(), packed)))
    except InputError as error:
        assert "not valid" in str(error)
    else:
        assert loaded.mission.slots == plan.mission.slots


def test_an_index_out_of_range_never_reaches_a_kernel(plan):
    table = replace(plan.mission.options, satellites=plan.mission.options.satellites + 50)
    with pytest.raises(InputError, match="satellites"):
        decode_plan(encode_plan(replace(plan, mission=replace(plan.mission, options=table))))


def test_a_later_format_asks_for_an_upgrade():
    with pytest.raises(InputError, match="upgrade"):
        decode_plan(pack(("satlock-plan", 99, b"", b"")))


def test_every_single_flipped_bit_in_a_message_is_caught():
    whole = encode(REPORT)
    assert decode(whole) == REPORT
    for bit in range(8 * len(whole)):
        damaged = bytearray(whole)
        damaged[bit // 8] ^= 1 << bit % 8
        with pytest.raises(Refused, match="garbled"):
            decode(bytes(damaged))


@pytest.mark.parametrize(
    "change",
    [
        {"qber": float("nan")},
        {"secret_bits": -1},
        {"secret_bits": "4"},
        {"version": 2},
        {"type": "x"},
        {"target": msgpack.ExtType(1, b"x")},
    ],
)
def test_a_message_with_a_bad_field_is_refused(change):
    with pytest.raises(Refused):
        decode(sealed(msgpack.packb({"version": 1, **REPORT.model_dump(), **change})))


@given(st.lists(st.binary(min_size=1), max_size=5), st.binary(), st.integers(1, 9))
def test_frames_come_through_any_cutting_and_after_any_noise(messages, noise, size):
    line, deframer = noise + b"".join(map(frame, messages)), Deframer()
    found = [
        one
        for start in range(0, len(line), size)
        for one in deframer.feed(line[start : start + size])
    ]
    assert found[len(found) - len(messages) :] == messages


def test_an_endless_frame_is_dropped_and_the_next_is_read():
    deframer = Deframer()
    assert deframer.feed(b"x" * (limits.SERIAL_FRAME_BYTES + 1)) == []
    assert deframer.feed(frame(b"next")) == [b"next"]


@given(st.binary())
def test_noise_on_a_cloudwatchers_line_does_not_spoil_the_next_reading(noise):
    with contextlib.suppress(BadReply):
        parse_reply(noise, b"!1")
    sensor = CloudWatcher()
    sensor.feed(noise)
    assert parse_reply(noise + sensor.feed(b"S") + sensor.feed(b"!"), b"!1") == -2250
