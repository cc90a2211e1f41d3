"""CCSDS Orbit Ephemeris Messages, versions 1 to 3, as KVN or XML."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime

import numpy as np

from satlock_core.errors import InputError
from satlock_world.orbits.ccsds import KVN_LINE, tag, xml_segments
from satlock_world.orbits.ephemeris import Ephemeris
from satlock_world.orbits.segment import Segment
from satlock_world.orbits.time_systems import TAI_AHEAD_S, tai_ahead_s
from satlock_world.parsing.csv_tables import number

_REQUIRED = "OBJECT_NAME", "CENTER_NAME", "REF_FRAME", "TIME_SYSTEM"
_OPTIONAL = re.compile(
    r"OBJECT_ID|REF_FRAME_EPOCH|(USEABLE_)?(START|STOP)_TIME|INTERPOLATION(_DEGREE)?|COMMENT"
)
_UNITS = dict.fromkeys(("x", "y", "z"), "km") | dict.fromkeys(("x_dot", "y_dot", "z_dot"), "km/s")
_TIME = re.compile(
    r"([12]\d{3})-(?:(\d\d)-(\d\d)|(\d{3}))T([01]\d|2[0-3]):([0-5]\d):((?:[0-5]\d|60)(?:\.\d*)?)Z?",
    re.ASCII | re.IGNORECASE,
)


@dataclass
class _Block:
    """A segment as written."""

    place: str
    metadata: dict[str, str] = field(default_factory=dict)
    rows: list[tuple[str, list[str]]] = field(default_factory=list)
    """Each state's place, and its time, position and velocity."""


def parse_oem(text: str, source: object) -> list[Ephemeris] | None:
    """Return one ephemeris for each segment, or None if the text is not OEM."""
    if text.lstrip().startswith("<"):
        if not re.search(r"<(\w+:)?oem[\s>]", text, re.IGNORECASE):
            return None
        blocks = list(_xml(text, source))
    elif re.search(r"^[ \t]*CCSDS_OEM_VERS\b", text, re.MULTILINE | re.IGNORECASE):
        blocks = _kvn(text, source)
    else:
        return None
    return list(map(_ephemeris, blocks))


def _kvn(text: str, source: object) -> list[_Block]:
    blocks: list[_Block] = []
    section = "HEADER"
    for count, line in enumerate(text.split("\n"), 1):
        fields, place = line.split(), f"{source}, line {count}"
        if not fields or (word := fields[0].upper()) == "COMMENT":
            continue
        pair = KVN_LINE.fullmatch(line)
        if word == "META_START":
            blocks.append(_Block(place))
            section = "META"
        elif word == f"{section}_STOP" and blocks:
            section = "DATA"
        elif word == "COVARIANCE_START":
            section = "COVARIANCE"
        elif word.startswith("CCSDS_OEM_VERS"):
            section = "HEADER"
        elif section == "META" and pair:
            blocks[-1].metadata[pair[1].upper()] = pair[2].strip()
        elif section == "DATA" and len(fields) in (7, 10):
            blocks[-1].rows.append((place, fields[:7]))
        elif section != "COVARIANCE" and not (section == "HEADER" and pair):
            expected = "a time and 6 or 9 numbers" if section == "DATA" else "KEY = value"
            raise InputError(
                f"{place}: expected {expected}, not {line.strip()!r:.40}; "
                "use the OEM as it was issued"
            )
    return blocks


def _xml(text: str, source: object) -> Iterator[_Block]:
    for place, segment in xml_segments(text, source):
        block = _Block(place)
        for node in segment.iter():
            if tag(node) not in ("metadata", "statevector"):
                continue
            cells = {tag(child): (child.text or "").strip() for child in node}
            if tag(node) == "metadata":
                block.metadata = {key.upper(): value for key, value in cells.items()}
                continue
            row = f"{place}, state {len(block.rows) + 1}"
            for child in node:
                if (unit := _UNITS.get(tag(child))) and child.get("units", unit).lower() != unit:
                    raise InputError(f"{row}: {tag(child).upper()} must be in {unit}")
            block.rows.append((row, [cells.get(key, "") for key in ("epoch", *_UNITS)]))
        yield block


def _ephemeris(block: _Block) -> Ephemeris:
    place, metadata = block.place, block.metadata
    for key in _REQUIRED:
        if not metadata.get(key):
            raise InputError(f"{place}: the segment has no {key}; use the OEM as it was issued")
    for key in metadata:
        if key not in _REQUIRED and not _OPTIONAL.fullmatch(key):
            raise InputError(f"{place}: {key} is not a key of an OEM segment; check its spelling")
    centre, frame, system = (metadata[key].upper() for key in _REQUIRED[1:])
    if centre != "EARTH":
        raise InputError(f"{place}: CENTER_NAME is {centre!r}; only EARTH is supported")
    if system != "UTC" and system not in TAI_AHEAD_S:
        raise InputError(
            f"{place}: TIME_SYSTEM {system!r} is not supported; "
            f"ask for one of UTC, {', '.join(TAI_AHEAD_S)}"
        )
    if frame == "TEME" and metadata.get("REF_FRAME_EPOCH"):
        raise InputError(f"{place}: TEME of a fixed epoch is not supported; ask for TEME of date")
    if not block.rows:
        raise InputError(f"{place}: the segment has no states; download the file again")

    def usable_s(key: str, otherwise: float) -> float:
        text = metadata.get(key)
        return _tai_s(text, system, f"{place}, {key}") if text else otherwise

    segment = Segment(
        [row for row, _ in block.rows],
        frame,
        np.array([_tai_s(fields[0], system, row) for row, fields in block.rows]),
        np.reshape([number(x, row) for row, fields in block.rows for x in fields[1:]], (-1, 2, 3)),
        (usable_s("USEABLE_START_TIME", -np.inf), usable_s("USEABLE_STOP_TIME", np.inf)),
    )
    catalogued = re.fullmatch(r"[0-9]{1,9}", metadata.get("OBJECT_ID", ""))
    return Ephemeris(
        metadata["OBJECT_NAME"], int(catalogued[0]) if catalogued else None, place, (segment,)
    )


def _tai_s(text: str, system: str, place: str) -> float:
    match = _TIME.fullmatch(text)
    if not match or (day_s := _day_s(*match.groups()[:4])) is None:
        raise InputError(
            f"{place}: {text!r:.40} is not a CCSDS time; "
            "write it like 2026-12-21T18:30:00 or 2026-355T18:30:00"
        )
    ahead_s = float(tai_ahead_s(np.array(day_s))) if system == "UTC" else TAI_AHEAD_S[system]
    return day_s + int(match[5]) * 3600 + int(match[6]) * 60 + float(match[7]) + ahead_s


def _day_s(year: str, month: str | None, day: str | None, of_year: str | None) -> float | None:
    try:
        date = datetime(int(year), int(month or 1), int(day or 1), tzinfo=UTC)
    except ValueError:
        return None
    later = int(of_year or 1) - 1
    if date.fromordinal(date.toordinal() + later).year != date.year:
        return None
    return date.timestamp() + later * 86_400
