"""One flight of a controller against the harness, with the ground planning beside it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from satlock.arguments import Progress, check_choice, check_range, silent
from satlock.flights.ground_segment import GroundSegment
from satlock.flights.sound_controller import sound_controller
from satlock_controller.decision.network import Model
from satlock_core.arrays import Ints
from satlock_core.errors import InputError
from satlock_core.mission.accounts import Accounts
from satlock_core.mission.mission import Mission
from satlock_core.names import Weather
from satlock_core.plan.plan import Plan
from satlock_core.plan.plan_file import encode_plan
from satlock_core.wire.client import ask_status, send_upload
from satlock_hil.bench import Flight, Wiring, fly
from satlock_hil.devices.truth import ContactTruth, Truth
from satlock_hil.faults.fault import Fault, clouded
from satlock_hil.faults.fault_file import load_faults
from satlock_hil.faults.random_faults import draw_faults

FaultSource = str | Path | int | None


def choose_faults(
    source: FaultSource, mission: Mission, seed: int, *, with_kills: bool
) -> tuple[Fault, ...]:
    """A TOML file, "random" to draw them from the run's seed, or a seed of their own."""
    if source is None:
        return ()
    if source == "random" or str(source).isdecimal():
        own_seed = seed if source == "random" else int(str(source))
        return draw_faults(mission, own_seed, with_kills=with_kills)
    path = Path(str(source))
    if not path.suffix and not path.exists():
        raise InputError(f"{source}: no such fault file; give a TOML file, 'random' or a seed")
    return load_faults(path, mission)


@dataclass(frozen=True, eq=False)
class Trial:
    ground: GroundSegment
    weather: Weather
    seed: int
    faults: Sequence[Fault]
    truth: Truth | ContactTruth

    @staticmethod
    def of(ground: GroundSegment, weather: Weather, seed: int, faults: Sequence[Fault]) -> "Trial":
        sky = clouded(ground.climate.sky(weather, ground.outlook, seed), faults, ground.mission)
        return Trial(ground, weather, seed, faults, ground.truth(sky, seed))

    def moved(self, start_ms: int, slot_ms: int) -> "Trial":
        """The same flight on another time grid."""
        mission = replace(self.ground.mission, start_ms=start_ms, slot_ms=slot_ms)
        true = replace(self.truth.mission, start_ms=start_ms, slot_ms=slot_ms)
        return replace(
            self,
            ground=replace(self.ground, mission=mission),
            truth=replace(self.truth, mission=true),  # type: ignore[arg-type]
        )

    def fly(
        self,
        wiring: Wiring,
        plan: Plan | None,
        model: Model | None,
        progress: Progress = silent,
        *,
        held: Plan | None = None,
    ) -> Flight:
        """Upload `plan` and fly it. With none, fly the controller's own: `held`, if known."""
        ground, reference = self.ground, sound_controller(self.ground.mission, model)

        def upload(plan: Plan, first_slot: int) -> None:
            send_upload(wiring.control, encode_plan(plan))
            reference.follow(plan, first_slot)

        def before_slot(slot: int, pointing: Ints) -> None:
            progress("Flying", slot + 1, ground.mission.slots)
            if ground.replans_at(slot):
                status = ask_status(wiring.control, pools=True)
                accounts = Accounts.of(
                    ground.mission,
                    status.pools,
                    status.progress,
                    status.stocks,
                    ground.mission.time_ms(slot),
                )
                upload(ground.replan(slot, accounts, pointing, self.truth.sky[slot - 1]), slot)

        if plan:
            upload(plan, 0)
        elif held:
            reference.follow(held, 0)
        return fly(
            wiring, self.truth, self.faults, self.seed, reference, before_slot, ground.replan_slots
        )


def trial_of(
    ground: GroundSegment, weather: Weather, seed: int, faults: FaultSource, *, with_kills: bool
) -> Trial:
    check_choice("weather", weather, Weather)
    check_range("the seed", seed, 0)
    return Trial.of(
        ground, weather, seed, choose_faults(faults, ground.mission, seed, with_kills=with_kills)
    )
