"""The checks on a real terminal.

The bench cannot know its counts or its key. It takes a plausible report at its word, and gives the
emulation and the contact's station a stand-in block of that length.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable
from pathlib import Path
from typing import ClassVar

from satlock_core.times import iso, now_ms
from satlock_core.wire import messages as m
from satlock_core.wire.bits import bytes_for, cut, length_of
from satlock_hil.devices.contact_terminals import ContactTerminals
from satlock_hil.devices.terminal_key import TerminalKey
from satlock_hil.duties import parity_of_copies
from satlock_hil.real.device import Debt, Loop, RealDevice
from satlock_hil.real.holdings import Holdings, untruths
from satlock_hil.real.orders import SPARE_BITS, Order, Orders

OPENING_TOKEN, CLOSING_TOKEN = 2**44 - 1, 2**44 - 2
"""The bench's own requests have tokens that no controller uses."""
_CLOCK_SLACK_MS = 30_000  # within which a controller surely holds a report, and does not refuse it


class RealTerminal(RealDevice):
    kind = "terminal"
    all_checks: ClassVar = {
        "reports": "it reports once on each order that it began, after its end, and on no other",
        "figures": "each report's key is no more than its detections, or the link, could give",
        "clock": "its clock is right",
        "repeats": "it repeats a report until the receipt comes",
        "pairings": "it answers each `pair` with the sum of the totals",
        "parities": "it answers each `deliver` with the parity of the sides that were ordered",
        "inventory": "it answers each request with what it has made and not used",
    }

    def __init__(self, name: str, copies: Path | None) -> None:
        """`copies` may hold its blocks, as STATION/ORDER.key, by which to check its parities."""
        super().__init__(name)
        self._copies, self.greeting = copies, m.Heartbeat(satellites=(name,))
        self.opening: Holdings | None = None
        """What it held before the flight, if it has said."""
        self.opening_parts: list[m.Inventory] = []
        self.opening_sum: int | None = None
        """What it had paired before the flight, if it takes no deliveries and has said."""
        self.due_opening_sum, self.has_an_old_report = 0, False
        self._lags_ms: list[int] = []
        """How long after its order's end each report first came."""
        self._has_joined = self._has_lost_a_receipt = False
        self._reports: dict[int, set[m.Report]] = {}
        self._counted: set[str] = set()
        self._unreceipted: dict[int, int] = {}
        """By the time of its order, when each report that has had no receipt was last heard."""
        self._early_discards: list[m.Discard] = []
        """An inventory can show a block, and have it discarded, before its report has come."""
        self._totals: Counter[tuple[str, str]] = Counter()
        self._sums: set[int] = set()
        self._stand_ins: dict[Hashable, m.Parity] = {}
        self._deliveries: dict[int, m.Deliver] = {}
        """By number, the orders that its emulation has carried out."""
        self._refused: set[int] = set()
        self._parities: dict[int, m.Parity] = {}
        self._requests: dict[int, tuple[Holdings, set[str]]] = {}
        """By token, the emulation's holdings and the blocks it had ever had, as it was asked."""
        self._parts: defaultdict[int, dict[int, m.Inventory]] = defaultdict(dict)

    @property
    def had_work(self) -> bool:
        return self._orders.was_commanded or bool(self._orders.flown())

    @property
    def has_opened(self) -> bool:
        """It has answered the question that it was asked before the flight."""
        return self.opening is not None or self.opening_sum is not None

    @property
    def key(self) -> TerminalKey | None:
        """Its emulation's key, if it takes deliveries in this flight."""
        terminals = self.loop.terminals
        return terminals.keys.get(self.name) if isinstance(terminals, ContactTerminals) else None

    def join(self, loop: Loop) -> None:
        super().join(loop)
        self._orders, self._has_joined = Orders(self.name, loop.mission), True
        self._counted = set(self.key.blocks if self.key else ())
        skip, pooled = self.verdict.skip, loop.mission.relay.pooled_stations
        skip("figures", "the bench does not know its true counts, only whether they are plausible")
        if self.key:
            why = f"the bench does not know the key of {self.name}, so it cannot look for that"
            loop.controller.skip("secrecy", why)
            why = f"the stations had stand-ins for the blocks of {self.name}, not its own key"
            loop.controller.skip("key", why)
            if not self.opening:
                self.lose_track("did not say what it held before the flight")
            elif self.opening.blocks.keys() - self._counted:
                self.lose_track("holds blocks from before, which the ledger does not count")
        elif pooled and self.greeting.deliveries:
            skip("pairings", "it asked for deliveries, but this flight can give it only `pair`")
        if pooled and loop.mission.rules.pool_capacity_bits:
            why = f"it is not known how full the pools of {self.name} were as each block came"
            loop.controller.excuse(("pools", "pairings"), why)

    def note_opening_pair(self, pair: m.Pair) -> None:
        self.due_opening_sum = sum(one.bits for one in pair.totals)
        self._sums.add(self.due_opening_sum)

    def take_opening(self, message: m.Message) -> None:
        """Take note of what it says before the flight."""
        match message:
            case m.Report():
                self.has_an_old_report = True
            case m.Paired() if self._sums:
                self.opening_sum = message.bits
            case m.Inventory() if message.token == OPENING_TOKEN:
                self.has_an_old_report |= not all(one.receipted for one in message.held)
                if whole := self._whole(message):
                    self.opening, self.opening_parts = Holdings.of(whole), whole

    def conclude(self) -> None:
        why = "no message gives its time, and a slow clock looks like slow distilling"
        if self._lags_ms:
            why += f"; its quickest report came {min(self._lags_ms) / 1000:.1f} s after the end"
        self._tried.add("clock")
        self.verdict.skip("clock", why)
        super().conclude()

    def loses(self, message: m.Message) -> bool:
        """Return whether to lose a message. The first receipt is lost, to see a repeat."""
        is_first = isinstance(message, m.Receipt) and not self._has_lost_a_receipt
        if is_first:
            self._has_lost_a_receipt = True
            self._tried.add("repeats")
        return is_first

    def note_told(self, message: m.Message) -> None:
        """Take note of a message that it is given, just after its emulation has heard that."""
        match message:
            case m.Timeline():
                self._orders.take_timeline(message, now_ms())
            case m.Command():
                self._orders.take_command(message, now_ms())
            case m.Receipt():
                self._unreceipted.pop(message.time_ms, None)
            case m.Pair():
                self._totals |= Counter({one.stations: one.bits for one in message.totals})
                self._sums.add(sum(self._totals[one.stations] for one in message.totals))
                self._owe("pair", "pairings", "it did not answer `pair`")
            case m.Deliver(number=number) if self.key:
                self._stand_ins[number, message.sides] = self.key.deliver(message)
                if self.key.has_made(number):
                    self._deliveries.setdefault(number, message)
                self._owe(number, "parities", f"it did not answer the order for delivery {number}")
            case m.Discard() if any(one.order not in self._counted for one in message.slices):
                self._early_discards.append(message)
            case m.InventoryRequest() if self.key:
                self._requests[message.token] = self._holdings(), set(self._counted)
                self._owe("inventory", "inventory", "it did not answer a request in full")

    def with_stand_in(self, consignment: m.Consignment) -> m.Consignment:
        """Return a consignment with the stand-in blocks' parity, in place of the terminal's own."""
        own = self._parities.get(consignment.number)
        if not (own and own.parity and own.parity == consignment.parity):
            return consignment
        stand_in = self._stand_ins[own.number, own.sides]
        return consignment.model_copy(update={"parity": stand_in.parity or own.parity})

    def examine(self, message: m.Message) -> bool:
        match message:
            case m.Report():
                self._examine_report(message)
            case m.Paired():
                self._debts.pop("pair", None)
                if message.bits not in self._sums:
                    ordered = f"{max(self._sums, default=0)} were ordered"
                    self.mislead("pairings", f"it has paired {message.bits} bits, but {ordered}")
            case m.Parity():
                self._examine_parity(message)
            case m.Inventory():
                self._examine_inventory(message)
                return message.token not in (OPENING_TOKEN, CLOSING_TOKEN)
        return True

    def debts(self) -> list[Debt]:
        unreported = [
            Debt("reports", order.end_ms, f"it sent no report on {order}")
            for order in self._orders.flown()
            if order.start_ms not in self._reports
        ]
        unrepeated = [
            Debt("repeats", heard_ms, f"its report for {iso(at)} had no receipt, and no repeat")
            for at, heard_ms in self._unreceipted.items()
        ]
        return [*unreported, *unrepeated, *super().debts()]

    def _own_checks(self) -> list[str]:
        pooled = self.loop.mission.relay.pooled_stations
        of_key = ["parities", "inventory"] if self.key else ["pairings"] * bool(pooled)
        return ["reports", "figures", "clock", "repeats", *of_key]

    def fail(self, check: str, what: str) -> None:
        """Fail a check. An answer about key that this flight cannot have asked for is unasked."""
        super().fail(check if check in self.meanings else "messages", what)

    def _own_part(self, route: bytes, heartbeat: m.Heartbeat) -> m.Heartbeat | None:
        if self.name not in heartbeat.satellites:
            return None
        self.routes["terminal"] = route
        own = m.Heartbeat(satellites=(self.name,), timelines=heartbeat.timelines)
        if not self._has_joined:
            self.greeting = heartbeat
            return own
        if self.loop.mission.unit == "contact" and not heartbeat.timelines:
            self.fail("heartbeats", "it does not take timelines, which contacts need")
        if heartbeat.deliveries != self.greeting.deliveries:
            self.mislead("heartbeats", "it changed its word on whether it takes deliveries")
        return own.model_copy(update={"deliveries": heartbeat.deliveries and bool(self.key)})

    def _examine_report(self, report: m.Report) -> None:
        self._tried |= {"reports", "figures"}
        earlier, mission = self._reports.setdefault(report.time_ms, set()), self.loop.mission
        if report not in earlier or report.time_ms in self._unreceipted:
            self._unreceipted[report.time_ms] = now_ms()
        if report in earlier:
            return
        earlier.add(report)
        order, when = self._orders.answered_by(report), iso(report.time_ms)
        if len(earlier) > 1:
            self.mislead("reports", f"it sent different reports for {when}")
        elif order:
            self._take_report(report, order)
        else:
            self.fail("reports", f"its report on {report.target} at {when} answers no order")
            in_time = mission.time_ms(-1) <= report.time_ms <= now_ms() + _CLOCK_SLACK_MS
            if not (in_time and report.relay == mission.rules.relay) or (
                report.target not in mission.target_index
            ):
                del self._unreceipted[report.time_ms]
                self.lose_track("sent a report that a controller may refuse")

    def _take_report(self, report: m.Report, order: Order) -> None:
        margin_ms, bits = self._orders.margin_ms, report.secret_bits
        if order.end_ms < order.start_ms - margin_ms:
            self.mislead("reports", f"it flew {order}, which had been withdrawn")
        elif now_ms() < order.earliest_end_ms - margin_ms:
            self.mislead("reports", f"it reported on {order} before the end; is its clock right?")
        self._lags_ms.append(max(0, now_ms() - order.earliest_end_ms))
        most_bits, claim = self._orders.most_bits(order), f"it claims {bits} bits from {order}"
        if bits > SPARE_BITS and most_bits / 2 < bits < 2 * most_bits:
            self.lose_track("claimed about as much key as a controller believes")
        if bits > report.detections:
            self.fail("figures", f"{claim}, with only {report.detections} detections")
        elif bits > most_bits:
            self.fail("figures", f"{claim}, but the scenario's link gives under {most_bits:.0f}")
        else:
            self.loop.terminals.take_real_report(report, order.id)
            self._counted.add(order.id)
            for discard in self._early_discards:
                if self.key:
                    self.key.discard(discard)

    def _examine_parity(self, parity: m.Parity) -> None:
        self._debts.pop(parity.number, None)
        stand_in = self._stand_ins.get((parity.number, parity.sides))
        what, bits = f"delivery {parity.number}", length_of(parity.sides[0].slices)
        if not stand_in:
            self.mislead("parities", f"its parity for {what} is not of the sides that were ordered")
        elif parity.failed and not stand_in.failed:
            self._refused.add(parity.number)
            self.mislead("parities", f"it failed {what} ({parity.failed!r}), but it made that key")
        elif stand_in.failed and not parity.failed:
            self.mislead("parities", f"it made {what}, though {stand_in.failed}")
        elif self._parities.setdefault(parity.number, parity).parity != parity.parity:
            self.mislead("parities", f"it gave two different parities for {what}")
        elif parity.failed:
            return
        elif len(parity.parity) != bytes_for(bits):
            self.mislead("parities", f"its parity for {what} does not have {bytes_for(bits)} bytes")
        elif cut(parity.parity, bits, -bits % 8):
            self.fail("parities", f"its parity for {what} is not padded with zeros")
        elif not (true := self._copies and parity_of_copies(self._copies, parity.sides)):
            why = "the bench does not have its blocks, so it checked all but the parities' bits"
            self.verdict.skip("parities", f"{why}; see --blocks")
        elif true != parity.parity:
            self.fail("parities", f"its parity for {what} is not the XOR of the two sides")

    def _examine_inventory(self, part: m.Inventory) -> None:
        if part.token in (0, OPENING_TOKEN):  # there is no telling how old it is
            return
        if part.token not in self._requests:
            self.fail("inventory", "it sent one with a token that was in no request")
        elif whole := self._whole(part):
            self._debts.pop("inventory", None)
            (asked, counted), opening = self._requests[part.token], self.opening or Holdings.of([])

            def is_open(order: str) -> bool:
                return order not in counted and (self._orders.has(order) or order in opening.blocks)

            unmade = [
                order
                for number, order in self._deliveries.items()
                if number in self._refused or number in self._debts.keys() & asked.numbers
            ]
            stated, now = Holdings.of(whole), self._holdings()
            for untruth in untruths(stated, asked, now, opening, is_open, unmade):
                self.mislead("inventory", untruth)

    def _whole(self, part: m.Inventory) -> list[m.Inventory] | None:
        """Keep a part of an inventory, and return all its parts if this completes it."""
        parts = self._parts[part.token]
        parts[part.part] = part
        is_whole = parts.keys() >= set(range(1, part.parts + 1))
        return [*self._parts.pop(part.token).values()] if is_whole else None

    def _holdings(self) -> Holdings:
        assert self.key
        return Holdings.of(self.key.inventory(0))
