"""The bridge that reads the sky from INDI's weather devices, whose drivers stay their masters.

Its only message to the server is `getProperties`.
"""

import logging
import math
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass

from satlock_controller.bridges.change_log import ChangeLog
from satlock_controller.bridges.indi_client import Device, DeviceFault, IndiClient
from satlock_controller.bridges.sky_reporter import COLDEST_C, HOTTEST_C, SkyReporter

_STATUS, _PARAMETERS = "WEATHER_STATUS", "WEATHER_PARAMETERS"
_COVER = "WEATHER_CLOUD_COVER"
_AAG_SENSORS = "sensors"
_STEP_S = 0.1


@dataclass(frozen=True)
class WeatherSettings:
    devices: Sequence[str]
    ignored_lights: Sequence[str]
    """The members of WEATHER_STATUS that block nothing."""
    cloud_below_percent: float
    clear_below_c: float
    dry_above: int
    max_age_s: float


class WeatherDevices:
    """The weather devices on one INDI server."""

    def __init__(self, address: tuple[str, int], settings: WeatherSettings) -> None:
        self._address, self._settings = address, settings
        self._indi: IndiClient | None = None
        self._no_cloud_sensor = ChangeLog()

    def close(self) -> None:
        if self._indi:
            self._indi.close()
        self._indi = None

    def listen(self) -> None:
        """Take in what has come, so that each update is timed by its arrival."""
        try:
            if self._indi:
                self._indi.listen()
        except OSError:
            self.close()

    def obstacle(self) -> str:
        """Return what blocks the station, or nothing. Raise DeviceFault if that is unknown."""
        try:
            self._indi = self._indi or IndiClient(self._address, self._settings.devices)
            self._indi.listen()
        except OSError as error:
            self.close()
            raise DeviceFault("INDI at {}:{} is lost ({})".format(*self._address, error)) from None
        devices = self._indi.devices.values()
        for device in devices:
            _require_fresh(device, self._settings.max_age_s)
        if not any(_is_aag(device) or _gives_cover(device) for device in devices):
            blind = "no device gives a measure of cloud, so only WEATHER_STATUS can block the sky"
            self._no_cloud_sensor.note(blind, logging.WARNING)
        found = (_warning(d, self._settings) or _cloud(d, self._settings) for d in devices)
        return "; ".join(filter(None, found))


def _require_fresh(device: Device, max_age_s: float) -> None:
    device.require(_STATUS, _PARAMETERS)
    parameters = device.properties[_PARAMETERS]
    if parameters.state != "Ok":
        raise DeviceFault(f"{device.name} has its readings in the state {parameters.state!r:.20}")
    age_s = time.monotonic() - parameters.updated_s
    if not parameters.updates:
        # What a driver shows a new client may date from as long ago as its period. 0 is never.
        period_s = device.number("WEATHER_UPDATE", "PERIOD")
        age_s += period_s if period_s > 0 else math.inf
    if age_s > max_age_s:
        raise DeviceFault(f"{device.name} has no reading known to be under {max_age_s:g} s old")


def _warning(device: Device, settings: WeatherSettings) -> str:
    """Return the lights that are not Ok, going by the limits that the site gave its driver.

    Each is read by itself, since WEATHER_OVERRIDE makes the whole Ok in any weather.
    """
    status = device.properties[_STATUS]
    lit = {name: state for name, state in status.values.items() if state != "Ok"}
    if heeded := [name for name in lit if name not in settings.ignored_lights]:
        return f"{device.name} shows " + ", ".join(f"{n!s:.64} as {lit[n]!s:.8}" for n in heeded)
    if status.state != "Ok" and not lit:
        return f"{device.name} shows {_STATUS} as {status.state!s:.8}"
    return ""


def _cloud(device: Device, settings: WeatherSettings) -> str:
    """Return the cloud or rain that a device measures, if it measures any."""

    def number(name: str, member: str, least: float, most: float) -> float:
        if not least <= (value := device.number(name, member)) <= most:
            raise DeviceFault(f"{device.name} gives no {member} from {least:g} to {most:g}")
        return value

    if _is_aag(device):
        sky_c = number(_AAG_SENSORS, "infraredSky", COLDEST_C, HOTTEST_C)
        air_c = number(_AAG_SENSORS, "infraredSensor", COLDEST_C, HOTTEST_C)
        if number(_AAG_SENSORS, "rainSensor", 0, math.inf) <= settings.dry_above:
            return f"{device.name} is wet"
        cloudy = sky_c - air_c >= settings.clear_below_c
    else:
        cloudy = _gives_cover(device) and (
            number(_PARAMETERS, _COVER, 0, 100) >= settings.cloud_below_percent
        )
    return f"{device.name} sees cloud" if cloudy else ""


def _is_aag(device: Device) -> bool:
    sensors = device.properties.get(_AAG_SENSORS)
    return sensors is not None and "infraredSky" in sensors.values


def _gives_cover(device: Device) -> bool:
    return _COVER in device.properties[_PARAMETERS].values


def bridge_indi_weather(
    devices: WeatherDevices, sky: SkyReporter, poll_s: float, stop: threading.Event
) -> None:
    """Report the sky at every poll, until `stop` is set."""
    try:
        while not stop.is_set():
            try:
                obstacle = devices.obstacle()
                sky.reading(not obstacle, obstacle)
            except DeviceFault as fault:
                sky.failure(fault)
            due_s = time.monotonic() + poll_s
            while (left_s := due_s - time.monotonic()) > 0 and not stop.wait(min(left_s, _STEP_S)):
                devices.listen()
    finally:
        devices.close()
