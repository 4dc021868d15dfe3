"""Wavelet shrinkage, the proximal step of L1-wavelet compressed sensing."""

import numpy as np
import pywt
from numpy.typing import NDArray

_WAVELET, _MODE = "db2", "periodization"
_MOST_LEVELS = 4
_COARSEST = 4  # Voxels along an axis, below which it is not halved.


def soft_threshold(values: NDArray, threshold: float) -> NDArray:
    """Return real or complex `values` with their magnitudes lowered by `threshold`, down to 0."""
    size = np.abs(values)
    return values * (1 - threshold / np.maximum(size, max(threshold, np.finfo(size.dtype).tiny)))


def shrink_wavelets(
    image: NDArray, threshold: float, rng: np.random.Generator | None = None
) -> NDArray:
    """Return the x minimising |x - image|^2 / 2 + threshold |W x|_1, for (..., z, y, x) images.

    W gives the details of an orthogonal wavelet transform of the image, zero-padded until it can
    be halved. Each coarser level counts half as much, as its coefficients are larger, and the
    coarsest is free. With `rng`, the wavelets' grid is shifted at random, which over a solver's
    steps removes blocks (cycle spinning).
    """
    levels = {
        axis: min(_MOST_LEVELS, max(0, (image.shape[axis] // _COARSEST).bit_length() - 1))
        for axis in (-3, -2, -1)
    }
    padding = [(0, -image.shape[axis] % (1 << count)) for axis, count in levels.items()]
    shifts = np.array([rng.integers(1 << count) if rng else 0 for count in levels.values()])
    padded = np.pad(image, [(0, 0)] * (image.ndim - 3) + padding)
    shrunk = _shrink(np.roll(padded, shifts, tuple(levels)), threshold, levels)
    return np.roll(shrunk, -shifts, tuple(levels))[tuple(map(slice, image.shape))]


def _shrink(image: NDArray, threshold: float, levels: dict[int, int]) -> NDArray:
    axes = [axis for axis, count in levels.items() if count > 0]
    if not axes:
        return image
    coarser = {axis: count - 1 for axis, count in levels.items()}
    bands = {
        name: soft_threshold(band, threshold)
        if "d" in name
        else _shrink(band, threshold / 2, coarser)
        for name, band in pywt.dwtn(image, _WAVELET, _MODE, axes).items()
    }
    return pywt.idwtn(bands, _WAVELET, _MODE, axes)
