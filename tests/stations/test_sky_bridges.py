"""Alpaca devices and the CloudWatcher, which read as clear only when they prove it."""

import contextlib
import json
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace
from urllib.parse import parse_qs, urlsplit

import pytest

from satlock_controller.bridges import alpaca, cloudwatcher
from satlock_hil.devices.cloudwatcher import CloudWatcher
from satlock_hil.devices.serial_lines import open_pty
from stations.equipment import assert_routed_around, first_reading, free_port

USUAL = alpaca.AlpacaSettings(0, 0, 100, 62.5, -25, 300)
SAFETY, SKY = "safetymonitor/0/", "observingconditions/0/"
AGE = SKY + "timesincelastupdate:"
FINE = {
    SAFETY + "connected": True, SAFETY + "issafe": True, SKY + "connected": True,
    SKY + "cloudcover": 10, SKY + "skytemperature": -25.0, SKY + "temperature": 10.0,
    AGE + "CloudCover": 2, AGE + "SkyTemperature": 2, AGE + "Temperature": 2,
}  # fmt: skip
ABSENT = b'{"ErrorNumber": 1024, "ErrorMessage": "not implemented"}'
NO_COVER = {SKY + "cloudcover": ABSENT}
ANY_AGE = AGE.removesuffix(":")
NO_AGE = {AGE + "CloudCover": ABSENT, ANY_AGE: ABSENT, SKY + "skytemperature": ABSENT}


class Devices(BaseHTTPRequestHandler):
    def do_GET(self):
        url = urlsplit(self.path)
        name = ":".join([url.path[8:], *parse_qs(url.query).get("SensorName", [])])
        self.server.asked.append(name)
        value = self.server.values.get(name)
        value = value() if callable(value) else value
        self.send_response(302 if value == "redirect" else 200)
        self.send_header("Location", f"/api/v1/{SKY}connected")
        self.end_headers()
        if not isinstance(value, bytes):
            value = json.dumps({"Value": value, "ErrorNumber": 0}).encode()
        self.wfile.write(value)

    def log_message(self, *_):
        pass


@pytest.fixture
def devices():
    with HTTPServer(("127.0.0.1", 0), Devices) as server:
        server.values, server.asked = dict(FINE), []
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


def alpaca_reading(url, **changes):
    server, settings = alpaca.AlpacaServer(url), replace(USUAL, **changes)
    return first_reading(lambda sky, stop: alpaca.bridge_alpaca(server, settings, sky, 0, stop))


@pytest.mark.parametrize(
    ("values", "settings", "clear"),
    [
        ({}, {}, True),
        ({SAFETY + "issafe": False}, {}, False),
        ({SAFETY + "issafe": "False"}, {}, False),
        ({SAFETY + "issafe": b'{"Value": true, "ErrorNumber": 1031}'}, {}, False),
        ({SAFETY + "issafe": b"<html>"}, {}, False),
        ({SAFETY + "issafe": b"[true]"}, {}, False),
        ({SAFETY + "connected": False}, {}, False),
        ({SAFETY + "connected": False}, {"safety": None}, True),
        ({SKY + "connected": False}, {}, False),
        ({SKY + "connected": False}, {"conditions": None}, True),
        ({SKY + "cloudcover": 62.5}, {}, False),
        ({SKY + "cloudcover": 0.8}, {}, True),
        ({SKY + "cloudcover": 0.8}, {"overcast": 1}, False),
        ({SKY + "cloudcover": 0.5}, {"overcast": 1}, True),
        ({SKY + "cloudcover": -1}, {}, False),
        ({SKY + "cloudcover": float("nan")}, {}, False),
        ({SKY + "cloudcover": False}, {}, False),
        ({SKY + "cloudcover": b'{"ErrorNumber": 1280}'}, {}, False),
        ({AGE + "CloudCover": 301}, {}, False),
        ({AGE + "CloudCover": -1}, {}, False),
        ({AGE + "CloudCover": None}, {}, False),
        (NO_AGE, {}, True),
        (NO_AGE | {SKY + "cloudcover": 90}, {}, False),
        (NO_AGE | {ANY_AGE: 2}, {}, True),
        (NO_AGE | {ANY_AGE: 301}, {}, False),
        (NO_COVER, {}, True),
        (NO_COVER | {SKY + "skytemperature": -10}, {}, False),
        (NO_COVER | {SKY + "skytemperature": -999}, {}, False),
        (NO_COVER | {AGE + "Temperature": 301}, {}, False),
    ],
)
def test_only_a_safe_fresh_and_cloudless_reading_is_clear(devices, values, settings, clear):
    devices.values |= values
    assert alpaca_reading(devices.url, **settings) is clear


@pytest.mark.parametrize(
    ("values", "words"),
    [
        (NO_AGE, "no TimeSinceLastUpdate, so a CloudCover that is stuck"),
        ({AGE + "CloudCover": -1}, "the age of CloudCover is unknown"),
        (NO_COVER | {AGE + "Temperature": None}, "the age of Temperature is unknown"),
        (NO_COVER | {SKY + "temperature": ABSENT}, f"no CloudCover, and {SKY}temperature gave"),
    ],
)
def test_the_log_names_the_sensor_at_fault(devices, caplog, values, words):
    devices.values |= values
    alpaca_reading(devices.url)
    assert words in caplog.text


def test_a_slow_reply_is_awaited_and_what_was_read_before_it_is_not_taken_as_fresh(
    devices, monkeypatch
):
    def after(seconds, changes):
        def reply():
            threading.Event().wait(seconds)
            devices.values |= changes
            return 2

        return reply

    devices.values[AGE + "CloudCover"] = after(2.2, {})
    assert alpaca_reading(devices.url) is True
    monkeypatch.setattr(alpaca, "_SAFETY_HOLDS_S", 0.1)
    devices.values[AGE + "CloudCover"] = after(0.2, {})
    assert alpaca_reading(devices.url, max_age_s=2.1) is False
    devices.values[AGE + "CloudCover"] = after(0.2, {SAFETY + "issafe": False})
    assert alpaca_reading(devices.url) is False


def test_an_absent_server_is_blocked_and_no_proxy_or_redirect_is_used(devices, monkeypatch):
    monkeypatch.setenv("http_proxy", devices.url)
    monkeypatch.setenv("no_proxy", "")
    assert alpaca_reading(f"http://127.0.0.1:{free_port()}") is False
    assert devices.asked == []
    devices.values[SAFETY + "issafe"] = "redirect"
    assert alpaca_reading(devices.url) is False
    assert devices.asked == [SAFETY + "connected", SAFETY + "issafe"]


def test_a_device_whose_reply_never_ends_is_blocked(devices, monkeypatch, caplog):
    def trickle(call):
        with contextlib.suppress(OSError):
            while not threading.Event().wait(0.01):
                call.wfile.write(b"H")

    monkeypatch.setattr(Devices, "do_GET", trickle)
    monkeypatch.setattr(alpaca, "_REPLY_S", 0.1)
    assert alpaca_reading(devices.url) is False
    assert "took more than" in caplog.text


def test_a_real_controller_routes_around_an_unsafe_station(devices, tmp_path):
    def setting(name, value):
        return lambda: devices.values.update({name: value})

    devices.values[SAFETY + "connected"] = False
    changes = [
        (setting(SAFETY + "connected", True), "A is clear", "A-B"),
        (setting(SAFETY + "issafe", False), "A is blocked", "B-C"),
        (setting(SAFETY + "issafe", True), "A is clear", "A-B"),
        (setting(AGE + "CloudCover", 999), "more than 300 s old", "B-C"),
    ]
    assert_routed_around(tmp_path, ["alpaca", "--url", devices.url], changes)


def test_the_rain_threshold_is_a_setting():
    sensor, pending = CloudWatcher(), []  # its rain sensor reads 2800
    port = SimpleNamespace(
        in_waiting=0,
        read=lambda size: b"",
        write=lambda data: pending.append(sensor.feed(data)),
        read_until=lambda *_: pending.pop(),
    )
    assert [cloudwatcher.is_clear(port, -25, dry) for dry in (2799, 2800)] == [True, False]


def test_a_mute_or_unplugged_cloudwatcher_is_blocked(tmp_path):
    def reading(path):
        return first_reading(
            lambda sky, stop: cloudwatcher.bridge_cloudwatcher(path, sky, 0, -25, 2200, stop)
        )

    with contextlib.ExitStack() as stack:
        assert reading(open_pty(stack).path) is False
    assert reading(str(tmp_path / "unplugged")) is False


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("cloudwatcher --port p", "needs --station"),
        ("terminal --port p --station A", "takes no --station"),
        ("alpaca --station A", "needs --url"),
        ("alpaca --station A --url 127.0.0.1:1", "should look like"),
        ("alpaca --station A --url none --clear-below nan", "must be a number"),
        ("indi-weather --station A", "needs --weather"),
        ("indi --station A --mount M --ignore WEATHER_RAIN", "takes no --ignore"),
        ("alpaca --station A --url none --server-name kme", "takes no --server-name"),
        ("indi --station A --mount M --mount M", "given twice"),
        ("indi --station A --mount M --server 127.0.0.1:port", "should look like"),
    ],
)
def test_wrong_flags_are_named(cli, tmp_path, arguments, complaint):
    ended = cli("bridge", *arguments.split(), "--to", f"ipc://{tmp_path}/none")
    assert ended.code == 2 and complaint in ended.err
