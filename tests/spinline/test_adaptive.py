"""The closed loop."""

import json
import threading

import numpy as np
import pytest

from gadgets.feedback import Feedback
from gadgets.server import Server
from mrdio.errors import InputError
from mrdio.readouts import Readouts
from mrdio.recording import read_recording
from mrdio.shot_columns import COUNTERS
from mrdio.standard import Flag
from sequencer.link.client import ScannerClient
from sequencer.link.service import SimulatedScanner
from sequencer.loading import load_protocol, write_protocol
from sequencer.simulation.system import simulate
from spinline.closed_loop import ClosedLoop
from spinline.reconstruction import reconstruct
from spinline.scanning import run_scan
from spinline.terminal import Terminal
from tests.adaptive_scans import MAPS, random_protocol, run_loop
from tests.sequencer.support import altering, scripted, small
from tests.spinline.test_scan import recorded, stored
from tests.support import assert_refused, spinline


def scan(protocol, url, folder, loop, **options):
    with ScannerClient(url) as client:
        return run_scan(
            protocol, protocol.shots(), client, folder, Terminal(), loop=loop, **options
        )


def listed(folder):
    """Return shots.csv, having checked it against the counters in raw.h5."""
    table = np.loadtxt(folder / "shots.csv", int, delimiter=",", skiprows=1)
    batches = [one for one in read_recording(folder / "raw.h5") if isinstance(one, Readouts)]
    data = [batch[~batch.flagged(Flag.NOISE)] for batch in batches]
    counters = [np.concatenate([one.counter(name) for one in data]) for name in COUNTERS.values()]
    assert np.array_equal(table[:, 1:], np.transpose(counters))
    return table


def test_the_built_in_protocol_stops_early_and_replays_to_the_same_maps(tmp_path):
    process = spinline("scan", "relaxometry", "--adaptive", "-o", tmp_path)
    assert process.returncode == 0, process.stderr
    assert "Stopped at the precision asked" in process.stdout
    run = json.loads((tmp_path / "run.json").read_text())
    loop = run["adaptive"]
    assert loop["stopped"] == "precision"
    assert max(loop["precision"].values()) < loop["precision_asked"]
    assert 0 < loop["chosen_shots"] < run["shots"] <= 0.7 * 230
    assert np.array_equal(listed(tmp_path)[:, 0], np.repeat(range(run["shots"]), 32))
    replayed = reconstruct(read_recording(tmp_path / "raw.h5"))
    for name in (*MAPS, "T2_uncertainty"):
        assert np.allclose(replayed.volume(name), stored(tmp_path, name), 1e-5, 1e-7)
    for score in load_protocol("relaxometry").score(replayed.volume):
        assert score.errors["worst region"] < 0.03


def test_chosen_shots_lower_the_error():
    def error(protocol, result):
        return sum(score.errors["voxel"] for score in protocol.score(result.volume))

    ratios = []
    for protocol in (random_protocol(seed, 24, fineness=1) for seed in range(200, 203)):
        loop = ClosedLoop(protocol, 0)
        loop.shots.step = 39
        fixed = error(protocol, reconstruct(simulate(protocol)))
        ratios.append(error(protocol, run_loop(protocol, loop)) / fixed)
    assert np.mean(ratios) < 0.92


def test_feedback_comes_back_from_a_server(tmp_path):
    protocol = small(acceleration=1)
    with Server(spool=tmp_path / "spool") as server, SimulatedScanner() as scanner:
        for number, url in enumerate((server.zmq_url, server.mrd_url)):
            folder = tmp_path / str(number)
            done = scan(protocol, scanner.url, folder, ClosedLoop(protocol, 6), server=url)
            assert done.record["adaptive"]["stopped"] == "precision"
            assert done.record["adaptive"]["chosen_shots"] > 0
            assert len(listed(folder)) < protocol.shots().readouts


def test_a_late_reconstruction_lets_the_planned_list_go_on(tmp_path):
    protocol, ended = small(noise_scans=0), threading.Event()
    play = altering(protocol, lambda readouts: readouts)

    class Late(ClosedLoop):
        def watch(self, message):
            assert ended.wait(120)  # The chain stands still until the last shot is asked for.
            super().watch(message)

    def note_the_end(order):
        if order["shots"][-1]["shot"] == len(protocol.shots()) - 1:
            ended.set()
        return play(order)

    with scripted(note_the_end) as url:
        done = scan(protocol, url, tmp_path, Late(protocol, 50))
    assert np.array_equal(listed(tmp_path), protocol.shots().table)
    assert done.record["adaptive"]["stopped"] == "time budget"
    assert not done.record["adaptive"]["scanner_held"]


def test_the_plan_goes_on_when_the_chosen_shots_run_out():
    protocol, rng = small(acceleration=1), np.random.default_rng(0)
    loop, planned = ClosedLoop(protocol), [shot.table[:, 1:] for shot in protocol.shots().blocks()]
    blocks = loop.blocks(holds=False)
    played = [next(blocks) for _ in range(12)]
    loop.watch(Feedback(96, {"T1": 1.0}, rng.random((48, 3)).tolist(), [1, 1, 1], [9] * 12))
    played = [block.table[:, 1:] for block in (*played, *blocks)]
    kept = [shot for shot in played if any(np.array_equal(shot, other) for other in planned)]
    assert len(played) == 72
    assert loop.shots.chosen == 72 - len(kept) == 10  # Two steps of 6, less the random share.
    assert np.array_equal(kept, planned[: len(kept)])


def test_the_time_budget_may_exceed_the_plan_and_a_shortfall_is_a_warning(tmp_path):
    protocol = small(acceleration=4)  # 18 shots of 20 s.
    with SimulatedScanner() as scanner:
        done = scan(protocol, scanner.url, tmp_path, ClosedLoop(protocol, 0.001, 8))
    assert (done.record["shots"], done.record["adaptive"]["stopped"]) == (24, "time budget")
    assert "time budget ran out" in done.result.report.warnings[-1]


def test_a_phase_cycle_is_chosen_whole():
    protocol = small(tau1={"kernel": "t2", "values": [10, 20, 40, 80, 160]}, mixing_time=50)
    loop = ClosedLoop(protocol, 0)
    run_loop(protocol, loop)
    shots = loop.shots.given().table[:, 1:].reshape(len(loop.shots) // 2, 2, -1)
    assert loop.shots.chosen > 0
    assert np.array_equal(shots[:, 0], shots[:, 1])


def test_a_failed_reconstruction_does_not_hold_the_scanner(tmp_path):
    protocol, settings = small(), {"project.kernels": "t2,t2"}
    with SimulatedScanner() as scanner, pytest.raises(InputError, match=r"raw\.h5"):
        scan(protocol, scanner.url, tmp_path, ClosedLoop(protocol), settings=settings)
    assert recorded(tmp_path / "raw.h5") == 16 + len(listed(tmp_path)) == 16 + 36 * 8


def test_a_broken_off_block_is_listed(tmp_path):
    protocol = small(noise_scans=0)
    play = altering(protocol, lambda readouts: readouts)

    def fail_before_done(order):
        data, done = play(order)
        return [data, done if order["block"] < 3 else [{"type": "error", "message": "Quench."}]]

    with scripted(fail_before_done) as url, pytest.raises(InputError, match="Quench"):
        scan(protocol, url, tmp_path, ClosedLoop(protocol))
    assert len(listed(tmp_path)) == 3 * 8


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("cartesian", "--adaptive"), "kind 'cartesian' has no feedback"),
        (("own.toml", "--adaptive", "--chain", "cartesian"), "chain 'cartesian' gives no feedback"),
        (("own.toml", "--precision", 2), "Add --adaptive"),
        (("own.toml", "--adaptive", "--precision", "nan"), "--precision"),
        (("own.toml", "--adaptive", "--time-budget", 1), "at least 2"),
    ],
)
def test_what_cannot_adapt_is_refused_before_the_scan(arguments, words, tmp_path):
    write_protocol(small(), tmp_path / "own.toml")
    assert_refused(spinline("scan", *arguments, "-o", "out", cwd=tmp_path), words)
    assert not (tmp_path / "out").exists()
