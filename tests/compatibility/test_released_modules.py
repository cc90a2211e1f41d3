"""The three modules that the manual of release 0.2.0 names by their paths stay where they are."""

import contextlib
import dataclasses
import http.client
import json
import ssl
import subprocess
from types import SimpleNamespace

import satlock
from compatibility.released import V2, assert_keeps, members, plan_fields, values
from satlock_core.contacts.grant_keeper import GrantKeeper
from satlock_core.plan.plan import Plan
from satlock_hil.devices.key_manager import KeyManager
from support import program


def test_the_fields_of_a_plan_file_are_those_of_the_plan_class():
    assert Plan is satlock.Plan
    names = {field.name for field in dataclasses.fields(Plan)}
    assert set(plan_fields(V2 / "one-satellite.plan")) <= names


def test_a_grant_keeper_answers_the_same_claims_with_the_same_grants():
    calls = values(V2, "grants")
    assert any(call["grant"]["granted"] != call["claim"]["wanted"] for call in calls)
    keepers = {name: GrantKeeper(name, terminals=1) for name in ("Graz", "Helmos", "Borowiec")}
    for call in calls:
        claim = SimpleNamespace(**call["claim"])
        grant = keepers[claim.station].answer(claim, call["now_ms"])
        assert_keeps(call["grant"], members(grant, call["grant"]))


def test_the_key_manager_works_as_in_the_manuals_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    new = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2"
    leaf = "-CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1"
    for name, how in (
        ("ca", "-addext keyUsage=critical,keyCertSign"),
        ("kme", leaf),
        ("alice", leaf),
    ):
        line = f"{new} -keyout {name}.key -out {name}.crt -subj /CN={name} {how}"
        subprocess.run([program("openssl"), *line.split()], check=True, capture_output=True)
    tls = ssl.create_default_context(cafile="ca.crt")
    tls.load_cert_chain("alice.crt", "alice.key")
    route = "/api/v1/keys/bob/status"

    def status(manager):
        place = manager.url.removeprefix("https://")
        with contextlib.closing(http.client.HTTPSConnection(place, context=tls)) as connection:
            connection.request("GET", route)
            return json.load(connection.getresponse())

    given = {"stored_key_count": 250, "max_key_count": 500, "key_size": 128}
    changed = {"stored_key_count": 7, "max_key_count": 9, "key_size": 64}
    with KeyManager("ca.crt", "kme.crt", "kme.key", "bob", port=0, **given) as manager:
        assert_keeps(given | {"master_SAE_ID": "alice", "slave_SAE_ID": "bob"}, status(manager))
        for name, count in changed.items():
            setattr(manager, name, count)
        assert_keeps(changed, status(manager))
    assert set(manager.requests) == {("GET", route)}
