"""Attaching a device to a controller. Only `satlock bridge` calls this."""

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from satlock_controller.bridges import alpaca, indi, indi_weather, key_manager
from satlock_controller.bridges.cloudwatcher import bridge_cloudwatcher
from satlock_controller.bridges.indi_client import server_address
from satlock_controller.bridges.sky_reporter import SkyReporter
from satlock_controller.bridges.station_timeline import StationTimeline
from satlock_controller.bridges.stop_record import user_folder
from satlock_controller.bridges.terminal import bridge_terminal
from satlock_core import limits
from satlock_core.errors import InputError
from satlock_core.wire.client import Connection
from satlock_core.wire.keys import read_credentials
from satlock_core.wire.tls import mutual_tls

_NEEDS = {
    "cloudwatcher": ("port", "station"),
    "terminal": ("port",),
    "indi": ("station", "mount"),
    "indi-weather": ("station", "weather"),
    "alpaca": ("station", "url"),
    "key-manager": ("url", "demand", "slave_sae", "ca", "cert", "cert_key"),
}
_ONLY_FOR = {"ignore": "indi-weather", "server_name": "key-manager"}


@dataclass(frozen=True)
class BridgeFlags:
    """The command's flags that describe the device, by the names that its help explains."""

    device: str
    station: str | None
    port: str | None
    baud: int
    poll: float
    clear_below: float
    dry_above: int
    url: str | None
    safety: int | None
    conditions: int | None
    cloud_scale: str
    cloud_below: float
    max_age: float
    server: str
    mount: Sequence[str] | None
    weather: Sequence[str] | None
    ignore: Sequence[str] | None
    demand: str | None
    slave_sae: str | None
    ca: Path | None
    cert: Path | None
    cert_key: Path | None
    server_name: str | None

    def __post_init__(self) -> None:
        _check_flags(self.device, vars(self))


def bridge(flags: BridgeFlags, to: str, key: Path | None, stop: threading.Event) -> None:
    """Carry messages between a device and the controller at an address, until `stop` is set."""
    with Connection(to, read_credentials(key), timeout_s=2) as wire:
        match flags.device:
            case "terminal":
                bridge_terminal(str(flags.port), flags.baud, wire, stop)
            case "cloudwatcher":
                sky = SkyReporter(str(flags.station), wire)
                bridge_cloudwatcher(
                    str(flags.port), sky, flags.poll, flags.clear_below, flags.dry_above, stop
                )
            case "alpaca":
                numbers = flags.safety, flags.conditions
                if numbers == (None, None):
                    numbers = 0, 0
                overcast = {"percent": 100, "fraction": 1}[flags.cloud_scale]
                rules = alpaca.AlpacaSettings(
                    *numbers, overcast, flags.cloud_below, flags.clear_below, flags.max_age
                )
                sky = SkyReporter(str(flags.station), wire)
                alpaca.bridge_alpaca(
                    alpaca.AlpacaServer(str(flags.url)), rules, sky, flags.poll, stop
                )
            case "indi":
                server, station = server_address(flags.server), str(flags.station)
                mounts = indi.Mounts(server, flags.mount or (), station, user_folder())
                indi.bridge_indi(mounts, StationTimeline(station, wire), stop)
            case "indi-weather":
                settings = indi_weather.WeatherSettings(
                    devices=flags.weather or (),
                    ignored_lights=flags.ignore or (),
                    cloud_below_percent=flags.cloud_below,
                    clear_below_c=flags.clear_below,
                    dry_above=flags.dry_above,
                    max_age_s=flags.max_age,
                )
                devices = indi_weather.WeatherDevices(server_address(flags.server), settings)
                sky = SkyReporter(str(flags.station), wire)
                indi_weather.bridge_indi_weather(devices, sky, flags.poll, stop)
            case "key-manager":
                tls = mutual_tls(
                    *(Path(str(file)) for file in (flags.ca, flags.cert, flags.cert_key))
                )
                manager = key_manager.KeyManagerClient(
                    str(flags.url), str(flags.slave_sae), tls, flags.server_name
                )
                key_manager.bridge_key_manager(manager, str(flags.demand), wire, flags.poll, stop)


def _check_flags(device: str, flags: dict[str, Any]) -> None:
    """Raise InputError unless the device has all the flags that it needs, and none of another's."""
    for name in ("port", "station", "mount", "weather", *_NEEDS["key-manager"]):
        if bool(flags[name]) != (name in _NEEDS[device]):
            fault = "takes no" if flags[name] else "needs"
            raise InputError(f"bridge {device} {fault} --{name.replace('_', '-')}")
    for name, taker in _ONLY_FOR.items():
        if flags[name] and device != taker:
            raise InputError(f"bridge {device} takes no --{name.replace('_', '-')}")
    for name, value in flags.items():
        if isinstance(value, float) and math.isnan(value):
            raise InputError(f"--{name.replace('_', '-')} must be a number")
    if len(flags["station"] or "") > limits.NAME_CHARACTERS:
        raise InputError(f"--station has at most {limits.NAME_CHARACTERS} characters")
    if len(flags["demand"] or "") > 2 * limits.NAME_CHARACTERS + 1:
        raise InputError("--demand is too long to be two stations' names, like Graz-Xinglong")
    if len(set(mounts := flags["mount"] or ())) < len(mounts):
        raise InputError("a --mount is given twice, but each terminal needs a mount of its own")
