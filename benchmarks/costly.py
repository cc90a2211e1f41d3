"""Inputs that are made to be costly, each beside an ordinary one of its kind."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

from common import Targets
from satlock.flights.child_process import COMMAND

_MOST_S, _MOST_MB = 5, 500
# A small parent in between keeps this process's own memory out of the peak. Its limits end a
# command that runs away.
_WATCHER = """
import resource, subprocess, sys
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))
code = subprocess.run(sys.argv[1:], stderr=subprocess.STDOUT).returncode
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(code, used.ru_utime + used.ru_stime, used.ru_maxrss, file=sys.stderr)
"""


def costly_inputs(targets: Targets) -> None:
    """The processor time and peak memory of a whole command that is given a costly input."""
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from absurd.costly import COSTLY, FULL, ORDINARY, SIZES, Costly, command_for

    def measured(name: str, one: Costly) -> tuple[float, float]:
        with tempfile.TemporaryDirectory() as folder:
            arguments = command_for(one, Path(folder), SIZES[one.role])
            line = [sys.executable, "-c", _WATCHER, *COMMAND, *arguments]
            done = subprocess.run(line, cwd=folder, capture_output=True, text=True, check=True)
        code, seconds, peak_kb = done.stderr.split()
        if code not in ("0", "2") or not re.search(one.outcome, done.stdout):
            targets.at_most(f"{name}, wrong outcomes ({done.stdout[-200:]!r})", 1, 0)
        return float(seconds), int(peak_kb) * 1.024e-3

    usual = {role: measured(role, one) for role, one in ORDINARY.items()}
    for name, one in COSTLY.items():
        (seconds, peak_mb), (usual_s, usual_mb) = measured(name, one), usual[one.role]
        targets.at_most(f"{name}, s against {usual_s:.1f} for an ordinary input", seconds, _MOST_S)
        targets.at_most(f"{name}, MB against {usual_mb:.0f}", peak_mb, _MOST_MB)
    for name, one in FULL.items():
        (seconds, peak_mb), (usual_s, _) = measured(name, one), usual[one.role]
        print(f"  {name}: {seconds:.1f} s ({seconds / usual_s:.1f} times), {peak_mb:.0f} MB")
