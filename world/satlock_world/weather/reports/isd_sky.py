"""The sky in the sections of NOAA's Integrated Surface Database (ISD).

| Section    | Its fields                                                                    |
|------------|-------------------------------------------------------------------------------|
| CIG        | The ceiling in metres, its quality, how it was found, and whether it is CAVOK |
| GA1 to GA6 | A layer's own amount, its quality, its base in metres, and that base's quality |
| GD1 to GD6 | The class of the cover up to a layer, its amount, and then as in GA           |
| GF1        | The total, the opaque part, their quality, the lowest cloud, and its base      |

Automatic stations often leave the total missing unless the sky is clear, so no section is enough.
"""

import re
from collections.abc import Sequence
from functools import lru_cache

from satlock_world.parsing.quantities import FOOT_M
from satlock_world.weather.reports.noaa_codes import OBSCURED, OKTAS, PARTLY_OBSCURED
from satlock_world.weather.reports.sky import (
    CLASS_OKTAS,
    NO_AMOUNT,
    NOT_UNDERSTOOD,
    SUSPECT,
    Layer,
    Sky,
)

Section = tuple[str, str]
"""A section's name and its fields without their commas, such as ("GF1", "08991")."""

ONLY_A_CEILING = "no cloud amount, but only an unlimited ceiling"
_NO_TOTAL = "no layers and no total, which is often missing just when there is cloud"
_MISSING = "99"
_HIDDEN = (OBSCURED, PARTLY_OBSCURED)
_SUSPECT_QUALITIES = ("2", "3", "6", "7")
_UNLIMITED_FT = 22_000 / FOOT_M
_CLASSES = {"0": "00", "1": "02", "2": "04", "3": "07", "4": "08", "5": "09", "6": "10"}
_BASE = r"(?P<base>[+-]?\d{5})(?P<base_quality>\w)"
_LAYOUTS = {
    "CI": re.compile(rf"{_BASE}\w(?P<cavok>\w)", re.ASCII),
    "GA": re.compile(rf"(?P<amount>\d\d)(?P<quality>\w){_BASE}", re.ASCII),
    "GD": re.compile(rf"(?P<class>\d)(?P<amount>\d\d)(?P<quality>\w){_BASE}", re.ASCII),
    "GF": re.compile(
        r"(?P<amount>\d\d)(?:\d\d(?P<quality>\w)"
        rf"(?:(?P<lowest>\d\d)(?P<lowest_quality>\w)\d\d\w{_BASE})?)?",
        re.ASCII,
    ),
}
_Fields = dict[str, str]


@lru_cache(maxsize=1 << 14)
def coded_sky(sections: tuple[Section, ...]) -> Sky:
    """Return the sky that a record's sections give, leaving out values of bad quality."""
    found: dict[str, list[_Fields]] = {kind: [] for kind in _LAYOUTS}
    garbled = []
    for name, text in sections:
        if fields := _LAYOUTS[name[:2]].match(text):
            found[name[:2]].append(fields.groupdict(""))
        elif name != "CIG":
            garbled.append(NOT_UNDERSTOOD)
    whole, ceiling = (next(iter(found[kind]), {}) for kind in ("GF", "CI"))
    total = _amount(whole.get("amount", _MISSING), whole.get("quality", ""))
    if total and total.oktas is not None:
        return _with_total(total.oktas, found, whole, ceiling)
    # GA and GD describe the same layers, so only one set is taken.
    layers = max(_layers(found["GA"]), _layers(found["GD"]), key=_fullness) + garbled
    if any(layer.oktas is not None for layer in layers):
        return _sky(layers + _lowest(whole, layers), found, ceiling)
    return _without_amounts(layers or ([total] if total else []), whole, ceiling)


def _with_total(
    oktas: float, found: dict[str, list[_Fields]], whole: _Fields, ceiling: _Fields
) -> Sky:
    if whole["amount"] in _HIDDEN:
        return Sky(obscured=True, stand_in=whole["amount"] == PARTLY_OBSCURED)
    # The total takes in the layers whose amounts are unknown, and the part that is obscured.
    sets = (
        [
            layer
            for layer in _layers([one for one in found[kind] if _code(one) not in _HIDDEN])
            if layer.oktas
        ]
        for kind in ("GA", "GD")
    )
    layers = max(sets, key=_fullness)
    ceiling_ft = _feet(ceiling)
    if ceiling_ft is not None and ceiling_ft < _UNLIMITED_FT and oktas > 4 and not layers:
        layers.append(Layer(oktas, ceiling_ft))
    layers += _lowest(whole, layers)
    return Sky(tuple(layers), oktas, low_cloud_only=ceiling.get("cavok") == "Y")


def _sky(layers: list[Layer], found: dict[str, list[_Fields]], ceiling: _Fields) -> Sky:
    """Return the sky of layers with no total."""
    return Sky.of_coded(
        layers,
        low_cloud_only=ceiling.get("cavok") == "Y",
        stand_in=any(_code(one) == PARTLY_OBSCURED for one in (*found["GA"], *found["GD"])),
    )


def _without_amounts(faulty: list[Layer], whole: _Fields, ceiling: _Fields) -> Sky:
    """Return what is known with neither a total nor a layer. A ceiling is broken cloud or more."""
    ceiling_ft, lowest = _feet(ceiling), _lowest(whole, [])
    if (sky := Sky(tuple(faulty))).is_suspect:
        return sky
    if ceiling_ft is not None and ceiling_ft < _UNLIMITED_FT:
        return Sky((Layer(CLASS_OKTAS["BKN"], ceiling_ft), *lowest), from_ceiling=True)
    if ceiling.get("cavok") == "Y" and not lowest:
        return Sky(total_oktas=0, low_cloud_only=True, from_ceiling=True)
    if not faulty and (lowest or _feet(whole) is not None):
        if ceiling_ft is not None:  # there is cloud, but too little for a ceiling
            return Sky(tuple(lowest or [Layer(CLASS_OKTAS["SCT"], _feet(whole))]))
        faulty = [NO_AMOUNT]
    if faulty:
        return Sky((*lowest, *faulty))
    if ceiling_ft is not None:
        return Sky(why_none=ONLY_A_CEILING)
    return Sky(why_none=_NO_TOTAL) if whole else Sky()


def _layers(sections: Sequence[_Fields]) -> list[Layer]:
    layers = []
    for fields in sections:
        code, base_ft = _code(fields), _feet(fields)
        if layer := _amount(code, fields["quality"]) or (None if base_ft is None else NO_AMOUNT):
            layers.append(layer._replace(base_ft=0 if code in _HIDDEN else base_ft))
    return layers


def _lowest(whole: _Fields, layers: Sequence[Layer]) -> list[Layer]:
    """Return GF1's lowest cloud, if it is more than any layer, as several low ones can be."""
    lowest = _amount(whole.get("lowest") or _MISSING, whole.get("lowest_quality", ""))
    if lowest and (lowest.oktas or 0) > _fullness(layers)[0] and whole["lowest"] not in _HIDDEN:
        return [lowest._replace(base_ft=_feet(whole))]
    return []


def _fullness(layers: Sequence[Layer]) -> tuple[float, int, int]:
    amounts = [layer.oktas for layer in layers if layer.oktas is not None]
    return max(amounts, default=0), len(amounts), len(layers)


def _code(fields: _Fields) -> str:
    stated = fields["amount"]
    return _CLASSES.get(fields.get("class", ""), _MISSING) if stated == _MISSING else stated


def _amount(code: str, quality: str) -> Layer | None:
    if code == _MISSING:
        return None
    if quality in _SUSPECT_QUALITIES:
        return SUSPECT
    return Layer(OKTAS[code]) if code in OKTAS else NOT_UNDERSTOOD


def _feet(fields: _Fields) -> float | None:
    base = fields.get("base", "")
    if not base or base.endswith("99999") or fields["base_quality"] in _SUSPECT_QUALITIES:
        return None
    feet = int(base) / FOOT_M
    # Heights were reported in hundreds of feet, and a layer at the chosen height is not above it.
    return round(feet, -2) if feet < _UNLIMITED_FT else feet
