"""Reading a file of weather reports, with all that the user is told about it."""

import warnings

from satlock_core.files.tally import inputs_read
from satlock_world.scenario.schema import WeatherSettings
from satlock_world.weather.cloud_files import read_clouds


def read(write, text, station=None, **settings):
    """Return a text's covers in oktas, its tallies by what they count, and its warnings."""
    with warnings.catch_warnings(record=True) as caught, inputs_read() as tallies:
        warnings.simplefilter("always")
        record = read_clouds(write("reports.txt", text), WeatherSettings(**settings), station)
    told = "\n".join(str(one.message) for one in caught)
    return (8 * record.cover).tolist(), {tally["of"]: tally for tally in tallies}, told


def left_out(tally):
    """Return a tally's counts by their reasons."""
    counts = {"lost: " * one["lost"] + one["reason"]: one["count"] for one in tally["left_out"]}
    return {"used": tally["used"], **counts}
