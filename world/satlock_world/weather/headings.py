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
UNIT_WORDS = {"%": 100, "pct": 100, **UNITS, "okta": 8, "octa": 8, "eighths": 8, "1/8": 8}
PROVIDERS = {
    "tcc": Scale(1),  # ERA5
    "v_n": Scale(8, obscured=-1),  # DWD, hourly
    "nm": Scale(8),  # DWD, daily
    "cloud_amt": Scale(100),  # NASA POWER
    "cldc": Scale(8),  # Meteostat
    "clouds_all": Scale(100),  # OpenWeatherMap
    "totcld": Scale(10),  # TMY3
    "data_instant_details_cloud_area_fraction": Scale(100),  # met.no
    "cloud_area_fraction": Scale(),  # a fraction in the CF conventions, but percent at met.no
}
# KNMI's hourly and daily covers, in oktas. Such short names count only beside its other two.
KNMI, KNMI_COVERS = ("stn", "yyyymmdd"), ("n", "ng")
# The time and cover columns of providers whose times are always in UTC.
IN_UTC = {
    *(("valid_time", "tcc"), ("mess_datum", "v_n"), ("mess_datum", "nm")),
    *(("yyyymmdd", key) for key in KNMI_COVERS),
}
ZONE = re.compile("time_?zone|tz")
SAYS_LOCAL = re.compile(r"(^|_)(lst|local)(_|$)")
SAYS_STANDARD_TIME = re.compile(r"(^|_)lst(_|$)")
VERSION = "expver"  # ERA5's final and preliminary data, each missing where the other is given

_UNIT = "(_(percent|pct|fraction|o[kc]tas?|eighths|tenths|1_8|0_(1|8|10|100)))?"
COVER = re.compile(
    r"((total_?)?(cloud_?(cover(age)?|amount)|clouds?|cover|cloudiness)(_total)?|"
    r"cloud_fraction|"
    rf"{'|'.join(PROVIDERS)}){_UNIT}"
)
# Open-Meteo adds a member's number, a model's name, or both.
MEMBER = re.compile(r"cloud_?cover(_member\d+\w*)?")
MODEL = re.compile(r"cloud_?cover(?!_(low|mid|high|\d|spread|min|max|mean|previous))(_\w+)?")
LAST_RESORT = re.compile(r"cloud_?cover_(mean|previous_day\d+)|(total_)?sky_?cover" + _UNIT)
MEAN = re.compile("mean|avg|average|^n[mg]$")
NOT_TOTAL = re.compile(r"(^|_)(low|mid|medium|high|[lmh]cc|base|height|clear|sun(shine)?)(_|$)")

_ZONE = r"(_((utc|gmt)(_\d\d?(_?\d\d)?)?|local(_time)?|lst|iso8601|unixtime))?"
_LAYOUT = "(_(yyyy|mm|dd|hh|ss))*"  # as in Date (MM/DD/YYYY)
# The most telling first.
TIMES = tuple(
    re.compile(pattern)
    for pattern in (
        rf"(valid_time|mess_datum|dt_iso){_ZONE}",
        r"((time|timestamp|date_?time|valid)_)?(utc|gmt)",
        r"(date_?)?time_?epoch",
        rf"(time|timestamp|date_?time|valid|observation_time|dt){_LAYOUT}{_ZONE}",
    )
)
DATE = re.compile(rf"(date{_LAYOUT}|yyyymmdd){_ZONE}")
YEAR = re.compile("year|yr|yyyy")
MONTH = re.compile("month|mo|mm")
DAY = re.compile("day|dy|dd")
DAY_OF_YEAR = re.compile("doy")
HOUR = re.compile(rf"(hour|hr|hh|hhmm|hour_of_day){_ZONE}")
MINUTE = re.compile("minute|mi|mn")

SITES = (
    *("station", "location_id", "station_id", "stations_id", "station_name", "icao"),
    *("stn", "station_abbr", "stationid", "climate_id"),
    *("site", "site_id", "site_name", "city", "city_name", "location", "place", "name"),
)
LATITUDE = re.compile("lat(itude)?(_deg)?")
LONGITUDE = re.compile("(lon|lng|long|longitude)(_deg)?")


def first(pattern: re.Pattern[str], keys: Iterable[str]) -> str:
    return next((key for key in keys if pattern.fullmatch(key)), "")
