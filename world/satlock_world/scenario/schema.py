"""What a scenario's tables may say. `satlock init` prints the descriptions as comments."""

import re
from datetime import UTC, datetime, time
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    TypeAdapter,
    field_validator,
    model_validator,
)

from satlock_core import limits
from satlock_core.files.settings import Quantities, Table
from satlock_core.names import ObjectiveName, Relay, Unit, has_control_character
from satlock_core.times import iso, to_ms
from satlock_world.scenario.horizon import skyline

DESIGN_KEYS = "ltan", "raan_deg", "epoch"
_WALKER = re.compile(
    r"(?:(\d+(?:\.\d+)?)°?|sso)\s*:\s*(\d{1,9})\s*/\s*(\d{1,9})\s*/\s*(\d{1,9})", re.IGNORECASE
)
_CLOCK = re.compile(r"([01]?\d|2[0-3]|24(?=[:0]*$)):([0-5]\d)(?::([0-5]\d))?", re.ASCII)


def _printable(name: str) -> str:
    if has_control_character(name):
        raise ValueError(f"{name!r} has a control character; remove it")
    return name


def lower_word(word: Any) -> Any:
    return word.strip().lower() if isinstance(word, str) else word


def _in_utc(moment: datetime) -> datetime:
    if moment.tzinfo is None:
        raise ValueError("has no time zone; write it like 2026-09-21T00:00:00Z")
    if not 1971 <= moment.year <= 2200:
        raise ValueError("must lie between 1971 and 2200")
    return moment.astimezone(UTC)


Time = Annotated[datetime, AfterValidator(_in_utc)]
Name = Annotated[
    str, Field(min_length=1, max_length=limits.NAME_CHARACTERS), AfterValidator(_printable)
]
Chance = Annotated[float, Field(ge=0, le=1)]
Seconds = Annotated[float, Field(ge=0, le=86_400)]
Azimuth = Annotated[float, Field(ge=0, le=360)]
Elevation = Annotated[float, Field(ge=-90, le=90)]
Points = Annotated[
    tuple[tuple[Azimuth, Elevation], ...], Field(max_length=limits.HORIZON_POINTS, fail_fast=True)
]
_POINTS: TypeAdapter[Points] = TypeAdapter(Points)
Patterns = Annotated[
    tuple[str, ...], BeforeValidator(lambda v: [v] if isinstance(v, str | int) else v)
]


def parse_walker(text: str) -> tuple[float | None, int, int, int]:
    """Return a Walker pattern's inclination (None for sso), satellites, planes and phasing."""
    match = _WALKER.fullmatch(text)
    if not match:
        raise ValueError(
            f"{text!r:.60} is not inclination:satellites/planes/phasing, "
            'like "53:16/4/1" or "sso:1/1/0"'
        )
    inclination_deg = float(match[1]) if match[1] else None
    total, planes, phasing = map(int, match.groups()[1:])
    if total > limits.SATELLITES:
        raise ValueError(
            f"{total:,} satellites exceed the limit of {limits.SATELLITES:,}; use fewer"
        )
    if (inclination_deg or 0) > 180 or not total or phasing >= planes or total % planes:
        raise ValueError(
            f"in {text!r} the inclination must be at most 180, the planes must divide the "
            "satellites, and the phasing must be less than the planes"
        )
    return inclination_deg, total, planes, phasing


def parse_clock(text: str) -> float:
    """Return a time of day like 22:30 in hours."""
    if not (match := _CLOCK.fullmatch(text)):
        raise ValueError(f'{text!r:.40} is not a time on the 24-hour clock, like "22:30"')
    return int(match[1]) + int(match[2]) / 60 + int(match[3] or 0) / 3600


class Constellation(Table):
    walker: str | None = Field(None, description="inclination or sso:satellites/planes/phasing")
    altitude_km: float = Field(500.0, ge=150, le=40_000, description="of a Walker constellation")
    ltan: str | None = Field(
        None, description="local time of its first plane's ascending node", examples=["22:30"]
    )
    raan_deg: float | None = Field(
        None, ge=-360, le=360, description="or that node's right ascension", examples=[90]
    )
    epoch: Time | None = Field(
        None,
        description="when that holds; default: start",
        examples=[datetime(2026, 9, 21, tzinfo=UTC)],
    )
    file: Path | None = Field(
        None, description="TLE, OMM, OEM, CPF or .e, in place of walker", examples=["iridium.tle"]
    )
    tle: str | None = Field(None, description="element sets written here, in place of a file")
    select: Patterns = Field(
        (), description="numbers or name patterns", examples=[["41731", "IRIDIUM 1*"]]
    )
    exclude: Patterns = Field((), description="likewise", examples=[["*DEB"]])

    @field_validator("walker")
    @classmethod
    def _check_walker(cls, text: str | None) -> str | None:
        if text is not None:
            parse_walker(text)
        return text

    @field_validator("ltan", mode="before")
    @classmethod
    def _check_ltan(cls, given: object) -> str | None:
        if given is None:
            return None
        text = given.isoformat() if isinstance(given, time) else str(given).strip()
        parse_clock(text)
        return text

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        if self.walker is None and self.file is None and self.tle is None:
            raise ValueError('give walker = "53:16/4/1" or file = "satellites.tle"')
        if self.ltan is not None and self.raan_deg is not None:
            raise ValueError("ltan and raan_deg both place the node; keep one")
        for key in () if self.is_designed else DESIGN_KEYS:
            if getattr(self, key) is not None:
                raise ValueError(f"{key} is for a walker, not for given orbits; drop one")
        return self

    @property
    def is_designed(self) -> bool:
        return self.file is None and self.tle is None


class RuleSettings(Table):
    relay: Annotated[Relay, BeforeValidator(lower_word)] = Field(
        "live", description="live needs both ends in view, and stored keeps key on board"
    )
    unit: Annotated[Unit, BeforeValidator(lower_word)] = Field(
        "slot", description="real terminals fly contacts; slots are the paper's"
    )
    setup_s: Seconds = Field(60.0, description="a contact slews and acquires this long")
    reacquire_s: Seconds = Field(20.0, description="and needs this much clear sky after cloud")
    max_contact_s: Seconds | None = Field(None, description="with its setup", examples=[600])
    handover_loss: Chance = Field(0.5, description="share of a slot lost to re-pointing")
    objective: Annotated[ObjectiveName, BeforeValidator(lower_word)] = "total"
    night_only: bool = Field(False, description="dark station, satellite in the Earth's shadow")
    shadow_only: bool | None = Field(
        None, description="the shadow rule alone; default: as night_only", examples=[False]
    )
    pool_capacity_bits: int | None = Field(
        None, gt=0, le=10**18, description="on board, for each station", examples=[8_000_000]
    )

    @property
    def needs_shadow(self) -> bool:
        return self.night_only if self.shadow_only is None else self.shadow_only


class CloudColumns(Table):
    time: tuple[str, ...] = Field((), description="one, or several from the year down")
    cover: str | None = None
    unit: Literal["percent", "fraction", "oktas", "tenths"] | None = None
    site: str | None = None

    @field_validator("time", mode="before")
    @classmethod
    def _one_or_several(cls, given: object) -> object:
        return (given,) if isinstance(given, str) else given


class WeatherSettings(Table):
    persistence: Chance = Field(0.85, description="per two minutes")
    flicker: Chance = Field(0.0, description="share of short spells with cloud of their own")
    blocked_cover: float = Field(0.625, gt=0, le=1, description="recorded cover that cuts a link")
    ignore_cloud_above_ft: float | None = Field(
        None, gt=0, description="leaves cirrus out of METAR", examples=[20_000]
    )
    max_gap_s: float = Field(10_800.0, gt=0, description="longest gap bridged in a record")
    metar_month: str | None = Field(
        None, description="of raw METAR's earliest report", examples=["2026-06"]
    )
    timezone: str | None = Field(None, description="of times that state none", examples=["UTC"])
    columns: CloudColumns | None = Field(
        None,
        description="of a table with unusual headings",
        examples=[{"time": "when", "cover": "opaque", "unit": "percent", "site": "dome"}],
    )


class RadioSettings(Table):
    command_stations: tuple[Name, ...] = Field(
        min_length=1, max_length=limits.STATIONS, description="they need not be in any demand"
    )
    min_elevation_deg: float = Field(0.0, ge=0, lt=90, description="of a radio link")


class StationLink(Quantities):
    """The keys of `[link]` that one station may have its own values for."""

    receiver_diameter_m: float | None = Field(None, gt=0)
    zenith_transmittance: float | None = Field(None, gt=0, le=1)
    pointing_loss_db: float | None = Field(None, ge=0)
    optics_efficiency: float | None = Field(None, gt=0, le=1)
    detector_efficiency: float | None = Field(None, gt=0, le=1)
    loss_file: Path | None = None


class Station(Table):
    name: Name
    latitude_deg: float = Field(ge=-90, le=90)
    longitude_deg: float = Field(ge=-180, le=360)
    altitude_m: float = Field(0.0, ge=-500, le=9000)
    min_elevation_deg: float = Field(10.0, ge=0, lt=90)
    horizon: Points | Path = Field(
        (), description="azimuth, elevation; or a file", examples=[[[0, 5], [90, 25], [180, 5]]]
    )
    setup_s: Seconds | None = Field(None, description="if longer than the rules'", examples=[90])
    terminals: int | None = Field(
        None, ge=1, le=limits.SATELLITES, description="default: live any, stored 1", examples=[1]
    )
    link: StationLink | None = Field(
        None, description="its own optics and atmosphere", examples=[{"receiver_diameter_m": 0.8}]
    )
    cloud_probability: Chance | None = Field(None, examples=[0.5])
    persistence: Chance | None = Field(None, description="per two minutes", examples=[0.99])
    cloud_file: Path | None = Field(None, description="what happened", examples=["record.json"])
    forecast_file: Path | None = Field(
        None, description="what the planner expects", examples=["forecast.json"]
    )
    cloud_station: str | None = Field(None, description="in a file of many", examples=["LOWW"])

    @field_validator("horizon", mode="wrap")
    @classmethod
    def _check_horizon(cls, given: Any, _: Any) -> Any:
        """Validate a file's name or a list alone, so that errors are not about the other."""
        if isinstance(given, str | Path):
            return Path(given)
        points = _POINTS.validate_python(given)
        skyline(points)
        return points


class DemandSettings(Table):
    between: tuple[Name, Name]
    weight: float = Field(1.0, ge=1e-6, le=1e6, description="in the total")
    min_bits: float = Field(0.0, ge=0, le=1e18, description="met before anything else")
    use_bits_per_day: float = Field(0.0, ge=0, le=1e15, description="spent steadily by its users")
    stock_bits: float = Field(0.0, ge=0, le=1e15, description="held by them at the start")


class OutageSettings(Table):
    name: Name = Field(description="a station or a satellite, which gets no work")
    start: Time
    end: Time

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.end_ms <= self.start_ms:
            raise ValueError(
                f"end, {iso(self.end_ms)}, must be later than start, {iso(self.start_ms)}"
            )
        return self

    @property
    def start_ms(self) -> int:
        return to_ms(self.start)

    @property
    def end_ms(self) -> int:
        return to_ms(self.end)
