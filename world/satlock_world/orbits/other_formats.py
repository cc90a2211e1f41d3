"""Files that are given as orbits but are not read, and what to export in their place."""

import re

from satlock_core.errors import InputError

_OEM = "an OEM in ITRF, EME2000 or GCRF"
_ELEMENTS = "the satellites' TLE or OMM, as from CelesTrak"
_HEAD_CHARACTERS = 20_000
_AXES = r"[^\n]{0,40}?".join(rf"(?<![a-z])(?:r|pos)?{axis}(?![a-z])" for axis in "xyz")
_FORMATS = (  # a sign of each, its name, and what to do
    (r"^#[a-d][PV] ?\d{4} ", "an SP3 file", f"convert it to {_OEM}, or give {_ELEMENTS}"),
    (r"CCSDS_OPM_VERS|<(\w+:)?opm\b", "a CCSDS OPM, of one state", f"propagate it to {_OEM}"),
    (r"CCSDS_OCM_VERS|<(\w+:)?ocm\b", "a CCSDS OCM", f"export its trajectory as {_OEM}"),
    (r"CCSDS_(A[EPC]|[TCR]D)M_VERS", "a CCSDS message with no orbit to fly", f"ask for {_OEM}"),
    (r"^[ \t]*BEGIN Satellite", "an STK satellite (.sa)", f"export its ephemeris (.e) or {_OEM}"),
    (r"^[ \t]*stk\.v\.\d", "an STK file with no ephemeris", f"export an ephemeris (.e) or {_OEM}"),
    (r"\$\$SOE|JPL/HORIZONS", "a JPL Horizons table", f"convert it to {_OEM}, or give {_ELEMENTS}"),
    (
        r"\w\.(UTC|TAI|TT|TDB|A1)(Gregorian|ModJulian)|\w\.Elapsed(Secs|Days)|Create Spacecraft",
        "a GMAT report or script",
        "have GMAT write an EphemerisFile, with FileFormat = CCSDS-OEM",
    ),
    (r"almanac for PRN|^SQRT\(A\)", "a YUMA almanac", f"give {_ELEMENTS}"),
    (r"\A *\d\d? +\S+ *\n *\d{1,4} +\d{1,6} *\n\s*\d\d? *\n", "a SEM almanac", f"give {_ELEMENTS}"),
    (r"RINEX VERSION", "a RINEX file", f"give {_ELEMENTS}"),
    (r"^ephemeris_start:", "a modified ITC ephemeris", f"convert it to {_OEM}"),
    (
        rf"\A(?![\s\S]*mean.motion)[\s\S]*?{_AXES}",
        "a plain table of states, with no frame or time system",
        f"export it as {_OEM}",
    ),
)


def refuse_other_format(text: str, source: str) -> None:
    """Raise InputError if the text, in which no orbit could be read, is of a known format."""
    for sign, name, advice in _FORMATS:
        if re.search(sign, text[:_HEAD_CHARACTERS], re.MULTILINE | re.IGNORECASE):
            raise InputError(f"{source}: this is {name}, which is not read; {advice}") from None
