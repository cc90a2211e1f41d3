"""What `conform` cannot see of examples/terminal.py."""

import ast
import hashlib
import sys
from pathlib import Path
from types import SimpleNamespace

import msgpack
import pytest

import terminal as example
from satlock_core import limits
from satlock_core.wire import messages as m

TASK = {"order": "5f0c", "start_ms": 1000, "end_ms": 9000, "setup_ms": 2000}
TASK |= {"relay": "stored", "target": "Graz", "reports": True}


def test_it_imports_only_the_standard_library_and_three_packages():
    nodes = list(ast.walk(ast.parse(Path(example.__file__).read_text())))
    names = [one.name for node in nodes if isinstance(node, ast.Import) for one in node.names]
    names += (node.module for node in nodes if isinstance(node, ast.ImportFrom))
    packages = {name.partition(".")[0] for name in names} - sys.stdlib_module_names
    assert packages == {"msgpack", "serial", "zmq"}


def test_a_block_is_the_hash_that_the_manual_gives(tmp_path):
    hardware = example.Hardware(100, tmp_path)
    hardware.begin(TASK, 1000)
    bits = hardware.end(TASK, 9050).bits
    assert 300 <= len(bits) <= 600
    whole = hashlib.shake_128(b"5f0c").digest(len(bits) // 8)
    assert (tmp_path / "Graz/5f0c.key").read_bytes().startswith(whole)


def test_each_part_of_a_long_inventory_fits_a_serial_frame(tmp_path):
    frames = []
    terminal = example.Terminal(
        "QUBE", SimpleNamespace(send=frames.append), None, tmp_path / "s", 1
    )
    report = {"target": "G" * 80, "time_ms": 5, "qber": 0.01}
    terminal.store.blocks["ab"] = {"report": report, "receipted": True, "bits": "1-" * 1000}
    terminal.send_inventory(7)
    parts = [m.decode(frame) for frame in frames]
    assert max(map(len, frames)) <= limits.SERIAL_FRAME_BYTES
    assert [(one.part, one.parts) for one in parts] == [(1, 3), (2, 3), (3, 3)]
    assert [run.offset_bits for one in parts for run in one.held] == list(range(0, 2000, 2))


def test_a_contact_goes_on_after_a_kill_and_is_reported_once(tmp_path, monkeypatch, capsys):
    frames = []

    def start(time_ms):
        monkeypatch.setattr(example, "now_ms", lambda: time_ms)
        link = SimpleNamespace(send=frames.append)
        return example.Terminal("QUBE", link, example.Hardware(100, None), tmp_path / "state", 1)

    first = start(1000)
    first.take_timeline({"revision": 1, "contacts": [TASK | {"station": "Graz"}]})
    first.fly(1000)
    start(4000).fly(9000)
    start(8000).fly(8000)  # its clock has gone back
    [report] = map(m.decode, frames)
    assert 150 <= report.secret_bits <= 300  # since it had to acquire again
    assert capsys.readouterr().out.count('"began"') == 1
    assert (tmp_path / "state").stat().st_mode & 0o077 == 0


@pytest.mark.parametrize("data", [b"", b"[mission]", msgpack.packb({"format": 2})])
def test_another_file_is_not_taken_for_its_state(tmp_path, data):
    (path := tmp_path / "state").write_bytes(data)
    with pytest.raises(ValueError, match=f"{path} is not a terminal's state"):
        example.Store.load(path)
