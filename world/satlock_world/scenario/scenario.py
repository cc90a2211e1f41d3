"""A whole scenario: its window, its tables, and the checks that span them."""

from collections.abc import Mapping
from typing import Any, Self

from pydantic import Field, field_validator, model_validator

from satlock_core import limits
from satlock_core.errors import InputError, suggest, warn
from satlock_core.files.settings import Table, validate
from satlock_core.times import to_ms
from satlock_world.links.decoy_link import DecoyLink
from satlock_world.links.paper_link import PaperLink
from satlock_world.scenario.doubts import IN_LOSS_FILE, idle_changes
from satlock_world.scenario.merging import overlaid
from satlock_world.scenario.schema import (
    Constellation,
    DemandSettings,
    Name,
    OutageSettings,
    RadioSettings,
    RuleSettings,
    Station,
    Time,
    WeatherSettings,
    lower_word,
)

Link = PaperLink | DecoyLink


class Scenario(Table):
    format: int = Field(1, ge=1, le=1)
    name: Name
    start: Time
    duration_s: float = Field(7200.0, gt=0)
    slot_s: float = Field(120.0, ge=0.01, le=3600)
    replan_s: float | None = Field(
        None, gt=0, description="run and evaluate make a new plan this often", examples=[10_800]
    )
    plan_span_s: float | None = Field(
        None, gt=0, description="each plan looks this far ahead", examples=[86_400]
    )
    constellation: Constellation
    link: Link = PaperLink()
    rules: RuleSettings = RuleSettings()
    weather: WeatherSettings = WeatherSettings()
    radio: RadioSettings | None = None
    stations: tuple[Station, ...] = Field(min_length=1, max_length=limits.STATIONS)
    demands: tuple[DemandSettings, ...] = Field((), max_length=limits.DEMANDS)
    outages: tuple[OutageSettings, ...] = Field((), max_length=limits.OUTAGES)

    @field_validator("link", mode="wrap")
    @classmethod
    def _choose_link(cls, given: Any, handler: Any) -> Any:
        """Validate the link against its named model alone, so that errors are about no other."""
        if not isinstance(given, dict):
            return handler(given)
        given = {k: value if k == "loss_file" else lower_word(value) for k, value in given.items()}
        models: dict[str, type[Link]] = {"paper": PaperLink, "decoy": DecoyLink}
        model = str(given.get("model", "decoy" if "preset" in given else "paper"))
        if model not in models:
            raise ValueError(f"unknown model {model!r}; {suggest(model, models)}")
        return models[model].model_validate(given)

    @model_validator(mode="after")
    def _check_window(self) -> Self:
        if self.duration_s > limits.WINDOW_S:
            raise ValueError(f"duration_s exceeds the limit of {limits.WINDOW_S:,}; shorten it")
        if abs(self.slot_s * 1000 - self.slot_ms) > 1e-6:
            raise ValueError("slot_s must be a whole number of milliseconds")
        if not self.slots or abs(self.slots * self.slot_s - self.duration_s) > 1e-3:
            raise ValueError(
                f"duration_s must be a whole number of {self.slot_s:g} s slots; "
                f"try {max(1, self.slots) * self.slot_s:.12g}"
            )
        return self

    @model_validator(mode="after")
    def _check_plans(self) -> Self:
        if self.plan_span_s and self.plan_span_s < self.slot_s:
            raise ValueError(f"plan_span_s must be at least one slot, {self.slot_s:g} s")
        if self.plan_span_s and self.replan_s and self.replan_s > self.plan_span_s:
            raise ValueError(
                f"a plan would run out, since replan_s ({self.replan_s:.12g}) is longer than "
                f"plan_span_s ({self.plan_span_s:.12g}); re-plan sooner or lengthen the span"
            )
        if self.plan_slots > limits.SLOTS:
            fix = "shorten plan_span_s" if self.plan_span_s else "shorten duration_s"
            raise ValueError(
                f"{self.plan_slots:,} slots exceed the limit of {limits.SLOTS:,}; "
                f"{fix} or lengthen slot_s" + ("" if self.plan_span_s else ", or set plan_span_s")
            )
        most = min(limits.WINDOW_SLOTS, limits.WINDOW_STATION_SLOTS // len(self.stations))
        if self.slots > most:
            raise ValueError(
                f"{self.slots:,} slots exceed the limit of {most:,} for a window with "
                f"{len(self.stations)} stations; shorten duration_s or lengthen slot_s"
            )
        return self

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        folded = [station.name.casefold() for station in self.stations]
        for index, station in enumerate(self.stations):
            if folded.index(folded[index]) != index:
                raise ValueError(f"stations[{index + 1}]: {station.name!r} is taken; rename it")
        pairs: set[frozenset[int]] = set()
        names: dict[str, DemandSettings] = {}
        for number, demand in enumerate(self.demands, 1):
            for name in demand.between:
                if name.casefold() not in folded:
                    advice = suggest(name, (station.name for station in self.stations))
                    raise ValueError(f"demands[{number}]: unknown station {name!r}; {advice}")
            ends, name = frozenset(self.ends(demand)), "-".join(demand.between)
            if len(ends) == 1:
                raise ValueError(f"demands[{number}]: {name} needs two different stations")
            if ends in pairs:
                raise ValueError(f"demands[{number}]: {name} is there twice; remove one")
            pairs.add(ends)
            if (other := names.setdefault(name.casefold(), demand)) is not demand:
                these, those = (" and ".join(map(repr, one.between)) for one in (demand, other))
                raise ValueError(
                    f"demands[{number}]: the demands between {these} and between {those} would "
                    f"both be called {name}; rename a station so that it has no hyphen"
                )
        return self

    @model_validator(mode="after")
    def _check_station_links(self) -> Self:
        for index, station in enumerate(self.stations):
            for key in station.link.model_dump(exclude_none=True) if station.link else ():
                place = f"stations[{index + 1}].link.{key}"
                if key not in type(self.link).model_fields:
                    raise ValueError(f'{place} needs a link with model = "decoy"')
                if key in IN_LOSS_FILE and getattr(self.link_at(index), "loss_file", None):
                    raise ValueError(f"{place} has no effect beside a loss_file; drop one")
        return self

    @model_validator(mode="after")
    def _check_radio(self) -> Self:
        if self.radio is None:
            return self
        if self.rules.unit != "contact":
            raise ValueError(
                '[radio] needs rules.unit = "contact", since only contacts have timelines that a '
                "satellite can follow out of view; set that or drop the table"
            )
        names = [station.name for station in self.stations]
        for name in self.radio.command_stations:
            if name.casefold() not in map(str.casefold, names):
                raise ValueError(
                    f"radio.command_stations: unknown station {name!r}; {suggest(name, names)}"
                )
        return self

    def changed(self, **changes: Any) -> Self:
        """Return a validated copy in which each key given is replaced, and a table as a whole."""
        link, preset = changes.get("link"), getattr(self.link, "preset", None)
        if not (preset and isinstance(link, Mapping) and _leaves_preset_out(link)):
            return super().changed(**changes)
        advice = "changed replaces the whole table, so use merged(link=...) to keep the other keys"
        try:
            scenario = super().changed(**changes)
        except InputError as error:
            raise InputError(f"{error}. The preset {preset!r} is gone: {advice}") from None
        if getattr(scenario.link, "preset", None) != preset:
            warn(f"{self.name}: this drops the link's preset {preset!r}; {advice}")
        return scenario

    def merged(self, changes: Mapping[str, Any] | None = None, /, **more: Any) -> Self:
        """Return a validated copy with keys merged in, as `extends` merges them.

        A key may be dotted, like `link.receiver_diameter_m` or `stations.Graz.terminals`. A value
        of None puts its key back to the default. Paths are relative to the current folder.
        """
        if not isinstance(changes, Mapping | None):
            raise InputError('merged takes keys with their values, like {"rules.setup_s": 90}')
        scenario = validate(type(self), overlaid(self, {**(changes or {}), **more}), self.name)
        stated = scenario.model_dump(exclude_unset=True)
        for words in idle_changes(self.model_dump(), scenario.model_dump(), stated):
            warn(f"{self.name}: {words}")
        return scenario

    @property
    def start_ms(self) -> int:
        return to_ms(self.start)

    @property
    def slot_ms(self) -> int:
        return round(self.slot_s * 1000)

    @property
    def slots(self) -> int:
        return round(self.duration_s / self.slot_s)

    @property
    def plan_slots(self) -> int:
        """How far a plan looks ahead, unless the window ends first."""
        return self._in_slots(self.plan_span_s)

    @property
    def replan_slots(self) -> int:
        return self._in_slots(self.replan_s)

    def _in_slots(self, span_s: float | None) -> int:
        """Return a span to the nearest whole slot, and no longer than the window."""
        return max(1, round(min(span_s or self.duration_s, self.duration_s) / self.slot_s))

    def link_at(self, station: int) -> Link:
        """Return the link, with a station's own optics and atmosphere."""
        own = self.stations[station].link
        return self.link.model_copy(update=own.model_dump(exclude_none=True)) if own else self.link

    def ends(self, demand: DemandSettings) -> tuple[int, int]:
        """Return a demand's stations, as indexes."""
        a, b = map(self.station, demand.between)
        return a, b

    def station(self, name: str) -> int:
        return [station.name.casefold() for station in self.stations].index(name.casefold())


def _leaves_preset_out(link: Mapping[str, Any]) -> bool:
    """Return whether a link's keys name no preset, and do not ask for the model that has none."""
    return "preset" not in link and lower_word(link.get("model")) != "paper"
