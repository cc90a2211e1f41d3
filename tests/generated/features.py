"""The table of features that a seed can draw, and the list of what is left out on purpose.

To add a feature, add a row below those that it depends on. Each row has a random stream of its
own, so a new one changes only the missions that draw it.
"""

from pathlib import Path
from random import Random
from typing import NamedTuple

from generated import draws
from generated.draft import Draft
from generated.draws import between, convoy, key_share, log_between, one_of, option, sets, sets_some


class Feature(NamedTuple):
    name: str
    chance: float
    """How often it is drawn, among the missions that `when` allows."""
    when: str
    """Earlier features that must have been drawn, or with `not` must not, between commas."""
    add: draws.Change = lambda draft, rng: None
    """What it changes. A row without this only steers later rows."""

    @property
    def conditions(self) -> dict[str, bool]:
        """Whether each feature that `when` names must have been drawn."""
        terms = filter(None, self.when.split(", "))
        return {term.removeprefix("not "): not term.startswith("not ") for term in terms}


_PAPER_LINK_KEYS = {
    "pulse_rate_hz": log_between(5e7, 1e9),
    "wavelength_nm": one_of(780, 1550),
    "transmitter_diameter_m": between(0.2, 0.4),
    "receiver_diameter_m": between(0.6, 1.5),
    "zenith_transmittance": between(0.6, 1),
    "pointing_jitter_urad": between(0, 1),
    "detector_efficiency": between(0.15, 0.9),
    "dark_counts_hz": between(0, 1000),
    "sifting": between(0.4, 1),
    "mean_photon_number": between(0.3, 0.7),
    "intrinsic_error": between(0, 0.02),
    "error_correction_factor": between(1, 1.3),
    "epsilon_secrecy": log_between(1e-12, 1e-6),
}
_DECOY_OPTICS_KEYS = {
    "beam": one_of("flat", "gaussian"),
    "divergence_urad": between(6, 11),
    "transmitter_diameter_m": between(0.2, 0.6),
    "receiver_diameter_m": between(0.5, 1.5),
    "zenith_transmittance": between(0.6, 1),
    "pointing_loss_db": between(0, 4),
    "optics_efficiency": between(0.2, 0.6),
    "detector_efficiency": between(0.4, 0.9),
}
_DECOY_PROTOCOL_KEYS = {
    "pulse_rate_hz": log_between(1e8, 2e9),
    "intensities": one_of((0.6, 0.2, 0), (0.5, 0.08, 0.001)),
    "intensity_shares": one_of((0.7, 0.2, 0.1), (0.4, 0.3, 0.3)),
    "key_basis_share": between(0.4, 0.9),
    "both_bases": one_of(True, False),
    "key_efficiency": between(0.3, 1),
    "background_per_pulse": one_of(0, 1e-7, 1e-6),
    "intrinsic_error": between(0, 0.015),
    "afterpulse_probability": between(0, 0.005),
    "error_correction_factor": between(1, 1.3),
    "epsilon_secrecy": log_between(1e-12, 1e-6),
    "epsilon_correctness": log_between(1e-18, 1e-9),
    "tail_bound": one_of("chernoff", "hoeffding", "asymptotic"),
    "error_correction": one_of("block", "binomial"),
}
_PRESETS = one_of("micius", "jinan-1", "micius-flown", "jinan-1-flown")
_OTHER_POLICIES = one_of("greedy", "caleffi", "pant", "direct")

# fmt: off
FEATURES = (
    # The kind of mission
    Feature("contacts", 0.6, "", sets("rules", unit="contact")),
    Feature("slots", 1, "not contacts", sets("rules", unit="slot")),
    Feature("live relay", 0.5, "slots", sets("rules", relay="live")),
    Feature("stored relay", 1, "not live relay", sets("rules", relay="stored")),
    Feature("on board", 0.35, "contacts", option(onboard=True)),
    Feature("supply", 0.33, "", sets("rules", objective="supply")),
    Feature("max-min", 0.5, "not supply", sets("rules", objective="max-min")),
    Feature("total", 1, "not supply, not max-min", sets("rules", objective="total")),
    # The convoy and the window
    Feature("several satellites", 0.8, "", convoy(satellites=one_of(2, 3), ring=one_of(12, 24, 45, 90))),
    Feature("an orbit", 1, "", convoy(inclination_deg=between(20, 110), altitude_km=between(400, 650))),
    Feature("several orbits", 0.2, "", convoy(inclination_deg=between(0, 12))),
    Feature("a start", 1, "", sets(format=1, name=lambda draft, _: f"generated-{draft.seed}", start=draws.start)),
    Feature("an odd tick", 0.3, "contacts", sets(slot_s=one_of(6.999, 9, 12.5, 13.333, 31, 45))),
    Feature("a usual tick", 1, "contacts, not an odd tick", sets(slot_s=one_of(10, 20, 30))),
    Feature("an odd slot", 0.3, "slots", sets(slot_s=one_of(17.5, 45.001, 97, 200))),
    Feature("a usual slot", 1, "slots, not an odd slot", sets(slot_s=one_of(30, 60, 120))),
    Feature("a window", 1, "", sets(duration_s=draws.duration_s)),
    Feature("re-planning", 0.45, "", sets(replan_s=draws.part_of_window_s)),
    Feature("rolling plans", 0.55, "re-planning", sets(plan_span_s=draws.plan_span_s)),
    # Stations
    Feature("one demand", 0.2, ""),
    Feature("a station with no demand", 0.25, ""),
    Feature("awkward names", 0.15, ""),
    Feature("stations", 1, "", sets(stations=draws.stations)),
    Feature("demands", 1, "", sets(demands=draws.demands)),
    Feature("radio", 0.5, "contacts", sets("radio", command_stations=draws.command_stations)),
    Feature("a radio mask", 0.4, "radio", sets("radio", min_elevation_deg=between(0, 15))),
    Feature("an unreachable demand", 0.12, "not one demand", draws.unreachable_demand),
    Feature("terminals", 0.35, "", sets("stations", terminals=one_of(1, 2, 2, 3))),
    Feature("masks and heights", 0.3, "", sets("stations", min_elevation_deg=between(0, 30), altitude_m=between(-100, 4000))),
    Feature("horizons", 0.2, "", sets("stations", horizon=draws.horizon)),
    Feature("a horizon file", 0.08, "not horizons", sets("stations", horizon=draws.horizon_file)),
    # Where the orbits come from
    Feature("a whole constellation", 0.3, "slots, not several orbits", draws.whole_walker),
    Feature("element sets", 0.2, "not a whole constellation", sets("constellation", tle=draws.tle)),
    Feature("an orbit file", 0.25, "not a whole constellation, not element sets", sets("constellation", file=draws.omm_file)),
    Feature("an ephemeris", 0.4, "an orbit file", sets("constellation", file=draws.oem_file)),
    Feature("part of a ring", 1, "not a whole constellation, not element sets, not an orbit file", draws.walker),
    Feature("a right ascension", 0.2, "not element sets, not an orbit file", sets("constellation", raan_deg=between(-3, 3))),
    Feature("a local time", 0.3, "not element sets, not an orbit file, not a right ascension", sets("constellation", ltan=draws.ltan)),
    Feature("an epoch", 0.25, "not element sets, not an orbit file", sets("constellation", epoch=draws.epoch)),
    Feature("outages", 0.25, "", sets(outages=draws.outages)),
    # Demands
    Feature("weights", 0.4, "", sets("demands", weight=log_between(0.05, 20))),
    Feature("minimums", 0.3, "", sets("demands", min_bits=key_share(0.05, 3))),
    Feature("use without supply", 0.2, "not supply"),
    Feature("no use", 1, "not supply, not use without supply"),
    Feature("use", 1, "not no use", sets("demands", use_bits_per_day=draws.daily_use)),
    Feature("opening stock", 0.6, "use", draws.opening_stock),
    # Rules
    Feature("pool capacity", 0.3, "stored relay", sets("rules", pool_capacity_bits=key_share(0.1, 2))),
    Feature("handover loss", 0.5, "slots", sets("rules", handover_loss=one_of(0, 0.1, 0.8, 1))),
    Feature("setup", 0.5, "contacts", sets("rules", setup_s=one_of(0, 5, 25, 45, 90))),
    Feature("a station's setup", 0.25, "contacts", sets("stations", setup_s=one_of(30, 75, 120))),
    Feature("reacquiring", 0.4, "contacts", sets("rules", reacquire_s=one_of(0, 5, 45, 100))),
    Feature("a longest contact", 0.3, "contacts", sets("rules", max_contact_s=draws.longest_contact_s)),
    Feature("night only", 0.3, "", sets("rules", night_only=True)),
    Feature("the shadow rule", 0.15, "", sets("rules", shadow_only=one_of(True, False))),
    # Links
    Feature("the paper's link", 0.6, "slots", sets("link", model="paper")),
    Feature("the paper's link options", 0.5, "the paper's link", sets_some("link", **_PAPER_LINK_KEYS)),
    Feature("the decoy link", 1, "not the paper's link", sets("link", model="decoy", preset=_PRESETS)),
    Feature("decoy optics", 0.4, "the decoy link", sets_some("link", **_DECOY_OPTICS_KEYS)),
    Feature("decoy protocol", 0.4, "the decoy link", sets_some("link", **_DECOY_PROTOCOL_KEYS)),
    Feature("scatter", 0.3, "the decoy link", sets("link", scatter_db=one_of(0, 0.5, 2, 4))),
    Feature("a loss file", 0.1, "the decoy link", sets("link", loss_file=draws.loss_file)),
    Feature("a station's optics", 0.25, "not a loss file", sets_some("stations.link", receiver_diameter_m=between(0.5, 1.5), zenith_transmittance=between(0.5, 1), detector_efficiency=between(0.3, 0.9))),
    Feature("a station's decoy optics", 0.5, "a station's optics, the decoy link", sets_some("stations.link", pointing_loss_db=between(0, 5), optics_efficiency=between(0.15, 0.6))),
    Feature("a station's loss file", 0.1, "the decoy link, not a station's optics", sets("stations.link", loss_file=draws.loss_file)),
    # Weather
    Feature("persistence", 0.7, "", sets("weather", persistence=one_of(0, 0.5, 0.95, 0.99, 1))),
    Feature("a station's persistence", 0.2, "", sets("stations", persistence=one_of(0, 0.7, 0.99, 1))),
    Feature("flicker", 0.25, "", sets("weather", flicker=one_of(0.05, 0.12, 0.5, 1))),
    Feature("an overcast station", 0.15, "not one demand", draws.one_station_overcast),
    Feature("no cloud probability", 0.15, "", draws.no_cloud_probability),
    Feature("forecasts", 0.25, "", sets("stations", forecast_file=draws.cover_file)),
    Feature("cloud records", 0.3, "", sets_some("weather", blocked_cover=between(0.4, 1), max_gap_s=between(300, 9000))),
    Feature("airport reports", 0.25, "cloud records, not forecasts", draws.airport_records),
    Feature("cirrus ignored", 0.5, "airport reports", sets("weather", ignore_cloud_above_ft=20_000)),
    Feature("one record for all", 0.3, "cloud records, not forecasts, not airport reports", draws.shared_record),
    Feature("a record each", 1, "cloud records, not airport reports, not one record for all", draws.own_records),
    Feature("a sky and faults", 1, "", option(seed=lambda draft, _: draft.seed, faults="random")),
    # Any other seed would move evaluation, but not a run, to a later day of the record.
    Feature("recorded weather", 0.7, "cloud records", option(weather="recorded", seed=0, faults=lambda draft, _: draft.seed)),
    Feature("clear weather", 0.2, "not recorded weather", option(weather="clear")),
    Feature("markov weather", 1, "not recorded weather, not clear weather", option(weather="markov")),
    # The run
    Feature("independent", 0.15, "live relay", option(policy="independent")),
    Feature("its network", 1, "independent", option(model=draws.own_model)),
    Feature("a simple policy", 0.3, "slots, not independent", option(policy=_OTHER_POLICIES)),
    Feature("coordinated", 0.6, "not independent, not a simple policy", option(policy="coordinated")),
    Feature("plan or greedy-global", 1, "not independent, not a simple policy, not coordinated", option(policy=one_of("plan", "greedy-global"))),
    Feature("an own model", 0.2, "coordinated", option(model=draws.own_model)),
    Feature("re-planning overridden", 0.1, "not rolling plans", option(replan_s=lambda draft, rng: rng.choice((0, draws.part_of_window_s(draft, rng))))),
    Feature("a solver", 0.7, "", option(solver=one_of("highs", "highs", "cbc"))),
    Feature("a gap", 0.7, "", option(gap=one_of(0, 0.05, 0.2, 0.2, 0.5))),
    Feature("no time to plan", 0.05, "", option(time_limit_s=0)),
    Feature("little time to plan", 1, "not no time to plan", option(time_limit_s=0.5)),
    Feature("a spool", 0.4, "on board", option(spool=True, carrier_faults=one_of(0, 0.1, 0.3))),
    Feature("real processes", 0.08, "", option(out=Path("run"))),
    Feature("serial devices", 0.2, "real processes, not on board, not a whole constellation", option(ptys=True)),
)
# fmt: on

LEFT_OUT = {
    "run.console": "It paces the flight by the wall clock, and only reads the controller.",
    "run.speed": "It sets only the console's pace.",
    "run.progress": "It is only told how far the flight has got.",
    "evaluate.availability": "It repeats the evaluation about ten times, with the use scaled.",
    "evaluate.cluster": "It chooses only where the skies are flown.",
    "evaluate.progress": "It is only told how far the evaluation has got.",
    "weather.columns.unit = percent": "Units end in the reader, which gives the flight fractions.",
    "weather.columns.unit = fraction": "Units end in the reader, which gives the flight fractions.",
    "weather.columns.unit = tenths": "Units end in the reader, which gives the flight fractions.",
}
"""Each scenario key, option or choice that no feature draws, and why."""


def draw(seed: int, without: tuple[str, ...] = ()) -> Draft:
    """Return the seed's mission: its scenario, the options of its run, its sky and its faults.

    A mission that is kept for a rare case is drawn `without` the features that would move it.
    """
    draft = Draft(seed)
    for feature in FEATURES:
        rng = Random(f"{seed} {feature.name}")
        allowed = all((name in draft.features) == need for name, need in feature.conditions.items())
        if allowed and feature.name not in without and rng.random() < feature.chance:
            draft.features.append(feature.name)
            feature.add(draft, rng)
    return draft
