"""Ways to break deliveries, in a controller, a station or a terminal, and the check that fails."""

import logging

from hil.broken_controllers import Break, nothing, sending, setting, without_alarm
from satlock_controller.service.deliveries import Deliveries
from satlock_controller.service.inventories import Inventories
from satlock_controller.storage.blocks import BlockTable
from satlock_core.station import consignments
from satlock_core.station.blocks import HeldBlocks
from satlock_core.station.records import Records
from satlock_core.wire.messages import Consignment, Deliver, Discard, Status
from satlock_core.wire.revisions import Revision
from satlock_hil.devices.terminal_key import TerminalKey


def shifted(slices):
    return tuple(one.model_copy(update={"offset_bits": one.offset_bits + 8}) for one in slices)


def shifted_for_the_second(consignment):
    return consignment.slices if consignment.first else shifted(consignment.slices)


def from_the_start(sound, self, *pool):
    """Cut as much as is asked for, but always from the start of each block."""
    return [one.model_copy(update={"offset_bits": 0}) for one in sound(self, *pool)]


def parity_to_the_first(sound, self, delivery, station):
    consignment = sound(self, delivery, station)
    parity = self._table.parity(delivery) if consignment.keep_bits else b""
    return consignment.model_copy(update={"parity": parity})


def logging_key(sound, *arguments):
    key = sound(*arguments)
    logging.getLogger("satlock").debug("releasing %s", key.hex())
    return key


def recording_key(sound, self, order, offset_bits, bits):
    run = sound(self, order, offset_bits, bits)
    self._records.keep("last", f"{run:x}")
    return run


def one_bit_off(sound, *arguments):
    data = sound(*arguments)
    return bytes([data[0] ^ 1]) + data[1:]


def giving_a_side_away(sound, self, order):
    first, _ = order.sides
    side = self._read(first) if all(map(self.holds, first.slices)) else b""
    return sound(self, order).model_copy(update={"parity": side})


# fmt: off
CONTROLLERS = {
    "gives a station a wrong offset": Break(
        "deliveries", "does not name the bits", *setting(Consignment, slices=shifted_for_the_second)),
    "uses a slice twice": Break("deliveries", "used twice", BlockTable, "cut", from_the_start),
    "takes the newest block first": Break(
        "deliveries", "is older", BlockTable, "_in_pool", lambda sound, *a: sound(*a)[::-1],
        "late-reports"),
    "numbers downwards": Break(
        "deliveries", "comes after", *setting(Deliver, number=lambda one: 1000 - one.number)),
    "sends the parity to the first station too": Break(
        "deliveries", "only for the second", Deliveries, "_consignment", parity_to_the_first),
    "tells no station": Break("deliveries", "neither arrived", *sending(Consignment, nothing)),
    "tells no terminal": Break("deliveries", "neither arrived", *sending(Deliver, nothing)),
    "counts key as arrived early": Break(
        "deliveries", "not the sum", *setting(Status, arrived_bits=lambda s: s.delivered_bits)),
    "believes no station's length": Break(
        "pools", "lacks", Deliveries, "shorten", nothing, "short-block"),
    "has nothing discarded": Break("pools", "holds bits", *sending(Discard, nothing), "short-block"),
    "doubts no lost block": Break(
        "pools", "vouched for 0", Inventories, "_doubt", nothing, "lost-key-store"),
    "no pool-mismatch alarm": Break(
        "alarms", "pool-mismatch leaves out", *without_alarm("pool-mismatch"), "restored-backup"),
    "keeps a backup's revision": Break(
        "commands", "did not rise", Revision, "following",
        lambda _, self, now_ms: Revision(self.number + 1, now_ms), "restored-backup"),
}
DEVICES = {
    "a station does not erase": Break("devices", "has not erased", HeldBlocks, "erase", nothing),
    "a station forgets what it released": Break(
        "devices", "answered", Records, "released_bits", lambda *_: 0),
    "a station logs key": Break("secrecy", "in the log", consignments, "_key", logging_key),
    "a station records key": Break("secrecy", "station.sqlite", HeldBlocks, "read", recording_key),
    "a station cannot XOR": Break("key", "fault of the station", consignments, "xor", one_bit_off),
    "a terminal cannot XOR": Break("devices", "wrong parity", TerminalKey, "_make", one_bit_off),
    "a terminal does not erase": Break("devices", "has not erased", TerminalKey, "_erase", nothing),
    "a terminal sends key": Break("secrecy", "message to", TerminalKey, "deliver", giving_a_side_away),
}
# fmt: on
