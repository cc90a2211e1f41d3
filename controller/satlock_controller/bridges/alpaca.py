"""The bridge that reads safety and cloud from ASCOM Alpaca devices. Every request is a GET."""

import http.client
import json
import math
import threading
from dataclasses import dataclass
from urllib.parse import urlencode, urlsplit

from satlock_controller.bridges.http_get import BadReply, get
from satlock_controller.bridges.sky_reporter import SkyReporter
from satlock_core.errors import InputError

_REPLY_S = 2.0
_NOT_IMPLEMENTED = 0x400
_CLIENT = {"ClientID": "1"}
_COLDEST_C, _HOTTEST_C = -110.0, 110.0
_CONNECTIONS: dict[str, type[http.client.HTTPConnection]] = {
    "http": http.client.HTTPConnection,
    "https": http.client.HTTPSConnection,
}


class BadReading(Exception):
    """A device gave an error, nothing in time, or nothing that can be believed."""


class _NoSuchSensor(BadReading):
    pass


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
            kind = _NoSuchSensor if number == _NOT_IMPLEMENTED else BadReading
            raise kind(f"{path} gave error {number!r:.20}: {reply.get('ErrorMessage')!r:.100}")
        return reply.get("Value")


def is_clear(server: AlpacaServer, settings: AlpacaSettings) -> bool:
    """Return whether the site is safe and cloudless, or raise BadReading if that is unknown."""
    if settings.safety is not None:
        monitor = _connected(server, f"safetymonitor/{settings.safety}")
        if not server.flag(f"{monitor}/issafe"):
            return False
    return settings.conditions is None or _is_cloudless(server, settings)


def _is_cloudless(server: AlpacaServer, settings: AlpacaSettings) -> bool:
    device = _connected(server, f"observingconditions/{settings.conditions}")

    def fresh(sensor: str, least: float, most: float) -> float:
        value = server.number(f"{device}/{sensor.lower()}", least, most)
        age_s = server.number(f"{device}/timesincelastupdate", 0, math.inf, SensorName=sensor)
        if age_s > settings.max_age_s:
            raise BadReading(f"{sensor} is more than {settings.max_age_s:g} s old")
        return value

    try:
        cover = fresh("CloudCover", 0, settings.overcast)
    except _NoSuchSensor:
        sky_c = fresh("SkyTemperature", _COLDEST_C, _HOTTEST_C)
        return sky_c - fresh("Temperature", _COLDEST_C, _HOTTEST_C) < settings.clear_below_c
    return cover / settings.overcast < settings.cloud_below_percent / 100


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
    """Report the sky at every poll, until `stop` is set."""
    while not stop.is_set():
        try:
            sky.reading(is_clear(server, settings))
        except BadReading as error:
            sky.failure(error)
        stop.wait(poll_s)
