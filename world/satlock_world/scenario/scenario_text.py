"""A scenario as commented TOML, complete in itself, for a user to edit."""

import json
from datetime import datetime, timedelta
from typing import Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from satlock_core.files.settings import Table
from satlock_core.times import iso, to_ms
from satlock_world.scenario.scenario import Scenario
from satlock_world.scenario.schema import OutageSettings

_TABLES = ("constellation", "link", "rules", "weather", "radio")
_LISTS = ("stations", "demands", "outages")
_LEADING = ("model", "preset")


def scenario_text(scenario: Scenario) -> str:
    lines = [
        "# A SATLOCK scenario. A commented key shows its default, or else an example.",
        "# Paths are relative to this file.",
        *_keys(scenario, with_unset=True),
    ]
    for name in _TABLES:
        if table := getattr(scenario, name):
            lines += ["", f"[{name}]", *_keys(table, with_unset=True)]
    for name in _LISTS:
        for index, entry in enumerate(getattr(scenario, name)):
            lines += ["", f"[[{name}]]", *_keys(entry, with_unset=index == 0)]
    if not scenario.outages:
        lines += ["", *(f"# {line}" for line in _example_outage(scenario))]
    return "\n".join(lines) + "\n"


def _example_outage(scenario: Scenario) -> list[str]:
    outage = OutageSettings.model_construct(
        name=scenario.stations[0].name,
        start=scenario.start,
        end=scenario.start + timedelta(hours=1),
    )
    return ["[[outages]]", *_keys(outage, with_unset=True)]


def _keys(table: Table, *, with_unset: bool) -> list[str]:
    lines = []
    fields = type(table).model_fields
    for key in sorted(fields, key=lambda key: key not in _LEADING):
        field, value = fields[key], getattr(table, key)
        is_set = key in table.model_fields_set
        has_heading = isinstance(table, Scenario) and key in _TABLES + _LISTS
        if has_heading or not (is_set or with_unset):
            continue
        if not is_set and field.examples:
            value = field.examples[0]
        if value is not None:
            line = f"{'' if is_set else '# '}{key} = {_value(value)}"
            comment = with_unset and _comment(field, value)
            lines.append(f"{line:<36}  # {comment}" if comment else line)
    return lines


def _comment(field: FieldInfo, shown: object) -> str:
    """Return a key's comment: the choices other than the one shown, and then its description."""
    choices = get_args(field.annotation) if get_origin(field.annotation) is Literal else ()
    others = ", ".join(_value(choice) for choice in choices if choice != shown)
    return "; ".join(filter(None, [others and f"or {others}", field.description]))


def _value(value: object) -> str:
    if isinstance(value, Table):
        value = value.model_dump(exclude_none=True)
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {_value(one)}' for key, one in value.items())} }}"
    if isinstance(value, datetime):
        return iso(to_ms(value))
    if isinstance(value, float):
        return f"{value:.12g}"
    if isinstance(value, str) and "\n" in value:
        return f'"""\n{value}\n"""'
    return json.dumps(value, ensure_ascii=False, default=str)
