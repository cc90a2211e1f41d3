"""The whole station, less its sockets and its clock: messages and times in, messages out."""

import contextlib
import logging
import sqlite3
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from satlock_core import limits
from satlock_core.contacts.grant_keeper import GrantKeeper
from satlock_core.contacts.outage_spans import cuts_short
from satlock_core.contacts.spans import Spans, covered
from satlock_core.files.failures import folder_error
from satlock_core.station.blocks import HeldBlocks
from satlock_core.station.consignments import Consignments
from satlock_core.station.outbox import Outbox
from satlock_core.station.records import Block, Records
from satlock_core.wire import messages as m
from satlock_core.wire.outages import (
    Outages,
    added,
    in_words,
    not_durable,
    release_reserved,
    revised,
    takes_out,
    with_reserved,
)

log = logging.getLogger("satlock")


class KeyFolders(NamedTuple):
    blocks: Path
    """The folder in which the site puts each contact's key."""
    deliveries: Path
    """The folder from which the site takes its users' key."""


class Station:
    """One site's answers to all its controllers. What it has answered survives a kill."""

    def __init__(
        self, name: str, state: Path, keys: KeyFolders | None = None, terminals: int | None = None
    ) -> None:
        """Resume from the folder `state`. Without `keys`, deliveries are only listed there."""
        self.name, self.terminals = name, terminals or 1
        self.records = records = Records(state, name)
        with contextlib.ExitStack() as stack:
            stack.callback(records.close)
            try:
                self._blocks = HeldBlocks(keys.blocks, records) if keys else None
                outbox = Outbox(keys.deliveries if keys else state / "deliveries")
            except OSError as error:
                raise folder_error(error.filename, error) from None
            self._consignments = Consignments(records, self._blocks, outbox)
            self._keeper = GrantKeeper(name, self.terminals, records.fact("grants"))
            self.outages: Outages = with_reserved(
                map(m.Outage.model_validate, records.fact("outages") or ()), records.reserve
            )
            """The outages that were declared at this station, whatever any controller knows."""
            self._finish()
            stack.pop_all()

    def close(self) -> None:
        self.records.close()

    def receive(self, message: m.Message, now_ms: int) -> list[m.Message]:
        """Return the answers to a controller's message, or raise Refused if it is not acted on."""
        try:
            match message:
                case m.Claim():
                    self.require_own(message.station)
                    return self._grant(message, now_ms)
                case m.Consignment():
                    self.require_own(message.station)
                    answer, blocks = self._consignments.answer(message), self._blocks
                    # To say that such a block is awaited could have it written off.
                    arriving = blocks and any(map(blocks.is_arriving, answer.awaited))
                    return [] if arriving else [answer]
                case m.InventoryRequest(device="station"):
                    self.require_own(message.name)
                    return self.inventory()
                case m.Discard(device="station"):
                    self.require_own(message.name)
                    self._consignments.discard(message.slices)
        except (OSError, sqlite3.Error) as error:
            raise m.Refused("not-durable", f"cannot write ({error})") from None
        return []

    def declare(self, outage: m.Outage, now_ms: int) -> None:
        """Take the station out of service or put it back.

        If the disk is full it is taken out all the same, but is not put back. People may be
        at the mount, so only an end of 0 cuts short an outage that has begun.
        """
        self.require_own(outage.name)
        if outage.end_ms and cuts_short(self.outages, outage, now_ms):
            raise m.Refused(
                "in-force",
                f"{in_words(self.name, self.outages, now_ms)}, and this would cut that short; "
                "give --add to keep both, or --clear first if nobody is at the mount",
            )
        outages = revised(self.outages, outage, now_ms)
        try:
            with self.records.writing():
                self.records.keep("outages", [one.model_dump() for one in outages])
        except sqlite3.Error as error:
            if not takes_out(outage, now_ms):
                raise m.Refused("not-durable", f"cannot write ({error}); try again") from None
            self.outages = added(self.outages, outage, now_ms)
            raise not_durable(outage, error, self.records.reserve, now_ms) from None
        release_reserved(self.records.reserve, self.name)
        self.outages = outages

    def closed_time(self, now_ms: int) -> Spans:
        """Return the spans of the outages that are not over."""
        return covered((one.start_ms, one.end_ms) for one in self.outages if one.end_ms > now_ms)

    def take_blocks(self, *, settled_only: bool = False) -> list[m.Message]:
        """Take in any new blocks, and return what every controller should then be told.

        With `settled_only`, a file is left until it looks the same on two calls in a row.
        """
        new = self._blocks.take_new(settled_only=settled_only) if self._blocks else []
        if not new:
            return []
        self._finish()
        return self.inventory(new)

    def unused_bits(self) -> dict[str, int]:
        """Return, by order, the number of bits that are left of each block."""
        return {block.order: block.unused_bits for block in self.records.held_blocks()}

    def granted_time(self) -> dict[str, Spans]:
        """Return, by satellite, the time that is granted or reserved."""
        return self._keeper.holdings(0)["held"]

    def require_own(self, station: str) -> None:
        """Refuse a message that names another station."""
        if station != self.name:
            raise m.Refused("unknown-name", f"this is {self.name!r}, and not {station!r}")

    def inventory(self, new: Sequence[Block] = ()) -> list[m.Message]:
        """Return the messages that list the held blocks, and the `new` ones even if used up."""
        held = self.records.held_blocks() if self._blocks else []
        bits = {block.order: block.bits or 0 for block in (*held, *new)}
        lengths = tuple(m.BlockLength(order=order, bits=bits[order]) for order in bits)
        most, numbers = limits.STATION_BLOCKS, self.records.last_numbers()
        return [
            m.Blocks(station=self.name, blocks=lengths[first : first + most], last_numbers=numbers)
            for first in range(0, max(1, len(lengths)), most)
        ]

    def _finish(self) -> None:
        try:
            self._consignments.finish()
        except (OSError, sqlite3.Error) as error:  # the next consignment tries again
            log.warning("cannot finish writing (%s)", error)

    def _grant(self, claim: m.Claim, now_ms: int) -> list[m.Message]:
        before, self._keeper.terminals = self._keeper.holdings(now_ms), self.terminals
        grant = self._keeper.answer(claim, now_ms, self.closed_time(now_ms))
        if (after := self._keeper.holdings(now_ms)) != before:
            try:
                with self.records.writing():
                    self.records.keep("grants", after)
            except sqlite3.Error:
                self._keeper = GrantKeeper(self.name, self.terminals, before)
                raise
        return [grant] if grant else []
