"""Good files of orbits and cloud from 2026 on, each of about a given size or at its format's limit."""

import json

import numpy as np
from sgp4.io import fix_checksum

from absurd.samples import OMM, STATE_KEYS, element
from satlock_core import limits

_METADATA = {
    "OBJECT_NAME": "TESTSAT",
    "CENTER_NAME": "EARTH",
    "REF_FRAME": "EME2000",
    "TIME_SYSTEM": "UTC",
}
_OEM_OPENING = "CCSDS_OEM_VERS = 2.0\n"
_OEM_METADATA = (
    "META_START\n" + "".join(f"{k} = {v}\n" for k, v in _METADATA.items()) + "META_STOP\n"
)


def times(count, step_s=60):
    return (np.datetime64("2026-01-01T00:00:00") + step_s * np.arange(count)).astype(str).tolist()


def states(count, step_s=60):
    """Return a circular orbit's positions and velocities, in km and km/s."""
    angle = step_s * np.arange(count) * np.sqrt(398_600.4 / 6878**3)
    path = np.stack([np.cos(angle), 0.6 * np.sin(angle), 0.8 * np.sin(angle)], axis=1)
    turn = np.stack([-np.sin(angle), 0.6 * np.cos(angle), 0.8 * np.cos(angle)], axis=1)
    return np.hstack([6878 * path, 7.6127 * turn]).tolist()


def _oem_lines(count, step_s=60):
    line = "{}" + " {:.2f}" * 6 + "\n"
    rows = zip(times(count, step_s), states(count, step_s), strict=True)
    return [line.format(time, *state) for time, state in rows]


def oem(size):
    return _OEM_OPENING + _OEM_METADATA + "".join(_oem_lines(size // 62))


def oem_within_a_week(size):
    count = size // 62
    return _OEM_OPENING + _OEM_METADATA + "".join(_oem_lines(count, min(60, 604_800 // count + 1)))


def oem_of_segments(size, fewest_steps):
    lines = _oem_lines(size // 69)
    step = max(fewest_steps, len(lines) // limits.EPHEMERIS_SEGMENTS + 1)
    parts = ("".join(lines[at : at + step + 1]) for at in range(0, len(lines) - 1, step))
    return _OEM_OPENING + "".join(_OEM_METADATA + part for part in parts)


def oem_in_xml(size):
    fields = (zip(STATE_KEYS, line.split(), strict=True) for line in _oem_lines(size // 165))
    data = "".join(element("stateVector", one) for one in fields)
    return (
        f"<oem><segment>{element('metadata', _METADATA.items())}<data>{data}</data></segment></oem>"
    )


def cpf(size):
    header = "H1 CPF 2 TST 2026 1 1 0 1 1 testsat\nH2 1 1 1" + " 0" * 15 + " 2 0 0 0\n"
    lines = (
        f"10 0 {61_041 + n // 1440} {n % 1440 * 60}.000 0 {x * 1e3:.3f} {y * 1e3:.3f} {z * 1e3:.3f}\n"
        for n, (x, y, z, *_) in enumerate(states(size // 62))
    )
    return header + "".join(lines) + "99\n"


def stk(size):
    header = (
        "stk.v.12.0\nBEGIN Ephemeris\nScenarioEpoch 1 Jan 2026 00:00:00\nCoordinateSystem J2000\n"
        "DistanceUnit Kilometers\nEphemerisTimePosVel\n"
    )
    line = "{}" + " {:.3f}" * 6 + "\n"
    lines = (line.format(60 * n, *state) for n, state in enumerate(states(size // 62)))
    return header + "".join(lines) + "END Ephemeris\n"


def tles(size, satellites, node_step_deg=0.0):
    lines = []
    for n in range(min(limits.ELEMENT_SETS, size // 140)):
        number, day, node_deg = 1 + n % satellites, 1 + n * 1e-8, n * node_step_deg % 360
        lines += [
            f"1 {number:05}U          26{day:012.8f}  .00000000  00000-0  00000+0 0    0",
            f"2 {number:05}  97.4000 {node_deg:8.4f} 0000000   0.0000   0.0000 15.21936487    0",
        ]
    return "\n".join(map(fix_checksum, lines))


OMM_FORMS = {
    "JSON": ("[{}]", ",", json.dumps),
    "CSV": (",".join(OMM) + "\n{}", "\n", lambda omm: ",".join(map(str, omm.values()))),
    "KVN": (
        "{}",
        "\n",
        lambda omm: "CCSDS_OMM_VERS = 2.0" + "".join(f"\n{k} = {v}" for k, v in omm.items()),
    ),
    "XML": ("<ndm>{}</ndm>", "", lambda omm: element("segment", omm.items())),
}


def omm_history(form, size):
    whole, separator, record = OMM_FORMS[form]
    count = min(limits.ELEMENT_SETS, size // (len(record(OMM)) + 4))
    return whole.format(
        separator.join(record(OMM | {"EPOCH": f"2026-01-01T00:00:00.{n:06}"}) for n in range(count))
    )


def cloud_table(size):
    rows = times(size // 33)
    return "time,cloud_cover (%)\n" + "".join(f"{time}.000+00:00,75\n" for time in rows)


def metars(size):
    return "".join(
        f"{time} XAAA {time[8:10]}{time[11:13]}{time[14:16]}Z 09005KT 9999 BKN{n % 250:03} 18/11 Q1017\n"
        for n, time in enumerate(times(size // 65))
    )


def minutes_of_cloud(size):
    return "time,cover\n" + "".join(f"{time[:16]}Z,75\n" for time in times(size // 21))


def day_first_cloud(size):
    rows = (f"{t[8:10]}.{t[5:7]}.{t[:4]} {t[11:16]};75\n" for t in times(size // 20))
    return "time (UTC);cover\n" + "".join(rows)


def era5_table(size):
    rows = enumerate(times(size // 39, 3600))
    return "valid_time,tcc,latitude,longitude\n" + "".join(
        f"{time},0.7{n % 100_000:05},47.0,15.5\n" for n, time in rows
    )


def cloud_records(size):
    records = (f'{{"time":"{time[:16]}Z","cover":75}}' for time in times(size // 40))
    return f"[{','.join(records)}]"
