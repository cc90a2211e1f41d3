"""The whole controller, less its socket and its clock: messages and times in, messages out."""

import logging
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from satlock_controller.decision.state import Network
from satlock_controller.service.access import Sender, authorise
from satlock_controller.service.health import Health
from satlock_controller.service.ledger_records import LedgerRecords
from satlock_controller.service.plan_queue import HeldPlan
from satlock_controller.service.report_checks import is_new, require_known
from satlock_controller.service.timeline import Decided, Timeline
from satlock_controller.service.upload_chunks import Uploads
from satlock_controller.service.upload_store import UploadStore
from satlock_controller.storage.ledger import Ledger, NotDurable
from satlock_core.arrays import NONE
from satlock_core.names import Clock, Policy
from satlock_core.wire import messages as m
from satlock_core.wire.messages import Refused

log = logging.getLogger("satlock")

Outgoing = list[tuple[bytes, m.Message]]
"""Each message with the route of the connection that it goes to."""


@dataclass(frozen=True)
class Settings:
    state: Path
    policy: Policy = "coordinated"
    model: Path | None = None
    clock: Clock = "utc"
    qber_abort: float = 0.11
    keep_slots: int = 20_000


class Service:
    def __init__(self, settings: Settings, now_ms: int = 0) -> None:
        """On the bench's clock there is no `now_ms`: time resumes from the ledger."""
        self._settings = settings
        self._ledger = Ledger(settings.state, settings.keep_slots)
        self._health = Health()
        self._store = UploadStore(settings.state, self._ledger, settings.policy, settings.model)
        self._uploads = Uploads(self._store)
        self._records = LedgerRecords(self._ledger, self._store, self._health)
        last_decision = self._records.last_decision()
        self._timeline = Timeline(
            self._store.queue, self._records, self._health, self._network_for, now_ms, last_decision
        )
        self._commands = _commands(last_decision) if last_decision else {}
        self._unconfirmed = set(self._ledger.paired_satellites())
        """Satellites that may not have heard of their latest pairings."""
        self._routes: dict[str, bytes] = {}
        self._worst_cycle_ms = 0.0
        self.counters = self._timeline.counters
        self.counters.update(
            overruns=0, clock_steps=0, reports=0, repeats=0, qber_aborts=0, no_light=0
        )
        self.refusals: Counter[str] = Counter()
        last = self._ledger.last_slot()
        self.now_ms = now_ms or (last.time_ms if last else 0)

    def close(self) -> None:
        self._uploads.close()
        self._ledger.close()

    def next_boundary_ms(self) -> int | None:
        return self._timeline.next_boundary_ms(self.now_ms)

    def advance(self, now_ms: int) -> Outgoing:
        """Move to a time, and command the slot if one is due."""
        if now_ms < self.now_ms:
            self._health.forget()
        self.now_ms = now_ms
        began = time.perf_counter()
        orders: list[m.Command | m.Pair] = []
        if decided := self._timeline.advance(now_ms):
            self._commands = _commands(decided)
            orders += self._commands.values()
        orders += map(self._ledger.pair_totals, sorted(self._records.newly_paired))
        self._unconfirmed |= self._records.newly_paired
        self._records.newly_paired.clear()
        cycle_ms = (time.perf_counter() - began) * 1000
        self._worst_cycle_ms = max(self._worst_cycle_ms, cycle_ms)
        if decided:
            self.counters["overruns"] += cycle_ms > decided.mission.slot_ms / 2
        return [(self._routes[o.satellite], o) for o in orders if o.satellite in self._routes]

    def receive(self, route: bytes, sender: Sender, frame: bytes) -> Outgoing:
        """Answer one message. Nothing that it holds can raise."""
        try:
            message = m.decode(frame)
            authorise(sender, message)
            if isinstance(message, m.Tick):
                return [*self._tick(message), (route, m.Ack())]
            return [(route, reply) for reply in self._answer(route, message)]
        except NotDurable as error:
            self._health.alarm("ledger", (f"cannot write: {error}",))
            return self.refuse(route, Refused("not-durable", f"cannot write ({error}); try again"))
        except Refused as refused:
            return self.refuse(route, refused)
        except Exception as error:  # one bad exchange must not stop the slots
            log.exception("a message could not be handled")
            return self.refuse(route, Refused("internal", type(error).__name__))

    def refuse(self, route: bytes, refused: Refused) -> Outgoing:
        self.refusals[refused.reason] += 1
        count = self.refusals[refused.reason]
        if count <= 10 or count.bit_count() == 1:  # a flood must not fill the log
            log.warning("refused (%s, number %d): %r", refused.reason, count, refused.detail)
        return [(route, m.Refusal(reason=refused.reason, detail=refused.detail))]

    def _answer(self, route: bytes, message: m.Message) -> list[m.Message]:
        match message:
            case m.Ping():
                return [message]
            case m.SkyReading():
                require_known(self._ledger, "station", message.station)
                self._health.note_reading(message, self.now_ms)
            case m.Heartbeat():
                return [*self._heartbeat(route, message), m.Ack()]
            case m.Report():
                self._report(message)
                return [m.Receipt(satellite=message.satellite, time_ms=message.time_ms)]
            case m.Paired():
                totals = self._ledger.pair_totals(message.satellite).totals
                if message.bits == sum(total.bits for total in totals):
                    self._unconfirmed.discard(message.satellite)
            case m.Chunk():
                return [self._uploads.receive(message, self.now_ms)]
            case m.StatusRequest():
                return [self._status(with_pools=message.pools)]
        return [m.Ack()]

    def _tick(self, tick: m.Tick) -> Outgoing:
        if self._settings.clock != "bench":
            raise Refused("wrong-clock", "this controller follows UTC; start it with --clock bench")
        self.counters["clock_steps"] += tick.time_ms < self.now_ms
        return self.advance(tick.time_ms)

    def _network_for(self, held: HeldPlan) -> Network | None:
        model = self._store.model_for(held)
        return model.model if model else None

    def _heartbeat(self, route: bytes, heartbeat: m.Heartbeat) -> list[m.Message]:
        """Answer with whatever still applies to these terminals, in case they missed it."""
        known = [name for name in heartbeat.satellites if ("satellite", name) in self._ledger.names]
        if heartbeat.satellites and not known:
            require_known(self._ledger, "satellite", heartbeat.satellites[0])
        repeats: list[m.Message] = []
        for name in dict.fromkeys(known):
            self._routes[name] = route
            self._health.note_heartbeat(name, self.now_ms)
            command = self._commands.get(name)
            if command and self.now_ms < command.time_ms + command.duration_ms:
                repeats.append(command)
            if name in self._unconfirmed:
                repeats.append(self._ledger.pair_totals(name))
        return repeats

    def _report(self, report: m.Report) -> None:
        if not is_new(report, self._ledger, self.now_ms):
            self.counters["repeats"] += 1
            return
        aborted = report.qber > self._settings.qber_abort
        self._note_trouble(report, aborted=aborted)
        bits = 0 if aborted else report.secret_bits
        if running := self._timeline.running:
            mission = running.held.mission
            self._ledger.add_report(report, bits, running.held.id, mission.rules.pool_capacity_bits)
            satellite = mission.satellite_index.get(report.satellite)
            target = mission.target_index.get(report.target)
            if report.relay == mission.rules.relay and satellite is not None and target is not None:
                running.credit(satellite, target, bits)
        else:
            self._ledger.add_report(report, bits, "", None)
        self.counters.update(reports=1, qber_aborts=aborted, no_light=not report.detections)

    def _note_trouble(self, report: m.Report, *, aborted: bool) -> None:
        """Only news of the slot in progress, or of the one before, bears on the next."""
        running = self._timeline.running
        if not running or report.target not in running.held.mission.target_index:
            return
        mission = running.held.mission
        if self.now_ms >= report.time_ms + 2 * mission.slot_ms:
            return
        if aborted:
            ends = mission.relay.target_stations[mission.target_index[report.target]]
            ends = ends[ends != NONE]
            self._health.note_high_qber(report.satellite, tuple(mission.stations[g] for g in ends))
        elif not report.detections:
            self._health.note_no_light(report.target)

    def _status(self, *, with_pools: bool) -> m.Status:
        ledger, running, mode = (
            self._ledger,
            self._timeline.running,
            self._timeline.mode(self.now_ms),
        )
        shown = self._store.queue.running or min(
            self._store.queue.waiting, key=lambda w: w.mission.start_ms, default=None
        )
        model = self._store.model_for(shown) if shown else None
        demands = ledger.deliveries()
        progress = {}
        if running:
            names = running.held.mission.demand_names
            progress = dict(zip(names, map(int, running.accounts.delivered), strict=True))
        return m.Status(
            mode="degraded" if mode == "running" and self._health.alarms else mode,
            clock=self._settings.clock,
            time_ms=self.now_ms,
            policy=self._settings.policy,
            model=model.model.id if model else None,
            qber_abort=self._settings.qber_abort,
            plan=shown.summary if shown else None,
            waiting=tuple(held.summary for held in self._store.queue.waiting),
            slot=self._timeline.slot,
            delivered_bits=sum(demands.values()),
            demands=demands,
            progress=progress,
            pools=tuple(ledger.pools() if with_pools else ()),
            pairings=tuple(
                map(ledger.pair_totals, ledger.paired_satellites() if with_pools else ())
            ),
            alarms=dict(self._health.alarms),
            counters=dict(self.counters),
            refusals=dict(self.refusals),
            worst_cycle_ms=round(self._worst_cycle_ms, 3),
        )


def _commands(decided: Decided) -> dict[str, m.Command]:
    """By satellite."""
    mission = decided.mission
    return {
        satellite: m.Command(
            satellite=satellite,
            time_ms=mission.time_ms(decided.slot),
            duration_ms=mission.slot_ms,
            relay=mission.rules.relay,
            target=target,
            satellites=satellites,
            stations=stations,
        )
        for target, satellites, stations in map(mission.describe, decided.chosen.tolist())
        for satellite in satellites
    }
