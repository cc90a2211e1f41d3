"""Fly the same cases with a release and with the working tree, and print every difference.

It needs the repository's history. It exits 1 if anything differs, or if a case could not be flown.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from against_release import ROOT, environment_of, unpack
from flight_records import MODES, Case, Record, cases

_RELEASE = "36f8e04"
_KINDS = (
    "errors",
    "faults",
    "contacts",
    "pairings",
    "key",
    "bounds",
    "checks whose outcome changed",
    "checks made only in the release",
    "checks made only now",
    "checks worded differently",
)


def _released_tree(commit: str, cache: Path) -> Path:
    """Return the commit's files in the cache, where its compiled kernels are kept too."""
    tree = cache / commit
    if not tree.exists():
        partial = Path(tempfile.mkdtemp(dir=cache))
        unpack(commit, partial)
        partial.rename(tree)
    return tree


def _records(tree: Path, folder: Path, patterns: Sequence[str]) -> dict[Case, Record]:
    """Return each case's record from the folder, after flying with the tree any that it lacks."""
    folder.mkdir(exist_ok=True)
    script, spent_s = Path(__file__).with_name("flight_records.py"), sum(os.times()[2:4])
    subprocess.run(
        [sys.executable, script, folder, *patterns], env=environment_of(tree), check=True
    )
    print(f"{tree}: {sum(os.times()[2:4]) - spent_s:.0f} s of processor time", flush=True)
    return {c: json.loads((folder / c.file_name).read_text("utf-8")) for c in cases(patterns)}


def _same(old: Any, new: Any) -> bool:
    """Return whether two figures, or lists of them, are equal but for the order of a sum."""
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(map(_same, old, new))
    if isinstance(old, float) and isinstance(new, float):
        return math.isclose(old, new, rel_tol=1e-12)
    return bool(old == new)


def _check_differences(old: Record, new: Record) -> Iterator[tuple[str, str]]:
    """Yield how two verdicts differ. A check that is skipped or absent counts as not made."""
    absent = {"outcome": "absent", "words": []}
    for name in old | new:
        before, after = old.get(name, absent), new.get(name, absent)
        outcomes = before["outcome"], after["outcome"]
        if outcomes[0] == outcomes[1]:
            kind = "checks worded differently"
        elif "failed" in outcomes:
            kind = "checks whose outcome changed"
        elif outcomes[0] == "passed" or outcomes[1] == "absent":
            kind = "checks made only in the release"
        else:
            kind = "checks made only now"
        if before != after:
            was, now = (
                " ".join([one["outcome"], *map(repr, one["words"])]) for one in (before, after)
            )
            yield kind, f"{name} was {was}, and is {now}"


def differences(old: Record, new: Record) -> Iterator[tuple[str, str]]:
    """Yield the kind and a description of each difference between two records of one case."""
    if "error" in old or "error" in new:
        yield "errors", f"was {old.get('error', 'flown')}, and is {new.get('error', 'flown')}"
        return
    for kind in ("faults", "contacts", "pairings"):
        before, after = Counter(old.get(kind, ())), Counter(new.get(kind, ()))
        yield from ((kind, f"only in the release: {line}") for line in (before - after).elements())
        yield from ((kind, f"only now: {line}") for line in (after - before).elements())
    for kind in ("key", "bounds"):
        before, after = old.get(kind, {}), new.get(kind, {})
        for name in before | after:
            if not _same(before.get(name), after.get(name)):
                yield kind, f"{name} was {before.get(name)}, and is {after.get(name)}"
    yield from _check_differences(old.get("checks", {}), new.get("checks", {}))


def _report(released: dict[Case, Record], current: dict[Case, Record]) -> bool:
    """Print each difference, and how many cases have each kind. Return whether there is any."""
    differing: Counter[tuple[str, bool]] = Counter()
    for case, old in released.items():
        found = list(differences(old, current[case]))
        for kind, description in found:
            print(f"{case.name}: {kind}: {description}")
        differing.update({(kind, MODES[case.mode].onboard) for kind, _ in found})
    sizes = (
        f"{sum(len(record.get(part, ())) for record in released.values()):,} {part}"
        for part in ("faults", "contacts", "pairings", "checks")
    )
    print(f"\nThe release's records hold {', '.join(sizes)}.\n")
    flown = Counter(MODES[case.mode].onboard for case in released)
    print(f"{'Cases':36}{'Ground':>8}{'On board':>10}")
    print(f"{'compared':36}{flown[False]:8}{flown[True]:10}")
    for kind in _KINDS:
        print(f"{kind:36}{differing[kind, False]:8}{differing[kind, True]:10}")
    return bool(differing)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("patterns", nargs="*", metavar="PATTERN", help="fly only these cases, like 'radio*.run.*'")
    add("--release", default=_RELEASE, metavar="COMMIT", help="default: %(default)s")
    add("--tree", type=Path, default=ROOT, help="the code to compare; default: this checkout")
    add("--cache", type=Path, default=ROOT / "build" / "releases", help="keeps the release's side")
    given = parser.parse_args()
    if not cases(given.patterns):
        parser.error(f"no case matches; their names begin with one of {', '.join(MODES)}")
    line = ["git", "rev-parse", "--short=7", f"{given.release}^{{commit}}"]
    commit, cache = (
        subprocess.check_output(line, cwd=ROOT, text=True).strip(),
        given.cache.resolve(),
    )
    cache.mkdir(parents=True, exist_ok=True)
    released = _records(_released_tree(commit, cache), cache / f"{commit}-records", given.patterns)
    with tempfile.TemporaryDirectory() as folder:
        current = _records(given.tree.resolve(), Path(folder), given.patterns)
    sys.exit(_report(released, current))


if __name__ == "__main__":
    main()
