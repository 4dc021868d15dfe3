"""The normal operator A^H W A of subspace imaging, which acts on (y, x, rank, coil) images."""

import math
from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from recon.cores import usable_cores
from recon.noncartesian.nufft import Nufft, Shape, doubled, overlap
from recon.noncartesian.sums import Projection

_VALUES_A_THREAD = 1 << 16  # Fewer do not repay waking one.


class Toeplitz:
    """Applies the operator as a convolution, so that a step's cost does not depend on the scan.

    `kernel` is a (rank, rank) matrix for each point of the doubled grid's spectrum. `circulant` is
    the same for the nearest circular convolution on the plain grid, for preconditioning.
    """

    def __init__(self, projection: Projection, weights: NDArray, shape: Shape) -> None:
        grams, rank = projection.grams, projection.grams.shape[1]
        transform, window = Nufft(projection.points, doubled(shape)), overlap(shape)
        kernel = np.empty((rank, rank, *doubled(shape)), grams.dtype)
        circulant = np.empty((rank, rank, *shape), grams.dtype)
        gain = 2 / math.sqrt(math.prod(shape))
        for row, column in combinations_with_replacement(range(rank), 2):
            spread = gain * transform.adjoint(weights * grams[projection.arms, row, column])
            spread[0] = spread[:, 0] = 0  # No two voxels lie this far apart.
            folded = (spread * window).reshape(2, shape[0], 2, shape[1]).sum(axis=(0, 2))
            for target, lags in ((kernel, fft.ifftshift(spread)), (circulant, folded)):
                spectrum = fft.fft2(lags)
                target[row, column] = spectrum if np.iscomplexobj(grams) else spectrum.real
                target[column, row] = target[row, column].conj()
        self.kernel = np.ascontiguousarray(kernel.transpose(2, 3, 0, 1))
        self.circulant = np.ascontiguousarray(circulant.transpose(2, 3, 0, 1))

    def __call__(self, images: NDArray) -> NDArray:
        height, width = images.shape[:2]
        # An axis at a time, so that the padding is not transformed.
        with fft.set_workers(min(usable_cores(), 1 + images.size // _VALUES_A_THREAD)):
            spectrum = fft.fft(images, 2 * height, axis=0)
            spectrum = fft.fft(spectrum, 2 * width, axis=1, overwrite_x=True)
            spectrum = fft.ifft(mix(self.kernel, spectrum), axis=1, overwrite_x=True)[:, :width]
            return fft.ifft(spectrum, axis=0, overwrite_x=True)[:height]


def mix(matrices: NDArray, values: NDArray) -> NDArray:
    """Return `matrices`, (..., rank, rank), @ complex64 `values`, (y, x, rank, coil)."""
    if matrices.shape[-1] == 1:
        return matrices * values
    if np.iscomplexobj(matrices):
        return matrices @ values
    return (matrices @ np.ascontiguousarray(values).view(np.float32)).view(np.complex64)
