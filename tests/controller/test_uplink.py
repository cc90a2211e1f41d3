import re
import tomllib
import zlib
from pathlib import Path

import numpy as np
import pytest

import satlock
from satlock.flights.controller_process import ControllerProcess
from satlock_controller.service.settings import Settings
from satlock_core import limits
from satlock_core.files.codec import pack_for_compression, unpack
from satlock_core.plan.plan_file import decode_plan, encode_plan
from satlock_core.plan.rounding import rounded
from satlock_core.wire import messages as m
from satlock_core.wire.chunks import ChunkSize
from satlock_core.wire.client import NoAnswer, content_id, request, send_upload
from satlock_hil.faults.slow_link import SlowLink
from talking import say

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def week():
    return satlock.plan(ROOT / "tests/cases/europe.toml", gap=0.2)


class Tapped:
    """A link that notes each chunk, and goes dead after `most` of them."""

    def __init__(self, controller, most=10**6, *, released=False):
        self.controller, self.most, self.released, self.chunks = controller, most, released, []

    def exchange(self, frames):
        if len(self.chunks) >= self.most:
            raise NoAnswer("no answer")
        self.chunks.append(m.decode(frames[0]))
        replies = map(m.decode, self.controller.exchange(frames))
        hidden = {"takes_compressed": False} if self.released else {}
        return [m.encode(reply.model_copy(update=hidden)) for reply in replies]


def test_a_week_crosses_a_slow_link_that_is_cut_twice(week, tmp_path, cli):
    satlock.save_plan(week, tmp_path / "week.plan")
    with (
        ControllerProcess(Settings(tmp_path / "state", clock="bench")) as daemon,
        SlowLink(int(daemon.address.rpartition(":")[2]), 960_000, (20_000, 50_000), 1.3) as link,
    ):
        patience = "--timeout", 0.5, "--wait", 60
        sent = cli(
            "upload",
            "week.plan",
            "--to",
            link.address,
            "--satellite",
            *week.mission.satellites,
            *patience,
        )
        assert (sent.code, link.cuts) == (0, 2) and "Waiting for the link" in sent.err
        assert satlock.status(daemon.address).waiting[0].digest == week.mission.digest


def test_a_rounded_week_is_small_and_close(week):
    data = encode_plan(rounded(week))
    passes, exact = decode_plan(data).mission.passes, week.mission.passes
    assert len(data) < 80_000
    np.testing.assert_allclose(passes.counts, exact.counts, rtol=2**-17, atol=0)
    np.testing.assert_allclose(passes.look_deg, exact.look_deg, rtol=0, atol=1 / 32)


@pytest.mark.parametrize("shape", [(100,), (100, 1), (64, 3), (70, 2, 2), (3, 2), (0, 4)])
def test_packing_for_compression_loses_nothing(shape):
    rng = np.random.default_rng(0)
    for array in (rng.normal(size=shape), rng.integers(-(2**63), 2**63, shape)):
        before, back = array.copy(), unpack(pack_for_compression(array))
        assert back.dtype == array.dtype and back.flags.carray
        assert np.array_equal(back, before) and np.array_equal(array, before)


@pytest.mark.parametrize("damaged", [False, True])
def test_an_upload_resumes_after_a_restart(in_memory, high_plan, tmp_path, damaged):
    controller, data = in_memory(), encode_plan(high_plan)
    with pytest.raises(NoAnswer, match="to resume"):
        send_upload(Tapped(controller, most=2), data)
    (part,) = (tmp_path / "state/incoming").iterdir()
    held = part.stat().st_size
    controller.crash([], 0)
    if damaged:
        part.write_bytes(bytes(held))
        with pytest.raises(m.Refused, match=r"checksum|decompressed"):
            send_upload(controller, data)
    assert "starts at" in send_upload(link := Tapped(controller), data)
    assert link.chunks[1].offset == (0 if damaged else held) and held and not part.exists()


def test_only_two_abandoned_uploads_are_kept(in_memory, tmp_path):
    controller = in_memory()
    for digit in "1234":
        request(controller, m.Chunk(sha256=digit * 64, size=9, offset=0, data=b"a"), m.UploadState)
    assert sorted(path.name[0] for path in (tmp_path / "state/incoming").iterdir()) == ["3", "4"]


@pytest.mark.parametrize("released", [False, True])
def test_chunks_are_compressed_only_if_the_controller_offers(in_memory, high_plan, released):
    link, data = Tapped(in_memory(), released=released), encode_plan(high_plan)
    assert "starts at" in send_upload(link, data)
    sent = sum(len(chunk.data) for chunk in link.chunks)
    assert sent == len(data) if released else sent < len(data) / 2


@pytest.mark.parametrize(
    "data",
    [b"junk", zlib.compress(b"abc")[:-2], zlib.compress(bytes(limits.CHUNK_BYTES + 1))],
    ids=["junk", "short", "long"],
)
def test_a_bad_compressed_chunk_is_refused(in_memory, data):
    chunk = m.Chunk(sha256=content_id(data), size=10**6, offset=0, data=data, compressed=True)
    assert say(in_memory(), chunk)[0].reason == "corrupt"


@pytest.mark.parametrize(
    ("bytes_per_s", "settled"), [(150, 450), (1200, 3600), (1e7, limits.CHUNK_BYTES)]
)
def test_chunks_settle_at_what_the_link_carries_whatever_its_delay(bytes_per_s, settled):
    size = ChunkSize(3.0)
    size.note_reply(0, 4.0)
    for _ in range(6):
        size.note_reply(size.bytes, 4.0 + size.bytes / bytes_per_s)
    assert size.bytes == pytest.approx(settled, abs=1)


def test_a_board_takes_the_versions_that_a_full_install_does():
    board = re.findall(r"(?m)^\w.*", (ROOT / "controller/deploy/requirements.txt").read_text())
    full = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert set(board) < set(full)


def test_a_missing_package_is_named_in_one_line(cli, monkeypatch):
    monkeypatch.setattr("satlock.api.remote.Connection", lambda *_: __import__("absent.part"))
    failed = cli("status", "--to", "tcp://127.0.0.1:1")
    assert failed.code == 1 and re.fullmatch(r"error: this command needs absent, .*\n", failed.err)
