"""Speed and accuracy beside each peer in the same run, printed as the table of docs/performance.md.

    python -m benchmarks.performance [ROW ...] [--shared ../shared] [--repeats 1]

It needs the extra `benchmarks`, and `bart` on the path. The exit status is 1 if a target is missed
or cannot be measured.
"""

import argparse
import os
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.speed import commands, imaging, latency, scaling, solvers, streams
from benchmarks.speed.measuring import Bench
from recon.cores import usable_cores

ROWS = {
    "reading": streams.reading,
    "streaming": streams.streaming,
    "inversion": solvers.inversion,
    "spectra": solvers.spectra,
    "matching": solvers.matching,
    "cartesian": imaging.cartesian,
    "metal": imaging.metal,
    **{name: partial(commands.replay, name) for name in commands.LEAST_SPEED_UP},
    "start": commands.start,
    "latency": latency.latency,
    "readouts": scaling.readouts,
    "voxels": scaling.voxels,
}


def measure(name: str, shared: Path, repeats: int) -> bool:
    """Print the lines of one row, and return whether all meet their targets."""
    all_met = True
    with tempfile.TemporaryDirectory() as scratch:
        try:
            for line in ROWS[name](Bench(shared, Path(scratch), repeats)):
                print(line, flush=True)
                all_met &= bool(line.is_met)
        except (ModuleNotFoundError, FileNotFoundError) as error:
            print(f"| {name} | **unmeasured**: {error} | | | | |", flush=True)
            return False
    return all_met


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"of {', '.join(ROWS)}; else all")
    parser.add_argument("--shared", type=Path, default="../shared", help="samples and baseline.py")
    parser.add_argument("--repeats", type=int, default=1, help="runs of each slow peer")
    given = parser.parse_args()
    if unknown := [name for name in given.rows if name not in ROWS]:
        parser.error(f"There is no row {', '.join(unknown)}. Choose from {', '.join(ROWS)}.")
    print(f"{usable_cores()} cores; load {os.getloadavg()[0]:.1f} at the start.\n")
    print("| Work | spinline | Beside | Ratio | Target | Accuracy |\n" + "| --- " * 6 + "|")
    met = [measure(name, given.shared.resolve(), given.repeats) for name in given.rows or ROWS]
    print(f"\nLoad {os.getloadavg()[0]:.1f} at the end.")
    sys.exit(not all(met))


if __name__ == "__main__":
    main()
