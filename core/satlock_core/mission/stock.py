"""A demand's stock: it drains at the rate of use, and use that finds it empty is lost for good."""

from typing import NamedTuple

import numpy as np

from satlock_core.arrays import Floats, Ints
from satlock_core.times import DAY_MS


class Stock(NamedTuple):
    use_bits_per_day: float
    time_ms: int
    bits: float
    served_bits: float = 0.0
    dry_ms: float = 0.0
    dry_spells: int = 0
    is_dry: bool = False

    def at(self, time_ms: int) -> "Stock":
        """Return the stock drained until a time. An earlier time changes nothing."""
        if time_ms <= self.time_ms:
            return self
        wanted = self.use_bits_per_day * (time_ms - self.time_ms) / DAY_MS
        served = min(wanted, self.bits)
        is_dry = served < wanted
        return Stock(
            self.use_bits_per_day,
            time_ms,
            self.bits - served,
            self.served_bits + served,
            self.dry_ms + ((wanted - served) / self.use_bits_per_day * DAY_MS if is_dry else 0),
            self.dry_spells + (is_dry and not self.is_dry),
            is_dry,
        )

    def filled(self, time_ms: int, bits: float) -> "Stock":
        """Return the stock after a delivery. Negative `bits` take back what is left of an earlier
        one.
        """
        now = self.at(time_ms)
        return now._replace(bits=max(0.0, now.bits + bits), is_dry=now.is_dry and bits <= 0)


def stock_in_use(
    kept: Stock | None, use_bits_per_day: float, start_ms: int, opening_bits: float, now_ms: int
) -> Stock | None:
    """Return the stock to keep under a plan. Every plan sets the use, but only the first the level.

    A demand has no stock until a plan gives it a use.
    """
    if kept is None:
        opening = Stock(use_bits_per_day, start_ms, opening_bits)
        return opening.at(now_ms) if use_bits_per_day else None
    if use_bits_per_day == kept.use_bits_per_day:
        return kept
    return kept.at(now_ms)._replace(use_bits_per_day=use_bits_per_day)


def stock_history(
    opening: Stock, slot_ms: int, slots: int, slot: Ints, bits: Floats
) -> list[Stock]:
    """Return the stock at slot 0, just before and after each delivery of `bits`, and at the end."""
    history = [opening]
    for when, added in zip(np.minimum(slot, slots).tolist(), bits.tolist(), strict=True):
        history.append(history[-1].at(opening.time_ms + when * slot_ms))
        history.append(history[-1].filled(history[-1].time_ms, added))
    return [*history, history[-1].at(opening.time_ms + slots * slot_ms)]


def supplied_share(history: list[Stock]) -> float:
    """Return the share of the time in which the stock was not empty."""
    return 1 - history[-1].dry_ms / (history[-1].time_ms - history[0].time_ms)
