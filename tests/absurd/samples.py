"""A good, small sample of each format that SATLOCK reads. A new format needs one row in SAMPLES."""

import json
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import netCDF4
import numpy as np
from sgp4.io import fix_checksum

import satlock
from satlock_controller.decision.model_files import load_model
from satlock_core.plan.one_satellite import part_to_upload
from satlock_core.wire.keys import read_public, read_secret
from satlock_hil.faults.fault_file import load_faults
from satlock_world.build import build_mission
from satlock_world.links.loss_table import read_loss_table
from satlock_world.orbits.constellation import load_satellites
from satlock_world.orbits.geometry import Tracks
from satlock_world.scenario.csv_lists import read_demands, read_stations
from satlock_world.scenario.horizon_file import read_horizon

CASES = Path(__file__).parents[1] / "cases/inputs"
RELEASED = Path(__file__).parents[1] / "compatibility/v2"


@dataclass(frozen=True)
class Sample:
    text: str
    read: Callable[[Path], object]
    """Reads the file, and returns the figures that the next step would make of it."""
    save: Callable[[str], bytes] = str.encode
    """Makes the file's bytes from the text, after that has been changed."""


def case(name, folder=CASES):
    return (folder / name).read_text("utf-8")


@cache
def one_minute():
    return satlock.load_scenario(CASES / "oem.toml")


@cache
def released_plan():
    return satlock.load_plan(RELEASED / "contacts.plan")


def mission(path):
    scenario = satlock.load_scenario(path)
    return build_mission(scenario).options if scenario.slots <= 40 else scenario


def losses(path):
    return read_loss_table(path).transmittance(np.array([20.0, 90.0])).tolist()


def faults(path):
    return load_faults(path, released_plan().mission)


def positions(path):
    scenario = one_minute().changed(constellation={"file": path})
    start_s = scenario.start_ms / 1000
    satellites = load_satellites(scenario)
    return Tracks(satellites, start_s, start_s + 60).position_km, [one.tle() for one in satellites]


def with_checksums(text):
    """Mend the checksums first, or few changes would get past them."""
    return re.sub(r"(?m)^[12] [ -~]{67}$", lambda line: fix_checksum(line[0]), text).encode()


def without_bars(text):
    """Join fields of fixed width, which the sample sets apart so that each is changed alone."""
    return text.replace("|", "").encode()


def cloud(path):
    return satlock.weather(path, timezone="UTC", metar_month="2026-06") | {"inputs": None}


def as_netcdf(text):
    """Return the NetCDF file that the sample describes, with one line for each variable."""
    dataset = netCDF4.Dataset("sample", "w", format="NETCDF3_64BIT_OFFSET", memory=0)
    for name, values, *attributes in (line.split("|") for line in text.splitlines()):
        numbers = [_as_number(one, np.nan) for one in values.split(",")]
        if name != "tcc":
            dataset.createDimension(name, len(numbers))
        shape = tuple(dataset.dimensions) if name == "tcc" else name
        variable = dataset.createVariable(name, "f8", shape)
        variable[:] = np.resize(numbers, variable.shape)
        for key, _, value in (one.partition("=") for one in attributes):
            variable.setncattr(key, _as_number(value, value))
    return bytes(dataset.close())


def _as_number(text, otherwise):
    try:
        return float(text)
    except ValueError:
        return otherwise


def model(path):
    path.with_suffix(".onnx").write_bytes((RELEASED / "model.onnx").read_bytes())
    path.rename(path.with_suffix(".json"))
    return load_model(path.with_suffix(".onnx")).manifest.reference_outputs


def part_of_plan(path):
    return part_to_upload(released_plan(), "Lead", path).sharing


_PLACES = """
start = 2026-09-21T22:12:00Z
duration_s = 120
slot_s = 20
replan_s = 60
plan_span_s = 120
demands = [{ between = ["A", "B"], weight = 2, min_bits = 5, use_bits_per_day = 9, stock_bits = 7 }]
outages = [{ name = "B", start = 2026-09-21T22:10:00Z, end = 2026-09-21T22:12:10Z }]
[[stations]]
name = "A"
latitude_deg = 47.067
longitude_deg = 15.493
altitude_m = 495
min_elevation_deg = 10
horizon = [[0, 5], [90, 25]]
terminals = 1
cloud_probability = 0.3
[[stations]]
name = "B"
latitude_deg = 40.6
longitude_deg = 16.7
link = { receiver_diameter_m = 1.2 }
"""
SCENARIO_OF_SLOTS = f"""{_PLACES}
[constellation]
walker = "53:24/6/1"
altitude_km = 2500
[link]
pulse_rate_hz = 1e8
wavelength_nm = 850
transmitter_diameter_m = 0.3
pointing_jitter_urad = 0.7
dark_counts_hz = 300
mean_photon_number = 0.5
error_correction_factor = 1.16
epsilon_secrecy = 1e-10
[rules]
handover_loss = 0.5
"""
SCENARIO_OF_CONTACTS = f"""{_PLACES}
[constellation]
walker = "sso:12/1/0"
altitude_km = 900
ltan = "23:00"
epoch = 2026-09-21T00:00:00Z
[link]
preset = "micius-flown"
pulse_rate_hz = 5e8
intensities = [0.7, 0.15, 0.001]
intensity_shares = [0.6, 0.25, 0.15]
key_basis_share = 0.7
background_per_pulse = 4e-7
error_correction_factor = 1.2
epsilon_secrecy = 1e-8
epsilon_correctness = 1e-12
error_correction = "binomial"
divergence_urad = 10
pointing_loss_db = 2
scatter_db = 1.5
[rules]
relay = "stored"
unit = "contact"
setup_s = 20
reacquire_s = 20
max_contact_s = 200
pool_capacity_bits = 4000000
[weather]
flicker = 0.12
max_gap_s = 600
"""

GEOJSON = """{"type": "FeatureCollection", "features": [{"type": "Feature",
"geometry": {"type": "Point", "coordinates": [15.5, 47.0, 495]},
"properties": {"name": "North", "min_elevation_deg": 12}}]}"""

OMM = {
    "OBJECT_NAME": "TESTSAT",
    "NORAD_CAT_ID": 90001,
    "EPOCH": "2026-12-20T12:00:00.000",
    "MEAN_MOTION": 15.2,
    "ECCENTRICITY": 0.001,
    "INCLINATION": 97.4,
    "RA_OF_ASC_NODE": 150.0,
    "ARG_OF_PERICENTER": 90.0,
    "MEAN_ANOMALY": 270.0,
    "BSTAR": 0.0002,
    "MEAN_MOTION_DOT": 0.0004,
    "EPHEMERIS_TYPE": 0,
}
OEM_METADATA = {
    "OBJECT_NAME": "TESTSAT",
    "CENTER_NAME": "EARTH",
    "REF_FRAME": "TEME",
    "TIME_SYSTEM": "UTC",
    "START_TIME": "2026-12-21T00:00:00",
    "STOP_TIME": "2026-12-21T00:01:00",
    "INTERPOLATION_DEGREE": 5,
}
STATE_KEYS = "EPOCH", "X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT"


def element(name, pairs):
    return f"<{name}>{''.join(f'<{key}>{value}</{key}>' for key, value in pairs)}</{name}>"


def oem_in_xml(lines):
    states = (element("stateVector", zip(STATE_KEYS, one.split(), strict=True)) for one in lines)
    segment = {"metadata": element("a", OEM_METADATA.items())[3:-4], "data": "".join(states)}
    return f"<oem><body>{element('segment', segment.items())}</body></oem>"


CPF = """H1 CPF 2 TST 2026 12 20 12 354 1 testsat
H2 2600101 9001 90001 2026 12 21 0 0 0 2026 12 21 0 1 0 20 1 1 0 0 0 1
H9
10 0 61395 0.0 0 6878137.0 0.0 0.0
10 0 61395 20.0 0 6876452.0 0.0 152240.0
10 0 61395 40.0 0 6871398.0 0.0 304405.0
10 0 61395 60.0 0 6862977.0 0.0 456421.0
99
"""
STK = """stk.v.11.0
BEGIN Ephemeris
NumberOfEphemerisPoints 2
ScenarioEpoch 21 Dec 2026 00:00:00.000
InterpolationOrder 5
CentralBody Earth
CoordinateSystem J2000
EphemerisTimePosVel
0 6878137.0 0.0 0.0 0.0 0.0 7612.6
60 6862977.0 0.0 456421.0 -505.2 0.0 7595.8
END Ephemeris
"""

NETCDF = """time|0,1,2|units=hours since 2026-12-21 00:00:00
latitude|47.0
longitude|15.5
tcc|10,90,50|scale_factor=0.01|add_offset=0|missing_value=255|valid_max=100
"""
EPW = (
    "LOCATION,Made Up,-,XXX,TMYx,000000,47.00,15.50,1.0,400.0\nDATA PERIODS,1,1,Data,Sunday,1/1,1/1\n"
    + "".join(f"2015,1,1,{hour},60,?9{',' * 17}{hour},{hour}{',' * 11}\n" for hour in (1, 2, 3))
)
ISD = "".join(
    f"0048|990001|00001|2025|03|04|{hour}|00|4+41500-095500FM-12+0300|99999V0202401N0030|1|00600|1MN"
    "0160935N5+00401+00101102275ADDGA1|07|1+00600|1991GF1|08|991999999999999999999\n"
    for hour in ("00", "03")
)
ISD_LITE = "".join(
    f"2025 03 04 0{n}    40    10 10227   240    41     {n}     0 -9999\n" for n in (0, 6)
)
KEY = '"' + "a" * 40 + '"'
RESERVATIONS = """{"format": 1, "until_ms": 1790028700000,
"reservations": [["Tail", "Graz", 1790028600000, 1790028700000]]}"""

SAMPLES = {
    "scenario of slots": Sample(SCENARIO_OF_SLOTS, mission),
    "scenario of contacts": Sample(SCENARIO_OF_CONTACTS, mission),
    "faults": Sample(case("faults.toml", RELEASED), faults),
    "stations": Sample("name,lat,lon,altitude,cloud_probability\n,deg,deg,ft,\nA,47.1,15,495 ft,30%\n", read_stations),
    "stations in degrees and minutes": Sample(case("st_dms.csv"), read_stations),
    "stations in GeoJSON": Sample(GEOJSON, read_stations),
    "demands": Sample("from,to,weight,min_bits\nA,B,2,1000\n", read_demands),
    "horizon": Sample("# Az Alt\n0 12\n80 12\n80 35\n360 12\n", read_horizon),
    "horizon of PVGIS": Sample("A\tH_hor\n-180\t3\n0\t5\n90\t2\n", read_horizon),
    "horizon in JSON": Sample('{"outputs":{"horizon_profile":[{"A":-180,"H_hor":3},{"A":0,"H_hor":5}]}}', read_horizon),
    "loss table": Sample("elevation_deg,loss_db\n10,45\n90,30.5\n", losses),
    "TLE": Sample(case("own.tle"), positions, with_checksums),
    "OMM in JSON": Sample(json.dumps([OMM]), positions),
    "OMM in CSV": Sample(f"{','.join(OMM)}\n{','.join(map(str, OMM.values()))}\n", positions),
    "OMM in KVN": Sample("".join(f"{key} = {value}\n" for key, value in OMM.items()), positions),
    "OMM in XML": Sample(f"<ndm>{element('segment', OMM.items())}</ndm>", positions),
    "OEM in KVN": Sample(case("own.oem"), positions),
    "OEM in XML": Sample(oem_in_xml(case("own.oem").splitlines()[-2:]), positions),
    "CPF": Sample(CPF, positions),
    "STK": Sample(STK, positions),
    "Open-Meteo JSON": Sample(case("minutely_and_hourly.json"), cloud),
    "Open-Meteo CSV": Sample(case("with_daily.csv"), cloud),
    "MET Norway": Sample(case("metno.json"), cloud),
    "nested JSON": Sample('{"list": [{"dt": 1741046400, "clouds": {"all": 90}}, {"dt": 1741050000, "clouds": {"all": 5}}]}', cloud),
    "ERA5 CSV": Sample(case("era5.csv"), cloud),
    "DWD": Sample(case("dwd.txt"), cloud),
    "NASA POWER": Sample(case("power.csv"), cloud),
    "Meteostat": Sample(case("meteostat.csv"), cloud),
    "oktas": Sample("time,cover (oktas)\n2026-01-01 00:00+01:00,8\n2026-01-01 01:00+01:00,3\n", cloud),
    "EPW": Sample(EPW, cloud),
    "NetCDF": Sample(NETCDF, cloud, as_netcdf),
    "METAR": Sample(case("metar_fog.txt"), cloud),
    "METAR with dates": Sample("13/03/2025 06:50 METAR XDDD 130650Z 31004KT 9999 OVC010 09/03 Q1021=\n" * 2, cloud),
    "METAR table": Sample(case("awc.csv"), cloud),
    "LCD": Sample(case("lcd.csv"), cloud),
    "LCD without reports": Sample(case("lcd_without_reports.csv"), cloud),
    "ISD in CSV": Sample("\n".join(case("isd.csv").splitlines()[::6]), cloud),
    "ISD": Sample(ISD, cloud, without_bars),
    "ISD-Lite": Sample(ISD_LITE, cloud),
    "METAR in JSON": Sample('[{"icaoId": "XAAA", "obsTime": 1780273200, "lat": 47.0, "lon": 15.4, "rawOb": "XAAA 010020Z 09005KT 9999 BKN020 18/11 Q1017"}]', cloud),
    "manifest": Sample(case("model.json", RELEASED), model),
    "public key": Sample(f'format = 1\npublic_key = {KEY}\nrole = "sensor"\nspeaks_for = ["A"]\n', read_public),
    "secret key": Sample(f"format = 1\nsecret_key = {KEY}\n", read_secret),
    "reservations": Sample(RESERVATIONS, part_of_plan),
}  # fmt: skip
