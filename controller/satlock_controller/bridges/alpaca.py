"""The bridge that reads safety and cloud from ASCOM Alpaca devices. Every request is a GET."""

import http.client
import json
import logging
import math
import threading
import time
from dataclasses import dataclass
from urllib.parse import urlencode, urlsplit

from satlock_controller.bridges.http_get import BadReply, get
from satlock_controller.bridges.sky_reporter import COLDEST_C, HOTTEST_C, SkyReporter
from satlock_core.errors import InputError

log = logging.getLogger("satlock")
_REPLY_S = 10.0  # as long as ASCOM's own client waits
_SAFETY_HOLDS_S = 2.0
_NOT_IMPLEMENTED = 0x400
_CLIENT = {"ClientID": "1"}
_CONNECTIONS: dict[str, type[http.client.HTTPConnection]] = {
    "http": http.client.HTTPConnection,
    "https": http.client.HTTPSConnection,
}


class BadReading(Exception):
    """A device gave an error, nothing in time, or nothing that can be believed."""


class _NotImplemented(BadReading):
    """A driver lacks a sensor or a call."""


@dataclass(frozen=True)
class _Reading:
    sensor: str
    value: float
    taken_s: float
    """When it was measured, on the monotonic clock."""


@dataclass(frozen=True)
class AlpacaSettings:
    safety: int | None
    """The number of the SafetyMonitor device, if there is one."""
    conditions: int | None
    """The number of the ObservingConditions device, if there is one."""
    overcast: float
    """The value of `cloudcover` under full cover."""
    cloud_below_percent: float
    clear_below_c: float
    max_age_s: float


class AlpacaServer:
    """One Alpaca server, from which values are read and checked.

    `http.client` knows neither proxies nor redirects, so only this address is ever reached.
    """

    def __init__(self, url: str) -> None:
        try:
            parts = urlsplit(url)
            if not parts.hostname or parts.username or parts.query or not url.isascii():
                raise ValueError(url)
            kind = _CONNECTIONS[parts.scheme]
            self._http = kind(parts.hostname, parts.port or kind.default_port, timeout=_REPLY_S)
        except (ValueError, KeyError, http.client.InvalidURL):
            raise InputError(f"--url {url!r} should look like http://127.0.0.1:11111") from None
        self._root = parts.path.rstrip("/").removesuffix("/api/v1") + "/api/v1"
        self._warnings: set[str] = set()

    def warn_once(self, warning: str) -> None:
        if warning not in self._warnings:
            self._warnings.add(warning)
            log.warning("%s", warning)

    def flag(self, path: str) -> bool:
        if not isinstance(value := self._get(path), bool):
            raise BadReading(f"{path} is {value!r:.40}, not true or false")
        return value

    def number(self, path: str, least: float, most: float, **query: str) -> float:
        value = self._get(path, **query)
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise BadReading(f"{path} is {value!r:.40}, not a number")
        if not least <= value <= most:
            raise BadReading(f"{path} is {value!r:.40}, outside {least:g} to {most:g}")
        return value

    def _get(self, path: str, **query: str) -> object:
        try:
            target = f"{self._root}/{path}?{urlencode(query | _CLIENT)}"
            reply = json.loads(get(self._http, target, _REPLY_S))
        except BadReply as error:
            raise BadReading(f"{path}: {error}") from None
        except (OSError, http.client.HTTPException, ValueError, RecursionError) as error:
            raise BadReading(f"{path} cannot be read ({error!r:.100})") from None
        if not isinstance(reply, dict):
            raise BadReading(f"{path} gave no Alpaca reply")
        if number := reply.get("ErrorNumber"):  # errors come with HTTP status 200
            kind = _NotImplemented if number == _NOT_IMPLEMENTED else BadReading
            raise kind(f"{path} gave error {number!r:.20}: {reply.get('ErrorMessage')!r:.100}")
        return reply.get("Value")


def is_clear(server: AlpacaServer, settings: AlpacaSettings) -> bool:
    """Return whether the site is safe and cloudless, or raise BadReading if that is unknown.

    Replies can be slow, so what was read first is checked again at the end.
    """
    if not _is_safe(server, settings):
        return False
    if settings.conditions is None:
        return True
    safe_s = time.monotonic()
    device = _connected(server, f"observingconditions/{settings.conditions}")
    try:
        readings = [_read(server, device, "CloudCover", 0, settings.overcast)]
        cloudless = readings[0].value / settings.overcast < settings.cloud_below_percent / 100
    except _NotImplemented:
        readings = _temperatures(server, device)
        cloudless = readings[0].value - readings[1].value < settings.clear_below_c
    slow = time.monotonic() - safe_s > _SAFETY_HOLDS_S
    clear = cloudless and (not slow or _is_safe(server, settings))
    for reading in readings:
        if time.monotonic() - reading.taken_s > settings.max_age_s:
            raise BadReading(f"{reading.sensor} is more than {settings.max_age_s:g} s old")
    return clear


def _is_safe(server: AlpacaServer, settings: AlpacaSettings) -> bool:
    if settings.safety is None:
        return True
    return server.flag(_connected(server, f"safetymonitor/{settings.safety}") + "/issafe")


def _temperatures(server: AlpacaServer, device: str) -> list[_Reading]:
    """Return the sky's temperature and the air's, which stand in for cloud cover."""
    try:
        sensors = "SkyTemperature", "Temperature"
        return [_read(server, device, sensor, COLDEST_C, HOTTEST_C) for sensor in sensors]
    except _NotImplemented as error:
        raise BadReading(f"{device} implements no CloudCover, and {error}") from None


def _read(server: AlpacaServer, device: str, sensor: str, least: float, most: float) -> _Reading:
    """Return a sensor's value with the best time that its device can give.

    That is the sensor's own, or else that of the device's latest update, or else the request's.
    """
    asked_s = time.monotonic()
    value = server.number(f"{device}/{sensor.lower()}", least, most)
    for name in (sensor, ""):
        try:
            age_s = server.number(f"{device}/timesincelastupdate", 0, math.inf, SensorName=name)
            return _Reading(sensor, value, asked_s - age_s)
        except _NotImplemented:
            continue
        except BadReading as error:
            raise BadReading(f"the age of {sensor} is unknown: {error}") from None
    server.warn_once(
        f"{device} implements no TimeSinceLastUpdate, so a {sensor} that is stuck cannot be noticed"
    )
    return _Reading(sensor, value, asked_s)


def _connected(server: AlpacaServer, device: str) -> str:
    """Return the device's path once it says that it is connected.

    Some monitors say that all is safe while they are disconnected.
    """
    if not server.flag(f"{device}/connected"):
        raise BadReading(f"{device} is not connected")
    return device


def bridge_alpaca(
    server: AlpacaServer,
    settings: AlpacaSettings,
    sky: SkyReporter,
    poll_s: float,
    stop: threading.Event,
) -> None:
    """Report the sky at every poll, until `stop` is set.

    Nothing is sent while a reply is awaited, so the controller knows the last reading's age.
    """
    while not stop.is_set():
        try:
            sky.reading(is_clear(server, settings))
        except BadReading as error:
            sky.failure(error)
        stop.wait(poll_s)
