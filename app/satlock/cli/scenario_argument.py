"""A command's scenario, with the changes that `--set` makes to it."""

import re
from collections.abc import Sequence
from typing import Any

import satlock
from satlock_core.errors import InputError


def scenario_of(source: str, settings: Sequence[str] | None) -> "satlock.Scenario":
    """Load a scenario, and merge into it each setting like `rules.setup_s=90`."""
    changes: dict[str, Any] = {}
    for setting in settings or ():
        key, _, text = (part.strip() for part in setting.partition("="))
        if not (key and text):
            raise InputError(
                f"--set takes KEY=VALUE, like link.receiver_diameter_m=0.8, not {setting!r:.60}"
            )
        changes.pop(key, None)  # the later one counts, in its own turn
        changes[key] = _value(key, text)
    scenario = satlock.load_scenario(source)
    return scenario.merged(changes) if changes else scenario


def _value(key: str, text: str) -> Any:
    """Read a value as TOML does, except that text needs no quotes and `none` is no value.

    A plain number stays text until its key is known, so that a code like 00096 keeps its zeros.
    """
    from satlock_core.files.settings import parse_toml

    if text.lower() == "none":
        return None
    if text[0] in "[{\"'" or re.fullmatch(r"\d+(\.\d+)?[eE][+-]?\d+", text):
        parsed = parse_toml(f"value = {text}", f"--set {key:.60}")
        if len(parsed) > 1:
            raise InputError(f"--set {key:.60}: has more than one value; repeat --set for each")
        return parsed["value"]
    return {"true": True, "false": False}.get(text.lower(), text)
