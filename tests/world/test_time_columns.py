"""Columns of times, which are parsed in parts, against each time parsed and converted alone."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from satlock_core.errors import InputError
from satlock_world.parsing.dates import parse_moments
from satlock_world.parsing.times import parse_times, to_utc

HOURS = [datetime(2024, 2, 27, tzinfo=UTC) + timedelta(hours=5 * n) for n in range(120)]


def utc_s(texts, zone=UTC, site=None):
    places = [f"line {n + 1}" for n in range(len(texts))]
    return to_utc(parse_times(texts, places), zone, "file", site).tolist()


@pytest.mark.parametrize(
    "layout",
    [
        *("%Y-%m-%dT%H:%MZ", "%Y-%m-%d %I:%M:07.25-03:30", "%Y%m%dT%H%M+01:00", "%Y-%m-%d"),
        *("%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p", "%b %d, %Y %H:%M UTC", "%Y%m%d%H", "%Y%m%d%H:%M"),
    ],
)
@pytest.mark.parametrize("midnight", ["00", "24"])
def test_a_column_gives_the_times_that_its_rows_do(layout, midnight):
    texts = [f"{one:{layout if one.hour else layout.replace('%H', midnight)}}" for one in HOURS]
    moments = parse_moments(texts, texts)
    assert utc_s(texts) == [one.replace(tzinfo=one.tzinfo or UTC).timestamp() for one in moments]


@pytest.mark.parametrize("start_s", [999_000_000, 1_700_000_000, 2_024_010_100])
@pytest.mark.parametrize("end", ["", ".0"])
def test_unix_times_are_not_taken_for_dates_and_hours(start_s, end):
    times_s = list(range(start_s, start_s + 2_000_000, 3600))
    assert utc_s([f"{time_s}{end}" for time_s in times_s]) == times_s


@pytest.mark.parametrize("zone", ["Europe/Vienna", "America/Sao_Paulo", "Australia/Lord_Howe"])
def test_a_year_of_local_times_at_two_sites_follows_the_clocks(zone):
    times_s = (1_500_000_000 + 1800 * np.arange(17_520)).repeat(2).tolist()
    texts = [datetime.fromtimestamp(s, ZoneInfo(zone)).isoformat()[:19] for s in times_s]
    assert utc_s(texts, ZoneInfo(zone), np.arange(len(texts)) % 2) == times_s


@pytest.mark.parametrize("wrong", ["2024-02-30 00:00", "2024-02-27 00:61"])
def test_the_first_row_with_a_wrong_day_or_clock_is_named(wrong):
    with pytest.raises(InputError, match="line 121: "):
        utc_s([*(f"{one:%Y-%m-%d %H:%M}" for one in HOURS), wrong, wrong])
