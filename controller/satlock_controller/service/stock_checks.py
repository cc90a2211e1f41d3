"""Whether a key manager's figure can be a demand's stock."""

from satlock_controller.storage.stocks import Readings
from satlock_core.mission.stock import Stock
from satlock_core.times import DAY_MS
from satlock_core.wire.messages import StockReading

FRESH_MS = 600_000
_FROZEN_MS = 6 * 3_600_000
_SLACK_MS = 900_000  # of use, for keys in transit and for whole keys


def doubt(reading: StockReading, estimate: Stock, before: Readings, pending_bits: int) -> str:
    """Why the figure is not believed, or nothing. The `estimate` is for now."""
    now_ms, bits = estimate.time_ms, reading.bits
    slack_bits = estimate.use_bits_per_day * _SLACK_MS / DAY_MS
    if not reading.capacity_bits:
        return "its key manager states no capacity, so its count is not stock"
    if bits > reading.capacity_bits:
        return "its key manager counts more than it can hold"
    if reading.time_ms is not None and now_ms - reading.time_ms > FRESH_MS:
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


def believed(bits: int, estimate: Stock, before: Readings) -> Readings:
    now_ms, first = estimate.time_ms, before.read_ms is None
    return Readings(
        read_ms=now_ms,
        read_bits=bits,
        changed_ms=now_ms if first or bits != before.read_bits else before.changed_ms,
        most_bits=max(bits, round(estimate.bits)) if first else before.most_bits,
        proven=bool(before.proven) or 2 * bits >= estimate.bits > 0,
    )
