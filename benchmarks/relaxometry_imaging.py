"""Accuracy of the `relaxometry` chain on random scans, and its voxel solver beside SciPy's nnls.

    python -m benchmarks.relaxometry_imaging [SCANS]

Each scan has its own pools, size, TI and TE lists, coils, noise, sampling and inversion factor.
The object is drawn on a grid twice as fine as the scan's.
"""

import sys
import time

import numpy as np
from scipy.optimize import nnls

from gadgets import load_chain, run_chain
from gadgets.subspace import SignedCoefficients
from recon.subspace.groups import Groups
from recon.subspace.voxels import Inverter
from tests.relaxation_scans import Scan, ir_scan, run


def random_scan(seed: int) -> Scan:
    rng = np.random.default_rng(seed)
    return ir_scan(
        seed,
        (1, *rng.integers(40, 57, 2).tolist()),
        ti=np.geomspace(rng.uniform(20, 60), rng.uniform(3500, 6000), rng.integers(18, 29)),
        te=rng.uniform(5, 9) * np.arange(1, rng.integers(26, 41)),
        coils=int(rng.choice([1, 2, 4, 8])),
        noise=rng.uniform(0.001, 0.003),
        share=rng.uniform(0.15, 0.3),
        factor=rng.choice([2, 1.9, 1.8]),
        fineness=2,
    )


def print_errors(name: str, scan: Scan, **settings: str) -> None:
    region, voxel, short = scan.errors(run(scan.messages, **settings)[0])
    print(f"{name:8} worst region {region:.1%}, voxel {voxel:.1%}, short fraction {short:.3f}")


def print_solver_speed(scan: Scan) -> None:
    results = run_chain(load_chain("relaxometry"), scan.messages)
    signal = next(one for one in results if isinstance(one, SignedCoefficients))
    grids = [axis.grid(32) for axis in signal.basis.axes]
    voxels = signal.data[:, signal.mask].T.astype(float)
    inverter = Inverter.build(signal.basis, signal.covariance, grids, inversion_factor=2.0)
    inverter = inverter.guided(Groups.alike(voxels))
    data = voxels[:: len(voxels) // 40] @ inverter.weights.T
    alphas, cells = inverter.alphas(data, "auto"), len(inverter.prior)
    started = time.process_time()
    inverter.solve(data, alphas)
    ours, started = time.process_time() - started, time.process_time()
    for row, alpha in zip(data, alphas, strict=True):
        system = np.vstack([inverter.kernel * inverter.prior, np.sqrt(alpha) * np.eye(cells)])
        nnls(system, np.r_[row, np.zeros(cells)])
    ratio = (time.process_time() - started) / ours
    print(f"One core: {ours / len(data) * 1e3:.2f} ms a voxel, {ratio:.0f} times as fast as nnls")


if __name__ == "__main__":
    for seed in range(int(sys.argv[1]) if len(sys.argv) > 1 else 10):
        print_errors(f"scan {seed}", random_scan(seed))
    for method in ("direct", "svt"):
        print_errors(method, ir_scan(0), completion__method=method)
    print_solver_speed(ir_scan(0))
