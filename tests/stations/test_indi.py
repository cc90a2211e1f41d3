"""The INDI bridge against Debian's 10micron driver, in simulation.

indiserver listens on every address, so the drivers run behind a relay on loopback instead.
"""

import contextlib
import re
import select
import socket
import subprocess
import threading
from dataclasses import replace

import pytest

import satlock
from satlock.flights.controller_process import ControllerProcess
from satlock_controller.bridges.indi import Mounts
from satlock_controller.service.settings import Settings
from satlock_core.errors import SatlockError
from satlock_core.plan.plan_file import encode_plan
from satlock_core.times import iso, now_ms
from satlock_core.wire import messages as m
from satlock_core.wire.client import Connection, send_upload
from stations.equipment import bridge, evening_plan
from support import START_MS, program, wait_for
from talking import say

TLE = (
    "1 41731U 16051A   16354.50000000  .00000384  00000-0  18802-4 0  9991\n"
    "2 41731  97.3698 268.1064 0013349 175.8929 309.0190 15.23916091 19160"
)
SWITCH = (
    '<newSwitchVector device="{}" name="{}"><oneSwitch name="{}">On</oneSwitch></newSwitchVector>\n'
)
UPDATE = re.compile(r"<set\w+\s+device='(\w+)'\s+name='(SAT_\w+)'\s+state='Ok'.*?>(.*?)</set", re.S)


class Relay:
    def __init__(self, stack, home, devices):
        self.said, self.refusing, self._client, self._drivers = "", None, None, []
        self._listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        self.address = self._listener.getsockname()
        for device in devices:
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
            environment = {"HOME": str(home), "INDIDEV": device}
            driver = subprocess.Popen([program("indi_lx200_10micron")], env=environment, **pipes)
            stack.enter_context(driver)
            stack.callback(driver.kill)
            self._drivers.append(driver)
        self.tell('<getProperties version="1.7"/>\n')
        for device in devices:
            self.tell(SWITCH.format(device, "SIMULATION", "ENABLE"))
            self.tell(SWITCH.format(device, "CONNECTION", "CONNECT"))
        self._stop = threading.Event()
        thread = threading.Thread(target=self._serve)
        thread.start()
        stack.callback(thread.join)
        stack.callback(self._stop.set)
        wait_for(lambda: self.said.count("name='SAT_TRACKING_STAT'") >= len(devices))

    def tell(self, text):
        for driver in self._drivers:
            driver.stdin.write(text.encode())

    def cut(self):
        self._client.shutdown(socket.SHUT_RDWR)

    def accepted(self, device="M"):
        """Return what the driver confirmed: a satellite's name, a window, or a switch."""
        return [
            re.search(r"'(\w+)'>\s*On", body)[1]
            if name == "SAT_TRACKING_STAT"
            else " ".join(text.strip() for text in re.findall(r"'>([^<]+)", body))
            for whose, name, body in UPDATE.findall(self.said)
            if whose == device
        ]

    def _serve(self):
        partial = {driver.stdout: b"" for driver in self._drivers}
        while not self._stop.is_set():
            sources = [self._client or self._listener, *partial]
            for source in select.select(sources, [], [], 0.02)[0]:
                with contextlib.suppress(ConnectionError):
                    if source is self._listener:
                        self._client = source.accept()[0]
                    elif source in partial:
                        data = partial[source] + source.read(65_536)
                        whole = re.match(rb"(?s)(.*(Vector>|/>))?", data)[0]
                        partial[source] = data[len(whole) :]
                        self._pass_on(whole.decode())
                    else:
                        self._take_from_client()
        if self._client:
            self._client.close()

    def _take_from_client(self):
        data = b""
        with contextlib.suppress(ConnectionError):
            data = self._client.recv(65_536)
        self.tell(data.decode())
        if not data:
            self._client.close()
            self._client = None

    def _pass_on(self, text):
        if self.refusing:
            text = re.sub(rf"(name='{self.refusing}'\s+state=)'Ok'", r"\1'Alert'", text)
        self.said += text
        if self._client:
            self._client.sendall(text.encode())


@pytest.fixture
def serve(tmp_path):
    with contextlib.ExitStack() as stack:
        yield lambda *devices: Relay(stack, tmp_path, devices)


def contact(name, start_s, end_s, tle=TLE):
    times = {"start_ms": START_MS + 1000 * start_s, "end_ms": START_MS + 1000 * end_s}
    return m.Contact(order=name, satellite=name, station="A", setup_ms=0, tle=tle, **times)


def window(start_s, end_s):
    return " ".join(iso(START_MS + 1000 * s)[:-1] for s in (start_s, end_s))


def settle(mounts, time_s, *contacts, able=True):
    wait_for(lambda: mounts.follow(contacts, START_MS + 1000 * time_s) or mounts.able == able)


def test_a_contact_is_loaded_ahead_tracked_from_its_start_extended_and_halted_when_cut(serve):
    relay = serve("M")
    with contextlib.closing(Mounts(relay.address, ["M"])) as mounts:
        settle(mounts, 0, contact("Q#1", 100, 190))
        assert relay.accepted() == []
        settle(mounts, 99, contact("Q#1", 100, 190))
        assert relay.accepted() == ["Q-1", window(100, 221)]
        assert f"Q-1\n{TLE}" in relay.said  # it logs the whole text
        settle(mounts, 100, contact("Q#1", 100, 190))
        settle(mounts, 110, contact("Q#1", 100, 210))
        assert relay.accepted()[2:] == ["SAT_TRACK"]
        settle(mounts, 120, contact("Q#1", 100, 230))
        assert relay.accepted()[3:] == [window(100, 281), "SAT_TRACK"]
        settle(mounts, 150, contact("Q#1", 100, 150))
        assert relay.accepted()[5:] == ["SAT_HALT"]


def test_each_mount_keeps_one_contact_and_what_is_left_unserved_is_said(serve, caplog):
    relay = serve("M", "N")
    a, b, c = contact("a", 0, 60), contact("b", 10, 120), contact("c", 50, 180)
    with contextlib.closing(Mounts(relay.address, ["M", "N"])) as mounts:
        settle(mounts, 55, a, b, c, contact("old", 0, 60, tle=""))
        assert "no mount is free for c" in caplog.text and "no orbit for old" in caplog.text
        settle(mounts, 60, b, c)
    assert relay.accepted("M") == [
        *("a", window(0, 61), "SAT_TRACK", "SAT_HALT"),
        *("c", window(50, 231), "SAT_TRACK", "SAT_HALT"),
    ]
    assert relay.accepted("N") == ["b", window(10, 131), "SAT_TRACK", "SAT_HALT"]


def test_a_refusal_stops_the_hand_over_and_a_halt_outlasts_a_lost_server(serve, caplog):
    relay, a = serve("M"), contact("a", 0, 60)
    mounts = Mounts(relay.address, ["M"])
    settle(mounts, 0)
    relay.refusing = "SAT_PASS_WINDOW"
    settle(mounts, 0, a, able=False)
    assert "SAT_PASS_WINDOW in the state Alert" in caplog.text
    assert "SAT_TRACK" not in relay.accepted()
    relay.refusing = None
    settle(mounts, 1, a)
    relay.cut()
    settle(mounts, 2, a, able=False)
    assert relay.accepted()[-1] == "SAT_TRACK"
    settle(mounts, 3)
    assert relay.accepted()[-1] == "SAT_HALT"
    settle(mounts, 4, a)
    relay.refusing = "SAT_TRACKING_STAT"
    with pytest.raises(SatlockError, match="M may still be tracking"):
        mounts.close()


def ready(mission, time_ms, *stations):
    readings = [m.SkyReading(station=name, clear=True) for name in mission.stations]
    heartbeat = m.Heartbeat(satellites=mission.satellites, timelines=True, stations=stations)
    return *readings, heartbeat, m.Tick(time_ms=time_ms)


@pytest.mark.parametrize("with_orbits", [True, False])
def test_elements_go_to_stations_only(in_memory, with_orbits):
    plan, controller = evening_plan(), in_memory(policy="plan")
    mission = plan.mission if with_orbits else replace(plan.mission, geometry=None)
    send_upload(controller, encode_plan(replace(plan, mission=mission)))
    say(controller, m.Tick(time_ms=mission.time_ms(-1)))
    heard = say(controller, *ready(mission, mission.start_ms, *mission.stations))
    sent = [(t.device, c) for t in heard if isinstance(t, m.Timeline) for c in t.contacts]
    assert {device for device, _ in sent} == {"station", "satellite"}
    for device, one in sent:
        tle = plan.mission.geometry.tles[mission.satellite_index[one.satellite]]
        assert one.tle == (tle if with_orbits and device == "station" else "")


def test_the_driver_takes_a_real_controllers_contact_and_its_halt_after_a_restart(serve, tmp_path):
    relay, log, plan = serve("M"), tmp_path / "bridge.log", evening_plan()
    satellite, station, start, _ = plan.schedule[0].tolist()
    name, settings = plan.mission.stations[station], Settings(tmp_path / "s", "plan", clock="bench")
    with ControllerProcess(settings) as controller, Connection(controller.address) as wire:
        plan = plan.moved(now_ms() // 1000 * 1000 - start * 10_000, 10_000)
        mission = plan.mission
        satlock.upload(plan, controller.address)
        say(wire, m.Tick(time_ms=mission.time_ms(-1)))
        for slot in range(start + 1):
            say(wire, *ready(mission, mission.time_ms(slot)))
        given = "--station", name, "--mount", "M", "--server", "{}:{}".format(*relay.address)
        with bridge(log, "indi", *given, "--to", controller.address):
            wait_for(lambda: "SAT_TRACK" in relay.accepted())
            whose, times, _ = relay.accepted()
            assert whose == mission.satellites[satellite] and mission.tles[whose] in relay.said
            assert times.startswith(iso(mission.time_ms(start))[:-1])
            controller.crash([], 0)
            assert relay.accepted()[-1] == "SAT_TRACK"
            wire.reset()
            say(wire, m.Outage(name=name), *ready(mission, mission.time_ms(start + 1)))
            wait_for(lambda: relay.accepted()[-1] == "SAT_HALT", 20)
            assert now_ms() < mission.time_ms(plan.schedule[0, 3])
