"""Whole processes: `replay` beside the plain NumPy baseline, and `--help`."""

import sys
from collections.abc import Iterator

import nibabel
import numpy as np
from numpy.typing import NDArray

from benchmarks.speed.measuring import Bench, Line, Time, process_time, race
from recon.scoring import voxel_error, worst_region_error

LEAST_SPEED_UP = {"relaxometry": 4, "mrf": 2, "joint": 3}
SPINLINE = [sys.executable, "-m", "spinline"]
MOST_HELP_SECONDS = 0.3


def replayed(name: str, bench: Bench, repeats: int) -> tuple[dict[str, NDArray], Time]:
    """Return the maps of a sample scan. The first run fills the caches, so the quickest is warm."""
    command = [*SPINLINE, "replay", bench.shared / f"scans/{name}.h5", "-o", "out", "--overwrite"]
    spent = process_time(command, bench.scratch, repeats)
    files = (bench.scratch / "out").glob("*.nii*")
    return {path.name.split(".")[0]: nibabel.load(path).get_fdata().T for path in files}, spent


def replay(name: str, bench: Bench) -> Iterator[Line]:
    truth = np.load(bench.shared / f"scans/{name}.truth.npz")
    maps, ours = replayed(name, bench, 3)
    command = [sys.executable, bench.shared / "baseline.py", name]
    command += [bench.shared / f"scans/{name}.h5", "baseline.npz"]
    theirs = process_time(command, bench.scratch, bench.repeats)
    our_errors, their_errors = (
        [
            max(
                error(found[quantity], truth["labels"], truth[quantity])
                for quantity in ("T1", "T2")
            )
            for error in (worst_region_error, voxel_error)
        ]
        for found in (maps, np.load(bench.scratch / "baseline.npz"))
    )
    accuracy = "{:.1%} / {:.1%} against {:.1%} / {:.1%}".format(*our_errors, *their_errors)
    is_accurate = bool(np.all(np.less_equal(our_errors, their_errors)))
    work = f"`replay` of {name}.h5"
    yield race(work, ours, "baseline.py", theirs, LEAST_SPEED_UP[name], accuracy, is_accurate)


def start(bench: Bench) -> Iterator[Line]:
    ours = process_time([*SPINLINE, "--help"], bench.scratch, 5)
    beside = f"Python alone: {process_time([sys.executable, '-c', ''], bench.scratch, 5)}"
    target, is_met = f"≤ {MOST_HELP_SECONDS} s", ours.seconds <= MOST_HELP_SECONDS
    yield Line("`spinline --help`", str(ours), beside, "", target, "", is_met)
