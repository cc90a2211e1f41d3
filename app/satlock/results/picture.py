"""How a controller or a fleet stands, as both `satlock status` and the console show it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from satlock_core.wire.alarms import Alarm
from satlock_core.wire.fleet_status import merge_overviews, merge_statuses
from satlock_core.wire.messages import Device, Outage, Overview, PastOrder, Pool, Status

_SILENT = "silent"
_TROUBLES = {
    "terminal": {
        Alarm.SILENT_TERMINAL: _SILENT,
        Alarm.NO_TIMELINES: "takes no timelines",
        Alarm.POOL_MISMATCH: "differs from the ledger",
        Alarm.UNCONFIRMED_PAIRING: "late to pair",
    },
    "telescope": {Alarm.SILENT_STATION: _SILENT, Alarm.UNFIT_MOUNT: "unfit"},
    "sensor": {Alarm.STALE_SKY: _SILENT},
    "station": {
        Alarm.STALLED_DELIVERY: "keeps key waiting",
        Alarm.UNANSWERED_CLAIM: "answers no claims",
    },
    "key manager": {Alarm.STALE_STOCK: _SILENT, Alarm.DOUBTFUL_STOCK: "not believed"},
}
"""For each kind of device, the alarms that can name it, and what each says of it."""
_KINDS = list(_TROUBLES)
_QUIET_MS = 300_000
_PROCESS_SILENT_MS = 3000
_SHORT_SHARE = 0.5


class DeviceHealth(NamedTuple):
    kind: str
    name: str
    heard_ms: int | None
    takes_deliveries: bool | None
    """None for a kind that never does, or if the controller does not say."""
    trouble: str
    """What an alarm says of it, if any does."""
    out_of_service: bool
    as_of_ms: int

    @property
    def health(self) -> str:
        if self.trouble or self.out_of_service:
            return self.trouble or "out of service"
        if self.heard_ms is None:
            return "not heard"
        return "quiet" if self.as_of_ms - self.heard_ms > _QUIET_MS else "well"


class OrderOutcome(NamedTuple):
    words: str
    is_bad: bool


@dataclass(frozen=True, eq=False)
class Picture:
    status: Status
    overview: Overview
    devices: list[DeviceHealth]
    untold: dict[Outage, list[str]]
    """For each outage, the controllers of a fleet that use its station and do not have it."""

    @staticmethod
    def of(answers: Mapping[str, tuple[Status, Overview]]) -> "Picture":
        """Join controllers' statuses and overviews, which are keyed by address."""
        merged = merge_statuses({address: status for address, (status, _) in answers.items()})
        words: dict[tuple[str, str], list[DeviceHealth]] = {}
        for answer in answers.values():
            for one in devices_of(*answer):
                words.setdefault((one.kind, one.name), []).append(one)
        devices = [_joined(each, merged.time_ms) for each in words.values()]
        untold = {
            outage: [
                status.satellite or address
                for address, (status, overview) in answers.items()
                if outage.name in overview.stations and outage not in status.outages
            ]
            for outage in merged.outages
        }
        devices.sort(key=lambda one: _KINDS.index(one.kind))
        return Picture(merged, merge_overviews(list(answers.values())), devices, untold)

    @property
    def pools(self) -> list[Pool]:
        """The overview's pools, with the most doubted first, and then the fullest."""
        return sorted(self.overview.pools, key=lambda pool: (-pool.doubted_bits, -pool.left_bits))

    @property
    def devices_by_kind(self) -> dict[str, list[DeviceHealth]]:
        """The devices under a heading for each kind."""
        kinds: dict[str, list[DeviceHealth]] = {}
        for one in self.devices:
            heading = "station processes" if one.kind == "station" else f"{one.kind}s"
            kinds.setdefault(heading, []).append(one)
        return kinds


def devices_in_words(devices: Sequence[DeviceHealth], most_named: int = 0) -> str:
    """Return which devices are in each state of health, and which take deliveries.

    A group of more than `most_named` is only counted.
    """

    def group(names: list[str]) -> str:
        return ", ".join(names) if len(names) <= most_named else str(len(names))

    states = dict.fromkeys(one.health for one in devices)
    words = [f"{group([o.name for o in devices if o.health == state])} {state}" for state in states]
    if without := [one.name for one in devices if one.takes_deliveries is False]:
        takers = any(one.takes_deliveries for one in devices)
        words.append(f"{group(without)} without deliveries" if takers else "none takes deliveries")
    elif any(one.takes_deliveries for one in devices):
        words.append("all take deliveries")
    return "; ".join(words)


def outcome_of(order: PastOrder, qber_abort: float) -> OrderOutcome:
    """Return how an order went, in a word or two. No key is bad only if some was expected."""
    if order.state != "reported":
        return OrderOutcome(order.state, is_bad=order.state == "held")
    if not order.detections:
        return OrderOutcome("no light", is_bad=order.expected_bits > 0)
    if (order.qber or 0) > qber_abort:
        return OrderOutcome("too many errors", is_bad=True)
    if (order.bits or 0) < _SHORT_SHARE * order.expected_bits:
        return OrderOutcome("short", is_bad=True)
    return OrderOutcome("as expected", is_bad=False)


def devices_of(status: Status, overview: Overview) -> Iterator[DeviceHealth]:
    """Yield the devices that one controller knows. An earlier release lists none of its own."""
    listed: Sequence[Device] = [one for one in overview.devices if one.kind in _KINDS]
    found: dict[tuple[str, str], tuple[int | None, bool | None]] = {}
    if not listed:
        silent = dict.fromkeys(status.alarms.get(Alarm.SILENT_TERMINAL, ()))
        found |= {("terminal", n): (ms, None) for n, ms in (silent | overview.heard_ms).items()}
        found |= {
            ("telescope", n): (None, None) for n in status.alarms.get(Alarm.SILENT_STATION, ())
        }
    for one in listed:
        takes = None if one.kind == "telescope" else one.takes_deliveries
        found[one.kind, one.name] = one.heard_ms, takes
    for name in overview.stations:
        found["sensor", name] = overview.sky[name][0] if name in overview.sky else None, None
    found |= {("key manager", one.demand): (one.read_ms, None) for one in status.stocks}
    out = {one.name for one in status.outages if one.start_ms <= status.time_ms}
    troubles = _troubles(status, {name for _, name in found})
    for (kind, name), (heard_ms, takes) in found.items():
        is_out = name in out and kind != "key manager"
        trouble = troubles.get((kind, name), "")
        if kind == "station" and heard_ms and status.time_ms - heard_ms > _PROCESS_SILENT_MS:
            trouble = trouble or troubles.get(("telescope", name), "")  # it speaks for the mount
        yield DeviceHealth(kind, name, heard_ms, takes, trouble, is_out, status.time_ms)


def _troubles(status: Status, names: set[str]) -> dict[tuple[str, str], str]:
    """Return what the alarms say of each device, by its kind and name."""
    troubles: dict[tuple[str, str], str] = {}
    for kind, alarms in _TROUBLES.items():
        for alarm, words in alarms.items():
            for about in status.alarms.get(alarm, ()):
                troubles.setdefault((kind, _subject(about, names)), words)
    return troubles


def _subject(about: str, names: set[str]) -> str:
    """Return the longest of the names with which an alarm's words begin."""
    ends = (end for end in range(len(about), 0, -1) if about[end : end + 1] in ("", " ", ":"))
    return next((about[:end] for end in ends if about[:end] in names), "")


def _joined(words: list[DeviceHealth], now_ms: int) -> DeviceHealth:
    """Join controllers' words on one device. A silence is over once another has heard it since."""
    heard_ms = max((one.heard_ms for one in words if one.heard_ms is not None), default=None)
    troubles = (
        one.trouble
        for one in words
        if not (one.trouble == _SILENT and heard_ms and heard_ms > one.as_of_ms + 1)
    )
    takes = max((one.takes_deliveries for one in words), key=(None, False, True).index)
    return words[0]._replace(
        heard_ms=heard_ms,
        takes_deliveries=takes,
        trouble=next(filter(None, troubles), ""),
        out_of_service=all(one.out_of_service for one in words),
        as_of_ms=now_ms,
    )
