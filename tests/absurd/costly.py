"""Inputs that would cost a careless reader minutes or gigabytes, and what each must give.

The suite checks the outcomes, and benchmarks/costly.py the time and the memory.
"""

import gzip
import io
import zipfile
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from absurd import large_files as large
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


def zip_of(members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, data in members:
            archive.writestr(name, data)
    return packed.getvalue()


_DEEP, _LOW = "nested more than 16 deep", 'extends = "paper-low"\n'
_READ = r"input: used [\d,]+ of"
_METAR = "METAR XAAA 010020Z 09005KT 9999 BKN020 18/11 Q1017=\n"

ORDINARY = {
    "scenario": Costly("scenario", lambda _: _LOW, "Rise"),
    "stations": Costly("scenario", lambda _: _EUROPE.format(_WEEK_S), "Rise"),
    "orbits": Costly("orbits", lambda _: large.oem(9 * 1440 * 62), "TESTSAT"),
    "cloud": Costly("cloud", lambda _: large.cloud_table(300_000), ": 1.00"),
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
    "a year's OEM": Costly("orbits", large.oem, _READ),
    "a long OEM in XML": Costly("orbits", large.oem_in_xml, _READ),
    "a year's CPF": Costly("orbits", large.cpf, _READ),
    "a year's STK": Costly("orbits", large.stk, _READ),
    "one line of no orbit": Costly("orbits", filled("x 1.2345 "), "no orbital elements"),
    "as many lines of no orbit as are allowed": Costly("orbits", filled("not an orbit, ab\n"), "not an orbit file|no orbital"),
    "as many XML elements as are allowed": Costly("orbits", lambda size: f"<omm><segment>{'<a/>' * (size // 17)}</segment></omm>", "segment 1|no orbital elements"),
    "380 kB of nested segments": Costly("orbits", lambda _: "<ndm>" + "<segment>" * 20_000 + "</segment>" * 20_000 + "</ndm>", "nested segment"),
    "many XML elements": Costly("orbits", filled("<a/>", "<ndm>", "</ndm>"), "limit|no orbital elements"),
    "many lines of no orbit": Costly("orbits", filled("1\n"), "limit|no orbital elements"),
    "many empty records of orbits": Costly("orbits", filled("{},", "[", "{}]"), "limit|entry 1"),
    "a METAR above many lines of words": Costly("cloud", filled("some words\n", _METAR), ": 1.00|rest was not read"),
    "many lines of no cloud": Costly("cloud", filled("1\n"), "5,000,000 lines|not a cloud record"),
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

# These fill the size limit with sound data, all of which must be read.
FULL = {
    "an OEM that is all in the window": Costly("orbits", large.oem_within_a_week, _READ),
    "an OEM with a segment for each orbit": Costly("orbits", partial(large.oem_of_segments, fewest_steps=95), _READ),
    "an OEM of as many segments as are allowed": Costly("orbits", partial(large.oem_of_segments, fewest_steps=20), _READ),
    "a history of TLEs": Costly("orbits", partial(large.tles, satellites=3), _READ),
    "a catalogue of TLEs": Costly("orbits", partial(large.tles, satellites=60_000), f"{_READ}|limit of 10,000"),
    "many orbits with one number": Costly("orbits", partial(large.tles, satellites=1, node_step_deg=7.3), f"{_READ}|number"),
    **{f"a history of OMM in {form}": Costly("orbits", partial(large.omm_history, form), _READ) for form in large.OMM_FORMS},
    "a long cloud table": Costly("cloud", large.cloud_table, ": 1.00"),
    "three years of cloud by the minute": Costly("cloud", large.minutes_of_cloud, ": 1.00"),
    "a long table of day-first times": Costly("cloud", large.day_first_cloud, ": 1.00"),
    "a long table from ERA5": Costly("cloud", large.era5_table, ": 1.00"),
    "a long list of cloud in JSON": Costly("cloud", large.cloud_records, ": 1.00"),
    "a long log of METARs": Costly("cloud", large.metars, ": 1.00"),
}  # fmt: skip
