import csv
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest
from icalendar import Calendar
from skyfield.api import EarthSatellite, load, wgs84

import satlock
from satlock_core.times import iso, to_ms
from stations.equipment import EVENING, evening_plan
from support import mission_of, plan_of
from talking import at

RELEASED = Path(__file__).parents[1] / "compatibility" / "v1" / "stored.plan"
TIMES = load.timescale()


def rows(text):
    return list(csv.DictReader(line for line in text.splitlines() if not line.startswith("# ")))


def test_a_stations_pass_list_has_its_contacts(cli, tmp_path):
    satlock.save_plan(evening_plan(), tmp_path / "a.plan")
    shown = cli("show", "a.plan", "--json").json()["contacts"]
    station, keys = shown[0]["station"], ("station", "satellite", "start", "end")
    listed = rows(cli("export", "a.plan", "--station", station).out)
    assert [[row[k] for k in keys] for row in listed] == [
        [row[k] for k in keys] for row in shown if row["station"] == station
    ]
    assert float(listed[0]["max_elevation_deg"]) == pytest.approx(
        shown[0]["max_elevation_deg"], abs=3
    )


def test_slots_on_one_satellite_join_and_each_end_of_a_path_gets_its_own():
    options = [(0, 0, (0,), 9), (1, 0, (0, 1), 9), (3, 0, (0,), 9)]
    plan = replace(plan_of(mission_of(options, 4)), schedule=np.arange(3))
    with pytest.warns(satlock.SatlockWarning, match="no orbit"):
        listed = {tuple(row.values())[:4] for row in rows(satlock.export(plan))}
    spans = [
        ("A", "S0", 0, 2),
        ("B", "S0", 0, 1),
        ("B", "S1", 1, 2),
        ("A", "S0", 3, 4),
        ("B", "S0", 3, 4),
    ]
    assert listed == {(g, s, iso(at(start)), iso(at(end))) for g, s, start, end in spans}


def test_an_outside_parser_reads_the_calendar_and_a_later_plan_keeps_its_uids():
    plan, name = evening_plan(), "Graz; Lustbühel, \\ " + "兴隆" * 20
    stations = tuple(name + str(n) for n in range(4))
    plan = replace(plan, mission=replace(plan.mission, stations=stations))
    text, listed = satlock.export(plan, "ics"), rows(satlock.export(plan))
    assert "\\; Lustbühel\\, \\\\ " in text.replace("\r\n ", "")
    assert all(len(line) <= 75 and b"\n" not in line for line in text.encode().split(b"\r\n"))
    events = Calendar.from_ical(text).walk("VEVENT")
    assert not any(event.errors for event in events)
    assert [(e["LOCATION"], iso(to_ms(e.start)), iso(to_ms(e.end))) for e in events] == [
        (row["station"], row["start"], row["end"]) for row in listed
    ]
    uids = [event["UID"] for event in events]
    assert len(set(uids)) == len(plan.schedule) > 1
    later = replace(
        plan, issued_ms=plan.issued_ms + 5000, schedule=plan.schedule[1:] - [0, 0, 0, 1]
    )
    kept = {event["UID"] for event in Calendar.from_ical(satlock.export(later, "ics")).events}
    assert len(kept) == len(uids) - 1 and kept < set(uids)
    empty = Calendar.from_ical(satlock.export(replace(plan, schedule=plan.schedule[:0]), "ics"))
    assert empty.subcomponents and not empty.events


@pytest.mark.parametrize("unit", ["contact", "slot"])
def test_tracks_agree_with_skyfield(unit):
    scenario = EVENING
    if unit == "slot":
        micius = satlock.load_scenario("micius")
        scenario = micius.changed(rules=micius.rules.changed(unit="slot"))
    plan = evening_plan() if unit == "contact" else satlock.plan(scenario, solver="highs", gap=0.05)
    text, worst_deg = satlock.export(plan, "track", step_s=0.7), 0
    assert "days from their epoch" in text and "no refraction" in text
    points, sites = rows(text), {station.name: station for station in scenario.stations}
    assert len(points) > 200
    for satellite, station in {(row["satellite"], row["station"]) for row in points}:
        ours = [row for row in points if (row["satellite"], row["station"]) == (satellite, station)]
        site = sites[station]
        place = wgs84.latlon(site.latitude_deg, site.longitude_deg, site.altitude_m)
        orbit = EarthSatellite(*plan.mission.tles[satellite].split("\n"), ts=TIMES)
        times = TIMES.from_datetimes([datetime.fromisoformat(row["time"]) for row in ours])
        up, around, _ = (orbit - place).at(times).altaz()
        az, el = np.radians([[float(r[k]) for r in ours] for k in ("azimuth_deg", "elevation_deg")])
        cosine = np.sin(el) * np.sin(up.radians)
        cosine += np.cos(el) * np.cos(up.radians) * np.cos(az - around.radians)
        worst_deg = max(worst_deg, np.degrees(np.arccos(min(1, cosine.min()))))
    print(f"{len(points)} points, at worst {worst_deg:.4f}° apart")
    assert worst_deg < 0.05


def test_a_released_plan_gives_a_pass_list_and_says_why_it_has_no_tracks(cli):
    with pytest.warns(satlock.SatlockWarning, match="angles are left out"):
        assert {row["max_elevation_deg"] for row in rows(satlock.export(RELEASED))} == {""}
    ended = cli("export", RELEASED, "--format", "track")
    assert ended.code == 2 and "no orbit" in ended.err and "plan it again" in ended.err


def test_a_file_named_ics_gets_a_calendar(cli, tmp_path):
    satlock.save_plan(evening_plan(), tmp_path / "a.plan")
    assert cli("export", "a.plan", "-o", "a.ICS").code == 0
    assert (tmp_path / "a.ICS").read_text().startswith("BEGIN:VCALENDAR")


def test_an_export_replaces_only_its_own_kind_and_bad_input_is_named(cli, tmp_path):
    satlock.save_plan(evening_plan(), tmp_path / "a.plan")
    for _ in range(2):
        assert cli("export", "a.plan", "--format", "ics", "-o", "a.ics").code == 0
    assert (tmp_path / "a.ics").read_bytes() == satlock.export(evening_plan(), "ics").encode()
    for flags, complaint in (
        (("-o", "a.plan"), "would overwrite"),
        (("--format", "csv", "-o", "a.ics"), "would overwrite"),
        (("--station", "Gratz"), "did you mean 'Graz'"),
        (("--step", "0"), "must be between"),
    ):
        ended = cli("export", "a.plan", *flags)
        assert ended.code == 2 and complaint in ended.err
