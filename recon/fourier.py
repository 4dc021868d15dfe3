"""The one Fourier convention: centred, unitary, and exp(-ikr) from image to k-space.

The centre of an axis of n points is index n // 2 in both domains. Precision follows the input.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import fft

SPACE = (-3, -2, -1)  # The axes z, y, x.


def to_kspace(image: NDArray, axes: Sequence[int] = SPACE) -> NDArray:
    """Return the centred forward DFT of `image` along `axes`."""
    shifted = fft.ifftshift(image, axes)
    return fft.fftshift(fft.fftn(shifted, axes=axes, norm="ortho", overwrite_x=True), axes)


def to_image(kspace: NDArray, axes: Sequence[int] = SPACE) -> NDArray:
    """Return the centred inverse DFT of `kspace` along `axes`."""
    shifted = fft.ifftshift(kspace, axes)
    return fft.fftshift(fft.ifftn(shifted, axes=axes, norm="ortho", overwrite_x=True), axes)


def resize_centred(array: NDArray, shape: Sequence[int]) -> NDArray:
    """Return `array` with its last axes cropped or zero-padded to `shape` about their centres."""
    target_shape = (*array.shape[: -len(shape)], *shape)
    source, target = [], []
    for old, new in zip(array.shape, target_shape, strict=True):
        kept = min(old, new)
        source.append(slice(old // 2 - kept // 2, old // 2 - kept // 2 + kept))
        target.append(slice(new // 2 - kept // 2, new // 2 - kept // 2 + kept))
    resized = np.zeros(target_shape, array.dtype)
    resized[tuple(target)] = array[tuple(source)]
    return resized
