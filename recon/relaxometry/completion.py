"""Recovery of the compressed data matrix from a subset of its samples (the patent's Eq. 37)."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from recon.solvers import last


def complete(
    gram: NDArray,
    rhs: NDArray,
    ranks: Sequence[int],
    *,
    weight: ArrayLike,
    tolerance: float = 1e-6,
    coupling: float | None = None,
) -> Iterator[NDArray]:
    """Yield ever better X for min 1/2 |R X - y|^2 + weight |X|_nuclear, by thresholding.

    The data step is solved exactly (ADMM), since a gradient step crawls when early samples are
    missing. With three or more axes, X is unfolded as the first against the rest. Ends once a
    step changes X by less than `tolerance` of its norm; cap the steps with `recon.solvers.last`.

    Args:
        gram: R^H R, (..., size, size). Its leading axes broadcast against those of `rhs`.
        rhs: R^H y, (..., size), real or complex.
        ranks: The shape of X, whose product is size.
        weight: In the units of y, one value or (...); see `completion_weight`.
        coupling: The ADMM penalty, in the units of `gram`. It changes only the speed.

    Yields:
        Coefficients (..., size), each a new array.
    """
    shape = (*rhs.shape[:-1], ranks[0], -1)
    level = np.trace(gram, axis1=-2, axis2=-1).real / gram.shape[-1]
    # Well below the mean eigenvalue, so that weakly sampled directions also move quickly.
    penalty = 0.01 * np.where(level > 0, level, 1.0)[..., None]
    if coupling is not None:
        penalty = np.full_like(penalty, coupling)
    inverse = np.linalg.inv(gram + penalty[..., None] * np.eye(gram.shape[-1]))
    threshold = np.asarray(weight)[..., None] / penalty
    estimate, dual = np.zeros_like(rhs), np.zeros_like(rhs)
    while True:
        fitted = np.einsum("...ij,...j->...i", inverse, rhs + penalty * (estimate - dual))
        previous = estimate
        estimate = shrink_singular_values((fitted + dual).reshape(shape), threshold)
        estimate = estimate.reshape(rhs.shape)
        dual = dual + fitted - estimate
        yield estimate
        change = max(np.linalg.norm(estimate - previous), np.linalg.norm(fitted - estimate))
        if change <= tolerance * np.linalg.norm(estimate):
            return


def complete_weighted(
    gram: NDArray, rhs: NDArray, ranks: Sequence[int], strengths: NDArray, *, noise: float
) -> NDArray:
    """Return X (size,) completed under the nuclear norm of S1^-1 X S2^-1, the spectrum's own.

    The plain norm lets a coefficient that the samples hardly touch be as large as the leading
    one, although the kernel's singular values `strengths` (size,) make it thousands of times
    smaller. The inversion then takes that guess for data.
    """
    gram, rhs = gram * np.outer(strengths, strengths), rhs * strengths
    size = float(np.linalg.norm(rhs) / gram.diagonal().max())  # Roughly |S1^-1 X S2^-1|.
    # Read as a prior, this expects singular values of a hundredth of that size.
    weight = 100 * noise**2 / size
    coupling = max(10 * weight / size, 1e-12 * gram.diagonal().max())
    steps = complete(gram, rhs, ranks, weight=weight, tolerance=1e-3, coupling=coupling)
    low_rank = last(steps, 200)
    # A last data step undoes the shrinking of what the samples determine well.
    return strengths * np.linalg.solve(
        gram + coupling * np.eye(len(rhs)), rhs + coupling * low_rank
    )


def completion_weight(gram: NDArray, ranks: Sequence[int], noise: ArrayLike) -> NDArray:
    """Return a nuclear-norm weight (...) for samples with standard deviation `noise`.

    It is a tenth of the largest singular value that noise alone gives R^H y: enough to settle
    what the samples leave open, while the inversion that follows does the smoothing.
    """
    level = np.trace(gram, axis1=-2, axis2=-1).real / gram.shape[-1]
    edge = np.sqrt(ranks[0]) + np.sqrt(np.prod(ranks[1:]))
    return 0.1 * np.asarray(noise) * np.sqrt(level) * edge


def shrink_singular_values(matrices: NDArray, threshold: ArrayLike) -> NDArray:
    """Lower the singular values of (..., m, n) by `threshold`, one value or (..., 1)."""
    left, singular, right = np.linalg.svd(matrices, full_matrices=False)
    return (left * np.maximum(singular - np.asarray(threshold), 0)[..., None, :]) @ right
