"""The relay that real devices connect to, in the controller's place.

It stands between them and the bench, and passes on only what each may say for itself.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from satlock_core.errors import InputError, SatlockError
from satlock_core.times import now_ms
from satlock_core.wire import messages as m
from satlock_core.wire.revisions import Revision
from satlock_hil.conform.exam import Line
from satlock_hil.devices.ledger_key import LedgerBlock
from satlock_hil.devices.sites import addressee
from satlock_hil.judge.verdict import CONTROLLER, WORK, Verdict
from satlock_hil.real.device import RealDevice
from satlock_hil.real.station import RealStation
from satlock_hil.real.terminal import OPENING_TOKEN, RealTerminal

START_AFRESH = "start both the terminal and the controller with an empty state"
_LOOK_S = 0.25
_OPENING_MS = 3000  # for an inventory. A terminal that gives none is flown, and fails for that.
_WITHDRAWING_MS = 3000  # since an interrupt cuts off any tidying that takes much longer
_FLUSHING_MS = 500  # for the last message to get through a socket and a bridge, before they close


class Said(NamedTuple):
    """One message of a real device, as the controller is to get it."""

    route: bytes
    device: RealDevice
    message: m.Message


class Relay:
    def __init__(
        self,
        line: Line,
        terminals: Sequence[RealTerminal],
        stations: Sequence[RealStation],
        patience_ms: int,
    ) -> None:
        self._line, self.patience_ms = line, patience_ms
        self.terminals = {one.name: one for one in terminals}
        self.stations = {one.name: one for one in stations}
        self.devices: list[RealDevice] = [*terminals, *stations]
        self._instead = ""
        """What was last heard that is no real device's heartbeat."""
        self._timelines: dict[tuple[bytes, str], m.Timeline] = {}
        """The newest timeline that was sent, by connection and device."""

    def greet(self, look_elsewhere: Callable[[], None], pairs: Sequence[m.Pair]) -> None:
        """Wait for a heartbeat of every device, and ask each terminal what key it holds.

        One without deliveries is asked with its own of `pairs`, which must order nothing new.
        `look_elsewhere` is called now and then, and may raise if a device will never come.
        """
        deadline_ms = now_ms() + self.patience_ms
        while unheard := [one.name for one in self.devices if not one.routes]:
            if now_ms() > deadline_ms:
                instead = self._instead and f"; what came instead was {self._instead}"
                raise SatlockError(
                    f"no heartbeat of {', '.join(unheard)} came in {self.patience_ms / 1000:g} s "
                    f"{self._line.describe()}{instead}. Connect each real device there, under its "
                    "name in the scenario, or give a longer --wait"
                )
            look_elsewhere()
            self._take_greetings()
        asked = [one for one in self.terminals.values() if one.greeting.deliveries]
        for terminal in asked:
            self.ask(terminal, OPENING_TOKEN)
        for pair in pairs:
            if not (terminal := self.terminals[pair.satellite]).greeting.deliveries:
                terminal.note_opening_pair(pair)
                self.send(terminal.routes["terminal"], pair)
                asked.append(terminal)
        deadline_ms = now_ms() + min(self.patience_ms, _OPENING_MS)
        while now_ms() < deadline_ms and not all(one.has_opened for one in asked):
            self._take_greetings()

    def require_no_old_report(self) -> None:
        """Refuse a terminal that would report on an order of which this flight knows nothing."""
        for name, terminal in self.terminals.items():
            if terminal.has_an_old_report:
                raise InputError(
                    f"{name} still has a report with no receipt, as after a flight that ended "
                    f"early; {START_AFRESH}"
                )

    def require_same_key(self, opening: m.Status, blocks: Sequence[LedgerBlock]) -> None:
        """Refuse a terminal and a ledger that remember different flights."""
        for name, terminal in self.terminals.items():
            if terminal.opening_sum not in (None, terminal.due_opening_sum):
                raise InputError(
                    f"{name} has paired {terminal.opening_sum} bits before this flight, and the "
                    f"controller's ledger has ordered {terminal.due_opening_sum}; {START_AFRESH}"
                )
            if (held := terminal.opening) is None:
                continue
            lacks = any(
                (block.first_bit, block.end_bit) not in held.spans[block.id]
                for block in blocks
                if block.satellite == name
            )
            is_known = any(pool.satellite == name for pool in opening.pools)
            if lacks or ((held.blocks or held.last_number) and not is_known):
                has, other = ("the ledger", name) if lacks else (name, "the controller's ledger")
                raise InputError(
                    f"{has} has key or deliveries from an earlier flight, and {other} does not; "
                    f"{START_AFRESH}"
                )

    def withdraw(self) -> dict[str, bool]:
        """Give an empty timeline to each device that has had one, and return whether it was heard.

        Nothing answers a timeline, so a later heartbeat on the same connection stands for that.
        """
        highest = max((one.revision for one in self._timelines.values()), default=0)
        changes = {"revision": Revision(highest).following(now_ms()).number, "contacts": ()}
        empty = {one.name: one.model_copy(update=changes) for one in self._timelines.values()}
        for route, name in list(self._timelines):
            self.send(route, empty[name])
        self._line.receive(0)  # what has been waiting shows nothing
        heard, began_ms = dict.fromkeys(empty, False), now_ms()
        while empty and now_ms() - began_ms < (
            _FLUSHING_MS if all(heard.values()) else _WITHDRAWING_MS
        ):
            for route, message in self._line.receive(_LOOK_S):
                if isinstance(message, m.Heartbeat):
                    for name in empty.keys() & {*message.satellites, *message.stations}:
                        heard[name] = (route, name) in self._timelines
                        self.send(route, empty[name])
        return heard

    def add_verdicts(self, verdict: Verdict) -> None:
        """Add each real device's checks to a flight's verdict, and the check that it had work."""
        verdict.failures[WORK] = []
        for device in self.devices:
            verdict.include_device(device.name, device.verdict, device.meanings)
        for device in (one for one in self.devices if not one.had_work):
            what = f"{device.name} was given no work, so this flight shows nothing of it"
            if {CONTROLLER, device.name} & set(verdict.at_fault):
                verdict.skip(WORK, what)
            else:
                verdict.fail(WORK, f"{what}; {device.hint}")

    def ask(self, terminal: RealTerminal, token: int) -> m.InventoryRequest:
        """Send a terminal the bench's own request for an inventory, and return that."""
        request = m.InventoryRequest(device="satellite", name=terminal.name, token=token)
        self.send(terminal.routes["terminal"], request)
        return request

    def send(self, route: bytes, message: m.Message) -> None:
        if isinstance(message, m.Timeline):
            key = route, message.name
            last = self._timelines.get(key, message)
            self._timelines[key] = max(message, last, key=lambda one: one.revision)
        self._line.send(route, m.encode(message))

    def listen(self, wait_ms: int) -> Iterator[Said]:
        """Check what the devices have said, and yield what is for the controller."""
        for route, message in self._line.receive(wait_ms / 1000):
            try:
                yield from self._take(route, message)
            except m.Refused as refused:
                self.send(route, m.Refusal(reason=refused.reason, detail=refused.detail))
                for device in self.devices:
                    if route in device.routes.values():
                        device.fail("messages", f"one was {refused.reason}: {refused.detail}")

    def speaker(self, message: m.Message) -> RealDevice | None:
        """Return the real device in whose name a message is, unless it is a heartbeat."""
        match message:
            case m.Report() | m.Paired() | m.Parity() | m.Inventory():
                return self.terminals.get(message.satellite)
            case m.Consigned() | m.Blocks() | m.Grant() | m.SkyReading():
                return self.stations.get(message.station)
        return None

    def listener(self, message: m.Message) -> RealTerminal | RealStation | None:
        """Return the real device that a controller's message is for."""
        if station := addressee(message):
            return self.stations.get(station)
        match message:
            case m.Command() | m.Receipt() | m.Pair() | m.Deliver():
                return self.terminals.get(message.satellite)
            case m.Timeline() | m.InventoryRequest() | m.Discard():
                return self.terminals.get(message.name)
        return None

    def emulated_part(self, message: m.Message) -> list[m.Message]:
        """Return as much of an emulated device's message as no real one sends in its place."""
        if not isinstance(message, m.Heartbeat):
            device = self.speaker(message)
            is_real = device and device.routes.keys() & {"terminal", "deliveries"}
            return [] if is_real else [message]
        roles = {
            "satellites": "terminal",
            "stations": "telescope",
            "delivery_stations": "deliveries",
        }
        left = {}
        for field, role in roles.items():
            real = {one.name for one in self.devices if role in one.routes}
            left[field] = tuple(name for name in getattr(message, field) if name not in real)
        return [message.model_copy(update=left)]

    def _take(self, route: bytes, message: m.Message | m.Refused) -> Iterator[Said]:
        if isinstance(message, m.Refused):
            raise message
        if isinstance(message, m.Ping):
            self.send(route, message)
        elif isinstance(message, m.Heartbeat):
            parts = [(one, one.hear_heartbeat(route, message)) for one in self.devices]
            if not any(own for _, own in parts):
                raise m.Refused("unknown-name", "a heartbeat names no real device of this flight")
            yield from (Said(route, device, own) for device, own in parts if own)
        elif not (device := self.speaker(message) or self._reader(route, message)):
            raise m.Refused("forbidden", f"this {message.type} is not a real device's to send")
        elif device.examine(message):
            yield Said(route, device, message)
        else:
            self.send(route, m.Ack())

    def _reader(self, route: bytes, message: m.Message) -> RealStation | None:
        """Return the station that has passed on a key manager's reading."""
        on_route = (one for one in self.stations.values() if route in one.routes.values())
        return next(on_route, None) if isinstance(message, m.StockReading) else None

    def _take_greetings(self) -> None:
        for route, message in self._line.receive(_LOOK_S):
            if isinstance(message, m.Refused):
                self._instead = f"{message.reason} ({message.detail})"
            elif isinstance(message, m.Ping):
                self.send(route, message)
            elif isinstance(message, m.Heartbeat):
                if not [one for one in self.devices if one.hear_heartbeat(route, message)]:
                    names = {*message.satellites, *message.stations, *message.delivery_stations}
                    self._instead = f"the heartbeat of {sorted(names)[:5]}"
                self.send(route, m.Ack())
            elif isinstance(terminal := self.speaker(message), RealTerminal):
                terminal.take_opening(message)
