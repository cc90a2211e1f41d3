"""The headings under which tables of cloud give their columns, as `key_of` spells them."""

import re
from collections.abc import Iterable
from typing import NamedTuple


class Scale(NamedTuple):
    full: int | None = None
    """What an overcast sky reads."""
    obscured: int | None = None
    """The provider's own code for a sky hidden by fog."""


UNITS = {"percent": 100, "fraction": 1, "oktas": 8, "tenths": 10}
UNIT_WORDS = {**UNITS, "%": 100, "pct": 100, "okta": 8, "octa": 8, "eighths": 8}
PROVIDERS = {
    "tcc": Scale(1),  # ERA5
    "v_n": Scale(8, obscured=-1),  # DWD, hourly
    "nm": Scale(8),  # DWD, daily
    "gf1": Scale(8),  # NOAA's Integrated Surface Database
    "cloud_amt": Scale(100),  # NASA POWER
    "cldc": Scale(8),  # Meteostat
    "clouds_all": Scale(100),  # OpenWeatherMap
    "data_instant_details_cloud_area_fraction": Scale(100),  # met.no
    "cloud_area_fraction": Scale(),  # a fraction in the CF conventions, but percent at met.no
}
# The time and cover columns of providers whose times are always in UTC.
IN_UTC = {("valid_time", "tcc"), ("mess_datum", "v_n"), ("mess_datum", "nm"), ("date", "gf1")}

_UNIT = "(_(percent|pct|fraction|o[kc]tas?|eighths|tenths|0_1))?"
COVER = re.compile(
    r"((total_)?(cloud_?(cover(age)?|amount)|clouds?|cover|cloudiness)(_total)?|cloud_fraction|"
    rf"{'|'.join(PROVIDERS)}){_UNIT}"
)
# Open-Meteo adds a member's number, a model's name, or both.
MEMBER = re.compile(r"cloud_?cover(_member\d+\w*)?")
MODEL = re.compile(r"cloud_?cover(?!_(low|mid|high|\d|spread|min|max|mean|previous))(_\w+)?")
LAST_RESORT = re.compile(r"cloud_?cover_(mean|previous_day\d+)")

_ZONE = "(_(utc|gmt|local|iso8601|unixtime))?"
# The most telling first.
TIMES = tuple(
    re.compile(pattern)
    for pattern in (
        rf"(valid_time|mess_datum|dt_iso){_ZONE}",
        r"((time|timestamp|date_?time|valid)_)?(utc|gmt)",
        rf"(time|timestamp|date_?time|valid|observation_time|dt){_ZONE}",
    )
)
ANY_TIME = re.compile("valid_time|time")
DATE = re.compile(rf"date{_ZONE}")
YEAR = re.compile("year|yr|yyyy")
MONTH = re.compile("month|mo|mm")
DAY = re.compile("day|dy|dd")
DAY_OF_YEAR = re.compile("doy")
HOUR = re.compile(rf"(hour|hr|hh|hhmm|hour_of_day){_ZONE}")
MINUTE = re.compile("minute|mi|mn")

SITES = (
    *("station", "location_id", "station_id", "stations_id", "station_name", "icao"),
    *("site", "site_id", "site_name", "city", "city_name", "location", "place", "name"),
)
LATITUDE = re.compile("lat(itude)?(_deg)?")
LONGITUDE = re.compile("(lon|lng|long|longitude)(_deg)?")


def first(pattern: re.Pattern[str], keys: Iterable[str]) -> str:
    return next((key for key in keys if pattern.fullmatch(key)), "")
