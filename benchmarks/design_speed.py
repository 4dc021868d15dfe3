"""Urea trials of `spinline design` beside single inversions of the same 50 × 62 experiment.

    python benchmarks/design_speed.py [--trials N]

The whole command is timed, with its start and its report. A trial inverts a random eighth of the
points by completion and by its control. The aim is a ratio of at most 1.5, on idle cores; under
load only the ratio of CPU times means anything.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time

import numpy as np
from threadpoolctl import threadpool_limits

from recon.cores import usable_cores
from recon.relaxometry import invert

POOLS = ((0.189, 618, 30.9), (0.811, 614, 156))  # (fraction, T1, T2).


def single_inversion(count, share, **settings):
    """Return the mean wall and CPU seconds of `invert` on one core, for a share of the points."""
    rng, tau1, tau2 = np.random.default_rng(0), np.geomspace(50, 5000, 50), 8.0 * np.arange(1, 63)
    clean = sum(f * np.outer(1 - 2 * np.exp(-tau1 / a), np.exp(-tau2 / b)) for f, a, b in POOLS)
    times = []
    with threadpool_limits(1):
        for _ in range(count + 1):
            data = clean + rng.standard_normal(clean.shape) / 5000
            data[rng.random(clean.shape) >= share] = np.nan
            start = np.array([time.perf_counter(), time.process_time()])
            invert(data, [tau1, tau2], ["ir", "t2"], **settings)
            times.append([time.perf_counter(), time.process_time()] - start)
    return np.mean(times[1:], axis=0)


def study(trials):
    """Return the wall and CPU seconds of the command."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "spinline", "design", "urea", "-o", folder]
        command += ["--scheme", "points", "--acceleration", "8", "--trials", str(trials)]
        start = time.perf_counter()
        subprocess.run(command, check=True)
        return time.perf_counter() - start, os.times().children_user + os.times().children_system


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=1000)
    trials, cores = parser.parse_args().trials, usable_cores()
    wall, cpu = study(trials)
    print(f"\n{trials} trials on {cores} cores: {wall:.1f} s, and {cpu:.1f} s of CPU\n")
    print("| One inversion | ms | Ratio | Ratio of CPU times |\n| --- | --- | --- | --- |")
    for name, share, factor in (
        ("An eighth, inversion factor given", 1 / 8, 2),
        ("All points, inversion factor given", 1, 2),
        ("All points, default settings", 1, None),
    ):
        one_wall, one_cpu = single_inversion(max(10, trials // 20), share, inversion_factor=factor)
        ratios = wall * cores / (trials * one_wall), cpu / (trials * one_cpu)
        print(f"| {name} | {1e3 * one_cpu:.0f} | {ratios[0]:.2f} | {ratios[1]:.2f} |", flush=True)


if __name__ == "__main__":
    main()
