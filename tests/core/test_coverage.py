"""Who hears whom: always, or through a radio."""

import numpy as np

from satlock_core.mission.coverage import NEVER, AlwaysInView, Radio, RadioCoverage


def by_radio(command_stations, *spans):
    """Return 10 slots of 2 satellites and 2 stations. A span is satellite, station, first, end."""
    return RadioCoverage(2, 2, 10, 1000, Radio(command_stations, *np.array(spans).T))


def test_always_in_view_answers_as_a_radio_that_never_sets():
    always = AlwaysInView(2, 2, 10)
    endless = by_radio((0, 1), *((s, g, 0, NEVER) for s in range(2) for g in range(2)))
    assert always.command_stations == endless.command_stations
    for one in range(2):
        assert np.array_equal(always.in_view(one), endless.in_view(one))
        assert np.array_equal(always.seen_by(one), endless.seen_by(one))
        assert np.array_equal(always.command_passes(one), endless.command_passes(one))
    for span in (2, 7), (7, 2):
        assert always.slots_in_view(0, *span) == endless.slots_in_view(0, *span)


def test_only_a_command_station_brings_a_satellite_into_view():
    coverage = by_radio((0,), (0, 0, 1, 3), (1, 1, 2, 6), (0, 0, 8, 15), (1, 0, 20, 22))
    assert coverage.in_view(2).tolist() == [True, False]
    assert np.argwhere(coverage.seen_by(1)).tolist() == [[slot, 1] for slot in range(2, 6)]
    assert coverage.slots_in_view(0, 2, 10) == 3
    assert coverage.back_in_view(2) == 8
    assert coverage.chances_to_command(np.array([5])).tolist() == [1, 2, 8, 9]
    assert coverage.closing_slots.tolist() == [12, 21]
