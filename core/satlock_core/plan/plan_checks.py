"""The checks that refuse a plan whose contents are not valid, before anything uses it."""

import re
from typing import Any

import numpy as np

from satlock_core import limits
from satlock_core.arrays import NONE
from satlock_core.contacts.contact import Contacts
from satlock_core.contacts.mission import ContactMission, as_contacts
from satlock_core.contacts.scoring import broken_contact_rules
from satlock_core.mission.coverage import NEVER
from satlock_core.mission.mission import Mission
from satlock_core.names import has_control_character
from satlock_core.plan.plan import Plan
from satlock_core.times import LAST_MS

_MOST_BITS = 1e18
_MOST_VALUE = 1e36  # of an objective, which weighs and adds up bits
_LONGEST_SLOT_MS = 3_600_000
_LATEST_END_MS = 10_413_792_000_000  # the year 2300. A scenario starts by 2200.


def check_plan(plan: Plan) -> None:
    """Raise ValueError, naming the part that is wrong, unless the plan is valid."""
    _check_mission(plan.mission)
    _check_geometry(plan.mission)
    _check_options(plan.mission)
    _check_plan(plan)
    {"slot": _check_schedule, "contact": _check_contacts}[plan.mission.unit](plan)


def _require(holds: object, what: str) -> None:
    if not holds:
        raise ValueError(f"bad {what}")


def _within(name: str, array: Any, shape: tuple[int, ...], low: float, high: float) -> None:
    """Check an array's type, shape and range, since kernels do not check their indexes."""
    dtype = np.int64 if isinstance(high, int) else np.float64
    _require(array.dtype == dtype and array.shape == shape, f"shape of {name}")
    _require(((array >= low) & (array <= high)).all(), f"value in {name}")


def _check_name(name: str, longest: int = limits.NAME_CHARACTERS, where: str = "") -> None:
    sound = 0 < len(name) <= longest and not has_control_character(name)
    _require(sound, f"name {name!r:.40}{where}")


def _check_mission(mission: Mission) -> None:
    for names, most, longest in (
        (mission.satellites, limits.SATELLITES, limits.NAME_CHARACTERS),
        (mission.stations, limits.STATIONS, limits.NAME_CHARACTERS),
        (mission.demand_names, limits.DEMANDS, 2 * limits.NAME_CHARACTERS + 1),
    ):
        _require(0 < len(set(names)) == len(names) <= most, "list of names")
        for name in names:
            _check_name(name, longest)
    _require(all(name.strip() for name in mission.stations), "name of a station")
    if mission.name:
        _check_name(mission.name)
    _require(len(mission.terminals) == len(mission.stations), "terminals")
    _require(all(0 < n <= limits.SATELLITES for n in mission.terminals), "terminals")
    for demand in mission.demands:
        a, b = demand.ends
        _require(a != b and min(a, b) >= 0 and max(a, b) < len(mission.stations), "demand")
        _require(0 < demand.weight <= 1e6 and 0 <= demand.min_bits <= _MOST_BITS, "demand")
        _require(0 <= demand.use_bits_per_day <= _MOST_BITS, "use")
        _require(0 <= demand.stock_bits <= _MOST_BITS, "stock")
    _require(mission.has_use or not mission.objective.needs_use, "objective")
    _require(0 <= mission.rules.handover_loss <= 1, "handover loss")
    capacity = mission.rules.pool_capacity_bits
    _require(capacity is None or 0 < capacity <= _MOST_BITS, "pool capacity")


def _check_geometry(mission: Mission) -> None:
    if geometry := mission.geometry:
        counts = len(geometry.sites), len(geometry.tles)
        _require(counts == (len(mission.stations), len(mission.satellites)), "geometry")
        _require(
            all(re.fullmatch(r"([ -~]{69}\n[ -~]{69})?", tle) for tle in geometry.tles), "orbit"
        )
        for site in geometry.sites:
            on_earth = abs(site.latitude_deg) <= 90 and -180 <= site.longitude_deg <= 360
            _require(on_earth and -500 <= site.altitude_m <= 9000, "place of a station")


def _check_options(mission: Mission) -> None:
    table = mission.options
    count, slots = table.bits.size, table.slot_start.size - 1
    _require(count <= limits.OPTIONS and 0 < slots <= limits.SLOTS, "size")
    _within("slot_start", table.slot_start, (slots + 1,), 0, count)
    _require(table.slot_start[0] == 0 and table.slot_start[-1] == count, "slot_start")
    _require((np.diff(table.slot_start) >= 0).all(), "slot_start")
    _require(0 < mission.slot_ms <= _LONGEST_SLOT_MS, "slot length")
    _require(mission.start_ms >= 0 and mission.end_ms <= _LATEST_END_MS, "window")
    _within("bits", table.bits, (count,), 0, _MOST_BITS)
    _within("transmittance", table.transmittance, (count, 3), 0, 1.0)
    _within("target", table.target, (count,), 0, len(mission.targets) - 1)
    _within("satellites", table.satellites, (count, 2), NONE, len(mission.satellites) - 1)
    _within("stations", table.stations, (count, 2), NONE, len(mission.stations) - 1)
    first, second = table.satellites.T
    _require(((first != NONE) & (first != second)).all(), "satellites")
    _require(mission.relay.satellites_per_option == 2 or (second == NONE).all(), "downlink")
    _require((table.stations == mission.relay.target_stations[table.target]).all(), "path")


def _check_plan(plan: Plan) -> None:
    mission = plan.mission
    satellites, stations = len(mission.satellites), len(mission.stations)
    demands = len(mission.demands)
    _within("clear_chance", plan.outlook.clear_chance, (mission.slots, stations), 0, 1.0)
    _within("persistence", plan.outlook.persistence, (stations,), 0, 1.0)
    if plan.outlook.forecast is not None:
        _within("forecast", plan.outlook.forecast, (mission.slots, stations), 0, 1.0)
    _require(0 <= plan.outlook.flicker <= 1 and 0 <= plan.outlook.spell_persistence <= 1, "flicker")
    _within("pools", plan.opening.pools, (satellites, stations), 0, _MOST_BITS)
    _within("delivered", plan.opening.delivered, (demands,), 0, _MOST_BITS)
    _within("stock", plan.opening.stock, (demands * mission.has_use,), 0, _MOST_BITS)
    _within("expected_bits", plan.expected_bits, (demands,), 0, _MOST_BITS)
    _within("pool_prices", plan.pool_prices, (satellites, stations), 0, _MOST_BITS)
    _within("demand_prices", plan.demand_prices, (demands,), 0, _MOST_BITS)
    _require(mission.relay.pooled_stations or not plan.pairings, "pairing under live relay")
    earliest = 0
    for slot, satellite, demand, bits in plan.pairings:
        _require(earliest <= slot <= mission.slots and 0 <= bits <= _MOST_BITS, "pairing")
        _require(0 <= satellite < satellites and 0 <= demand < demands, "pairing")
        earliest = slot
    figures = plan.certificate.value_bits, plan.certificate.bound_bits, plan.certificate.gap
    _require(all(abs(figure) <= _MOST_VALUE for figure in figures), "certificate")
    _require(0 <= plan.issued_ms <= LAST_MS, "time of issue")
    if sharing := plan.sharing:
        _require(mission.unit == "contact" and satellites == 1, "sharing")
        for spans in (sharing.reserved, sharing.taken):
            _within("sharing", spans, (spans.size // 3, 3), 0, limits.SLOTS)
            _require((spans[:, 0] < stations).all(), "sharing")
        for satellite_name, station, start_ms, end_ms in sharing.listed:
            _check_name(satellite_name, where=" in a reservation")
            _require(station in mission.stations, "reservation")
            _require(0 <= start_ms < end_ms <= LAST_MS, "reservation")


def _check_schedule(plan: Plan) -> None:
    _within("schedule", plan.schedule, (plan.schedule.size,), 0, len(plan.mission.options) - 1)
    _require((np.diff(plan.schedule) > 0).all(), "order of the schedule")


def _check_contacts(plan: Plan) -> None:
    mission = as_contacts(plan.mission)
    _check_contact_rules(mission)
    _check_radio(mission)
    _check_lost_passes(mission)
    passes, table, shape = mission.passes, mission.options, (len(mission.options),)
    for name in ("satellite", "station", "opens", "first", "end"):
        _within(f"passes' {name}", getattr(passes, name), shape, 0, limits.SLOTS)
    same = (passes.satellite == table.satellites[:, 0]) & (passes.station == table.target)
    lengths = passes.end - passes.first
    _require((same & (passes.first == table.slot) & (passes.opens <= passes.first)).all(), "pass")
    _require(((lengths > 0) & (lengths <= limits.PASS_SLOTS)).all(), "length of a pass")
    _require(passes.end.max(initial=0) <= mission.slots, "end of a pass")
    width = mission.link_model.counts_per_slot
    _within("counts", passes.counts, (lengths.sum(), width), 0, _MOST_BITS)
    _within("look_deg", passes.look_deg, (lengths.sum(), 2), -90, 360.0)
    [columns] = mission.choice_shape
    _within("schedule", plan.schedule, (plan.schedule.size // columns, columns), 0, limits.SLOTS)
    ends = len(mission.satellites), len(mission.stations), mission.slots, mission.slots + 1
    _require((plan.schedule < ends).all(), "schedule")
    _require((np.diff(Contacts.of(plan.schedule).start) >= 0).all(), "schedule")
    _require(not broken_contact_rules(mission, plan.schedule), "schedule")


def _check_radio(mission: ContactMission) -> None:
    if radio := mission.radio:
        shape, stations = (radio.first.size,), range(len(mission.stations))
        _within("radio's satellite", radio.satellite, shape, 0, len(mission.satellites) - 1)
        _within("radio's station", radio.station, shape, 0, stations[-1])
        _within("radio's first", radio.first, shape, 0, NEVER - 1)
        _within("radio's end", radio.end, shape, 0, NEVER - 1)
        _require((radio.first < radio.end).all() and (np.diff(radio.first) >= 0).all(), "radio")
        commanding = radio.command_stations
        _require(commanding and all(one in stations for one in commanding), "command station")


def _check_lost_passes(mission: ContactMission) -> None:
    for lost in mission.lost_passes:
        _check_name(lost.satellite)
        _check_name(lost.station)
        _require(0 <= lost.start_ms <= lost.end_ms <= LAST_MS, "time of a lost pass")
        _require(abs(lost.max_elevation_deg) <= 90, "elevation of a lost pass")
        _require(0 <= lost.clear_sky_bits <= _MOST_BITS, "key of a lost pass")


def _check_contact_rules(mission: ContactMission) -> None:
    rules = mission.contact_rules
    spans = *rules.setup_slots, rules.reacquire_slots, rules.longest_slots or 0
    _require(mission.relay.pooled_stations, "relay for contacts")
    _require(len(rules.setup_slots) == len(mission.stations), "setup")
    _require(all(0 <= slots <= limits.WINDOW_SLOTS for slots in spans), "contact rule")
    _require(0 <= rules.scatter_db <= 10, "scatter")
    rules.protocol.check()
