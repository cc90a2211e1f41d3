"""The checks that a ledger notices when it differs from a terminal, and is put right."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence

from satlock_core.contacts.spans import Spans, without
from satlock_core.wire import messages as m
from satlock_core.wire.alarms import Alarm
from satlock_hil.devices.contact_terminals import ContactTerminals
from satlock_hil.devices.ledger_key import LedgerBlock
from satlock_hil.judge.alarms import Expected
from satlock_hil.judge.evidence import Evidence, Exchange
from satlock_hil.judge.verdict import Verdict


class InventoryCheck:
    def __init__(self, verdict: Verdict, terminals: ContactTerminals) -> None:
        self._verdict, self._terminals = verdict, terminals
        self._may_differ: set[str] = set()
        """The satellites that have lost their key, or whose ledger has been restored."""
        self._unchecked: set[str] = set()
        """The satellites from which a restored controller has had no inventory."""
        self._restored = False
        self._restored_bits: Counter[tuple[str, str]] = Counter()
        """The bits that had ever entered each pool of the backup."""
        self.named: set[str] = set()
        """The satellites that `pool-mismatch` named in the last status."""
        self._raised: set[str] = set()
        """The satellites that it must name next, unless they are reconciled first."""
        self._asked: dict[str, int] = {}
        """The token of each satellite's last request, unless a report has come since."""
        self._stated: dict[str, Counter[str]] = {}
        """The bits, by station, in each inventory that has been checked since the last status."""
        self._unknown: set[tuple[str, int]] = set()
        """The satellite and the time of each block of key that a restored ledger lacks."""
        self._adopted: set[tuple[str, int]] = set()
        self._adopted_by_backup: set[tuple[str, int]] = set()
        self._known_to_be_short: set[str] = set()
        self._disputed: set[tuple[str, int]] = set()
        """The satellite and the time of each report that may be held for an operator."""

    def note(self, exchange: Exchange, evidence: Evidence) -> None:
        self._note_lengths(exchange, evidence)
        reports = [one for one in exchange.sent if isinstance(one, m.Report)]
        false = (one for one in reports if one not in self._terminals.key_bits)
        self._disputed |= {(one.satellite, one.time_ms) for one in false}
        self._unknown -= {(one.satellite, one.time_ms) for one in reports} | self._disputed
        reporting = {one.satellite for one in reports}
        asking = {
            one.name: one.token
            for one in exchange.replies
            if isinstance(one, m.InventoryRequest) and one.device == "satellite"
        }
        for name in reporting | asking.keys():
            self._asked.pop(name, None)
        for name in reporting:
            self._stated.pop(name, None)
        for one in exchange.sent:
            if isinstance(one, m.Inventory):
                self._unchecked.discard(one.satellite)
                if (
                    exchange.whole
                    and one.parts == 1
                    and self._asked.get(one.satellite) == one.token
                ):
                    stated = self._stated[one.satellite] = Counter()
                    for held in one.held:
                        stated[held.station] += held.bits
                        if held.receipted and (one.satellite, held.time_ms) in self._unknown:
                            self._raised.add(one.satellite)
        self._asked |= {name: token for name, token in asking.items() if name not in reporting}

    def _note_lengths(self, exchange: Exchange, evidence: Evidence) -> None:
        """Take note of the short blocks whose length has reached a ledger that counts them."""
        true_blocks = self._terminals.true_key.blocks
        lists = (one for one in exchange.sent if isinstance(one, m.Blocks) and exchange.whole)
        for length in (length for one in lists for length in one.blocks):
            block = true_blocks.get(length.order)
            if block and block.station_bits < block.bits:
                counted = (one for one in evidence.receipted if one in evidence.key_bits)
                if (block.satellite, block.time_ms) in ((r.satellite, r.time_ms) for r in counted):
                    self._known_to_be_short.add(block.order)

    def key_lost(self, satellite: str) -> None:
        self._may_differ.add(satellite)

    def restarted(self) -> None:
        self._asked.clear()
        self._stated.clear()

    def backed_up(self) -> None:
        self._adopted_by_backup = self._adopted.copy()

    def restored(self, status: m.Status, uncounted: Iterable[m.Report]) -> None:
        self._adopted = self._adopted_by_backup
        self._unknown = {(report.satellite, report.time_ms) for report in uncounted} - self._adopted
        self._restored_bits = Counter({(p.satellite, p.station): p.in_bits for p in status.pools})
        self._unchecked, self._restored = set(self._terminals.keys), True
        self._may_differ |= self._unchecked
        self._raised.clear()
        self._known_to_be_short.clear()

    def reconciled(self, satellite: str) -> None:
        self._raised.discard(satellite)
        self._adopted |= {block for block in self._unknown if block[0] == satellite}
        self._unknown -= self._adopted
        self.restarted()

    def mismatched(self, status: m.Status) -> set[str]:
        """Return the satellites that the alarm names."""
        about = status.alarms.get(Alarm.POOL_MISMATCH, ())
        names = self._terminals.keys if about else ()
        return {name for name in names if any(one.startswith(f"{name}: ") for one in about)}

    def check(self, when: str, status: m.Status) -> Expected:
        """Check what is doubted, and return what is expected of `pool-mismatch`."""
        named, doubted = self.mismatched(status), set()
        for pool in status.pools:
            name, usable_bits = pool.satellite, pool.left_bits - pool.doubted_bits
            doubted |= {name} if pool.doubted_bits else set()
            stated = self._stated.get(name)
            if name in self._unchecked:  # only a report since the restore vouches for anything
                since_bits = pool.in_bits - self._restored_bits[name, pool.station]
                stated = Counter({pool.station: since_bits})
            if stated is not None and usable_bits > stated[pool.station]:
                self._verdict.fail(
                    "pools",
                    f"{when}: the ledger trusts {usable_bits} bits from {name} to {pool.station}, "
                    f"but its terminal has vouched for {stated[pool.station]}",
                )
        for name in sorted((doubted | self._unchecked | self._raised) - named):
            self._verdict.fail("alarms", f"{when}: the alarm pool-mismatch leaves out {name}")
        for name in sorted(named - self._may_differ):
            self._verdict.fail("alarms", f"{when}: the alarm pool-mismatch has no cause: {name}")
        self._stated.clear()
        self.named = named
        self._raised = set() if self._restored else {*named}  # a backup's doubts end by themselves
        return Expected.raised(must=False, may=bool(named))

    def conclude(self) -> None:
        """Allow no mismatch from now on, since the operator has had every chance to end it."""
        self._may_differ.clear()

    def can_compare(self, satellite: str, status: m.Status) -> bool:
        """Return whether the terminal has made all that the ledger has taken from its pools."""
        waiting = [one for one in status.on_their_way if one.satellite == satellite]
        listed_bits = sum(one.bits for one in status.on_their_way)
        has_made = self._terminals.keys[satellite].has_made
        return (
            listed_bits == status.on_their_way_bits
            and all(one.state != "ordered" or has_made(one.number or 0) for one in waiting)
            and satellite not in self.mismatched(status)
        )

    def compare(
        self, when: str, satellite: str, status: m.Status, ledger: Sequence[LedgerBlock]
    ) -> None:
        """Check that a terminal holds the ledger's bits, just after it has made its discards."""
        own = {block.id: block for block in ledger if block.satellite == satellite}
        for wrong in self._differences(satellite, own):
            self._verdict.fail("pools", f"{when}: {wrong}")
        left = Counter({p.station: p.left_bits for p in status.pools if p.satellite == satellite})
        for block in own.values():
            left[block.station] -= block.end_bit - block.first_bit
        for station in sorted(station for station, bits in left.items() if bits):
            pool = f"the pool from {satellite} to {station}"
            self._verdict.fail(
                "pools", f"{when}: {pool} has {left[station]:+} bits beside its blocks"
            )

    def _differences(self, satellite: str, ledger: Mapping[str, LedgerBlock]) -> Iterator[str]:
        """Yield each block that differs. One whose report is held keeps its spare bits."""
        terminal = self._terminals.keys[satellite].blocks
        for order in sorted(terminal.keys() | ledger.keys()):
            held = terminal[order].unused if order in terminal else ()
            counted = (ledger[order][4:],) if order in ledger else ()
            disputed = order in terminal and (satellite, terminal[order].time_ms) in self._disputed
            if without(counted, held) if disputed else held != counted:
                yield (
                    f"the ledger has {_in_words(counted)} of block {order}, but the terminal "
                    f"{satellite} holds {_in_words(held)}"
                )
            elif counted and counted[0][1] > self._usable_bits(order):
                yield f"the ledger counts bits of block {order} that {ledger[order].station} lacks"

    def _usable_bits(self, order: str) -> int:
        """Return how far into a block the ledger may count, given what it has been told."""
        block = self._terminals.true_key.blocks[order]
        return block.shared_bits if order in self._known_to_be_short else block.bits


def _in_words(spans: Spans) -> str:
    return " and ".join(f"bits {start} to {end}" for start, end in spans) or "nothing"
