import re

import numpy as np
import pytest

import satlock
from satlock.flights.ground_segment import GroundSegment
from satlock_core.mission.outlook import Outlook
from satlock_world.build import build_mission
from satlock_world.scenario.scenario_file import BUILT_INS
from satlock_world.weather.markov import markov_sky
from support import all_pairs

LOW = 'extends = "paper-low"\n'
STATIONS = "name,latitude_deg,longitude_deg,altitude_m,cloud_probability\nZürich,47.4,8.5,408,0.55\nQuito,-0.2,-78.5,2850,0.6\n"
FROM_CSV = LOW + 'stations = "stations.csv"\ndemands = "demands.csv"\n'


@pytest.mark.parametrize(
    ("name", "options", "relays"), [("paper-low", 97, 38), ("paper-high", 63, 0)]
)
def test_option_counts_match_the_check_values(name, options, relays):
    table = build_mission(satlock.load_scenario(name)).options
    assert (len(table), (table.satellites[:, 1] >= 0).sum()) == (options, relays)


def test_the_table_does_not_depend_on_how_the_window_is_cut_up(monkeypatch):
    scenario = all_pairs("53:36/6/1")
    whole = build_mission(scenario)
    monkeypatch.setattr("satlock_world.passes.downlinks._POSITIONS_PER_SPAN", 500)
    cut = build_mission(scenario)
    assert cut.digest == whole.digest
    assert cut.options.bits == pytest.approx(whole.options.bits, abs=2)


@pytest.mark.parametrize("name", BUILT_INS)
def test_init_prints_a_scenario_that_loads_as_the_built_in(cli, write, name):
    assert satlock.load_scenario(
        write("mine.toml", cli("init", name).out)
    ) == satlock.load_scenario(name)


@pytest.mark.parametrize("name", BUILT_INS)
def test_init_never_offers_a_value_in_place_of_itself(cli, name):
    shown = re.findall(r'(?m)^(?:# )?\w+ = ("[^"]*") +# (.*)', cli("init", name).out)
    assert [value for value, comment in shown if value in comment] == []
    assert 'or "max-min", "supply"' in dict(shown)['"total"']


def test_extends_merges_tables_replaces_lists_and_keeps_paths_with_their_file(write, tmp_path):
    write(
        "base/base.toml", LOW + '[constellation]\nfile = "sats.tle"\n[rules]\nhandover_loss = 0.2'
    )
    child = 'extends = "base/base.toml"\ndemands = [{between = ["vienna", "Madrid"]}]\n[rules]\nrelay = "stored"'
    scenario = satlock.load_scenario(write("child.toml", child))
    assert (scenario.name, scenario.rules.handover_loss, scenario.rules.relay) == (
        "child",
        0.2,
        "stored",
    )
    assert (scenario.constellation.walker, scenario.constellation.file) == (
        None,
        tmp_path / "base/sats.tle",
    )
    assert (len(scenario.stations), len(scenario.demands)) == (10, 1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LOW + "duration = 60", "unknown key 'duration'; did you mean 'duration_s'"),
        (
            LOW + "[link]\ndark_count_hz = 1",
            "link: unknown key 'dark_count_hz'; did you mean 'dark_counts_hz'",
        ),
        (
            LOW + '[link]\nmodel = "decoy"\npreset = "jinan"',
            "link.preset: should be 'micius', 'jinan-1', 'micius-flown' or 'jinan-1-flown'",
        ),
        (
            LOW + 'demands = [{between = ["Viena", "London"]}]',
            "unknown station 'Viena'; did you mean 'Vienna'",
        ),
        (
            LOW + 'stations = [{name = "A", latitude_deg = 95, longitude_deg = 0}]',
            "stations[1].latitude_deg: should be less than or equal to 90, not 95",
        ),
        (LOW + "start = 2026-09-21T00:00:00", "start: has no time zone"),
        (LOW + "duration_s = 100", "whole number of 120 s slots"),
        (LOW + "duration_s = nan", "duration_s: should be a finite number"),
        (LOW + '[constellation]\nwalker = "53:10/4/1"', "planes must divide"),
        (LOW + "name = ", "not valid TOML"),
        ('extends = "bad.toml"', "loop"),
        ('extends = "paper-lo"', "did you mean 'paper-low'"),
        (LOW + '[constellation]\nwalker = "53:20000/4/1"', "limit of 10,000; use fewer"),
        (LOW + "slot_s = 0.01", "limit of 200,000; shorten"),
        (LOW + 'duration_s = 8640000\n[constellation]\nwalker = "53:1000/4/1"', "satellite-days"),
        (
            LOW + 'duration_s = 86400\n[constellation]\nwalker = "53:5000/50/1"',
            "limit of 2,000,000; shorten",
        ),
        pytest.param(LOW + "#" * 2**20, "limit of 1 MiB", id="huge"),
    ],
)
def test_a_bad_scenario_gets_one_message_and_exit_2(cli, write, text, message):
    result = cli("plan", write("bad.toml", text))
    assert (result.code, result.out, result.err.count("\n")) == (2, "", 1)
    assert message in result.err
    assert "bad" in result.err


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.replace(",", ";").replace(".", ","),
        lambda text: "Our stations, 2026\n\n" + text.replace("\n", "\n,,,,\n"),
        lambda text: text.replace(
            "name,latitude_deg,longitude_deg", "NAME , Latitude (deg),Lon"
        ).replace(",", "\t"),
        lambda text: text.replace("-0.2", "0.2°S").replace("0.55", "55%"),
    ],
)
def test_stations_read_the_same_however_a_spreadsheet_saved_them(write, encoding, resave):
    write("demands.csv", "From,To,Weight\nZürich,Quito,2\n".encode(encoding))
    write("stations.csv", STATIONS)
    clean = satlock.load_scenario(write("s.toml", FROM_CSV))
    write("stations.csv", resave(STATIONS).encode(encoding))
    assert (
        satlock.load_scenario(write("s.toml", FROM_CSV.replace("\n", "\r\n").encode(encoding)))
        == clean
    )
    assert (clean.stations[0].name, clean.stations[1].latitude_deg, clean.demands[0].weight) == (
        "Zürich",
        -0.2,
        2,
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("2850", "2.850"), "line 3, altitude_m: '2.850' could have a thousands separator"),
        (("47.4", "47,4"), "line 2: 6 values under 5 headings"),
        (("47.4", "north"), "line 2, latitude_deg: 'north' is not a number"),
        (("47.4", "95"), "line 2: latitude_deg: should be less"),
        (("cloud_probability", "cloud_probablity"), "did you mean 'cloud_probability'"),
    ],
)
def test_a_doubtful_cell_is_named(write, change, message):
    write("stations.csv", STATIONS.replace(*change))
    with pytest.raises(satlock.InputError, match=message):
        satlock.load_scenario(write("s.toml", FROM_CSV))


def test_live_relay_on_the_decoy_link_warns(write):
    with pytest.warns(satlock.SatlockWarning, match="single telescope"):
        GroundSegment.of(write("s.toml", LOW + '[link]\nmodel = "decoy"'))


def test_markov_cloud_has_its_share_and_persistence():
    outlook = Outlook(np.tile([0.7, 0.4], (200_000, 1)), np.array([0.85, 0.5]))
    sky = markov_sky(outlook, 0)
    assert sky.mean(axis=0) == pytest.approx([0.7, 0.4], abs=0.012)
    assert [np.corrcoef(one[1:], one[:-1])[0, 1] for one in sky.T] == pytest.approx(
        [0.85, 0.5], abs=0.01
    )
    after_cloud = outlook.after(1, np.array([False, False])).clear_chance[1, 0]
    assert sky[2:, 0][~sky[:-2, 0]].mean() == pytest.approx(after_cloud, abs=0.012)


def test_persistence_is_per_two_minutes_and_may_be_set_per_station():
    base = satlock.load_scenario("paper-low")
    stations = [base.stations[0].changed(persistence=0.99), *base.stations[1:]]
    outlook = GroundSegment.of(base.changed(slot_s=60, stations=stations)).outlook
    assert outlook.persistence[:2] ** 2 == pytest.approx([0.99, 0.85])


def test_a_list_of_demands_takes_their_use_and_stock(write):
    write("stations.csv", STATIONS)
    write("demands.csv", 'from,to,use_bits_per_day,stock_bits\nZürich,Quito,"1,500,000",2e6\n')
    [demand] = satlock.load_scenario(write("s.toml", FROM_CSV)).demands
    assert (demand.use_bits_per_day, demand.stock_bits) == (1.5e6, 2e6)


def test_a_loss_file_given_from_python_keeps_its_capitals():
    link = {"model": "Decoy", "loss_file": "Graz/Loss.csv"}
    assert str(satlock.load_scenario("micius").changed(link=link).link.loss_file) == "Graz/Loss.csv"


def test_a_list_of_demands_may_end_with_totals_but_not_lack_a_column(write):
    write("stations.csv", STATIONS)
    write("demands.csv", "from,to,weight\nZürich,Quito,2\nTotal,,2\n")
    with pytest.warns(UserWarning, match="totals row"):
        assert len(satlock.load_scenario(write("s.toml", FROM_CSV)).demands) == 1
    write("demands.csv", "to,weight\nQuito,2\n")
    with pytest.raises(satlock.InputError, match="has no column from"):
        satlock.load_scenario(write("s.toml", FROM_CSV))
