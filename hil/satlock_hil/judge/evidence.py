"""What has reached the controller, and so what it must know."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from satlock_core.wire.messages import (
    Heartbeat,
    Message,
    Paired,
    Receipt,
    Report,
    SkyReading,
    StockReading,
)
from satlock_hil.devices.key_users import TrueStock


class Arrival(NamedTuple):
    report: Report
    surely_new: bool
    """This is false if a kill leaves it open whether the controller took it just now."""


class Exchange(NamedTuple):
    time_ms: int
    """The time is the controller's."""
    sent: Sequence[Message]
    """These are the messages as they came out of the faulty channel."""
    replies: Sequence[Message]
    """These are the replies before any fault could touch them."""
    whole: bool
    """All that was sent is known to have been read and answered."""


class Evidence:
    def __init__(self, key_bits: Mapping[Report, int]) -> None:
        self.key_bits = key_bits
        """This holds every true report, so any other is false."""
        self.figures: dict[StockReading, TrueStock] = {}
        """This holds the truth behind every figure that a key manager gave."""
        self.readings: dict[str, SkyReading] = {}
        self.heard_ms: dict[str, int] = {}
        self.sent: set[Report] = set()
        self.receipted: set[Report] = set()
        self.unreceipted: set[Report] = set()
        """These reports were sent, and have had no receipt."""
        self.unordered: set[Report] = set()
        """These true reports were held by a restored ledger. Reconciling may accept them."""
        self.confirmed_at_most: Counter[str] = Counter()
        self.confirmed_at_least: Counter[str] = Counter()
        self.answered_at_most: Counter[tuple[str, str]] = Counter()
        self.answered_at_least: Counter[tuple[str, str]] = Counter()
        """By satellite and demand, the bits of the deliveries whose `parity` has come."""

    def note(self, exchange: Exchange) -> list[Arrival]:
        """Take in an exchange, and return its reports that had no receipt before."""
        receipts = {
            (reply.satellite, reply.time_ms, bool(reply.held))
            for reply in exchange.replies
            if isinstance(reply, Receipt)
        }
        arrivals = []
        for message in exchange.sent:
            match message:
                case SkyReading():
                    latest = self.readings.get(message.station, message)
                    if (message.time_ms or 0) >= (latest.time_ms or 0):
                        self.readings[message.station] = message
                case Heartbeat():
                    self.heard_ms |= dict.fromkeys(message.satellites, exchange.time_ms)
                case Paired():
                    confirmed = Counter({message.satellite: message.bits})
                    self.confirmed_at_most |= confirmed
                    if exchange.whole:
                        self.confirmed_at_least |= confirmed
                case Report() if message not in self.receipted:
                    arrivals.append(Arrival(message, exchange.whole and message not in self.sent))
                    self.sent.add(message)
                    self.unreceipted.add(message)
                    false = message not in self.key_bits
                    if (message.satellite, message.time_ms, false) in receipts:
                        self.receipted.add(message)
                        self.unreceipted.remove(message)
        return arrivals

    def forget_devices(self) -> None:
        """Forget what was heard, as a controller does when it restarts or its clock goes back."""
        self.readings.clear()
        self.heard_ms.clear()
