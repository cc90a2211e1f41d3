"""A mission of a few minutes that starts when asked, for trials with real processes on UTC."""

from datetime import UTC, datetime, timedelta

from sgp4.io import fix_checksum

STATIONS = "West", "East"
LEAD_S = 30  # to plan and upload
TURN_S, SOLO_S = 2, 10
OUTAGE = """
[[outages]]
name = "{name}"
start = {start:%Y-%m-%dT%H:%M:%SZ}
end = {end:%Y-%m-%dT%H:%M:%SZ}
"""
SCENARIO = '''
name = "field-trial"
start = {start:%Y-%m-%dT%H:%M:%SZ}
duration_s = {duration_s}
slot_s = 1
stations = [
    {{ name = "West", latitude_deg = 0, longitude_deg = {west}, cloud_probability = 0 }},
    {{ name = "East", latitude_deg = 0, longitude_deg = {east}, cloud_probability = 0 }},
]
# The users are always short, so every block is paired as soon as it can be.
demands = [{{ between = ["West", "East"], use_bits_per_day = 1e9 }}]

[constellation]
tle = """
{orbits}
"""

[link]
model = "decoy"
preset = "jinan-1"
tail_bound = "asymptotic"
receiver_diameter_m = 1

[rules]
relay = "stored"
unit = "contact"
objective = "supply"
setup_s = 1
reacquire_s = 1
{outages}'''


def scenario(satellites: list[str], start_s: int, duration_s: int) -> str:
    """Return a mission whose satellites cross two sites on the equator, at their midnight.

    The sites take turns to be out of service, which cuts the one pass into many contacts. Each
    satellite has them to itself for a while, and then all compete.
    """
    middle = datetime.fromtimestamp(start_s + duration_s / 2, UTC)
    days = middle.timestamp() / 86_400 - 10_957.5  # since J2000
    midnight_deg = (280.46 + 0.9856474 * days + 180) % 360  # the right ascension opposite the Sun
    longitude_deg = -360 * days
    epoch = f"{middle:%y%j}" + f"{(days + 0.5) % 1:.8f}"[1:]
    orbits = []
    for number, name in enumerate(satellites, 1):
        elements = f"  0.1000   0.0000 0000000   0.0000 {(midnight_deg + number - 1) % 360:8.4f}"
        orbits += [
            name,
            fix_checksum(f"1 {number:05}U          {epoch}  .00000000  00000-0  00000+0 0    0"),
            fix_checksum(f"2 {number:05} {elements} 13.00000000    0"),
        ]
    west, east = ((longitude_deg + offset) % 360 - 180 for offset in (-1, 1))
    start = datetime.fromtimestamp(start_s, UTC)
    spans = [(STATIONS[n % 2], n, TURN_S) for n in range(duration_s // TURN_S)]
    spans += [
        (other, n, SOLO_S)
        for n, one in enumerate(satellites)
        for other in satellites
        if other != one
    ]
    outages = "".join(
        OUTAGE.format(
            name=name, start=start + n * (span := timedelta(seconds=s)), end=start + (n + 1) * span
        )
        for name, n, s in spans
    )
    places = {"west": west, "east": east, "orbits": "\n".join(orbits)}
    return SCENARIO.format(start=start, duration_s=duration_s, outages=outages, **places)
