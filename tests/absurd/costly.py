"""Inputs that would cost a careless reader minutes or gigabytes, and what each must give.

The suite checks the outcomes, and benchmarks/costly.py the time and the memory.
"""

import gzip
import io
import zipfile
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from satlock_core.limits import MIB


class Costly(NamedTuple):
    role: str
    """What the file is to the command: a scenario, stations, orbits or cloud."""
    make: Callable[[int], str | bytes]
    """Makes the content, of about the given size in bytes if it has no size of its own."""
    outcome: str
    """A pattern that the command's output or error matches, whatever the size."""


SIZES = {"scenario": MIB - 1000, "stations": MIB - 1000, "orbits": 31 * MIB, "cloud": 31 * MIB}
_EUROPE = 'extends = "europe"\nstart = 2026-01-01T00:00:00Z\nduration_s = {}\n'
_WEEK_S = 604_800
_SCENARIOS = {"stations": 'stations = "input"', "orbits": '[constellation]\nfile = "input"'}


def command_for(costly, folder, size, window_s=_WEEK_S):
    """Write an input's files, and return the arguments of a command that reads them there."""
    content = costly.make(size)
    (folder / "input").write_bytes(content if isinstance(content, bytes) else content.encode())
    if costly.role == "cloud":
        return ["weather", "input", "--month", "2026-01"]
    if costly.role == "scenario":
        return ["passes", "./input"]
    (folder / "window.toml").write_text(_EUROPE.format(window_s) + _SCENARIOS[costly.role], "utf-8")
    return ["passes", "window.toml"]


def filled(piece, before="", after=""):
    return lambda size: before + piece * (size // len(piece)) + after


def numbered(pattern, before=""):
    return lambda size: (
        before + "".join(map(pattern.format, range(size // len(pattern.format(size)))))
    )


def minutes(count):
    return (np.datetime64("2026-01-01T00:00:00") + 60 * np.arange(count)).astype(str)


def oem(size):
    """Return a circular orbit with a state each minute."""
    count = size // 62
    angle = 60 * np.arange(count) * np.sqrt(398_600.4 / 6878**3)
    path = np.stack([np.cos(angle), 0.6 * np.sin(angle), 0.8 * np.sin(angle)], axis=1)
    turn = np.stack([-np.sin(angle), 0.6 * np.cos(angle), 0.8 * np.cos(angle)], axis=1)
    rows = zip(minutes(count), np.hstack([6878 * path, 7.6127 * turn]).tolist(), strict=True)
    return (
        "CCSDS_OEM_VERS = 2.0\nMETA_START\nOBJECT_NAME = TESTSAT\nCENTER_NAME = EARTH\n"
        "REF_FRAME = EME2000\nTIME_SYSTEM = UTC\nMETA_STOP\n"
    ) + "".join(
        "{} {:.2f} {:.2f} {:.2f} {:.2f} {:.2f} {:.2f}\n".format(time, *state)
        for time, state in rows
    )


def oem_of_segments(size):
    """Return an OEM with a segment for each orbit, which begins where the last one ended."""
    header, _, states = oem(size * 9 // 10).partition("META_STOP\n")
    version, metadata = header.split("\n", 1)
    lines = states.splitlines(keepends=True)
    step = 95
    parts = ("".join(lines[at : at + step + 1]) for at in range(0, len(lines) - 1, step))
    return version + "\n" + "".join(f"{metadata}META_STOP\n{part}" for part in parts)


def catalogue(size):
    """Return the element sets of every object that was ever catalogued, and more."""
    header = "OBJECT_NAME,NORAD_CAT_ID,EPOCH,MEAN_MOTION,ECCENTRICITY,INCLINATION,RA_OF_ASC_NODE,ARG_OF_PERICENTER,MEAN_ANOMALY,BSTAR\n"
    row = "SAT-{0},{0},2026-01-01T00:00:00,15.2,0.001,97.4,10,20,30,0\n"
    return header + "".join(map(row.format, range(1, 100_000 if size > MIB else 3)))


def cloud_table(size):
    return (
        "time,cloud_cover (%)\n"
        + ",75\n".join(np.char.add(minutes(size // 33), ".000+00:00"))
        + ",75\n"
    )


def zip_of(members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, data in members:
            archive.writestr(name, data)
    return packed.getvalue()


_DEEP, _LOW = "nested more than 16 deep", 'extends = "paper-low"\n'
_METAR = "METAR XAAA 010020Z 09005KT 9999 BKN020 18/11 Q1017=\n"

ORDINARY = {
    "scenario": Costly("scenario", lambda _: _LOW, "Rise"),
    "stations": Costly("scenario", lambda _: _EUROPE.format(_WEEK_S), "Rise"),
    "orbits": Costly("orbits", lambda _: oem(9 * 1440 * 62), "TESTSAT"),
    "cloud": Costly("cloud", lambda _: cloud_table(300_000), ": 1.00"),
}

COSTLY = {
    "a dotted key of 80 kB": Costly("scenario", lambda _: "a." * 40_000 + "a = 1", _DEEP),
    "a dotted key with quotes and spaces": Costly("scenario", filled("'a' . \"#\" .", after="a = 1"), _DEEP),
    "a dotted heading": Costly("scenario", filled("a.", "[[", "a]]"), _DEEP),
    "a dotted key in an inline table": Costly("scenario", filled("a.", 'x = { y = """\n"""", ', "a = 1 }"), _DEEP),
    "many dotted headings": Costly("scenario", numbered("[k{}.a.a.a.a.a.a.a]\n"), "50,000 dots|unknown key"),
    "many headings": Costly("scenario", numbered("[{:x}]\n"), "unknown key"),
    "nested arrays": Costly("scenario", filled("[", "x = "), _DEEP),
    "an integer of 5,000 digits": Costly("scenario", lambda _: "slot_s = " + "9" * 5000, "200 characters"),
    "a long hexadecimal integer": Costly("scenario", filled("f", "slot_s = 0x"), "200 characters"),
    "a long unknown key": Costly("scenario", filled("slot", '"', '" = 1'), "unknown key"),
    "a long path": Costly("scenario", filled("a", 'extends = "', '"'), "too long to be the path"),
    "unclosed strings": Costly("scenario", filled('"\\'), "not valid TOML"),
    "many empty stations": Costly("scenario", filled("{},", f"{_LOW}stations = [", "]"), "stations"),
    "many empty points": Costly("scenario", filled("[],", f"{_LOW}[[stations]]\nhorizon = [", "]"), "stations"),
    "many wrong patterns": Costly("scenario", filled("[],", f"{_LOW}constellation.select = [", "]"), "select"),
    "degrees of 400 digits": Costly("stations", lambda _: f"name,lat,lon\nA,{'9' * 400}°30',15\n", "line 2"),
    "many stations": Costly("stations", numbered("{:x},1,2\n", "name,lat,lon\n"), "limit of 200"),
    "many columns": Costly("stations", numbered(",c{}", "name,lat,lon"), "needs a header"),
    "a year's OEM": Costly("orbits", oem, r"input: used [\d,]+ of"),
    "an OEM of many segments": Costly("orbits", oem_of_segments, r"input: used [\d,]+ of"),
    "a whole catalogue": Costly("orbits", catalogue, "used 2 of 2|limit of 10,000"),
    "380 kB of nested segments": Costly("orbits", lambda _: "<ndm>" + "<segment>" * 20_000 + "</segment>" * 20_000 + "</ndm>", "nested segment"),
    "many XML elements": Costly("orbits", filled("<a/>", "<ndm>", "</ndm>"), "limit|no orbital elements"),
    "many lines of no orbit": Costly("orbits", filled("1\n"), "limit|no orbital elements"),
    "many empty records of orbits": Costly("orbits", filled("{},", "[", "{}]"), "limit|entry 1"),
    "a long cloud table": Costly("cloud", cloud_table, ": 1.00"),
    "many METARs": Costly("cloud", filled(_METAR), ": 1.00|limit"),
    "many lines of no cloud": Costly("cloud", filled("1\n"), "limit|not a cloud record"),
    "one line of commas": Costly("cloud", filled(",", "time,cover\n"), "not a table|has no|none of"),
    "one line of words": Costly("cloud", filled("BKN020 ", "METAR XAAA 010020Z "), "none of its|: 1.00"),
    "many empty records of cloud": Costly("cloud", filled("{},", "[", "{}]"), "too many|no matching"),
    "many numbers in JSON": Costly("cloud", filled("0.1,", "[", "1]"), "too many|no matching"),
    "nested JSON": Costly("cloud", filled("["), "nested too deeply"),
    "a gzip bomb": Costly("cloud", lambda size: gzip.compress(bytes(MIB)) * (40 + size // 1100), "once unpacked"),
    "many empty gzip streams": Costly("cloud", lambda size: gzip.compress(b"") * (size // 20), "joins more|is empty"),
    "a zip bomb": Costly("stations", lambda size: zip_of([("a", bytes(2 * MIB + 100 * size))]), "once unpacked"),
    "a zip of many files": Costly("cloud", lambda size: zip_of((str(n), "") for n in range(201 + size // 300)), "200 files"),
    "a zip of files that are no cloud": Costly("cloud", lambda size: zip_of((str(n), "a,b\n" * (size // 800)) for n in range(200)), "too many long files|none of the zip's"),
    "a zip of as many as are tried": Costly("cloud", lambda size: zip_of((str(n), "a,b\n" * (size // 1600)) for n in range(6)), "none of the zip's"),
}  # fmt: skip
