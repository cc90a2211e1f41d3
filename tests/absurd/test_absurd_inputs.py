"""Whatever numbers or nesting a file holds, its reader gives finite figures or an InputError."""

import dataclasses
import gzip
import re
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import BaseModel

from absurd.costly import zip_of
from absurd.samples import SAMPLES
from satlock_core.errors import InputError, SatlockWarning

VALUE = re.compile(r'(?<=[:=] )"[^"\n]*"|\d+(?:\.\d+)?(?:e-?\d+)?')
NUMBERS = (
    *("0", "-1", "0000", "9999", "99999", "1e18", "1e29", "1e308", "-1e308", "1e999", "1e-99", "5e-324"),
    *("nan", "NaN", "inf", "-Infinity", "٤٧", "４７", "²", "1_0", "0x" + "f" * 150, "", '""', "null", "true"),
    *("9" * 19, "9" * 150, "9" * 400, "9" * 5000, "0." + "0" * 5000 + "1", f'"{"9" * 5000}"', '"\\ud800"'),
)  # fmt: skip
NESTINGS = tuple(
    opening * depth + "1" + closing * depth
    for opening, closing in (("[", "]"), ('{"a":', "}"), ("{a=", "}"), ("<a>", "</a>"))
    for depth in (1, 600, 5000)
)
_LONGEST_MESSAGE = 1000


def changes_of(value):
    """Return the absurd values that may replace one. Some keep its width, for fixed columns."""
    return *NUMBERS, *NESTINGS, *(re.sub(r"\d", digit, value) for digit in "09٩")


def figures(result):
    """Yield every float and array of floats in a result."""
    if isinstance(result, BaseModel) or dataclasses.is_dataclass(result):
        result = vars(result)
    if isinstance(result, dict):
        result = list(result.values())
    if isinstance(result, list | tuple):
        for part in result:
            yield from figures(part)
    elif isinstance(result, float | np.ndarray):
        yield result


def read_strictly(sample, data, path):
    path.write_bytes(data)
    with warnings.catch_warnings(record=True, action="error") as caught:
        warnings.simplefilter("always", SatlockWarning)
        result = sample.read(path)
    assert all(np.isfinite(figure).all() for figure in figures(result))
    assert all(len(str(one.message)) < _LONGEST_MESSAGE for one in caught)
    return result


def check_read_or_refused(sample, text, path):
    try:
        read_strictly(sample, sample.save(text), path)
    except InputError as error:
        assert len(str(error)) < _LONGEST_MESSAGE


@pytest.mark.parametrize("name", SAMPLES)
def test_each_sample_is_good_and_reads_the_same_packed(tmp_path, name):
    sample, path = SAMPLES[name], tmp_path / "sample"
    plain = sample.save(sample.text)
    assert (expected := read_strictly(sample, plain, path))
    if name != "reservations":  # which SATLOCK writes back
        others = [("README", "Read me."), ("junk.bin", b"\0\xff\xfe")]
        for packed in gzip.compress(plain), zip_of([*others, ("folder/data", plain)]):
            assert repr(read_strictly(sample, packed, path)) == repr(expected)


@pytest.mark.parametrize("name", SAMPLES)
@settings(max_examples=12)
@given(st.data())
def test_absurd_values_give_finite_figures_or_an_input_error(tmp_path, name, data):
    text = SAMPLES[name].text
    chosen = st.lists(
        st.sampled_from(list(VALUE.finditer(text))), min_size=1, max_size=2, unique=True
    )
    for value in sorted(data.draw(chosen), key=lambda one: -one.start()):
        absurd = data.draw(st.sampled_from(changes_of(value[0])))
        text = text[: value.start()] + absurd + text[value.end() :]
    check_read_or_refused(SAMPLES[name], text, tmp_path / "sample")
