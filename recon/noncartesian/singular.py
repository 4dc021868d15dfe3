"""Singular images that fit the samples, with a prior that smooths noise and keeps edges."""

from collections.abc import Generator
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from recon.noncartesian.normal import Toeplitz
from recon.noncartesian.solve import differences, fit_images, subspace_prior

_BRIGHT = 0.95  # The quantile of the voxels that stands for the signal.
_LEAST_NOISE = 5e-3  # Of the signal. Ringing and aliasing reach this even in a noiseless scan.
_RINGING = 0.015  # Of the signal: differences below this are no edge, however low the noise.
_SMOOTHNESS, _MOST = 100.0, 1.3  # b is the first times noise over signal, up to the second.
_FAINTEST_LINK = 0.005  # Keeps the unmeasured corners of k-space in check.
_EDGE = 0.27  # Of the difference that noise makes between voxels before any smoothing.
_SETTLED = 0.25  # Of the noise: a round that changes a voxel by less is the last.
_ROUND_STEPS, _ROUND_TOLERANCE = 20, 0.05


def singular_images(
    normal: Toeplitz,
    gridded: NDArray,
    maps: NDArray,
    start: NDArray,
    *,
    covariance: NDArray,
    visits: int,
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
        covariance, visits: For `subspace_prior`. After a round the object's own covariance is used.
        noise: That of one voxel of a gridded image.
        smoothing: A factor on b.
    """
    sizes = np.linalg.norm(start, axis=(2, 3))
    signal = float(np.quantile(sizes, _BRIGHT)) or float(sizes.max())
    inside, rank = sizes >= signal / 4, start.shape[2]
    noise = max(noise, _LEAST_NOISE * signal)
    weight = smoothing * min(_SMOOTHNESS * noise / signal, _MOST)
    floor = max(_EDGE * noise * (2 * rank) ** 0.5, _RINGING * signal)
    images, taken = start, 0
    threshold = max(floor, float(np.median(_jumps(start)[:, inside])))
    while taken < steps:
        links = np.maximum(weight / (1 + (_jumps(images) / threshold) ** 2), _FAINTEST_LINK)
        before = images
        estimates = fit_images(
            normal,
            gridded,
            maps,
            damping=subspace_prior(covariance, visits),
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
        threshold, voxels = max(floor, threshold / 2), images[inside, :, 0]
        products = voxels.T @ voxels.conj()
        covariance = products if np.iscomplexobj(covariance) else products.real
    return images, False


def _jumps(images: NDArray) -> NDArray:
    return np.linalg.norm(differences(images[..., 0]), axis=-1)
