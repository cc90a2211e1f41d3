import json
import tomllib

import numpy as np
import pytest

import satlock
from satlock_world.links.decoy_link import DecoyLink
from satlock_world.passes.tuning import best_settings

DAY = 'extends = "micius"\nduration_s = 86400\n'


@pytest.mark.parametrize("index", range(10))
def test_tuning_reaches_the_key_of_satqumas_optimiser(data, index):
    case = json.loads((data / "vectors/finite_key_optimised.json").read_text())["cases"][index]
    link, eta = DecoyLink(**case["inputs"]["satlock_link"]), np.array([case["loss_curve"]["eta"]])
    tuned = link.changed(**best_settings(link, eta, np.ones_like(eta)))
    from_peak_s = np.abs(np.arange(eta.size) - eta.size // 2)
    windows = 1.0 * (from_peak_s <= np.arange(eta.size // 2 + 1)[:, None])
    ratio = tuned.key_bits(eta, windows).max() / case["satquma_optimised"]["key_bits"]
    assert 0.995 <= ratio < 1.02


def test_the_printed_keys_give_the_stated_key_and_held_ones_stay(cli, write):
    path = write("day.toml", DAY)
    scenario, free = satlock.load_scenario(path), satlock.tune(path)
    printed = tomllib.loads(cli("tune", path, "--hold", "key_basis_share").out)["link"]
    assert printed["key_basis_share"] == scenario.link.key_basis_share

    def key_bits(keys):
        changed = scenario.changed(link=scenario.link.changed(**keys))
        return sum(row["key_bits"] for row in satlock.passes(changed))

    assert key_bits({}) == free["untuned_key_bits"] < key_bits(printed)
    assert 2 * key_bits(printed) < key_bits(free["link"]) == free["key_bits"]


@pytest.mark.parametrize(
    ("text", "hold", "message"),
    [
        ('extends = "paper-high"', [], 'model = "decoy"'),
        (DAY, ["intensity"], "unknown setting"),
        (DAY, ["key_basis_share", "intensities", "intensity_shares"], "nothing to tune"),
        ('extends = "micius"\nduration_s = 240', [], "no pass allows a link"),
        (DAY + '[link]\nmodel = "decoy"\npointing_loss_db = 60', [], "less loss"),
    ],
)
def test_what_cannot_be_tuned_is_refused(write, text, hold, message):
    with pytest.raises(satlock.InputError, match=message):
        satlock.tune(write("s.toml", text), hold=hold)
