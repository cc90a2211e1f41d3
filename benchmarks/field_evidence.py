"""What a field trial leaves on disk, the checks on it, and the proof that each check can fail."""

import base64
import codecs
import contextlib
import hashlib
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import dataclass

import numpy as np

from terminal import ERASED, as_bytes


@dataclass
class Evidence:
    blocks: dict[str, bytes]
    """Every block as it was made, by order."""
    stores: dict[str, dict]
    """Each terminal's `blocks`, the contacts that it has `flown`, and the deliveries it `made`."""
    files: dict[str, dict[str, bytes]]
    """Each station's delivered files, by name."""
    public: dict[str, bytes]
    """The ledgers, state files and logs."""
    pools: dict[tuple[str, str], int]
    """The bits that the ledgers give each satellite and station."""
    arrived_bits: int

    def made(self) -> dict[str, list[dict]]:
        """Return the sides of every delivery that a terminal made, by its file's name."""
        return {
            f"{satellite}-{number}.key": one["sides"]
            for satellite, store in self.stores.items()
            for number, one in store["made"].items()
        }


def unequal_key(evidence: Evidence) -> Iterator[str]:
    """Both ends must hold the first side's bits of every delivery, and nothing else."""
    due = {}
    for name, (first, _) in evidence.made().items():
        bits = "".join(
            _bits(evidence.blocks[one["order"]])[one["offset_bits"] :][: one["bits"]]
            for one in first["slices"]
        )
        if key := as_bytes(bits)[: len(bits) // 8]:
            due[name] = key
    for station, files in evidence.files.items():
        for name in sorted(due.keys() | files.keys()):
            if files.get(name) != due.get(name):
                yield f"{name} at {station}"


def bits_used_twice(evidence: Evidence) -> Iterator[str]:
    """No bit may be in two deliveries, and no run of 16 bytes twice in a station's files."""
    slices = (one for sides in evidence.made().values() for side in sides for one in side["slices"])
    yield from _overlapping(
        (one["order"], one["offset_bits"], one["offset_bits"] + one["bits"]) for one in slices
    )
    for station, files in evidence.files.items():
        words = np.concatenate([_words(data, 1) for data in files.values()])
        if len(np.unique(words)) < len(words):
            yield f"the files at {station}"


def terminals_held_twice(evidence: Evidence) -> Iterator[str]:
    """Each satellite and each station has one terminal."""
    flown = (one for store in evidence.stores.values() for one in store["flown"].values())
    return _overlapping(
        (one[end], one["began_ms"], one["end_ms"])
        for one in flown
        for end in ("satellite", "station")
    )


def leaks(evidence: Evidence) -> Iterator[str]:
    """No 16 bytes of key may be public, from any bit on, nor the hash of a block or a file."""
    secrets = [*evidence.blocks.values()]
    secrets += (data for files in evidence.files.values() for data in files.values())
    shifted = (as_bytes(_bits(data)[shift:])[:-1] for data in secrets for shift in range(8))
    hashes = (hashlib.new(kind, data).digest() for data in secrets for kind in ("sha256", "md5"))
    wanted = np.concatenate([_words(data, 8) for data in (*shifted, *hashes)])
    for name, data in evidence.public.items():
        if np.isin(wanted, _words(b"".join(_readings(data)), 1)).any():
            yield name


def differing_books(evidence: Evidence) -> Iterator[str]:
    """Each pool must be what its terminal holds, and all that was made must have arrived."""
    held: Counter[tuple[str, str]] = Counter()
    for satellite, store in evidence.stores.items():
        for order, block in store["blocks"].items():
            held[satellite, store["flown"][order]["station"]] += len(
                block["bits"].replace(ERASED, "")
            )
    for pool in sorted(held.keys() | evidence.pools.keys()):
        if (counted := evidence.pools.get(pool, 0)) != held[pool]:
            yield f"{' to '.join(pool)} has {held[pool]} bits, and its ledger says {counted}"
    made_bits = sum(one["bits"] for sides in evidence.made().values() for one in sides[0]["slices"])
    if made_bits != evidence.arrived_bits:
        yield f"{made_bits} bits were paired, and {evidence.arrived_bits} are said to have arrived"


Check = Callable[[Evidence], Iterator[str]]
CHECKS: dict[str, Check] = {
    "deliveries that differ between the ends": unequal_key,
    "bits used twice": bits_used_twice,
    "terminals held twice": terminals_held_twice,
    "ledgers, state files and logs with key": leaks,
    "differences between ledger and terminal": differing_books,
}


def unnoticed_damage(evidence: Evidence) -> Iterator[str]:
    """Damage copies of the evidence, and yield each kind of damage that its check lets pass."""
    station, satellite = (
        min(evidence.files),
        max(evidence.stores, key=lambda s: len(evidence.stores[s]["made"])),
    )
    name, key = max(evidence.files[station].items(), key=lambda item: len(item[1]))
    store, pool = evidence.stores[satellite], min(evidence.pools)
    contact = next(iter(store["flown"].values()))
    rival = contact | {"satellite": "another", "began_ms": contact["end_ms"] - 1}
    run = as_bytes(_bits(key)[3:])[:16]
    forms = {
        "bytes": run,
        "hexadecimal": run.hex().encode(),
        "base64": base64.b64encode(run),
        "a Python literal": repr(run).encode(),
        "a hash": hashlib.sha256(key).hexdigest().encode(),
    }
    damage: list[tuple[str, Check, tuple[str, ...], object, object]] = [
        ("a flipped bit", unequal_key, ("files", station), name, bytes([key[0] ^ 1]) + key[1:]),
        ("an empty file", unequal_key, ("files", station), name, b""),
        ("a file given again", bits_used_twice, ("files", station), "again.key", key),
        (
            "a slice used again",
            bits_used_twice,
            ("stores", satellite, "made"),
            0,
            store["made"][min(store["made"])],
        ),
        ("two contacts at once", terminals_held_twice, ("stores", satellite, "flown"), "", rival),
        ("a pool out by a bit", differing_books, ("pools",), pool, evidence.pools[pool] + 1),
        *(
            (f"key as {form}", leaks, ("public",), "log", b"got " + text)
            for form, text in forms.items()
        ),
    ]
    for what, check, path, place, value in damage:
        table = fields = deepcopy(vars(evidence) | {"public": {}})
        for step in path:
            table = table[step]
        table[place] = value
        if not any(check(Evidence(**fields))):
            yield what


def _bits(data: bytes) -> str:
    return "".join(f"{byte:08b}" for byte in data)


def _words(data: bytes, step: int) -> np.ndarray:
    """Return the runs of eight bytes that begin at every `step`."""
    count = max(0, (len(data) - 8) // step + 1)
    return np.ndarray((count,), np.uint64, data, strides=(step,)).copy()


def _overlapping(spans: Iterator[tuple[str, int, int]]) -> Iterator[str]:
    for (name, _, end), (other, start, _) in itertools.pairwise(sorted(spans)):
        if name == other and start < end:
            yield f"{name} at {start}"


def _readings(data: bytes) -> Iterator[bytes]:
    """Yield a file's bytes, and whatever text in it could stand for."""
    yield data
    for text in re.findall(rb"[0-9a-fA-F]{32,}", data):
        yield from (
            bytes.fromhex(text[skip:][: (len(text) - skip) & ~1].decode()) for skip in (0, 1)
        )
    for text in re.findall(rb"[0-9a-zA-Z+/]{22,}", data):
        yield from (
            base64.b64decode(text[skip:] + b"A" * (-len(text[skip:]) % 4)) for skip in range(4)
        )
    for text in re.findall(rb"b['\"][ -~]{16,}", data):
        with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
            yield codecs.decode(text, "unicode_escape").encode("latin-1", "ignore")
