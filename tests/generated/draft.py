"""A mission while it is being drawn, and how it becomes files that a user could have written."""

import json
import math
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import satlock
from generated.convoy import Convoy
from satlock_world.build import build_mission


@dataclass(frozen=True)
class KeyShare:
    """A number of bits, given as a multiple of the key that one demand might get.

    That key varies a thousandfold between missions, so a fixed number would seldom matter.
    """

    share: float


@dataclass
class Draft:
    seed: int
    features: list[str] = field(default_factory=list)
    """The names of the features that were drawn."""
    scenario: dict[str, Any] = field(default_factory=dict)
    """The tables of the scenario file."""
    options: dict[str, Any] = field(default_factory=dict)
    """The keyword arguments of `satlock.run`. A `Path` is relative to the mission's folder."""
    files: dict[str, str | bytes] = field(default_factory=dict)
    """The content of each file that the scenario or an option names."""
    convoy: Convoy = field(default_factory=Convoy)

    @property
    def stations(self) -> list[dict[str, Any]]:
        return self.scenario["stations"]

    @property
    def duration_s(self) -> float:
        return self.scenario["duration_s"]

    def time(self, after_s: float) -> datetime:
        """Return the time that lies this far into the window, to the nearest second."""
        return self.scenario["start"] + timedelta(seconds=round(after_s))

    def write(self, folder: Path) -> Path:
        """Write the scenario and the files that it names, and return the scenario's path."""
        folder.mkdir(parents=True, exist_ok=True)
        for name, content in self.files.items():
            (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        path = folder / "scenario.toml"
        path.write_text(self._toml(demand_bits=1), encoding="utf-8")
        if self._toml(demand_bits=1) != self._toml(demand_bits=1e9):
            path.write_text(self._toml(_bits_per_demand(path)), encoding="utf-8")
        return path

    def _toml(self, demand_bits: float) -> str:
        def text(value: Any) -> str:
            match value:
                case KeyShare(share):
                    return str(math.ceil(share * demand_bits))
                case datetime():
                    return value.isoformat().replace("+00:00", "Z")
                case dict():
                    return "{ " + ", ".join(f"{k} = {text(v)}" for k, v in value.items()) + " }"
                case [dict(), *_]:
                    return "[\n" + "".join(f"    {text(entry)},\n" for entry in value) + "]"
                case str() if "\n" in value:
                    return f'"""\n{value}"""'
            return json.dumps(value, ensure_ascii=False)

        return "".join(f"{key} = {text(value)}\n" for key, value in self.scenario.items())


def _bits_per_demand(path: Path) -> float:
    """Return a rough guess of one demand's key.

    About half of what is offered can be taken, and pairing halves that. The guess keeps one digit,
    so that a small change to a link model leaves a seed's mission as it was.
    """
    mission = build_mission(satlock.load_scenario(path))
    return float(f"{max(1000, mission.options.bits.sum() / 4 / len(mission.demands)):.0e}")
