"""CCSDS Orbit Ephemeris Messages, versions 1 to 3, as KVN or XML."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from satlock_core.arrays import Floats
from satlock_core.errors import InputError
from satlock_core.files.tally import Tally
from satlock_world.orbits.ccsds import day_s, xml_segments
from satlock_world.orbits.ephemeris import Ephemeris
from satlock_world.orbits.segment import Segment
from satlock_world.orbits.sizes import check_size
from satlock_world.orbits.state_rows import StateRows
from satlock_world.orbits.time_systems import TAI_AHEAD_S, tai_ahead_s

_KVN_LINE = re.compile(r"\s*(\w+)\s*=(.*)")
_HEADER = "CREATION_DATE", "ORIGINATOR", "MESSAGE_ID", "CLASSIFICATION", "COMMENT"
_REQUIRED = "OBJECT_NAME", "CENTER_NAME", "REF_FRAME", "TIME_SYSTEM"
_UNUSED = re.compile(r"(START|STOP)_TIME|INTERPOLATION(_DEGREE)?|COMMENT")
_OPTIONAL = re.compile(rf"OBJECT_ID|REF_FRAME_EPOCH|USEABLE_(START|STOP)_TIME|{_UNUSED.pattern}")
_STATE = "epoch", "x", "y", "z", "x_dot", "y_dot", "z_dot"
_PLAIN_STATE = re.compile(
    r"<stateVector>\s*+"
    + "".join(
        rf'<{key.upper()}(?: units="{"km/s" if "dot" in key else "km"}")?>'
        rf"\s*+([\w:.+-]++)\s*+</{key.upper()}>\s*+"
        for key in _STATE
    )
    + "</stateVector>",
    re.ASCII,
)
_NOT_IN_XML = "\x01"  # so it can separate a state's values
_CLOCK = re.compile(r"([01]\d|2[0-3]):([0-5]\d):((?:[0-5]\d|60)(?:\.\d*)?)Z?", re.ASCII)
_COVARIANCE = "a covariance"
_AS_ISSUED = "use the OEM as it was issued"


@dataclass
class _Block:
    """A segment as written."""

    place: str
    rows: StateRows
    """Each state's time, position and velocity."""
    separator: str | None = None
    metadata: dict[str, str] = field(default_factory=dict)


def parse_oem(text: str, source: str, tally: Tally) -> list[Ephemeris] | None:
    """Return one ephemeris for each segment, or None if the text is not OEM."""
    if text.lstrip().startswith("<"):
        if not re.search(r"<(\w+:)?oem[\s>]", text, re.IGNORECASE):
            return None
        blocks = list(_xml(text, source, tally))
    elif re.search(r"\n[ \t]*CCSDS_OEM_VERS\b", "\n" + text, re.IGNORECASE):
        blocks = _kvn(text, source, tally)
    else:
        return None
    if not blocks:
        raise InputError(f"{source}: the OEM has no segment; download the file again")
    return list(map(_ephemeris, blocks))


def _kvn(text: str, source: str, tally: Tally) -> list[_Block]:
    blocks: list[_Block] = []
    section = "HEADER"
    for count, line in enumerate(text.split("\n"), 1):
        if not (fields := line.split(None, 10)) or (word := fields[0].upper()) == "COMMENT":
            continue
        is_state = len(fields) in (7, 10)
        if section == "DATA" and is_state:
            blocks[-1].rows.add(count, line)
            continue
        place, pair = f"{source}, line {count}", _KVN_LINE.fullmatch(line)
        if word == "META_START":
            blocks.append(_Block(place, StateRows(f"{source}, line")))
            check_size(len(blocks), "segments", source)
            section = "META"
        elif word == f"{section}_STOP" and blocks:
            section = "DATA"
        elif word == "COVARIANCE_START":
            section = "COVARIANCE"
        elif word.startswith("CCSDS_OEM_VERS"):
            section = "HEADER"
        elif section == "META" and pair:
            key, value = pair[1].upper(), pair[2].strip()
            if blocks[-1].metadata.setdefault(key, value) != value and not _UNUSED.fullmatch(key):
                raise InputError(f"{place}: {key:.40} is there twice; remove one")
        elif section == "HEADER" and pair:
            if pair[1].upper() not in _HEADER:
                tally.lose("a key that does not belong in an OEM's header", place)
        elif section == "COVARIANCE":
            if is_state and ":" in word:
                tally.lose("a state inside a covariance block", place)
            elif pair and pair[1].upper() == "EPOCH":
                tally.skip(_COVARIANCE, place)
        else:
            expected = "a time and 6 or 9 numbers" if section == "DATA" else "KEY = value"
            raise InputError(
                f"{place}: expected {expected}, not {line.strip()!r:.40}; {_AS_ISSUED}"
            )
    return blocks


def _as_one_value(state: re.Match[str]) -> str:
    """Return a state with one element for seven, which parses in a third of the time."""
    line_ends = "\n" * state[0].count("\n")  # so that errors name the right line
    return f"<stateVector><plain>{' '.join(state.groups())}</plain></stateVector>{line_ends}"


def _xml(text: str, source: str, tally: Tally) -> Iterator[_Block]:
    for segment in xml_segments(_PLAIN_STATE.sub(_as_one_value, text), source, "oem", tally):
        block = _Block(segment.place, StateRows(f"{segment.place}, state"), _NOT_IN_XML)
        for tag, cells in segment.groups:
            if tag == "statevector":
                values = cells.get("plain", "").split()
                if len(values) != len(_STATE):
                    values = [cells.get(key, "") for key in _STATE]
                block.rows.add(len(block.rows.counts) + 1, _NOT_IN_XML.join(values))
            elif tag == "metadata":
                if block.metadata:
                    raise InputError(f"{segment.place}: its metadata is there twice; {_AS_ISSUED}")
                block.metadata = {key.upper(): value for key, value in cells.items()}
            elif tag == "covariancematrix":
                tally.skip(_COVARIANCE, segment.place)
            elif cells.keys() - {"comment"}:
                tally.lose("an element that is not a stateVector", segment.place)
            cells.clear()
        yield block


def _ephemeris(block: _Block) -> Ephemeris:
    place, metadata, rows = block.place, block.metadata, block.rows
    for key in _REQUIRED:
        if not metadata.get(key):
            raise InputError(f"{place}: the segment has no {key}; {_AS_ISSUED}")
    for key in metadata:
        if key not in _REQUIRED and not _OPTIONAL.fullmatch(key):
            raise InputError(
                f"{place}: {key:.40} is not a key of an OEM segment; check its spelling"
            )
    centre, frame, system = (metadata[key].upper() for key in _REQUIRED[1:])
    if centre != "EARTH":
        raise InputError(f"{place}: CENTER_NAME is {centre!r:.40}; only EARTH is supported")
    if system != "UTC" and system not in TAI_AHEAD_S:
        raise InputError(
            f"{place}: TIME_SYSTEM {system!r:.40} is not supported; "
            f"ask for one of UTC, {', '.join(TAI_AHEAD_S)}"
        )
    if frame == "TEME" and metadata.get("REF_FRAME_EPOCH"):
        raise InputError(f"{place}: TEME of a fixed epoch is not supported; ask for TEME of date")
    if not rows.counts:
        raise InputError(f"{place}: the segment has no states; download the file again")

    def usable_s(key: str, otherwise: float) -> float:
        text = metadata.get(key)
        return _tai_s([text], system, lambda _: f"{place}, {key}")[0] if text else otherwise

    segment = Segment(
        rows.place,
        frame,
        _tai_s([text.split(block.separator, 1)[0] for text in rows.texts], system, rows.place),
        rows.take_numbers(range(1, 7), block.separator).reshape(-1, 2, 3),
        (usable_s("USEABLE_START_TIME", -np.inf), usable_s("USEABLE_STOP_TIME", np.inf)),
    )
    identifier = metadata.get("OBJECT_ID", "")
    number = int(identifier) if re.fullmatch(r"[0-9]{1,9}", identifier) else None
    return Ephemeris(metadata["OBJECT_NAME"], number, place, (segment,), identifier)


def _tai_s(texts: list[str], system: str, place: Callable[[int], str]) -> Floats:
    parts: list[float] = []
    for row, text in enumerate(texts):
        day, _, clock = text.upper().partition("T")
        if (midnight_s := _day_s(day)) is None or (clock_s := _clock_s(clock)) is None:
            raise InputError(
                f"{place(row)}: {text!r:.40} is not a CCSDS time; "
                "write it like 2026-12-21T18:30:00 or 2026-355T18:30:00"
            )
        parts += midnight_s, clock_s
    midnights_s, clocks_s = np.reshape(parts, (-1, 2)).T
    ahead_s = tai_ahead_s(midnights_s) if system == "UTC" else TAI_AHEAD_S[system]
    return np.asarray(midnights_s + clocks_s + ahead_s)


_day_s = lru_cache(maxsize=16)(day_s)


@lru_cache(maxsize=4096)
def _clock_s(text: str) -> float | None:
    match = _CLOCK.fullmatch(text)
    return int(match[1]) * 3600 + int(match[2]) * 60 + float(match[3]) if match else None
