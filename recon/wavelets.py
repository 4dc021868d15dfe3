"""Wavelet shrinkage, the proximal step of L1-wavelet compressed sensing."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
import pywt
from numpy.typing import ArrayLike, NDArray

_WAVELET = pywt.Wavelet("db2")
_MOST_LEVELS = 4
_COARSEST = 4  # Voxels along an axis, below which it is not halved.

_Filter = tuple[NDArray, NDArray]  # The sources and the taps of `filter_of_four`.


def spinning_shifts() -> NDArray:
    """Return 8 shifts (z, y, x) of the wavelets' grid that, at each level, visit every corner."""
    rng, shifts = np.random.default_rng(0), np.zeros((8, 3), int)
    for level in range(_MOST_LEVELS):
        shifts += rng.permutation(list(np.ndindex(2, 2, 2))) << level
    return shifts


def shrink_wavelets(image: NDArray, threshold: float, shift: ArrayLike = (0, 0, 0)) -> NDArray:
    """Return the x minimising |x - image|^2 / 2 + threshold |W x|_1, for (..., z, y, x) images.

    W gives the details of an orthogonal wavelet transform of the image, zero-padded until it can
    be halved. Each coarser level counts half as much, as its coefficients are larger, and the
    coarsest is free. `shift` moves the wavelets' grid; another in each of a solver's steps
    removes blocks (cycle spinning).
    """
    levels = {
        axis: min(_MOST_LEVELS, max(0, (image.shape[axis] // _COARSEST).bit_length() - 1))
        for axis in (-3, -2, -1)
    }
    padding = [(0, -image.shape[axis] % (1 << count)) for axis, count in levels.items()]
    offsets = np.mod(shift, [1 << count for count in levels.values()]).tolist()
    padded = np.pad(image, [(0, 0)] * (image.ndim - 3) + padding) if np.any(padding) else image
    return _shrink(padded, threshold, levels, offsets)[tuple(map(slice, image.shape))]


def _shrink(
    image: NDArray, threshold: float, levels: dict[int, int], offsets: Sequence[int] = (0, 0, 0)
) -> NDArray:
    from recon.wavelet_kernels import soft_threshold

    axes = [axis for axis, count in levels.items() if count > 0]
    if not axes:
        return image.copy()
    for axis in axes:
        image = _along(_transforms(image.shape[axis], offsets[axis])[0], image, axis)
    smooth = tuple(
        slice(size // 2 if axis in axes else None)
        for axis, size in enumerate(image.shape, -image.ndim)
    )
    coarser = _shrink(image[smooth], threshold / 2, {axis: n - 1 for axis, n in levels.items()})
    soft_threshold(image.reshape(-1), image.real.dtype.type(threshold))
    image[smooth] = coarser
    for axis in reversed(axes):
        image = _along(_transforms(image.shape[axis], offsets[axis])[1], image, axis)
    return image


@cache
def _transforms(size: int, offset: int) -> tuple[_Filter, _Filter]:
    """Return one level, smooth half first, of values rolled by `offset`; and its transpose."""
    taps = np.repeat(np.array([_WAVELET.dec_lo, _WAVELET.dec_hi], np.float32), size // 2, axis=0)
    rows, lags = np.indices(taps.shape)
    columns = (2 * rows + _WAVELET.dec_len // 2 - lags - offset) % size
    order = np.argsort(columns, axis=None, kind="stable").reshape(taps.shape)
    # Unsigned indices need no test for wrapping.
    forward = columns.astype(np.uint32), taps
    return forward, (rows.astype(np.uint32).take(order), taps.take(order))


def _along(level: _Filter, values: NDArray, axis: int) -> NDArray:
    from recon.wavelet_kernels import filter_of_four

    shape = math.prod(values.shape[:axis]), values.shape[axis], -1
    stack, out = np.ascontiguousarray(values).reshape(shape), np.empty(values.shape, values.dtype)
    filter_of_four(*level, stack, out.reshape(shape))
    return out
