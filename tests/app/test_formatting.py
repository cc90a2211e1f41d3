"""A column has one unit, and nothing small or undefined reads as zero."""

import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from satlock.results.formatting import degrees, key_unit, percent, time_unit, whole_percent

MINUTE, HOUR = 60_000, 3_600_000


@pytest.mark.parametrize(
    ("bits", "words"),
    [
        ([5.09e6, 0, None], ["5.09 Mbit", "0.00 Mbit", "n/a"]),
        ([5.09e6, 4200], ["5.090 Mbit", "0.004 Mbit"]),
        ([5e6, 40, -40], ["5.000 Mbit", "<0.001 Mbit", ">-0.001 Mbit"]),
        ([999, 0.3], ["999 bit", "<1 bit"]),
        ([2000, -1e-9, 1e-9], ["2.00 kbit", "0.00 kbit", "0.00 kbit"]),
        ([0], ["0 bit"]),
    ],
)
def test_amounts_take_the_unit_of_the_largest(bits, words):
    assert list(map(key_unit(bits), bits)) == words


@given(st.lists(st.integers(0, 10**12), min_size=1, max_size=4))
def test_only_no_key_reads_as_zero(column):
    for bits, words in zip(column, map(key_unit(column), column), strict=True):
        assert bool(re.search("[1-9]", words)) == bool(bits)


@pytest.mark.parametrize(
    ("spans_ms", "words"),
    [
        ([9 * HOUR, 3 * HOUR, 0], ["9 h", "3 h", "0 h"]),
        ([9 * HOUR, 3 * MINUTE, 10_000], ["540 min", "3 min", "<1 min"]),
        ([72 * HOUR], ["3 days"]),
        ([0], ["0 s"]),
    ],
)
def test_spans_of_time_share_a_unit(spans_ms, words):
    assert list(map(time_unit(spans_ms), spans_ms)) == words


def test_a_small_share_is_not_zero_and_an_undefined_one_is_no_number():
    shares = 0, 1e-16, 2e-4, 0.919
    assert list(map(percent, shares)) == ["0.0%", "0.0%", "<0.1%", "91.9%"]
    assert percent(0.5, 1e-4) == "50.0% ± <0.1"
    assert whole_percent(0.002) == "<1%"
    assert percent(None, 0.1) == whole_percent(None) == degrees(None) == "n/a"
