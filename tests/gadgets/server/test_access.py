"""Keys, allowed addresses and TLS. Nothing here binds or connects beyond loopback."""

import logging
import socket
import ssl
import stat
import subprocess

import pytest
import zmq.auth

from gadgets.remote import run_remote
from gadgets.server import Server
from mrdio import Access, InputError, zmq_link
from mrdio.access import make_keys, secured
from mrdio.address import Address
from mrdio.codec import CLOSE, decode, encode
from sequencer.link.service import SimulatedScanner
from tests.gadgets.server.support import CHAINS, finals, header, ledger, numbered, read_all
from tests.support import assert_refused, spinline, tool

SCAN = [header(), numbered(0, 20)]
OPENING = b"".join([*map(encode, SCAN), CLOSE])


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    for name in ("server", "clients/ann", "clients/bo", "stranger"):
        make_keys(folder / name)
    return folder


@pytest.fixture(scope="module")
def guarded(keys, tmp_path_factory):
    access = {"key": keys / "server.key_secret", "trust": keys / "clients", "allow": ["127.0.0.2"]}
    with Server(spool=tmp_path_factory.mktemp("spool"), chains=[CHAINS], **access) as running:
        yield running


def test_keygen_writes_zeromq_certificates_and_never_replaces_one(tmp_path):
    assert spinline("keygen", "site.1", cwd=tmp_path).returncode == 0
    public, secret = zmq.auth.load_certificate(tmp_path / "site.1.key_secret")

    assert zmq.auth.load_certificate(tmp_path / "site.1.key") == (zmq.curve_public(secret), None)
    assert stat.S_IMODE((tmp_path / "site.1.key_secret").stat().st_mode) == 0o600
    assert_refused(spinline("keygen", "site.1", cwd=tmp_path), "never replaced")
    assert zmq.auth.load_certificate(tmp_path / "site.1.key_secret") == (public, secret)


def test_trusted_clients_and_the_servers_own_get_their_images(guarded, keys):
    mailed = keys / "mailed.txt"
    mailed.write_text((keys / "server.key").read_text(), "utf-16", newline="\r\n")
    for access in (Access(keys / "clients/bo.key_secret", mailed), guarded.own_access):
        assert ledger(run_remote(guarded.zmq_url, SCAN, access=access)) == list(range(20))


@pytest.mark.parametrize(
    ("key", "trust"), [("stranger", "server"), ("clients/ann", "stranger"), (None, None)]
)
def test_any_other_client_leaves_nothing(guarded, keys, monkeypatch, caplog, key, trust):
    monkeypatch.setattr(zmq_link, "CONNECT_SECONDS", 1.0)
    before = set(guarded.spool.iterdir())
    access = key and Access(keys / f"{key}.key_secret", keys / f"{trust}.key")
    with pytest.raises(InputError, match="--key that it trusts"):
        list(run_remote(guarded.zmq_url, SCAN, access=access))
    assert set(guarded.spool.iterdir()) == before
    assert ("Refused the key" in caplog.text) == (key == "stranger")


@pytest.mark.parametrize(
    ("key", "trust", "words"),
    [
        ("server.key_secret", [], "needs both"),
        ("server.key", ["stranger.key"], "holds no secret key"),
        ("server.key_secret", ["absent.key"], "Cannot read"),
        ("server.key_secret", ["clients"], "gives 2 keys"),
    ],
)
def test_a_mistake_with_keys_is_named(keys, key, trust, words):
    access = Access(keys / key, [keys / name for name in trust])
    with pytest.raises(InputError, match=words):
        secured(Address.parse("tcp://127.0.0.1"), access, listening=False)


def test_beyond_loopback_each_transport_needs_its_own_guard(keys):
    """A `Server` listens only inside its `with` block, and `secured` opens nothing."""
    curve = {"key": keys / "server.key_secret", "trust": keys / "clients"}
    open_zmq, open_mrd = {"zmq_url": "tcp://0.0.0.0:0"}, {"host": "0.0.0.0"}
    for options in (open_zmq | curve, open_mrd | {"allow": ["127.0.0.0/30"]}):
        Server(**options)
    Server(**open_zmq, **open_mrd, insecure=True)

    with pytest.raises(InputError, match="spinline keygen"):
        Server(**open_zmq, allow=["127.0.0.2"])
    with pytest.raises(InputError, match="--allow"):
        Server(**open_mrd, **curve)
    with pytest.raises(InputError, match="not an address"):
        Server(allow=["scanner"])
    with pytest.raises(InputError, match="--insecure"):
        secured(Address.parse("tcp://0.0.0.0"), Access(), listening=False)


def test_mrd_is_taken_from_allowed_addresses_only(guarded):
    before = set(guarded.spool.iterdir())
    with pytest.raises(InputError, match=r"--allow 127\.0\.0\.1"):
        list(run_remote(guarded.mrd_url, SCAN))
    assert set(guarded.spool.iterdir()) == before

    with socket.create_connection(("127.0.0.1", guarded.mrd_port), 60, ("127.0.0.2", 0)) as link:
        link.sendall(OPENING)
        assert len(finals(decode(read_all(link)))) == 2


def test_a_curve_key_is_not_passed_over_on_plain_mrd(server, keys):
    with pytest.raises(InputError, match="would not protect"):
        list(run_remote(server.mrd_url, SCAN, access=Access(keys / "stranger.key_secret")))


def certificate(folder, name):
    """As docs/security.md makes it."""
    paths = folder / f"{name}.crt", folder / f"{name}.pem"
    options = ["req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=spinline", "-addext"]
    files = ["subjectAltName=IP:127.0.0.1", "-out", paths[0], "-keyout", paths[1]]
    subprocess.run([tool("openssl"), *options, *files], check=True, capture_output=True)
    return paths


@pytest.mark.shared
def test_tls_carries_a_scan_both_ways_at_once_and_nothing_else(server, tmp_path):
    (ours, key), (other, _) = certificate(tmp_path, "ours"), certificate(tmp_path, "other")
    long = [header(), *(numbered(start, start + 50, 999) for start in range(0, 3000, 50))]
    with Server(spool=tmp_path / "spool", chains=[CHAINS], tls_cert=ours, tls_key=key) as secure:
        for url, trust, words in [
            (secure.mrd_url, (), "over TLS only"),
            (secure.mrd_url, other, "certificate verify failed"),
            (secure.mrd_url.replace("127.0.0.1", "localhost"), ours, "Hostname mismatch"),
            (server.mrd_url, ours, "TLS with .* failed"),
        ]:
            with pytest.raises(InputError, match=words):
                list(run_remote(url, SCAN, access=Access(trust=trust)))
        assert not any(secure.spool.iterdir())

        results = run_remote(secure.mrd_url, long, access=Access(trust=ours))
        assert ledger(results) == list(range(3000))
        plain = socket.create_connection(("127.0.0.1", secure.mrd_port), 60)
        context = ssl.create_default_context(cafile=ours)
        with context.wrap_socket(plain, server_hostname="127.0.0.1") as stock:
            stock.sendall(OPENING)
            assert len(finals(decode(read_all(stock)))) == 2


def test_neither_log_nor_status_nor_file_names_tell_of_the_patient(tmp_path, caplog, capfd):
    caplog.set_level(logging.DEBUG)
    patient = {"patientName": "Zyx^Wvu", "patientID": "Zyx-17", "patientBirthdate": "Zyx"}
    named = header().replacing({"subjectInformation": patient})
    with Server(spool=tmp_path, chains=[CHAINS]) as running:
        for url in (running.zmq_url, running.mrd_url):
            list(run_remote(url, [named, numbered(0, 10)]))
            with pytest.raises(InputError, match="out of ink"):
                list(run_remote(url, [named, numbered(0, 10)], settings={"ledger.fault": "raise"}))

    statuses = [path.read_text() for path in tmp_path.glob("*/scan.json")]
    assert len(statuses) == caplog.text.count("Receiving") == 4
    assert "Zyx" not in str([caplog.text, capfd.readouterr(), statuses, *tmp_path.rglob("*")])


@pytest.mark.shared
def test_the_commands_take_keys_for_a_scanner_and_a_server(guarded, keys, tmp_path):
    ours = "--key", keys / "clients/ann.key_secret"
    server = "--to", guarded.zmq_url, "--trust", keys / "server.key"
    with SimulatedScanner(access=Access(keys / "stranger.key_secret", keys / "clients")) as scanner:
        scan = "scan", "cartesian", "--scanner", scanner.url
        assert_refused(spinline(*scan, "--timeout", 1, "-o", tmp_path / "no"), "has not answered")
        trust = "--trust-scanner", keys / "stranger.key"
        assert spinline(*scan, *trust, *ours, *server, "-o", tmp_path / "live").returncode == 0
    replay = "replay", tmp_path / "live/raw.h5", "-o", tmp_path / "again"
    assert_refused(spinline(*replay, *server), "needs both")
    assert spinline(*replay, *server, *ours).returncode == 0
    assert len(list(guarded.spool.glob("*/scan.json"))) >= 2
