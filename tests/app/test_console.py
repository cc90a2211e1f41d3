"""The console in Chromium and under Prometheus, watching a service behind a real socket."""

import json
import re
import subprocess
import urllib.error
import urllib.request
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from skyfield.api import EarthSatellite, load, wgs84

import satlock
from controller.key_rig import Rig, Terminal, plan_with
from satlock.console import poller
from satlock.console.metrics import exposition
from satlock.console.server import serving
from satlock.console.view import render
from satlock.results.picture import Picture
from satlock.results.reports.world_map import WorldMap, ground_track
from satlock_controller.service import status as status_module
from satlock_controller.service.access import Sender, authorise
from satlock_controller.service.settings import Settings
from satlock_core.mission.geometry import Geometry, Site
from satlock_core.plan.plan_file import encode_plan
from satlock_core.wire import messages as m
from satlock_core.wire.client import ask_status, send_upload
from satlock_world.orbits.designed import walker
from served import served
from support import START_MS, program, wait_for
from talking import STEADY, at, fly, report, say, with_use

ROOT = Path(__file__).parents[2]
RULES = ROOT / "app/deploy/alerts.yml"
RULE_CASES = Path(__file__).with_name("alert_cases.yml")
SERIES = r"satlock_\w+(?:\{.*?\})?"
TLE = walker("53:1/1/0", 500, START_MS)[0].tle()
ODD = '<script>alert("é\\")</script>'
SITES = Site(48.0, 16.0, 0.0), Site(40.0, -4.0, 0.0), Site(52.0, 0.0, 0.0)
PLAN = replace(
    STEADY,
    mission=replace(
        STEADY.mission, name=ODD, stations=("A", "B", ODD), geometry=Geometry(SITES, (TLE,) * 3)
    ),
)
STATIONS = PLAN.mission.stations


@pytest.fixture
def watched(tmp_path, monkeypatch):
    """Yield a console's URL, a wire to its controller, and an event set while that answers."""
    monkeypatch.setattr("satlock.console.server.TIMEOUT_S", 1.0)
    with served(Settings(tmp_path / "state", "greedy", clock="bench")) as controller:
        address, wire, answering = controller
        send_upload(wire, encode_plan(PLAN))
        say(wire, m.Tick(time_ms=at(-1)))
        fly(wire, 0, STATIONS, STATIONS)
        with serving(address, "127.0.0.1:0") as url:
            yield url, wire, answering


@pytest.fixture
def troubled(start, tmp_path):
    """A snapshot with a delivery that has arrived, one that waits, doubted key and a notice."""
    plan = plan_with((7, "A-B", 200), (9, "B-C", 400))
    flight = Rig(start(plan, policy="plan", state=tmp_path / "troubled"), Terminal())
    flight.fly_to(8)
    flight.away = {"C"}
    flight.fly_to(16)
    flight.terminal.lose("A")
    flight.talk(flight.terminal.inventory(0), report(12, "A", relay="stored"))
    watcher = poller.Poller(flight.controller, "ipc://first")
    watcher.poll()
    return on_board(watcher.latest, "S0")


def on_board(snapshot, satellite, **changes):
    status = snapshot.status.model_copy(update={"satellite": satellite})
    return replace(snapshot, status=status, **changes)


def section(page, name):
    """Return the text of one part of the page, with single spaces."""
    html = re.search(rf'(?s)<section id="{name}".*?</section>', page)[0]
    return " ".join(re.sub("<.*?>", " ", html).split())


def get(url, **headers):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(urllib.request.Request(url, headers=headers)) as reply:
        return reply.read().decode()


def promtool(*arguments, text=None):
    line = [program("promtool"), *arguments]
    result = subprocess.run(line, input=text, text=True, capture_output=True)
    assert result.returncode == 0, result.stdout + result.stderr


def test_cloud_an_alarm_and_a_stopped_controller_appear_without_a_reload(watched):
    from playwright.sync_api import sync_playwright

    url, wire, answering = watched
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"))
        pages = [browser.new_page(viewport={"width": w, "height": 800}) for w in (360, 1280)]
        events, asked = [], []
        for page in pages:
            for kind in ("console", "pageerror", "dialog"):
                page.on(kind, lambda event: events.append(event))
            page.on("request", lambda request: asked.append(request.url))
            page.goto(url)

        def shows(selector, absent):
            for page in pages:
                page.wait_for_selector(selector, state="attached")
                assert page.locator(absent).count() == 0
                width = page.evaluate("document.documentElement.scrollWidth")
                assert width <= page.viewport_size["width"]

        shows("#mode.running", ".cloud, .raised, .stale, body script")
        shows(".map .link", ".station.unknown")
        assert pages[0].inner_text("h1") == ODD
        assert ODD in pages[0].inner_text("#stations")
        fly(wire, 1, STATIONS[:2], STATIONS)
        shows("main:has(.map .cloud):has(td.cloud)", ".raised")
        fly(wire, 2, STATIONS, STATIONS[:2])
        shows("#alarms.raised:has-text('stale-sky')", "body script")
        assert ODD in pages[1].inner_text("#alarms")
        answering.clear()
        shows(".stale #trouble:has-text('no answer')", "#lost:visible")
        assert "grayscale" in pages[0].evaluate(
            "getComputedStyle(document.querySelector('main')).filter"
        )
        answering.set()
        shows("body:not(.stale) main", "#trouble")
        assert events == []
        assert asked.count(url) == len(pages)
        assert all(one.startswith(url) for one in asked)
        browser.close()


def test_prometheus_scrapes_metrics_that_promtool_passes(watched, write, tmp_path):
    url = watched[0]
    wait_for(lambda: "satlock_up 1" in get(url + "metrics"))
    promtool("check", "metrics", text=get(url + "metrics"))
    job = {"job_name": "satlock", "static_configs": [{"targets": [url.split("/")[2]]}]}
    config = {"global": {"scrape_interval": "1s"}, "scrape_configs": [job]}
    log = tmp_path / "prometheus.log"
    line = [
        program("prometheus"),
        f"--config.file={write('p.yml', json.dumps(config | {'rule_files': [str(RULES)]}))}",
        f"--storage.tsdb.path={tmp_path / 'series'}",
        "--web.listen-address=127.0.0.1:0",
    ]
    with log.open("w") as file, subprocess.Popen(line, stderr=file) as process:
        try:
            wait_for(lambda: "ready to receive" in log.read_text())
            address = wait_for(lambda: re.search(r'on" address=(\S+)', log.read_text()))[1]
            query = f"http://{address}/api/v1/query?query=satlock_sky_clear"
            series = wait_for(lambda: json.loads(get(query))["data"]["result"])
        finally:
            process.kill()
    assert {s["metric"]["station"]: s["value"][1] for s in series} == dict.fromkeys(STATIONS, "1")
    with pytest.raises(urllib.error.HTTPError, match="403"):
        get(url, Host="example.invalid")


def test_each_example_rule_fires_when_it_should_and_only_then():
    promtool("check", "rules", RULES)
    promtool("test", "rules", RULE_CASES)
    rules, cases = set(re.findall(r"alert: (\w+)", RULES.read_text())), RULE_CASES.read_text()
    assert set(re.findall(r"- alertname: (\w+)\n.*\n *exp_alerts", cases)) == rules
    assert set(re.findall(r"\{alertname: (\w+)", cases)) == rules


def test_the_series_that_the_rules_and_their_cases_name_are_really_served(start, troubled):
    controller = start(with_use(STEADY, 1000.0, 0.0), policy="greedy")
    fly(controller, 0, read="AB")
    watcher = poller.Poller(controller)
    watcher.poll()
    lines = (exposition(watcher.latest) + exposition(troubled)).splitlines()
    exposed = {line.rpartition(" ")[0] for line in lines}
    tested = set(re.findall(SERIES, RULE_CASES.read_text()))
    assert tested <= exposed
    named = set(re.findall(SERIES, RULES.read_text()))
    assert named <= tested | {series.partition("{")[0] for series in tested}
    silent = exposition(replace(watcher.latest, trouble="no answer"))
    assert "satlock_up 0" in silent
    assert "satlock_mode" not in silent


def test_outcomes_pools_deliveries_and_devices_are_on_the_page_and_in_the_metrics(troubled):
    page, metrics = render(troubled), exposition(troubled)
    assert "S0 to C 18 min ago 1.00 kbit 1.00 kbit 1.0% as expected" in section(page, "recent")
    assert "Paired S0 A 1.80 kbit 1.80 kbit – 200 bit" in section(page, "pools")
    assert "S0 2 B-C 400 bit paired 12 min old C" in section(page, "deliveries")
    assert "200 bit arrived" in section(page, "key")
    devices = section(page, "devices")
    assert "S0 differs from the ledger" in devices and "C keeps key waiting" in devices
    assert "S1 silent, no deliveries" in devices
    promtool("check", "metrics", text=metrics)
    for sample in (
        'arrived_bytes_total{demand="A-B"} 25.0',
        "on_its_way_bytes 50.0",
        'delivery_wait_seconds{waits_for="C"} 720.0',
        'pool_doubted_bytes{satellite="S0",station="A"} 225.0',
        'device_trouble{kind="station",name="C"} 1.0',
        'device_trouble{kind="station",name="B"} 0.0',
        'takes_deliveries{kind="terminal",name="S0"} 1.0',
    ):
        assert f"satlock_{sample}\n" in metrics


def test_a_fleets_page_keeps_a_satellite_that_is_out_of_reach_and_gives_its_age(troubled):
    away = {"address": "ipc://away", "trouble": "no answer", "heard_s": troubled.heard_s - 7200}
    never = poller.Snapshot(address="ipc://never")
    twin = replace(troubled, address="ipc://twin")
    fleet = poller.without_repeats([troubled, on_board(troubled, ODD, **away), never, twin])
    page, metrics = render(*fleet), exposition(*fleet)
    listed = section(page, "controllers")
    assert re.search(r"S0 ipc://first degraded \w+ live .* ipc://away degraded \w+ 2 h old", listed)
    assert "ipc://never – – none: waiting" in listed
    assert "ipc://twin – – none: left out, since ipc://first is on board S0 too" in listed
    assert "400 bit arrived" in section(page, "key")
    assert 'id="trouble"' not in page and "<script>" not in page
    assert 'id="trouble"' in render(*(replace(one, trouble="no answer") for one in fleet))
    promtool("check", "metrics", text=metrics)
    assert 'satlock_up{controller="ipc://away"} 0.0' in metrics
    assert 'satlock_alarm{controller="ipc://away",alarm="pool-mismatch"} 1.0' in metrics


def test_a_sensor_is_not_silent_if_another_satellite_has_heard_it_since(start):
    idle = ask_status(start())

    def answer(time_ms, read_ms, alarms):
        status = idle.model_copy(update={"time_ms": time_ms, "alarms": alarms})
        return status, m.Overview(stations=("A",), sky={"A": (read_ms, True)})

    def health(*other):
        answers = {"old": answer(5000, 10, {"stale-sky": ("A",)}), "new": answer(*other, {})}
        return [one.health for one in Picture.of(answers).devices]

    assert health(9000, 4000) == ["silent"]
    assert health(9000, 8000) == ["well"]
    assert health(900_000, 8000) == ["quiet"]


def test_an_alarm_marks_the_device_that_it_names_and_none_with_a_shorter_name(start):
    alarms = {"unanswered-claim": ("Graz",), "stalled-delivery": ("San Remo takes no deliveries",)}
    status = ask_status(start()).model_copy(update={"alarms": alarms})
    devices = tuple(
        m.Device(kind="station", name=name, heard_ms=None, takes_deliveries=False)
        for name in ("Graz", "San", "San Remo")
    )
    picture = Picture.of({"": (status, m.Overview(devices=devices))})
    assert [one.health for one in picture.devices] == [
        "answers no claims",
        "not heard",
        "keeps key waiting",
    ]


@pytest.mark.parametrize(("unheard_ms", "health"), [(500, "well"), (20_000, "silent")])
def test_a_silent_telescope_is_blamed_on_its_station_process_if_that_is_silent_too(
    start, unheard_ms, health
):
    status = ask_status(start()).model_copy(update={"alarms": {"silent-station": ("Graz",)}})
    devices = tuple(
        m.Device(kind=kind, name="Graz", heard_ms=status.time_ms - ms, takes_deliveries=True)
        for kind, ms in (("telescope", 20_000), ("station", unheard_ms))
    )
    picture = Picture.of({"": (status, m.Overview(devices=devices))})
    assert [one.health for one in picture.devices] == ["silent", health]


def test_stock_is_on_the_page_and_in_the_metrics(start):
    watcher = poller.Poller(start())
    watcher.poll()
    zeros = dict.fromkeys(m.StockStatus.model_fields, 0)
    stock = m.StockStatus(**zeros | {"demand": "A-B", "bits": 8000, "cover_days": 3.0})
    status = watcher.latest.status.model_copy(update={"stocks": (stock,)})
    snapshot = replace(watcher.latest, status=status)
    assert re.search("8.00 kbit.*3 days", render(snapshot))
    assert 'satlock_stock_bytes{demand="A-B"} 1000.0\n' in exposition(snapshot)
    assert 'satlock_stock_cover_seconds{demand="A-B"} 259200.0\n' in exposition(snapshot)


def test_the_page_says_what_is_next_what_is_wrong_and_what_is_out_of_service(start):
    controller = start(PLAN)
    fly(controller, 0, STATIONS, STATIONS[1:])
    say(controller, report(-3), m.Outage(name="S2", end_ms=at(30)))
    watcher = poller.Poller(controller)
    watcher.poll()
    text = re.sub("<.*?>", "", render(watcher.latest))
    assert re.search(r"Next planned: S0 to \w at \d\d:02:00, in 2 min", text)
    assert "stale-sky A sky sensor is not heard: A" in text
    assert text.count("that satellite had no order") == 1
    assert "S2 is out of service until 2027" in text


def test_the_page_lists_critical_alarms_first_and_shows_one_that_it_does_not_know(start):
    alarms = {"stale-sky": ("A",), "solar-storm": ("S1",), "ledger": ("cannot write",)}
    status = ask_status(start(PLAN)).model_copy(update={"alarms": alarms})
    page = render(poller.Snapshot(status, trouble=""))
    shown = re.findall(r'<p><b>(\S+)</b> .*: (.*) <span class="note">(\w+)', page)
    assert shown == [
        ("ledger", "cannot write", "critical"),
        ("solar-storm", "S1", "critical"),
        ("stale-sky", "A", "warning"),
    ]


def test_an_unexpected_error_in_a_poll_shows_as_trouble_and_passes(start, monkeypatch, caplog):
    watcher = poller.Poller(start())
    watcher.poll()
    with monkeypatch.context() as patch:
        patch.setattr(poller, "ask_status", lambda _: 1 / 0)
        watcher.poll()
        watcher.poll()
    assert "satlock_up 0.0" in exposition(watcher.latest)
    assert "ZeroDivisionError" in watcher.latest.trouble
    assert caplog.text.count("a poll failed") == 1
    watcher.poll()
    assert "satlock_up 1.0" in exposition(watcher.latest)


def test_an_overview_is_capped_and_sends_orbits_once(start, monkeypatch):
    monkeypatch.setattr(status_module, "MOST_LINKS", 3)
    monkeypatch.setattr(status_module, "MOST_SATELLITES", 2)
    authorise(Sender("observer"), m.OverviewRequest())
    controller = start(PLAN)
    fly(controller, 0, STATIONS, STATIONS)
    (first,) = say(controller, m.OverviewRequest())
    assert [(o.station, o.start_ms) for o in first.ordered] == [("A", at(0)), ("B", at(0))]
    assert [link.start_ms for link in first.planned] == [at(1), at(1), at(2)]
    assert first.tles == {"S0": TLE, "S1": TLE}
    (again,) = say(controller, m.OverviewRequest(known_plan=first.plan))
    assert again == first.model_copy(update={"sites": {}, "tles": {}})


def test_a_controller_that_knows_no_overview_is_asked_once(start):
    controller = start()

    class Older:
        def exchange(self, frames):
            unknown = isinstance(m.decode(frames[0]), m.OverviewRequest)
            refusal = m.Refused("malformed", "unknown type")
            if unknown:
                return [m.encode(controller.service.refuse(b"", refusal)[0][1])]
            return controller.exchange(frames)

    watcher = poller.Poller(Older())
    for _ in range(3):
        watcher.poll()
    assert watcher.latest.status.refusals == {"malformed": 1}
    assert "waiting" in render(watcher.latest)


def test_ground_tracks_agree_with_skyfield_and_break_at_the_date_line():
    times_ms = START_MS + 60_000.0 * np.arange(110)
    track = ground_track(TLE, times_ms)
    times = load.timescale().utc(
        1970, 1, 1 + START_MS // 86_400_000, 0, 0, times_ms / 1000 % 86_400
    )
    latitude, longitude = wgs84.latlon_of(EarthSatellite(*TLE.split("\n")).at(times))
    assert track == pytest.approx(np.stack([latitude.degrees, longitude.degrees], 1), abs=0.05)
    world = WorldMap({"west": (0, -170), "east": (0, 170)})
    world.add_track("S", track)
    lines = world.tracks[0][1].split("M")[1:]
    assert len(lines) > 1
    for line in lines:
        assert np.abs(np.diff([float(p.split(",")[0]) for p in line.split()])).max() < 30


def test_a_run_can_be_watched_and_its_report_has_the_map(tmp_path):
    seen = []

    def watch(task, done, total):
        if "watch at" in task and done == total:
            view = task.split()[-1] + "view"
            seen.append(wait_for(lambda: "satellite" in json.loads(get(view))["html"]))

    scenario = satlock.load_scenario("paper-high").changed(duration_s=1200)
    run = satlock.run(scenario, console=True, speed=1e6, out=tmp_path, progress=watch)
    assert seen
    assert run.summary()["passed"]
    report = (tmp_path / "report.html").read_text()
    assert report.count('class="station') == len(run.mission.stations)
    assert 'class="track"' in report


def test_a_run_on_board_is_watched_on_one_page():
    seen = []

    def watch(task, done, total):
        if "watch at" in task and not seen:
            view = task.split()[-1] + "view"
            seen.append(
                wait_for(lambda: json.loads(get(view))["html"].count('<td title="">live') == 3)
            )

    scenario = satlock.load_scenario(ROOT / "tests/cases/convoy.toml").changed(duration_s=300)
    flags = {"onboard": True, "console": True, "speed": 1e6, "policy": "plan", "gap": 0.5}
    assert satlock.run(scenario, **flags, progress=watch).verdict.passed
    assert seen


@pytest.mark.parametrize("listen", ["8080", "127.0.0.1:", "127.0.0.1:99999"])
def test_a_bad_address_to_listen_on_is_explained(listen, tmp_path):
    with (
        pytest.raises(satlock.InputError, match="HOST:PORT"),
        serving(f"ipc://{tmp_path}/none", listen),
    ):
        pass
