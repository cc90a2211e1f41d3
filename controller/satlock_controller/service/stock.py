"""The demands' stocks: their estimates, the key managers' figures, and their alarms."""

import contextlib

from satlock_controller.service.alarms import Alarms
from satlock_controller.service.plan_accounts import PlanAccounts
from satlock_controller.storage.database import NotDurable
from satlock_controller.storage.stocks import KeyManagerHistory, Stocks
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


class StockKeeper:
    def __init__(self, stocks: Stocks, alarms: Alarms) -> None:
        self._stocks, self._alarms = stocks, alarms
        self._doubts: dict[str, str] = {}

    def open_for(self, plan: Plan, now_ms: int) -> Floats:
        """Store any stock that this plan opens or changes, and return [demands] the stocks.

        They are in whole bits, and include the pairings that have yet to be confirmed.
        """
        # Only a time at which a plan is flown is trusted: after 1970, all would drain away.
        with contextlib.suppress(NotDurable):
            self._stocks.rewind(now_ms, plan.mission.slot_ms)
        mission, known = plan.mission, self._stocks.all()
        pending, bits = self._stocks.pending_bits(now_ms), plan.opening.stock.copy()
        for k, demand in enumerate(mission.demands):
            kept, history = known.get(demand.name, (None, KeyManagerHistory()))
            use, opening_bits = demand.use_bits_per_day, float(bits[k])
            if stock := stock_in_use(kept, use, mission.start_ms, opening_bits, now_ms):
                bits[k] = stock.at(now_ms).bits
                if stock is not kept:
                    try:
                        self._stocks.keep(demand.name, stock, history)
                    except NotDurable as error:
                        self._alarms.note_unwritable(error)
            bits[k] = round(bits[k]) + pending.get(demand.name, 0)
        return bits

    def receive(self, reading: StockReading, now_ms: int) -> None:
        """Take a key manager's figure as the stock, unless there is a reason to doubt it."""
        name, known = reading.demand, self._stocks.all()
        if name not in known:
            raise Refused("unknown-demand", f"no plan has given {name!r} a use_bits_per_day")
        estimate, before = known[name][0].at(now_ms), known[name][1]
        pending_bits = self._stocks.pending_bits(now_ms).get(name, 0)
        self._doubts[name] = _reason_to_doubt(reading, estimate, before, pending_bits)
        if not self._doubts[name]:
            stock = estimate._replace(
                bits=reading.bits, is_dry=estimate.is_dry and not reading.bits
            )
            self._stocks.keep(name, stock, _after_believing(reading.bits, estimate, before))

    def statuses(self, running: PlanAccounts | None, now_ms: int) -> tuple[StockStatus, ...]:
        """Return the stocks of the running plan's demands, or all stocks if no plan runs."""
        unused = running and not running.held.mission.has_use
        return () if unused else self._statuses(running, now_ms)

    def review(self, stocks: tuple[StockStatus, ...], now_ms: int) -> None:
        """Raise and clear the alarms for those of the stocks that are low, doubtful or stale."""
        low = (
            one.demand
            for one in stocks
            if one.bits + one.pending_bits + one.on_board_bits
            < _WARNING_DAYS * one.use_bits_per_day
        )
        doubts = {one.demand: why for one in stocks if (why := self._doubts.get(one.demand))}
        stale = (one for one in stocks if now_ms - (one.read_ms or now_ms) > _FRESH_MS)
        self._alarms.set(Alarm.LOW_STOCK, tuple(low))
        self._alarms.set(Alarm.DOUBTFUL_STOCK, tuple(map(": ".join, doubts.items())))
        self._alarms.set(
            Alarm.STALE_STOCK, tuple(o.demand for o in stale if o.demand not in doubts)
        )

    def _statuses(self, running: PlanAccounts | None, now_ms: int) -> tuple[StockStatus, ...]:
        known, pending = self._stocks.all(), self._stocks.pending_bits(now_ms)
        on_board = _pairable_bits(running) if running else dict.fromkeys(known, 0)
        statuses = []
        for name, pairable in on_board.items():
            if name in known and known[name][0].use_bits_per_day:
                stock = known[name][0].at(now_ms)
                status = StockStatus(
                    demand=name,
                    time_ms=stock.time_ms,
                    use_bits_per_day=stock.use_bits_per_day,
                    bits=round(stock.bits),
                    pending_bits=pending.get(name, 0),
                    on_board_bits=pairable,
                    cover_days=round(stock.bits / stock.use_bits_per_day, 3),
                    served_bits=round(stock.served_bits),
                    dry_s=round(stock.dry_ms / 1000),
                    dry_spells=stock.dry_spells,
                    read_ms=known[name][1].read_ms,
                )
                statuses.append(status)
        return tuple(statuses)


def _pairable_bits(running: PlanAccounts) -> dict[str, int]:
    """Return the key that could be paired for each demand, if no other drew on its pools."""
    mission = running.held.mission
    bits = running.accounts.pools[:, mission.ends].min(axis=2).sum(axis=0)
    return dict(zip(mission.demand_names, map(int, bits), strict=True))


def _reason_to_doubt(
    reading: StockReading, estimate: Stock, before: KeyManagerHistory, pending_bits: int
) -> str:
    """Return why a figure is not believed, or an empty string. The `estimate` is for now."""
    now_ms, bits = estimate.time_ms, reading.bits
    slack_bits = estimate.use_bits_per_day * _SLACK_MS / DAY_MS
    if not reading.capacity_bits:
        return "its key manager states no capacity, so its count is not stock"
    if bits > reading.capacity_bits:
        return "its key manager counts more than it can hold"
    if reading.time_ms is not None and now_ms - reading.time_ms > _FRESH_MS:
        return "its key manager's figure is old"
    if not before.proven and 10 * bits < estimate.bits and estimate.bits - bits > slack_bits:
        return "its key manager has never shown the key that was delivered"
    if before.read_ms is None:
        return ""
    if bits > before.most_bits + pending_bits + slack_bits:
        return "its key manager counts more than was delivered"
    if bits and bits == before.read_bits and now_ms - before.changed_ms > _FROZEN_MS:
        return "its key manager's count has not changed for six hours"
    return ""


def _after_believing(bits: int, estimate: Stock, before: KeyManagerHistory) -> KeyManagerHistory:
    """Return what is known of a key manager once this figure of its is believed."""
    now_ms, first = estimate.time_ms, before.read_ms is None
    return KeyManagerHistory(
        read_ms=now_ms,
        read_bits=bits,
        changed_ms=now_ms if first or bits != before.read_bits else before.changed_ms,
        most_bits=max(bits, round(estimate.bits)) if first else before.most_bits,
        proven=bool(before.proven) or 2 * bits >= estimate.bits > 0,
    )
