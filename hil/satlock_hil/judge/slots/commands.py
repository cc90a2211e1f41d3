"""Each command is whole and names an option, and each slot's commands keep the rules."""

from collections import defaultdict

from satlock_core.mission.mission import Mission
from satlock_core.mission.scoring import broken_rules
from satlock_core.wire.messages import Command
from satlock_hil.devices.slot_options import find_option
from satlock_hil.judge.verdict import Verdict


class CommandCheck:
    def __init__(self, verdict: Verdict, mission: Mission, *, with_ids: bool) -> None:
        self._verdict, self._mission, self._with_ids = verdict, mission, with_ids
        self._options_by_id: dict[str, int] = {}
        self.given: defaultdict[int, dict[str, Command]] = defaultdict(dict)
        """The commands that were given, by slot and satellite."""
        self.chosen: defaultdict[int, set[int]] = defaultdict(set)
        """The options that were commanded, by slot."""

    def see(self, command: Command, due_slot: int) -> None:
        """Note a command as it leaves the controller. `due_slot` is the latest that has begun."""
        mission, fail, name = self._mission, self._verdict.fail, command.satellite
        if command.time_ms < mission.start_ms and due_slot < 0:
            return  # left from an earlier flight
        slot = mission.slot_at(command.time_ms)
        earlier = self.given[slot].get(name)
        if earlier == command:
            return
        if earlier:
            fail("rules", f"slot {slot}: {name} got two different commands")
        self.given[slot][name] = command
        right = {
            "time_ms": mission.time_ms(min(slot, due_slot)),
            "duration_ms": mission.slot_ms,
            "relay": mission.rules.relay,
        }
        for field, value in right.items():
            if (found := getattr(command, field)) != value:
                fail("commands", f"slot {slot}: {name} got {field} {found}, not {value}")
        option = find_option(mission, command)
        if option is None or name not in command.satellites:
            fail("rules", f"slot {slot}: {name} cannot serve {command.target}")
            return
        self.chosen[slot].add(option)
        shared = self._options_by_id.setdefault(command.order, option) != option
        if self._with_ids and (shared or not command.order):
            fail("commands", f"slot {slot}: the order for {name} has no identity of its own")

    def check_together(self, slot: int) -> None:
        """Check that all of an option's satellites got the same command."""
        given = self.given[slot]
        for command in given.values():
            for partner in command.satellites:
                if given.get(partner) != command.model_copy(update={"satellite": partner}):
                    self._verdict.fail(
                        "commands",
                        f"slot {slot}: {partner} did not get the command that "
                        f"{command.satellite} got",
                    )

    def conclude(self) -> None:
        for slot, chosen in self.chosen.items():
            for broken in broken_rules(self._mission, slot, sorted(chosen)) if chosen else ():
                self._verdict.fail("rules", broken)
