"""Seeded SIGKILLs of a server and cuts of its link, all while one client's scan goes on."""

import multiprocessing
import socket
import threading
import time

import numpy as np
import pytest

from gadgets import load_chain, run_chain
from gadgets.remote import run_remote
from gadgets.server import Server
from gadgets.server.folder import read_status
from mrdio.address import Address
from mrdio.readouts import Readouts
from mrdio.recording import read_recording
from tests.gadgets.server.support import CHAINS, eventually, finals, header, numbered, relay
from tests.relaxation_scans import ir_scan

pytestmark = pytest.mark.shared
_BURST = 6  # Batches between kills.


def _serve(url, spool, answer):
    with Server(zmq_url=url, spool=spool, chains=[CHAINS]) as server:
        answer.send(server.zmq_url)
        time.sleep(600)


class Phoenix:
    """A server process that comes back on its address and spool. A fork spares it the imports."""

    def __init__(self, spool):
        self._forks = multiprocessing.get_context("forkserver")
        self._forks.set_forkserver_preload([__name__])
        self.spool, self.url, self.kills = spool, "tcp://127.0.0.1:0", 0
        self._start()

    def _start(self):
        ours, theirs = self._forks.Pipe()
        self._process = self._forks.Process(target=_serve, args=(self.url, self.spool, theirs))
        self._process.start()
        theirs.close()
        self.url = ours.recv()

    def end(self):
        self._process.kill()
        self._process.join()
        assert self._process.exitcode == -9

    def restart(self):
        self.end()
        self.kills += 1
        self._start()

    def size(self, name):
        return sum(path.stat().st_size for path in self.spool.glob(f"*/{name}"))

    def wait_for_growth(self, name, size):
        deadline = time.monotonic() + 60
        while self.size(name) <= size:
            assert time.monotonic() < deadline
            time.sleep(0.0002)


@pytest.fixture
def phoenix(tmp_path):
    server = Phoenix(tmp_path)
    yield server
    server.end()


def ledger_scan(seed, count):
    """Its images leave during the scan."""
    return "ledger", [header(), *(numbered(at, at + 7, 999) for at in range(0, 7 * count, 7))]


def relaxometry_scan(seed, count):
    scan = ir_scan(seed)
    parts = np.array_split(np.arange(len(scan.readouts)), count - 1)
    return "relaxometry", [scan.header, scan.noise, *(scan.readouts[rows] for rows in parts)]


def assert_as_if_undisturbed(chain, scan, results, spool):
    calm = list(run_chain(load_chain(chain, folders=[CHAINS]), scan))
    assert [image.meta["Quantity"] for image in finals(results)] == [
        image.meta["Quantity"] for image in finals(calm)
    ]
    for theirs, ours in zip(finals(results), finals(calm), strict=True):
        # Batches of other sizes round their float32 sums differently.
        np.testing.assert_allclose(theirs.data, ours.data, rtol=0, atol=1e-4 * ours.data.max())
    assert (results[-1].readouts, results[-1].warnings) == (calm[-1].readouts, calm[-1].warnings)

    def samples(messages):
        return b"".join(each.data.tobytes() for each in messages if isinstance(each, Readouts))

    folder = max(spool.iterdir(), key=lambda path: path.stat().st_mtime)
    assert samples(read_recording(folder / "scan.spool")) == samples(scan)
    eventually(lambda: read_status(folder)["state"] == "done")


@pytest.mark.parametrize(
    ("make", "seed", "kills"),
    [(ledger_scan, 0, 20), (ledger_scan, 1, 20), (relaxometry_scan, 2, 12)],
)
def test_a_scan_outlives_every_kill(phoenix, make, seed, kills):
    rng = np.random.default_rng(seed)
    chain, scan = make(seed, _BURST * (kills + 1))

    def disturbed():
        yield scan[0]
        for start in range(1, len(scan) - _BURST, _BURST):
            # Killed as a burst is being spooled, or as the worker writes what comes of it.
            watched = "output.spool" if chain == "ledger" and rng.random() < 0.3 else "scan.spool"
            size = phoenix.size(watched)
            yield from scan[start : start + _BURST]
            phoenix.wait_for_growth(watched, size)
            time.sleep(rng.choice([0, 0.001, 0.01]) * rng.random())
            phoenix.restart()
        yield from scan[-_BURST:]

    results = list(run_remote(phoenix.url, disturbed(), chain=chain))
    assert phoenix.kills == kills
    assert_as_if_undisturbed(chain, scan, results, phoenix.spool)


def test_a_scan_outlives_kills_after_its_last_readout(phoenix):
    chain, scan = relaxometry_scan(3, 4)
    results = []
    for message in run_remote(phoenix.url, scan, chain=chain):
        results.append(message)
        if len(results) == 1 or (finals([message]) and len(finals(results)) == 1):
            phoenix.restart()
    assert phoenix.kills == 2
    assert_as_if_undisturbed(chain, scan, results, phoenix.spool)


@pytest.mark.parametrize(("make", "size"), [(ledger_scan, 500_000), (relaxometry_scan, 250_000)])
def test_a_scan_outlives_every_cut_of_its_link(server, make, size):
    rng, plenty = np.random.default_rng(size), 1 << 40
    chain, scan = make(4, 80)
    budgets = [(int(up), int(down)) for up, down in rng.uniform(50, [size, 20_000], (12, 2))]
    with socket.create_server(("127.0.0.1", 0)) as listener:
        arguments = listener, Address.parse(server.zmq_url).port, [*budgets, (plenty, plenty)]
        carrier = threading.Thread(target=relay, args=arguments, daemon=True)
        carrier.start()
        url = f"tcp://127.0.0.1:{listener.getsockname()[1]}"
        results = list(run_remote(url, scan, chain=chain))
        carrier.join(60)
    assert not carrier.is_alive()  # So every cut was made.
    assert_as_if_undisturbed(chain, scan, results, server.spool)
