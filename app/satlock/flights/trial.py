"""One flight on the bench: its sky, its faults, and the ground planning beside it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from satlock.arguments import Progress, check_choice, check_range, silent
from satlock.flights.ground_segment import GroundSegment
from satlock.flights.sound_controller import sound_controller
from satlock_controller.decision.network import Model
from satlock_core.errors import InputError
from satlock_core.mission.mission import Mission
from satlock_core.names import Weather
from satlock_core.plan.plan import Plan
from satlock_hil.bench import Flight, fly
from satlock_hil.devices.truth import AnyTruth
from satlock_hil.endpoint import Wiring
from satlock_hil.faults.fault import Fault, clouded
from satlock_hil.faults.fault_file import load_faults
from satlock_hil.faults.random_faults import draw_faults
from satlock_hil.ground_network import GroundNetwork
from satlock_hil.judge.reference import KnownPlan, Reference
from satlock_hil.real.relay import Relay

FaultSource = str | Path | int | None


def choose_faults(
    source: FaultSource, mission: Mission, seed: int, *, with_kills: bool
) -> tuple[Fault, ...]:
    """Return a TOML file's faults, or draw some: from a given seed, or the run's if "random"."""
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
    truth: AnyTruth
    unmoved: Mission | None = None

    @property
    def as_planned(self) -> Mission:
        """The mission at the scenario's own times, which are those of its orbits."""
        return self.unmoved or self.ground.mission

    @staticmethod
    def of(ground: GroundSegment, weather: Weather, seed: int, faults: Sequence[Fault]) -> "Trial":
        sky = clouded(ground.climate.sky(weather, ground.outlook, seed), faults, ground.mission)
        return Trial(ground, weather, seed, faults, ground.truth(sky, seed))

    def moved(self, start_ms: int, slot_ms: int) -> "Trial":
        """Return the same flight on another time grid."""
        mission = replace(self.ground.mission, start_ms=start_ms, slot_ms=slot_ms)
        true = replace(self.truth.mission, start_ms=start_ms, slot_ms=slot_ms)
        return replace(
            self,
            ground=replace(self.ground, mission=mission),
            truth=replace(self.truth, mission=true),  # type: ignore[arg-type]
            unmoved=self.as_planned,
        )

    def fly(
        self,
        wiring: Wiring,
        plan: Plan | None,
        model: Model | None,
        progress: Progress = silent,
        *,
        held: Plan | None = None,
        relay: Relay | None = None,
    ) -> Flight:
        """Fly one controller on the ground. With no `plan` it flies its own: `held`, if known."""
        return self.fly_fleet([wiring], plan, model, progress, held=held, relay=relay)

    def fly_fleet(
        self,
        wirings: Sequence[Wiring],
        plan: Plan | None,
        model: Model | None,
        progress: Progress = silent,
        *,
        held: Plan | None = None,
        onboard: bool = False,
        kept_keys: Path | None = None,
        relay: Relay | None = None,
    ) -> Flight:
        """Upload `plan` and fly it. On board, the wirings are in the order of the satellites."""

        def reference_for(mission: Mission) -> Reference[Any]:
            reference = sound_controller(mission, model)
            if held:
                reference.follow(KnownPlan(held, 0, 0))
            return reference

        return fly(
            GroundNetwork(self.truth, plan, onboard=onboard),
            wirings,
            self.faults,
            self.seed,
            reference_for,
            self.ground.replanning(self.truth.sky),
            lambda slot: progress("Flying", slot + 1, self.ground.mission.slots),
            kept_keys,
            relay,
        )


def trial_of(
    ground: GroundSegment, weather: Weather, seed: int, faults: FaultSource, *, with_kills: bool
) -> Trial:
    check_choice("weather", weather, Weather)
    check_range("the seed", seed, 0)
    return Trial.of(
        ground, weather, seed, choose_faults(faults, ground.mission, seed, with_kills=with_kills)
    )
