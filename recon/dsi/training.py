"""Voxels to learn from: simulated brain, or a fully sampled scan's."""

import itertools

import numpy as np
from numpy.typing import NDArray

from recon.dsi.lattice import Grid, unit_vectors

VOXELS = 4000
_FIBRES = 3


def simulate_voxels(q: NDArray, rng: np.random.Generator, count: int = VOXELS) -> NDArray:
    """Return the expected magnitude over that at b = 0, (voxel, point), of random brain voxels.

    Each is a mixture of white matter, grey matter, still water, and fluid or blood, seen above a
    noise floor. `q` is (point, 3), sqrt(b) * direction, with b in s/mm². Diffusivities below are
    in µm²/ms. A fifth of the voxels are up to five times slower, as cold or fixed tissue is.
    """

    def between(low: float, high: float) -> NDArray:
        return rng.uniform(low, high, (count, 1))

    slowing = np.where(between(0, 1) < 0.2, 0.2 ** between(0, 1), 1) / 1000
    b = slowing * (q**2).sum(axis=1)
    white = np.zeros_like(b)
    shares = rng.dirichlet([2.0] * _FIBRES, count)
    shares *= np.arange(_FIBRES) <= rng.integers(_FIBRES, size=(count, 1))
    for share in (shares / shares.sum(axis=1, keepdims=True)).T:
        along = slowing * (unit_vectors(rng.standard_normal((count, 3))) @ q.T) ** 2
        axial, inside = between(1.2, 2.4), between(0.3, 0.8)
        axons = np.exp(-axial * along - between(0, 0.12) * (b - along))
        around = np.exp(-axial * between(0.6, 1) * along - between(0.3, 0.9) * (b - along))
        white += share[:, None] * (inside * axons + (1 - inside) * around)
    # Gamma-distributed diffusivities: a mean, and a kurtosis of 3 / shape.
    shape = between(1.5, 8)
    grey = (1 + b * between(0.6, 1.3) / shape) ** -shape
    pools = (white, grey, np.exp(-b * between(0, 0.2)), np.exp(-b * 2.5 * 4 ** between(0, 1) ** 3))
    amounts = rng.dirichlet([1.2, 0.5, 0.08, 0.25], count)
    signal = sum(amount[:, None] * pool for amount, pool in zip(amounts.T, pools, strict=True))
    # From one coil at an SNR of 250 to a root sum of squares at an SNR of about 15.
    floor = 0.005 * 50 ** between(0, 1)
    return np.hypot(signal, floor) / np.hypot(1, floor)


def turned_copies(signals: NDArray, grid: Grid, rng: np.random.Generator) -> NDArray:
    """Return `VOXELS` rows of (voxel, pair) `signals`, each under a symmetry of the cube.

    The prior then holds however the training scan's axes, or its subject's head, were turned.
    """
    turns = [
        grid.pair_of(grid.pairs[:, order] * (1, *signs))
        for order in itertools.permutations(range(3))
        for signs in itertools.product((1, -1), repeat=2)
    ]
    rows = np.resize(rng.permutation(len(signals)), VOXELS)
    return signals[rows[:, None], np.array(turns)[rng.integers(len(turns), size=VOXELS)]]
