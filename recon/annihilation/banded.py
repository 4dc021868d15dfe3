"""A banded Hermitian matrix over the echoes, for each voxel at once.

`bands[d, e]` is the image of the entries (e, e + d), so `bands` is (diagonal, echo, y, x).
If y and x have size 1, all voxels share one matrix.
"""

import numpy as np
from numpy.typing import NDArray

from recon.solvers import Operator


def multiplier(bands: NDArray) -> Operator:
    """Return x -> R x for (echo, y, x) images, in single precision."""
    if bands[0, 0].size == 1:
        return _shared(_dense(bands))
    upper = bands.astype(np.complex64)
    lower = upper.conj()

    def multiply(images: NDArray) -> NDArray:
        product = upper[0] * images
        for offset in range(1, len(upper)):
            product[:-offset] += upper[offset, :-offset] * images[offset:]
            product[offset:] += lower[offset, :-offset] * images[:-offset]
        return product

    return multiply


def solver(bands: NDArray, ridge: float) -> Operator:
    """Return x -> (R + ridge I)^-1 x, by the factors U^H D U with a unit diagonal in U."""
    if bands[0, 0].size == 1:
        return _shared(np.linalg.inv(_dense(bands) + ridge * np.eye(bands.shape[1])))
    factor, echoes = bands.copy(), bands.shape[1]
    factor[0] += ridge
    reach = [min(len(bands), echoes - echo) for echo in range(echoes)]
    for echo, width in enumerate(reach):
        row = factor[1:width, echo].copy()
        factor[1:width, echo] /= factor[0, echo].real
        for offset in range(1, width):
            factor[: width - offset, echo + offset] -= (
                factor[offset, echo].conj() * row[offset - 1 :]
            )
    inverse_pivots, upper = (1 / factor[0].real).astype(np.float32), factor.astype(np.complex64)
    lower = upper.conj()

    def solve(images: NDArray) -> NDArray:
        solution = images.copy()
        for echo, width in enumerate(reach):
            solution[echo + 1 : echo + width] -= lower[1:width, echo] * solution[echo]
        solution *= inverse_pivots
        for echo in reversed(range(echoes)):
            for offset in range(1, reach[echo]):
                solution[echo] -= upper[offset, echo] * solution[echo + offset]
        return solution

    return solve


def _dense(bands: NDArray) -> NDArray:
    echoes = bands.shape[1]
    upper = sum(np.diag(band.ravel()[: echoes - at], at) for at, band in enumerate(bands))
    return np.triu(upper) + np.triu(upper, 1).conj().T


def _shared(matrix: NDArray) -> Operator:
    single = matrix.astype(np.complex64)
    return lambda images: np.tensordot(single, images, 1)
