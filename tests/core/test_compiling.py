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
LINKED = """
import sys
from satlock_controller.decision.kernels import kernel

@kernel
def double(x):
    return 2 * x

@kernel
def quadruple(x):
    return double(double(x))

results = [globals()[name](1) for name in sys.argv[1:]]
print(*results, bool(double.stats.cache_hits), bool(quadruple.stats.cache_hits))
"""
FULL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (1, 1))\n"


def start(script, cache, *arguments):
    folders = dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"), str(cache))
    ended = subprocess.run(
        [sys.executable, "-B", script, *arguments],
        env=os.environ | folders,
        capture_output=True,
        text=True,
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


def test_an_index_that_still_unpickles_but_is_damaged_is_replaced(write, tmp_path):
    script, cache = write("kernel.py", SOURCE), tmp_path / "cache"
    start(script, cache)
    (index,) = cache.rglob("*.nbi")
    index.write_bytes(index.read_bytes().replace(b".nbc", bytes(4)))
    assert start(script, cache) == ("42 False True", False)
    assert start(script, cache) == ("42 True True", False)


def test_a_kernel_compiles_against_one_that_came_from_the_cache(write, tmp_path):
    script, cache = write("kernel.py", LINKED), tmp_path / "cache"
    assert start(script, cache, "double") == ("2 False False", False)
    assert start(script, cache, "double", "quadruple") == ("2 4 True False", False)
    assert start(script, cache, "quadruple") == ("4 False True", False)


def test_with_no_writable_folder_it_compiles_and_warns(write):
    blocked = write("__pycache__", "a file, so that not even root can make the folder")
    assert start(write("kernel.py", SOURCE), blocked) == ("42 False False", True)


def test_on_a_full_disk_it_compiles_and_warns(write, tmp_path):
    script = write("kernel.py", FULL_DISK + SOURCE)
    assert start(script, tmp_path / "cache") == ("42 False False", True)
