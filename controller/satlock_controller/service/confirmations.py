"""The wait for terminals to confirm their pairings, and what the sums of `paired` prove.

A terminal without deliveries answers with one sum. If that falls short, any one demand may have
gone without the whole shortfall, so each is confirmed only as far as it would be even then.
"""

from collections import defaultdict
from dataclasses import dataclass

from satlock_controller.service.alarms import Notices
from satlock_controller.storage.devices import Mismatch
from satlock_controller.storage.ledger import Ledger
from satlock_controller.storage.pair_totals import Confirmed, DemandSum
from satlock_controller.storage.trail import Author
from satlock_core.mission.mission import Mission
from satlock_core.wire.alarms import Alarm
from satlock_core.wire.messages import Pair, Paired

_LEAST_PATIENCE_MS = 60_000
_PATIENCE_SLOTS = 2
# A late order and its late answer can keep an old sum coming for this long.
_STALE_SLOTS = _STALE_ANSWERS = 3


@dataclass
class _WrongSums:
    """A run of sums that were not the one booked, of which none showed the terminal catching up."""

    since_ms: int
    last_bits: int
    answers: int = 0


class Confirmations:
    """The pairings that terminals have yet to confirm, and how long each has been awaited."""

    def __init__(self, ledger: Ledger, notices: Notices, now_ms: int) -> None:
        self._ledger, self._totals, self._notices = ledger, ledger.totals, notices
        self._awaited_since_ms = {
            name: self._totals.unconfirmed_since_ms(name) or now_ms
            for name in self._totals.unconfirmed_bits()
        }
        self._ever_doubted = set(self._totals.devices.mismatches())
        self._sums_ordered: defaultdict[str, set[int]] = defaultdict(set)
        self._wrong: dict[str, _WrongSums] = {}
        self._ahead_bits: dict[str, int] = {}
        """A sum that was above the books. Until they have reached it, no other proves anything."""

    def expect(self, satellite: str, now_ms: int) -> None:
        self._awaited_since_ms.setdefault(satellite, now_ms)

    def order(self, satellite: str) -> Pair | None:
        """Return the `pair` to send a satellite that has yet to confirm it, or answered wrongly."""
        if satellite not in self._awaited_since_ms and satellite not in self._ever_doubted:
            return None
        totals, confirmed = self._totals.sums.of(satellite), self._totals.sums.confirmed(satellite)
        mismatch = self._totals.devices.mismatches().get(satellite)
        if mismatch and mismatch.cause == "backup":  # its totals may be lower than the last
            return None
        agreed = confirmed.bits >= _booked(totals) and confirmed.surplus_bits is not None
        if agreed and not (mismatch and mismatch.cause == "sum"):
            return None
        self._sums_ordered[satellite].add(_booked(totals))
        return self._totals.sums.order(satellite)

    def receive(self, paired: Paired, now_ms: int, slot_ms: int) -> None:
        """Confirm what a terminal's sum proves, and doubt its pools if the sum cannot be right."""
        name, sums = paired.satellite, self._totals.sums
        totals, confirmed = sums.of(name), sums.confirmed(name)
        if confirmed.surplus_bits is None:
            confirmed = confirmed._replace(surplus_bits=max(0, paired.bits - _booked(totals)))
            sums.keep_confirmed(name, confirmed)
        bits, ordered_bits = paired.bits - (confirmed.surplus_bits or 0), _ordered(totals)
        detail = f"says that it has paired {paired.bits} bits, of {ordered_bits} ordered"
        if bits > ordered_bits:
            subject = f"{name} {ordered_bits}"
            self._notices.add(now_ms, Alarm.UNORDERED_PAIRING, subject, f"{name} {detail}")
            self._doubt(paired, f"it {detail}")
            return
        booked_bits = _booked(totals)
        if bits > booked_bits:  # it has made up a voided part, from key that is yet to be reported
            self._ahead_bits.setdefault(name, bits)
        elif booked_bits == ordered_bits or bits == booked_bits == self._ahead_bits.get(name):
            self._ahead_bits.pop(name, None)
        if name not in self._ahead_bits:
            self._confirm(name, totals, confirmed, bits, now_ms)
        if bits == booked_bits and name not in self._ahead_bits:
            self._end_doubt(paired)
        elif name in self._ever_doubted and name in self._totals.devices.mismatches():
            self._doubt(paired, f"it {detail}")
        elif self._stays_wrong(name, bits, now_ms, slot_ms):
            if confirmed.surplus_bits and bits < booked_bits:
                self._absorb(name, booked_bits - bits, now_ms)
            else:
                self._doubt(paired, f"it {detail}")
        self.refresh(name)

    def prove(self, total: DemandSum, bits: int, now_ms: int) -> None:
        """Confirm a total up to `bits`, and add the key that this proves to its users' stock."""
        if bits <= total.proven_bits:
            return
        awaited = self._totals.open_pairings(total)
        proven_bits = sum(row[-1] for row in awaited) - (total.booked_bits - bits)
        for number, _, demand, open_bits in awaited:
            if (part := min(open_bits, proven_bits)) > 0:
                self._totals.settle(number, part, now_ms)
                self._totals.stocks.deliver([(demand, now_ms, part)])
                proven_bits -= part
        self._totals.sums.save(total._replace(proven_bits=bits))

    def refresh(self, satellite: str) -> None:
        """Date a satellite's wait from its oldest pairing that is still unconfirmed, or end it."""
        sums = self._totals.sums
        lags = sums.confirmed(satellite).bits < _booked(sums.of(satellite))
        if not lags:
            for memory in (self._wrong, self._sums_ordered, self._ahead_bits):
                memory.pop(satellite, None)
        if not (lags or self._totals.numbered.ordered(satellite, 1)):
            self._awaited_since_ms.pop(satellite, None)
        elif satellite in self._awaited_since_ms:
            since_ms = self._totals.unconfirmed_since_ms(satellite)
            self._awaited_since_ms[satellite] = since_ms or self._awaited_since_ms[satellite]

    def follow_clock(self, now_ms: int) -> None:
        """Date no wait from later than now, in case the clock has gone back."""
        for name, since_ms in self._awaited_since_ms.items():
            self._awaited_since_ms[name] = min(since_ms, now_ms)

    def overdue(self, now_ms: int, mission: Mission | None) -> tuple[str, ...]:
        """Return the satellites that are late to confirm. Time out of view does not count."""
        patience_ms = max(_LEAST_PATIENCE_MS, _PATIENCE_SLOTS * mission.slot_ms if mission else 0)
        return tuple(
            name
            for name, since_ms in sorted(self._awaited_since_ms.items())
            if now_ms - since_ms - _out_of_view_ms(mission, name, since_ms, now_ms) > patience_ms
        )

    def _confirm(
        self, name: str, totals: list[DemandSum], before: Confirmed, bits: int, now_ms: int
    ) -> None:
        shortfall = 0 if bits == _booked(totals) else _ordered(totals) - bits
        proofs = [(one, one.booked_bits - shortfall) for one in totals]
        if bits > before.bits or any(proven > one.proven_bits for one, proven in proofs):
            with self._ledger.database.writing():
                self._totals.sums.keep_confirmed(name, before._replace(bits=max(bits, before.bits)))
                for total, proven_bits in proofs:
                    self.prove(total, proven_bits, now_ms)

    def _stays_wrong(self, name: str, bits: int, now_ms: int, slot_ms: int) -> bool:
        """Count a wrong sum, and return whether too many have come to be mere stragglers."""
        run = self._wrong.get(name)
        catching_up = run and bits > run.last_bits and bits in self._sums_ordered[name]
        if run is None or catching_up or now_ms < run.since_ms:
            run = self._wrong[name] = _WrongSums(now_ms, bits)
        run.last_bits, run.answers = max(bits, run.last_bits), run.answers + 1
        patience_ms = max(_LEAST_PATIENCE_MS, _STALE_SLOTS * slot_ms)
        return run.answers >= _STALE_ANSWERS and now_ms - run.since_ms > patience_ms

    def _absorb(self, name: str, short_bits: int, now_ms: int) -> None:
        """Explain a short sum by the surplus: the terminal had made those pairings already.

        It then took no key for them, so their pools get it back if it is known whose they are.
        """
        totals, confirmed = self._totals.sums.of(name), self._totals.sums.confirmed(name)
        bits = min(short_bits, confirmed.surplus_bits or 0)
        unproven = [one for one in totals if one.proven_bits < one.booked_bits]
        author = Author(now_ms, "controller", "its terminal had made that pairing already")
        with self._ledger.database.writing():
            surplus_bits = (confirmed.surplus_bits or 0) - bits
            self._totals.sums.keep_confirmed(name, confirmed._replace(surplus_bits=surplus_bits))
            for station in unproven[0].stations if len(unproven) == 1 else ():
                self._totals.pools.adjust(name, station, author, found=bits)
        del self._wrong[name]

    def _doubt(self, paired: Paired, detail: str) -> None:
        name, devices = paired.satellite, self._totals.devices
        before = devices.mismatches().get(name)
        self._ever_doubted.add(name)
        mismatch = Mismatch("sum", (detail,), paired.bits, self._in_bits(name))
        if before:
            mismatch = mismatch._replace(in_bits=before.in_bits)
        if before and before.cause != "sum":
            mismatch = before._replace(sum_bits=paired.bits)
        if mismatch != before:
            devices.keep_mismatch(name, mismatch)
            self._totals.pools.note_changed(name)

    def _end_doubt(self, paired: Paired) -> None:
        """Trust a terminal again whose sum has come right, unless later key may have made it so."""
        name, devices = paired.satellite, self._totals.devices
        if not (mismatch := devices.mismatches().get(name)):
            return
        if mismatch.cause == "sum" and mismatch.in_bits == self._in_bits(name):
            devices.clear_mismatch(name)
            self._totals.pools.note_changed(name)
        else:
            self._doubt(paired, "it could pair what was ordered only once more key had come")

    def _in_bits(self, satellite: str) -> int:
        return sum(pool.in_bits for pool in self._totals.pools.of(satellite))


def _ordered(totals: list[DemandSum]) -> int:
    return sum(one.ordered_bits for one in totals)


def _booked(totals: list[DemandSum]) -> int:
    return sum(one.booked_bits for one in totals)


def _out_of_view_ms(mission: Mission | None, name: str, since_ms: int, now_ms: int) -> int:
    if mission is None or name not in mission.satellite_index:
        return 0
    first, end = mission.slot_at(since_ms), mission.slot_at(now_ms)
    in_view = mission.coverage.slots_in_view(mission.satellite_index[name], first, end)
    return (end - first - in_view) * mission.slot_ms
