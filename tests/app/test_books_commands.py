"""`satlock reconcile` and `backup`, and what the status says of deliveries and doubted key."""

import contextlib
import re
import shlex

import pytest

import satlock
from compatibility.released import V2
from compatibility.wire import released_controller
from controller.key_rig import ReleasedTerminal, Rig, Terminal, plan_with
from satlock_controller.service.settings import Settings
from satlock_core.plan.plan_file import encode_plan
from satlock_core.wire import messages as m
from satlock_core.wire.client import ask_status, send_upload
from served import served
from talking import at, say


@pytest.fixture
def serve(tmp_path):
    with contextlib.ExitStack() as stack:

        def start(state="state", **changes):
            settings = Settings(tmp_path / state, "plan", clock="bench", **changes)
            return stack.enter_context(served(settings))

        yield start


@pytest.fixture
def rig(serve):
    def start(terminal, *pairings, state="state"):
        controller = serve(state)
        send_upload(controller.wire, encode_plan(plan_with(*pairings)))
        say(controller.wire, m.Tick(time_ms=at(-1)))
        return Rig(controller.wire, terminal()), controller.address

    return start


def row(text, *cells):
    return re.search(r"(?m)^" + " +".join(map(re.escape, map(str, cells))) + "$", text)


def advised(shown, address):
    """Return the arguments of the command that `reconcile` printed last."""
    return shlex.split(shown.splitlines()[-1].replace("ADDR", address))[1:]


def test_the_books_show_a_difference_and_the_command_that_mends_it(rig, cli):
    flight, to = rig(Terminal)
    flight.fly_to(7)
    assert "agree" in cli("reconcile", "S0", "--to", to).out
    flight.terminal.lose("A")
    flight.talk(flight.terminal.inventory(0))
    shown = cli("reconcile", "S0", "--to", to).out
    assert row(shown, "A", 2000, 2000, 0, -2000) and row(shown, "B", 2000, 0, 2000, 0)
    assert "DIFFERENCE    it lacks 2000 bits for A" in shown
    assert cli("reconcile", "S0", "--to", to, "--json").json()["pools"][0]["terminal_bits"] == 0
    status = cli("status", "--to", to).out
    assert re.search(r"(?m)^S0 +A .* 0 bit +2.00 kbit$", status)
    assert re.search(r"(?m)^terminal +S0 +differs from the ledger", status)
    assert "A: 2000 bits lost" in cli(*advised(shown, to)).out
    assert flight.pools() == flight.terminal.pools()
    assert [one["why"] for one in satlock.ledger(to, "corrections")] == ["WHY"]
    assert re.search(r"(?m)^S0 +A .* 2.00 kbit +0 bit$", cli("status", "--to", to).out)


def test_a_released_terminals_figures_are_given_by_hand(rig, cli):
    flight, to = rig(ReleasedTerminal, (8, "A-B", 500), (8, "B-C", 500))
    flight.fly_to(7)
    flight.terminal.lose("A")
    flight.fly_to(16)
    shown = cli("reconcile", "S0", "--to", to).out
    assert row(shown, "A-B", 500, 0) and "500 bits paired" in shown
    held = flight.terminal.left | flight.terminal.totals
    line = [
        re.sub(r"(.*)=BITS", lambda x: f"{x[1]}={held[x[1]]}", one) for one in advised(shown, to)
    ]
    assert {"A=0", "B=1500", "A-B=0", "B-C=500"} <= set(line)
    assert "--pool" in cli("reconcile", "S0", "--accept", "--to", to).err
    assert cli(*line, "--json").json()["done"]
    assert flight.pools() == flight.terminal.pools()
    assert flight.status().confirmed_bits == 500
    assert not satlock.books("S0", to).differences


def test_the_status_says_whom_a_delivery_waits_for_and_it_can_be_voided(rig, cli):
    flight, to = rig(Terminal, (7, "A-B", 200), (9, "B-C", 500))
    flight.fly_to(8)
    flight.away = {"C"}
    flight.fly_to(16)
    status = cli("status", "--to", to).out
    assert "Arrived      200 bit, 500 bit on its way, 0 bit voided" in status
    assert re.search(r"(?m)^S0 +2 +B-C +500 bit .* paired +C$", status)
    assert re.search(r"(?m)^station +C +keeps key waiting", status)
    assert "station processes: A, B well; C keeps key waiting; all take deliveries" in status
    assert re.search(r"(?m)Z +S0 +C +1.00 kbit +1.00 kbit +1.0% +as expected$", status)
    assert cli("reconcile", "S0", "--void", 2, "--to", to).code == 0
    assert "500 bit voided" in cli("status", "--to", to).out


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--pool A", "STATION=BITS"),
        ("--pool A=-1", "whole number"),
        ("--paired =5", "DEMAND=BITS"),
        ("--pool A=1 --pool A=2", "twice"),
        ("--pool A=999999999999999999", "pools.A"),
        ("--note why", "nothing to reconcile"),
        ("--accept --pool A=1", "not both"),
    ],
)
def test_bad_figures_are_refused_before_anything_is_sent(cli, tmp_path, flags, words):
    ended = cli("reconcile", "S0", *flags.split(), "--to", f"ipc://{tmp_path}/none")
    assert ended.code == 2 and words in ended.err


def test_among_several_the_controller_that_has_the_satellite_is_found(rig, serve, monkeypatch):
    (_, ground), lead, empty = rig(Terminal), serve("lead", satellite="Lead"), serve("empty")
    to = [lead.address, empty.address, ground]
    assert satlock.books("S0", to).satellite == "S0"
    with pytest.raises(satlock.InputError, match="did you mean 'Lead'"):
        satlock.books("Leed", to)
    with pytest.raises(satlock.InputError, match="each keep books for S0"):
        satlock.reconcile("S0", [*to, rig(Terminal, state="twin")[1]], accept=True)
    monkeypatch.setattr("satlock.api.remote.TIMEOUT_S", 1.0)
    empty.answering.clear()
    with pytest.raises(satlock.SatlockError, match="no plan has had the satellite 'Lead'"):
        satlock.books("Lead", to)  # its own controller answers, whatever the others do
    with pytest.raises(satlock.SatlockError, match=f"no answer from {empty.address}"):
        satlock.books("S0", to)


def test_a_released_controller_is_said_to_be_too_old(cli):
    with released_controller(V2, "contacts-resumed") as to:
        for flags in (), ("--accept",):
            ended = cli("reconcile", "Lead", *flags, "--to", to)
            assert ended.code == 1 and "earlier release" in ended.err
        exported = cli("ledger", "--to", to, "--json").json()
    assert exported["deliveries"] and exported["corrections"] == []


def test_a_controller_starts_from_a_backup_of_a_running_one(rig, serve, cli):
    flight, _ = rig(Terminal)
    before = flight.fly_to(7)
    assert cli("backup", "state", "copy", "--json").json()["done"]
    again, missing = cli("backup", "state", "copy"), cli("backup", "nowhere", "other")
    assert (again.code, missing.code) == (2, 2) and "copy exists" in again.err
    restored = ask_status(serve("copy").wire, pools=True)
    assert [pool.left_bits for pool in restored.pools] == [pool.left_bits for pool in before.pools]
    assert [notice.name for notice in restored.unacknowledged] == ["restored"]
