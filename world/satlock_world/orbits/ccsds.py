"""The XML, dates and units that CCSDS orbit messages share."""

import re
from dataclasses import dataclass, field
from datetime import UTC, datetime
from xml.parsers import expat

from satlock_core.errors import InputError
from satlock_core.files.tally import Tally
from satlock_world.orbits.sizes import check_size

_DAY = re.compile(r"([12]\d{3})-(?:(\d\d)-(\d\d)|(\d{3}))", re.ASCII)
_MESSAGES = {"omm", "oem", "opm", "ocm", "aem", "apm", "acm", "tdm", "cdm", "rdm"}
_GROUPS = {"segment", "statevector"}
_REPEATABLE = {"comment", "user_defined"}
_DEEPEST = 32  # a message needs 7 levels
_MOST_TAGS = 1000
_KM = r"(km|kilomet(er|re)s?)"
_UNITS = {  # the standard's, and its spellings in lower case without spaces or brackets
    **dict.fromkeys(("x", "y", "z"), ("km", _KM)),
    **dict.fromkeys(("x_dot", "y_dot", "z_dot"), ("km/s", rf"{_KM}(/|per)s(ec|econd)?")),
    **dict.fromkeys(
        ("inclination", "ra_of_asc_node", "arg_of_pericenter", "mean_anomaly"),
        ("deg", r"deg(ree)?s?\.?|[°º]"),
    ),
    "mean_motion": ("rev/day", r"(r|rev[a-z]*|orbits?|1)?\.?(/|per)d(ay)?"),
    "bstar": ("1/ER", r"(1?/|per|inverse)?(e\.?r\.?|r_?e|earth_?radi(i|us))([*^]*-1)?|1|-+|n/a"),
}
Cells = dict[str, str]


@dataclass
class XmlSegment:
    place: str
    groups: list[tuple[str, Cells]] = field(default_factory=list)
    """Each element that holds values, such as `metadata`, and those values, by lower-case tag."""


def check_unit(key: str, unit: str, place: str) -> None:
    """Refuse a value that shapes the orbit, if it states another unit than the standard's."""
    standard, spellings = _UNITS.get(key, (unit, ""))
    written = unit != standard and re.sub(r"[\s\[\]()]", "", unit).lower()
    if written and not re.fullmatch(spellings, written):
        raise InputError(f"{place}: {key.upper()} must be in {standard}, not {unit!r:.20}")


def day_s(text: str) -> float | None:
    """Return the midnight that begins a day like 2026-12-21 or 2026-355, or None if it is none."""
    if not (match := _DAY.fullmatch(text)):
        return None
    year, month, day, of_year = (int(part or 1) for part in match.groups())
    try:
        date = datetime(year, month, day, tzinfo=UTC)
    except ValueError:
        return None
    if date.fromordinal(date.toordinal() + of_year - 1).year != year:
        return None
    return date.timestamp() + (of_year - 1) * 86_400


def xml_segments(text: str, source: str, kind: str, tally: Tally) -> list[XmlSegment]:
    """Return the segments of one kind of message, such as "oem", and count the rest as lost."""
    if re.search("<!(DOCTYPE|ENTITY)", text, re.IGNORECASE):
        raise InputError(f"{source}: has a DOCTYPE, as no orbit message does; download it again")
    check_size(text.count("<") - text.count("</") + text.count("=") // 2, "XML elements", source)
    reader = _XmlReader(source, kind, tally)
    # Namespaces are not resolved, since some of CelesTrak's files do not declare theirs.
    parser = expat.ParserCreate()
    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler = reader.start, reader.end
    parser.CharacterDataHandler = reader.text.append
    try:
        parser.Parse(text.lstrip(), True)
    except expat.ExpatError as error:
        raise InputError(f"{source}: not valid XML ({error}); download it again") from None
    return reader.segments


class _Tags(dict[str, str]):
    """Each element's name, without its prefix and in lower case."""

    def __missing__(self, name: str) -> str:
        if len(self) > _MOST_TAGS:
            self.clear()
        return self.setdefault(name, name.rpartition(":")[2].lower())


class _XmlReader:
    """Gathers segments as the parser meets them, since a whole tree would take too much memory."""

    def __init__(self, source: str, kind: str, tally: Tally) -> None:
        self._source, self._wanted, self._tally = source, kind, tally
        self._kind, self._count = kind, 0
        self._segment: XmlSegment | None = None
        self._open: list[Cells] = [{}]
        self._tags = _Tags()
        self.text: list[str] = []
        self.segments: list[XmlSegment] = []

    def start(self, name: str, attributes: Cells) -> None:
        self.text.clear()
        self._open.append({})
        if len(self._open) > _DEEPEST:
            raise InputError(f"{self._source}: nested too deeply to be an orbit message")
        tag = self._tags[name]
        if tag == "segment":
            if self._segment:
                raise InputError(f"{self._segment.place}: holds a nested segment; close it first")
            self._count += 1
            of = "segments" if self._wanted == "oem" else "element sets"
            check_size(self._count, of, self._source)
            self._segment = XmlSegment(f"{self._source}, segment {self._count}")
        elif self._segment is None:
            self._kind = tag if tag in _MESSAGES else self._kind
        elif attributes and (unit := attributes.get("units")):
            check_unit(tag, unit, self._segment.place)

    def end(self, name: str) -> None:
        tag, cells, segment = self._tags[name], self._open.pop(), self._segment
        if segment is None:
            if tag in ("statevector", "meanelements"):
                self._tally.lose("an orbit outside any segment")
        elif cells or tag in _GROUPS:
            self.text.clear()
            segment.groups.append((tag, cells))
            if tag == "segment":
                self._close(segment)
        elif value := "".join(self.text).strip():
            self.text.clear()
            held = self._open[-1].setdefault(tag, value)
            if held != value and tag not in _REPEATABLE and self._kind == self._wanted:
                raise InputError(f"{segment.place}: {tag.upper():.40} is there twice; remove one")

    def _close(self, segment: XmlSegment) -> None:
        if self._kind == self._wanted:
            self.segments.append(segment)
        else:
            reason = f"an {self._kind.upper()} segment among those of an {self._wanted.upper()}"
            self._tally.lose(reason, segment.place)
        self._segment = None
