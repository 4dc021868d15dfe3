"""Servers that die and links that break, in mid-scan."""

import os
import signal
import socket
import subprocess
import sys
import threading

import pytest

from gadgets.remote import run_remote
from gadgets.server import Server
from mrdio import zmq_link
from mrdio.address import Address
from mrdio.errors import InputError
from mrdio.recording import read_recording
from mrdio.spool import has_writer
from tests.gadgets.server.support import (
    CHAINS,
    children,
    eventually,
    header,
    ledger,
    newcomer,
    numbered,
    relay,
)


@pytest.fixture
def serve(tmp_path):
    """Starts `spinline serve` on the one spool, and returns the process and its two URLs."""
    started = []

    def start(url="tcp://127.0.0.1:0"):
        options = ["--zmq", url, "--mrd-port", "0", "--spool", tmp_path, "--chains", CHAINS]
        command = [sys.executable, "-m", "spinline", "serve", "--console-port", "0", *options]
        started.append(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
        words = started[-1].stdout.readline().split()
        return started[-1], [word for word in words if "://" in word][:2][:2]

    yield start
    for process in started:
        with process:
            process.kill()


def test_a_scan_outlives_a_killed_and_a_stopped_server_with_no_readout_or_image_doubled(
    serve, tmp_path
):
    process, (url, _) = serve()
    wait_for = newcomer(tmp_path)

    def scan():
        nonlocal process
        yield header()
        for part, end in enumerate([signal.SIGKILL, signal.SIGTERM]):
            yield numbered(40 * part, 40 * part + 25)
            folder, _ = wait_for(images=4 * part + 2)
            yield numbered(40 * part + 25, 40 * part + 30)
            process.send_signal(end)
            process.wait()
            eventually(lambda: not has_writer(folder / "output.spool"))  # noqa: B023
            yield numbered(40 * part + 30, 40 * part + 40)
            process, _ = serve(url)

    results = list(run_remote(url, scan()))
    assert ledger(results) == list(range(80))
    assert results[-1].readouts == 80
    folder, _ = wait_for(state="done")
    assert ledger(read_recording(folder / "output.spool")) == list(range(80))


@pytest.mark.parametrize("end", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_the_server_tells_its_client_and_leaves_no_child(serve, tmp_path, end):
    process, (_, url) = serve()
    wait_for = newcomer(tmp_path)
    run = run_remote(url, [header(), numbered(0, 10)], settings={"ledger.fault": "hang"})
    next(run)
    wait_for(received_all=True)
    workers = children(process)
    process.send_signal(end)

    with pytest.raises(InputError, match="server was stopped"):
        list(run)
    assert process.wait(60) == 0
    assert workers
    for pid in workers:
        with pytest.raises(ProcessLookupError):
            os.kill(pid, 0)
    wait_for(state="interrupted")


def test_a_server_that_has_lost_the_scan_is_an_error_not_half_a_result(tmp_path, monkeypatch):
    monkeypatch.setattr(zmq_link, "_SETTLE_SECONDS", 0.5)
    with Server(spool=tmp_path / "first", chains=[CHAINS]) as first:
        run = run_remote(
            first.zmq_url, [header(), numbered(0, 9)], settings={"ledger.fault": "hang"}
        )
        next(run)
    with (
        Server(zmq_url=first.zmq_url, spool=tmp_path / "other"),
        pytest.raises(InputError, match="same --spool"),
    ):
        list(run)


def test_a_scan_outlives_a_link_that_drops_inside_batches_either_way(server):
    plenty = 1 << 40
    budgets = [(20_000, plenty), (plenty, 9_000), (33_333, 5_000), (plenty, plenty)]
    with socket.create_server(("127.0.0.1", 0)) as listener:
        arguments = listener, Address.parse(server.zmq_url).port, budgets
        carrier = threading.Thread(target=relay, args=arguments, daemon=True)
        carrier.start()
        scan = [header(), *(numbered(start, start + 5) for start in range(0, 500, 5))]
        url = f"tcp://127.0.0.1:{listener.getsockname()[1]}"
        assert ledger(run_remote(url, scan)) == list(range(500))
        carrier.join(60)
    assert not carrier.is_alive()
