"""`satlock fetch` against a mock of both services. Every call names the mock for both."""

import base64
import contextlib
import json
import os
import re
import shlex
import socket
import ssl
import subprocess
import threading
import time
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qsl, urlsplit

import pytest

import satlock
from satlock.fetching import service
from support import program

KEY = "s3cret-key"
LOGIN = "Basic " + base64.b64encode(b"me:p@ss").decode()
NOT_UPDATED = "GP data has not updated since your last successful download"
SCENARIO = """
name = "mine"
start = 2020-01-01T00:00:00Z
duration_s = 172800
slot_s = 600
[constellation]
file = "orbits.tle"
select = ["41731", "IRIDIUM 1*"]
[[stations]]
name = "Graz"
latitude_deg = 47.0
longitude_deg = 15.5
forecast_file = "sky.json"
cloud_station = "1"
[[stations]]
name = "Madrid"
latitude_deg = 40.4
longitude_deg = 356.3
forecast_file = "sky.json"
cloud_station = "0"
[[demands]]
between = ["Graz", "Madrid"]
"""
TLE = """
1 25544U 98067A   08264.51782528 -.00002182  00000-0 -11606-4 0  2927
2 25544  51.6416 247.4627 0006703 130.5360 325.0288 15.72125391563537
"""


def forecast(query):
    """Return a forecast in which each place's cover, in percent, is its latitude."""
    midnight = datetime.now(UTC).replace(hour=0, minute=0)
    hours = range(24 * int(query["forecast_days"]))
    times = [f"{midnight + timedelta(hours=hour):%Y-%m-%dT%H:%M}" for hour in hours]
    places = [
        {
            "latitude": float(north),
            "longitude": float(east),
            "utc_offset_seconds": 0,
            "hourly_units": {"time": "iso8601", "cloud_cover": "%"},
            "hourly": {"time": times, "cloud_cover": [round(float(north))] * len(times)},
        }
        | ({"location_id": index} if index else {})
        for index, (north, east) in enumerate(
            zip(query["latitude"].split(","), query["longitude"].split(","), strict=True)
        )
    ]
    return json.dumps(places if len(places) > 1 else places[0])


def elements(query):
    number = int(query.get("CATNR", 100_001))
    angles = dict.fromkeys(("RA_OF_ASC_NODE", "ARG_OF_PERICENTER", "MEAN_ANOMALY"), 10)
    orbit = {"MEAN_MOTION": 15.2, "ECCENTRICITY": 0.001, "INCLINATION": 97.4} | angles
    name = "QSS" if "CATNR" in query else "IRIDIUM 106"
    epoch = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%S.%f}"
    return json.dumps([{"OBJECT_NAME": name, "NORAD_CAT_ID": number, "EPOCH": epoch} | orbit])


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        parts = urlsplit(self.path)
        name, query = parts.path[1:], dict(parse_qsl(parts.query))
        self.server.asked.append((name, query))
        self.server.seen.append((self.command, parts.netloc, self.headers["Proxy-Authorization"]))
        good = forecast if name == "forecast" else elements
        status, text = self.server.answers.get(name) or (200, good(query))
        self.send_response(status)
        self.send_header("Location", "/elsewhere")
        self.send_header("Content-Length", 10**6 if text in ("cut", "slow") else len(text))
        self.end_headers()
        try:
            self.wfile.write(text.encode())
            while text == "slow" and not self.server.over.wait(0.02):
                self.wfile.write(b" ")
        except ConnectionError:
            pass

    def do_CONNECT(self):
        """Play a proxy, and then the service at the far end of its tunnel."""
        self.server.seen.append((self.command, self.path, self.headers["Proxy-Authorization"]))
        status, text = self.server.answers.get("tunnel", (200, ""))
        self.send_response(status)
        self.flush_headers()
        with contextlib.suppress(OSError):
            while text == "slow" and not self.server.over.wait(0.02):
                self.wfile.write(b" ")
            self.end_headers()
            if (status, text) == (200, ""):
                with self.server.tls.wrap_socket(self.connection, server_side=True) as tunnel:
                    Handler(tunnel, self.client_address, self.server)

    def log_message(self, *_):
        pass


@pytest.fixture
def mock(cli, tmp_path):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.asked, server.answers, server.over = [], {}, threading.Event()
        server.seen = []
        url = f"http://127.0.0.1:{server.server_port}"

        def fetch(*flags, forecasts=f"{url}/forecast?apikey={KEY}", orbits=f"{url}/gp", group=""):
            server.asked.clear()
            server.seen.clear()
            urls = "--forecast-url", forecasts, "--elements-url", orbits + group
            result = cli("fetch", "mine.toml", *urls, "--cache", "cache", "--json", *flags)
            assert KEY not in result.out + result.err
            return result

        def age(hours):
            for path in (tmp_path / "cache").iterdir():
                os.utime(path, (time.time(), path.stat().st_mtime - hours * 3600))

        server.fetch, server.age = fetch, age
        server.count = lambda name: sum(asked == name for asked, _ in server.asked)
        server.files = lambda: {p.name: p.read_bytes() for p in tmp_path.iterdir() if p.is_file()}
        server.edit = lambda old, new: (tmp_path / "mine.toml").write_text(
            SCENARIO.replace(old, new)
        )
        server.edit("", "")
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.over.set()
        server.shutdown()


@pytest.fixture
def old(mock, tmp_path):
    """Leave the files of a fetch three hours ago, marked so that a rewrite shows."""
    assert mock.fetch().code == 0
    mock.age(3)
    for name in ("sky.json", "orbits.tle"):
        (tmp_path / name).write_text((tmp_path / name).read_text() + "\n\n")
    return mock.files()


def outcomes(result):
    assert result.code == 0, result.err
    return [row["outcome"] for row in result.json()]


def test_fetched_files_serve_a_plan_that_starts_now(mock, cli, tmp_path):
    assert outcomes(mock.fetch()) == ["fetched", "fetched"]
    (_, sky), *orbits = mock.asked
    assert (sky["longitude"], sky["apikey"]) == ("-3.7000,15.5000", KEY)
    assert [query for _, query in orbits] == [
        {"CATNR": "41731", "FORMAT": "JSON"},
        {"NAME": "IRIDIUM 1", "FORMAT": "JSON"},
    ]
    assert cli("plan", "mine.toml", "--start", "now", "-o", "next.plan").code == 0
    chance = satlock.load_plan(tmp_path / "next.plan").outlook.clear_chance
    assert chance[-1] == pytest.approx([0.53, 0.60], abs=0.005)
    assert not any(KEY in p.name + p.read_text() for p in (tmp_path / "cache").iterdir())


def test_the_cache_spares_each_service_for_its_own_time(mock):
    mock.fetch()
    assert (outcomes(mock.fetch()), mock.asked) == (["cached", "cached"], [])
    mock.age(1.5)
    assert (outcomes(mock.fetch()), mock.count("gp")) == (["fetched", "cached"], 0)
    mock.age(0.6)
    assert outcomes(mock.fetch()) == ["cached", "fetched"]


def test_a_damaged_cache_is_fetched_again(mock, tmp_path):
    mock.fetch()
    for path in (tmp_path / "cache").iterdir():
        path.write_bytes(b"[{\xff")
    assert outcomes(mock.fetch()) == ["fetched", "fetched"]


@pytest.mark.parametrize("name", ["forecast", "gp"])
@pytest.mark.parametrize(
    ("status", "text", "said"),
    [
        (400, '{"error":true,"reason":"Bad latitude"}', "Bad latitude"),
        (403, "Forbidden", "403: Forbidden"),
        (429, "Limit exceeded", "429: Limit"),
        (503, "Overloaded", "503: Overloaded"),
        (301, "", "never followed"),
        (200, "", "an empty reply"),
        (200, '[{"EPOCH": 1}]', "cannot be used"),
        (404, "No GP data found", "No GP data"),
        (200, "No GP data found", " at 127.0.0.1"),
    ],
)
def test_a_refusal_keeps_that_file_alone_and_is_not_retried(mock, old, name, status, text, said):
    mock.answers[name] = status, text
    result = mock.fetch()
    assert (result.code, mock.count(name), mock.count("elsewhere")) == (1, 1, 0)
    assert said in result.err
    failed, other = ("orbits.tle", "sky.json") if name == "gp" else ("sky.json", "orbits.tle")
    assert (mock.files()[failed], mock.files()[other] == old[other]) == (old[failed], False)
    mock.answers.clear()
    stopped = name == "gp" or status in (429, 503)
    assert (mock.fetch().code, bool(mock.count(name))) == (int(stopped), not stopped)
    mock.age(24)
    assert mock.fetch().code == int(name == "gp")
    assert mock.fetch("--resume").code == 0


@pytest.mark.parametrize("status", [200, 403])
def test_not_updated_keeps_what_is_there(mock, old, tmp_path, status):
    mock.answers["gp"] = status, NOT_UPDATED
    assert outcomes(mock.fetch())[1] == "not updated"
    assert json.loads(mock.files()["orbits.tle"]) == json.loads(old["orbits.tle"])
    assert (mock.fetch().code, mock.asked) == (0, [])
    assert outcomes(mock.fetch("--cache", "empty"))[1] == "not updated"
    (tmp_path / "orbits.tle").unlink()
    result = mock.fetch("--cache", "empty")
    assert (result.code, mock.asked, "two hours" in result.err) == (1, [], True)


@pytest.mark.parametrize(
    ("status", "text", "said"),
    [
        (200, "cut", "cut short"),
        (200, "slow", "within 0.5 s"),
        (200, "x" * 20_000, "exceeds"),
        (400, f"the key {KEY} is wrong", "[API key]"),
        (
            200,
            forecast({"latitude": "40.4,47", "longitude": "-3.7,15.5", "forecast_days": 1}),
            "is needed",
        ),
    ],
    ids=["cut", "slow", "large", "key", "short"],
)
def test_a_bad_forecast_replaces_nothing(mock, old, monkeypatch, status, text, said):
    monkeypatch.setattr(service, "DATA_FILE_BYTES", 19_999)
    mock.answers["forecast"] = status, text
    result = mock.fetch("--timeout", 0.5 if text == "slow" else 30)
    assert (result.code, mock.files()["sky.json"]) == (1, old["sky.json"])
    assert said in result.err


def test_a_dead_service_and_a_bad_url_are_named_without_the_key(mock):
    with socket.socket() as dead:
        dead.bind(("127.0.0.1", 0))
        result = mock.fetch(forecasts=f"http://127.0.0.1:{dead.getsockname()[1]}/?apikey={KEY}")
    assert (result.code, "refused" in result.err) == (1, True)
    assert mock.fetch(forecasts=f"http://127.0.0.1:port/?apikey={KEY}").code == 2


def test_elements_that_lack_a_selected_satellite_replace_nothing(mock, old):
    mock.answers["gp"] = 200, elements({"CATNR": 5})
    result = mock.fetch()
    assert (result.code, "41731" in result.err) == (1, True)
    assert mock.files()["orbits.tle"] == old["orbits.tle"]


@pytest.mark.parametrize(
    ("name", "text", "edit"),
    [
        ("orbits.tle", "CCSDS_OEM_VERS = 2.0\nMETA_START\n", ("", "")),
        ("orbits.tle", f'[constellation]\ntle = """{TLE}"""', ("", "")),
        ("sky.json", "time,cover\n2020-01-01T00:00Z,0.5\n", ("", "")),
        ("sky.json", None, ('"0"', '"0"\ncloud_file = "./sky.json"')),
        ("mine.toml", None, ("sky.json", "mine.toml")),
        ("mine.toml", None, ("orbits.tle", "mine.toml")),
    ],
)
def test_other_files_are_left_alone(mock, old, tmp_path, name, text, edit):
    mock.edit(*edit)
    if text:
        (tmp_path / name).write_text(text)
    before = mock.files()[name]
    with pytest.warns(satlock.SatlockWarning, match="left alone"):
        assert outcomes(mock.fetch()) == ["fetched"]
    assert mock.files()[name] == before


@pytest.mark.parametrize(
    ("edit", "said"),
    [
        (('cloud_station = "1"', 'cloud_station = "0"'), "share this forecast"),
        (("172800", "1382400"), "16 days"),
        (("select", "exclude"), "which satellites"),
        (("IRIDIUM 1*", "*"), "no name"),
        (('"41731"', ", ".join(f'"{n}"' for n in range(1, 22))), "GROUP"),
    ],
)
def test_what_cannot_be_asked_is_refused_before_any_request(mock, edit, said):
    mock.edit(*edit)
    result = mock.fetch()
    assert (result.code, mock.asked) == (2, [])
    assert said in result.err


def test_without_select_the_url_or_the_old_file_names_the_satellites(mock, tmp_path):
    mock.edit("select", "# select")
    (tmp_path / "orbits.tle").write_text(TLE)
    assert (mock.fetch().code, mock.asked[-1][1]["CATNR"]) == (0, "25544")
    assert mock.fetch(group="?GROUP=iridium").code == 0
    assert mock.asked == [("gp", {"GROUP": "iridium", "FORMAT": "JSON"})]


def make_older(path, days):
    """Move a file's time of change, and any epochs in it, into the past."""
    then = datetime.now(UTC) - timedelta(days=days)
    path.write_text(re.sub(r'(?<="EPOCH": ")[^"]+', f"{then:%Y-%m-%dT%H:%M:%S}", path.read_text()))
    os.utime(path, (then.timestamp(),) * 2)


def test_after_celestrak_refuses_the_forecast_and_later_plans_go_on(mock, old, cli, tmp_path):
    make_older(tmp_path / "orbits.tle", 1.5)
    mock.answers["gp"] = 503, "Overloaded"
    for asked in (1, 0):
        result = mock.fetch("--detailed-exit-code")
        assert (result.code, mock.count("forecast"), mock.count("gp")) == (3, 1, asked)
        sky, orbits = result.json()
        assert (sky["outcome"], orbits["outcome"]) == ("fetched", "kept")
        assert orbits["age_s"] == pytest.approx(1.5 * 86_400, abs=100)
        assert re.search(r"orbits.tle: .*503.*--resume.* in its place.* 36.0 h old", result.err)
        mock.age(6)
    assert cli("plan", "mine.toml", "--start", "now", "--skies", 0, "-o", "next.plan").code == 0


@pytest.mark.parametrize(
    ("name", "file", "days", "said"),
    [
        ("gp", "orbits.tle", 6.9, "6.9 days old"),
        ("gp", "orbits.tle", 7.1, "7.1 days old, and the limit is 7.0 days"),
        ("forecast", "sky.json", 1.9, "45.6 h old"),
        ("forecast", "sky.json", 2.1, "2.1 days old, and the limit is 2.0 days"),
        ("forecast", "sky.json", -3, "its age is unknown"),
    ],
)
def test_an_old_file_stands_in_only_up_to_its_limit(mock, old, tmp_path, name, file, days, said):
    make_older(tmp_path / file, days)
    mock.answers[name] = 503, "Overloaded"
    result = mock.fetch("--detailed-exit-code")
    [row] = (row for row in result.json() if "error" in row)
    expected = (3, "kept") if said.endswith("old") else (1, "unusable")
    assert ((result.code, row["outcome"]), said in result.err) == (expected, True)


def test_a_short_or_missing_file_cannot_stand_in(mock, old, tmp_path):
    mock.answers = dict.fromkeys(("forecast", "gp"), (500, "Broken"))
    mock.edit("172800", "864000")
    (tmp_path / "orbits.tle").unlink()
    url = f"http://127.0.0.1:{mock.server_port}"
    urls = {"forecast_url": f"{url}/forecast", "elements_url": f"{url}/gp"}
    with pytest.raises(satlock.FetchError, match=r"is needed.*\n.*no old file") as caught:
        satlock.fetch(tmp_path / "mine.toml", **urls, cache=tmp_path / "cache")
    assert [row["outcome"] for row in caught.value.outcomes] == ["unusable"] * 2
    assert not caught.value.usable


def test_not_updated_does_not_excuse_elements_that_are_too_old(mock, old, tmp_path):
    make_older(tmp_path / "orbits.tle", 8)
    mock.answers["gp"] = 403, NOT_UPDATED
    result = mock.fetch("--cache", "empty", "--detailed-exit-code")
    assert (result.code, "8.0 days old" in result.err) == (1, True)


def test_a_service_that_keeps_timing_out_is_not_waited_for_again(mock):
    mock.answers["forecast"] = 200, "slow"
    meteo = service.Service("Open-Meteo", f"http://127.0.0.1:{mock.server_port}/forecast", 0.05)
    for said in ("no whole reply", "no whole reply", "not asked"):
        with pytest.raises(satlock.SatlockError, match=said):
            meteo.get({})


@pytest.mark.parametrize(
    ("fetched", "planned", "steps", "code"),
    [(0, 0, 3, 0), (3, 0, 3, 3), (1, 0, 1, 1), (2, 0, 1, 2), (0, 1, 2, 1), (3, 2, 2, 2)],
)
def test_the_unit_plans_on_usable_files_and_still_fails(write, fetched, planned, steps, code):
    unit = (Path(__file__).parents[2] / "app/deploy/satlock-replan.service").read_text()
    [line] = re.findall(r"(?m)^ExecStart=(.*)", unit.replace("\\\n", " "))
    codes = f"case $1 in fetch) exit {fetched};; plan) exit {planned};; esac"
    (fake := write("satlock", f'#!/bin/sh\necho "$1 $2${{7:+ $7 $8}}"\n{codes}\n')).chmod(0o700)
    command = shlex.split(line.replace("$$", "$").replace("/opt/satlock/bin/satlock", str(fake)))
    settings = {"SCENARIO": "my  *.toml", "SATELLITE": "Q 1", "KEY": "op"}
    ended = subprocess.run(command, env=settings, capture_output=True, text=True)
    every = ["fetch my  *.toml", "plan my  *.toml --key op", "upload next.plan --satellite Q 1"]
    assert (ended.stdout.splitlines(), ended.returncode) == (every[:steps], code)


@pytest.fixture
def proxied(mock, monkeypatch):
    """Make the mock the proxy too. No name is looked up, and each one leads to the mock."""
    looked_up, look_up = [], socket.getaddrinfo

    def to_mock(host, _, *rest):
        looked_up.append(host)
        return look_up("127.0.0.1", mock.server_port, *rest)

    monkeypatch.setattr(socket, "getaddrinfo", to_mock)
    for scheme in ("HTTP", "HTTPS"):
        monkeypatch.setenv(f"{scheme}_PROXY", f"http://me:p%40ss@{scheme.lower()}-proxy.test:3128")

    def fetch(scheme, *flags):
        looked_up.clear()
        sky = f"{scheme}://sky.test/forecast?apikey={KEY}"
        result = mock.fetch(*flags, forecasts=sky, orbits=f"{scheme}://orbits.test/gp")
        assert not re.search("p(%40|@)ss", result.out + result.err)
        result.peers = looked_up
        return result

    return fetch


def test_http_goes_through_its_proxy_unless_no_proxy_names_the_host(mock, proxied, monkeypatch):
    monkeypatch.setenv("NO_PROXY", "other.test, orbits.test")
    result = proxied("http")
    assert outcomes(result) == ["fetched", "fetched"]
    assert result.peers == ["http-proxy.test", "orbits.test", "orbits.test"]
    assert mock.seen == [("GET", "sky.test:80", LOGIN), ("GET", "", None), ("GET", "", None)]


def test_https_is_tunnelled_and_the_service_must_prove_itself(mock, proxied, monkeypatch, tmp_path):
    make = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=sky.test"
    files = "-keyout", tmp_path / "tls.key", "-out", tmp_path / "tls.crt"
    names = "-addext", "subjectAltName=DNS:sky.test"
    subprocess.run([program("openssl"), *make.split(), *files, *names], capture_output=True)
    mock.tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    mock.tls.load_cert_chain(tmp_path / "tls.crt", tmp_path / "tls.key")
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "tls.crt"))
    result = proxied("https")
    sky, orbits = result.json()
    assert (sky["outcome"], "not valid for 'orbits.test'" in orbits["error"]) == ("fetched", True)
    assert result.peers == ["https-proxy.test"] * 2
    assert mock.seen[:2] == [("CONNECT", "sky.test:443", LOGIN), ("GET", "", None)]


@pytest.mark.parametrize(
    ("scheme", "answer", "said"),
    [
        ("http", (407, "Log in"), "the proxy answered 407"),
        ("https", (503, ""), "the proxy answered 503"),
        ("https", (200, "slow"), "no whole reply"),
    ],
)
def test_a_proxys_refusal_is_not_held_against_a_service(mock, proxied, scheme, answer, said):
    mock.answers = dict.fromkeys(("forecast", "gp", "tunnel"), answer)
    result = proxied(scheme, "--timeout", 0.2 if "slow" in answer else 30)
    assert (result.code, result.err.count(f"proxy.test:3128: {said}")) == (1, 2)
    assert not list(Path("cache").glob("*.stop"))


@pytest.mark.parametrize("answer", [(503, "No route"), (200, "<html>Log in</html>")])
def test_an_answer_that_may_be_the_proxys_own_names_it(mock, proxied, answer):
    mock.answers = dict.fromkeys(("forecast", "gp"), answer)
    assert proxied("http").err.count("or the proxy http-proxy.test:3128 on the way to it,") == 2


def test_old_elements_are_fetched_with_a_warning_that_names_their_file(mock, tmp_path):
    [orbit] = json.loads(elements({"CATNR": 41731}))
    epoch = f"{datetime.now(UTC) - timedelta(days=30):%Y-%m-%dT%H:%M:%S.%f}"
    mock.edit(', "IRIDIUM 1*"', "")
    mock.answers = {"gp": (200, json.dumps([orbit | {"EPOCH": epoch}]))}
    with pytest.warns(satlock.SatlockWarning) as caught:
        assert outcomes(mock.fetch()) == ["fetched", "fetched"]
    [warning] = caught
    assert str(warning.message).startswith(f"{tmp_path / 'orbits.tle'}: the elements of 1 of 1")


@pytest.mark.parametrize("url", ["socks5://me:p%40ss@proxy.test", "proxy.test:port", "http://"])
def test_a_proxy_that_cannot_be_used_is_bad_input(proxied, monkeypatch, url):
    monkeypatch.setenv("HTTPS_PROXY", url)
    result = proxied("https")
    assert (result.code, result.peers, "HTTPS_PROXY" in result.err) == (2, [], True)


def test_no_other_command_can_reach_a_service():
    """The Alpaca and key-manager bridges speak HTTP too, through http_get, to their own devices."""
    web = r"http\.client|urllib\.request|from (http|urllib) import (client|request)\b"
    client = re.compile(rf"{web}|^\s*(import|from) (requests|httpx|aiohttp|urllib3)\b", re.M)
    sources = {
        path: path.read_text() for path in Path(__file__).parents[2].glob("*/satlock*/**/*.py")
    }
    assert {p.name for p, text in sources.items() if client.search(text)} == {
        "alpaca.py",
        "http_get.py",
        "key_manager.py",
        "proxy.py",
        "service.py",
    }
    callers = [p for p, text in sources.items() if re.search(r"satlock(\.api)?\.fetch\b", text)]
    assert sorted(p.name for p in callers) == ["__init__.py", "planning.py"]
    assert sum(text.count("satlock.fetch(") for text in sources.values()) == 1
