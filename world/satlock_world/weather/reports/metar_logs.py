"""Raw METAR as text: bulletins, logs with dates, and tables under any headings."""

import re
import sys
from collections.abc import Iterator
from datetime import UTC, date, datetime
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from satlock_core.files.tally import Tally
from satlock_world.parsing.dates import parse_moments
from satlock_world.scenario.schema import WeatherSettings
from satlock_world.weather.reports import metar
from satlock_world.weather.reports.observations import Observation, check_run, samples_of
from satlock_world.weather.reports.report_times import (
    DayAndClock,
    days_lead,
    report_time_s,
    undated_nears,
    warn_if_far,
)
from satlock_world.weather.reports.sky import Sky
from satlock_world.weather.samples import Series

_YEAR = r"(?:19|20)\d\d"
_MONTH = r"(?:JAN|FEB|MAR|APR|MAY|JUN|JUL|AUG|SEP|OCT|NOV|DEC)[A-Z]{0,6}\.?"
_DATE = re.compile(
    rf"(?<![\d.:])(?:(?P<year>{_YEAR})(?P<by>[-/.,;\t|])(?P<month>[01]?\d)(?P=by)"
    rf"(?P<day>[0-3]?\d)(?!\d)|{_YEAR}(?:0[1-9]|1[0-2])[0-3]\d(?=(?:\d\d){{0,3}}(?![\d.]))"
    rf"|\d\d?[-/.]\d\d?[-/.]{_YEAR}\b|\d\d?\.?[ -]{_MONTH}[ -]{_YEAR}\b"
    rf"|{_MONTH} \d\d?,? {_YEAR}\b|(?P<unix>1[0-8]\d{{8}})\b)",
    re.ASCII,
)
_END = re.compile(r'[=",;|<]')
_FIRST_GROUP = re.compile(metar.FIRST_GROUP)
_BROKEN_HEAD = re.compile(r"\b(?:METAR|SPECI) ++(?:COR ++)?\w{4} ++\d|\b(?!NEXT)\w{4} ++\d{4,7}Z")
_PART_OF_REPORT = re.compile(r"(?:FEW|SCT|BKN|OVC|VV)[\d/]{3}|CAVOK|\d{5}KT|\bNIL\b")


class _Report(NamedTuple):
    airport: str
    own: DayAndClock
    sky: Sky
    line: int
    stamp: str
    """The latest date that the file gave, on this line or above it."""
    stamp_line: int


def metar_log(
    text: str, path: Path, settings: WeatherSettings, tally: Tally
) -> list[Series] | None:
    """Read reports wherever they stand. A date may be beside each, or on a line above."""
    text = text.upper()
    # A file of numbers is ruled out much sooner by these than by a search for a head.
    if not (any(map(text.__contains__, ("Z", "KT", "MPS"))) and metar.HEAD.search(text)):
        return None
    log = _Log(path, tally, metar.Glossary(settings.ignore_cloud_above_ft, path))
    log.read(text)
    del text
    if not log.reports:
        if log.has_taf:
            raise metar.taf_error(path)
        return None
    return samples_of(log.observations(settings.metar_month), log.where, path, settings, tally)


class _Log:
    """Gathers a file's reports. The latest stays open, since the next line may go on with it."""

    def __init__(self, path: Path, tally: Tally, glossary: metar.Glossary) -> None:
        self._path, self._tally, self._glossary = path, tally, glossary
        self.reports: list[_Report] = []
        self.has_taf = False
        self._stamp, self._stamp_line = "", 0
        self._head: re.Match[str] | None = None
        self._body, self._line = "", 0

    def where(self, line: int) -> str:
        return f"{self._path}, line {line}"

    def read(self, text: str) -> None:
        for number, line in enumerate(text.split("\n"), 1):
            if not (start := line.lstrip()):
                self._close()
            elif start[0] == "#":
                check_run(number, self._line, self._path)
                self._close()
                self._tally.skip("a comment", f"line {number}")
            elif head := metar.HEAD.search(line):
                self._read_reports(head, number)
            else:
                check_run(number, self._line, self._path)
                self._read_other(line, start, number)
        self._close()

    def _read_reports(self, head: re.Match[str], number: int) -> None:
        line, start = head.string, 0
        for following in chain(_later_heads(head) if line.count("Z") > 1 else (), [None]):
            self._close()
            stop = following.start() if following else len(line)
            end = _END.search(line, head.end(), stop)
            found = _DATE.search(line, start, head.start())
            past = end.start() if end else line.find("\t", head.end(), stop)
            if not found and not following and past > 0:  # groups of the report can look like dates
                found = _DATE.search(line, past)
            if found:
                self._note_date(found, number)
            self._head, self._line, start = head, number, head.end()
            self._body = line[start : end.start() if end else stop]
            if end:
                self._close()
            head = following or head

    def _read_other(self, line: str, start: str, number: int) -> None:
        stamp = _DATE.match(start.lstrip('"['))
        broken = _BROKEN_HEAD.search(line)
        if self._head and not (stamp or broken) and self._goes_on(line):
            end = _END.search(line)
            self._body += " " + line[: end.start() if end else None]
            if end or len(self._body) > metar.LONGEST_REPORT:
                self._close()
            return
        self._close()
        if stamp:
            self._note_date(stamp, number)
        if start.startswith("TAF "):
            self._tally.skip("a TAF", f"line {number}")
        elif broken or _PART_OF_REPORT.search(line):
            self._tally.lose("a report without its airport and time", f"line {number}")
        else:
            self._tally.skip("a date" if stamp else "not a report", f"line {number}")

    def _goes_on(self, line: str) -> bool:
        return line[0] in " \t" or metar.continues(self._body[: metar.LONGEST_REPORT], line)

    def _note_date(self, found: re.Match[str], number: int) -> None:
        if found["unix"]:
            text = datetime.fromtimestamp(int(found[0]), UTC).date().isoformat()
        else:
            text = "-".join(found.group("year", "month", "day")) if found["year"] else found[0]
        self._stamp, self._stamp_line = sys.intern(text), number

    def _close(self) -> None:
        head, self._head = self._head, None
        if head is None:
            return
        airport, own, sky, is_taf = metar.report_of(head, self._body, self._glossary)
        if is_taf:
            self.has_taf = True
            self._tally.skip("a TAF", f"line {self._line}")
        else:
            self.reports.append(
                _Report(airport, own, sky, self._line, self._stamp, self._stamp_line)
            )

    def observations(self, month: str | None) -> list[Observation]:
        """Return the reports with their times. Of several under one date, each dates the next."""
        dates, nears = self._dates(), []
        if not self.reports[0].stamp:
            days = [int(report.own[0]) for report in self.reports]
            nears = undated_nears([one.airport for one in self.reports], days, month, self._path)
        observations, stamped = [], []
        latest: dict[str, tuple[int, float]] = {}
        for index, (airport, own, sky, line, stamp, stamp_line) in enumerate(self.reports):
            if not stamp:
                time_s = report_time_s(own, nears[index], self.where, line)
            elif (before := latest.get(airport)) and before[0] == stamp_line != line:
                near = datetime.fromtimestamp(before[1], UTC).date()
                time_s = report_time_s(own, near, self.where, line)
            else:
                time_s = report_time_s(own, dates[stamp], self.where, line)
                stamped.append(index)
            latest[airport] = stamp_line, time_s
            observations.append((airport, time_s, sky, line))
        warn_if_far(
            ((observations[i][1], dates[self.reports[i].stamp]) for i in stamped), self._path
        )
        self.reports.clear()
        return observations

    def _dates(self) -> dict[str, date]:
        """Return the date of each stamp, with day and month settled over the whole file."""
        lines = {one.stamp: one.stamp_line for one in reversed(self.reports) if one.stamp}
        stamps = sorted(lines, key=lines.__getitem__)
        day_first = days_lead(stamps, ((r.stamp, r.own) for r in self.reports if r.stamp))
        moments = parse_moments(stamps, [self.where(lines[one]) for one in stamps], day_first)
        return {stamp: moment.date() for stamp, moment in zip(stamps, moments, strict=True)}


def _later_heads(head: re.Match[str]) -> Iterator[re.Match[str]]:
    """Yield the heads of any more reports on a line, but not a time that remarks mention."""
    line = head.string
    for later in metar.HEAD.finditer(line, head.end()):
        announced = line[max(later.start() - 8, 0) : later.start()].rstrip()
        if (
            announced.endswith(("=", "METAR", "SPECI"))
            or _FIRST_GROUP.match(line, later.end())
            or metar.is_taf(later)
        ):
            yield later
