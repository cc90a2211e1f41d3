"""The checks on a real station, whose answers and files are set beside its emulation's.

The bench gives it the emulated blocks if it knows the station's folder. Otherwise it cannot know
what the station holds, and checks only what is true of any answer.
"""

from collections import defaultdict
from pathlib import Path
from typing import ClassVar

from satlock_core.errors import InputError
from satlock_core.station.outbox import delivery_path
from satlock_core.times import now_ms
from satlock_core.wire import messages as m
from satlock_core.wire.bits import length_of
from satlock_hil.devices.contact_terminals import ContactTerminals
from satlock_hil.devices.sites import Handled
from satlock_hil.judge.stations import DeliveryName, in_words
from satlock_hil.real.device import RealDevice

_TAKING_MS = 3000  # in which a station notices a new block


class RealStation(RealDevice):
    kind = "station"
    all_checks: ClassVar = {
        "blocks": "it lists its blocks when asked and when one comes, each with its length",
        "consignments": "it answers each consignment truly, and alike when it is repeated",
        "key": "the file of each delivery holds the key that its order names",
    }

    def __init__(self, name: str, blocks: Path | None, deliveries: Path | None) -> None:
        """The two folders are the station's own, if the bench may use them."""
        super().__init__(name)
        self.blocks, self._deliveries = blocks, deliveries
        self._was_told_of_work = False
        self._blocks_seen = 0
        self._given: dict[str, tuple[int, int]] = {}
        """The length of each block that the bench has given it, and the time at which it did."""
        self._told: defaultdict[DeliveryName, list[m.Consignment]] = defaultdict(list)
        self._right: defaultdict[DeliveryName, set[tuple[int, bool]]] = defaultdict(set)
        """The bits in each of its emulation's answers, and whether that was done."""
        self._keys: dict[DeliveryName, bytes] = {}
        self._done: dict[DeliveryName, int] = {}
        self.awaiting: dict[DeliveryName, tuple[tuple[str, ...], int]] = {}
        """The blocks that it lacked in its last answer on a delivery, and that answer's time."""

    @property
    def had_work(self) -> bool:
        return self._was_told_of_work

    def route_for(self, message: m.Message) -> bytes | None:
        """Return the connection that takes a message, unless that role is left to the emulation."""
        is_of_time = isinstance(message, m.Timeline | m.Claim)
        return self.routes.get("telescope" if is_of_time else "deliveries")

    def give_blocks(self) -> None:
        """Put the new blocks of its contacts in its folder, as its post-processing would."""
        terminals = self.loop.terminals
        if not (self.blocks and isinstance(terminals, ContactTerminals)):
            return
        new, self._blocks_seen = terminals.blocks[self._blocks_seen :], len(terminals.blocks)
        for block in new:
            if block.station == self.name and block.time_ms >= self.loop.mission.start_ms:
                draft = self.blocks / f"{block.order}.part"
                try:
                    draft.write_bytes(
                        terminals.true_key.bytes_of(block.order, 0, block.station_bits // 8)
                    )
                    draft.rename(draft.with_suffix(".key"))
                except OSError as error:
                    raise InputError(f"{draft}: cannot be written ({error.strerror})") from None
                self._given[block.order] = block.station_bits, now_ms()
                self._owe(block.order, "blocks", f"it never listed the block {block.order}")

    def note_told(self, message: m.Message) -> None:
        match message:
            case m.Timeline():
                self._was_told_of_work |= bool(message.contacts)
            case m.InventoryRequest():
                self._owe("request", "blocks", "it did not answer a request for its blocks")
            case m.Consignment():
                self._was_told_of_work, name = True, (message.satellite, message.number)
                if message not in self._told[name]:
                    self._told[name].append(message)
                is_order = message.keep_bits is not None
                what = "did not carry out the order for" if is_order else "gave no answer about"
                self._owe((name, is_order), "consignments", f"it {what} {in_words(name)}")

    def note_emulated(self, handled: Handled) -> None:
        """Take note of what its emulation did with a message."""
        for answer in handled.answers:
            if isinstance(answer, m.Consigned):
                name = answer.satellite, answer.number
                self._right[name].add((answer.bits, answer.done))
                if handled.released:
                    self._keys[name] = handled.released

    def examine(self, message: m.Message) -> bool:
        match message:
            case m.SkyReading() | m.StockReading():
                why = f"its `{message.type}` readings were not passed on: the flight has its own"
                self.verdict.skip("messages", why)
                return False
            case m.Grant():
                self.fail("messages", "it sent a grant, though it had no claim")
            case m.Blocks():
                self._examine_blocks(message)
            case m.Consigned():
                self._examine_answer(message)
        return True

    def conclude(self) -> None:
        for name, (orders, answered_ms) in self.awaiting.items():
            what = f"awaits the block {orders[0]} of {in_words(name)}"
            if answered_ms > self._given.get(orders[0], (0, answered_ms))[1] + _TAKING_MS:
                self.fail("consignments", f"it still {what}, which is in {self.blocks}")
            else:
                self.verdict.skip("consignments", "it was not given its blocks; see --blocks")
            self.lose_track("awaits a block")
        super().conclude()

    def _own_checks(self) -> list[str]:
        return list(self.all_checks) if "deliveries" in self.routes else []

    def _own_part(self, route: bytes, heartbeat: m.Heartbeat) -> m.Heartbeat | None:
        name, trouble = self.name, heartbeat.troubles.get(self.name)
        has_mount, delivers = name in heartbeat.stations, name in heartbeat.delivery_stations
        roles = ["telescope"] * bool(has_mount or trouble) + ["deliveries"] * delivers
        self.routes |= dict.fromkeys(roles, route)
        if trouble:
            self.hint = f"it said that its mount was unfit ({trouble!r})"
        own = m.Heartbeat(
            satellites=(),
            timelines=heartbeat.timelines,
            stations=(name,) * has_mount,
            delivery_stations=(name,) * delivers,
            troubles={name: trouble} if trouble else {},
            outages={g: spans for g, spans in heartbeat.outages.items() if g == name},
        )
        return own if roles else None

    def _examine_blocks(self, blocks: m.Blocks) -> None:
        self._debts.pop("request", None)
        true_blocks = self.loop.sites.key.blocks
        for one in blocks.blocks:
            self._debts.pop(one.order, None)
            if one.order in true_blocks and one.bits != (
                bits := true_blocks[one.order].station_bits
            ):
                self._differ("blocks", f"it gives block {one.order} {one.bits} bits, not {bits}")

    def _examine_answer(self, answer: m.Consigned) -> None:
        name = answer.satellite, answer.number
        for is_order in {False, answer.done}:
            self._debts.pop((name, is_order), None)
        self.awaiting.pop(name, None)
        told, said = self._told.get(name, []), f"it answered {answer.bits} bits"
        said += f" {'released' if answer.done else 'held'} for {in_words(name)}"
        kept = {one.keep_bits for one in told if one.keep_bits is not None}
        if not told or answer.bits > max(length_of(one.slices) for one in told):
            self.mislead("consignments", f"{said}, of which it was not told")
        elif answer.done and not (kept and answer.bits in {0, *kept}):
            self.mislead("consignments", f"{said}, which was not ordered")
        elif name in self._done and (answer.bits, answer.done) != (self._done[name], True):
            self.mislead("consignments", f"{said}, after it had released {self._done[name]}")
        elif answer.awaited and not answer.done:
            self.awaiting[name] = answer.awaited, now_ms()
        elif (answer.bits, answer.done) not in self._right[name]:
            right = max(self._right[name], default=(0, False))[0]
            self._differ("consignments", f"{said}, where it was given {right}")
        if answer.done and told and name not in self._done:
            self._done[name] = answer.bits
            self._examine_file(name, told[-1].demand, answer.bits)

    def _differ(self, check: str, what: str) -> None:
        """Deal with a word that is not its emulation's, which is wrong if it has the same key."""
        if self.blocks:
            self.mislead(check, what)
        else:
            self.verdict.skip(check, "it has blocks of its own, which the bench does not know")
            self.lose_track("has blocks of its own")

    def _examine_file(self, name: DeliveryName, demand: str, bits: int) -> None:
        """Check a delivery's file, and take it away, since its key is not secret."""
        self._tried.add("key")
        if not (self.blocks and self._deliveries):
            self.verdict.skip("key", "the bench did not see its key; see --blocks and --deliveries")
            return
        path = self._deliveries / delivery_path(demand, *name, ".key")
        try:
            key = path.read_bytes()
            path.unlink()
        except FileNotFoundError:
            if bits >= 8:
                self.fail(
                    "key", f"it said that it had released {in_words(name)}, but not in {path}"
                )
        except OSError as error:
            raise InputError(f"{path}: cannot be taken away ({error.strerror})") from None
        else:
            if key != self._keys.get(name, b""):
                self.fail("key", f"it wrote other key for {in_words(name)} than its order names")
