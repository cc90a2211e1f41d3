"""A snapshot in Prometheus's text format, whose units are bytes and seconds."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple, get_args

from satlock.console.poller import Snapshot
from satlock_core.wire.messages import Mode, Overview, Status

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_ESCAPES = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\n"})


class _Metric(NamedTuple):
    name: str
    meaning: str
    values: float | Mapping[str, float]
    label: str = ""


def exposition(snapshot: Snapshot) -> str:
    """Return the metrics' text. While the controller is silent, its old figures are left out."""
    metrics = [
        _Metric("up", "Whether the controller answered the last poll", not snapshot.trouble),
        _Metric("data_age_seconds", "Since the controller last answered", snapshot.age_s),
    ]
    if (status := snapshot.status) and not snapshot.trouble:
        metrics += [*_controller(status), *_stocks(status), *_devices(snapshot.overview, status)]
    return "".join(line for metric in metrics for line in _lines(metric))


def _lines(metric: _Metric) -> Iterator[str]:
    name = f"satlock_{metric.name}"
    yield f"# HELP {name} {metric.meaning}.\n"
    yield f"# TYPE {name} {'counter' if name.endswith('_total') else 'gauge'}\n"
    if isinstance(metric.values, Mapping):
        for key, value in metric.values.items():
            yield f'{name}{{{metric.label}="{key.translate(_ESCAPES)}"}} {float(value)}\n'
    else:
        yield f"{name} {float(metric.values)}\n"


def _bytes(bits: Mapping[str, int]) -> dict[str, float]:
    return {name: count / 8 for name, count in bits.items()}


def _controller(status: Status) -> Iterator[_Metric]:
    modes = {mode: mode == status.mode for mode in get_args(Mode)}
    yield _Metric("mode", "1 for the controller's mode", modes, "mode")
    alarms = {name: len(about) for name, about in status.alarms.items()}
    yield _Metric("alarm", "How many things a raised alarm is about", alarms, "alarm")
    yield _Metric("events_total", "The status's counters", status.counters, "event")
    yield _Metric("refusals_total", "Messages refused", status.refusals, "reason")
    yield _Metric("worst_cycle_seconds", "The longest cycle", status.worst_cycle_ms / 1000)
    yield _Metric("held_reports", "Reports that wait for an operator", status.held_reports)
    ends_ms = [plan.end_ms for plan in (status.plan, *status.waiting) if plan]
    left_s = (max([status.time_ms, *ends_ms]) - status.time_ms) / 1000
    yield _Metric("plan_remaining_seconds", "Until the last plan held ends", left_s)
    yield _Metric("delivered_bytes_total", "Key ever delivered", _bytes(status.demands), "demand")
    yield _Metric("confirmed_bytes", "Delivered key that is confirmed", status.confirmed_bits / 8)
    yield _Metric("progress_bytes", "Key toward the plan", _bytes(status.progress), "demand")


def _stocks(status: Status) -> Iterator[_Metric]:
    for name, meaning, field, scale in (
        ("stock_bytes", "Key that the users hold", "bits", 1 / 8),
        ("stock_pending_bytes", "Key paired and not yet confirmed", "pending_bits", 1 / 8),
        ("stock_on_board_bytes", "Key that could be paired now", "on_board_bits", 1 / 8),
        ("stock_cover_seconds", "How long the stock lasts", "cover_days", 86_400),
        ("stock_dry_seconds", "Time spent with no stock", "dry_s", 1),
    ):
        values = {stock.demand: getattr(stock, field) * scale for stock in status.stocks}
        yield _Metric(name, meaning, values, "demand")


def _devices(overview: Overview, status: Status) -> Iterator[_Metric]:
    def age_s(time_ms: int) -> float:
        return max(0, status.time_ms - time_ms) / 1000

    expected = _bytes(overview.expected_bits)
    yield _Metric("expected_bytes", "Key that the plan expects by its end", expected, "demand")
    clear = {name: was_clear for name, (_, was_clear) in overview.sky.items()}
    yield _Metric("sky_clear", "Whether the sky was clear when last heard", clear, "station")
    ages = {name: age_s(taken_ms) for name, (taken_ms, _) in overview.sky.items()}
    yield _Metric("sky_age_seconds", "Since the last sky reading", ages, "station")
    ages = {name: age_s(time_ms) for name, time_ms in overview.heard_ms.items()}
    yield _Metric("terminal_age_seconds", "Since the last heartbeat", ages, "satellite")
