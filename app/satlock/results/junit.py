"""The JUnit file in which a CI system reads a run's verdict."""

import re
from pathlib import Path

from satlock_core.files.protection import FileKind, check_replaceable
from satlock_core.files.writing import write_output

_JUNIT_START = re.compile(rb"(\xef\xbb\xbf)?\s*(<\?xml[^>]*>\s*)?<testsuites?[\s/>]")
_JUNIT_FILE = FileKind("JUnit file", ".xml", lambda start: bool(_JUNIT_START.match(start)))


def discard_verdict(path: Path) -> None:
    """Remove an earlier verdict, which must not be read as that of a run that reaches none."""
    check_replaceable(path, _JUNIT_FILE)
    if path.is_file() and not path.is_symlink():
        path.unlink()


def write_verdict(path: Path, xml: bytes) -> None:
    write_output(path, xml, _JUNIT_FILE)
