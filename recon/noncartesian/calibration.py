"""Coil maps and the noise level, from the scan itself."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from recon.coils.calibration import WIDTH
from recon.coils.espirit import espirit_maps
from recon.fourier import resize_centred, to_kspace
from recon.noncartesian.normal import Toeplitz
from recon.noncartesian.nufft import Shape
from recon.noncartesian.solve import fit_images, preconditioner
from recon.noncartesian.sums import Arm, Projection
from recon.solvers import last

_COARSE = 32  # Voxels along an axis of the images that calibrate.
_STEPS, _LINKS = 12, 0.01
_OUTER = 0.75  # The quantile of radius beyond which samples are taken for noise.


def sensitivities(
    projection: Projection, weights: NDArray, shape: Shape, width: int, damping: NDArray
) -> NDArray:
    """Return (y, x, 1, coil) maps of unit norm, by ESPIRiT on `width` cells of the first image.

    That image is solved for coil by coil at low resolution, since gridding leaves aliasing in it.
    No voxel is left out, however faint.
    """
    if len(projection.values[0]) == 1:
        return np.ones((*shape, 1, 1), np.complex64)
    coarse = min(shape[0], _COARSE), min(shape[1], _COARSE)
    points = projection.points * np.divide(shape, coarse)[::-1]
    kept = (np.abs(points) < 0.5).all(axis=1)
    centre, weights = replace(projection, points=points).pick(kept), weights[kept]
    normal = Toeplitz.of(centre, weights, coarse)
    images = fit_images(
        normal,
        centre.grid(weights, coarse),
        damping=damping,
        links=np.full((2, *coarse), _LINKS, np.float32),
        precondition=preconditioner(normal.circulant, damping, _LINKS),
        tolerance=1e-3,
    )
    kspace = to_kspace(last(images, _STEPS)[:, :, :1].transpose(3, 2, 0, 1))
    block = resize_centred(kspace, [min(size, width, WIDTH) for size in coarse])
    return np.ascontiguousarray(espirit_maps(block, (1, *shape), crop=0).transpose(2, 3, 1, 0))


def noise_in_arms(arms: Sequence[Arm], values: Sequence[NDArray], variances: NDArray) -> float:
    """Return a sample's noise, or rather more, from where the signal is faintest.

    That is the outer part of each arm, in the row least loaded by signals of (rank,) `variances`.
    """
    faintest = [np.argmin(np.abs(arm.rows) ** 2 @ variances) for arm in arms]
    samples = np.concatenate([own[:, row] for own, row in zip(values, faintest, strict=True)], 1)
    radii = np.concatenate([np.hypot(*arm.points.T) for arm in arms])
    outer = np.abs(samples[:, radii >= np.quantile(radii, _OUTER)])
    return float(np.median(outer)) / math.sqrt(math.log(2))
