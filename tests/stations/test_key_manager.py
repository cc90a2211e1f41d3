"""The key manager's bridge, which only ever asks for `status`, and the harness's key manager."""

import base64
import json
import random
import ssl
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace
from urllib.parse import unquote

import pytest
import requests
import zmq
from etsi_qkd_014_client import QKD014Client

from satlock.flights.child_process import COMMAND
from satlock.flights.controller_process import ControllerProcess
from satlock_controller.bridges import key_manager
from satlock_controller.bridges.key_manager import BadStatus, KeyManagerClient, bridge_key_manager
from satlock_controller.service.access import LOCAL, Sender, authorise, read_allow_list
from satlock_controller.service.settings import Settings
from satlock_core.errors import InputError
from satlock_core.plan.plan_file import encode_plan
from satlock_core.wire import messages as m
from satlock_core.wire.client import Connection, ask_status, send_upload
from satlock_core.wire.keys import generate_keys, read_credentials
from satlock_core.wire.tls import mutual_tls
from satlock_hil.devices.key_manager import KeyManager
from stations.equipment import bridge, free_port
from support import wait_for
from talking import STEADY, at, say, with_use

STATUS = ("GET", "/api/v1/keys/bob/status")
READING = m.StockReading(demand="A-B", bits=64_000, capacity_bits=256_000)


@pytest.fixture(scope="module")
def pem(tmp_path_factory):
    """Return a function that names the files of a CA, its leaves and a self-signed stranger."""
    folder = tmp_path_factory.mktemp("certificates")
    new = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2"
    leaf = "-CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE"
    here = "-addext subjectAltName=IP:127.0.0.1"
    kinds = {
        "ca": "-addext keyUsage=critical,keyCertSign",
        "kme": f"{leaf} {here}",
        "alice": leaf,
        "bob": leaf,
        "misnamed": f"{leaf} -addext subjectAltName=DNS:kme.invalid",
        "stranger": here,
        "branch": "-CA ca.crt -CAkey ca.key -addext keyUsage=critical,keyCertSign",
        "twig": f"-CA branch.crt -CAkey branch.key -addext basicConstraints=CA:FALSE {here}",
    }
    lines = [f"{new} -keyout {n}.key -out {n}.crt -subj /CN={n} {how}" for n, how in kinds.items()]
    for line in [*lines, "pkey -in alice.key -out locked.key -aes128 -passout pass:word"]:
        subprocess.run(["openssl", *line.split()], cwd=folder, check=True, capture_output=True)
    return lambda name: (folder / "ca.crt", folder / f"{name}.crt", folder / f"{name}.key")


@pytest.fixture
def manager(pem):
    with KeyManager(*pem("kme"), "bob", stored_key_count=250) as manager:
        yield manager


@pytest.fixture
def client(pem, manager):
    return KeyManagerClient(manager.url, "bob", mutual_tls(*pem("alice")))


def poll(client, times, answer=None):
    """Return what the bridge tells the controller in so many polls."""
    sent, left = [], iter(range(times))

    def exchange(frames):
        sent.extend(map(m.decode, frames))
        return [m.encode(answer or m.Ack())]

    stop = SimpleNamespace(is_set=lambda: next(left, None) is None, wait=lambda _: None)
    bridge_key_manager(client, "A-B", SimpleNamespace(exchange=exchange), 0, stop)
    return sent


def reply_with(manager, body, head="200 OK"):
    if isinstance(body, dict):
        body = json.dumps(manager.status("alice") | body).encode()
    manager.answer = lambda call: call.wfile.write(f"HTTP/1.0 {head}\r\n\r\n".encode() + body)


def test_an_outside_client_reads_the_harness_status_and_gets_no_key(pem, manager, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    outside = outside_client(pem, "alice", manager)
    code, status = outside.get_status("bob")
    assert (code, status.master_sae_id, status.slave_sae_id) == (200, "alice", "bob")
    assert (status.stored_key_count, status.max_key_count, status.key_size) == (250, 1000, 256)
    manager.stored_key_count = 7
    assert outside.get_status("bob")[1].stored_key_count == 7
    assert outside.get_status("carol")[0] == outside.get_key("bob")[0] == 400
    assert manager.requests[-1] == ("GET", "/api/v1/keys/bob/enc_keys")


FILES = {
    f"S{n % 2}-{n}.key": random.Random(n).randbytes(size) for n, size in enumerate([70, 31, 96])
}


def outside_client(pem, name, manager):
    ca, cert, key = map(str, pem(name))
    return QKD014Client(f"127.0.0.1:{manager.port}", cert, key, ca)


@pytest.fixture
def sites(pem, tmp_path, write, monkeypatch):
    """Return two sites' key managers and clients, and a function that delivers files to one."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    near, far = (write(f"{site}/README", "").with_name("A-B") for site in ("near", "far"))

    def deliver(site, *names):
        for name in names:
            write(f"{site}/A-B/{name}", FILES[name])

    with (
        KeyManager(*pem("kme"), "bob", deliveries=near) as master,
        KeyManager(*pem("kme"), "bob", deliveries=far, master_sae="alice") as slave,
    ):
        alice, bob = outside_client(pem, "alice", master), outside_client(pem, "bob", slave)
        yield SimpleNamespace(master=master, slave=slave, alice=alice, bob=bob, deliver=deliver)


def keys_in(answer):
    code, container = answer
    assert code == 200, container.message
    return {one.key_id: base64.b64decode(one.key) for one in container.keys}


def test_two_sites_give_the_same_key_once_whatever_order_its_files_came_in(sites):
    alice, bob = sites.alice, sites.bob
    assert alice.get_key("bob")[0] == 503
    sites.deliver("near", "S0-2.key")
    sites.deliver("far", "S0-0.key", "S1-1.key")
    drawn = keys_in(alice.get_key("bob"))
    sites.deliver("near", "S0-0.key", "S1-1.key")
    assert (alice.get_status("bob")[1].stored_key_count, alice.get_key("bob", 5)[0]) == (4, 503)
    drawn |= keys_in(alice.get_key("bob", number=4, size=256))
    whole = [data[n : n + 32] for data in FILES.values() for n in range(0, len(data) - 31, 32)]
    assert sorted(drawn.values()) == sorted(whole)

    code, error = bob.get_key_with_key_IDs("alice", list(drawn))  # one file is still to come
    assert (code, error.message) == (400, "one or more keys specified are not found on KME")
    sites.deliver("far", "S0-2.key")
    assert bob.get_key_with_key_IDs("alice", [min(drawn)] * 2)[0] == 400
    assert keys_in(bob.get_key_with_key_IDs("alice", sorted(drawn))) == drawn
    assert bob.get_key_with_key_IDs("alice", [min(drawn)])[0] == 400
    assert bob.get_status("alice")[1].stored_key_count == 0


def test_no_bit_is_served_again_by_a_new_key_manager_or_to_clients_at_once(pem, sites, tmp_path):
    sites.deliver("near", *FILES)
    with ThreadPoolExecutor() as pool:
        drawn = list(pool.map(lambda _: keys_in(sites.alice.get_key("bob")), range(4)))
    with KeyManager(*pem("kme"), "bob", deliveries=tmp_path / "near/A-B") as again:
        drawn.append(keys_in(outside_client(pem, "alice", again).get_key("bob")))
    assert len({key for one in drawn for key in one.values()}) == 5
    sites.master.key_size = 128
    code, error = sites.alice.get_key("bob")
    assert code == 503 and "has served keys of 256 bits" in error.message


def test_a_key_can_be_collected_with_a_query(pem, sites):
    for site in "near", "far":
        sites.deliver(site, *FILES)
    (drawn,) = ask(pem, "alice", sites.master, "bob/enc_keys?number=1&size=256").json()["keys"]
    path = f"alice/dec_keys?key_ID={drawn['key_ID'].upper()}"
    assert ask(pem, "bob", sites.slave, path).json() == {"keys": [drawn]}


def ask(pem, name, manager, path, body=None):
    ca, *files = map(str, pem(name))
    url, method = f"{manager.url}/api/v1/keys/{path}", "GET" if body is None else "POST"
    return requests.request(method, url, data=body, verify=ca, cert=tuple(files), timeout=60)


@pytest.mark.parametrize(
    ("name", "end", "path", "body", "code", "words"),
    [
        ("alice", "master", "bob/enc_keys?size=257", None, 400, "size shall be a multiple of 8"),
        ("alice", "master", "bob/enc_keys?size=128", None, 400, "only size of key is 256"),
        ("alice", "master", "bob/enc_keys?number=0", None, 400, "number is wrong"),
        ("alice", "master", "bob/enc_keys", "{", 400, "body is wrong"),
        ("alice", "master", "bob/enc_keys", '{"extension_mandatory": [{"a": 1}]}', 400, "not all"),
        ("alice", "master", "bob/enc_keys", '{"additional_slave_SAE_IDs": ["c"]}', 400, "IDs is"),
        ("alice", "master", "carol/enc_keys", None, 400, "status and enc_keys of bob"),
        ("bob", "master", "alice/dec_keys?key_ID=1", None, 400, "status and enc_keys of bob"),
        ("alice", "slave", "bob/enc_keys", None, 400, "status and dec_keys of alice"),
        ("alice", "slave", "alice/dec_keys?key_ID=1", None, 401, "only bob"),
        ("bob", "slave", "alice/dec_keys", None, 400, "key_ID is wrong"),
    ],
)
def test_a_bad_request_for_key_gets_its_cause_and_uses_up_none(
    pem, sites, name, end, path, body, code, words
):
    sites.deliver("near", *FILES)
    answer = ask(pem, name, getattr(sites, end), path, body)
    assert answer.status_code == code and words in answer.json()["message"]
    assert sites.master.status("alice")["stored_key_count"] == 5


def test_a_wrong_folder_or_size_of_key_is_refused_at_once(pem, tmp_path):
    with pytest.raises(InputError, match="absent: is not a folder"):
        KeyManager(*pem("kme"), "bob", deliveries=tmp_path / "absent/A-B")
    with pytest.raises(InputError, match="multiple of 8"):
        KeyManager(*pem("kme"), "bob", deliveries=tmp_path, key_size=100)


def test_the_harness_serves_no_client_without_a_certificate_from_its_ca(pem, manager):
    bare = ssl.create_default_context(cafile=pem("ca")[0])
    for tls in (bare, mutual_tls(*pem("stranger"))):
        with pytest.raises(BadStatus, match="accepts --cert"):
            KeyManagerClient(manager.url, "bob", tls).stock("A-B")
    assert manager.requests == []


@pytest.mark.parametrize("server", ["stranger", "misnamed"])
def test_the_bridge_refuses_a_wrong_server_certificate(pem, server, caplog, monkeypatch):
    monkeypatch.setenv("SSL_CERT_FILE", str(pem("stranger")[1]))  # the system's trust is not used
    with KeyManager(*pem(server), "bob") as wrong:
        assert poll(KeyManagerClient(wrong.url, "bob", mutual_tls(*pem("alice"))), 2) == []
    assert wrong.requests == []
    assert caplog.text.count("certificate is refused") == 1


def test_an_intermediate_authority_is_trusted_and_the_rest_of_its_root_is_not(pem, manager):
    tls = mutual_tls(pem("branch")[1], *pem("alice")[1:])
    with KeyManager(*pem("twig"), "bob", stored_key_count=250) as signed:
        assert KeyManagerClient(signed.url, "bob", tls).stock("A-B") == READING
    with pytest.raises(BadStatus, match="certificate is refused"):
        KeyManagerClient(manager.url, "bob", tls).stock("A-B")


def test_a_server_name_is_checked_in_place_of_the_address(pem, manager):
    tls = mutual_tls(*pem("alice"))
    with KeyManager(*pem("misnamed"), "bob", stored_key_count=250) as named:
        assert KeyManagerClient(named.url, "bob", tls, "kme.invalid").stock("A-B") == READING
    with pytest.raises(BadStatus, match="--server-name"):
        KeyManagerClient(manager.url, "bob", tls, "kme.invalid").stock("A-B")
    for wrong in ("", ".kme", "a b", "x" * 64, "https://kme"):
        with pytest.raises(InputError, match="--server-name"):
            KeyManagerClient(manager.url, "bob", tls, wrong)


@pytest.mark.parametrize(
    ("fields", "ending"),
    [
        ({"message": "no such SAE", "details": [{"key": "AAAA"}]}, ", and says 'no such SAE'"),
        ({"message": "a\nb\x1b[2J"}, r", and says 'a\nb\x1b[2J'"),
        ({"message": "so " * 999}, ", and says " + ("'" + "so " * 999)[:200]),
        ({"message": f"{'0f' * 16} or q83vEjRWeJA="}, ", and says '[hidden] or [hidden]'"),
        ({"message": ["no"]}, ""),
        ("message", ""),
    ],
    ids=lambda value: str(value)[:20],
)
def test_an_errors_message_is_shown_as_short_text_without_key(manager, client, fields, ending):
    reply_with(manager, json.dumps(fields).encode(), "400 Bad Request")
    with pytest.raises(BadStatus) as raised:
        client.stock("A-B")
    assert str(raised.value) == "the reply has HTTP status 400" + ending


@pytest.mark.parametrize("code", [301, 302, 303, 307, 308])
def test_a_redirect_to_key_is_not_followed(manager, client, code):
    reply_with(manager, {}, f"{code} Moved\r\nLocation: {manager.url}/api/v1/keys/bob/enc_keys")
    assert poll(client, 2) == []
    assert manager.requests == [STATUS] * 2


@pytest.mark.parametrize("sae", ["enc_keys", "bob?number=1", "bob#", "%2e%2e", "a b;c", "Zürich"])
def test_an_odd_sae_id_stays_one_part_of_the_status_path(pem, manager, sae):
    manager.slave_sae = sae
    assert poll(KeyManagerClient(manager.url, sae, mutual_tls(*pem("alice"))), 1) == [READING]
    [(method, path)] = manager.requests
    assert [method, *map(unquote, path.split("/"))] == [
        "GET",
        "",
        "api",
        "v1",
        "keys",
        sae,
        "status",
    ]
    assert not set(path) & set("?#; ")


@pytest.mark.parametrize("sae", ["", ".", "..", "bob/enc_keys?", "bob\\enc_keys", "bob\r\nX: y"])
def test_an_sae_id_that_a_server_might_route_elsewhere_is_refused(pem, sae):
    with pytest.raises(InputError, match="--slave-sae"):
        KeyManagerClient("https://127.0.0.1", sae, mutual_tls(*pem("alice")))


@pytest.mark.parametrize(
    "url",
    ["http://127.0.0.1", "127.0.0.1:1", "https://", "https://127.0.0.1:x", "https://u:p@127.0.0.1",
     "https://127.0.0.1/api/v1/keys/bob/enc_keys", "https://127.0.0.1?a", "https://127.0.0.1#a"],
)  # fmt: skip
def test_a_url_is_https_and_names_only_a_server(pem, url):
    with pytest.raises(InputError, match="--url"):
        KeyManagerClient(url, "bob", mutual_tls(*pem("alice")))


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (b"<html>Sign in</html>", "not JSON"),
        (b"[" * 60_000, "not JSON"),
        (b"[]", "not a JSON object"),
        (b'{"message": "busy"}', "slave_SAE_ID is wrong"),
        ({"slave_SAE_ID": "carol"}, "another slave SAE"),
        ({"status_extension": "x" * 70_000}, "longer than"),
        ({"key_size": 0}, "key_size is wrong"),
        ({"max_key_count": 2**44}, "capacity_bits is wrong"),
        *(({"stored_key_count": n}, "count is wrong") for n in (-1, "7", 7.5, True, None, 10**30)),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_malformed_reply_sends_nothing_and_is_logged_once(manager, client, caplog, body, cause):
    reply_with(manager, body)
    assert poll(client, 2) == []
    assert caplog.text.count(cause) == 1


@pytest.mark.parametrize(("stored", "most"), [(0, 0), (9, 2)])
def test_a_doubtful_figure_is_left_for_the_controller_to_judge(manager, client, stored, most):
    manager.stored_key_count, manager.max_key_count = stored, most
    [reading] = poll(client, 1)
    assert (reading.bits, reading.capacity_bits) == (256 * stored, 256 * most)


def test_a_reply_that_never_ends_is_cut_off(manager, client, monkeypatch):
    def trickle(call):
        while not threading.Event().wait(0.01):
            call.wfile.write(b"H")

    manager.answer = trickle
    monkeypatch.setattr(key_manager, "_REPLY_S", 0.1)
    with pytest.raises(BadStatus, match="took more than"):
        client.stock("A-B")


def test_the_bridge_outlasts_an_absent_key_manager(pem, caplog):
    manager = KeyManager(*pem("kme"), "bob", stored_key_count=250, port=free_port())
    client = KeyManagerClient(manager.url, "bob", mutual_tls(*pem("alice")))
    assert poll(client, 2) == []
    assert caplog.text.count("cannot be read") == 1
    with manager:
        assert poll(client, 1) == [READING]


def test_a_refusal_is_logged_once_and_the_readings_go_on(client, caplog):
    assert poll(client, 3, m.Refusal(reason="unknown-demand", detail="no use")) == [READING] * 3
    assert caplog.text.count("unknown-demand") == 1


@pytest.mark.parametrize(
    ("files", "error"),
    [
        ("absent.crt alice.crt alice.key", "absent.crt: cannot be read"),
        ("ca.key alice.crt alice.key", "ca.key: holds no PEM certificate"),
        ("ca.crt alice.key alice.crt", "alice.key: holds no PEM certificate"),
        ("ca.crt alice.crt ca.crt", "ca.crt: cannot serve as the PEM private key"),
        ("ca.crt alice.crt kme.key", "kme.key: .*MISMATCH"),
        ("ca.crt alice.crt locked.key", "locked.key: needs a passphrase"),
    ],
)
def test_a_bad_certificate_file_is_named(pem, files, error):
    with pytest.raises(InputError, match=error):
        mutual_tls(*map(pem("ca")[0].with_name, files.split()))


def test_a_stock_key_reports_only_the_stock_of_its_own_demands(tmp_path):
    generate_keys(tmp_path, "vault", "stock", ["A-B"])
    [vault] = read_allow_list(tmp_path).values()
    for sender, message in [(vault, READING), (vault, m.Ping(token=1)), (LOCAL, READING)]:
        authorise(sender, message)
    for sender, message in [
        (vault, READING.model_copy(update={"demand": "B-C"})),
        (vault, m.SkyReading(station="A-B", clear=True)),
        (vault, m.StatusRequest()),
        (Sender("station", frozenset(["A"])), READING),
        (Sender("sensor", frozenset(["A-B"])), READING),
        (Sender("operator"), READING),
    ]:
        with pytest.raises(m.Refused, match="forbidden"):
            authorise(sender, message)
    with pytest.raises(InputError, match="--for DEMAND"):
        generate_keys(tmp_path, "other", "stock")


def test_the_command_sends_readings_to_a_socket_past_any_proxy(pem, manager, tmp_path, monkeypatch):
    monkeypatch.setenv("https_proxy", f"http://127.0.0.1:{free_port()}")
    monkeypatch.setenv("no_proxy", "")
    ca, cert, key = pem("alice")
    with zmq.Context.instance().socket(zmq.ROUTER) as router:
        router.rcvtimeo, router.linger = 60_000, 0
        to = f"tcp://127.0.0.1:{router.bind_to_random_port('tcp://127.0.0.1')}"
        flags = "--demand", "A-B", "--url", manager.url, "--slave-sae", "bob", "--poll", 0.01
        files = "--ca", ca, "--cert", cert, "--cert-key", key
        with bridge(tmp_path / "log", "key-manager", *flags, *files, "--to", to) as process:
            heard = []
            while not heard or heard[-1].bits:
                peer, frame = router.recv_multipart()
                if isinstance(message := m.decode(frame), m.StockReading):
                    heard.append(message)
                    manager.stored_key_count, frame = 0, m.encode(m.Ack())
                router.send_multipart([peer, frame])
    assert (heard[0], process.returncode) == (READING, 0)
    assert set(manager.requests) == {STATUS}


def test_a_real_controller_believes_the_bridge_and_then_doubts_it(pem, manager, tmp_path):
    def shown():
        status = ask_status(wire)
        return status.stocks[0].bits, status.alarms.get("doubtful-stock", ())

    keys, (ca, cert, key) = tmp_path / "keys", pem("alice")
    generate_keys(keys, "controller", "controller")
    bench = generate_keys(keys, "bench", "bench")[1]
    vault = generate_keys(keys, "vault", "stock", ["A-B"])[1]
    flags = "--demand", "A-B", "--url", manager.url, "--slave-sae", "bob", "--poll", 0.02
    files = "--ca", ca, "--cert", cert, "--cert-key", key, "--key", vault
    settings = Settings(tmp_path / "state", "greedy", clock="bench")
    with (
        ControllerProcess(settings, extra=("--keys", str(keys))) as controller,
        Connection(controller.address, read_credentials(bench)) as wire,
    ):
        send_upload(wire, encode_plan(with_use(STEADY, 1000.0, 70_000.0)))
        say(wire, m.Tick(time_ms=at(-1)), m.Tick(time_ms=at(0)))
        assert shown() == (70_000, ())
        with bridge(tmp_path / "log", "key-manager", *flags, *files, "--to", controller.address):
            wait_for(lambda: shown() == (64_000, ()))
            manager.stored_key_count = 900
            doubt = "A-B: its key manager counts more than was delivered"
            wait_for(lambda: shown() == (64_000, (doubt,)))
            manager.stored_key_count = 2
            wait_for(lambda: shown() == (512, ()))
            assert "A-B" in ask_status(wire).alarms["low-stock"]


def test_the_command_names_a_missing_flag():
    flags = "--url", "https://127.0.0.1", "--demand", "A-B", "--to", "unused"
    done = subprocess.run([*COMMAND, "bridge", "key-manager", *flags], capture_output=True)
    assert done.returncode == 2
    assert b"needs --slave-sae" in done.stderr
