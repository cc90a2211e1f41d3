"""The files that earlier releases wrote, and ways to compare today's results with them.

These tests reach SATLOCK only through what its manual calls public.
"""

import functools
import json
import re
import shutil
import zlib
from datetime import datetime
from pathlib import Path

import msgpack
import numpy as np
import pytest

V1 = Path(__file__).with_name("v1")
V2 = Path(__file__).with_name("v2")
RELEASES = V1, V2
_FREE_TO_CHANGE = {"worst_cycle_ms", "overruns", "detail", "why"}  # timings and free text
_ARRAY_TYPES = {1: "<f8", 2: "<i8"}
_DIFFERENCED = 4


@functools.cache
def _all_values(release):
    return json.loads((release / "values.json").read_text("utf-8"))


def values(release, name):
    """Return one part of what a release gave when it wrote its files."""
    return _all_values(release)[name]


def each(name):
    """Return a test case for every entry of that part of every release's values."""
    return [
        pytest.param(release, entry, id=f"{release.name}-{entry}")
        for release in RELEASES
        for entry in values(release, name)
    ]


def folder_copy(release, name, into):
    """Return a copy of a released folder, which a test may change. It may be stored zipped."""
    if (release / name).is_dir():
        return shutil.copytree(release / name, into / name)
    shutil.unpack_archive(release / f"{name}.zip", into / name)
    return into / name


def keys_copy(release, into):
    """Return a copy of a release's keys, with the secrets as private as `keygen` left them."""
    keys = folder_copy(release, "keys", into)
    for secret in keys.glob("*.secret"):
        secret.chmod(0o600)  # git does not keep this
    return keys


def assert_keeps(released, found, place="the result"):
    """Check that every released field is there, with its value. A later release may add others."""
    if isinstance(released, dict):
        for key, value in released.items():
            assert key in found, f"{place} has lost {key!r}"
            if key not in _FREE_TO_CHANGE:
                assert_keeps(value, found[key], f"{place}.{key}")
    elif isinstance(released, list):
        assert len(found) == len(released), f"{place} was {released}, and is {found}"
        for index, value in enumerate(released):
            assert_keeps(value, found[index], f"{place}[{index}]")
    else:
        same = pytest.approx(released, rel=1e-6) if isinstance(released, float) else released
        # To Python, though not to a device, 1 equals both True and 1.0.
        same_type = not isinstance(released, int) or type(found) is type(released)
        assert found == same and same_type, f"{place} was {released!r}, and is {found!r}"


def key_paths(value, place=""):
    """Return the names of all the fields in nested maps and lists, like `.demands[].name`.

    The checks under `skipped` are left out, since a later release may skip fewer.
    """
    if isinstance(value, dict) and not place.endswith(".skipped"):
        below = (key_paths(item, f"{place}.{key}") for key, item in value.items())
    elif isinstance(value, list):
        below = (key_paths(item, f"{place}[]") for item in value if isinstance(item, dict))
    else:
        below = ()
    return {place}.union(*below)


def file_layouts(folder):
    """Return, by file name, the fields of each JSON file and the columns of each CSV file."""
    layouts = {}
    for path in sorted(filter(Path.is_file, folder.iterdir())):
        text = path.read_text("utf-8")
        if path.suffix == ".csv":
            fields = text.splitlines()[0].split(",")
        elif path.suffix == ".jsonl":
            fields = {key for line in text.splitlines() for key in json.loads(line)}
        else:
            fields = key_paths(json.loads(text)) if path.suffix == ".json" else ()
        layouts[path.name] = sorted(fields)
    return layouts


def assert_keeps_layouts(released, folder):
    """Check that a folder has every released file, with all its fields or columns."""
    found = file_layouts(folder)
    for name, fields in released.items():
        assert name in found, f"{name} is no longer written"
        assert not set(fields) - set(found[name]), name


def members(found, released):
    """Return the attributes of an object that a released map names, nested as they are there."""
    if isinstance(released, dict) and not isinstance(found, dict):
        return {key: members(getattr(found, key), value) for key, value in released.items()}
    if isinstance(released, list):
        return [members(*pair) for pair in zip(found, released, strict=True)]
    return plain(found)


def plain(value):
    """Return a scenario's value as JSON holds it. A file goes by its name alone."""
    if isinstance(value, datetime):
        return value.isoformat()
    return value.name if isinstance(value, Path) else value


def flag_terms(help_text):
    """Return, by flag, the choices, default and environment variable that `--help` states."""
    terms = {}
    for entry in re.split(r"\n  (?=-)", help_text.partition("Options:")[2])[1:]:
        unwrapped = "".join(entry.split())
        choices = re.search(r"<([\w-]+(?:\|[\w-]+)+)>", unwrapped)
        stated = re.findall(r"[\[;]((?:default|envvar):[^;\]]+)", unwrapped)
        terms[re.search(r"--[\w-]+", entry)[0]] = stated + (
            choices[1].split("|") if choices else []
        )
    return terms


def plan_format(path):
    """Return the version of a plan file's format."""
    return msgpack.unpackb(Path(path).read_bytes())[1]


def plan_fields(path):
    """Return the body of a plan file, read as docs/formats.md describes it."""
    magic, version, _, body = msgpack.unpackb(Path(path).read_bytes())
    assert magic == "satlock-plan" and version in (1, 2)
    return msgpack.unpackb(body if version == 1 else zlib.decompress(body), ext_hook=_array)


def _array(code, data):
    if code != _DIFFERENCED:
        shape, raw = msgpack.unpackb(data)
        return np.frombuffer(raw, _ARRAY_TYPES[code]).reshape(shape).tolist()
    code, shape, planes = msgpack.unpackb(data)
    words = np.frombuffer(planes, np.uint8).reshape(8, -1).T.copy().view("<u8")
    columns = words.reshape(-1, shape[0]).cumsum(axis=1).cumsum(axis=1)
    return columns.view(_ARRAY_TYPES[code]).T.reshape(shape).tolist()
