"""The closed forms: one matrix takes every voxel's samples to its whole q-space.

The propagator is the unitary transform of q-space, so dictionaries, principal components and
errors are the same in both. All is done in q-space, where sampling picks rows. The matrices are
linear, so signals need no division by their noisy b = 0.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from recon.dsi.ksvd import ksvd

ATOMS, SPARSITY, TRAINING_STEPS = 512, 6, 5
_NOISES = np.geomspace(1e-3, 1, 31)  # As shares of the signal at b = 0.
_WEIGHTS = np.geomspace(1e-5, 100, 22)
_RANKS = np.unique(np.geomspace(1, 150, 40).astype(int))


@dataclass(frozen=True, eq=False)
class Prior:
    """What training taught about signals that are 1 at b = 0."""

    mean: NDArray  # (pair,).
    components: NDArray  # (pair, component): principal ones, scaled by their standard deviations.
    dictionary: NDArray  # (pair, atom): K-SVD's unit atoms.

    def factor(self) -> NDArray:
        """Return L, (pair, column), for which L L^T is the mean of s s^T over the signals."""
        return np.column_stack([self.mean, self.components])


@dataclass(frozen=True, eq=False)
class Sampling:
    pairs: NDArray  # (sample,): the pairs measured, rising, so the origin is first.
    counts: NDArray  # (sample,): the volumes averaged in each.


def train(signals: NDArray, rng: np.random.Generator) -> Iterator[Prior]:
    """Yield ever better priors for (voxel, pair) `signals`; `TRAINING_STEPS` are enough."""
    mean = signals.mean(axis=0)
    variances, vectors = np.linalg.eigh(np.cov(signals.T))
    components = (vectors * np.sqrt(variances.clip(0)))[:, ::-1]
    for atoms in ksvd(signals, ATOMS, SPARSITY, rng):
        yield Prior(mean, components, atoms.T)


def tikhonov_matrix(prior: Prior, sampling: Sampling, weight: float) -> NDArray:
    """Return (pair, sample): D x for the x that minimises |D_Ω x - s|² + weight |x|²."""
    return next(_ridges(prior.dictionary, sampling, np.array([weight])))


def pca_matrix(prior: Prior, sampling: Sampling, rank: int) -> NDArray:
    """Return (pair, sample): the mean, times s at b = 0, plus `rank` components fitted to s."""
    roots, basis = np.sqrt(sampling.counts), prior.components[:, :rank]
    matrix = basis @ (np.linalg.pinv(basis[sampling.pairs] * roots[:, None], 1e-6) * roots)
    matrix[:, 0] += prior.mean - matrix @ prior.mean[sampling.pairs]
    return matrix


def best_weight(prior: Prior, sampling: Sampling, noise: float) -> float:
    """Return the Tikhonov weight that best recovers the training voxels under `noise`."""
    matrices = _ridges(prior.dictionary, sampling, _WEIGHTS)
    errors = [expected_error(matrix, prior, sampling, noise) for matrix in matrices]
    return float(_WEIGHTS[np.argmin(errors)])


def best_rank(prior: Prior, sampling: Sampling, noise: float) -> int:
    """Return the number of components that best recovers the training voxels under `noise`."""
    best, lowest = 1, np.inf
    for rank in _RANKS[len(sampling.pairs) > _RANKS].tolist():
        error = expected_error(pca_matrix(prior, sampling, rank), prior, sampling, noise)
        if error < lowest:
            best, lowest = rank, error
        elif error > 1.15 * lowest:  # From here on, noise grows faster than detail.
            break
    return best


def expected_error(matrix: NDArray, prior: Prior, sampling: Sampling, noise: float) -> float:
    """Return the relative RMSE of `matrix` on the training voxels, with `noise` added."""
    factor = prior.factor()
    bias = np.sum((matrix @ factor[sampling.pairs] - factor) ** 2)
    variance = noise**2 * np.sum(matrix**2 / sampling.counts)
    return float(np.sqrt((bias + variance) / np.sum(factor**2)))


def measure_noise(prior: Prior, sampling: Sampling, samples: NDArray) -> tuple[float, NDArray]:
    """Find the noise of (voxel, sample) `samples`, taken as Gaussian with the prior's moments.

    Returns:
        The likeliest noise, as a share of the signal at b = 0; and the error of predicting each
        weighted sample from the others, (voxel, sample - 1), scaled to that of one volume.
    """
    roots = np.sqrt(sampling.counts)
    rows, weighted = prior.factor()[sampling.pairs] * roots[:, None], samples * roots
    variances, vectors = np.linalg.eigh(rows @ rows.T)
    spreads = variances + _NOISES[:, None] ** 2
    energies = np.sum((weighted @ vectors) ** 2, axis=0)
    # The signal's scale is unknown too, and at its likeliest for each noise.
    costs = np.log((energies / spreads).mean(axis=1)) + np.log(spreads).mean(axis=1)
    best = costs.argmin()
    precision = (vectors / spreads[best]) @ vectors.T
    return float(_NOISES[best]), (weighted @ precision / np.diag(precision))[:, 1:]


def _ridges(atoms: NDArray, sampling: Sampling, weights: NDArray) -> Iterator[NDArray]:
    roots = np.sqrt(sampling.counts)
    seen = atoms[sampling.pairs] * roots[:, None]
    squares, left = np.linalg.eigh(seen @ seen.T)
    synthesis, analysis = atoms @ (seen.T @ left), left.T * roots
    for weight in weights:
        yield (synthesis / (squares + weight)) @ analysis
