"""Which plans the controller holds, which of them runs, and which it refuses.

Which one is due follows from the time alone. A plan is let go only once the sequencer has really
flown past it, so a clock that jumps ahead and comes back loses none.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from satlock_controller.decision.state import State
from satlock_controller.service.model_store import HeldModel
from satlock_core.mission.mission import Mission
from satlock_core.plan.plan import Plan
from satlock_core.times import iso
from satlock_core.wire.messages import Refused

log = logging.getLogger("satlock")
MOST_WAITING = 4
_CLOCK_SLACK_MS = 300_000  # how far ahead of ours a planner's clock may be


@dataclass(frozen=True)
class QueuePlace:
    """The relation of a plan to those that came before it. The ledger keeps these fields."""

    patch: bool = False
    from_ms: int = 0
    replaces: Sequence[str] = ()
    """The plans that end at `from_ms`."""
    postpones_closing: bool = False
    """This plan replaces one that would have paired its key sooner."""


@dataclass(frozen=True, eq=False)
class HeldPlan:
    """A plan that the controller holds, made ready to fly and named by its checksum."""

    id: str
    state: State
    model: HeldModel | None = None
    """The model that suited the plan when it arrived."""
    place: QueuePlace = QueuePlace()

    @property
    def plan(self) -> Plan:
        return self.state.plan

    @property
    def mission(self) -> Mission:
        return self.state.plan.mission

    @property
    def name(self) -> str:
        return self.id[:12]

    def is_from_the_future(self, real_ms: int) -> bool:
        """Return whether the plan is dated so far ahead that its time of issue says nothing."""
        return self.plan.issued_ms > real_ms + _CLOCK_SLACK_MS


SaveQueue = Callable[[list[HeldPlan], str], None]
"""A function that stores a new queue, and the change in words, before it takes effect."""


class PlanQueue:
    def __init__(self) -> None:
        self.plans: list[HeldPlan] = []
        """The plans in order of arrival. Where two cover a time, the later runs."""
        self.running: HeldPlan | None = None
        """The plan that started last, even if it has ended."""

    def end_ms(self, held: HeldPlan) -> int:
        """Return the time at which a plan ends, or is cut short by a later one."""
        if held is self.plans[-1]:
            return held.mission.end_ms
        later = self.plans[self.plans.index(held) + 1 :]
        cuts = (other.place.from_ms for other in later if held.id in other.place.replaces)
        return min([held.mission.end_ms, *cuts])

    def due(self, now_ms: int) -> HeldPlan | None:
        """Return the plan that should run at this time, if there is one."""
        for held in reversed(self.plans):
            if held.mission.start_ms <= now_ms < self.end_ms(held):
                return held
        return None

    def shortest_slot_ms(self) -> int:
        return min((held.mission.slot_ms for held in self.plans), default=0)

    def waiting(self, now_ms: int) -> list[HeldPlan]:
        """Return the plans that are still to run or to resume."""
        return [held for held in self._not_over(now_ms) if held is not self.running]

    def shown(self, now_ms: int) -> HeldPlan | None:
        """Return the plan that an observer is told of: the running one, or else the next."""
        waiting = self.waiting(now_ms)
        return self.running or min(waiting, key=lambda held: held.mission.start_ms, default=None)

    def start(self, held: HeldPlan, flown_ms: int) -> None:
        """Make a plan the running one, and let go of those that were over by `flown_ms`.

        The plan that is giving way is kept.
        """
        kept, self.running = (held, self.running), held
        self.plans = [one for one in self.plans if one in kept or self.end_ms(one) > flown_ms]
        log.info("plan %s is running", held.name)

    def accept(self, held: HeldPlan, now_ms: int, real_ms: int, save: SaveQueue) -> str:
        """Take a plan, and return in words what will happen to it and to the others.

        `real_ms` is UTC, which on a bench is not `now_ms`.
        """
        mission, from_ms = held.mission, max(held.mission.start_ms, now_ms)
        if mission.end_ms <= now_ms:
            raise Refused(
                "expired",
                f"the plan ended at {iso(mission.end_ms)}, and it is {iso(now_ms)}; "
                "plan again with a later start, such as --start now",
            )
        rivals = [one for one in self._not_over(from_ms) if one.mission.start_ms < mission.end_ms]
        for one in rivals:
            if one.plan.issued_ms > held.plan.issued_ms and not one.is_from_the_future(real_ms):
                raise Refused(
                    "superseded",
                    f"plan {one.name}, made later, covers that time; plan again, or cancel it",
                )
        beaten = [] if held.place.patch else rivals
        cut = [
            one for one in beaten if one is self.running or one.mission.start_ms <= now_ms < from_ms
        ]
        discarded = [one for one in beaten if one not in cut]
        discarded += self._make_room(discarded, now_ms, real_ms)
        postpones = any(not one.place.patch and one.mission.end_ms < mission.end_ms for one in cut)
        # A plan that a discarded one would have ended now ends with this one, and does not resume.
        inherited = [name for one in discarded if one in beaten for name in one.place.replaces]
        replaces = list(dict.fromkeys([*(one.id for one in cut), *inherited]))
        place = QueuePlace(held.place.patch, from_ms, replaces, postpones)

        said = [
            f"plan {held.name} starts "
            + (f"at {iso(from_ms)}" if from_ms > now_ms else "by the next slot")
        ]
        for one in [*cut, *discarded]:
            lost_ms = max(from_ms if one in cut else 0, one.mission.start_ms), self.end_ms(one)
            said.append(f"in place of {one.name}, discarding its {' to '.join(map(iso, lost_ms))}")
        said += [f"as a patch over {one.name}" for one in rivals if held.place.patch]
        over = [one for one in self.plans if one is not self.running and self.end_ms(one) <= now_ms]
        gone = [
            *discarded,
            *over[:-MOST_WAITING],
            *(one for one in self.plans if one.id == held.id),
        ]
        return self._replace(gone, [replace(held, place=place)], now_ms, save, ", ".join(said))

    def cancel(self, plan_id: str, now_ms: int, save: SaveQueue) -> str:
        """Withdraw the one plan whose id begins with `plan_id`, and return what was done."""
        found = [held for held in self.plans if held.id.startswith(plan_id.lower())]
        if len(found) != 1:
            names = ", ".join(held.name for held in self.plans) or "none"
            raise Refused("unknown-plan", f"{plan_id!r} does not name one plan; it holds {names}")
        when = "stops after this slot" if found[0] is self.running else "is withdrawn"
        return self._replace(found, [], now_ms, save, f"plan {found[0].name} {when}")

    def _not_over(self, time_ms: int) -> list[HeldPlan]:
        return [held for held in self.plans if self.end_ms(held) > time_ms]

    def _make_room(self, discarded: list[HeldPlan], now_ms: int, real_ms: int) -> list[HeldPlan]:
        """Return the plans that must go for one more to wait, or refuse the new one."""
        waiting = [held for held in self.waiting(now_ms) if held not in discarded]
        if len(waiting) < MOST_WAITING:
            return []
        if doubtful := [held for held in waiting if held.is_from_the_future(real_ms)]:
            return [max(doubtful, key=lambda held: held.mission.start_ms)]
        raise Refused(
            "queue-full",
            f"{MOST_WAITING} plans are waiting; send it when one starts, or cancel one",
        )

    def _replace(
        self, gone: list[HeldPlan], new: list[HeldPlan], now_ms: int, save: SaveQueue, said: str
    ) -> str:
        """Store the queue without the plans that are `gone` and with the `new`, then adopt it.

        A plan that has already given way does not come back when its successor goes.
        """
        over = {
            name for held in gone if held.place.from_ms <= now_ms for name in held.place.replaces
        }
        kept = [
            held
            for held in self.plans
            if held not in gone and (held is self.running or held.id not in over)
        ]
        save([*kept, *new], said)
        self.plans = [*kept, *new]
        if self.running not in kept:
            self.running = None
        return said
