"""Coverage of the 90 % intervals, and the scan time that an adaptive scan saves.

    python -m benchmarks.adaptive [coverage] [time] [ringing] [joint] [--seeds 30]

Each seed has its own tissues, shot list and noise, under the built-in protocol on a small matrix.
Errors are against the phantom, over voxels that are at least one voxel from any border.
Fineness 1 draws it on the scan's own grid, where nothing rings.
"""

import argparse
from dataclasses import replace

import numpy as np

from gadgets.feedback import Feedback
from mrdio.messages import Image
from sequencer.loading import load_protocol
from sequencer.simulation.system import simulate
from spinline.closed_loop import ClosedLoop
from spinline.reconstruction import reconstruct
from tests.adaptive_scans import MAPS, coverage, random_protocol, run_loop

MATRIX = 32


def errors(protocol, volume):
    return [score.errors["voxel"] for score in protocol.score(volume)]


def row(name, values, names=MAPS):
    cells = (f"{quantity} {value:.1%}" for quantity, value in zip(names, values, strict=False))
    print(f"  {name:44}{', '.join(cells)}", flush=True)


def print_coverage(seeds):
    print(f"Coverage of the 90 % intervals over {seeds} seeds")
    for name, fineness, changes, ringing in (
        ("ringing", 3, {}, True),
        ("ringing, SNR 100", 3, {"snr": 100}, True),
        ("no ringing, uncertainty.ringing=false", 1, {}, False),
    ):
        protocols = [random_protocol(s, MATRIX, fineness=fineness, **changes) for s in range(seeds)]
        settings = {"uncertainty.ringing": ringing}
        shares = [coverage(p, reconstruct(simulate(p), settings=settings)) for p in protocols]
        row(name, np.mean(shares, axis=0))
        row("  the worst seed", np.min(shares, axis=0))


def adaptive_curve(protocol):
    """Return the shots at each look of a loop that never stops early, and the errors there."""
    latest, looks = {}, []

    def watch(message):
        if isinstance(message, Image):
            latest[message.meta["Quantity"]] = message.data[0]
        elif isinstance(message, Feedback):
            looks.append(
                [message.readouts // loop.shots.readouts(1), *errors(protocol, latest.get)]
            )

    loop = ClosedLoop(protocol, precision=0)
    result = run_loop(
        protocol, loop, watch, {"uncertainty.ringing": protocol.simulation.fineness > 1}
    )
    return [*looks, [len(loop.shots), *errors(protocol, result.volume)]], coverage(protocol, result)


def saving(curves, fixed):
    """Return the share of time saved for each map: from where its mean error stays the lower."""
    shots, *means = np.mean(curves, axis=0).T
    saved = []
    for curve, goal in zip(means, np.mean(fixed, axis=0), strict=True):
        last = np.flatnonzero(curve > goal).max(initial=0)
        pair = slice(last, last + 2)
        saved.append(1 - np.interp(-goal, -curve[pair], shots[pair]) / shots[-1])
    return saved


def print_time_saved(seeds, fineness):
    name = "ringing" if fineness > 1 else "no ringing"
    protocols = [random_protocol(seed, MATRIX, fineness=fineness) for seed in range(seeds)]
    fixed = np.array([errors(p, reconstruct(simulate(p)).volume) for p in protocols])
    curves, covered = map(np.array, zip(*map(adaptive_curve, protocols), strict=True))
    print(f"Adaptive against the fixed list over {seeds} seeds, {name}")
    print(f"  mean voxel error, fixed list {np.round(100 * fixed.mean(axis=0), 2)} %")
    for shots, *mean in curves.mean(axis=0)[2:]:
        print(f"  after {shots:3.0f} adaptive shots     {np.round(100 * np.array(mean), 2)} %")
    row("scan time saved", saving(curves, fixed))
    draws = np.random.default_rng(0).integers(seeds, size=(500, seeds))
    again = [saving(curves[draw], fixed[draw]) for draw in draws]
    row("  at least (95 %, by resampling the seeds)", np.quantile(again, 0.05, axis=0))
    row("coverage of the whole adaptive scan", covered.mean(axis=0))


def print_joint_coverage(seeds):
    print(f"Coverage in the built-in joint protocol over {seeds} seeds")
    protocols = [replace(load_protocol("joint"), seed=seed) for seed in range(seeds)]
    shares = [coverage(protocol, reconstruct(simulate(protocol))) for protocol in protocols]
    row("all scored voxels", np.mean(shares, axis=0))
    row("  the worst seed", np.min(shares, axis=0))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["coverage", "time", "ringing", "joint"])
    parser.add_argument("--seeds", type=int, default=30)
    arguments = parser.parse_args()
    if "coverage" in arguments.parts:
        print_coverage(arguments.seeds)
    if "time" in arguments.parts:
        print_time_saved(arguments.seeds, 1)
    if "ringing" in arguments.parts:
        print_time_saved(max(1, arguments.seeds // 5), 3)
    if "joint" in arguments.parts:
        print_joint_coverage(max(1, arguments.seeds // 5))
