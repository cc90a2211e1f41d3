import os

os.environ["ORT_DISABLE_TELEMETRY"] = "1"

import contextlib
import json
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

from satlock.cli import main
from satlock.flights.controllers import MemoryController
from satlock.flights.ground_segment import GroundSegment
from satlock_controller.service.settings import Settings
from satlock_core.plan.plan_file import encode_plan
from satlock_core.wire.client import send_upload
from satlock_core.wire.messages import Tick
from support import program, unavailable
from talking import STEADY, at, say

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")

for variable in [name for name in os.environ if name.lower().endswith("_proxy")]:
    del os.environ[variable]  # the tests' servers are on loopback


@pytest.fixture(scope="session")
def data():
    """The folder of reference files, which belong to other people."""
    folder = os.environ.get("SATLOCK_REFERENCE_DATA")
    if not folder or not Path(folder).is_dir():
        unavailable("SATLOCK_REFERENCE_DATA does not name the reference data")
    return Path(folder).resolve()


@pytest.fixture
def cli(monkeypatch, capsys, tmp_path):
    """Run the command in this process, in an empty folder."""

    def invoke(*arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", ["satlock", *map(str, arguments)])
        monkeypatch.setattr(warnings, "formatwarning", warnings.formatwarning)
        with pytest.raises(SystemExit) as ended:
            main()
        out, err = capsys.readouterr()
        return SimpleNamespace(
            code=ended.value.code, out=out, err=err, json=lambda: json.loads(out)
        )

    return invoke


@pytest.fixture(scope="module")
def opened():
    """Open a report in Chromium, which must log nothing and fetch nothing."""
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"))

        def open_page(path):
            page, events = browser.new_page(viewport={"width": 1200, "height": 900}), []
            for kind in ("console", "pageerror", "dialog", "request"):
                page.on(kind, lambda event: events.append(getattr(event, "url", event)))
            page.goto(path.as_uri(), wait_until="load")
            assert events == [path.as_uri()]
            assert page.locator("script").count() == 0
            assert page.evaluate("document.documentElement.scrollWidth") <= 1200
            return page

        yield open_page
        browser.close()


@pytest.fixture
def write(tmp_path):
    def write_file(name, content):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write_file


@pytest.fixture(scope="session")
def high():
    return GroundSegment.of("paper-high")


@pytest.fixture(scope="session")
def high_plan(high):
    return high.first_plan()


@pytest.fixture
def in_memory(tmp_path):
    """Start the controller's service in this process, by default on the bench's clock."""
    with contextlib.ExitStack() as stack:

        def start(**changes):
            given = Settings(**{"state": tmp_path / "state", "clock": "bench", **changes})
            return stack.enter_context(contextlib.closing(MemoryController(given)))

        yield start


@pytest.fixture
def start(in_memory):
    """A controller that holds a plan, one slot before it begins."""

    def started(plan=STEADY, **changes):
        controller = in_memory(**changes)
        send_upload(controller, encode_plan(plan))
        say(controller, Tick(time_ms=at(-1)))
        return controller

    return started
