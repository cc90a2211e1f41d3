"""The text of one METAR: its airport, its time and its sky.

Real reports are full of national habits and slips of the hand, at which a strict parser gives up.
So each group is searched on its own for what bears on the sky, and the rest are passed over.
"""

import math
import re
import sys
from dataclasses import replace
from enum import Enum, auto
from functools import lru_cache
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from satlock_core import limits
from satlock_core.errors import InputError
from satlock_world.weather.reports.report_times import DayAndClock
from satlock_world.weather.reports.sky import (
    CLASS_OKTAS,
    NO_AMOUNT,
    NOT_UNDERSTOOD,
    Layer,
    Sky,
)

LONGEST_REPORT = 1000  # characters after the time
FIRST_GROUP = r"[ \t]++(?:AUTO|NIL|(?:\d{3}|VRB)\d\d(?:G\d\d)?(?:KT|MPS))"
# In Canada's remarks, "NEXT 011200Z" is when a station reports again.
HEAD = re.compile(
    r"\b(?P<kind>(?:TAF(?: AMD| COR)?|COR) ++)?(?!NEXT)(?P<airport>[A-Z][A-Z0-9]{3})[ \t]++"
    rf"(?P<cor>COR ++)?(?P<day>[0-3]\d)(?P<clock>[0-2]\d[0-5]\d)(?:Z|(?={FIRST_GROUP}))",
    re.ASCII,
)
_VALIDITY = re.compile(r" ++\d{4}/\d{4}\b")
_AMOUNT = re.compile(r"FEW|SCT|BKN|OVC|VV[\d/]")
_GENUS = "CI|CC|CS|AC|AS|NS|SC|ST|CU|CB|TCU"
_MARK = re.compile(
    "|".join(
        (
            r"(?P<unobserved>RMK|TEMP[O0]|BE?CO?MG|NOSIG|\b(?:INTER|GRADU|RAPID|TAF|PROB\d\d"
            r"|(?:FM|TL|AT)\d{4,6})\b|^(?:BLACK)?(?:BLU|WHT|GRN|YLO[12]?|AMB|RED)++\b)",
            r"(?P<layer>(?P<amount>FEW|SCT|BKN|OVC)(?P<base>\d{3}(?!\d))?)",
            r"(?P<vertical>(?<![A-Z])(?:VV(?![A-Z])|OVX))",
            rf"(?P<eighths>^[1-8](?:{_GENUS})(?:\d{{3}}|///)$)",  # the older code, as in 5SC025
            r"(?P<low_clear>CAVOK|(?<![A-Z])NSC(?![A-Z]))",
            r"(?P<clear>(?<![A-Z/])(?:SKC|CLR|NCD)(?![A-Z]))",
            # Fog counts unless it is shallow, patchy, partial, only nearby, or over.
            r"(?P<obscured>^SKYOBS|^[+-]?(?!VC|RE|MI|BC|PR)(?:[A-Z]{2}){0,2}(?<!MI|BC|PR)FG\b)",
            r"(?P<correction>^(?:COR|CC[A-Z])$)",
            r"(?P<past_sky>^M?\d\d/(?:M?\d\d|//)?$|^[QA]\d{4})",
            r"(?P<blank>^/{6}(?:///)?$)",
            r"(?P<no_amount>^///(?:(?P<height>\d{3})(?![\dGV]|KT|MPS)|/*+(?:CB|TCU)))",
            r"(?P<garbled>^(?![QR]|VRB|WS|VIS|SLP|ALT)\w(?:[^\W\d]|\?){1,3}\d{3}(?![\dGV]|KT|MPS))",
        )
    )
)
_TOO_LONG = Sky(why_none="too long for a report")


class _Mark(Enum):
    """What a group says, where it is not a layer. The names are those of `_MARK`."""

    UNOBSERVED = auto()  # a trend or the remarks start here
    LOW_CLEAR = auto()
    CLEAR = auto()
    OBSCURED = auto()
    CORRECTION = auto()
    PAST_SKY = auto()  # the temperature or the pressure
    BLANK = auto()

    __hash__ = object.__hash__  # Enum's own is slow, and each report's marks are hashed


_Marks = tuple[Layer | _Mark, ...]


class Report(NamedTuple):
    airport: str
    own: DayAndClock
    sky: Sky
    is_taf: bool


@lru_cache(maxsize=1 << 16)
def _marks(group: str) -> _Marks:
    """Return what one group says of the sky. It says several things if spaces are missing."""
    return tuple(map(_mark, _MARK.finditer(group)))


class Glossary(dict[str, _Marks]):
    """What each group in a file says, with a layer's base only as above or below `limit_ft`.

    Years of reports then share a few thousand skies, which is much faster.
    """

    def __init__(self, limit_ft: float | None, path: Path) -> None:
        self._limit_ft, self._path = limit_ft, path

    def __missing__(self, group: str) -> _Marks:
        if len(self) >= limits.REPORT_GROUPS:
            raise InputError(
                f"{self._path}: its reports hold over {limits.REPORT_GROUPS:,} different words, "
                "so the rest was not read; remove what is not METAR"
            )
        return self.setdefault(group, tuple(map(self._rounded, _marks(group))))

    def _rounded(self, mark: Layer | _Mark) -> Layer | _Mark:
        if not isinstance(mark, Layer) or (self._limit_ft and mark.base_ft is None):
            return mark
        if not self._limit_ft:
            return mark._replace(base_ft=None)
        return mark._replace(base_ft=math.inf if mark.is_above(self._limit_ft) else 0)


def decode(text: str, glossary: Glossary | None = None) -> Report | None:
    """Return the first report in a text, or None if it holds none."""
    head = HEAD.search(text.upper())
    return head and report_of(head, head.string[head.end() :], glossary)


def report_of(head: re.Match[str], body: str, glossary: Glossary | None) -> Report:
    """Return a report from its head and the capitals that follow it."""
    kind, airport, corrected, day, clock = head.groups()
    if len(body) > LONGEST_REPORT:
        sky = _TOO_LONG
    else:
        observed, _, remarks = body.replace("=", " ").replace("SKY OBS", "SKYOBS").partition("RMK")
        marks = map(_marks if glossary is None else glossary.__getitem__, observed.split())
        remarked = len(_AMOUNT.findall(remarks)) if remarks else 0
        sky = _sky(tuple(filter(None, marks)), remarked, bool(kind or corrected))
    return Report(sys.intern(airport), _shared(day, clock), sky, is_taf(head))


@lru_cache(maxsize=1 << 16)
def _shared(day: str, clock: str) -> DayAndClock:
    """Return one pair for all the reports of that day and time, to save memory."""
    return day, clock


def is_taf(head: re.Match[str]) -> bool:
    return "TAF" in (head["kind"] or "") or bool(_VALIDITY.match(head.string, head.end()))


def taf_error(place: object) -> InputError:
    return InputError(
        f"{place}: is a TAF, an airport's forecast, which is not read; "
        "give METAR for a record, or Open-Meteo for a forecast"
    )


def continues(body: str, line: str) -> bool:
    """Return whether a line reads as the next part of a report that has come as far as `body`."""
    more = [*chain.from_iterable(map(_marks, line[:LONGEST_REPORT].split()))]
    if not more:
        return False
    so_far = [*chain.from_iterable(map(_marks, body.split())), more[0]]
    return _Mark.PAST_SKY not in so_far[:-1] or _Mark.UNOBSERVED in so_far


def _mark(found: re.Match[str]) -> Layer | _Mark:
    match found.lastgroup:
        case "layer":
            return Layer(CLASS_OKTAS[found["amount"]], _feet(found["base"]))
        case "vertical":
            return Layer(CLASS_OKTAS["VV"], 0)
        case "eighths":
            return Layer(int(found[0][0]), _feet(found[0][-3:].strip("/")))
        case "no_amount":
            return NO_AMOUNT._replace(base_ft=_feet(found["height"]))
        case "garbled":
            return NOT_UNDERSTOOD
        case name:
            return _Mark[str(name).upper()]


def _feet(hundreds: str | None) -> float | None:
    return 100 * int(hundreds) if hundreds else None


@lru_cache(maxsize=1 << 14)
def _sky(groups: tuple[_Marks, ...], unobserved: int, correction: bool) -> Sky:
    layers: list[Layer] = []
    said: set[_Mark] = set()
    for mark in chain.from_iterable(groups):
        if _Mark.UNOBSERVED in said:
            unobserved += isinstance(mark, Layer) and mark != NOT_UNDERSTOOD
        elif _Mark.PAST_SKY in said and mark in (NOT_UNDERSTOOD, _Mark.BLANK):
            continue  # some other group, since no layer belongs here
        elif isinstance(mark, Layer):
            layers.append(mark)
        else:
            said.add(mark)
    if layers and _Mark.BLANK in said:
        layers.append(NO_AMOUNT)
    sky = Sky(
        tuple(layers),
        obscured=_Mark.OBSCURED in said,
        unobserved_layers=unobserved,
        correction=correction or _Mark.CORRECTION in said,
    )
    if layers or not said & {_Mark.CLEAR, _Mark.LOW_CLEAR}:
        return sky
    return replace(sky, total_oktas=0, low_cloud_only=_Mark.LOW_CLEAR in said)
