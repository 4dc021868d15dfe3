"""Singular images that fit the samples, with a prior that smooths noise and keeps edges."""

from collections.abc import Generator
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from recon.noncartesian.normal import Toeplitz
from recon.noncartesian.solve import differences, fit_images

_DAMPING = 1e-4
_BRIGHT = 0.95  # The quantile of the voxels that stands for the signal.
_LEAST_NOISE = 3e-3  # Of the signal. Ringing and aliasing reach this even in a noiseless scan.
# The weight of smoothness in a flat region goes as noise over signal, within these bounds.
_SMOOTHNESS, _LEAST, _MOST = 100.0, 0.3, 2.0
_FAINTEST_LINK = 0.005  # Keeps the unmeasured corners of k-space in check.
_EDGE = 0.4  # Of the difference that noise makes between voxels before any smoothing.
_SETTLED = 0.25  # Of the noise: a round that changes a voxel by less is the last.
_ROUND_STEPS, _ROUND_TOLERANCE = 20, 0.05


def singular_images(
    normal: Toeplitz,
    gridded: NDArray,
    maps: NDArray,
    start: NDArray,
    *,
    noise: float,
    smoothing: float,
    steps: int,
) -> Generator[float, None, tuple[NDArray, bool]]:
    """Yield the share of `steps` taken; return x, (y, x, rank, 1), and whether it settled.

    x minimises |A S x - y|^2_W + b t^2 sum log(1 + |D x|^2 / t^2), by reweighted least squares. D
    is the difference between neighbours, over all the images at once, so that they share edges
    and a voxel stays a mixture of real signals. t starts at the roughness that noise and aliasing
    give `start`, and is halved in each round until it is a fraction of the noise.

    Args:
        normal, gridded, maps: As for `fit_images`.
        noise: That of one voxel of a gridded image.
        smoothing: A factor on b.
    """
    sizes = np.linalg.norm(start, axis=(2, 3))
    signal = float(np.quantile(sizes, _BRIGHT)) or float(sizes.max())
    inside, rank = sizes >= signal / 4, start.shape[2]
    noise = max(noise, _LEAST_NOISE * signal)
    weight = smoothing * min(max(_SMOOTHNESS * noise / signal, _LEAST), _MOST)
    images, floor, taken = start, _EDGE * noise * (2 * rank) ** 0.5, 0
    threshold = max(floor, float(np.median(_jumps(start)[:, inside])))
    while taken < steps:
        links = np.maximum(weight / (1 + (_jumps(images) / threshold) ** 2), _FAINTEST_LINK)
        before = images
        estimates = fit_images(
            normal,
            gridded,
            maps,
            damping=_DAMPING,
            links=links,
            start=before,
            tolerance=_ROUND_TOLERANCE,
        )
        for images in islice(estimates, min(_ROUND_STEPS, steps - taken)):  # noqa: B007
            taken += 1
            yield taken / steps
        change = float(np.sqrt(np.mean(np.abs(images - before)[inside] ** 2)))
        if threshold == floor and change < _SETTLED * noise:
            return images, True
        threshold = max(floor, threshold / 2)
    return images, False


def _jumps(images: NDArray) -> NDArray:
    return np.linalg.norm(differences(images[..., 0]), axis=-1)
