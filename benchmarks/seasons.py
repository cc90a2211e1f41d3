"""How well an outlook from some days of a record predicts the cloud of its other days."""

import numpy as np

from common import Targets, reference_data
from satlock_world.scenario.schema import WeatherSettings
from satlock_world.weather.cloud_files import read_clouds
from satlock_world.weather.cloud_record import CloudRecord
from satlock_world.weather.seasons import Seasons

_SETTINGS = WeatherSettings()


def seasons(targets: Targets) -> None:
    """an outlook's gain in Brier score over the mean, in percent, on days left out"""
    if not (data := reference_data()):
        return
    for path in sorted(data.glob("weather/openmeteo_archive/*.json")):
        record = read_clouds(path, _SETTINGS)
        days, weeks, months = (_gain(record, block_days) for block_days in (1, 7, 30))
        targets.at_least(f"{path.stem}, alternate days", days, 0)
        print(f"    alternate weeks {weeks:.1f}, alternate 30 days {months:.1f}")


def _gain(record: CloudRecord, block_days: int) -> float:
    """Cut the record into blocks, and predict the even ones from the odd, and the reverse."""
    blocked = record.cover >= _SETTINGS.blocked_cover
    even = (record.time_s - record.time_s[0]) // (block_days * 86_400) % 2 == 0
    seasonal, steady = np.empty((2, len(blocked)))
    for known in even, ~even:
        half = CloudRecord(record.source, record.time_s[known], record.cover[known])
        seasonal[~known] = Seasons(half, _SETTINGS.blocked_cover).chance_at(record.time_s[~known])
        steady[~known] = blocked[known].mean()
    return float(100 * (1 - np.mean((seasonal - blocked) ** 2) / np.mean((steady - blocked) ** 2)))
