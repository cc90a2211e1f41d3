"""`Scenario.merged` and `--set` change keys as `extends` does, and `changed` says what it drops."""

import pytest
from typer.main import get_command

import satlock
from satlock.cli.commands import app
from satlock.cli.scenario_argument import scenario_of
from satlock_world.scenario.scenario_file import BUILT_INS

EUROPE = satlock.load_scenario("europe").changed(duration_s=86_400)
pytestmark = pytest.mark.filterwarnings("error::satlock.SatlockWarning")


def key_bits(scenario):
    return sum(row["key_bits"] for row in satlock.passes(scenario))


@pytest.mark.parametrize("name", BUILT_INS)
def test_merging_nothing_changes_nothing(name):
    assert satlock.load_scenario(name).merged() == satlock.load_scenario(name)


@pytest.mark.parametrize(
    "settings",
    [
        ["link.receiver_diameter_m=0.8", "rules.objective='max-min'"],
        ["link.preset='micius-flown'"],
        ["link.pulse_rate_hz=2e8", "link.model='paper'"],
        ["constellation.tle='text'", "start=2026-12-21T00:00:00Z"],
        ["radio.command_stations=['Graz']", "rules.pool_capacity_bits=8e6"],
        ["rules.NIGHT_ONLY=false", "weather.columns={ unit = 'oktas' }"],
        ["demands=[{ between = ['Graz', 'Errol'] }]"],
    ],
)
def test_set_gives_what_extends_gives(write, settings):
    child = write("europe.toml", "\n".join(['extends = "europe"', *settings]))
    assert scenario_of("europe", settings) == satlock.load_scenario(child)


def test_a_larger_telescope_keeps_the_preset_when_merged_and_warns_when_changed():
    merged = EUROPE.merged(link={"receiver_diameter_m": 0.8})
    assert merged == EUROPE.merged({"link.receiver_diameter_m": 0.8})
    assert merged == EUROPE.changed(link=EUROPE.link.changed(receiver_diameter_m=0.8))
    with pytest.warns(
        satlock.SatlockWarning, match="drops the link's preset 'jinan-1-flown'.*merged"
    ):
        changed = EUROPE.changed(link={"model": "decoy", "receiver_diameter_m": 0.8})
    assert changed.link.preset == "micius"
    assert key_bits(changed) < key_bits(EUROPE) < key_bits(merged)


def test_changed_names_merged_wherever_the_preset_goes_unasked():
    with pytest.warns(satlock.SatlockWarning, match="merged"):
        assert EUROPE.changed(link={"receiver_diameter_m": 0.8}).link.model == "paper"
    with pytest.raises(satlock.InputError, match=r"unknown key 'scatter_db'.*merged"):
        EUROPE.changed(link={"scatter_db": 0})
    assert EUROPE.changed(link={"model": "paper"}).link.model == "paper"
    assert EUROPE.changed(link={"preset": "micius"}).link.preset == "micius"


def test_a_dotted_key_reaches_into_lists_and_keeps_its_neighbours():
    merged = EUROPE.merged(
        {
            "stations.graz.link.receiver_diameter_m": 1,
            "stations[2].link.optics_efficiency": 0.5,
            "demands[1]": None,
            "demands[2].weight": 3,
            "demands.Madrid-Graz.min_bits": 5,
            "stations.Errol.cloud_probability": None,
        }
    )
    graz = EUROPE.stations[1].changed(link={"receiver_diameter_m": 1, "optics_efficiency": 0.5})
    assert merged.stations[1] == graz
    assert merged.stations[8].cloud_probability is None
    assert [demand.weight for demand in merged.demands] == [3] + [1] * 8
    assert merged.demands[0] == EUROPE.demands[1].changed(weight=3, min_bits=5)
    assert satlock.load_scenario("europe").stations == EUROPE.stations


def test_text_needs_no_quotes_and_paths_start_from_the_current_folder(write, tmp_path, monkeypatch):
    write("sites.csv", "name,lat,lon\nSt. Gallen,47,9\nGraz,47,15\n")
    monkeypatch.chdir(tmp_path)
    settings = "stations=sites.csv", "demands=[]", 'stations."St. Gallen".cloud_station=00096'
    more = "stations.Graz.cloud_file=a=b.csv", "rules.setup_s=1", "rules.setup_s=none"
    scenario = scenario_of("europe", [*settings, *more, "constellation.ltan=22:30"])
    assert scenario.stations[0].cloud_station == "00096"
    assert scenario.stations[1].cloud_file == tmp_path / "a=b.csv"
    assert (scenario.rules.setup_s, scenario.constellation.ltan) == (60, "22:30")


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("link.optics_efficiency=0.3", "no effect at Xinglong, Nanshan, where the station's own"),
        ("constellation.altitude_km=600", "altitude_km has no effect"),
        ("stations.Graz.cloud_file=any.csv", "outlook at Graz stays its cloud_probability"),
        ("link.transmitter_diameter_m=0.5", "no effect on a downlink"),
        ("rules.handover_loss=0.1", 'no effect with unit = "contact"'),
        ("stations.Graz.setup_s=30", "rules.setup_s is longer"),
    ],
)
def test_a_change_that_another_key_overrides_brings_a_warning(setting, words):
    with pytest.warns(satlock.SatlockWarning, match=words):
        scenario_of("micius-flown", [setting])


def test_a_loss_file_is_for_one_beam_and_one_altitude():
    tabled = EUROPE.merged(link={"loss_file": "loss.csv"})
    for key in "link.divergence_urad", "constellation.altitude_km":
        with pytest.warns(satlock.SatlockWarning, match=f"{key} has no effect .* loss_file"):
            tabled.merged({key: 900})


@pytest.mark.parametrize(
    ("key", "value"),
    [("link.divergence_urad", 1e-5), ("stations.Graz.link.receiver_diameter_m", 80)],
)
def test_a_link_in_another_unit_brings_a_warning(key, value):
    with pytest.warns(satlock.SatlockWarning, match=f"{key} is {value:g}, unlike any real link's"):
        satlock.passes(EUROPE.merged({key: value}, duration_s=600))


@pytest.mark.parametrize("changes", ["slot_s=5", {1: 2}])
def test_merged_takes_only_keys_and_values(changes):
    with pytest.raises(satlock.InputError, match="key"):
        EUROPE.merged(changes)


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("link.receiver_diameter_m", "takes KEY=VALUE"),
        ("link.receiver_diameter_m=", "takes KEY=VALUE"),
        ("link.receiver_diameter_m=0,8", "link.receiver_diameter_m: should be a valid number"),
        ("link.reciever_diameter_m=1", "did you mean 'receiver_diameter_m'"),
        ("link.reciever_diameter_m=none", "did you mean 'receiver_diameter_m'"),
        ("receiver_diameter_m=1", "did you mean 'link.receiver_diameter_m'"),
        ("terminals=1", "did you mean 'stations.NAME.terminals'"),
        ("stations={ Graz = { terminals = 2 } }", "like stations.NAME.KEY"),
        ("link..beam=flat", "is not a key"),
        ("stations.Gratz.terminals=2", "did you mean 'Graz'"),
        ("stations[11].terminals=2", "from [1] to [10]"),
        ("slot_s.more=2", "there is no more"),
        ("stations=[", "--set stations: not valid TOML"),
        ("demands=[]\nslot_s=5", "more than one value"),
    ],
)
def test_a_bad_setting_is_named(cli, setting, words):
    result = cli("passes", "europe", "--set", setting)
    assert (result.code, words in result.err) == (2, True), result.err


def test_every_command_that_takes_a_scenario_applies_set(cli):
    needs = {"hil": ["--to", "ipc://none"], "train": ["--out", "m.onnx", "--scenario"]}
    commands = get_command(app).commands
    takers = [n for n, one in commands.items() if "scenario" in [p.name for p in one.params]]
    assert {"passes", "plan", "run", "evaluate", "train"} <= set(takers)
    for name in ["init", *takers]:
        result = cli(name, *needs.get(name, ()), "europe", "--set", "slot_s=0")
        assert (result.code, "slot_s: should be" in result.err) == (2, True), name
