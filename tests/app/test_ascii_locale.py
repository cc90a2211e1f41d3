"""Users' names may have any letters, whatever the locale can encode."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from satlock.flights.child_process import COMMAND

ASCII = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}


def in_ascii_locale(folder, *command):
    return subprocess.run(command, cwd=folder, env=ASCII, capture_output=True, encoding="ascii")


def test_a_command_understands_accents_in_its_arguments(tmp_path):
    done = in_ascii_locale(
        tmp_path,
        *COMMAND,
        "keygen",
        "zürich",
        "--role",
        "sensor",
        "--for",
        "Zürich",
        "--dir",
        "clés",
    )
    assert done.returncode == 0, done.stderr
    assert 'speaks_for = ["Zürich"]' in (tmp_path / "clés/zürich.key").read_text("utf-8")


def test_an_argument_that_is_not_text_is_refused(cli):
    done = cli("keygen", "a", "--role", "sensor", "--for", "Z\udcfcrich", "--dir", "keys")
    assert done.code == 2 and "rename it" in done.err


LIBRARY = r"""
import sys
from pathlib import Path
from pathlib import Path
from satlock.flights.child_process import child
from satlock_core.files.reading import read_text, resolve
from satlock_core.files.system_names import as_utf8
from satlock_core.station.outbox import Outbox, delivery_path
from satlock_core.wire.keys import generate_keys

name = "Z\xfcrich"
assert sys.getfilesystemencoding() == "ascii"
assert read_text(resolve(f"{name}.csv", Path()), 100) == "found"
outbox, path = Outbox(Path("out")), delivery_path(name, "\u58a8\u5b50", 1, ".key")
outbox.draft(path, b"key")
outbox.publish(path)
generate_keys("keys", name, "sensor", [name])
with child([sys.executable, "-c", "import sys; print(ascii(sys.argv[1]))", as_utf8(name)], None) as one:
    assert one.stdout.read().decode().strip() == ascii(name)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere file names are always UTF-8")
def test_the_library_puts_names_in_paths_and_arguments_as_utf8(tmp_path, write):
    write("Zürich.csv", "found")
    done = in_ascii_locale(tmp_path, sys.executable, "-c", LIBRARY)
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "out/Zürich/墨子-1.key").read_bytes() == b"key"
    assert (tmp_path / "keys/Zürich.key").is_file()


def test_a_controller_flies_on_board_a_satellite_with_an_accent(tmp_path, write):
    released = Path(__file__).parents[1] / "compatibility/v2/scenarios/contacts.toml"
    text = released.read_text("utf-8").replace("Lead", "Étoile").replace("Graz", "Zürich")
    write("été.toml", text.replace("[constellation]", '[constellation]\nexclude = "Tail"'))
    options = "--onboard", "--weather", "clear", "--policy", "plan", "--out", "résultat"
    done = in_ascii_locale(tmp_path, *COMMAND, "run", "été.toml", *options)
    assert "Verdict: pass" in done.stdout, done.stderr
    assert "Étoile" in (tmp_path / "résultat/contacts.csv").read_text("utf-8")
