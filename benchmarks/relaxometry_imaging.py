"""Accuracy of the `relaxometry` chain on random scans.

    python -m benchmarks.relaxometry_imaging [SCANS]

Each scan has its own pools, size, TI and TE lists, coils, noise, sampling and inversion factor.
The object is drawn on a grid twice as fine as the scan's.
"""

import sys

import numpy as np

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


if __name__ == "__main__":
    for seed in range(int(sys.argv[1]) if len(sys.argv) > 1 else 10):
        print_errors(f"scan {seed}", random_scan(seed))
    for method in ("direct", "svt"):
        print_errors(method, ir_scan(0), completion__method=method)
