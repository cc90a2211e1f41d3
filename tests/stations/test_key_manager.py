"""The key manager's bridge, which only ever asks for `status`, and the harness's key manager."""

import json
import ssl
import subprocess
import threading
from types import SimpleNamespace
from urllib.parse import unquote

import pytest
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
        "misnamed": f"{leaf} -addext subjectAltName=DNS:kme.invalid",
        "stranger": here,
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
    ca, cert, key = map(str, pem("alice"))
    outside = QKD014Client(f"127.0.0.1:{manager.port}", cert, key, ca)
    code, status = outside.get_status("bob")
    assert (code, status.master_sae_id, status.slave_sae_id) == (200, "alice", "bob")
    assert (status.stored_key_count, status.max_key_count, status.key_size) == (250, 1000, 256)
    manager.stored_key_count = 7
    assert outside.get_status("bob")[1].stored_key_count == 7
    assert outside.get_status("carol")[0] == outside.get_key("bob")[0] == 400
    assert manager.requests[-1] == ("GET", "/api/v1/keys/bob/enc_keys")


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
        (Sender("station", frozenset(["A-B"])), READING),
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
