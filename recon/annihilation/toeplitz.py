"""The k-t Toeplitz matrix T of an echo series, through FFTs. It is never formed.

A column of T is the part of k-t space under the filter at one of its `shifts`, (echo, ky, kx).
The filters are nearly as large as k-space, so there are few columns. Along ky and kx a column is
extended to the whole, wrapped grid: a shift is then a phase ramp on the image, and both T^H T and
the weighted norm of T become products in each voxel.
"""

import math
from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import NDArray

from recon.fourier import to_image, to_kspace

Shifts = tuple[int, int, int]
PLANE = (-2, -1)


def gram_matrix(images: NDArray, shifts: Shifts) -> NDArray:
    """Return T^H T / voxels, square of side prod(shifts), for (echo, y, x) images."""
    count, shape = shifts[0], images.shape[1:]
    length, lags = len(images) - count + 1, _lags(shifts, shape)
    images = images.astype(np.complex128)  # The small eigenvalues are the ones that matter.
    if shifts[1:] == (1, 1):
        columns = np.array([images[at : at + length].ravel() for at in range(count)])
        return columns.conj() @ columns.T / math.prod(shape)
    gram = np.empty((count, len(lags), count, len(lags)), np.complex128)
    for one, other in combinations_with_replacement(range(count), 2):
        product = np.sum(images[one : one + length].conj() * images[other : other + length], axis=0)
        block = to_kspace(product, PLANE).ravel()[lags] / math.sqrt(product.size)
        gram[one, :, other], gram[other, :, one] = block, block.conj().T
    return gram.reshape(count * len(lags), -1)


def voxel_penalty(weights: NDArray, shifts: Shifts, shape: tuple[int, ...]) -> NDArray:
    """Return R, with trace(weights T^H T) = the sum over voxels of x^H R x, for images of `shape`.

    R is banded (see `banded`): (diagonal, echo, y or 1, x or 1). `weights` is Hermitian.
    """
    count = shifts[0]
    # Along an axis with one shift, R does not vary.
    plane = tuple(size if n > 1 else 1 for size, n in zip(shape[1:], shifts[1:], strict=True))
    length, lags, voxels = shape[0] - count + 1, _lags(shifts, plane), math.prod(plane)
    blocks = weights.reshape(count, len(lags), count, len(lags))
    bands = np.zeros((count, shape[0], *plane), np.complex128)
    for one, other in combinations_with_replacement(range(count), 2):
        taps = np.zeros(voxels, np.complex128)
        np.add.at(taps, lags, blocks[one, :, other])
        mask = to_image(taps.reshape(plane), PLANE).conj() * math.sqrt(voxels)
        bands[other - one, one : one + length] += mask
    return bands


def _lags(shifts: Shifts, shape: tuple[int, ...]) -> NDArray:
    """Return, for each pair of spatial shifts, the flat index in k-space of their difference."""
    places = np.indices(shifts[1:]).reshape(2, -1)
    differences = places[:, None] - places[:, :, None] + np.array(shape)[:, None, None] // 2
    return np.asarray(np.ravel_multi_index(tuple(differences), shape, mode="wrap"))
