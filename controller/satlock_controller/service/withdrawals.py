"""What an operator is told of an outage: what it withdraws, and who can be told of that."""

from satlock_controller.decision.contacts.state import ContactState
from satlock_controller.service.health import Health
from satlock_controller.service.plan_queue import PlanQueue
from satlock_controller.service.timelines import ContactOrders, Device
from satlock_core.contacts.outage_spans import cuts_short
from satlock_core.wire.messages import Done, Outage
from satlock_core.wire.outages import (
    NO_BRIDGE,
    Outages,
    in_words,
    takes_out,
    told_in_words,
    touching,
    withdrawn_in_words,
)


class Withdrawals:
    """No device acknowledges a timeline, so the words claim no more than that one is sent."""

    def __init__(self, queue: PlanQueue, contacts: ContactOrders, health: Health) -> None:
        self._queue, self._contacts, self._health = queue, contacts, health

    def answer(self, device: Device, request: Outage, outages: Outages, now_ms: int) -> Done:
        """Return what follows from a request, which leaves the operator's `outages`."""
        held, name = self._queue.due(now_ms) or self._queue.shown(now_ms), request.name
        state = held.state if held and isinstance(held.state, ContactState) else None
        said = [in_words(name, outages, now_ms, "now" if state else "the next slot")]
        if takes_out(request, now_ms) and cuts_short(self._health.outages, request, now_ms):
            verb = "ENDS" if request.start_ms > now_ms else "SHORTENS"
            said.append(f"without --add this {verb} the outage that was in force")
        if own := [
            o for o in self._health.mounts.own_outages if o.name == name and takes_out(o, now_ms)
        ]:
            said.append(f"but at the station, {in_words(name, own, now_ms)}")
        if not (state and takes_out(request, now_ms)):
            return Done(detail="; ".join(said), untold=())
        coming = self._contacts.coming(device, now_ms, {})
        hit = [contact for contact in coming if touching([request], contact, now_ms)]
        said.append(withdrawn_in_words(len(hit)))
        mounts, untold = self._health.mounts, []
        for station in [name] if device[0] == "station" else sorted({one.station for one in hit}):
            obstacle = self._why_untold(station, now_ms - state.mission.slot_ms)
            said.append(obstacle or told_in_words(station, mounts.troubles.get(station, "")))
            if obstacle and (hit or mounts.may_have_contact(request, now_ms)):
                untold.append(station)
        for satellite in sorted({one.satellite for one in hit}):
            said.append(self._of_satellite(satellite, request, state, now_ms))
        return Done(detail="; ".join(said), untold=tuple(untold))

    def _why_untold(self, station: str, since_ms: int) -> str:
        """Return why a station's mount cannot be told, or nothing if it can."""
        mounts = self._health.mounts
        if station not in mounts.heard_ms():
            return f"{station} CANNOT be told, since no mount there takes timelines from here"
        if mounts.unheard([station], since_ms) or mounts.troubles.get(station) == NO_BRIDGE:
            return f"{station} CANNOT be told until it is heard, so its mount may still move"
        return ""

    def _of_satellite(self, name: str, request: Outage, state: ContactState, now_ms: int) -> str:
        mission = state.mission
        index, slot = mission.satellite_index.get(name), mission.slot_at(now_ms)
        if request.start_ms >= mission.time_ms(slot + 2):
            return f"{name} keeps its timeline until the outage begins"
        is_heard = self._health.last_heard_ms((name,)).get(name, 0) > mission.time_ms(slot - 1)
        if is_heard and index is not None and state.reach.revisable(slot + 1)[index]:
            return f"{name} is sent its timeline at the next slot"
        return f"{name} cannot be told now, and may still fly its side"
