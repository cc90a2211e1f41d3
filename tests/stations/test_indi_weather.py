"""The INDI weather bridge against Debian's weather simulator and its CloudWatcher driver."""

import contextlib
import re
import signal
import socket
from dataclasses import replace

import pytest

from satlock_controller.bridges.indi_client import DeviceFault
from satlock_controller.bridges.indi_weather import (
    WeatherDevices,
    WeatherSettings,
    bridge_indi_weather,
)
from satlock_hil.devices.cloudwatcher import CloudWatcher
from stations.equipment import assert_routed_around, first_reading
from stations.indi_relay import Relay, on_pty
from support import wait_for

AAG = "AAG Cloud Watcher NG"
USUAL = WeatherSettings(["W"], [], 62.5, -25, 2200, 300)


@pytest.fixture
def stack():
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.fixture
def simulator(stack, tmp_path):
    return Relay(stack, tmp_path, "indi_simulator_weather", ["W"])


def reading(relay, **changes):
    return contextlib.closing(WeatherDevices(relay.address, replace(USUAL, **changes)))


def verdict(devices):
    try:
        return devices.obstacle() or "clear"
    except DeviceFault as fault:
        return f"fault: {fault}"


def becomes(devices, words):
    wait_for(lambda: words in verdict(devices))


def refresh(relay, device="W", **weather):
    if weather:
        relay.set("Number", device, "WEATHER_CONTROL", **weather)
    relay.set("Switch", device, "WEATHER_REFRESH", REFRESH="On")


def test_a_real_controller_routes_around_rain_and_the_bridge_commands_nothing(simulator, tmp_path):
    def disconnect():
        simulator.set("Switch", "W", "CONNECTION", DISCONNECT="On")

    changes = [
        (lambda: wait_for(lambda: simulator.asked) and simulator.connect("W"), "A is clear", "A-B"),
        (lambda: refresh(simulator, Precip=10), "WEATHER_RAIN_HOUR as Alert", "B-C"),
        (lambda: refresh(simulator, Precip=0), "A is clear", "A-B"),
        (disconnect, "W is not connected", "B-C"),
    ]
    arguments = ["indi-weather", "--server", simulator.server, "--weather", "W"]
    assert_routed_around(tmp_path, arguments, changes)
    assert set(re.findall(r"<(\w+)", simulator.asked)) == {"getProperties"}


def test_a_warning_blocks_and_an_override_does_not_make_rain_clear(simulator, caplog):
    simulator.connect("W")
    with reading(simulator) as devices:
        becomes(devices, "clear")
        assert "no device gives a measure of cloud" in caplog.text
        refresh(simulator, Wind=19)
        becomes(devices, "WEATHER_WIND_SPEED as Busy")
        refresh(simulator, Wind=0, Precip=10)
        simulator.set("Switch", "W", "WEATHER_OVERRIDE", OVERRIDE="On")
        wait_for(lambda: "override is enabled" in simulator.said)
    with reading(simulator) as devices:
        becomes(devices, "W shows WEATHER_RAIN_HOUR as Alert")


def test_a_reading_is_not_clear_unless_it_is_known_to_be_fresh(simulator):
    simulator.connect("W")
    with reading(simulator, max_age_s=1.5) as devices:  # the driver's period is 60 s
        becomes(devices, "no reading known to be under 1.5 s old")
        wait_for(lambda: refresh(simulator) or verdict(devices) == "clear")
        simulator.drivers[0].send_signal(signal.SIGSTOP)
        becomes(devices, "no reading known")
    simulator.drivers[0].send_signal(signal.SIGCONT)
    simulator.set("Number", "W", "WEATHER_UPDATE", PERIOD=0)
    wait_for(lambda: "disabled" in simulator.said)
    with reading(simulator) as devices:
        becomes(devices, "no reading known")


def test_a_missing_device_or_server_is_blocked_and_a_cut_connection_is_made_again(simulator):
    simulator.connect("W")
    with reading(simulator, devices=["W", "roof"]) as devices:
        becomes(devices, "fault: the INDI server has shown no device named 'roof'")
    with reading(simulator) as devices:
        becomes(devices, "clear")
        simulator.cut()
        becomes(devices, "is lost")
        becomes(devices, "clear")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        absent = WeatherDevices(closed.getsockname(), USUAL)
        assert first_reading(lambda sky, stop: bridge_indi_weather(absent, sky, 0, stop)) is False


@pytest.mark.parametrize(("cover", "words"), [(62, "clear"), (63, "cloud"), ("nan", "fault")])
def test_cloud_cover_is_read_where_a_driver_gives_it(simulator, cover, words):
    """Only a driver that needs the internet gives it, so it is written into the simulator's."""
    simulator.rewrite = lambda text: re.sub(
        r"WEATHER_WIND_GUST(.[^>]*>)[^<]*(</\w+Number>)",
        rf"WEATHER_CLOUD_COVER\g<1>{cover}\2",
        text,
    )
    simulator.connect("W")
    with reading(simulator) as devices:
        wait_for(lambda: "shown no" not in verdict(devices))
        assert words in verdict(devices)


def test_a_cloudwatcher_is_read_through_its_own_driver(stack, tmp_path):
    unit, relay = CloudWatcher(), Relay(stack, tmp_path, "indi_aagcloudwatcher_ng", [AAG])
    assert relay.connect(AAG, on_pty(stack, unit))
    with reading(relay, devices=[AAG]) as devices:  # the driver's own limits call a clear sky bad
        becomes(devices, "WEATHER_BRIGHTNESS as Alert, WEATHER_CLOUD as Alert")
    settings = {"devices": [AAG], "ignored_lights": ["WEATHER_BRIGHTNESS", "WEATHER_CLOUD"]}
    with reading(relay, **settings, dry_above=2800) as devices:
        becomes(devices, "is wet")
    with reading(relay, **settings) as devices:
        for unit.clear, words in [(True, "clear"), (False, "sees cloud"), (True, "clear")]:
            refresh(relay, AAG)
            becomes(devices, words)
        unit.silent = True
        refresh(relay, AAG)
        becomes(devices, "readings in the state 'Alert'")
