import csv
import io
import json
from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest

import satlock
from satlock.flights.ground_segment import GroundSegment
from satlock_core.contacts.decoy import TAIL_BOUNDS, KeyProtocol, block_key
from satlock_core.plan.plan import Plan

EUROPE = satlock.load_scenario("europe").changed(link={"preset": "jinan-1"})
NIGHT = EUROPE.changed(start="2026-09-21T22:00:00Z", duration_s=7200)
SCRIPT, FORMULA = "<script>alert('$x$')</script>", "=1+1"
HELMOS_OUT = [{"name": "Helmos", "start": "2026-09-21T22:00:00Z", "end": "2026-09-21T23:00:00Z"}]


def seconds(time):
    return datetime.fromisoformat(time).timestamp()


@pytest.fixture
def show(cli, tmp_path):
    """Show a plan that takes the first pass with key of each of these stations."""

    def shown(scenario, stations, *flags, pool_bits=0):
        ground = GroundSegment.of(scenario)
        mission, passes = ground.mission, ground.mission.passes
        whole = np.stack([passes.satellite, passes.station, mission.earliest_start, passes.end], 1)
        good = [
            mission.stations[g] if bits else None
            for g, bits in zip(passes.station, mission.options.bits, strict=True)
        ]
        taken = [good.index(name) for name in stations]
        plan = replace(Plan.unsolved(mission, ground.outlook), schedule=whole[sorted(taken)])
        plan.opening.pools[:] = pool_bits
        satlock.save_plan(plan, tmp_path / "a.plan")
        return cli("show", "a.plan", *flags)

    return shown


def first_reasons(listed):
    return {row["station"]: (row["reason"], row["why"]) for row in listed["left_out"][::-1]}


def test_show_lists_a_contact_as_the_pass_list_has_it(show):
    (contact,) = show(NIGHT, ["Matera"], "--json").json()["contacts"]
    listed = next(row for row in satlock.passes(NIGHT) if row["station"] == "Matera")
    assert (contact["satellite"], contact["station"]) == ("P1S1", "Matera")
    assert seconds(contact["start"]) + 60 == pytest.approx(seconds(listed["rise"]), abs=10)
    assert seconds(contact["end"]) == pytest.approx(seconds(listed["set"]), abs=10)
    assert contact["max_elevation_deg"] == pytest.approx(listed["max_elevation_deg"], abs=0.5)
    assert 0.95 < contact["clear_sky_bits"] / listed["key_bits"] < 1  # that one drops noisy ends
    assert 135 < contact["start_azimuth_deg"] < 180  # northbound, to the east
    assert abs((contact["end_azimuth_deg"] + 180) % 360 - 180) < 20
    assert 0.35 < contact["cloud_chance"] < 0.37
    (row,) = csv.DictReader(io.StringIO(show(NIGHT, ["Matera"], "--csv").out))
    assert row == {key: str(value) for key, value in contact.items()}
    assert contact["start"][:19].replace("T", " ") in show(NIGHT, ["Matera"]).out


def test_show_says_why_each_pass_was_left_out(show):
    scenario = NIGHT.changed(outages=HELMOS_OUT)
    listed = show(scenario, ["Borowiec", "Madrid"], "--json").json()
    reasons, since = first_reasons(listed), listed["contacts"][0]["start"][11:19]
    assert reasons["Helmos"][0] == "outage"
    assert reasons["Graz"] == ("satellite busy", f"satellite busy with Borowiec from {since}")
    assert reasons["Matera"][0] == "no partner"
    assert reasons["Tenerife"][0] == "too short"
    assert len(listed["contacts"] + listed["left_out"]) == len(satlock.passes(scenario))
    rows = csv.DictReader(io.StringIO(show(scenario, ["Borowiec"], "--csv", "--left-out").out))
    assert "outage" in [row["reason"] for row in rows]
    assert "out of service" in show(scenario, []).out


def test_show_blames_cloud_where_a_better_pass_is_likelier_to_be_lost(show):
    for chance, reason in ((0.35, "satellite busy"), (0.9, "cloud")):
        stations = [
            s.changed(cloud_probability=chance) if s.name == "Helmos" else s for s in NIGHT.stations
        ]
        listed = show(NIGHT.changed(stations=stations), ["Matera"], "--json", pool_bits=1000).json()
        assert first_reasons(listed)["Helmos"][0] == reason


def test_show_names_the_satellite_that_holds_a_station(show):
    train = NIGHT.changed(constellation={"walker": "97.4:24/1/0"}, duration_s=1200)

    def held_at_graz(scenario):
        listed = show(scenario, ["Graz"], "--json", pool_bits=1000).json()
        (contact,) = listed["contacts"]
        why = f"station busy with {contact['satellite']} from {contact['start'][11:19]}"
        return any(row["why"] == why for row in listed["left_out"])

    assert held_at_graz(train)
    assert not held_at_graz(
        train.changed(stations=[s.changed(terminals=2) for s in NIGHT.stations])
    )


def test_a_slot_plan_has_no_passes_to_leave_out(cli, high_plan, tmp_path):
    satlock.save_plan(high_plan, tmp_path / "a.plan")
    result = cli("show", "a.plan", "--left-out")
    assert result.code == 2
    assert 'unit = "contact"' in result.err


@pytest.fixture(scope="module")
def flown(tmp_path_factory):
    """Fly satellites in a row, with cloud in mid-contact, an eavesdropper and awkward names."""
    names, folder = {"Graz": SCRIPT, "Madrid": FORMULA}, tmp_path_factory.mktemp("run")
    scenario = NIGHT.changed(
        constellation={"walker": "97.4:12/1/0"},
        duration_s=1800,
        stations=[s.changed(name=names.get(s.name, s.name)) for s in NIGHT.stations],
        demands=[{"between": [SCRIPT, end]} for end in (FORMULA, "Matera", "Borowiec", "Calern")],
        outages=HELMOS_OUT,
    )
    faults = folder / "faults.toml"
    faults.write_text(
        """faults = [
            { kind = "cloud", slot = 0, slots = 180, station = "Oberpfaffenhofen" },
            { kind = "cloud", slot = 98, slots = 1 },
            { kind = "eavesdropper", slot = 135, slots = 30 },
        ]"""
    )
    satlock.run(scenario, policy="plan", weather="clear", faults=faults, gap=0.2, out=folder)
    return folder, json.loads((folder / "run.json").read_text())


def rescored(record, contact):
    """Score one contact again from run.json alone."""
    start, end, slot_s = seconds(contact["start"]), seconds(contact["end"]), record["slot_s"]
    cloud = [list(map(seconds, span)) for span in record["cloud"][contact["station"]]]
    block = np.zeros(6)
    for found in record["passes"]:
        if (found["satellite"], found["station"]) == (contact["satellite"], contact["station"]):
            for index, counts in enumerate(found["counts"]):
                time = seconds(found["start"]) + index * slot_s
                dark = any(a <= time < b + record["rules"]["reacquire_s"] for a, b in cloud)
                if start + record["setup_s"][contact["station"]] <= time < end and not dark:
                    block += counts
    protocol = KeyProtocol(**record["protocol"])
    return int(
        block_key(protocol._replace(tail_bound=TAIL_BOUNDS.index(protocol.tail_bound)), block)
    )


def test_a_run_can_be_scored_again_from_its_record(flown):
    _, record = flown
    contacts = record["contacts"]
    assert "slots" not in record
    assert any(0 < row["scored_bits"] < row["clear_sky_bits"] for row in contacts)
    assert [rescored(record, row) for row in contacts] == [row["scored_bits"] for row in contacts]
    left = sum(pool["bits"] for pool in record["final_pools"])
    assert sum(row["delivered_bits"] for row in contacts) == 2 * record["delivered_bits"] + left
    blocks = sum(row["delivered_bits"] > 0 for row in contacts)
    assert record["epsilon"] == pytest.approx(blocks * NIGHT.link.epsilon)


def test_the_losses_add_up_to_what_the_passes_offered(flown):
    _, record = flown
    losses, offered = record["losses_bits"], sum(p["clear_sky_bits"] for p in record["passes"]) / 2
    assert record["offered_bits"] == pytest.approx(offered, rel=1e-3)
    assert sum(losses.values()) + record["delivered_bits"] == pytest.approx(offered, rel=1e-3)
    assert min(losses[cause] for cause in ("cloud", "contention", "faults", "unpaired")) > 0
    assert abs(losses["shot noise"]) < 0.05 * record["scored_bits"]
    assert {"cloud", "outage", "satellite busy"} <= {row["reason"] for row in record["left_out"]}


def test_the_report_shows_every_contact_and_keeps_names_as_text(flown, opened):
    folder, record = flown
    page = opened(folder / "report.html")
    assert f"{SCRIPT}-{FORMULA}" in page.inner_text("body")
    assert page.locator("#contacts tr").count() == 1 + len(record["contacts"])
    assert page.locator("#left-out tr").count() == 1 + len(record["left_out"])
    assert page.locator(".gantt > div").count() == 1 + len(NIGHT.stations) + 2
    assert page.locator(".gantt .number").count() >= record["blocks"]
    for name in ("contacts.csv", "left_out.csv"):
        assert f",{FORMULA}" not in (folder / name).read_text()


def test_a_window_with_no_pass_still_has_a_report(opened, tmp_path):
    noon = EUROPE.changed(start="2026-09-21T12:00:00Z", duration_s=600)
    assert satlock.run(noon, out=tmp_path).summary()["contacts"] == []
    assert "No pass of this window" in opened(tmp_path / "report.html").inner_text("body")
