"""Fit the flown presets to published passes, and show how far off they are.

It needs SATLOCK_REFERENCE_DATA. Each fit is least squares on the logarithm of model over measured.
"""

import json
import sys
import warnings
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares

from common import reference_data
from satlock_core.arrays import Floats
from satlock_world.links.decoy_link import DecoyLink
from satlock_world.orbits.constellation import load_satellites
from satlock_world.orbits.geometry import Sites, Tracks
from satlock_world.scenario.scenario import Scenario

RECEIVER_M = {"Xinglong": 1.0, "Nanshan": 1.2, "Delingha": 1.2}
FITTED_STATIONS = "Xinglong", "Nanshan"
Fit = dict[str, float]


class Flown(NamedTuple):
    """A pass as published, and its geometry in each second above 10°."""

    given: dict[str, Any]
    elevation_deg: Floats
    range_km: Floats


def track(given: dict[str, Any], tle: list[str]) -> Flown:
    place = zip(
        ("latitude_deg", "longitude_deg", "altitude_m"), given["station_lat_lon_alt_m"], strict=True
    )
    scenario = Scenario.model_validate(
        {
            "name": "flown",
            "start": given["rise"],
            "constellation": {"tle": "\n".join(tle)},
            "stations": [{"name": given["station"], **dict(place)}],
        }
    )
    time_s = scenario.start_ms / 1000 + np.arange(-120.0, 720.0)
    tracks = Tracks(load_satellites(scenario), time_s[0], time_s[-1])
    position_km = tracks.at(np.zeros(len(time_s), dtype=np.int64), time_s)
    sine, range_km = Sites.of(scenario.stations).look(0, position_km)
    elevation_deg = np.degrees(np.arcsin(sine))
    return Flown(given, elevation_deg[elevation_deg >= 10], range_km[elevation_deg >= 10])


def nearest_elements(lines: list[str], rise: str) -> list[str]:
    when = datetime.fromisoformat(rise)
    day = (when.year - 2016) * 366 + when.timetuple().tm_yday + when.hour / 24
    sets = [lines[first : first + 3] for first in range(0, len(lines), 3)]
    return min(sets, key=lambda s: abs((int(s[1][18:20]) - 16) * 366 + float(s[1][20:32]) - day))


def figures(link: DecoyLink, one: Flown) -> tuple[float, float, float]:
    """Return a pass's peak sifted rate, its sifted bits and its QBER."""
    eta = link.downlink(one.elevation_deg, one.range_km)
    sifted = link.detections(eta, 1.0) * link.sifting
    return sifted.max(), sifted.sum(), float(sifted @ link.qber(eta) / sifted.sum())


def key(link: DecoyLink, one: Flown) -> float:
    """Return the key of a pass's best block, as `satlock passes` does."""
    eta = np.sort(link.downlink(one.elevation_deg, one.range_km))
    kept = np.arange(len(eta)) >= np.arange(0, len(eta), 10)[:, None]
    return float(link.key_bits(eta * kept, 1.0 * kept).max())


def fit(errors: Callable[[Fit], Any], start: Fit) -> Fit:
    def named(logs: Floats) -> Fit:
        return dict(zip(start, np.exp(logs).tolist(), strict=True))

    found = least_squares(lambda logs: np.ravel(errors(named(logs))), np.log(list(start.values())))
    if not found.success:
        sys.exit(f"the fit failed: {found.message}")
    return named(found.x)


def with_values(preset: str, values: Fit) -> DecoyLink:
    own = {name: value for name, value in values.items() if name in DecoyLink.model_fields}
    return DecoyLink.model_validate({"preset": preset}).model_copy(update=own)


def micius_errors(values: Fit, passes: list[Flown]) -> Floats:
    """Return the logarithm of model over measured, for the peak rate and the QBER: [passes, 2]."""
    errors = []
    for one in passes:
        name = one.given["station"]
        own = {"receiver_diameter_m": RECEIVER_M[name]}
        own["optics_efficiency"] = values.get(name, values["optics_efficiency"])
        peak_hz, _, qber = figures(with_values("micius-flown", values | own), one)
        errors.append(
            [peak_hz / 1e3 / one.given["peak_sifted_khz"], qber * 100 / one.given["qber_percent"]]
        )
    return np.log(errors)


def fit_micius(passes: list[Flown]) -> Fit:
    """Return the link's values that best fit Micius's passes.

    The optics of a station with no fit of its own are the geometric mean of the two fitted.
    """

    def whole(values: Fit) -> Fit:
        return values | {"optics_efficiency": np.sqrt(values["Xinglong"] * values["Nanshan"])}

    start = {"zenith_transmittance": 0.6, "Xinglong": 0.1, "Nanshan": 0.1}
    start |= {"intrinsic_error": 0.01, "background_per_pulse": 5e-7}
    return whole(fit(lambda values: micius_errors(whole(values), passes), start))


def micius(data: Path, given: list[dict[str, Any]]) -> None:
    lines = (data / "orbits/micius_2016_2017.tle").read_text().splitlines()
    passes = [track(one, nearest_elements(lines, one["rise"])) for one in given]
    values = fit_micius(passes)
    errors = micius_errors(values, passes)
    left_out = np.concatenate(
        [micius_errors(fit_micius([p for p in passes if p is not one]), [one]) for one in passes]
    )
    values["scatter_db"] = 10 / np.log(10) * np.sqrt((errors[:, 0] ** 2).sum() / (len(passes) - 3))

    # The one published key fixes the key per sifted bit, at that night's own counts and QBER.
    night = json.loads((data / "vectors/missions.json").read_text())["micius_2017"]
    night = night["pass_2016_12_19"]
    [one] = [one for one in passes if one.given["rise"].startswith("2016-12-19")]
    one = Flown(
        one.given, one.elevation_deg[one.range_km < 1200], one.range_km[one.range_km < 1200]
    )

    def that_night(own: Fit) -> Floats:
        link = with_values("micius-flown", values | own)
        found = *figures(link, one)[1:], key(link, one)
        return np.log(np.divide(found, [night[k] for k in ("sifted_bits", "qber", "final_bits")]))

    start = {"optics_efficiency": 0.2, "intrinsic_error": 0.008, "key_efficiency": 0.6}
    values["key_efficiency"] = fit(that_night, start)["key_efficiency"]
    show("micius-flown", values)
    stations = np.array([one.given["station"] for one in passes])
    for label, found in ("fitted", errors), ("left out", left_out):
        for name in FITTED_STATIONS:
            summarise(f"{label}: peak rate, {name}", found[stations == name, 0])
        summarise(f"{label}: QBER", found[:, 1])
    typical = that_night({"optics_efficiency": values["Xinglong"]})
    print(f"  19 December 2016 as a typical night (sifted, QBER, key): {np.exp(typical).round(2)}")


def jinan(given: dict[str, Any]) -> None:
    passes = [track(one, given["tle"]) for one in given["passes"]]
    night = given["pass_2022_09_25"]
    [timed] = [one for one in passes if one.given["date"] == "2022-09-25"]
    range_km, rates_hz = np.array(night["range_km_and_detections_per_s"]).T
    order = np.argsort(timed.range_km)
    elevation_deg = np.interp(range_km, timed.range_km[order], timed.elevation_deg[order])
    measured = [one.given["measured"] for one in passes]

    def rates(values: Fit) -> Floats:
        link = with_values("jinan-1-flown", values)
        return np.log(link.detections(link.downlink(elevation_deg, range_km), 1.0) / rates_hz)

    def qber(values: Fit) -> float:
        found = figures(with_values("jinan-1-flown", values), timed)[2]
        return float(np.log(found / night["mean_qber"]))

    start = {"zenith_transmittance": 0.7, "pointing_loss_db": 3.0}
    values = fit(rates, start)
    values |= fit(lambda own: qber(values | own), {"intrinsic_error": 0.005})
    link = with_values("jinan-1-flown", values | {"key_efficiency": 1.0})
    keys = np.log([key(link, one) / m["key_bits"] for one, m in zip(passes, measured, strict=True)])
    sifted = np.log([figures(link, one)[1] for one in passes])
    sifted -= np.log([1e5 * m["sifted_packets_of_100kbit"] for m in measured])
    values["key_efficiency"] = np.exp(-keys.mean())
    values["scatter_db"] = 10 / np.log(10) * sifted.std(ddof=1)
    show("jinan-1-flown", values)
    print(f"  count rates: {np.exp(rates(values)).round(2)}; QBER: {np.exp(qber(values)):.2f}")
    print(f"  sifted bits: {np.exp(sifted).round(2)}")
    print(f"  keys: {np.exp(keys - keys.mean()).round(2)}")
    print(f"  keys, each left out: {np.exp(keys - (keys.sum() - keys) / 3).round(2)}")


def show(preset: str, values: Fit) -> None:
    print(preset, *(f"  {name} = {value:.3g}" for name, value in values.items()), sep="\n")


def summarise(label: str, errors: Floats) -> None:
    mean, rms, worst = np.exp([errors.mean(), np.sqrt((errors**2).mean()), abs(errors).max()])
    print(f"  {label}: geometric mean {mean:.2f}, rms factor {rms:.2f}, worst {worst:.2f}")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*more than two weeks")  # each rise is from these elements
    folder = reference_data() or sys.exit("set SATLOCK_REFERENCE_DATA to the reference data")
    published = json.loads((folder / "vectors/flown_passes.json").read_text())
    micius(folder, published["micius"])
    jinan(published["jinan1"])
