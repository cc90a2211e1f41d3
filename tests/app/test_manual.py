"""The README and docs/ name only pages, commands, flags and keys that exist."""

import re
import tomllib
from pathlib import Path

import pytest
from typer.main import get_command

import satlock
from satlock.cli.commands import app
from satlock_hil.faults.fault import KINDS
from satlock_world.scenario import schema

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FLAGS = {
    name: {"--help", *(flag for one in command.params for flag in one.opts)}
    for name, command in get_command(app).commands.items()
}
EXAMPLE_FLAGS = re.findall(r'"(--[a-z-]+)"', (ROOT / "examples/terminal.py").read_text())
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def text(page):
    return (ROOT / "docs" / page).read_text(encoding="utf-8")


def prose(page):
    return re.sub(r"(?s)```.*?```", "", text(page))


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_leads_to_every_page():
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in text(PAGES[0])] == []


@each_page
def test_every_command_takes_the_flags_that_it_is_shown_with(page):
    lines = text(page).replace("\\\n", " ")
    for command, rest in re.findall(r"(?m)(?:^|`|bin/)satlock ([a-z][\w-]*)([^`#\n]*)", lines):
        assert set(re.findall(r" (--?[a-z][\w-]*)", rest)) <= FLAGS[command], command + rest
    lone = set(re.findall(r"`(--[a-z][\w-]*)", prose(page)))
    assert lone <= {"--version", *EXAMPLE_FLAGS}.union(*FLAGS.values())


def test_every_command_and_fault_is_listed():
    assert [name for name in FLAGS if not re.search(rf"`{name}[ `]", text("api.md"))] == []
    assert [kind for kind in KINDS if f"`{kind}`" not in text("faults.md")] == []


@pytest.mark.parametrize(
    "table",
    [
        satlock.Scenario,
        schema.Constellation,
        schema.RuleSettings,
        schema.WeatherSettings,
        schema.RadioSettings,
        schema.Station,
        schema.StationLink,
        schema.DemandSettings,
        schema.OutageSettings,
    ],
)
def test_every_scenario_key_is_listed(table):
    listed = set(re.findall(r"`\[*(\w+)\]*`", text("scenarios.md")))
    assert set(table.model_fields) <= listed


def test_the_tutorials_scenario_is_one_of_contacts(write):
    (scenario,) = re.findall(r"(?s)```toml\n(.*?)```", text("tutorial.md"))
    loaded = satlock.load_scenario(write("mission.toml", scenario))
    assert (loaded.name, loaded.rules.unit) == (tomllib.loads(scenario)["name"], "contact")
