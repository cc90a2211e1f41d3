"""How a controller or a fleet stands, as both `satlock status` and the console show it."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from satlock_core.wire.alarms import Alarm
from satlock_core.wire.fleet_status import merge_overviews, merge_statuses
from satlock_core.wire.messages import Device, Overview, PastOrder, Pool, Status

_KINDS = "terminal", "telescope", "sensor", "station", "key manager"
_TROUBLES = {
    "terminal": {
        Alarm.SILENT_TERMINAL: "silent",
        Alarm.NO_TIMELINES: "takes no timelines",
        Alarm.POOL_MISMATCH: "differs from the ledger",
        Alarm.UNCONFIRMED_PAIRING: "late to pair",
    },
    "telescope": {Alarm.SILENT_STATION: "silent"},
    "sensor": {Alarm.STALE_SKY: "silent"},
    "station": {Alarm.STALLED_DELIVERY: "keeps key waiting"},
    "key manager": {Alarm.STALE_STOCK: "silent", Alarm.DOUBTFUL_STOCK: "not believed"},
}
"""For each kind of device, the alarms that can name it, and what each says of it."""
_SHORT_SHARE = 0.5


class DeviceHealth(NamedTuple):
    kind: str
    name: str
    heard_ms: int | None
    takes_deliveries: bool | None
    """None for a kind that never does, or if the controller does not say."""
    trouble: str
    out_of_service: bool

    @property
    def health(self) -> str:
        if self.trouble or self.out_of_service:
            return self.trouble or "out of service"
        return "not heard" if self.heard_ms is None else "well"


class OrderOutcome(NamedTuple):
    words: str
    is_bad: bool


@dataclass(frozen=True, eq=False)
class Picture:
    status: Status
    overview: Overview
    devices: list[DeviceHealth]

    @staticmethod
    def of(answers: Mapping[str, tuple[Status, Overview]]) -> "Picture":
        """Join controllers' statuses and overviews, which are keyed by address."""
        devices: dict[tuple[str, str], DeviceHealth] = {}
        for answer in answers.values():
            for one in devices_of(*answer):
                devices[one.kind, one.name] = _joined(one, devices.get((one.kind, one.name), one))
        return Picture(
            merge_statuses({address: status for address, (status, _) in answers.items()}),
            merge_overviews(list(answers.values())),
            sorted(devices.values(), key=lambda one: _KINDS.index(one.kind)),
        )

    @property
    def pools(self) -> list[Pool]:
        """The overview's pools, with the most doubted first, and then the fullest."""
        return sorted(self.overview.pools, key=lambda pool: (-pool.doubted_bits, -pool.left_bits))

    @property
    def devices_by_kind(self) -> dict[str, list[DeviceHealth]]:
        kinds = dict.fromkeys(one.kind for one in self.devices)
        return {kind: [one for one in self.devices if one.kind == kind] for kind in kinds}


def devices_in_words(devices: Sequence[DeviceHealth]) -> str:
    """Return how many of these devices are in each state of health, and take deliveries."""
    counts = Counter(one.health for one in devices)
    words = ", ".join(f"{count} {health}" for health, count in counts.items())
    if all(one.takes_deliveries is None for one in devices):
        return words
    takers = sum(bool(one.takes_deliveries) for one in devices)
    return f"{words}; {takers} of {len(devices)} take deliveries"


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
        yield DeviceHealth(kind, name, heard_ms, takes, troubles.get((kind, name), ""), is_out)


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


def _joined(a: DeviceHealth, b: DeviceHealth) -> DeviceHealth:
    """Join two controllers' words on one device: the later time, and any trouble."""
    return a._replace(
        heard_ms=max(a.heard_ms, b.heard_ms, key=lambda time_ms: time_ms or -1),
        takes_deliveries=max(a.takes_deliveries, b.takes_deliveries, key=(None, False, True).index),
        trouble=a.trouble or b.trouble,
        out_of_service=a.out_of_service and b.out_of_service,
    )
