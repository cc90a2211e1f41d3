"""Lists of stations and demands, in CSV and GeoJSON, and tables of loss."""

import json
from pathlib import Path

import numpy as np
import pytest

import satlock
from satlock_core.files.tally import inputs_read
from satlock_world.links.loss_table import read_loss_table
from satlock_world.scenario.csv_lists import read_demands, read_stations

INPUTS = Path(__file__).parents[1] / "cases/inputs"
pytestmark = pytest.mark.filterwarnings("error::satlock.SatlockWarning")


@pytest.mark.parametrize("name", ["dms", "elevation_m", "site_city"])
def test_station_lists(name):
    north, east = read_stations(INPUTS / f"st_{name}.csv")
    assert (north.name, north.latitude_deg, east.longitude_deg) == ("North", 47, 117.6)
    assert north.altitude_m == (490 if name == "elevation_m" else 0)


def test_a_totals_row_is_no_station():
    with pytest.warns(satlock.SatlockWarning, match="totals row"):
        assert len(read_stations(INPUTS / "st_total.csv")) == 2


def column(heading, unit, cell):
    """Return a list of one station with this column, and a row of units if there is a unit."""
    columns = {"name": ("", "A"), "lat": ("deg", "1"), "lon": ("deg", "2")}
    columns = {key: one for key, one in columns.items() if not heading.lower().startswith(key)}
    columns[heading] = unit, cell
    units, cells = zip(*columns.values(), strict=True)
    return "\n".join(map(";".join, (columns, units, cells) if unit else (columns, cells)))


@pytest.mark.parametrize(
    ("heading", "unit", "cell", "key", "value"),
    [
        ("altitude_m", "", "495 m", "altitude_m", 495),
        ("altitude", "", "1000ft", "altitude_m", 304.8),
        ("altitude", "ft", "1000", "altitude_m", 304.8),
        ("Height (feet)", "", "1000 ft", "altitude_m", 304.8),
        ("alt_km", "[km]", "2.850", "altitude_m", 2850),
        ("elevation", "", "495 m", "altitude_m", 495),
        ("alt (m a.s.l.)", "", "495", "altitude_m", 495),
        ("Elevation (ft AMSL)", "", "1000", "altitude_m", 304.8),
        ("elevation", "m", "495", "altitude_m", 495),
        ("Mask (°)", "", "15 deg", "min_elevation_deg", 15),
        ("setup_s", "", "60 s", "setup_s", 60),
        ("setup", "", "2 min", "setup_s", 120),
        ("cloud_probability", "", "0,6", "cloud_probability", 0.6),
        ("cloud_probability", "%", "60", "cloud_probability", 0.6),
        ("Cloud probability (%)", "", "1", "cloud_probability", 0.01),
        ("lat", "", "47.5 degrees", "latitude_deg", 47.5),
        ("lat", "", "47 deg 30' S", "latitude_deg", -47.5),
        ("lat", "rad", "0.5", "latitude_deg", 28.64789),
        ("Longitude (°W)", "", "122.5", "longitude_deg", -122.5),
        ("lon", "deg W", "122 30", "longitude_deg", -122.5),
        ("lon_deg", "degrees_west", "122.5", "longitude_deg", -122.5),
        ("lon_w", "deg", "122.5", "longitude_deg", -122.5),
        ("longitude (west positive)", "", "16.5 E", "longitude_deg", 16.5),
        ("lon", "degrees_east", "-0.1", "longitude_deg", -0.1),
    ],
)
def test_a_unit_may_be_in_the_heading_the_row_or_the_cell(write, heading, unit, cell, key, value):
    [station] = read_stations(write("s.csv", column(heading, unit, cell)))
    assert getattr(station, key) == pytest.approx(value)


@pytest.mark.parametrize(
    ("heading", "unit", "cell", "words"),
    [
        ("altitude_m", "", "495 ft", "contradicts its heading"),
        ("altitude_m", "ft", "495", "contradicts the heading"),
        ("altitude", "ft", "495 m", "contradicts its heading"),
        ("altitude", "yards", "495", "not known"),
        ("altitude", "", "10 deg", "give it in m"),
        ("elevation", "", "30", "height or a mask"),
        ("elevation", "deg", "30", "height or a mask"),
        ("cloud_probability", "", "60", "write 60% or 0.6"),
        ("clear_probability", "", "0.6", "1 minus the chance of a clear sky"),
        ("lat", "", "50%", "give it in deg"),
        ("lat", "", "117.6", "swapped"),
        ("lat", "", "16.4°E", "swapped"),
        ("lat", "", "9" * 400 + "°30'", "too long"),
        ("lon (W)", "", "-122", "either way"),
        ("horizon", "", "10", "min_elevation_deg"),
    ],
    ids=lambda value: value[:20],
)
def test_a_doubtful_unit_or_value_is_refused(write, heading, unit, cell, words):
    with pytest.raises(satlock.InputError, match=words):
        read_stations(write("s.csv", column(heading, unit, cell)))


def test_a_demand_may_give_its_bits_in_larger_units(write):
    text = "from,to,min_bits,use_bits_per_day,Stock bits (kbit)\nA,B,2 Mbit,1.5 kbit/day,3\n"
    [demand] = read_demands(write("d.csv", text))
    assert (demand.min_bits, demand.use_bits_per_day, demand.stock_bits) == (2e6, 1500, 3000)
    with pytest.raises(satlock.InputError, match="give it in bit"):
        read_demands(write("d.csv", text.replace("2 Mbit", "2 MB")))


def test_a_decimal_comma_that_spills_into_the_notes_brings_a_warning(write):
    with pytest.warns(satlock.SatlockWarning, match="line 2: .* write 0.6"):
        read_stations(write("s.csv", "name,lat,lon,cloud_probability,notes\nA,48,16,0,6\n"))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("name,lat,,lon,\nA,-33.5,S,16,E\n", "column [35] has no heading"),
        ("name,lat,lon,hemisphere\nA,-33.5,16,South\n", "'hemisphere' is ignored"),
        ("name,lat,lon,lat_min\nA,-33.5,16,30\n", "'lat_min' is ignored"),
        ("name,lat_m,lat_s,lat,lon\nA,30,0,-33.5,16\n", "'lat_[ms]' is ignored"),
        ("name,lat_rad,lat,lon\nA,-0.58,-33.5,16\n", "'lat_rad' is ignored"),
        ("name,lat,lon,mask\nB,1,2,20\nA,-33.5,16", "line 3: .* cut short"),
    ],
)
def test_a_list_that_may_be_right_is_read_with_a_warning(write, text, words):
    with pytest.warns(satlock.SatlockWarning, match=words):
        station = read_stations(write("s.csv", text))[-1]
    assert (station.latitude_deg, station.longitude_deg) == (-33.5, 16)


@pytest.mark.parametrize(
    "text",
    [
        ",name,lat,lon,,\n0,B,1,2,,\n1,A,3,4,,",
        "name,lat,lon,mask\nB,1,2,20\nA,3,4\n",
        "name,lat,lon,mask\nB,1,2\nC,5,6,20\nA,3,4",
    ],
)
def test_row_numbers_empty_columns_and_short_rows_are_ordinary(write, text):
    assert read_stations(write("s.csv", text))[-1].longitude_deg == 4


def test_fractions_under_a_heading_in_percent_are_read_as_fractions(write):
    with pytest.warns(satlock.SatlockWarning, match="look like fractions"):
        [station] = read_stations(write("s.csv", column("cloud_probability (%)", "", "0.6")))
    assert station.cloud_probability == 0.6


@pytest.mark.parametrize(
    ("heading", "cell"), [("N/S", "S"), ("", "S"), ("", "west"), ("lat_min", "30"), ("lat_m", "30")]
)
def test_part_of_a_coordinate_in_a_column_of_its_own_is_refused(write, heading, cell):
    refusal = pytest.raises(satlock.InputError, match=f"line 2: '{cell}' looks like part of a")
    with pytest.warns(match="ignored"), refusal:
        read_stations(write("s.csv", f"name,lat,{heading},lon\nA,47,{cell},15\n"))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("from,to,min_kbit\nA,B,100\n", r"'min_bits'\? It is in bit, so convert"),
        ("from,to,use (kbit/day)\nA,B,50\n", "It is in bit/day"),
        ("from,to\nA,B\nfrom,to\nb,a\n", "d.csv, line 4: b-a is there twice, first on line 2"),
    ],
)
def test_a_faulty_list_of_demands_is_refused_with_the_whole_fix(write, text, words):
    with pytest.raises(satlock.InputError, match=words):
        read_demands(write("d.csv", text))


def counts(row):
    return row["used"], sum(one["count"] for one in row["left_out"])


def test_every_line_of_a_list_is_accounted_for(write):
    text = "lat,lon,name\ndeg,deg,\n1,2,A\n# later\n3,4,B\n1,2,A\n5,6,Mean\n"
    with inputs_read() as rows, pytest.warns(satlock.SatlockWarning, match="totals row.*line 7"):
        assert [station.name for station in read_stations(write("s.csv", text))] == ["A", "B"]
    with inputs_read() as more, pytest.warns(satlock.SatlockWarning, match="demand may be missing"):
        read_demands(write("d.csv", "from,to\nA,B\n#1,B\n"))
    assert list(map(counts, rows + more)) == [(2, 4), (1, 1)]


def test_two_stations_may_not_share_a_name_and_should_not_share_a_place(write):
    with pytest.raises(satlock.InputError, match="line 3: 'a' is taken, by line 2"):
        read_stations(write("s.csv", "name,lat,lon\nA,1,2\na,3,4\n"))
    with pytest.warns(satlock.SatlockWarning, match="'A' and 'B' are at the same place"):
        read_stations(write("s.csv", "name,lat,lon\nA,1,-2\nB,1,358\n"))


def test_demands_that_would_share_a_name_ask_for_a_station_to_be_renamed():
    names = "A-B", "C", "A", "B-C"
    stations = [{"name": name, "latitude_deg": 0, "longitude_deg": 0} for name in names]
    base = satlock.load_scenario("paper-low")
    with pytest.raises(satlock.InputError, match="both be called A-B-C; rename a station"):
        base.changed(stations=stations, demands=[{"between": names[:2]}, {"between": names[2:]}])
    with pytest.raises(satlock.InputError, match="there twice"):
        base.changed(stations=stations, demands=[{"between": ["A", "C"]}, {"between": ["C", "A"]}])


def geojson(coordinates=(15.5, 47), kind="Point", more=(), **properties):
    geometry = {"type": kind, "coordinates": coordinates}
    feature = {"type": "Feature", "geometry": geometry, "properties": {"name": "A"} | properties}
    return json.dumps({"type": "FeatureCollection", "features": [feature]} | dict(more))


def system(name):
    return {"crs": {"type": "name", "properties": {"name": name}}}


@pytest.mark.parametrize(
    "text",
    [
        geojson([15.5, 47, 495.125], cloud_probability=0.6),
        geojson([15.5, 47, 0], altitude=495.125, Cloud_Probability="60%", altitudeMode=None),
        geojson([15.5, 47, 495.125], cloud_probability=0.6, altitudeMode="absolute", extrude=0),
        geojson([[15.5, 47]], "MultiPoint", ele="495.1250 m", lat=47.001, cloud_probability=0.6),
        geojson(
            [15.5, 47, 495.125], more=system("urn:ogc:def:crs:OGC:1.3:CRS84"), cloud_probability=0.6
        ),
    ],
    ids=["height", "properties", "from kml", "multipoint", "system"],
)
def test_geojson_has_longitude_first_and_properties_as_columns(write, text):
    with inputs_read() as rows:
        [station] = read_stations(write("s.geojson", text))
    assert station.model_dump(exclude_unset=True) == {
        "name": "A",
        "latitude_deg": 47,
        "longitude_deg": 15.5,
        "altitude_m": 495.125,
        "cloud_probability": 0.6,
    }
    assert counts(rows[0]) == (1, 0)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (geojson([[1, 2], [3, 4]], "LineString"), "feature 1: its geometry is 'LineString'"),
        (geojson([[1, 2], [3, 4]], "MultiPoint"), "MultiPoint of 2"),
        (geojson(more=system("urn:ogc:def:crs:EPSG::4314")), "system is .*4314"),
        (geojson([538_000, 5_205_000]), "projected"),
        (geojson([40.4, 117.6]), "longitude first"),
        (geojson([47, 15.5], lat=47, lon=15.5), "its properties have 15.5"),
        (geojson([15.5, 47, 1624], altitude_m=495), "its properties have 495"),
        (geojson([15.5, 10**400]), "must be numbers"),
        (geojson(cloud_probablity=0.5), "did you mean"),
        ('{"type": "FeatureCollection", "features": []}', "holds no stations"),
        ('{"type": "Topology"}', "TopoJSON"),
        ('{"geometryType": "esriGeometryPoint", "features": []}', "Esri JSON"),
        ("[" * 5000, "not valid JSON"),
        ('<?xml version="1.0"?>\n<kml xmlns="x"></kml>', "this is KML; export .* GeoJSON"),
        ('<gpx version="1.1"><wpt lat="1" lon="2"/></gpx>', "this is GPX"),
        (b"\0\0\x27\x0a" + bytes(96), "shapefile"),
    ],
    ids=lambda value: str(value)[-20:],
)
def test_other_geometries_systems_and_formats_are_refused_with_the_cause(write, text, words):
    with pytest.raises(satlock.InputError, match=words):
        read_stations(write("stations", text))


@pytest.mark.parametrize(
    "text",
    [
        "elevation_deg,loss_db\n90,20\n10,40\n90,20\n",
        "Elevation,Loss\ndeg,dB\n10,40\n90,20\n",
        "elevation;loss\n# measured\n10°;40 dB\n90 deg;20,0 dB\n",
        "Elevation (rad),Total loss (dB)\n0.174533,40\n1.5708,20\nMean,30\n",
    ],
)
def test_a_loss_table_is_read_in_any_order_and_reported_at_each_use(write, text):
    path = write("loss.csv", text)
    for _ in range(2):
        with inputs_read() as rows:
            table = read_loss_table(path)
            read_loss_table(path).warn_of_doubts(10)
        assert list(map(counts, rows)) == [(2, 1)]
    assert table.transmittance(np.array([50.0])) == pytest.approx([1e-3], rel=1e-4)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("elevation_deg,loss_db\n10,-40\n90,-20", "drop the sign"),
        ("elevation_deg,transmittance\n10,0.001\n90,0.01", "-10 log10"),
        ("elevation_deg,loss\n10,0.999\n90,0.99", "not said to be in dB"),
        ("elevation_deg,loss_db\n0.17,40\n1.57,20", "radians"),
        ("elevation_deg,loss_db\nrad,dB\n0.17,40\n1.57,20", "contradicts"),
        ("elevation_deg,loss_db\n10,40\n10,20", "two losses"),
    ],
)
def test_a_loss_table_in_other_terms_is_refused(write, text, words):
    with pytest.raises(satlock.InputError, match=words):
        read_loss_table(write("loss.csv", text))


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("30,40\n90,20", "starts at 30°.*mask of 10°"),
        ("10,40\n45,20", "ends at 45°"),
        ("10,0.001\n90,0.01", "no loss is above 1 dB"),
        ("0,20\n80,40", "from the zenith"),
        ("10,45\n60,32\n90,3", "falls from 32 to 3 dB at 90°"),
        ("10,45\n30,37\n45,0\n90,30", "falls from 37 to 0 dB at 45°"),
        ("10,5\n30,2\n90,1", "1 dB is too little"),
    ],
)
def test_a_doubtful_loss_table_brings_a_warning(write, rows, words):
    base = satlock.load_scenario("micius")
    link = base.link.changed(loss_file=write("loss.csv", "elevation_deg,loss_db\n" + rows))
    with pytest.warns(satlock.SatlockWarning, match=words):
        satlock.passes(base.changed(link=link, duration_s=600))


@pytest.mark.parametrize("rows", ["0,90\n5,62\n10,48\n30,35\n90,27", "9,300\n10,45\n60,32\n90,33"])
def test_a_hazy_or_shuttered_channel_is_not_doubted(write, rows):
    table = read_loss_table(write("loss.csv", "elevation_deg,loss_db\n" + rows))
    table.warn_of_doubts(10)
    assert len(table.loss_db) == len(rows.split())
