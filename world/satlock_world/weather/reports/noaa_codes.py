"""What NOAA's two archives share: their code for an amount of cloud, and their remarks."""

import re
from dataclasses import replace
from functools import lru_cache

from satlock_world.weather.reports import metar
from satlock_world.weather.reports.sky import CLASS_MARGIN_OKTAS, CLASS_OKTAS, Sky

OBSCURED, PARTLY_OBSCURED = "09", "10"
# 11 to 19 are thin, plain and dark cloud that is scattered, broken or overcast.
OKTAS = {
    **{f"{oktas:02}": float(oktas) for oktas in range(9)},
    OBSCURED: 8.0,
    PARTLY_OBSCURED: 8.0,
    **{str(11 + n): CLASS_OKTAS[("SCT", "BKN", "OVC")[n // 3]] for n in range(9)},
}
SUMMARIES = ("SOD", "SOM")
A_SUMMARY = "a daily or monthly summary"

# Each remark starts with its kind and its length.
_METAR = re.compile(r"MET\d{3}")
# After the station and the visibility comes Nddff, whose N is the total cover.
_SYNOP = re.compile(r"SYN\d{3}(?:AAXX \d{5} )?\d{5} [0-4][1-7/][\d/]{3} (\d)[\d/]{4}", re.ASCII)
_SYNOP_SKIES = {str(n): Sky(total_oktas=min(n, 8), stand_in=True) for n in range(10)}


def remarked_report(remarks: str) -> metar.Report | None:
    """Return the METAR among a row's remarks, if there is one."""
    start = _METAR.search(remarks)
    return metar.decode(remarks[start.end() :] if start else remarks)


def row_sky(coded: Sky, report: metar.Report | None, remarks: str) -> Sky:
    """Return a row's sky, from NOAA's codes and the report that they were made from."""
    if report:
        return _with_metar(coded, report.sky)
    if coded.oktas() is None and (synop := _SYNOP.search(remarks)):
        # A total that NOAA has marked as wrong is this very figure.
        return coded if coded.is_suspect else _SYNOP_SKIES[synop[1]]
    return coded


@lru_cache(maxsize=1 << 14)
def _with_metar(coded: Sky, reported: Sky) -> Sky:
    """Prefer the METAR, so that an airport has one record whoever supplies it.

    The codes count where they are cloudier, as when a SYNOP adds the cloud that CAVOK allows.
    """
    by_codes, by_report = coded.oktas(), reported.oktas()
    if by_report is None:
        fuller = by_codes is not None or not reported.layers
    else:
        fuller = not coded.stand_in and (by_codes or 0) > by_report + CLASS_MARGIN_OKTAS
    if not fuller:
        return reported
    return replace(coded, correction=True) if reported.correction else coded
