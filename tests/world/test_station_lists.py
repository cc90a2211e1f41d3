from pathlib import Path

import pytest

import satlock
from satlock_world.scenario.csv_lists import read_stations

INPUTS = Path(__file__).parents[1] / "cases/inputs"


@pytest.mark.filterwarnings("ignore:.*totals row")
@pytest.mark.parametrize("name", ["dms", "elevation_m", "site_city", "total"])
def test_station_lists(name):
    north, east = read_stations(INPUTS / f"st_{name}.csv")
    assert (north.name, north.latitude_deg, east.longitude_deg) == ("North", 47, 117.6)
    assert north.altitude_m == (490 if name == "elevation_m" else 0)


def test_a_doubtful_height_is_never_dropped(write):
    with pytest.raises(satlock.InputError, match="height or a mask"):
        read_stations(write("s.csv", "name,lat,lon,elevation\nA,1,2,30"))
