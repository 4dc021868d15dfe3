"""The normal operator A^H W A of subspace imaging, which acts on (y, x, rank, coil) images."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from recon.cores import even_parts, side_by_side
from recon.noncartesian.nufft import Nufft, Shape, doubled, overlap
from recon.noncartesian.sums import Projection

_BLOCK_BYTES = 1 << 20  # What is transformed at once stays in the processor's cache.
_SPREADS_AT_ONCE = 16


@dataclass(frozen=True, eq=False)
class Spreads:
    """The real spectra of some point-spread functions, as `Toeplitz` holds its matrices."""

    kernels: NDArray  # (spread, 2 y, 2 x).
    circulants: NDArray  # (spread, y, x).

    @classmethod
    def of(
        cls, points: NDArray, arms: NDArray, weights: NDArray, factors: NDArray, shape: Shape
    ) -> Self:
        """Return those of (sample,) weights times each row of real (spread, arm) factors."""
        transform, window = Nufft(points, doubled(shape)), overlap(shape)
        gain, count = np.float32(2 / math.sqrt(math.prod(shape))), len(factors)
        # Two real spectra are the parts of one complex one.
        pairs = factors[::2] + 1j * np.pad(factors, ((0, count % 2), (0, 0)))[1::2]
        kernels, circulants = (
            np.empty((len(pairs), 2, *size), np.float32) for size in (doubled(shape), shape)
        )
        for part in even_parts(len(pairs), _SPREADS_AT_ONCE):
            spreads = transform.adjoint(gain * weights * pairs[part][:, arms])
            spreads[:, 0] = spreads[:, :, 0] = 0  # No two voxels lie this far apart.
            folded = (spreads * window).reshape(-1, 2, shape[0], 2, shape[1]).sum(axis=(1, 3))
            for target, lags in ((kernels, fft.ifftshift(spreads, (1, 2))), (circulants, folded)):
                spectra = fft.fft2(lags, overwrite_x=True)
                target[part, 0], target[part, 1] = spectra.real, spectra.imag
        return cls(*(both.reshape(-1, *both.shape[2:])[:count] for both in (kernels, circulants)))


class Toeplitz:
    """Applies the operator as a convolution, so that a step's cost does not depend on the scan.

    `kernel` is a (rank, rank) matrix for each point of the doubled grid's spectrum. `circulant` is
    the same for the nearest circular convolution on the plain grid, for preconditioning.
    """

    def __init__(self, spreads: Spreads, matrices: NDArray) -> None:
        """The operator is the sum of `spreads`, each times its (rank, rank) matrix."""
        self._spreads, self._matrices = spreads, matrices
        self._hybrid = np.empty(0, np.complex64)  # Kept, since fresh memory is slow.

    @cached_property
    def kernel(self) -> NDArray:
        return _weighted_sum(self._spreads.kernels, self._matrices)

    @cached_property
    def circulant(self) -> NDArray:
        return _weighted_sum(self._spreads.circulants, self._matrices)

    @classmethod
    def of(cls, projection: Projection, weights: NDArray, shape: Shape) -> Self:
        """Return the operator for (sample,) weights, from a spread for each entry of a Gram."""
        grams = projection.grams
        matrices = _hermitian_basis(grams.shape[1], np.iscomplexobj(grams))
        factors = (
            matrices.reshape(len(matrices), -1).conj() @ grams.reshape(len(grams), -1).T
        ).real
        return cls(
            Spreads.of(projection.points, projection.arms, weights, factors, shape), matrices
        )

    def __call__(self, images: NDArray, maps: NDArray | None = None) -> NDArray:
        """With (y, x, 1, coil) `maps`, S, apply S^H A^H W A S to (y, x, rank, 1) images."""
        height, width, rank, coils = (
            *images.shape[:3],
            (images if maps is None else maps).shape[3],
        )
        if self._hybrid.shape != (shape := (2 * height, width, rank, coils)):
            self._hybrid = np.empty(shape, np.complex64)
        hybrid, kernel, result = self._hybrid, self.kernel, np.empty(images.shape, np.complex64)

        # An axis at a time, so that the padding is not transformed.
        def along_y(part: slice) -> None:
            seen = images[:, part] if maps is None else images[:, part] * maps[:, part]
            hybrid[:, part] = fft.fft(seen, 2 * height, axis=0)

        def along_x_and_back(part: slice) -> None:
            spectrum = mix(kernel[part], fft.fft(hybrid[part], 2 * width, axis=1))
            hybrid[part] = fft.ifft(spectrum, axis=1, overwrite_x=True)[:, :width]

        def back_along_y(part: slice) -> None:
            seen = fft.ifft(hybrid[:, part].copy(), axis=0, overwrite_x=True)[:height]
            result[:, part] = seen if maps is None else combine(seen, maps[:, part])

        lines = max(1, _BLOCK_BYTES // (2 * max(height, width) * hybrid[0, 0].nbytes))
        side_by_side(along_y, even_parts(width, lines))
        side_by_side(along_x_and_back, even_parts(2 * height, lines))
        side_by_side(back_along_y, even_parts(width, lines))
        return result


def mix(matrices: NDArray, values: NDArray) -> NDArray:
    """Return `matrices`, (..., rank, rank), @ complex64 `values`, (y, x, rank, coil)."""
    if matrices.shape[-1] == 1:
        return matrices * values
    if matrices.ndim == 2 and values.shape[-1] == 1:
        return (values.reshape(-1, len(matrices)) @ matrices.T).reshape(values.shape)
    if np.iscomplexobj(matrices):
        return matrices @ values
    return (matrices @ np.ascontiguousarray(values).view(np.float32)).view(np.complex64)


def combine(images: NDArray, maps: NDArray) -> NDArray:
    """Return S^H images, (y, x, rank, 1)."""
    return images @ maps.conj().mT


def _hermitian_basis(rank: int, is_complex: bool) -> NDArray:
    """Return (matrix, rank, rank): orthonormal, and with real factors any Hermitian matrix."""
    bases = []
    for phase, offset in ((1, 0), (1j, 1))[: 1 + is_complex]:
        rows, columns = np.triu_indices(rank, offset)
        upper = np.zeros((len(rows), rank, rank), np.complex64 if is_complex else np.float32)
        upper[np.arange(len(rows)), rows, columns] = phase
        bases.append(upper + upper.conj().mT)
    basis = np.concatenate(bases)
    return basis / np.linalg.norm(basis, axis=(1, 2), keepdims=True)


def _weighted_sum(spectra: NDArray, matrices: NDArray) -> NDArray:
    """Return (y, x, rank, rank) for real (spread, y, x) and (spread, rank, rank)."""
    entries = np.ascontiguousarray(matrices).reshape(len(matrices), -1).view(np.float32)
    total = spectra.reshape(len(spectra), -1).T @ entries
    return total.view(matrices.dtype).reshape(*spectra.shape[1:], *matrices.shape[1:])
