"""Cramér-Rao bounds for a few pools that relax exponentially, in Gaussian noise."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from recon.relaxometry.kernels import kernel_matrix

_STEP = 1e-4  # In the logarithm of a time, for a central difference.
_SINGULAR = 1e-7  # Of the largest singular value; the differences are good to about its tenth.


@dataclass(frozen=True)
class Bounds:
    """The least standard deviations of unbiased estimates; infinite if undetermined."""

    fractions: NDArray  # (pool,), of each pool's share of the signal.
    positions: NDArray  # (pool, axis), relative, of each pool's T or D.
    means: NDArray  # (axis,), relative, of the geometric mean over the pools.


def cramer_rao(
    kernels: Sequence[str],
    points: Sequence[NDArray],
    amplitudes: NDArray,
    positions: NDArray,
    noise: float,
) -> Bounds:
    """Return the bounds when the number of pools and the depth of inversion (2) are known.

    Args:
        kernels: One an axis.
        points: For each axis, the time (ms) or b-value of every sample, (sample,).
        amplitudes: (pool,), in the units of `noise`.
        positions: Each pool's T (ms) or D (mm²/s), (pool, axis).
        noise: Standard deviation of one real sample.
    """

    def signals(where: NDArray) -> NDArray:
        return np.prod(list(map(kernel_matrix, kernels, points, where.T)), axis=0) * amplitudes

    # The unknowns are the logarithms of the amplitudes, then of the positions, axis by axis.
    pools, axes = positions.shape
    steps = np.exp(_STEP * np.eye(axes))
    slopes = [(signals(positions * s) - signals(positions / s)) / (2 * _STEP) for s in steps]
    jacobian = np.hstack([signals(positions), *slopes]) / noise
    _, singular, directions = np.linalg.svd(jacobian, full_matrices=False)
    is_determined = len(singular) == jacobian.shape[1] and singular[-1] > _SINGULAR * singular[0]

    def spread(gradients: NDArray) -> NDArray:
        if not is_determined:
            return np.full(len(gradients), np.inf)
        return np.linalg.norm(gradients @ directions.T / singular, axis=1)

    shares, logs = amplitudes / amplitudes.sum(), np.log(positions.T)
    of_fractions = np.pad(np.diag(shares) - np.outer(shares, shares), ((0, 0), (0, pools * axes)))
    of_means = [shares * (logs - (logs @ shares)[:, None]), np.kron(np.eye(axes), shares)]
    return Bounds(
        fractions=spread(of_fractions),
        positions=spread(np.eye(jacobian.shape[1])[pools:]).reshape(axes, pools).T,
        means=spread(np.hstack(of_means)),
    )
