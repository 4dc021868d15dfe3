"""SVD compression of separable kernels (Venkataramanan, Song and Hürlimann, 2002)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from numpy.typing import NDArray

_BLOCK = 256  # Echo trains whose products are in memory at once.


@dataclass(frozen=True)
class Compression:
    """Kernels K_i = bases[i] @ kernels[i]; data M = X multiplied by bases[i] along each axis i.

    "Coefficients" are X flattened row by row, (..., size).
    """

    bases: tuple[NDArray, ...]  # U_i, (samples_i, rank_i), orthonormal columns.
    kernels: tuple[NDArray, ...]  # S_i V_i^T, (rank_i, grid_i), the strongest row first.

    @property
    def ranks(self) -> tuple[int, ...]:
        return tuple(basis.shape[1] for basis in self.bases)

    @cached_property
    def _singular_values(self) -> list[NDArray]:
        return [np.linalg.norm(kernel, axis=1) for kernel in self.kernels]

    @property
    def strengths(self) -> NDArray:
        """The singular value of the whole kernel that goes with each coefficient, (size,)."""
        return reduce(np.outer, self._singular_values).ravel()

    def matrix(self, keep: NDArray | None = None) -> NDArray:
        """Return the map from a flattened spectrum to the coefficients (those in mask `keep`)."""
        chosen = np.arange(np.prod(self.ranks)) if keep is None else np.flatnonzero(keep)
        indices = np.unravel_index(chosen, self.ranks)
        return _row_products([k[i] for k, i in zip(self.kernels, indices, strict=True)])

    def project(self, data: NDArray) -> NDArray:
        """Return the coefficients (..., size) of full data (..., samples_1, samples_2, ...)."""
        core = multiply_axes(data, [basis.T for basis in self.bases])
        return core.reshape(*core.shape[: -len(self.bases)], -1)

    def expand(self, coefficients: NDArray) -> NDArray:
        """Return the full data (..., samples_1, samples_2, ...) of coefficients (..., size)."""
        return multiply_axes(coefficients.reshape(coefficients.shape[:-1] + self.ranks), self.bases)

    def normal_equations(
        self, indices: Sequence[NDArray], values: NDArray
    ) -> tuple[NDArray, NDArray]:
        """Return R^T R and R^T values; R maps coefficients to the n samples at `indices`."""
        from scipy.sparse import csr_array

        # Samples that differ only on the last axis are summed first, as one echo train.
        final, leading = self.bases[-1], self.bases[:-1]
        train = np.zeros(len(values), np.int64)
        for basis, index in zip(leading, indices, strict=False):
            train = np.unique(train * len(basis) + index, return_inverse=True)[1]
        first = np.unique(train, return_index=True)[1]
        heads = _row_products(
            [np.ones((len(first), 1))]
            + [basis[index[first]] for basis, index in zip(leading, indices, strict=False)]
        )
        places, shape = (train, indices[-1]), (len(first), len(final))
        rhs = heads.T @ (csr_array((values, places), shape) @ final)
        tails = csr_array((np.ones(len(values)), places), shape) @ _row_products([final, final])
        pairs = np.zeros((heads.shape[1] ** 2, tails.shape[1]))
        for start in range(0, len(first), _BLOCK):
            block = heads[start : start + _BLOCK]
            pairs += _row_products([block, block]).T @ tails[start : start + _BLOCK]
        gram = pairs.reshape(len(rhs), len(rhs), final.shape[1], -1).transpose(0, 2, 1, 3)
        return gram.reshape(rhs.size, rhs.size), rhs.ravel()

    def truncated(self, tolerance: float) -> "Compression":
        """Keep, on each axis, the singular values above `tolerance` times the largest."""
        ranks = [np.sum(own >= min(tolerance, 1) * own.max()) for own in self._singular_values]
        return Compression(
            tuple(basis[:, :rank] for basis, rank in zip(self.bases, ranks, strict=True)),
            tuple(kernel[:rank] for kernel, rank in zip(self.kernels, ranks, strict=True)),
        )


def compress(kernels: Sequence[NDArray], tolerance: float = 1e-7) -> Compression:
    """Compress one kernel (samples_i, grid_i) an axis; see `tolerance_for_noise`."""
    bases, reduced = zip(*(_factorise(kernel, tolerance) for kernel in kernels), strict=True)
    return Compression(bases, reduced).truncated(tolerance)


def tolerance_for_noise(signal_norm: float, noise: float) -> float:
    """Return the relative singular value below which a coefficient holds only noise.

    `signal_norm` is the 2-norm of the samples and `noise` the standard deviation of one.
    """
    return float(np.clip(noise / signal_norm, 1e-7, 1e-2)) if signal_norm > 0 else 1e-2


def multiply_axes(array: NDArray, matrices: Sequence[NDArray]) -> NDArray:
    """Apply one matrix (new_i, old_i) to each of the last len(matrices) axes of `array`."""
    # Those that shrink the array most go first, which leaves the least for the others.
    for axis in sorted(range(-len(matrices), 0), key=lambda i: np.divide(*matrices[i].shape)):
        array = _multiply_axis(array, matrices[axis], axis)
    return array


def _multiply_axis(array: NDArray, matrix: NDArray, axis: int) -> NDArray:
    if axis == -1:
        return array @ matrix.T
    before, after = array.shape[:axis], array.shape[axis + 1 :]
    stack = array.reshape(*before, array.shape[axis], math.prod(after))
    return (matrix @ stack).reshape(*before, len(matrix), *after)


def _row_products(factors: Sequence[NDArray]) -> NDArray:
    """The Kronecker product of the factors, row by row."""
    return reduce(
        lambda a, b: (a[:, :, None] * b[:, None, :]).reshape(len(a), a.shape[1] * b.shape[1]),
        factors,
    )


def _factorise(kernel: NDArray, tolerance: float) -> tuple[NDArray, NDArray]:
    """Return U and S V^T, with at least the singular values above `tolerance`."""
    if len(kernel) <= 4 * kernel.shape[1] or tolerance < 1e-7:
        left = np.linalg.svd(kernel, full_matrices=False)[0]
        return left, left.T @ kernel
    # For a long echo train K^T K is several times quicker, and resolves values down to 1e-7.
    powers, right = np.linalg.eigh(kernel.T @ kernel)
    kept = np.flatnonzero(powers >= min(tolerance, 1) ** 2 * powers[-1])[::-1]
    singular, right = np.sqrt(powers[kept]), right[:, kept]
    left = kernel @ (right / singular)
    skew = np.linalg.cholesky(left.T @ left).T  # What rounding does to the weakest columns.
    return left @ np.linalg.inv(skew), skew @ (right * singular).T
