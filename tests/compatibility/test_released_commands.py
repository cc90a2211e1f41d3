"""The commands, operator's functions and console that came with release 0.2.0 work as they did."""

import csv
import json
import shlex
import shutil
import threading
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

import satlock
from compatibility.released import (
    V2,
    assert_keeps,
    assert_keeps_layouts,
    folder_copy,
    key_paths,
    keys_copy,
    members,
    values,
)
from compatibility.wire import console, daemon, decode, last_answers, metrics, released_controller
from support import wait_for

SCENARIOS = V2 / "scenarios"
TIMINGS = "satlock_data_age_seconds", "satlock_worst_cycle_seconds"


@pytest.fixture
def satlock_says(cli, tmp_path):
    """Return a function that runs a command line among copies of the released files."""
    shutil.copytree(V2, tmp_path, dirs_exist_ok=True)

    def run(line):
        ran = cli(*shlex.split(line))
        assert ran.code == 0, f"{line}: {ran.out}{ran.err}"
        return ran.out

    return run


def table(text):
    """Return the rows of a CSV file, with numbers as numbers and without its comments."""

    def cell(value):
        try:
            return float(value)
        except ValueError:
            return value

    rows = csv.DictReader(line for line in text.splitlines() if not line.startswith("#"))
    return [{column: cell(value) for column, value in row.items()} for row in rows]


@pytest.mark.parametrize("line", values(V2, "reading"))
def test_a_command_reads_the_same_table_from_a_plan(line, satlock_says):
    released = table(values(V2, "reading")[line])
    assert released
    assert_keeps(released, table(satlock_says(line)))


def test_a_calendar_keeps_its_events_and_their_identities(tmp_path):
    def events(text):
        return [line for line in text.splitlines() if line.startswith(("UID", "DTSTART", "DTEND"))]

    text = satlock.export(V2 / "contacts.plan", "ics", station="Graz", out=tmp_path / "graz.ics")
    assert events(text) == events(values(V2, "calendar")) != []
    assert (tmp_path / "graz.ics").read_bytes() == text.encode()


@pytest.mark.parametrize("line", values(V2, "working"))
def test_a_command_keeps_the_fields_of_its_json_and_its_files(line, satlock_says, tmp_path):
    released = values(V2, "working")[line]
    assert not set(released["fields"]) - key_paths(json.loads(satlock_says(f"{line} --json")))
    if released["layouts"]:
        assert_keeps_layouts(released["layouts"], tmp_path / "out")


def test_odds_and_tune_keep_their_fields():
    plan = satlock.load_plan(V2 / "contacts.plan")
    odds = satlock.odds(SCENARIOS / "contacts.toml", plan, skies=2, time_limit_s=None)
    assert (odds["policy"], odds["skies"]) == ("coordinated", 2)
    assert set(odds["demands"][0]) >= {
        "name", "mean_bits", "p10_bits", "median_bits", "p90_bits", "min_bits", "chance_of_min_bits",
    }  # fmt: skip
    tuned = satlock.tune(SCENARIOS / "contacts.toml", hold=["intensities", "intensity_shares"])
    assert tuned["key_bits"] >= tuned["untuned_key_bits"] > 0
    assert set(tuned["link"]) >= {"key_basis_share", "intensities", "intensity_shares"}


class _Forecasts(BaseHTTPRequestHandler):
    def do_GET(self):
        midnight = datetime.now(UTC).replace(hour=0, minute=0)
        times = [f"{midnight + timedelta(hours=hour):%Y-%m-%dT%H:%M}" for hour in range(-24, 72)]
        hourly = {"time": times, "cloud_cover": [40] * len(times)}
        self.send_response(200)
        self.end_headers()
        self.wfile.write(json.dumps({"utc_offset_seconds": 0, "hourly": hourly}).encode())


def test_fetch_lists_each_file_with_its_outcome(tmp_path):
    base, forecast = satlock.load_scenario(SCENARIOS / "contacts.toml"), tmp_path / "graz.json"
    graz, *others = base.stations
    scenario = base.changed(stations=[graz.changed(forecast_file=forecast), *others])
    with HTTPServer(("127.0.0.1", 0), _Forecasts) as server:
        threading.Thread(target=server.serve_forever, args=[0.02]).start()
        url = f"http://127.0.0.1:{server.server_port}/"
        given = {"forecast_url": url, "elements_url": url, "cache": tmp_path / "cache"}
        try:
            rows = [satlock.fetch(scenario, **given, timeout_s=60, resume=False) for _ in range(2)]
        finally:
            server.shutdown()
    assert_keeps([[{"file": str(forecast), "outcome": how}] for how in ("fetched", "cached")], rows)


def test_the_operators_commands_print_the_same(satlock_says, tmp_path):
    with daemon(folder_copy(V2, "contacts-state", tmp_path)) as to:
        for line, released in values(V2, "operating").items():
            assert_keeps(released, json.loads(satlock_says(f"{line} --to {to} --json")), line)
        patch = satlock.status(to).waiting[0].id
        assert json.loads(satlock_says(f"cancel {patch} --to {to} --json"))["done"]
        assert not satlock.status(to).waiting


def test_released_keys_keep_their_roles_in_the_operators_functions(tmp_path):
    keys = keys_copy(V2, tmp_path)
    operator, observer = keys / "ground.secret", keys / "watch.secret"
    with daemon(folder_copy(V2, "contacts-state", tmp_path), "--keys", keys) as to:
        satlock.acknowledge(to, key=operator, numbers=[1], clock=False)
        satlock.accept_report(1, to, key=operator, secret_bits=700, note="checked")
        satlock.reject_report(1, to, key=operator, note="not after all")
        satlock.outage("Graz", to, key=operator, start="2026-09-22T06:00Z", end="2026-09-22T07:00Z")
        satlock.outage("Graz", to, key=operator, clear=True)
        satlock.cancel(satlock.status(to, key=observer).plan.id, to, key=operator)
        actions = satlock.ledger(to, "actions", key=observer)
        assert [row["who"] for row in actions].count("ground") == 6
        for name in ("watch", "graz", "vault"):
            with pytest.raises(satlock.SatlockError, match="forbidden"):
                satlock.acknowledge(to, key=keys / f"{name}.secret")


def test_todays_functions_read_the_answers_of_a_released_controller():
    answers = last_answers(V2, "contacts-resumed")
    status, page = (decode(answers[kind][0]) for kind in ("status-request", "ledger-request"))
    del status["version"]
    with released_controller(V2, "contacts-resumed") as to:
        assert_keeps(status, members(satlock.status(to, pools=True), status))
        rows = satlock.ledger(to, "deliveries")
        assert [[row[column] for column in page["columns"]] for row in rows] == page["rows"] != []
        assert satlock.cancel("abcd", to) == decode(answers["cancel"][0])["detail"]
        assert satlock.upload(V2 / "next.plan", to, patch=True)


def test_the_console_serves_its_page_and_the_same_metrics_for_a_released_controller():
    released = {name: value for name, value in values(V2, "metrics").items() if name not in TIMINGS}
    with released_controller(V2, "supply") as to, console(to) as get:
        wait_for(lambda: metrics(get("/metrics"))["satlock_up"])
        found = metrics(get("/metrics"))
        assert "<html" in get("/")
    assert_keeps(released, found)
    assert set(TIMINGS) <= set(found)
