"""The charts' shapes stand where their own scales say."""

from xml.etree import ElementTree

import numpy as np
import pytest

from satlock.results.reports.charts import Series, bars, key_over_time

RED = "#f00"


def parts(chart, tag):
    return ElementTree.fromstring(str(chart)).findall(f"{{*}}{tag}")


def places(chart, anchor):
    """Return each label's x and y."""
    return {
        text.text: [float(n) for n in text.get("transform")[10:].partition(")")[0].split()]
        for text in parts(chart, "text")
        if text.get("text-anchor") == anchor
    }


def test_bars_reach_from_zero_to_their_values_either_way():
    chart = bars(["<a>", "b"], {"Lost": Series([6000, -2000], RED)}, "Key")
    x = {words: place[0] for words, place in places(chart, "middle").items()}
    boxes = [box for box in parts(chart, "rect") if box.get("fill") == RED]
    edges = [(float(box.get("x")), float(box.get("x")) + float(box.get("width"))) for box in boxes]
    assert np.allclose(edges, [(x["0"], x["6"]), (x["-2"], x["0"])], atol=0.2)
    assert "Key (kbit)" in x and "<a>" in places(chart, "end")


@pytest.mark.parametrize(("hours", "unit"), [(1, "hours"), (24, "days")])
def test_a_line_holds_its_level_until_the_next_time(hours, unit):
    chart = key_over_time(np.array([0, 10, 20, 40]) * hours, {"a": [0, 0, 4e6, 2e6]}, "Key")
    x, y = places(chart, "middle"), places(chart, "end")
    line = next(one for one in parts(chart, "polyline") if one.get("stroke-width") == "2")
    points = [[float(n) for n in point.split(",")] for point in line.get("points").split()]
    corners = ("0", "0"), ("20", "0"), ("20", "4"), ("40", "4"), ("40", "2")
    assert np.allclose(points, [(x[a][0], y[b][1]) for a, b in corners], atol=0.2)
    assert f"Time from the start ({unit})" in x


@pytest.mark.parametrize("values", [[-3, -1], [1e-9, 0], [5e12, 1]])
def test_any_amounts_can_be_drawn(values):
    for chart in (
        bars(["a", "b"], {"Key": Series(values, RED, [None, 1.0])}, "Key"),
        key_over_time([0, 1], {"a": np.abs(values)}, "Key"),
    ):
        assert len(places(chart, "middle")) > 2 and "nan" not in chart


def test_a_chart_of_no_key_says_so_and_has_no_scale():
    for chart in bars(["a"], {"Key": Series([0], RED)}, "Key"), key_over_time([0, 1], {}, "Key"):
        assert [text.text for text in parts(chart, "text")] == ["Key: 0 bit throughout."]


def test_a_label_at_the_end_of_a_whisker_states_the_margin():
    chart = bars(["a", "b"], {"Key": Series([6000, 2000], RED, [9000, None])}, "Key")
    assert set(places(chart, "start")) == {"6.00 ± 9.00", "2.00"}


def test_a_tiny_gain_is_not_labelled_as_zero():
    labels = places(bars(["a", "b"], {"Lost": Series([6000, -1], RED)}, "Key"), "start")
    assert set(labels) == {"6.000", "-0.001"}
