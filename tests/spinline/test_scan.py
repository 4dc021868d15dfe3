"""plan, scan, scanner and demo, as a user runs them."""

import csv
import json
import os
import signal
import subprocess
import sys
import threading
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from mrdio.errors import InputError
from mrdio.messages import Image
from mrdio.readouts import Readouts
from mrdio.recording import read_recording
from mrdio.standard import ismrmrd
from sequencer.link.client import ScannerClient
from sequencer.link.service import SimulatedScanner
from sequencer.loading import load_protocol, write_protocol
from spinline.reconstruction import reconstruct
from spinline.scanning import run_scan
from spinline.terminal import Terminal
from tests.sequencer.support import altering, scripted, small
from tests.support import assert_refused, spinline

ADAPTER = Path(__file__).parents[2] / "docs" / "examples" / "scanner_adapter.py"
FAILING_GADGET = """
from dataclasses import dataclass

@dataclass(frozen=True)
class Fail:
    def __call__(self, stream):
        yield next(stream)
        raise RuntimeError("broken")
"""


@contextmanager
def running(*arguments):
    command = [sys.executable, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def recorded(path):
    return sum(len(one) for one in read_recording(path) if isinstance(one, Readouts))


def stored(folder, quantity):
    images = (one for one in read_recording(folder / "images.h5") if isinstance(one, Image))
    return next(image.data[0] for image in images if image.meta["Quantity"] == quantity)


def scan_here(protocol, url, folder, **options):
    with ScannerClient(url) as client:
        return run_scan(protocol, protocol.shots(), client, folder, Terminal(), **options)


def test_plan_writes_a_list_that_its_protocol_gives_again(tmp_path):
    process = spinline("plan", "relaxometry", "--acceleration", 8, "--seed", 3, "-o", tmp_path)
    assert "144 shots" in process.stdout  # 24 TI × 48 lines / 8.
    assert "28 min 48 s" in process.stdout  # At TR 12 s.
    with (tmp_path / "shots.csv").open() as file:
        names, *rows = csv.reader(file)
    assert names == ["shot", "tau1_index", "tau2_index", "bin", "ky", "kz"]
    again = load_protocol(tmp_path / "protocol.toml")
    assert again.seed == 3
    assert np.array_equal(np.array(rows, int), again.shots().table)
    header = ismrmrd.xsd.CreateFromDocument((tmp_path / "header.xml").read_text())
    assert len(header.sequenceParameters.TI) == 24
    assert (tmp_path / "sampling.png").stat().st_size > 10_000
    assert_refused(spinline("plan", "relaxometry", "-o", tmp_path), "--overwrite")


def test_an_unknown_protocol_is_refused(tmp_path):
    assert_refused(spinline("scan", "relaxometri", cwd=tmp_path), "Did you mean 'relaxometry'")
    assert not any(tmp_path.iterdir())


def test_the_demo_measures_its_phantom(tmp_path):
    process = spinline("demo", "relaxometry", "-o", tmp_path)
    assert process.returncode == 0, process.stderr
    errors = json.loads((tmp_path / "run.json").read_text())["errors"]
    for quantity in ("T1", "T2"):
        assert errors[quantity]["worst region"] <= 0.03
        assert errors[quantity]["voxel"] <= 0.04
        assert f"{quantity}: worst region" in process.stdout
    assert str(tmp_path / "comparison.png") in process.stdout
    assert (tmp_path / "comparison.png").exists()


def test_a_scan_on_the_scanner_service_replays_to_the_same_image(tmp_path):
    with running("-m", "spinline", "scanner", "--zmq", "tcp://127.0.0.1:0") as service:
        url = service.stdout.readline().split()[3]
        process = spinline("scan", "cartesian", "--scanner", url, "-o", tmp_path)
    assert process.returncode == 0, process.stderr
    live = stored(tmp_path, "magnitude")
    replayed = reconstruct(read_recording(tmp_path / "raw.h5")).volume("magnitude")
    assert np.linalg.norm(replayed - live) < 1e-3 * np.linalg.norm(live)
    (score,) = load_protocol("cartesian").score(lambda _: live)
    assert score.errors["NRMSE"] < 0.05
    assert json.loads((tmp_path / "run.json").read_text())["simulated"]
    assert not (tmp_path / "raw.spool").exists()


def test_the_example_adapter_gives_its_sample_s_times(tmp_path):
    protocol = small(
        tau1={"kernel": "ir", "first": 30, "last": 5000, "count": 12, "spacing": "log"},
        tau2={"kernel": "t2", "first": 10, "last": 200, "count": 20},
    )
    with running(ADAPTER, "tcp://127.0.0.1:0") as adapter:
        result = scan_here(protocol, adapter.stdout.readline().strip(), tmp_path).result
    assert result.volume("T1")[0, 6, 8] == pytest.approx(800, rel=0.03)
    assert result.volume("T2")[0, 6, 8] == pytest.approx(60, rel=0.03)


def test_a_failed_reconstruction_leaves_the_whole_scan_and_no_stale_maps(tmp_path):
    (tmp_path / "failing.py").write_text(FAILING_GADGET)
    (tmp_path / "failing.toml").write_text('[[gadget]]\nuse = "failing:Fail"\n')
    (tmp_path / "T1.png").touch()
    (tmp_path / "run.json").write_text('{"files": ["T1.png"]}')
    with SimulatedScanner() as scanner, pytest.raises(InputError, match=r"broken.*raw\.h5"):
        scan_here(small(), scanner.url, tmp_path, chain=tmp_path / "failing.toml")
    assert recorded(tmp_path / "raw.h5") == 16 + 36 * 8
    assert not {"T1.png", "run.json"} & {path.name for path in tmp_path.iterdir()}


def test_a_failing_scanner_leaves_what_it_sent(tmp_path):
    protocol = small(noise_scans=0)
    play = altering(protocol, lambda readouts: readouts)

    def fail_later(order):
        return play(order) if order["block"] < 4 else [[{"type": "error", "message": "Quench."}]]

    with scripted(fail_later) as url, pytest.raises(InputError, match=r"Quench.*raw\.h5"):
        scan_here(protocol, url, tmp_path)
    assert recorded(tmp_path / "raw.h5") == 3 * 8


def test_the_spool_stays_until_the_whole_recording_is_on_disk(tmp_path, monkeypatch):
    synced = {}

    def fsync(descriptor):
        file = os.fstat(descriptor)
        synced[file.st_ino] = file.st_size, (tmp_path / "raw.spool").exists()

    monkeypatch.setattr(os, "fsync", fsync)
    with SimulatedScanner() as scanner:
        scan_here(small(), scanner.url, tmp_path)

    raw = (tmp_path / "raw.h5").stat()
    assert synced[raw.st_ino] == (raw.st_size, True)
    assert not (tmp_path / "raw.spool").exists()


def test_an_anonymous_scan_keeps_the_settings_that_the_scanner_gives(tmp_path, monkeypatch):
    protocol = small()
    header = protocol.header().with_user({"note": "SECRET", "uncertainty.enabled": "false"})
    with SimulatedScanner() as scanner, ScannerClient(scanner.url) as client:
        client.set_up(protocol)
        monkeypatch.setattr(client, "set_up", lambda _: header)
        scan = run_scan(protocol, protocol.shots(), client, tmp_path, Terminal(), anonymize=True)

    assert scan.result.report.settings["uncertainty"]["enabled"] is False
    assert b"SECRET" not in (tmp_path / "raw.h5").read_bytes()


def test_a_mistyped_setting_costs_no_scan_time(tmp_path):
    with scripted(None) as url, pytest.raises(InputError, match=r"GADGET\.KEY"):
        scan_here(small(), url, tmp_path, settings={"nothing.here": 1})
    assert not any(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
@pytest.mark.parametrize(
    ("name", "kept"), [("SIGINT", "raw.h5"), ("SIGTERM", "raw.h5"), ("SIGKILL", "raw.spool")]
)
def test_an_interrupted_scan_keeps_its_data(name, kept, tmp_path):
    protocol, stalled = small(noise_scans=0), threading.Event()
    write_protocol(protocol, tmp_path / "own.toml")
    play = altering(protocol, lambda readouts: readouts)

    def stall_later(order):
        if order["block"] == 5:  # With two in flight, the first three have been stored.
            stalled.set()
        return play(order) if order["block"] < 4 else []

    with scripted(stall_later) as url:
        arguments = tmp_path / "own.toml", "--scanner", url, "-o", tmp_path
        with running("-m", "spinline", "scan", *arguments) as process:
            assert stalled.wait(120)
            process.send_signal(getattr(signal, name))
            _, errors = process.communicate(timeout=120)
    assert process.returncode != 0
    assert name == "SIGKILL" or ("interrupted" in errors and "Traceback" not in errors)
    assert recorded(tmp_path / kept) == 3 * 8
