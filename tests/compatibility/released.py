"""Comparing with release 0.1.0, through nothing but SATLOCK's public surface."""

import json
from datetime import datetime
from pathlib import Path

import msgpack
import pytest

V1 = Path(__file__).with_name("v1")
SCENARIOS = V1 / "scenarios"
_FREE_TO_CHANGE = {"worst_cycle_ms", "overruns", "detail"}  # timings and free text


def values(name):
    return json.loads((V1 / "values.json").read_text("utf-8"))[name]


def assert_keeps(released, found, place="the result"):
    """Every released field is there, with its value. A later release may add others."""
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
        assert found == same, f"{place} was {released!r}, and is {found!r}"


def key_paths(value, place=""):
    """The names of all the fields in nested maps and lists, like `.demands[].name`."""
    if isinstance(value, dict):
        below = (key_paths(item, f"{place}.{key}") for key, item in value.items())
    elif isinstance(value, list):
        below = (key_paths(item, f"{place}[]") for item in value if isinstance(item, dict))
    else:
        below = ()
    return {place}.union(*below)


def plain(value):
    """A scenario's value as JSON holds it. A file goes by its name alone."""
    if isinstance(value, datetime):
        return value.isoformat()
    return value.name if isinstance(value, Path) else value


def plan_fields(path):
    """The body of a format 1 plan file, read as docs/formats.md describes it."""
    magic, version, _, body = msgpack.unpackb(Path(path).read_bytes())
    assert (magic, version) == ("satlock-plan", 1)
    return msgpack.unpackb(body, ext_hook=_array)


def _array(code, data):
    shape, raw = msgpack.unpackb(data)
    return memoryview(raw).cast({1: "d", 2: "q"}[code], shape).tolist() if raw else []
