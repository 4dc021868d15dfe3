"""The comparison of Bilgic et al. (2013) for DSI: error and speed at 3-, 5- and 9-fold.

    python benchmarks/dsi_paper.py                        simulated voxels, and DIPY's small_101D
    python benchmarks/dsi_paper.py DWI.nii.gz BVAL BVEC   a fully sampled scan of your own

Times are CPU times on one thread.
"""

import sys
import time
from pathlib import Path

import nibabel
import numpy as np
from threadpoolctl import threadpool_limits

from recon.dsi.completion import CLOSED_FORMS, Completion, bright_voxels
from recon.dsi.lattice import Grid, find_lattice
from recon.dsi.linear import TRAINING_STEPS, Sampling, train
from recon.dsi.propagator import propagators
from recon.dsi.training import simulate_voxels
from recon.solvers import last
from sequencer.simulation.fibres import random_microstructure

B_MAX, SNR, DIFFUSION_TIME = 8000, 40, 30.0  # The paper's b; it does not state the others.
VOXELS, MANY, DRAWS = 200, 100_000, 10
PAPER = {
    "tikhonov": {3: 8.1, 5: 8.9, 9: 10.2},
    "pca": {3: 8.7, 5: 9.6, 9: 11.2},
    "focuss": {3: 7.8, 5: 8.9, 9: 10.0},
    "wavelet_tv": {3: 15.8},
}


def learn(q):
    rng = np.random.default_rng(0)
    return last(train(simulate_voxels(q, rng), rng), TRAINING_STEPS)


def draw(points, acceleration, rng):
    """Return the origin and random other points, three times as likely inside as at the edge."""
    squares = (points**2).sum(axis=1)
    chance = (squares > 0) / (1 + 2 * squares / squares.max())
    count = round(len(points) / acceleration) - 1
    return np.r_[squares.argmin(), rng.choice(len(points), count, False, chance / chance.sum())]


def fold(signals, pairs):
    """Return the sampling and the means of (voxel, volume) signals whose volumes have `pairs`."""
    sampled, columns, counts = np.unique(pairs, return_inverse=True, return_counts=True)
    means = signals @ (np.eye(len(sampled))[columns] / counts)
    return Sampling(sampled, counts), means.astype(np.float32)


def percent(found, truth):
    return 100 * np.linalg.norm(found - truth) / np.linalg.norm(truth)


def timed(function, repeats=1):
    """Return the result and the shortest time."""
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        result = function()
        seconds.append(time.process_time() - start)
    return result, min(seconds)


def simulated():
    grid, rng = Grid.ball(25), np.random.default_rng(1)
    q, pairs = grid.pairs * (B_MAX / 25) ** 0.5, grid.pair_of(grid.points)
    prior, seconds = timed(lambda: learn(q))
    print(f"Training: {seconds:.1f} s. {VOXELS} voxels of restricted, dispersed fibres, SNR {SNR}")
    clean = np.array(
        [random_microstructure(rng).attenuation(q, DIFFUSION_TIME) for _ in range(VOXELS)]
    )
    noise = rng.standard_normal((VOXELS, 2 * len(pairs))).view(complex) / SNR
    noisy = np.abs(clean[:, pairs] + noise)
    truth, full = propagators(clean, grid), propagators(fold(noisy, pairs)[1], grid)
    print(f"The noisy full scan is {percent(full, truth):.1f} % from the truth")
    print(
        "R  method      RMSE to truth  to full scan  paper   µs a voxel  FOCUSS / it  it / product"
    )
    for acceleration in (3, 5, 9):
        kept = draw(grid.points, acceleration, rng)
        sampling, samples = fold(noisy[:, kept], pairs[kept])
        many = np.tile(samples, (MANY // VOXELS, 1))
        matrix = rng.random((len(grid), len(sampling.pairs)), np.float32)
        product = timed(lambda many=many, matrix=matrix: many @ matrix.T, 5)[1] / MANY
        costs = {}
        for method in ("focuss", "wavelet_tv", *CLOSED_FORMS):
            voxels = many if method in CLOSED_FORMS else samples

            def run(method=method, voxels=voxels, sampling=sampling):
                return Completion.tuned(method, grid, prior, sampling, bright_voxels(voxels))(
                    voxels
                )

            estimate, seconds = timed(run, 5 if method in CLOSED_FORMS else 1)
            found, costs[method] = propagators(estimate[:VOXELS], grid), seconds / len(voxels)
            print(
                f"{acceleration}  {method:10}  {percent(found, truth):11.1f} %  "
                f"{percent(found, full):10.1f} %  {PAPER[method].get(acceleration, '-'):>6}  "
                f"{1e6 * costs[method]:10.2f}  {costs['focuss'] / costs[method]:11.0f}  "
                f"{costs[method] / product:12.1f}",
                flush=True,
            )


def nearest(points, kept):
    """Return, for each point, the kept one that is nearest to it or to its opposite."""
    apart = [np.linalg.norm(points[:, None] - sign * points[kept], axis=2) for sign in (1, -1)]
    return kept[np.minimum(*apart).argmin(axis=1)]


def measured(image, bval, bvec):
    b_values, directions = np.loadtxt(bval), np.loadtxt(bvec)
    lattice = find_lattice(b_values, directions.T if len(directions) == 3 else directions)
    grid, rng = lattice.grid(), np.random.default_rng(2)
    pairs = grid.pair_of(lattice.points)
    prior = learn(lattice.pair_positions(grid) * lattice.b_step**0.5)
    full = nibabel.load(image).get_fdata().reshape(-1, len(b_values))
    print(f"\n{Path(image).name}: {len(full)} voxels, {len(b_values)} volumes.")
    print(f"Error of the completed volumes against the full scan: mean (worst) of {DRAWS} draws")
    for acceleration in (2, 3, 5, 9) if len(b_values) > 200 else (2, 3, 5):
        errors = {name: [] for name in (*CLOSED_FORMS, "nearest", "zero")}
        for _ in range(DRAWS):
            kept = draw(lattice.points, acceleration, rng)
            sampling, samples = fold(full[:, kept], pairs[kept])
            filled = {"nearest": full[:, nearest(lattice.points, kept)], "zero": 0 * full}
            for method in CLOSED_FORMS:
                complete = Completion.tuned(method, grid, prior, sampling, bright_voxels(samples))
                filled[method] = complete(samples)[:, pairs].clip(0)
            for name, volumes in filled.items():
                volumes[:, kept] = full[:, kept]
                errors[name].append(percent(volumes, full))
        parts = (f"{name} {np.mean(e):.1f} ({max(e):.1f}) %" for name, e in errors.items())
        print(f"{acceleration}-fold:", ", ".join(parts))


if __name__ == "__main__":
    with threadpool_limits(1):
        if len(sys.argv) > 1:
            measured(*sys.argv[1:])
        else:
            from dipy.data import get_fnames

            simulated()
            measured(*get_fnames(name="small_101D"))
