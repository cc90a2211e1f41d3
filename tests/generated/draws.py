"""How features draw their values: a few general ways, then those that one feature needs."""

import itertools
import math
import tempfile
from collections.abc import Callable, Iterator
from datetime import UTC, datetime, timedelta, timezone
from pathlib import Path
from random import Random
from typing import Any

import numpy as np
import onnx

import satlock
from generated.draft import Draft, KeyShare
from satlock_controller.decision.manifest import widths
from satlock_controller.decision.slots.independent_features import DIRECT

Value = Callable[[Draft, Random], Any]
"""A function that draws one value."""
Change = Callable[[Draft, Random], None]
"""A function that adds a feature to a draft."""

_PLAIN_NAMES = "Alba", "Brno", "Cork", "Dax", "Elche", "Faro"
_AWKWARD_NAMES = "São Tomé", "Alba-Brno", "東京", "O'Higgins, Base", "7", "a/b <c>"


def one_of(*choices: Any) -> Value:
    return lambda _, rng: rng.choice(choices)


def between(low: float, high: float) -> Value:
    return lambda _, rng: float(f"{rng.uniform(low, high):.3g}")


def log_between(low: float, high: float) -> Value:
    return lambda _, rng: float(f"{low * (high / low) ** rng.random():.3g}")


def key_share(low: float, high: float) -> Value:
    return lambda draft, rng: KeyShare(log_between(low, high)(draft, rng))


def sets(table: str = "", **values: Any) -> Change:
    """Return a change that sets keys of a scenario's table, each to a constant or a `Value`.

    Of a list such as `stations`, some entries are changed, and at least one.
    """

    def change(draft: Draft, rng: Random) -> None:
        tables = [draft.scenario]
        for name in filter(None, table.split(".")):
            tables = [one.setdefault(name, {}) for one in tables]
            if isinstance(tables[0], list):
                tables = _some(tables[0], rng)
        for one in tables:
            one.update(_drawn(values, draft, rng))

    return change


def sets_some(table: str, **values: Any) -> Change:
    """Return a change that sets up to four of these keys."""

    def change(draft: Draft, rng: Random) -> None:
        sets(table, **dict(_some(list(values.items()), rng)[:4]))(draft, rng)

    return change


def option(**values: Any) -> Change:
    """Return a change that sets arguments of `satlock.run`."""
    return lambda draft, rng: draft.options.update(_drawn(values, draft, rng))


def convoy(**values: Any) -> Change:
    """Return a change that sets fields of the convoy."""
    return lambda draft, rng: vars(draft.convoy).update(_drawn(values, draft, rng))


def _drawn(values: dict[str, Any], draft: Draft, rng: Random) -> dict[str, Any]:
    return {key: one(draft, rng) if callable(one) else one for key, one in values.items()}


def _some(entries: list[Any], rng: Random) -> list[Any]:
    return rng.sample(entries, rng.randint(1, len(entries)))


# The window and the orbits


def start(_: Draft, rng: Random) -> datetime:
    """Return a time near the September equinox, when the leader starts in the Earth's shadow."""
    first = datetime(rng.randint(2020, 2035), 9, 20, tzinfo=UTC)
    return first + timedelta(seconds=rng.randrange(30 * 86_400))


def duration_s(draft: Draft, rng: Random) -> float:
    """Return a whole number of slots, which often ends in the middle of a pass."""
    span_s = rng.uniform(650, 1200)
    if "several orbits" in draft.features:
        span_s += draft.convoy.period_s * 1.07  # the stations have turned on meanwhile
    slot_s = draft.scenario["slot_s"]
    return round(math.ceil(span_s / slot_s) * slot_s, 3)


def part_of_window_s(draft: Draft, rng: Random) -> int:
    return math.ceil(max(draft.scenario["slot_s"], draft.duration_s / rng.uniform(1.5, 5)))


def plan_span_s(draft: Draft, rng: Random) -> float:
    return draft.scenario["replan_s"] * rng.choice((1, 1, 1.5, 2, 3))


def walker(draft: Draft, rng: Random) -> None:
    """Cut the convoy out of a whole ring, with `select` or with `exclude`."""
    ring, names = draft.convoy.ring, draft.convoy.names
    others = [name for n in range(ring) if (name := f"P1S{n + 1}") not in names]
    draft.scenario["constellation"] = {
        "walker": f"{draft.convoy.inclination_deg}:{ring}/1/0",
        "altitude_km": draft.convoy.altitude_km,
    } | ({"exclude": others} if ring <= 12 and rng.random() < 0.7 else {"select": names})


def whole_walker(draft: Draft, rng: Random) -> None:
    """Fly every satellite of several planes, so that live relay can use crosslinks."""
    planes, draft.convoy.ring = rng.choice((2, 3)), min(draft.convoy.ring, 12)
    pattern = f"{draft.convoy.ring * planes}/{planes}/{rng.randrange(planes)}"
    draft.scenario["constellation"] = {
        "walker": f"{draft.convoy.inclination_deg}:{pattern}",
        "altitude_km": draft.convoy.altitude_km,
    }


def ltan(draft: Draft, rng: Random) -> str:
    """Return a local time that leaves the node near the vernal equinox, where the convoy starts."""
    _, longitude_deg = draft.convoy.under_leader(draft.time(0), 0)
    return f"{draft.time(240 * longitude_deg + rng.uniform(-600, 600)):%H:%M}"


def epoch(draft: Draft, rng: Random) -> datetime:
    """Return a time about one orbit from the start, so that the convoy is near its usual place."""
    return draft.time(rng.choice((-1, 1)) * draft.convoy.period_s + rng.uniform(-20, 20))


def tle(draft: Draft, _: Random) -> str:
    return draft.convoy.tle(draft.time(0))


def omm_file(draft: Draft, _: Random) -> str:
    draft.files["orbits.json"] = draft.convoy.omm(draft.time(0))
    return "orbits.json"


def oem_file(draft: Draft, _: Random) -> str:
    """Add an ephemeris, which under radio must reach the next command pass, and return its name."""
    span_s = draft.duration_s + 2 * 86_400 * ("radio" in draft.features)
    draft.files["orbits.oem"] = draft.convoy.oem(draft.time(0), span_s)
    return "orbits.oem"


# Stations and demands


def stations(draft: Draft, rng: Random) -> list[dict[str, Any]]:
    """Return stations near the leader's track. Live relay needs them to be in view together."""
    count = 2 if "one demand" in draft.features else rng.randint(3, 5)
    count += "a station with no demand" in draft.features
    names = _AWKWARD_NAMES if "awkward names" in draft.features else _PLAIN_NAMES
    first_s = rng.uniform(60, 280)
    spread_s = rng.uniform(200 if draft.convoy.satellites == 1 else 50, 500)
    if "live relay" in draft.features:
        spread_s /= 4
    drawn = []
    for name, place in zip(rng.sample(names, count), rng.sample(range(count), count), strict=True):
        overhead_s = first_s + spread_s * place / (count - 1)
        latitude_deg, longitude_deg = draft.convoy.under_leader(draft.time(0), overhead_s)
        drawn.append(
            {
                "name": name,
                "latitude_deg": round(latitude_deg + rng.uniform(-2, 2), 2),
                "longitude_deg": round((longitude_deg + rng.uniform(-2, 2)) % 360, 2),
                "cloud_probability": round(rng.uniform(0, 0.2), 2),
            }
        )
    return drawn


def demands(draft: Draft, rng: Random) -> list[dict[str, Any]]:
    """Return demands that use every station, bar the one that is meant to have none."""
    names = [station["name"] for station in draft.stations]
    names = rng.sample(names, len(names) - ("a station with no demand" in draft.features))
    pairs = [(name, rng.choice(names[:index])) for index, name in enumerate(names) if index]
    pairs += [
        (a, b)
        for a, b in itertools.combinations(names, 2)
        if (b, a) not in pairs and rng.random() < 0.6
    ]
    return [{"between": pair} for pair in pairs]


def unreachable_demand(draft: Draft, rng: Random) -> None:
    """Add a station on the far side of the Earth, with a demand."""
    near = rng.choice(draft.stations)
    far = {"name": "Far", "latitude_deg": -near["latitude_deg"]}
    draft.stations.append(near | far | {"longitude_deg": (near["longitude_deg"] + 180) % 360})
    draft.scenario["demands"].append({"between": (near["name"], "Far")})


def horizon(_: Draft, rng: Random) -> list[tuple[int, int]]:
    return [(azimuth, rng.randint(0, 35)) for azimuth in sorted(rng.sample(range(360), 4))]


def horizon_file(draft: Draft, rng: Random) -> str:
    name, start, top = f"horizon-{len(draft.files)}.hrz", rng.randrange(200), rng.randint(15, 40)
    end = start + rng.randint(100, 150)
    draft.files[name] = f"# Az Alt\n{start} 0\n{start} {top}\n{end} {top}\n{end} 0\n"
    return name


def command_stations(draft: Draft, rng: Random) -> list[str]:
    return [station["name"] for station in _some(draft.stations, rng)[:2]]


def longest_contact_s(draft: Draft, rng: Random) -> int:
    """Return a limit that leaves time after the rules' setup, though maybe not after a station's."""
    setups_s = [station.get("setup_s", 0) for station in draft.stations]
    setup_s = max(draft.scenario["rules"].get("setup_s", 60), min(setups_s))
    return math.ceil(setup_s + 2 * draft.scenario["slot_s"] + rng.uniform(20, 150))


def daily_use(draft: Draft, rng: Random) -> KeyShare:
    return KeyShare(log_between(0.1, 3)(draft, rng) * 86_400 / draft.duration_s)


def opening_stock(draft: Draft, rng: Random) -> None:
    users = [demand for demand in draft.scenario["demands"] if "use_bits_per_day" in demand]
    for demand in _some(users, rng):
        demand["stock_bits"] = key_share(0.02, 2)(draft, rng)


def outages(draft: Draft, rng: Random) -> list[dict[str, Any]]:
    drawn = []
    for _ in range(rng.randint(1, 3)):
        names = rng.choice(([one["name"] for one in draft.stations], draft.convoy.names))
        from_s = rng.uniform(-60, 600)
        span = {"start": draft.time(from_s), "end": draft.time(from_s + rng.uniform(2, 200))}
        drawn.append({"name": rng.choice(names)} | span)
    return drawn


def loss_file(draft: Draft, rng: Random) -> str:
    name, zenith_db = f"loss-{len(draft.files)}.csv", rng.randint(16, 24)
    rows = (rng.randint(5, 25), zenith_db + 12), (45, zenith_db + 4), (90, zenith_db)
    draft.files[name] = "elevation_deg,loss_db\n" + "".join(f"{a},{b}\n" for a, b in rows)
    return name


# Weather


def no_cloud_probability(draft: Draft, rng: Random) -> None:
    for station in _some(draft.stations, rng):
        del station["cloud_probability"]


def one_station_overcast(draft: Draft, rng: Random) -> None:
    rng.choice(draft.stations)["cloud_probability"] = rng.choice((0.7, 0.9, 1))


def cover_file(draft: Draft, rng: Random) -> str:
    """Add a table of cloud cover, and return its name."""
    name = f"cover-{len(draft.files)}.csv"
    rows = (f"{time.isoformat()},{oktas}\n" for time, oktas in _cover(draft, rng))
    draft.files[name] = "time,cover_oktas\n" + "".join(rows)
    return name


def own_records(draft: Draft, rng: Random) -> None:
    for station in draft.stations:
        station["cloud_file"] = cover_file(draft, rng)


def shared_record(draft: Draft, rng: Random) -> None:
    """Put every station's cloud in one table, with unusual headings and local times."""
    zone, text = timezone(timedelta(hours=5, minutes=30)), "when,dome,opaque\n"
    for number, station in enumerate(draft.stations):
        station.update(cloud_file="domes.csv", cloud_station=f"D{number}")
        for time, oktas in _cover(draft, rng):
            text += f"{time.astimezone(zone):%Y-%m-%d %H:%M:%S},D{number},{oktas}\n"
    draft.files["domes.csv"] = text
    columns = {"time": "when", "cover": "opaque", "unit": "oktas", "site": "dome"}
    sets("weather", columns=columns, timezone="+05:30")(draft, rng)


def airport_records(draft: Draft, rng: Random) -> None:
    """Give every station raw METAR reports, in which broken cloud is high."""
    layers = "NSC", "FEW020", "FEW020", "SCT030", "SCT030", "SCT030", "BKN250", "BKN250", "OVC010"
    for number, station in enumerate(draft.stations):
        station["cloud_file"], cover = f"metar-{number}.txt", list(_cover(draft, rng))
        draft.files[station["cloud_file"]] = "".join(
            f"METAR LOWW {time:%d%H%M}Z 27005KT 9999 {layers[oktas]} 12/05 Q1013\n"
            for time, oktas in cover
        )
    sets("weather", metar_month=f"{cover[0][0]:%Y-%m}")(draft, rng)


def _cover(draft: Draft, rng: Random) -> Iterator[tuple[datetime, int]]:
    """Yield times through the window, each with a mostly thin cover in oktas."""
    for after_s in range(-240, int(draft.duration_s) + 360, 120):
        if after_s < 0 or rng.random() < 0.4:
            oktas = rng.choice((0, 0, 0, 0, 0, 1, 1, 1, 2, 3, 4, 6, 8))
        yield draft.time(after_s), oktas


# Models


def own_model(draft: Draft, rng: Random) -> Path:
    """Add a network of one layer with random weights, and return its path.

    The guard and the verdict must hold whatever a network says, so it needs no training.
    """
    policy, unit = draft.options["policy"], draft.scenario["rules"]["unit"]
    inputs, outputs = widths(policy, unit)
    weights = np.float32([[rng.gauss(0, 0.3) for _ in range(outputs)] for _ in range(inputs)])
    if policy == "independent":  # a network that always skips, or always relays, gives no key
        weights[:, DIRECT] += 0.3
    model = onnx.parser.parse_model(
        f'<ir_version: 8, opset_import: ["": 17]> '
        f"layer (float[N, {inputs}] x) => (float[N, {outputs}] y) {{ y = MatMul(x, weights) }}"
    )
    model.graph.initializer.append(onnx.numpy_helper.from_array(weights, "weights"))
    names = ["-".join(demand["between"]) for demand in draft.scenario["demands"]]
    with tempfile.TemporaryDirectory() as folder:
        onnx.save(model, path := Path(folder, "model.onnx"))
        satlock.write_manifest(
            path, policy, unit=unit, demands=names if policy == "independent" else ()
        )
        draft.files |= {file.name: file.read_bytes() for file in Path(folder).iterdir()}
    return Path("model.onnx")
