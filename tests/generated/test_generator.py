"""The generator draws every key and option, and a seed always gives the same mission."""

import inspect
from collections import Counter
from typing import Literal, get_args, get_origin

import pytest
from pydantic import BaseModel

import satlock
from generated import features
from generated.features import FEATURES, LEFT_OUT, Feature, draw
from satlock_core import names

# The checks give these to `evaluate` themselves, from the run's policy and seed.
FROM_THE_RUN = {"scenario", "policies", "seeds", "first_seed"}


@pytest.fixture(scope="module")
def drafts():
    return [draw(seed) for seed in range(300)]


def allowed(annotation, path):
    """Yield every key under a type as `table.key`, and every fixed choice as `table.key = choice`."""
    if get_origin(annotation) is Literal:
        yield from (f"{path} = {choice}" for choice in get_args(annotation))
    elif inspect.isclass(annotation) and issubclass(annotation, BaseModel):
        # The link models share some names, and each model's key must be drawn.
        model = annotation.model_fields.get("model")
        for key, field in annotation.model_fields.items():
            place = ".".join(filter(None, [path, model and model.default, key]))
            yield place
            yield from allowed(field.annotation, place)
    else:
        for part in get_args(annotation):
            yield from allowed(part, path)


def given(value, path):
    """Yield the keys and choices of a draft's tables, named as `allowed` names them."""
    if isinstance(value, dict):
        for key, one in value.items():
            place = ".".join(filter(None, [path, path == "link" and value["model"], key]))
            yield place
            yield from given(one, place)
    elif isinstance(value, list):
        for one in value:
            yield from given(one, path)
    else:
        yield f"{path} = {value}"


def options_of(function):
    """Yield a function's options, named as `allowed` names keys."""
    for name, parameter in inspect.signature(function).parameters.items():
        if name not in FROM_THE_RUN:
            yield (place := f"{function.__name__}.{name}")
            yield from allowed(vars(names).get(parameter.annotation, parameter.annotation), place)


def never_drawn(drafts, schema=satlock.Scenario):
    drawn = set()
    for draft in drafts:
        drawn.update(given(draft.scenario, ""))
        drawn.update(given(draft.options, "run"), given(draft.options, "evaluate"))
    return {*allowed(schema, ""), *options_of(satlock.run), *options_of(satlock.evaluate)} - drawn


def test_every_key_option_and_choice_is_drawn_or_left_out_for_a_reason(drafts):
    assert never_drawn(drafts) == LEFT_OUT.keys(), "add a row to FEATURES, or a reason to LEFT_OUT"
    assert all(reason.endswith(".") for reason in LEFT_OUT.values())


def test_a_key_or_a_choice_that_no_feature_draws_is_noticed(drafts):
    class Later(satlock.Scenario):
        moon: Literal["up"] = "up"

    assert never_drawn(drafts, Later) - LEFT_OUT.keys() == {"moon", "moon = up"}
    without_pant = [draft for draft in drafts if draft.options["policy"] != "pant"]
    assert "run.policy = pant" in never_drawn(without_pant)


def test_every_feature_is_drawn_by_the_long_trial(drafts):
    counts = Counter(name for draft in drafts for name in draft.features)
    assert [feature.name for feature in FEATURES if not counts[feature.name]] == []


def test_features_have_their_own_names_and_depend_only_on_earlier_ones():
    earlier = set()
    for feature in FEATURES:
        assert feature.name not in earlier
        assert feature.conditions.keys() <= earlier, feature.name
        earlier.add(feature.name)


def test_a_new_feature_leaves_the_rest_of_each_mission_as_it_was(drafts, monkeypatch):
    new = Feature("new", 0.5, "", lambda draft, rng: rng.random())
    monkeypatch.setattr(features, "FEATURES", (new, *FEATURES))
    for before in drafts[:20]:
        after = draw(before.seed)
        assert (after.scenario, after.options) == (before.scenario, before.options)
        assert after.files == before.files


@pytest.mark.filterwarnings("ignore::satlock.SatlockWarning")
def test_a_written_mission_loads_with_its_bits_sized_to_its_key(drafts, tmp_path):
    capacities = set()
    for draft in [one for one in drafts if "pool capacity" in one.features][:5]:
        scenario = satlock.load_scenario(draft.write(tmp_path / str(draft.seed)))
        share = draft.scenario["rules"]["pool_capacity_bits"].share
        capacities.add(f"{scenario.rules.pool_capacity_bits / share:.0e}")
    assert len(capacities) > 2
