"""Commands that meet a full disk or a signal."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from gadgets.remote import run_remote
from mrdio import InputError, RecordingWriter, read_recording
from tests.gadgets.server.support import CHAINS, children, eventually, header, ledger, numbered
from tests.scans import lines, phantom_kspace, scan_header
from tests.support import spinline

pytestmark = pytest.mark.shared
resource = pytest.importorskip("resource")


def start(*arguments, largest=resource.RLIM_INFINITY, **options):
    """Start a command. The system refuses it a file beyond `largest` bytes, as a full disk does."""
    return subprocess.Popen(
        [sys.executable, "-B", "-m", "spinline", *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (largest, largest)),
        **options,
    )


def record(path, *messages):
    with RecordingWriter(path) as writer:
        for message in messages:
            writer.write(message)
    return path


def test_a_full_disk_is_one_message_and_spares_the_earlier_result(tmp_path):
    shape = (1, 128, 128)
    scan = record(tmp_path / "scan.h5", scan_header(shape), lines(phantom_kspace(shape, 1)))
    assert spinline("replay", scan, "-o", tmp_path / "out").returncode == 0

    def contents():
        return {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}

    before = contents()
    for folder in ("out", "new"):
        process = start("replay", scan, "-o", tmp_path / folder, "--overwrite", largest=40_000)
        _, said = process.communicate(timeout=120)
        assert process.returncode == 1
        assert said.count("\n") == 1
        assert "disk" in said
        assert contents() == before


WRITER = """
import resource, sys
import numpy as np
from mrdio import Readouts, RecordingWriter, hdf5_writer
from tests.scans import scan_header

hdf5_writer._FLUSH_SECONDS = float(sys.argv[2])
resource.setrlimit(resource.RLIMIT_FSIZE, (5_000_000, 5_000_000))
with RecordingWriter(sys.argv[1]) as writer:
    writer.write(scan_header((1, 8, 8)))
    try:
        for count in range(10_000):
            writer.write(Readouts.build(np.full((7, 4, 70), count)))
    except OSError:
        print(count)
"""


@pytest.mark.parametrize("flush_seconds", ["0", "1000"])
def test_a_recording_that_fills_the_disk_keeps_all_that_it_took(tmp_path, flush_seconds):
    command = [sys.executable, "-B", "-c", WRITER, tmp_path / "raw.h5", flush_seconds]
    root = Path(__file__).parents[2]
    count = int(subprocess.run(command, capture_output=True, check=True, cwd=root).stdout)
    _, *batches = read_recording(tmp_path / "raw.h5")
    assert count > 50
    assert [row[0, 0] for batch in batches for row in batch.data] == sorted([*range(count)] * 7)


def test_a_server_whose_disk_fills_says_so_keeps_what_it_took_and_goes_on(tmp_path):
    options = "--zmq", "tcp://127.0.0.1:0", "--mrd-port", 0, "--no-console", "--chains", CHAINS
    long = [header(), *(numbered(at, at + 10, 999) for at in range(0, 200, 10))]
    with start("serve", *options, "--spool", tmp_path, largest=1_000_000) as process:
        try:
            for url in [word for word in process.stdout.readline().split() if "://" in word]:
                before = set(tmp_path.iterdir())
                with pytest.raises(InputError, match=r"cannot store the scan.*Free space"):
                    list(run_remote(url, long))
                (folder,) = set(tmp_path.iterdir()) - before
                _, *batches, _warning = read_recording(folder / "scan.spool")
                kept = [first for batch in batches for first in batch.data[:, 0, 0].real]
                assert kept == list(range(len(kept)))
                assert kept or url.startswith("mrd")  # One piece of TCP can pass the limit.
                # Here the images outgrow the limit, while the readouts fit.
                with pytest.raises(InputError, match="disk is full"):
                    list(run_remote(url, long[:2], settings={"ledger.fault": "flood"}))
                assert ledger(run_remote(url, long[:3])) == list(range(20))
        finally:
            process.kill()


@pytest.mark.parametrize("end", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("command", ["replay", "demo"])
def test_a_signal_leaves_no_child_no_scratch_and_no_result(tmp_path, command, end):
    scratch, out = tmp_path / "scratch", tmp_path / "out"
    scratch.mkdir()
    scan = record(tmp_path / "scan.h5", header(), numbered(0, 10))
    stuck = [scan, "--chain", CHAINS / "ledger.toml", "--set", "ledger.fault=hang"]
    arguments = stuck if command == "replay" else ["relaxometry"]
    with start(
        command, *arguments, "-o", out, env=os.environ | {"TMPDIR": str(scratch)}
    ) as process:
        try:
            if command == "replay":
                assert "Mind the ledger" in process.stderr.readline()
            else:
                eventually(lambda: list(scratch.glob("*/*/scan.json")))
            workers = children(process)
            process.send_signal(end)
            _, said = process.communicate(timeout=120)
        finally:
            process.kill()

    assert process.returncode > 0
    assert "Traceback" not in said
    assert bool(workers) == (command == "demo")
    for pid in workers:
        with pytest.raises(ProcessLookupError):
            os.kill(pid, 0)
    assert not any(scratch.iterdir())
    assert not (out / "run.json").exists()
