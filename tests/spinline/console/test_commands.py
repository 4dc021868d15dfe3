import os
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager

import pytest

from gadgets.remote import run_remote
from gadgets.server import Server
from mrdio.access import make_keys
from mrdio.errors import InputError
from spinline.console import service
from spinline.console.launcher import Console
from tests.gadgets.server.support import CHAINS, eventually, header, ledger, numbered
from tests.gadgets.server.test_resume import children
from tests.spinline.console.support import TINY_PROTOCOL, Client


@contextmanager
def running(*arguments, **environment):
    command = [sys.executable, "-m", "spinline", *map(str, arguments)]
    options = {"stdout": subprocess.PIPE, "text": True, "env": os.environ | environment}
    with subprocess.Popen(command, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def is_closed(client):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", client.address.port)) != 0


def test_a_frozen_console_holds_up_no_scan_and_ends_with_a_killed_server(tmp_path):
    ports = ["--zmq", "tcp://127.0.0.1:0", "--mrd-port", 0, "--console-port", 0]
    with running("serve", *ports, "--spool", tmp_path, "--chains", CHAINS) as process:
        words = process.stdout.readline().split()
        assert words[-2] == "console"
        client = Client(words[-1])
        assert client("scans")["scans"] == []
        (console,) = (pid for pid in children(process) if "console" in command_of(pid))
        os.kill(console, signal.SIGSTOP)
        try:
            assert ledger(run_remote(words[3], [header(), numbered(0, 30)])) == list(range(30))
        finally:
            os.kill(console, signal.SIGCONT)
        assert len(client("scans")["scans"]) == 1
    eventually(lambda: is_closed(client))


def command_of(pid):
    return subprocess.check_output(["ps", "-ww", "-o", "args=", "-p", str(pid)], text=True).split()[
        3
    ]


def test_a_taken_port_is_an_error_only_if_it_was_asked_for(server, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(InputError, match="--console-port"), Console(server, port=port):
            pass
        monkeypatch.setattr(service, "USUAL_PORT", port)
        with service._listen("127.0.0.1", None) as listener:
            assert listener.getsockname()[1] != port


def test_a_server_that_demands_keys_takes_its_own_consoles_scans(tmp_path):
    (_, secret), (stranger, _) = (make_keys(tmp_path / name) for name in ("server", "scanner"))
    (tmp_path / "tiny.toml").write_text(TINY_PROTOCOL)
    with (
        Server(spool=tmp_path / "spool", key=secret, trust=stranger) as server,
        Console(server, port=0, protocols=[tmp_path]) as console,
    ):
        client = Client(console.url)
        name = client.start("scans", {"wanted": {"protocol": "tiny"}})
        assert client.scan(name, state="done")["readouts"] == 16


@pytest.mark.shared
def test_the_demo_opens_a_browser_and_serves_until_it_is_interrupted(tmp_path):
    browser = tmp_path / "browser"
    browser.write_text('#!/bin/sh\necho "$1" > "$0.url"\n')
    browser.chmod(0o700)
    with running(
        "demo", "cartesian", "--open", "-o", tmp_path / "out", BROWSER=str(browser)
    ) as demo:
        assert any("Ctrl-C" in line for line in demo.stdout)
        client = Client(browser.with_suffix(".url").read_text().strip())
        scan = client.scan(client("scans")["scans"][0]["id"], state="done", simulated=True)
        assert scan["readouts"] == scan["expected"]
        demo.send_signal(signal.SIGINT)
        assert demo.wait(60) == 0
    assert is_closed(client)
    assert (tmp_path / "out" / "comparison.png").exists()
