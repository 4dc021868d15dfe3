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
    gram = np.empty((count, len(lags), count, len(lags)), np.complex128)
    for one, other in combinations_with_replacement(range(count), 2):
        product = np.vecdot(images[one : one + length], images[other : other + length], axis=0)
        block = to_kspace(product, PLANE).ravel()[lags] / math.sqrt(product.size)
        gram[one, :, other], gram[other, :, one] = block, block.conj().T
    return gram.reshape(count * len(lags), -1)


def voxel_penalty(weights: NDArray, shifts: Shifts, shape: tuple[int, ...]) -> NDArray:
    """Return R, with trace(weights T^H T) = the sum over voxels of x^H R x, for images of `shape`.

    R is banded (see `banded`): (diagonal, echo, y, x). `weights` is Hermitian.
    """
    count, plane = shifts[0], shape[1:]
    length, lags, voxels = shape[0] - count + 1, _lags(shifts, plane), math.prod(plane)
    blocks = weights.reshape(count, len(lags), count, len(lags))
    bands = np.zeros((count, *shape), np.complex128)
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
