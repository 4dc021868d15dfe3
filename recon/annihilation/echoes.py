"""From coil images or complex images to real echo trains, and the noise in them."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter

from recon.cores import side_by_side

_WINDOW = 5  # Voxels along an axis over which coil weights and phase are averaged.


def combined_coils(images: NDArray) -> NDArray:
    """Return (echo, z, y, x) for (coil, echo, z, y, x) images.

    All echoes get the same weights, of unit norm, so noise stays Gaussian and leaves no floor,
    as it would in a root sum of squares.
    """
    if len(images) == 1:
        return images[0]
    scaled = images / (np.abs(images).max() or 1)
    weights = scaled[:, 0]
    for _ in range(2):  # Power steps towards the neighbourhood's principal component.
        weights = weights / np.maximum(np.linalg.norm(weights, axis=0), 1e-15)
        echoes = np.einsum("c...,ce...->e...", weights.conj(), scaled)
        weights = _smoothed(np.einsum("e...,ce...->c...", echoes.conj(), scaled))
    weights /= np.maximum(np.linalg.norm(weights, axis=0), 1e-15)
    return np.einsum("c...,ce...->e...", weights.conj(), images)


def real_echoes(images: NDArray) -> NDArray:
    """Return real (echo, z, y, x) from complex. Echoes may differ by a smooth phase."""
    scaled = images / (np.abs(images).max() or 1)
    drift = _undoing(_smoothed(scaled * scaled[0].conj()))
    aligned = scaled * drift
    own = np.sum(aligned * _smoothed(np.abs(scaled)) ** 2, axis=0)
    return (images * drift * _undoing(own)).real


def series_noise(images: NDArray) -> float:
    """Return the noise's standard deviation in real (echo, z, y, x) images.

    Decays fill few dimensions, so the weakest component of the bright voxels is noise. A short
    train has none to spare: there the differences between neighbours serve.
    """
    first = np.abs(images[0])
    bright = first > 0.3 * np.percentile(first, 99)
    trains = images[:, bright].astype(float)
    if trains.shape[1] <= 2 * len(trains):
        return 0.0
    weakest = np.linalg.eigh(trains @ trains.T)[1][:, 0]
    rest = np.tensordot(weakest, images, 1)
    values = rest[bright]
    if len(images) < 6:
        values = np.diff(rest)[bright[..., 1:] & bright[..., :-1]] / np.sqrt(2)
    return float(np.median(np.abs(values)) / 0.6745) if values.size else 0.0


def _undoing(values: NDArray) -> NDArray:
    """Return exp(-i angle(values))."""
    angles = np.angle(values)
    return np.cos(angles) - 1j * np.sin(angles)  # Several times quicker than a complex exp.


def _smoothed(values: NDArray) -> NDArray:
    """Return (any, z, y, x) values averaged in space."""
    sizes = [_WINDOW if size > 1 else 1 for size in values.shape[1:]]
    return np.array(side_by_side(lambda volume: uniform_filter(volume, sizes), [*values]))
