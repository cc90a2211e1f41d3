"""A flight whose only link to the planner is a carrier of files. See docs/spool.md."""

import numpy as np

import satlock
from common import Targets, share_of
from contacts_shares import CASES
from satlock_core.times import DAY_S

_SKIES = 5
_MISHAP_CHANCE = 0.2


def _rolling_week() -> satlock.Scenario:
    return satlock.load_scenario(CASES / "europe.toml").changed(
        radio={"command_stations": ["Oberpfaffenhofen"]}, plan_span_s=DAY_S, replan_s=DAY_S // 4
    )


def _spooled(seed: int, chance: float) -> satlock.Run:
    return satlock.run(_rolling_week(), seed=seed, onboard=True, spool=True, carrier_faults=chance)


def spool_europe(targets: Targets) -> None:
    """a week on board with rolling plans, by a bad carrier and over a socket, as real processes"""
    bits, traffic, failed = np.zeros((2, _SKIES)), [], 0
    for seed in range(_SKIES):
        spooled = _spooled(seed, _MISHAP_CHANCE)
        direct = satlock.run(_rolling_week(), seed=seed, onboard=True)
        bits[:, seed] = sum(spooled.demand_bits), sum(direct.demand_bits)
        failed += sum(not run.verdict.passed for run in (spooled, direct))
        spool = spooled.summary()["spool"]
        traffic.append([spool["up_bytes"], spool["down_bytes"]])
        print(
            f"  sky {seed}: {bits[0, seed]:,.0f} bit against {bits[1, seed]:,.0f}; {spool}",
            flush=True,
        )
    for way, days in zip(("up", "down"), np.mean(traffic, axis=0) / 1000, strict=True):
        print(f"  mean kB {way} for each day: {', '.join(f'{day:.0f}' for day in days)}")
    share, error = share_of(*bits)
    targets.at_least(f"percent of the key over a socket (± {error:.1f})", share, 97)
    targets.at_most("failed verdicts", failed, 0)


def spool_worse_carriers(targets: Targets) -> None:
    """the first of those skies, with carriers that lose half the files, and all of them"""
    direct = sum(satlock.run(_rolling_week(), onboard=True).demand_bits)
    runs = [_spooled(0, chance) for chance in (0.5, 1)]
    half, none = (100 * sum(run.demand_bits) / direct for run in runs)
    print(f"  with a chance of a half: {half:.1f}% of the key over a socket")
    targets.at_most("percent with every file lost", none, 50)
    targets.at_most("failed verdicts", sum(not run.verdict.passed for run in runs), 0)


PARTS = spool_europe, spool_worse_carriers
