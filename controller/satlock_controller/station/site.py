"""The station process less its sockets. To the site's bridges it looks like one controller."""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from satlock_controller.service.access import Sender, authorise
from satlock_controller.station.settings import StationSettings
from satlock_core.contacts.outage_spans import lifted, overlaps, with_contacts
from satlock_core.contacts.spans import Spans, between, covered
from satlock_core.station.station import Station
from satlock_core.station.timelines import Timelines
from satlock_core.times import now_ms
from satlock_core.wire import messages as m
from satlock_core.wire.outages import (
    NO_BRIDGE,
    in_words,
    retired_in_words,
    takes_out,
    told_in_words,
    touching,
    withdrawn_in_words,
)

log = logging.getLogger("satlock")

_MOUNT_PATIENCE_S = 2.5  # a bridge sends a heartbeat each second
_PATIENCE_S = 10.0
_GRACE_S = 60.0  # after which a silent bridge is named as a trouble
_LOOK_S = 0.25
_REMIND_S = 600.0
_MOST_WARNINGS = 100  # between reminders


@dataclass
class Controller:
    """What the station knows of one controller, and has yet to send it."""

    address: str
    untold_blocks: list[m.Message]
    heard_s: float
    """The time at which it was last heard, or at which its connection was last made afresh."""
    timeline_s: float = -math.inf
    """The time at which it last sent a timeline."""
    in_reach: bool | None = None
    unsent: list[m.Message] = field(default_factory=list)
    needs_reset: bool = False
    """The connection to this controller must be made afresh, so nothing queued arrives late."""


@dataclass
class _Reply:
    """The word that an outage is done, which waits to see whether the bridge is still there."""

    route: bytes
    operator: str
    said: list[str]
    takes_out: bool
    mount_has_contact: bool
    bridge_has_spoken: bool = False
    pings: list[m.Ping] = field(default_factory=list)
    """The pings that came behind it. A client takes their echo to mean that all is answered."""


class Site:
    """Messages come in by `receive` and `hear`, and leave by `advance` and each one's `unsent`."""

    def __init__(
        self, settings: StationSettings, monotonic: Callable[[], float] = time.monotonic
    ) -> None:
        self._settings, self._monotonic = settings, monotonic
        name, now_s = settings.name, monotonic()
        self._station = station = Station(name, settings.state, settings.key_folders)
        self._timelines = Timelines(
            name, station.records, settings.controllers, settings.terminals, now_ms()
        )
        self.controllers = [
            Controller(address, station.inventory(), now_s) for address in settings.controllers
        ]
        self._delivering = set(station.records.fact("delivering") or ())
        """The controllers that have spoken of deliveries. An older one would refuse `blocks`."""
        self._has_bridge = {"bridge": True, "none": False}.get(
            settings.mount, bool(station.records.fact("mount bridge"))
        )
        self._trouble: str = (
            (station.records.fact("mount trouble") or "") if self._has_bridge else ""
        )
        """Why the mount is unfit, as its bridge last said."""
        self._given: Spans = covered(station.records.fact("mount time") or ())
        """The time of every contact that the mount may have, if it has missed a timeline."""
        self._mount_route: bytes | None = None
        self._mount_ready_until_s = self._next_heartbeat_s = self._next_look_s = now_s
        self._replies: list[_Reply] = []
        self._warned: set[str] = set()
        self._remind_s = now_s + _REMIND_S
        self._may_have_changed = True
        self.advance()

    def close(self) -> None:
        self._station.close()

    def wait_s(self) -> float:
        """Return the time until `advance` next has something to do."""
        return max(0.0, min(self._next_heartbeat_s, self._next_look_s) - self._monotonic())

    def advance(self) -> m.Outgoing:
        """Do what is due, and return the mounts' timeline if it has changed, then any replies."""
        now_s = self._monotonic()
        if now_s >= self._next_look_s:
            self._next_look_s = now_s + _LOOK_S
            self._review(now_s)
        if now_s >= self._next_heartbeat_s:
            self._next_heartbeat_s = now_s + self._settings.heartbeat_s
            for controller in self.controllers:
                controller.unsent.append(self._heartbeat(controller, now_s))
        changed, route = self._may_have_changed and self._merge(), self._mount_route
        outgoing: m.Outgoing = []
        if changed and route is not None:
            outgoing.append((route, self._timelines.merged))
        return outgoing + self._due_replies(now_s)

    def receive(self, route: bytes, sender: Sender, frame: bytes) -> m.Outgoing:
        """Return the answers to a bridge's or an operator's frame. No frame can make this raise."""
        try:
            message = m.decode(frame)
            authorise(sender, message)
            ahead = [reply for reply in self._replies if reply.route == route]
            if ahead and isinstance(message, m.Ping):
                ahead[-1].pings.append(message)
                return []
            if isinstance(message, m.StatusRequest):  # by this, commands tell what they speak to
                return [(route, m.Refusal(reason="forbidden", detail=self._not_taken(message)))]
            if isinstance(message, m.Outage | m.Retire):
                return self._obey_operator(route, sender, message)
            return [(route, reply) for reply in self._answer(route, message)]
        except m.Refused as refused:
            return self.refuse(route, refused)

    def refuse(self, route: bytes, refused: m.Refused) -> m.Outgoing:
        self._warn(f"a client's message was refused ({refused.reason}): {refused.detail!r}")
        return [(route, m.Refusal(reason=refused.reason, detail=refused.detail))]

    def hear(self, controller: Controller, frame: bytes) -> None:
        """Act on a controller's frame, and add any answers to what it is to be sent."""
        controller.heard_s, address = self._monotonic(), controller.address
        if not controller.in_reach:
            controller.in_reach = True
            log.info("the controller at %s answers", address)
        try:
            controller.unsent += self._obey(controller, m.decode(frame))
        except m.Refused as refused:
            self._warn(f"{address} sent what was not done ({refused.reason}): {refused.detail!r}")
        if address in self._delivering:
            controller.unsent += controller.untold_blocks
            controller.untold_blocks = []

    def _answer(self, route: bytes, message: m.Message) -> list[m.Message]:
        match message:
            case m.Ping():
                return [message]
            case m.Heartbeat(satellites=(), delivery_stations=()):
                for station in (*message.stations, *message.troubles):
                    self._station.require_own(station)
                if message.stations or message.troubles:
                    self._note_mount(route, message.troubles.get(self._station.name, ""))
                    return [self._timelines.merged, m.Ack()]
            case m.SkyReading() | m.StockReading():
                if isinstance(message, m.SkyReading):
                    self._station.require_own(message.station)
                for controller in self.controllers:
                    controller.unsent.append(message)
            case _:
                raise m.Refused("forbidden", self._not_taken(message))
        return [m.Ack()]

    def _not_taken(self, message: m.Message) -> str:
        return (
            f"this is the station {self._station.name!r}, which takes only readings, its mounts' "
            f"heartbeats, `outage` and `retire`; send this {message.type} to a controller"
        )

    def _merge(self) -> bool:
        """Bring the mounts' timeline up to date, and return whether it changed."""
        station, time_ms = self._station, now_ms()
        unfit = (m.Outage(name=station.name),) if self._trouble else ()
        changed = self._timelines.merge(station.granted_time(), time_ms, station.outages + unfit)
        self._given = with_contacts(self._given, self._timelines.merged.contacts, time_ms)
        self._may_have_changed = False
        return changed

    def _obey_operator(
        self, route: bytes, sender: Sender, request: m.Outage | m.Retire
    ) -> m.Outgoing:
        """Carry out a request. The mounts' timeline goes out before the word that it is done."""
        self._may_have_changed, self._next_heartbeat_s = True, self._monotonic()
        if isinstance(request, m.Outage):
            self._replies.append(self._declare(route, sender, request))
            return self.advance()
        done = self._retire(request)
        log.info("%s: %r", sender.name, done.detail)
        return [*self.advance(), (route, done)]

    def _declare(self, route: bytes, sender: Sender, outage: m.Outage) -> _Reply:
        time_ms, station = now_ms(), self._station
        freed = lifted(station.outages, outage, time_ms)
        station.declare(outage, time_ms)
        said = [f"at the station, {in_words(station.name, station.outages, time_ms)}"]
        if is_out := takes_out(outage, time_ms):
            if freed:
                said.append("without --add this REPLACES the outages that were booked for later")
            coming = (one for one in self._timelines.merged.contacts if one.end_ms > time_ms)
            hit = [one for one in coming if touching([outage], one, time_ms)]
            said.append(withdrawn_in_words(len(hit)))
        return _Reply(route, sender.name, said, is_out, overlaps(outage, self._given, time_ms))

    def _due_replies(self, now_s: float) -> m.Outgoing:
        """Return the replies that need not wait, or whose bridge has spoken or fallen silent."""
        is_heard, outgoing, waiting = now_s < self._mount_ready_until_s, m.Outgoing(), []
        for reply in self._replies:
            if is_heard and reply.mount_has_contact and not reply.bridge_has_spoken:
                waiting.append(reply)
            else:
                outgoing.append((reply.route, self._done(reply, now_s, is_told=is_heard)))
                outgoing += [(reply.route, ping) for ping in reply.pings]
        self._replies = waiting
        return outgoing

    def _done(self, reply: _Reply, now_s: float, *, is_told: bool) -> m.Done:
        said = [*reply.said]
        if reply.takes_out:
            said.append(
                told_in_words("its bridge", self._trouble)
                if is_told
                else "its mount CANNOT be told, since no bridge is heard, and may still move"
            )
        heard = sum(
            bool(one.in_reach) and now_s - one.heard_s <= _PATIENCE_S for one in self.controllers
        )
        said.append(
            f"controllers learn of it when in reach, and those heard in the last {_PATIENCE_S:g} s "
            f"are {heard} of {len(self.controllers)}"
        )
        log.info("%s: %r", reply.operator, detail := "; ".join(said))
        may_move = reply.mount_has_contact and not is_told
        return m.Done(detail=detail, untold=(self._station.name,) if may_move else ())

    def _retire(self, request: m.Retire) -> m.Done:
        name, records = self._station.name, self._station.records
        self._station.require_own(request.station)
        if self._settings.mount == "bridge":
            raise m.Refused("forbidden", "it runs with --mount bridge; start it without that")
        if not records.try_to_keep("mount bridge", False):
            raise m.Refused("not-durable", "cannot write; try again")
        self._has_bridge, self._trouble = False, ""
        # A bridge that is there after all must name its trouble again before it gets a timeline.
        self._mount_route, self._mount_ready_until_s = None, self._monotonic()
        return m.Done(detail=retired_in_words(name, self._station.outages, now_ms()))

    def _obey(self, controller: Controller, message: m.Message) -> list[m.Message]:
        address = controller.address
        match message:
            case m.Refusal():
                self._warn(f"{address} refused a message ({message.reason!r}): {message.detail!r}")
            case m.Timeline(device="station"):
                self._station.require_own(message.name)
                self._timelines.take(address, message)
                controller.timeline_s, self._may_have_changed = controller.heard_s, True
            case m.Ack() if self._trouble or self._is_out_of_service():
                # Once restarted, an earlier release sends no timeline to an unlisted station.
                unsent_s = controller.heard_s - controller.timeline_s
                if unsent_s > _MOUNT_PATIENCE_S + self._settings.heartbeat_s:
                    self._timelines.drop_all(address)
            case m.Claim():
                self._station.terminals, self._may_have_changed = self._timelines.terminals, True
                # A claim's number is the time at which it was made. If either clock is ahead of
                # the truth, or the controller's is a bench's, no grant is forgotten too soon.
                grants = self._station.receive(message, min(now_ms(), message.number))
                if not grants:
                    self._warn(f"a claim by {message.satellite!r} is older than its last one")
                return grants
            case m.Consignment() | m.InventoryRequest() | m.Discard():
                self._delivering.add(address)
                return self._station.receive(message, now_ms())
        return []

    def _note_mount(self, route: bytes, trouble: str) -> None:
        now_s = self._monotonic()
        if now_s >= self._mount_ready_until_s or trouble != self._trouble:
            self._next_heartbeat_s = now_s
        if trouble and not self._trouble:
            self._timelines.note_trouble(now_ms())
        self._trouble, self._given = trouble, ()
        self._merge()
        for reply in self._replies:
            reply.bridge_has_spoken = True
        self._mount_route, self._mount_ready_until_s = route, now_s + _MOUNT_PATIENCE_S
        self._has_bridge = self._settings.mount != "none"
        self._save_mount()

    def _save_mount(self) -> None:
        self._station.records.try_to_keep("mount bridge", self._has_bridge)
        self._station.records.try_to_keep("mount trouble", self._trouble)
        self._station.records.try_to_keep("mount time", self._given)

    def _is_out_of_service(self) -> bool:
        time_ms = now_ms()
        return bool(between(self._station.closed_time(time_ms), time_ms, time_ms + 1))

    def _heartbeat(self, controller: Controller, now_s: float) -> m.Heartbeat:
        """Return a heartbeat, which lists the station's mounts only if they can work.

        A controller of an earlier release knows no troubles or outages, and finds the station
        silent. A new one hears of it once, or it would take it to be driven some other way.
        In an outage the station is never listed, so only a trouble can say that a bridge is silent.
        """
        name, time_ms = self._station.name, now_ms()
        is_new = not self._timelines.has_heard(controller.address)
        is_silent = self._has_bridge and now_s >= self._mount_ready_until_s
        is_out = self._is_out_of_service()
        trouble = self._trouble or (NO_BRIDGE if is_silent and (is_new or is_out) else "")
        is_ready = not (trouble or is_silent or is_out)
        return m.Heartbeat(
            satellites=(),
            timelines=True,
            stations=(name,) if is_new or is_ready else (),
            delivery_stations=(name,),
            troubles={name: trouble} if trouble else {},
            outages={name: self._station.closed_time(time_ms)},
        )

    def _review(self, now_s: float) -> None:
        """Look for new blocks and silent controllers, and save what has been learnt."""
        told = self._station.take_blocks(settled_only=True)
        for controller in self.controllers:
            controller.untold_blocks = told or controller.untold_blocks
            if now_s - controller.heard_s > _PATIENCE_S + self._settings.heartbeat_s:
                if controller.in_reach is not False:
                    log.warning("no answer from %s; its last timeline stands", controller.address)
                controller.in_reach, controller.needs_reset = False, True
                controller.heard_s = now_s
            if controller.in_reach is False:
                self._timelines.drop_ended(controller.address, now_ms())
        self._may_have_changed = True
        if self._has_bridge and now_s > self._mount_ready_until_s + _GRACE_S:
            # Even a controller that has lost its ledger must then give the station no work.
            self._trouble = self._trouble or NO_BRIDGE
        self._save_mount()
        self._station.records.try_to_keep("delivering", sorted(self._delivering))
        if self._has_bridge and now_s > self._mount_ready_until_s + _PATIENCE_S:
            self._warn("no mount's bridge is heard, so the controllers give this station no work")
        if now_s >= self._remind_s:
            self._warned, self._remind_s = set(), now_s + _REMIND_S

    def _warn(self, trouble: str) -> None:
        """Log trouble once in ten minutes, however often it recurs."""
        if trouble not in self._warned and len(self._warned) < _MOST_WARNINGS:
            self._warned.add(trouble)
            log.warning("%s", trouble)
