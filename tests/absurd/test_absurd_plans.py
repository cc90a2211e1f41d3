"""A plan with a good checksum and absurd contents is refused, or can be shown and exported."""

import gzip
import hashlib
import json
import warnings
import zlib
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import satlock
from satlock.results.listing import listing_of
from satlock.results.plan_summary import pairing_rows, plan_summary
from satlock_core.errors import InputError, SatlockWarning
from satlock_core.files.codec import pack, unpack
from satlock_core.plan.plan_file import decode_plan, encode_plan, load_plan

RELEASED = Path(__file__).parents[1] / "compatibility"
PLANS = "v1/stored", "v2/every-key", "v2/one-satellite", "v2/supply-in-slots"
ABSURD = {
    str: ["", " ", "a\nb", "\x1b[2J", "\u2028", "{0}", "x" * 5000, "9" * 69 + "\n" + "9" * 69],
    int: [0, -1, 1, 3_600_000, 10**9, 10**13, 253_402_300_000_000, 2**63 - 1, 2**64 - 1, "9" * 400],
    float: [0.0, -1.0, 5e-324, 1e-200, 1e17, 1e308, -1e308, np.nan, np.inf],
}


@cache
def parts_of(name):
    _, version, _, body = unpack((RELEASED / f"{name}.plan").read_bytes())
    return unpack(body if version == 1 else zlib.decompress(body))


def leaves(node, place=()):
    """Yield the place and the absurd values of each scalar and array."""
    if isinstance(node, dict):
        for key, value in node.items():
            yield from leaves(value, (*place, key))
    elif isinstance(node, tuple):
        for index, value in enumerate(node[:10]):
            yield from leaves(value, (*place, index))
    elif isinstance(node, np.ndarray):
        fills = ABSURD[float] if node.dtype == float else ABSURD[int][:-2]
        yield place, [np.full_like(node, fill) for fill in fills]
    else:
        yield place, ABSURD.get(type(node), ABSURD[int])


def put(node, place, value):
    if not place:
        return value
    key, *rest = place
    copy = dict(node) if isinstance(node, dict) else list(node)
    copy[key] = put(node[key], rest, value)
    return copy


def sealed(name, place, value):
    body = zlib.compress(pack(put(parts_of(name), place, value)), 1)
    return pack(("satlock-plan", 3, hashlib.sha256(body).digest(), body))


def check_refused_or_usable(data):
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", SatlockWarning)
        try:
            plan = decode_plan(data)
        except InputError as error:
            assert len(str(error)) < 400 and str(error).isprintable()
            return
        shown = plan_summary(plan), listing_of(plan, False).json
        json.dumps([*shown, pairing_rows(plan.mission, plan.pairings)], allow_nan=False)
        try:
            assert satlock.export(plan, "ics").endswith("END:VCALENDAR\r\n")
        except InputError as error:
            assert "orbit" in str(error) or "decay" in str(error)


@pytest.mark.parametrize("name", PLANS)
@settings(max_examples=25)
@given(st.data())
def test_whatever_loads_can_be_shown_and_exported(name, data):
    place, values = data.draw(st.sampled_from(list(leaves(parts_of(name)))))
    check_refused_or_usable(sealed(name, place, data.draw(st.sampled_from(values))))


@pytest.mark.parametrize(
    ("place", "value", "words"),
    [
        (("slot_ms",), 10**9, "slot length"),
        (("start_ms",), 253_402_000_000_000, "window"),
        (("name",), "a\nb", "name"),
        (("stations", 0), "a\nb", "name"),
        (("stations", 0), " ", "name"),
        (("satellites", 0), "\x1b[2J", "name"),
        (("demands", 0, "name"), "a\u2028b", "name"),
        (("geometry", "sites", 0, "latitude_deg"), 91.0, "place of a station"),
    ],
)
def test_an_absurd_scalar_or_name_is_refused_on_loading(place, value, words):
    with pytest.raises(InputError, match=f"bad {words}"):
        decode_plan(sealed("v2/every-key", ("mission", *place), value))


def test_the_extremes_that_a_scenario_allows_still_load():
    plan = load_plan(RELEASED / "v2/every-key.plan").moved(7_289_654_399_000, 3_600_000)
    stations = 'Zürich\u200d\xa0<b>,"\\', "東" * 80
    plan = replace(plan, mission=replace(plan.mission, stations=stations))
    assert decode_plan(encode_plan(plan)).mission.stations == stations


def test_a_gzipped_plan_loads(write):
    plain = RELEASED / "v2/contacts.plan"
    packed = write("contacts.plan.gz", gzip.compress(plain.read_bytes()))
    assert encode_plan(load_plan(packed)) == encode_plan(load_plan(plain))
