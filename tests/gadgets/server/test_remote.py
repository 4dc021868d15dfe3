import errno
import socket
import stat
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from gadgets.chain import load_chain
from gadgets.remote import run_remote
from gadgets.runner import Report, run_chain
from gadgets.server import Server
from gadgets.stream import Notice, Progress
from mrdio import spool, zmq_link
from mrdio.errors import InputError
from mrdio.header import Header
from mrdio.messages import Image
from mrdio.recording import read_recording
from tests.gadgets.server.support import CHAINS, finals, header, ledger, newcomer, numbered


def test_a_server_yields_what_the_chain_yields_in_process(url):
    scan, settings = [header(), numbered(0, 13), numbered(13, 30, samples=5)], {"ledger.gain": 0.1}
    local = list(run_chain(load_chain("ledger", settings, folders=[CHAINS]), scan))
    remote = list(run_remote(url, scan, chain=None, settings=settings))

    assert list(map(type, remote[:4])) == [Header, Notice, Image, Progress]
    assert remote[:2] == local[:2]
    assert len(finals(remote)) == 3
    for theirs, ours in zip(finals(remote), finals(local), strict=True):
        np.testing.assert_array_equal(theirs.data, ours.data, strict=True)
        assert theirs.meta == ours.meta
        assert theirs.head["image_index"] == ours.head["image_index"]
    assert isinstance(remote[-1], Report)
    assert vars(remote[-1]) | {"timings": {}} == vars(local[-1]) | {"timings": {}}


def test_more_batches_than_the_window_pass_in_both_directions(url):
    scan = [header(), *(numbered(start, start + 10) for start in range(0, 3000, 10))]
    assert ledger(run_remote(url, scan)) == list(range(3000))


@pytest.mark.parametrize(
    ("chain", "settings", "count", "words"),
    [
        ("leger", {}, 10, "no chain 'leger'. Did you mean 'ledger'"),
        (str(CHAINS / "ledger.toml"), {}, 10, "no chain"),
        ("ledger:Ledger", {}, 10, "no chain"),
        (None, {"ledger.gian": 2}, 10, "Did you mean 'gain'"),
        (None, {"gain": 2}, 10, "not GADGET.KEY"),
        (None, {}, 0, "no image data"),
        (None, {"ledger.fault": "raise"}, 10, "gadget 'ledger' failed: RuntimeError: out of ink"),
    ],
)
def test_the_servers_error_reaches_the_caller(url, chain, settings, count, words):
    with pytest.raises(InputError, match=words):
        list(run_remote(url, [header(), numbered(0, count)], chain=chain, settings=settings))


def test_a_dead_worker_fails_its_own_scan_only(server):
    has_failed = threading.Event()

    def patient_scan():
        yield from (header(), numbered(0, 10))
        assert has_failed.wait(60)
        yield numbered(10, 20)

    with ThreadPoolExecutor() as pool:
        urls = server.zmq_url, server.mrd_url
        others = [pool.submit(ledger, run_remote(url, patient_scan())) for url in urls]
        for url in urls:
            with pytest.raises(InputError, match=r"died in the gadget 'ledger' \(signal 9"):
                list(run_remote(url, [header(), numbered(0, 10)], settings={"ledger.fault": "die"}))
        has_failed.set()
        assert [other.result() for other in others] == [list(range(20))] * 2


def test_the_folder_of_a_scan_holds_its_input_output_and_status_for_its_owner_alone(server, url):
    wait_for = newcomer(server.spool)
    list(run_remote(url, [header(), numbered(0, 20)]))
    folder, status = wait_for(state="done", received_all=True)

    assert (status["chain"], status["images"], status["error"]) == ("ledger", 2, None)
    assert status["warnings"] == ["Mind the ledger."]
    assert status["report"]["readouts"] == 20
    first, readouts = read_recording(folder / "scan.spool")
    assert first == header()
    np.testing.assert_array_equal(readouts.data, numbered(0, 20).data)
    assert ledger(read_recording(folder / "output.spool")) == list(range(20))
    assert all(
        stat.S_IMODE(path.stat().st_mode) & 0o77 == 0 for path in [folder, *folder.iterdir()]
    )


def test_a_stuck_reconstruction_does_not_hold_up_acquisition(server):
    wait_for = newcomer(server.spool)

    def scan():
        yield header()
        yield from (numbered(start, start + 1) for start in range(500))
        yield Progress("Scanning", 500)

    run = run_remote(server.zmq_url, scan(), settings={"ledger.fault": "hang"})
    assert Progress("Scanning", 500) in run
    run.close()
    folder, _ = wait_for(state="cancelled")
    _, *batches, _warning = read_recording(folder / "scan.spool")
    assert sum(map(len, batches)) == 500


def test_a_full_disk_is_a_clear_error(url, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(spool.SpoolWriter, "append", full)
    with pytest.raises(InputError, match="cannot store the scan: No space left"):
        list(run_remote(url, [header(), numbered(0, 10)]))


@pytest.mark.parametrize("scheme", ["tcp", "mrd"])
def test_no_server_is_an_error_before_the_scan_is_touched(scheme, monkeypatch):
    monkeypatch.setattr(zmq_link, "CONNECT_SECONDS", 0.2)
    scan = iter([header()])
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="No server answers"):
            list(run_remote(f"{scheme}://127.0.0.1:{unused.getsockname()[1]}", scan))
    assert list(scan) == [header()]


def test_a_drop_without_a_close_is_an_error():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=lambda: listener.accept()[0].close()).start()
        with pytest.raises(InputError, match="dropped the connection"):
            list(run_remote(f"mrd://127.0.0.1:{listener.getsockname()[1]}", [header()]))


@pytest.mark.parametrize("address", [{"zmq_url": "tcp://*:0"}, {"host": "0.0.0.0"}])
def test_an_address_beyond_loopback_is_refused_before_anything_listens(address):
    with pytest.raises(InputError, match="--insecure"):
        Server(**address)


def test_a_port_in_use_is_a_clear_error(server, tmp_path):
    with pytest.raises(InputError, match="cannot listen"):
        Server(mrd_port=server.mrd_port, spool=tmp_path).__enter__()
