"""Settings that are valid, but probably not what was meant. A scenario comes as its plain keys."""

from collections.abc import Iterator
from typing import Any

Keys = dict[str, Any]

IN_LOSS_FILE = (
    *("beam", "divergence_urad", "receiver_diameter_m"),
    *("zenith_transmittance", "pointing_loss_db"),
)
_CONTACT_RULES = "rules.setup_s", "rules.reacquire_s", "rules.max_contact_s"
# Each key's widest likely range, and its unit. A value outside it is likelier to be in another.
_LIKELY = {
    "divergence_urad": (0.1, 10_000, "microradians"),
    "receiver_diameter_m": (0.01, 12, "metres"),
    "transmitter_diameter_m": (0.001, 5, "metres"),
    "wavelength_nm": (200, 20_000, "nanometres"),
    "pulse_rate_hz": (1e4, 1e11, "hertz"),
}


def unlikely_values(scenario: Keys) -> Iterator[str]:
    """Describe each setting of a link that no real one has."""
    links = {"link": scenario["link"]}
    links |= {f"stations.{one['name']}.link": one["link"] for one in scenario["stations"]}
    for place, link in links.items():
        for key, (least, most, unit) in _LIKELY.items():
            if (value := (link or {}).get(key)) and not least <= value <= most:
                yield f"{place}.{key} is {value:g}, unlike any real link's; it is in {unit}"


def idle_changes(old: Keys, new: Keys, stated: Keys) -> Iterator[str]:
    """Describe each change that another of the scenario's keys keeps from having its effect.

    `stated` is the part of `new` that no default or preset has filled in.
    """
    changed = [
        f"{table}.{key}"
        for table in ("constellation", "link", "rules", "weather")
        for key, value in stated.get(table, {}).items()
        if value != old[table].get(key, value)
    ]
    causes = _causes(new)
    for key in changed:
        if key in causes:
            yield f"{key} has no effect{causes[key]}"
        elif names := [one["name"] for one in new["stations"] if _overrides(one, new, key)]:
            yield (
                f"{key} has no effect at {', '.join(names)}, where the station's own value"
                f"{' or a loss_file' * (key[5:] in IN_LOSS_FILE)} takes its place"
            )
    before = {station["name"]: station for station in old["stations"]}
    for station in new["stations"]:
        yield from _idle_at(before.get(station["name"], station), station, new)


def _causes(scenario: Keys) -> dict[str, str]:
    """Return why each key that this scenario does not use, at any station, has no effect."""
    orbits, rules, causes = scenario["constellation"], scenario["rules"], {}
    if orbits["file"] or orbits["tle"]:
        causes["constellation.altitude_km"] = ", since the orbits are given, not designed"
    elif any(_has_loss_file(station, scenario) for station in scenario["stations"]):
        causes["constellation.altitude_km"] = " on the loss in a loss_file, which is for one orbit"
    if scenario["link"]["model"] == "decoy" and rules["relay"] == "stored":
        causes["link.transmitter_diameter_m"] = " on a downlink, whose beam is its divergence_urad"
    unused = ("rules.handover_loss",) if rules["unit"] == "contact" else _CONTACT_RULES
    return causes | dict.fromkeys(unused, f' with unit = "{rules["unit"]}"')


def _overrides(station: Keys, scenario: Keys, key: str) -> bool:
    table, name = key.split(".")
    if table != "link":
        return key == "weather.persistence" and station["persistence"] is not None
    own = (station["link"] or {}).get(name) is not None
    return own or (name in IN_LOSS_FILE and _has_loss_file(station, scenario))


def _has_loss_file(station: Keys, scenario: Keys) -> bool:
    return any(link and link.get("loss_file") for link in (station["link"], scenario["link"]))


def _idle_at(was: Keys, station: Keys, scenario: Keys) -> Iterator[str]:
    changed = {key for key, value in station.items() if value is not None and value != was[key]}
    name, chance = station["name"], station["cloud_probability"]
    if "cloud_file" in changed and chance is not None and "cloud_probability" not in changed:
        yield (
            f"the outlook at {name} stays its cloud_probability; "
            "set that to none to follow the new cloud_file"
        )
    if "cloud_probability" in changed and station["forecast_file"]:
        yield f"cloud_probability has no effect at {name}, where the forecast_file takes its place"
    if "setup_s" in changed and station["setup_s"] < scenario["rules"]["setup_s"]:
        yield f"setup_s has no effect at {name}, since rules.setup_s is longer"
