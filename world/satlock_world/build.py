"""A mission is built here from a scenario."""

import warnings
from collections.abc import Iterator

from satlock_core.errors import InputError, SatlockWarning, suggest
from satlock_core.mission.geometry import Geometry, Site
from satlock_core.mission.mission import Demand, Mission, Rules
from satlock_core.mission.objective import OBJECTIVES
from satlock_core.mission.options import OptionTable
from satlock_world.contact_passes import with_passes
from satlock_world.orbits.constellation import load_satellites
from satlock_world.scenario.scenario import Scenario
from satlock_world.slot_options import with_slot_options


def build_mission(scenario: Scenario) -> Mission:
    rules = scenario.rules
    _check_rules(scenario)
    satellites = load_satellites(scenario)
    satellite_names = tuple(elements.name for elements in satellites)
    station_names = tuple(station.name for station in scenario.stations)
    _check_outages(scenario, station_names + satellite_names)
    usual_terminals = len(satellites) if rules.relay == "live" else 1
    sites = (Site(s.latitude_deg, s.longitude_deg, s.altitude_m) for s in scenario.stations)
    mission = Mission(
        name=scenario.name,
        start_ms=scenario.start_ms,
        slot_ms=scenario.slot_ms,
        satellites=satellite_names,
        stations=station_names,
        terminals=tuple(s.terminals or usual_terminals for s in scenario.stations),
        demands=tuple(_demands(scenario)),
        rules=Rules(rules.relay, rules.handover_loss, rules.objective, rules.pool_capacity_bits),
        options=OptionTable.empty(scenario.slots),
        geometry=Geometry(tuple(sites), tuple(elements.tle() for elements in satellites)),
    )
    with_options = {"slot": with_slot_options, "contact": with_passes}[rules.unit]
    return with_options(mission, scenario, satellites).without(scenario.outages)


def _check_outages(scenario: Scenario, names: tuple[str, ...]) -> None:
    known = {name.casefold() for name in names}
    for number, outage in enumerate(scenario.outages, 1):
        if outage.name.casefold() not in known:
            raise InputError(
                f"{scenario.name}: outages[{number}]: unknown station or satellite "
                f"{outage.name!r}; {suggest(outage.name, names)}"
            )


def _check_rules(scenario: Scenario) -> None:
    if not scenario.demands:
        raise InputError(
            f'{scenario.name}: there are no demands; add [[demands]] with between = ["A", "B"]'
        )
    for number, demand in enumerate(scenario.demands, 1):
        if demand.stock_bits and not demand.use_bits_per_day:
            raise InputError(
                f"{scenario.name}: demands[{number}]: stock_bits needs use_bits_per_day; "
                "set that or drop it"
            )
    if OBJECTIVES[scenario.rules.objective].needs_use and not any(
        d.use_bits_per_day for d in scenario.demands
    ):
        raise InputError(
            f'{scenario.name}: objective = "supply" needs a demand with use_bits_per_day'
        )
    live = scenario.rules.relay == "live"
    if live and scenario.rules.pool_capacity_bits:
        raise InputError(
            f'{scenario.name}: rules.pool_capacity_bits needs relay = "stored"; set that or drop it'
        )
    if scenario.rules.unit == "contact" and (live or scenario.link.model != "decoy"):
        raise InputError(
            f'{scenario.name}: unit = "contact" needs relay = "stored" and a link with model = '
            '"decoy", since a contact is one telescope\'s downlink, distilled as one block'
        )
    if live and scenario.link.model == "decoy":
        warnings.warn(
            f"{scenario.name}: live relay needs two downlinks from a satellite at once, which "
            'one with a single telescope cannot give; consider relay = "stored"',
            SatlockWarning,
            stacklevel=3,
        )


def _demands(scenario: Scenario) -> Iterator[Demand]:
    for demand in scenario.demands:
        ends = scenario.ends(demand)
        name = "-".join(scenario.stations[end].name for end in ends)
        yield Demand(
            name, ends, demand.weight, demand.min_bits, demand.use_bits_per_day, demand.stock_bits
        )
