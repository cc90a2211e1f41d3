"""Any elements that a scenario may hold are written as a TLE that reads back, or as none."""

import math
from dataclasses import replace
from datetime import UTC, datetime
from random import Random

import pytest

from satlock_world.orbits.elements import Elements
from satlock_world.orbits.tle import parse_tle

ANGLES = "ascending_node_deg", "perigee_deg", "mean_anomaly_deg"
USUAL = Elements("", 41731, "", 1482154773153.408, 15.23916091, 0.0013349, 97.3698, 268, 175, 309)


def new_year_ms(year):
    return datetime(year, 1, 1, tzinfo=UTC).timestamp() * 1000


def near(rng, low, high, *edges):
    """Return any value in the range, or more often one on or just beside an edge."""
    if rng.random() < 0.3:
        return rng.uniform(low, high)
    edge = rng.choice((low, high, *edges))
    beside = edge + rng.choice((-1, 1)) * 10 ** rng.uniform(-16, 0)
    return beside if low <= beside <= high and rng.random() < 0.8 else edge


def drawn(rng):
    year_ms = new_year_ms(rng.randint(1958, 2056))
    mantissa = rng.choice((1, 0.999994, 0.999996, rng.random()))
    drag = rng.choice((0.0, mantissa * 10.0 ** rng.randint(-14, 8), 10 ** rng.uniform(-320, -9)))
    return replace(
        USUAL,
        number=rng.choice((None, 0, 99_999, 100_000, 339_999, 340_000, rng.randrange(400_000))),
        epoch_ms=year_ms + near(rng, -3e10, 3e10, 0, 0, 86_400_000),
        revolutions_per_day=near(rng, 0.0010001, 19.999999999, 1, 10),
        eccentricity=near(rng, 0, 0.99999994, -0.0, 0.1),
        inclination_deg=near(rng, 0, 180, -0.0, 10, 100),
        drag=rng.choice((-1, 1)) * drag,
        **{name: near(rng, -360, 360, 0, -0.0, 100) for name in ANGLES},
    )


@pytest.mark.parametrize("seed", range(3))
def test_elements_read_back_to_the_last_digit_of_each_field(seed):
    rng = Random(seed)
    for elements in (drawn(rng) for _ in range(1000)):
        assert elements.fault() is None
        [back] = parse_tle(text := elements.tle(), elements)  # checks columns and checksums
        number = elements.number or 0
        assert back.number == (number if number < 340_000 else 0)
        assert back.epoch_ms == pytest.approx(elements.epoch_ms, abs=0.44)
        year = datetime.fromtimestamp(round(back.epoch_ms, 1) / 1000, UTC).year
        assert text[18:20] == f"{year % 100:02}", "the day lies outside its year"
        for name, digit in (
            ("revolutions_per_day", 1e-8),
            ("eccentricity", 1e-7),
            ("inclination_deg", 1e-4),
        ):
            assert abs(getattr(back, name) - getattr(elements, name)) <= 0.51 * digit
        for name in ANGLES:
            assert 0 <= getattr(back, name) < 360
            assert abs(math.remainder(getattr(back, name) - getattr(elements, name), 360)) <= 5.1e-5
        assert back.drag == pytest.approx(elements.drag, rel=5.1e-5, abs=1e-10)


@pytest.mark.parametrize(
    "beyond",
    [
        {"epoch_ms": new_year_ms(1957) - 1},
        {"epoch_ms": new_year_ms(2057) - 0.1},
        {"eccentricity": 0.99999996},
        {"drag": 999_996_000},
        {"drag": -1e300},
    ],
)
def test_what_no_column_can_hold_gives_no_lines(beyond):
    assert replace(USUAL, **beyond).tle() == ""
