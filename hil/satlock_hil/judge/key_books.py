"""The part of an audit that follows real key, through backups and an operator's corrections."""

from collections import Counter

from satlock_core.mission.mission import Mission
from satlock_core.wire import messages as m
from satlock_core.wire.alarms import Alarm
from satlock_hil.devices.contact_terminals import ContactTerminals
from satlock_hil.devices.key_store import PoolName
from satlock_hil.judge.alarms import Expected, NoticeCheck
from satlock_hil.judge.deliveries import DeliveryCheck
from satlock_hil.judge.evidence import Evidence, Exchange
from satlock_hil.judge.inventories import InventoryCheck
from satlock_hil.judge.stations import StationCheck
from satlock_hil.judge.verdict import Verdict


class KeyBooks:
    """This keeps the terminals' pools in step with what the ledger rightly writes off or loses."""

    def __init__(
        self,
        verdict: Verdict,
        mission: Mission,
        opening: m.Status,
        terminals: ContactTerminals,
        stations: StationCheck,
    ) -> None:
        self._verdict, self._terminals = verdict, terminals
        self.deliveries = DeliveryCheck(verdict, mission, opening, terminals, stations)
        self.inventories = InventoryCheck(verdict, terminals)
        self._has_capacity = mission.rules.pool_capacity_bits is not None
        self.corrected: set[PoolName] = set()
        """The pools with a capacity that have had key written off or adopted."""
        self._lost_bits = _lost_bits(opening)
        self._voided_bits = opening.voided_bits
        self._backup = terminals.store, self._lost_bits, self._voided_bits
        """The pools as the last backup has them, and what it has written off and voided."""
        self._uncounted: set[m.Report] = set()
        """The reports that a restored ledger lacks. Their key is in no pool until they come."""
        self._unordered_before_ms = -1

    @property
    def numbered(self) -> set[str]:
        """The satellites that take numbered deliveries."""
        return set(self._terminals.keys)

    def note_receipts(self, exchange: Exchange, evidence: Evidence) -> None:
        """Count on, or give up, each report whose order a restored ledger may have lost.

        One that the controller holds is from then on judged as a false report would be.
        """
        if self._unordered_before_ms < 0:
            return
        terminals = self._terminals
        receipts = {
            (one.satellite, one.time_ms, bool(one.held))
            for one in exchange.replies
            if isinstance(one, m.Receipt)
        }
        for report in (one for one in exchange.sent if isinstance(one, m.Report)):
            if report not in terminals.key_bits or report in evidence.receipted:
                continue
            name, pool = (report.satellite, report.time_ms), (report.satellite, report.target)
            is_held = (*name, True) in receipts and (*name, False) not in receipts
            if is_held and report.time_ms <= self._unordered_before_ms:
                bits = terminals.key_bits.pop(report)
                evidence.unordered.add(report)
                self._note_corrected(pool)
                terminals.store.remove(pool, bits * (report not in self._uncounted))
                self.deliveries.slices.forget_blocks(report.satellite)
            elif report in self._uncounted:
                terminals.store.add(pool, terminals.key_bits[report])
            self._uncounted.discard(report)

    def note(self, exchange: Exchange, evidence: Evidence) -> None:
        self.deliveries.note(exchange, evidence)
        self.inventories.note(exchange, evidence)

    def write_off(self, when: str, status: m.Status) -> None:
        """Take out of the pools what the ledger has written off, if their stations lack it."""
        lost_bits = _lost_bits(status)
        for pool, bits in (lost_bits - self._lost_bits).items():
            self._terminals.store.write_off(pool, bits)
            self._note_corrected(pool)
            blocks = (one for one in self._terminals.blocks if (one.satellite, one.station) == pool)
            lacking_bits = sum(max(0, one.bits - one.station_bits) for one in blocks)
            if bits > lacking_bits:
                self._verdict.fail(
                    "pools",
                    f"{when}: {bits} bits of {' to '.join(pool)} are written off, though the "
                    f"station lacks only {lacking_bits}",
                )
        self._lost_bits = lost_bits

    def check(self, when: str, status: m.Status, notices: NoticeCheck) -> dict[str, Expected]:
        """Check a status, and return what is expected of the alarms about key."""
        if status.voided_bits > self._voided_bits:
            notices.expect(Alarm.VOIDED_DELIVERY, surely=not notices.were_just_acknowledged)
        self._voided_bits = status.voided_bits
        return {
            Alarm.STALLED_DELIVERY: self.deliveries.check(when, status),
            Alarm.POOL_MISMATCH: self.inventories.check(when, status),
        }

    def key_lost(self, satellite: str) -> None:
        self.inventories.key_lost(satellite)
        self.deliveries.note_blocks()
        self.deliveries.slices.forget_blocks(satellite)

    def backed_up(self, evidence: Evidence) -> None:
        self.deliveries.backed_up()
        self.inventories.backed_up()
        store, key_bits = self._terminals.store.copy(), self._terminals.key_bits
        for report in key_bits.keys() - evidence.sent - self._uncounted:
            store.remove((report.satellite, report.target), key_bits[report])
        self._backup = store, self._lost_bits.copy(), self._voided_bits

    def restored(self, status: m.Status, evidence: Evidence, last_start_ms: int) -> None:
        """Go back to the backup, whose evidence is given. It may lack any order up to a time."""
        self.deliveries.restored()
        self._terminals.store, self._lost_bits, self._voided_bits = self._backup
        self._uncounted = self._terminals.key_bits.keys() - evidence.sent
        with_key = (report for report in self._uncounted if self._terminals.key_bits[report])
        self.inventories.restored(status, with_key)
        self._unordered_before_ms = last_start_ms
        for report in self._terminals.reports:
            self._note_corrected((report.satellite, report.target))

    def reconciled(self, books: m.Books, before: m.Status, after: m.Status) -> None:
        self.deliveries.reconciled(books, before, after)
        self.inventories.reconciled(books.satellite)
        self._terminals.store.correct(before.pools, after.pools)
        self._lost_bits += _lost_bits(after) - _lost_bits(before)
        for pool in books.pools:
            self._note_corrected((books.satellite, pool.station))

    def _note_corrected(self, pool: PoolName) -> None:
        if self._has_capacity:
            self.corrected.add(pool)


def _lost_bits(status: m.Status) -> Counter[PoolName]:
    return Counter({(pool.satellite, pool.station): pool.lost_bits for pool in status.pools})
