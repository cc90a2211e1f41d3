"""Asking terminals and stations what they hold, and acting on their answers."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

from satlock_controller.service.comparison import Comparison
from satlock_controller.service.deliveries import Deliveries
from satlock_controller.service.timelines import Device
from satlock_controller.storage.devices import KeptInventory, Mismatch
from satlock_controller.storage.ledger import Ledger
from satlock_core.times import DAY_MS
from satlock_core.wire import messages as m

_EVERY_MS = 3_600_000
_MOST_TOKENS = 64
_MOST_DISCARDS = 1000  # of each kind, so that the message fits a serial frame
_PARITY_KEPT_MS = 7 * DAY_MS  # by a terminal, in case the ledger is lost
_HIGHEST_NUMBER = 2**40  # that a device is believed to have seen


@dataclass
class _Asking:
    """The state of the questions to one device."""

    answered_ms: int | None = None
    heard_ms: int | None = None
    """The time at which a request was last sent, or a part of its answer came."""
    newest_block: dict[int, int] = field(default_factory=dict)
    """By token, the sequence of the newest block when that request was sent."""
    parts: dict[int, m.Inventory] = field(default_factory=dict)


class Inventories:
    def __init__(self, ledger: Ledger, deliveries: Deliveries, qber_abort: float) -> None:
        self._ledger, self._totals, self._deliveries = ledger, ledger.totals, deliveries
        self._qber_abort = qber_abort
        self._asking: defaultdict[Device, _Asking] = defaultdict(_Asking)
        self._stirred: set[Device] = set()
        self._lengths: dict[str, dict[str, int]] = {}
        """The length that each station last gave for each of its blocks."""
        self._used_numbers: Counter[str] = Counter()
        self._checked: set[str] = set()

    def take_stirred(self) -> set[Device]:
        """Return the devices that have had something new to hear since this was last called."""
        stirred, self._stirred = self._stirred, set()
        return stirred

    def used_number(self, satellite: str) -> int | None:
        """Return the highest delivery number that any device has seen from a satellite.

        It is unknown until the terminal has stated its inventory, since the ledger may be a copy.
        """
        return self._used_numbers[satellite] if satellite in self._checked else None

    def ask(self, *devices: Device) -> None:
        """Ask these devices again at once, or all if none is named."""
        for device in devices or tuple(self._asking):
            self._asking[device] = _Asking()
            self._stirred.add(device)

    def request(self, device: Device, now_ms: int, repeat_ms: int) -> m.InventoryRequest | None:
        """Return a request for a device, if one is due."""
        asking = self._asking[device]
        if asking.answered_ms is not None and 0 <= now_ms - asking.answered_ms < _EVERY_MS:
            return None
        if asking.heard_ms is not None and 0 <= now_ms - asking.heard_ms < repeat_ms:
            return None
        sequence = self._totals.blocks.last_sequence()
        token = 1 + (now_ms + sequence) % 2**43  # so a token that recurs stands for the same ledger
        asking.heard_ms, asking.newest_block[token] = now_ms, sequence
        if len(asking.newest_block) > _MOST_TOKENS:
            del asking.newest_block[next(iter(asking.newest_block))]
        return m.InventoryRequest(device=device[0], name=device[1], token=token)

    def comparison(self, kept: KeptInventory) -> Comparison:
        return Comparison(self._ledger, kept, self._qber_abort)

    def receive(self, part: m.Inventory, now_ms: int) -> list[m.Message]:
        """Check a terminal's inventory once it is whole, and return what it may discard."""
        device: Device = "satellite", part.satellite
        asking = self._asking[device]
        if not part.token:  # there is no telling how old it is
            self.ask(device)
        if part.token not in asking.newest_block or not (inventory := _whole(asking, part, now_ms)):
            return []
        with self._ledger.database.writing():
            discard = self._check(inventory, asking.newest_block[part.token], now_ms)
        self._asking[device] = _Asking(answered_ms=now_ms)
        self._checked.add(part.satellite)
        self._stirred.add(device)
        return [discard] if discard.slices or discard.numbers else []

    def receive_blocks(self, blocks: m.Blocks, now_ms: int) -> list[m.Message]:
        """Take in a station's lengths, and return the blocks that it may discard."""
        station = blocks.station
        self._lengths[station] = {one.order: one.bits for one in blocks.blocks}
        for satellite, number in blocks.last_numbers.items():
            if ("satellite", satellite) in self._ledger.names:
                self._note_used(satellite, number)
        for one in blocks.blocks:
            self._deliveries.shorten(station, one.order, one.bits, now_ms)
        self._asking["station", station] = _Asking(answered_ms=now_ms)
        in_use = self._totals.numbered.blocks_in_use(station)
        trusted = self._checked - self._totals.devices.mismatches().keys()
        spent = tuple(
            m.Slice(order=one.order, offset_bits=0, bits=one.bits)
            for one in blocks.blocks
            if one.bits and one.order not in in_use and self._is_spent(station, one.order, trusted)
        )
        return [m.Discard(device="station", name=station, slices=spent)] if spent else []

    def apply_length(self, station: str, order: str, now_ms: int) -> None:
        """Shorten a block that has just been counted, if its station has given a length already."""
        if (bits := self._lengths.get(station, {}).get(order)) is not None:
            self._deliveries.shorten(station, order, bits, now_ms)

    def _is_spent(self, station: str, order: str, trusted: set[str]) -> bool:
        """Return whether a station's block can never be named in another delivery.

        Unless its satellite's books are `trusted`, a delivery that the ledger lacks may need it.
        """
        block = self._totals.blocks.named(order)
        if not block or block.station != station or block.left_bits:
            return False
        held = self._ledger.held.for_order(block.satellite, block.time_ms)
        return block.satellite in trusted and not any(one.state == "held" for one in held)

    def _note_used(self, satellite: str, number: int) -> None:
        self._used_numbers[satellite] = max(
            self._used_numbers[satellite], min(number, _HIGHEST_NUMBER)
        )

    def _check(self, inventory: m.Inventory, newest_block: int, now_ms: int) -> m.Discard:
        """Store an inventory, doubt what it lacks, and return what its terminal may discard."""
        name, table, devices = inventory.satellite, self._totals.numbered, self._totals.devices
        finished = []
        for made in inventory.deliveries:
            if (delivery := table.numbered(name, made.number)) and delivery.sides == made.sides:
                self._deliveries.note_made(delivery)
                if delivery.is_over or now_ms - (delivery.paired_ms or now_ms) > _PARITY_KEPT_MS:
                    finished.append(made.number)
        booked = Counter({demand: total.made_bits for demand, total in table.totals(name).items()})
        unbooked = Counter({total.demand: total.bits for total in inventory.totals}) - booked
        kept = KeptInventory(inventory, now_ms, newest_block, dict(unbooked))
        devices.keep_inventory(kept)
        self._note_used(
            name, max([inventory.last_number, *(d.number for d in inventory.deliveries)])
        )
        devices.keep_last_number(name, max(self._used_numbers[name], devices.last_number(name)))
        comparison = self.comparison(kept)
        self._doubt(name, comparison)
        self._fold(inventory)
        return m.Discard(
            device="satellite",
            name=name,
            slices=tuple(comparison.useless())[:_MOST_DISCARDS],
            numbers=tuple(finished[:_MOST_DISCARDS]),
        )

    def _doubt(self, satellite: str, comparison: Comparison) -> None:
        """Doubt the blocks that a terminal lacks. Only a backup's doubts end by themselves."""
        blocks, devices = self._totals.blocks, self._totals.devices
        before, differences = devices.mismatches().get(satellite), comparison.differences()
        if before and before.cause == "backup":
            blocks.save(
                *(one._replace(doubted=False) for one in blocks.of(satellite) if one.doubted)
            )
            devices.clear_mismatch(satellite)
        if differences:
            blocks.save(*(one._replace(doubted=True) for one in comparison.lacking))
            devices.keep_mismatch(satellite, Mismatch("inventory", differences))
        elif before and before.cause == "inventory":
            agreed = ("an earlier inventory differed, though the last one agrees",)
            devices.keep_mismatch(satellite, before._replace(differences=agreed))
        self._totals.pools.note_changed(satellite)

    def _fold(self, inventory: m.Inventory) -> None:
        """Drop the old blocks and deliveries that ledger and terminal are both done with."""
        name, before_ms, totals = inventory.satellite, self._ledger.folded_before_ms, self._totals
        held, kept = (
            {one.order for one in inventory.held},
            {one.number for one in inventory.deliveries},
        )
        over = totals.numbered.over_before(name, before_ms)
        totals.numbered.forget([one for one in over if one.number not in kept])
        old = [one for one in totals.blocks.of(name) if one.time_ms < before_ms]
        spent = [one for one in old if not one.left_bits and one.id not in held]
        # A station can be told to discard a block only while the ledger knows it.
        totals.blocks.forget(
            one for one in spent if one.id not in self._lengths.get(one.station, ())
        )


def _whole(asking: _Asking, part: m.Inventory, now_ms: int) -> m.Inventory | None:
    """Keep a part of an inventory, and return the whole if this completes it."""
    if part.part > part.parts:
        raise m.Refused("malformed", f"an inventory of {part.parts} parts has no part {part.part}")
    same = {
        n: one
        for n, one in asking.parts.items()
        if (one.token, one.parts) == (part.token, part.parts)
    }
    asking.parts, asking.heard_ms = same | {part.part: part}, now_ms
    if len(asking.parts) < part.parts:
        return None
    lists = "held", "deliveries", "totals"
    parts = [asking.parts[number] for number in sorted(asking.parts)]
    joined = {name: tuple(one for each in parts for one in getattr(each, name)) for name in lists}
    return parts[0].model_copy(update=joined | {"parts": 1})
