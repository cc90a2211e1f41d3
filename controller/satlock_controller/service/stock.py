"""The demands' stocks: their estimates, the key managers' figures, and their alarms.

A figure that is believed becomes the users' held stock at once. Pairing cannot be undone, so the
counted stock, by which decisions go, is slower. A figure only bounds it, since the key manager may
not show yet what arrived lately. And it moves only as far as all the figures of some minutes agree,
so a count that restarts, flaps or comes from two sites pairs nothing.
"""

import contextlib
from collections import defaultdict, deque
from typing import NamedTuple

from satlock_controller.service.alarms import Alarms
from satlock_controller.service.plan_accounts import PlanAccounts
from satlock_controller.storage.database import NotDurable
from satlock_controller.storage.stocks import ARRIVALS_KEPT_MS, KeptStock, KeyManagerHistory, Stocks
from satlock_core.arrays import Floats
from satlock_core.mission.stock import Stock, stock_in_use
from satlock_core.plan.plan import Plan
from satlock_core.times import DAY_MS
from satlock_core.wire.alarms import Alarm
from satlock_core.wire.messages import Refused, StockReading, StockStatus

_WARNING_DAYS = 1.0
_FRESH_MS = 600_000
_FROZEN_MS = 6 * 3_600_000
_SLACK_MS = 900_000  # of use, for keys in transit and for whole keys
_LAG_MS = 600_000  # a key manager may take this long to show key that has arrived
_KEY_BITS = 256  # a count of whole keys may leave out this much for good
_AGREEMENT_MS = 180_000
_WARY_AGREEMENT_MS = 3_600_000  # for a key manager that took back a fall which had been made good
_WARY_MS = 6 * 3_600_000
_FLAPS = 3  # so many unexplained rises within _FRESH_MS raise the alarm


class _Unseen(NamedTuple):
    """The key that the controller counts on, and that a key manager's figure may leave out."""

    unconfirmed_bits: int
    travelling_bits: int
    """This key is confirmed, and has yet to reach both stations."""
    recent_bits: int
    """This key arrived so lately that a key manager need not show it yet."""


class _Correction(NamedTuple):
    """The least and the most by which a figure says that the counted stock should change."""

    least_bits: float = 0.0
    most_bits: float = 0.0

    def after(self, change_bits: float) -> "_Correction":
        return _Correction(self.least_bits - change_bits, self.most_bits - change_bits)


class _RecentFigures:
    """One demand's recent figures. They are not stored, so after a restart they must agree anew."""

    def __init__(self) -> None:
        self.doubt = ""
        """The reason that the latest figure was not believed, if it was not."""
        self.noted_ms = self.taken_ms = 0
        """The times at which the latest figure came, and at which the latest dated one was read."""
        self._latest = _Correction()
        self._earlier: dict[int, _Correction] = {}
        """The figures that have been replaced, merged by the second in which that happened."""
        self._rises_ms: deque[int] = deque(maxlen=_FLAPS)
        self._fell_far = False
        """The counted stock has been lowered by much since the count last rose."""
        self._wary_until_ms = 0

    def note(self, correction: _Correction, now_ms: int) -> None:
        """Take the correction of a new figure, which holds until the next."""
        replaced = self._earlier.get(now_ms // 1000, self._latest), self._latest
        self._earlier[now_ms // 1000] = _Correction(
            min(one.least_bits for one in replaced), max(one.most_bits for one in replaced)
        )
        self._latest, self.noted_ms = correction, now_ms

    def note_rise(self, now_ms: int, *, explained: bool) -> None:
        """Take note that the count rose. Unless deliveries explain that, it had been wrong."""
        if not explained:
            self._rises_ms.append(now_ms)
            if self._fell_far:
                self._wary_until_ms = now_ms + _WARY_MS
        self._fell_far = False

    def is_flapping(self, now_ms: int) -> bool:
        return len(self._rises_ms) == _FLAPS and now_ms - self._rises_ms[0] < _FRESH_MS

    def agreed_change(self, now_ms: int) -> float:
        """Return the change to the counted stock that every recent figure calls for."""
        span_ms = _WARY_AGREEMENT_MS if now_ms < self._wary_until_ms else _AGREEMENT_MS
        since_s = (now_ms - span_ms) // 1000
        self._earlier = {second: one for second, one in self._earlier.items() if second > since_s}
        least, most = zip(self._latest, *self._earlier.values(), strict=True)
        return _least_change(_Correction(min(least), max(most)))

    def note_change(self, change_bits: float, stock: Stock) -> None:
        """Take note that the counted stock has been changed, and is now this."""
        self._latest = self._latest.after(change_bits)
        self._earlier = {second: one.after(change_bits) for second, one in self._earlier.items()}
        self._fell_far |= -change_bits > _slack_bits(stock)


class StockKeeper:
    def __init__(self, stocks: Stocks, alarms: Alarms) -> None:
        self._stocks, self._alarms = stocks, alarms
        self._figures: defaultdict[str, _RecentFigures] = defaultdict(_RecentFigures)

    def open_for(self, plan: Plan, now_ms: int) -> Floats:
        """Store any stock that this plan opens or changes, and return [demands] the counted stocks.

        They are in whole bits, and include the pairings that have yet to be confirmed.
        """
        # Only a time at which a plan is flown is trusted: after 1970, all would drain away.
        with contextlib.suppress(NotDurable):
            self._stocks.rewind(now_ms, plan.mission.slot_ms)
        mission, known = plan.mission, self._settled(now_ms)
        pending, bits = self._stocks.pending_bits(now_ms), plan.opening.stock.copy()
        for k, demand in enumerate(mission.demands):
            before = known.get(demand.name)
            counted, held = (
                stock_in_use(one, demand.use_bits_per_day, mission.start_ms, float(bits[k]), now_ms)
                for one in ((before.counted, before.held) if before else (None, None))
            )
            if counted and held:
                bits[k] = counted.at(now_ms).bits
                kept = KeptStock(counted, held, before.history if before else KeyManagerHistory())
                if kept != before:
                    self._try_to_keep(demand.name, kept)
            bits[k] = round(bits[k]) + pending.get(demand.name, 0)
        return bits

    def receive(self, reading: StockReading, running: PlanAccounts | None, now_ms: int) -> None:
        """Take a key manager's figure as the held stock, unless there is a reason to doubt it."""
        name, known = reading.demand, self._settled(now_ms)
        if name not in known:
            raise Refused("unknown-demand", f"no plan has given {name!r} a use_bits_per_day")
        if running and running.held.plan.sharing:
            raise Refused("forbidden", "a satellite among several keeps only a share of each stock")
        figures, kept = self._figures[name], known[name]
        taken_ms = now_ms if reading.time_ms is None else min(reading.time_ms, now_ms)
        if reading.time_ms is not None:
            if now_ms - _FRESH_MS <= figures.taken_ms <= now_ms and taken_ms < figures.taken_ms:
                return  # a later figure has overtaken it
            figures.taken_ms = taken_ms
        unseen = _Unseen(
            self._stocks.pending_bits(now_ms).get(name, 0),
            self._stocks.travelling_bits().get(name, 0),
            self._stocks.arrived_since(name, taken_ms - _LAG_MS),
        )
        now = kept._replace(counted=kept.counted.at(now_ms), held=kept.held.at(now_ms))
        figures.doubt = _reason_to_doubt(reading, now, unseen)
        if figures.doubt:
            figures.note(_Correction(), now_ms)
            return
        now = now._replace(held=self._without_false_zero(reading, now, unseen))
        history = _after_believing(reading.bits, now, unseen)
        correction = _correction(reading, now.counted, unseen, min(taken_ms, history.changed_ms))
        counted = kept.counted
        if kept.history.read_ms is None:  # the first figure has only a guess to replace
            counted, correction = counted.filled(now_ms, _least_change(correction)), _Correction()
        elif (rise_bits := reading.bits - kept.history.read_bits) > 0:
            figures.note_rise(now_ms, explained=rise_bits <= sum(unseen) + _slack_bits(counted))
        self._stocks.keep(name, KeptStock(counted, _set_to(now.held, reading.bits), history))
        figures.note(correction, now_ms)

    def statuses(self, running: PlanAccounts | None, now_ms: int) -> tuple[StockStatus, ...]:
        """Return the stocks of the running plan's demands, or all stocks if no plan runs."""
        unused = running and not running.held.mission.has_use
        return () if unused else self._statuses(running, now_ms)

    def review(self, stocks: tuple[StockStatus, ...], now_ms: int) -> None:
        """Raise and clear the alarms for those of the stocks that are low, doubtful or stale."""
        low = (
            one.demand
            for one in stocks
            if _expected_bits(one) + one.on_board_bits < _WARNING_DAYS * one.use_bits_per_day
        )
        doubts = {one.demand: why for one in stocks if (why := self._doubt(one.demand, now_ms))}
        stale = (one for one in stocks if now_ms - (one.read_ms or now_ms) > _FRESH_MS)
        self._alarms.set(Alarm.LOW_STOCK, tuple(low))
        self._alarms.set(Alarm.DOUBTFUL_STOCK, tuple(map(": ".join, doubts.items())))
        self._alarms.set(
            Alarm.STALE_STOCK, tuple(o.demand for o in stale if o.demand not in doubts)
        )

    def _without_false_zero(self, reading: StockReading, now: KeptStock, unseen: _Unseen) -> Stock:
        """Return the held stock, as if its count had not read 0 if this figure takes that back."""
        held, before = now.held, now.history
        is_recent = held.time_ms - before.changed_ms < ARRIVALS_KEPT_MS
        if before.read_bits or not (before.earlier_bits and is_recent):
            return held
        new_bits = self._stocks.arrived_since(reading.demand, before.changed_ms)
        if reading.bits <= new_bits + unseen.unconfirmed_bits + unseen.travelling_bits:
            return held
        earlier = Stock(
            held.use_bits_per_day,
            before.changed_ms,
            before.earlier_bits + new_bits,
            before.earlier_served_bits,
            before.earlier_dry_ms,
            before.earlier_dry_spells,
        )
        return earlier.at(held.time_ms)

    def _doubt(self, name: str, now_ms: int) -> str:
        if not (figures := self._figures.get(name)):
            return ""
        flapping = "its count keeps falling and coming back; check that only one site reports it"
        return figures.doubt or flapping * figures.is_flapping(now_ms)

    def _settled(self, now_ms: int) -> dict[str, KeptStock]:
        """Store what the key managers' figures, or their absence, now imply. Return the stocks."""
        known = self._stocks.all()
        for name, kept in known.items():
            figures = self._figures.get(name)
            if figures and figures.noted_ms > now_ms + _FRESH_MS:  # the clock has gone back
                del self._figures[name]
            elif figures and (change_bits := figures.agreed_change(now_ms)):
                changed = kept._replace(counted=kept.counted.filled(now_ms, change_bits))
                if self._try_to_keep(name, changed):
                    figures.note_change(change_bits, changed.counted)
                    known[name] = changed
            if (released := self._unless_unheard(name, known[name], now_ms)) != known[name]:
                known[name] = released
                self._try_to_keep(name, released)
        return known

    def _unless_unheard(self, name: str, kept: KeptStock, now_ms: int) -> KeptStock:
        """Return the stocks with the estimate in place of a figure that is doubted or stale."""
        history, figures = kept.history, self._figures.get(name)
        stale = now_ms - (history.read_ms or now_ms) > _FRESH_MS
        if not (history.followed and (stale or (figures and figures.doubt))):
            return kept
        # The estimate holds from the last change on, so no dry time is counted from a wrong figure.
        since_ms = max(kept.counted.time_ms, kept.held.time_ms)
        bits = kept.counted.at(since_ms).bits - self._stocks.travelling_bits().get(name, 0)
        held = _set_to(kept.held.at(since_ms), max(0, bits))
        return kept._replace(held=held, history=history._replace(followed=False))

    def _try_to_keep(self, name: str, kept: KeptStock) -> bool:
        try:
            self._stocks.keep(name, kept)
        except NotDurable as error:
            self._alarms.note_unwritable(error)
            return False
        return True

    def _statuses(self, running: PlanAccounts | None, now_ms: int) -> tuple[StockStatus, ...]:
        known, unconfirmed = self._stocks.all(), self._stocks.pending_bits(now_ms)
        travelling = self._stocks.travelling_bits() if known else {}
        on_board = _pairable_bits(running) if running else dict.fromkeys(known, 0)
        statuses = []
        for name, pairable in on_board.items():
            if name in known and known[name].held.use_bits_per_day:
                counted, held, history = self._unless_unheard(name, known[name], now_ms)
                counted, held = counted.at(now_ms), held.at(now_ms)
                coming_bits = travelling.get(name, 0)
                if history.followed:
                    recent_bits = self._stocks.arrived_since(name, now_ms - _LAG_MS)
                    unshown_bits = round(counted.bits - held.bits) - coming_bits
                    coming_bits += min(recent_bits, max(0, unshown_bits))
                status = StockStatus(
                    demand=name,
                    time_ms=held.time_ms,
                    use_bits_per_day=held.use_bits_per_day,
                    bits=round(held.bits),
                    pending_bits=unconfirmed.get(name, 0) + coming_bits,
                    on_board_bits=pairable,
                    cover_days=round(held.bits / held.use_bits_per_day, 3),
                    served_bits=round(held.served_bits),
                    dry_s=round(held.dry_ms / 1000),
                    dry_spells=held.dry_spells,
                    read_ms=history.read_ms,
                    counted_bits=round(counted.bits) + unconfirmed.get(name, 0),
                )
                statuses.append(status)
        return tuple(statuses)


def _pairable_bits(running: PlanAccounts) -> dict[str, int]:
    """Return the key that could be paired for each demand, if no other drew on its pools."""
    mission = running.held.mission
    bits = running.accounts.pools[:, mission.ends].min(axis=2).sum(axis=0)
    return dict(zip(mission.demand_names, map(int, bits), strict=True))


def _expected_bits(stock: StockStatus) -> int:
    """Return what the users hold or await. A count of 0 may be a restart, so it must stand."""
    reads_zero = stock.read_ms is not None and not stock.bits
    return max(stock.bits + stock.pending_bits, stock.planning_bits * reads_zero)


def _slack_bits(stock: Stock) -> float:
    return max(_KEY_BITS, stock.use_bits_per_day * _SLACK_MS / DAY_MS)


def _set_to(stock: Stock, bits: float) -> Stock:
    return stock._replace(bits=bits, is_dry=stock.is_dry and not bits)


def _due_bits(counted: Stock, unseen: _Unseen) -> float:
    """Return how much of the counted stock a key manager has had the time to show."""
    return counted.bits - unseen.travelling_bits - unseen.recent_bits


def _reason_to_doubt(reading: StockReading, now: KeptStock, unseen: _Unseen) -> str:
    """Return why a figure is not believed, or an empty string."""
    now_ms, bits, before = now.held.time_ms, reading.bits, now.history
    slack_bits, due_bits = _slack_bits(now.counted), _due_bits(now.counted, unseen)
    if not reading.capacity_bits:
        return "its key manager states no capacity, so its count is not stock"
    if bits > reading.capacity_bits:
        return "its key manager counts more than it can hold"
    if reading.time_ms is not None and now_ms - reading.time_ms > _FRESH_MS:
        return "its key manager's figure is old"
    if not before.proven and 10 * bits < due_bits and due_bits - bits > slack_bits:
        return "its key manager has never shown the key that was delivered"
    if before.read_ms is None:
        return ""
    if bits > before.most_bits + unseen.unconfirmed_bits + slack_bits:
        return "its key manager counts more than was delivered"
    if bits == before.read_bits and before.since_change_bits - unseen.recent_bits > _KEY_BITS:
        return "its key manager's count has not changed, though key was delivered"
    if bits and bits == before.read_bits and now_ms - before.changed_ms > _FROZEN_MS:
        return "its key manager's count has not changed for six hours"
    return ""


def _after_believing(bits: int, now: KeptStock, unseen: _Unseen) -> KeyManagerHistory:
    """Return what is known of a key manager once this figure of its is believed."""
    now_ms, before, first = now.held.time_ms, now.history, now.history.read_ms is None
    first_bits = max(bits + unseen.travelling_bits, round(now.counted.bits))
    history = before._replace(
        read_ms=now_ms,
        most_bits=first_bits if first else before.most_bits,
        proven=bool(before.proven) or 2 * bits >= now.counted.bits - unseen.travelling_bits > 0,
        followed=True,
    )
    if bits == before.read_bits and not first:
        return history
    return history._replace(
        read_bits=bits,
        changed_ms=now_ms,
        since_change_bits=0,
        earlier_bits=now.held.bits,
        earlier_served_bits=now.held.served_bits,
        earlier_dry_ms=now.held.dry_ms,
        earlier_dry_spells=now.held.dry_spells,
    )


def _correction(reading: StockReading, counted: Stock, unseen: _Unseen, new_ms: int) -> _Correction:
    """Return what a figure says of the counted stock. The figure was last news at `new_ms`.

    One that only repeats itself may be frozen, so it does not prove that nothing was used since.
    Key for which the key manager has no room is not taken to be lost.
    """
    used_bits = counted.use_bits_per_day * (counted.time_ms - new_ms) / DAY_MS
    least_bits = reading.bits - used_bits - unseen.unconfirmed_bits - counted.bits
    missing_bits = min(_due_bits(counted, unseen), reading.capacity_bits) - reading.bits
    return _Correction(least_bits, 0 if 0 < missing_bits <= _KEY_BITS else -missing_bits)


def _least_change(correction: _Correction) -> int:
    """Return the smallest change in whole bits that a correction calls for."""
    return round(max(0, correction.least_bits) + min(0, correction.most_bits))
