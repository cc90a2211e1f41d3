"""The controllers' snapshots in Prometheus's text format, whose units are bytes and seconds."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import NamedTuple, get_args

from satlock.console.poller import Snapshot
from satlock.results.picture import devices_of
from satlock_core.wire.messages import Mode, Overview, Status

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_ESCAPES = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\n"})


class _Metric(NamedTuple):
    name: str
    meaning: str
    values: float | Mapping[str, float] | Mapping[tuple[str, str], float]
    labels: str = ""
    """The names of the labels whose values are the keys, with spaces between."""


def exposition(*snapshots: Snapshot) -> str:
    """Return the metrics' text. In a fleet, each series has its controller's address as a label.

    A lone controller's old figures are left out while it is silent. A fleet's stay, since a
    satellite is often out of reach, and neither its key nor its alarms have gone.
    """
    is_fleet = len(snapshots) > 1
    families: dict[str, list[str]] = {}
    for snapshot in snapshots:
        shared = {"controller": snapshot.address} if is_fleet else {}
        for metric in _metrics(snapshot, is_fleet=is_fleet):
            name = f"satlock_{metric.name}"
            kind = "counter" if name.endswith("_total") else "gauge"
            heading = [f"# HELP {name} {metric.meaning}.\n", f"# TYPE {name} {kind}\n"]
            families.setdefault(name, heading).extend(_samples(name, metric, shared))
    return "".join(line for lines in families.values() for line in lines)


def _metrics(snapshot: Snapshot, *, is_fleet: bool) -> Iterator[_Metric]:
    yield _Metric("up", "Whether the controller answered the last poll", not snapshot.trouble)
    yield _Metric("data_age_seconds", "Since the controller last answered", snapshot.age_s)
    if (status := snapshot.status) and (is_fleet or not snapshot.trouble):
        yield from _controller(status)
        yield from _stocks(status)
        yield from _deliveries(status)
        yield from _pools(snapshot.overview)
        yield from _last_orders(snapshot.overview)
        yield from _devices(snapshot.overview, status)


def _samples(name: str, metric: _Metric, shared: dict[str, str]) -> Iterator[str]:
    values = metric.values.items() if isinstance(metric.values, Mapping) else [((), metric.values)]
    for key, value in values:
        own = zip(metric.labels.split(), (key,) if isinstance(key, str) else key, strict=True)
        pairs = (*shared.items(), *own)
        labels = ",".join(f'{label}="{text.translate(_ESCAPES)}"' for label, text in pairs)
        yield f"{name}{{{labels}}} {float(value)}\n" if labels else f"{name} {float(value)}\n"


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
    on_board = {status.satellite: 1} if status.satellite else {}
    yield _Metric("on_board", "1 for the satellite that it is on board", on_board, "satellite")
    notices = Counter(notice.name for notice in status.unacknowledged)
    yield _Metric("notices", "Notices that wait for an operator", notices, "notice")
    for spool in status.spools:
        states = Counter(one.state for one in spool.requests)
        meaning = "A spool's unanswered requests, and its last few others"
        yield _Metric("spool_requests", meaning, {"unanswered": 0} | states, "state")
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
        ("stock_pending_bytes", "Key on its way to the users", "pending_bits", 1 / 8),
        ("stock_on_board_bytes", "Key that could be paired now", "on_board_bits", 1 / 8),
        ("stock_cover_seconds", "How long the stock lasts", "cover_days", 86_400),
        ("stock_dry_seconds", "Time spent with no stock", "dry_s", 1),
    ):
        values = {stock.demand: getattr(stock, field) * scale for stock in status.stocks}
        yield _Metric(name, meaning, values, "demand")


def _deliveries(status: Status) -> Iterator[_Metric]:
    if status.arrived_bits is None:
        return
    arrived = _bytes(dict.fromkeys(status.demands, 0) | status.arrived)
    yield _Metric("arrived_bytes_total", "Key that both stations have", arrived, "demand")
    yield _Metric("voided_bytes_total", "Key that could not be delivered", status.voided_bits / 8)
    yield _Metric("on_its_way_bytes", "Key ordered and not arrived", status.on_their_way_bits / 8)
    waits_s: dict[str, float] = {}
    for one in status.on_their_way:  # the oldest come first
        for name in one.waits_for:
            waits_s.setdefault(name, max(0, status.time_ms - one.ordered_ms) / 1000)
    meaning = "The age of the oldest delivery that waits for a device"
    yield _Metric("delivery_wait_seconds", meaning, waits_s, "waits_for")


def _pools(overview: Overview) -> Iterator[_Metric]:
    for name, meaning, field in (
        ("pool_bytes", "Key on board", "left_bits"),
        ("pool_doubted_bytes", "Key on board that the terminal may not have", "doubted_bits"),
        ("pool_lost_bytes_total", "Key that was written off", "lost_bits"),
    ):
        values = {(one.satellite, one.station): getattr(one, field) / 8 for one in overview.pools}
        yield _Metric(name, meaning, values, "satellite station")


def _last_orders(overview: Overview) -> Iterator[_Metric]:
    last = {(o.satellite, o.target): o for o in reversed(overview.recent) if o.bits is not None}
    key = {link: (order.bits or 0) / 8 for link, order in last.items()}
    expected = {link: order.expected_bits / 8 for link, order in last.items()}
    errors = {link: order.qber or 0 for link, order in last.items() if order.detections}
    labels = "satellite target"
    yield _Metric("last_report_bytes", "Key in a link's last report", key, labels)
    yield _Metric("last_report_expected_bytes", "Key that was expected of it", expected, labels)
    yield _Metric("last_report_qber_ratio", "Its quantum bit error rate", errors, labels)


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
    devices = {(one.kind, one.name): one for one in devices_of(status, overview)}
    troubled = {key: bool(one.trouble) for key, one in devices.items()}
    yield _Metric("device_trouble", "Whether an alarm names a device", troubled, "kind name")
    heard = {key: age_s(ms) for key, one in devices.items() if (ms := one.heard_ms) is not None}
    yield _Metric("device_age_seconds", "Since a device was last heard", heard, "kind name")
    takes = {k: flag for k, one in devices.items() if (flag := one.takes_deliveries) is not None}
    yield _Metric("takes_deliveries", "Whether a device takes deliveries", takes, "kind name")
