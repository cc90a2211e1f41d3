"""The limits on what one orbit file holds, which keep its reading within a few seconds."""

from satlock_core import limits
from satlock_core.errors import InputError

_MOST = {
    "lines": limits.ORBIT_FILE_PARTS,
    "XML elements": limits.ORBIT_FILE_PARTS,
    "JSON values": limits.ORBIT_FILE_PARTS,
    "element sets": limits.ELEMENT_SETS,
    "segments": limits.EPHEMERIS_SEGMENTS,
}


def check_size(count: int, of: str, source: object) -> None:
    if count > _MOST[of]:
        raise InputError(
            f"{source}: more {of} than the limit of {_MOST[of]:,}; "
            "cut it down to the satellites and dates that you need"
        )
