"""The checks on the stations' own work, and on the key that reaches the users.

A station is judged by the message that it really got, so it is never blamed for a wrong order. If
two stations each did as they were told and their keys differ, the fault is the controller's.
"""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from satlock_core.contacts.spans import Spans, covered
from satlock_core.wire import messages as m
from satlock_core.wire.bits import span_of
from satlock_hil.devices.sites import Handled, Sites
from satlock_hil.devices.true_key import SAMPLE_BYTES
from satlock_hil.judge.verdict import Verdict

DeliveryName = tuple[str, int]
"""A delivery is named by its satellite and its number."""


class Release(NamedTuple):
    """What one station did when it was ordered to release a delivery."""

    slices: tuple[m.Slice, ...]
    bits: int
    digest: bytes
    """The hash of its file, which stands for the key so that a long flight need not keep that."""
    as_told: bool


@dataclass
class ArrivedKey:
    """The key that both ends have released alike."""

    bits: Counter[str] = field(default_factory=Counter)
    """By demand, with the odd bits that no file can hold."""
    file_bytes: int = 0
    """The size of one end's files."""
    deliveries: int = 0


class StationCheck:
    def __init__(self, verdict: Verdict, sites: Sites) -> None:
        self.verdict, self._sites, self._key = verdict, sites, sites.key
        self._used: defaultdict[tuple[str, str], Spans] = defaultdict(tuple)
        """By station and block, the bits that have been released, voided or discarded."""
        self.releases: defaultdict[DeliveryName, dict[str, Release]] = defaultdict(dict)
        self.least_held_bits: dict[DeliveryName, int] = {}
        """The fewest bits that either station has truly held of a delivery, when it was asked."""
        self.arrived = ArrivedKey()

    def see(self, handled: Handled) -> None:
        station, message = handled.station, handled.message
        if isinstance(message, m.Consignment):
            self._see_consignment(handled, message)
        elif isinstance(message, m.Discard):
            self._use(station, message.slices)

    def released_bits(self, name: DeliveryName) -> int:
        """Return how many bits of a delivery both its stations have released."""
        ends = [one.bits for one in self.releases.get(name, {}).values()]
        return min(ends) if len(ends) == 2 else 0

    def conclude(self, stations: Iterable[str]) -> None:
        for name, ends in self.releases.items():
            if len(ends) == 1 and any(one.bits for one in ends.values()):
                self.verdict.fail("key", f"only {min(ends)} has the key of {in_words(name)}")
        for station in stations:
            for path in self._sites.key_folders_of(station).deliveries.rglob("*"):
                if path.is_file():
                    self._fail(station, f"has left a file, {path.name}, that no order asked for")

    def _see_consignment(self, handled: Handled, consignment: m.Consignment) -> None:
        station, name = handled.station, (consignment.satellite, consignment.number)
        answer = next((one for one in handled.answers if isinstance(one, m.Consigned)), None)
        if answer is None:
            if _is_whole(consignment):
                self._fail(station, f"gave no answer about {in_words(name)}")
            return
        earlier, keep_bits = self.releases[name].get(station), consignment.keep_bits
        bits, done, key = self._usable_bits(station, consignment.slices), keep_bits is not None, b""
        if earlier:
            same = earlier.slices == consignment.slices
            bits, done = earlier.bits * same, done or same
        elif keep_bits is not None:
            bits = keep_bits if keep_bits <= bits else 0
            key = self._key_by(consignment, bits)
        else:
            self.least_held_bits[name] = min(bits, self.least_held_bits.get(name, bits))
        if (answer.bits, answer.done) != (bits, done):
            found, right = _answer_in_words(answer.bits, answer.done), _answer_in_words(bits, done)
            self._fail(station, f"answered {found} for {in_words(name)}, not {right}")
        if handled.released != key:
            self._fail(station, f"wrote other key for {in_words(name)} than its order names")
        if keep_bits is not None and not earlier:
            self._key.sample(handled.released)
            self._use(station, consignment.slices)
            digest, as_told = digest_of(handled.released), handled.released == key
            self.releases[name][station] = Release(consignment.slices, answer.bits, digest, as_told)
            if len(self.releases[name]) == 2:
                self._compare_ends(name, consignment.demand, len(handled.released))

    def _compare_ends(self, name: DeliveryName, demand: str, file_bytes: int) -> None:
        ends = self.releases[name]
        one, other = ends.values()
        if (one.bits, one.digest) != (other.bits, other.digest):
            at_fault = [f"the station {g}" for g, own in ends.items() if not own.as_told]
            self.verdict.fail(
                "key",
                f"{' and '.join(ends)} have different key from {in_words(name)}, through the "
                f"fault of {' and '.join(at_fault) or 'the controller or the terminal'}",
            )
        elif one.bits:
            self.arrived.bits[demand] += one.bits
            self.arrived.file_bytes += file_bytes
            self.arrived.deliveries += 1

    def _usable_bits(self, station: str, slices: Iterable[m.Slice]) -> int:
        """Return how many leading bits of some slices a station has been given, and not used."""
        total = 0
        for one in slices:
            block, (start, end) = self._key.blocks.get(one.order), span_of(one)
            stops = [block.station_bits if block and block.station == station else 0]
            stops += [first for first, last in self._used[station, one.order] if last > start]
            total += max(0, min(end, *stops) - start)
            if min(stops) < end:
                break
        return total

    def _key_by(self, consignment: m.Consignment, bits: int) -> bytes:
        """Return the file that an order describes."""
        side = np.packbits(self._key.joined(consignment.slices))[: bits // 8]
        if not consignment.first:
            side ^= np.frombuffer(consignment.parity.ljust(len(side)), np.uint8)[: len(side)]
        return side.tobytes()

    def _use(self, station: str, slices: Iterable[m.Slice]) -> None:
        for one in slices:
            block = self._key.blocks.get(one.order)
            if block and block.station == station:
                used = self._used[station, one.order]
                self._used[station, one.order] = covered((*used, span_of(one)))
                if self._is_still_there(station, one, block.station_bits // 8):
                    self._fail(station, f"has not erased the bits that it used of {one.order}")

    def _is_still_there(self, station: str, one: m.Slice, block_bytes: int) -> bool:
        """Return whether any of a slice is left in a file that is named after its block.

        The block is taken to be the end of that file, whatever header comes before it.
        """
        start, end = span_of(one)
        first, last = -(-start // 8), min(end // 8, block_bytes)
        if last - first < SAMPLE_BYTES:
            return False
        for path in self._sites.key_folders_of(station).blocks.rglob(f"{one.order}*"):
            offset = max(0, path.stat().st_size - block_bytes) + first
            found = np.fromfile(path, np.uint8, last - first, offset=offset)
            true = np.frombuffer(self._key.bytes_of(one.order, first, last), np.uint8)
            if b"\1" * SAMPLE_BYTES in (found == true[: len(found)]).tobytes():
                return True
        return False

    def _fail(self, station: str, what: str) -> None:
        self.verdict.fail("devices", f"the station {station} {what}")


def in_words(name: DeliveryName) -> str:
    return f"delivery {name[1]} of {name[0]}"


def digest_of(key: bytes) -> bytes:
    return hashlib.blake2s(key).digest()


def _is_whole(consignment: m.Consignment) -> bool:
    """Return whether a consignment has all the parity that it needs to be carried out."""
    bits = sum(one.bits for one in consignment.slices)
    return (
        consignment.first or not consignment.keep_bits or len(consignment.parity) == -(-bits // 8)
    )


def _answer_in_words(bits: int, done: bool) -> str:
    return f"{bits} bits {'released' if done else 'held'}"
