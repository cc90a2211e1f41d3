"""Tuning a scenario's decoy protocol to its passes."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from satlock.arguments import check_choice
from satlock_core.errors import InputError
from satlock_world.links.decoy_link import DecoyLink
from satlock_world.passes.listing import find_passes
from satlock_world.passes.tuning import SETTINGS, Setting, best_settings, sampled_passes
from satlock_world.scenario.scenario import Scenario
from satlock_world.scenario.scenario_file import load_scenario


def tune(scenario: str | Path | Scenario, *, hold: Sequence[Setting] = ()) -> dict[str, Any]:
    """Find the `[link]` keys that give most key over all passes, each one block under a clear sky.

    The result has them as `link`, with the key before and after. The keys named in `hold` keep the
    scenario's values.
    """
    for name in hold:
        check_choice("setting", name, Setting)
    if set(hold) == set(SETTINGS):
        raise InputError("every setting is held, which leaves nothing to tune")
    scenario = load_scenario(scenario)
    link = scenario.link
    if not isinstance(link, DecoyLink):
        raise InputError(f'{scenario.name}: tuning needs a link with model = "decoy"')
    eta, duration_s = sampled_passes(scenario)
    if not len(eta):
        raise InputError(f"{scenario.name}: no pass allows a link; see `satlock passes`")
    settings = best_settings(link, eta, duration_s, hold)
    before, after = (
        [int(found.key_bits) for found in find_passes(one)]
        for one in (scenario, scenario.changed(link=link.changed(**settings)))
    )
    if sum(after) < sum(before):  # the search saw only a selection of the passes
        settings, after = {name: getattr(link, name) for name in SETTINGS}, before
    if not any(after):
        raise InputError(
            f"{scenario.name}: no settings were found that give any pass key; "
            "the link needs less loss or less noise"
        )
    return {
        "link": settings,
        "key_bits": sum(after),
        "untuned_key_bits": sum(before),
        "passes": len(after),
        "passes_with_key": sum(map(bool, after)),
        "untuned_passes_with_key": sum(map(bool, before)),
    }
