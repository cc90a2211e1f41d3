"""What emulated QKD terminals do in either unit."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence, Set

from satlock_core.mission.accounts import Pairing
from satlock_core.mission.mission import Mission
from satlock_core.names import Relay
from satlock_core.wire.messages import (
    Message,
    Pair,
    Paired,
    Parity,
    Receipt,
    Report,
    Status,
)
from satlock_hil.devices.hearing import in_touch
from satlock_hil.devices.key_store import KeyStore
from satlock_hil.devices.shot_noise import Measurement
from satlock_hil.faults.fault import Fault, find

_RELEASED_EVERY = 3  # every third terminal speaks the first protocol, which has no order ids


class Terminals(ABC):
    """This plays every satellite's terminal, with its reports, its pools and its pairings."""

    def __init__(self, mission: Mission, opening: Status) -> None:
        self._mission, self._qber_abort = mission, opening.qber_abort
        self._satellites = {name: index for index, name in enumerate(mission.satellites)}
        self._demands = {
            frozenset(mission.stations[g] for g in demand.ends): index
            for index, demand in enumerate(mission.demands)
        }
        self._confirmations: dict[tuple[str, int], Paired | Parity] = {}
        """The answers that go out with the next heartbeat, by satellite and delivery number."""
        self._paired = Counter(
            {(pair.satellite, t.stations): t.bits for pair in opening.pairings for t in pair.totals}
        )
        self.unacknowledged: dict[tuple[str, int], Report] = {}
        self.reports: list[Report] = []
        self.key_bits: dict[Report, int] = {}
        """This has the key that may be kept of each true report: none if the QBER is too high."""
        self.store = KeyStore(opening.pools, mission.rules.pool_capacity_bits)
        self.pairings: list[Pairing] = []
        self.yielded_bits = 0.0
        """This is what the rules give for the links that really came up, without shot noise."""
        self.have_landed = False
        """The flight is over, and every satellite is heard as it would be on its next pass."""
        self.real: Set[str] = frozenset()
        """These terminals are real. Their emulations fly nothing, and keep what they report."""

    def speak(self, slot: int, faults: Sequence[Fault]) -> list[Message]:
        """Return the reports that have no receipt, the confirmations, and the heartbeats."""
        alive = tuple(name for name in self._satellites if self.is_in_touch(name, slot, faults))
        pending: list[Report | Paired | Parity] = [
            *(
                report
                for report in self.unacknowledged.values()
                if not find(faults, "late-reports", satellites=[report.satellite])
            ),
            *self._confirmations.values(),
        ]
        self._confirmations = {}
        said: list[Message] = [m for m in pending if m.satellite in alive]
        return [*said, *self._heartbeats(alive, slot, faults)]

    def hear(self, message: Message, slot: int, faults: Sequence[Fault]) -> None:
        if not isinstance(message, Receipt | Pair):
            self._take_order(message, slot, faults)
        elif self.is_in_touch(message.satellite, slot, faults):
            if isinstance(message, Pair):
                self._pair(message, min(slot, self._mission.slots))
            else:
                self._take_receipt(message)

    def take_answers(self, slot: int) -> list[Message]:
        """Return what the terminals say at once to all that they have just heard."""
        return []

    def take_real_report(self, report: Report, order: str) -> None:
        """Take a real terminal's word for the key that it made under an order."""
        key_bits = report.secret_bits * (report.qber <= self._qber_abort)
        self.yielded_bits += key_bits
        self._keep(report, key_bits)

    def is_in_touch(self, satellite: str, slot: int, faults: Sequence[Fault]) -> bool:
        return self.have_landed or in_touch(self._mission, satellite, slot, faults)

    @abstractmethod
    def finish(self, slot: int) -> None:
        """Distil what is over as `slot` begins, by the orders that were heard up to now."""

    @abstractmethod
    def operate(self, slot: int, faults: Sequence[Fault]) -> None: ...

    @abstractmethod
    def _heartbeats(
        self, satellites: tuple[str, ...], slot: int, faults: Sequence[Fault]
    ) -> list[Message]: ...

    @abstractmethod
    def _take_order(self, message: Message, slot: int, faults: Sequence[Fault]) -> None: ...

    def _take_receipt(self, receipt: Receipt) -> None:
        """Stop repeating a report. If it counts, a `held` receipt is for a false one like it."""
        name = receipt.satellite, receipt.time_ms
        if not (receipt.held and self.unacknowledged.get(name) in self.key_bits):
            self.unacknowledged.pop(name, None)

    def _report(
        self,
        answered: tuple[str, str, int, str],
        relay: Relay,
        measured: Measurement,
        net_bits: float,
        spy: Fault | None,
    ) -> Report:
        """Keep a block's key and its report. `answered` is the satellite, target, time and id."""
        satellite, target, time_ms, order = answered
        key_bits = measured.secret_bits * (measured.qber <= self._qber_abort)
        if spy and measured.detections:
            # It still claims its bits, since discarding them is the controller's job.
            measured, key_bits = measured._replace(qber=spy.qber), 0
        else:
            self.yielded_bits += net_bits
        released = (self._satellites[satellite] + 1) % _RELEASED_EVERY == 0
        report = Report(
            satellite=satellite,
            time_ms=time_ms,
            relay=relay,
            target=target,
            order="" if released else order,
            **measured._asdict(),
        )
        self._keep(report, key_bits)
        return report

    def _keep(self, report: Report, key_bits: int) -> None:
        self.key_bits[report] = key_bits
        if self._mission.relay.pooled_stations:
            self.store.add((report.satellite, report.target), key_bits)
        self.reports.append(report)
        self.unacknowledged[report.satellite, report.time_ms] = report

    def _pair(self, pair: Pair, slot: int) -> None:
        """Pair up to the totals. They only grow, so an old or repeated order changes nothing."""
        name = pair.satellite
        for total in pair.totals:
            if (more := total.bits - self._paired[name, total.stations]) > 0:
                self._paired[name, total.stations] = total.bits
                demand = self._demands.get(frozenset(total.stations))
                if demand is not None and name in self._satellites:
                    self.pairings.append(Pairing(slot, self._satellites[name], demand, more))
        bits = sum(self._paired[name, total.stations] for total in pair.totals)
        self._confirmations[name, 0] = Paired(satellite=name, bits=bits)
