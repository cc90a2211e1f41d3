"""A kernel runs, in a real process, whatever state its cache is in."""

import os
import subprocess
import sys

SOURCE = """
from satlock_core.compiling import cache_is_writable, compiled

@compiled
def double(x):
    return 2 * x

print(double(21), bool(double.stats.cache_hits), cache_is_writable())
"""
FULL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (1, 1))\n"


def start(script, cache):
    folders = dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"), str(cache))
    ended = subprocess.run(
        [sys.executable, "-B", script], env=os.environ | folders, capture_output=True, text=True
    )
    assert ended.returncode == 0, ended.stderr
    return ended.stdout.strip(), "cannot be cached" in ended.stderr


def test_a_damaged_cache_file_is_compiled_again_and_replaced(write, tmp_path):
    script, cache = write("kernel.py", SOURCE), tmp_path / "cache"
    start(script, cache)
    (index,), (entry,) = cache.rglob("*.nbi"), cache.rglob("*.nbc")
    code = entry.read_bytes()
    zeroed = code[:500] + bytes(500) + code[1000:]
    for path, damaged in ((index, b""), (entry, b""), (entry, zeroed)):
        path.write_bytes(damaged)
        assert start(script, cache) == ("42 False True", False)
    assert start(script, cache) == ("42 True True", False)


def test_with_no_writable_folder_it_compiles_and_warns(write):
    blocked = write("__pycache__", "a file, so that not even root can make the folder")
    assert start(write("kernel.py", SOURCE), blocked) == ("42 False False", True)


def test_on_a_full_disk_it_compiles_and_warns(write, tmp_path):
    script = write("kernel.py", FULL_DISK + SOURCE)
    assert start(script, tmp_path / "cache") == ("42 False False", True)
