"""Background removal by spherical means of variable radius (V-SHARP)."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from recon.errors import ReconError
from recon.qsm.grid import Grid, Padding

_MOST_SPHERES = 8
_RADIUS = 1 / 6  # Of the mask's depth: about 10 mm in a brain. Sources within it of the edge fade.


def remove_background(
    field: NDArray,
    mask: NDArray,
    voxel: tuple[float, ...],
    *,
    radius: float | None,
    threshold: float,
) -> tuple[NDArray, NDArray, float]:
    """Return the field of the sources in `mask`, where it is known, and the largest radius.

    A field from outside is harmonic, so it equals its mean over any sphere inside the mask. Each
    voxel loses the mean over the largest sphere that fits, up to `radius` mm. That filter is then
    undone for the largest sphere, with its gain taken to be at least `threshold`.
    """
    padding = Padding.around(mask, voxel)
    grid, smallest = padding.grid, 1.001 * max(voxel)
    depth = padding.pad(_depth(mask, voxel))
    if depth.max() <= smallest:
        raise ReconError(
            f"The mask is nowhere thicker than two voxels of {max(voxel):g} mm, so the background "
            "field cannot be told from the local one. Scan a thicker slab, or give a wider mask."
        )
    largest = max(min(radius or depth.max() * _RADIUS, depth.max() / 2), smallest)
    count = min(_MOST_SPHERES, 1 + round((largest - smallest) / min(voxel)))
    radii = np.linspace(largest, smallest, count)[::-1] if count > 1 else [smallest]
    spectrum = grid.spectrum(padding.pad((field - field[mask].mean()) * mask))
    filtered = np.zeros(grid.shape, np.float32)
    for size in radii:
        gain = sphere_filter(grid, size)
        np.copyto(filtered, grid.image(spectrum * gain), where=depth > size)
    local = grid.image(grid.spectrum(filtered) / np.maximum(gain, threshold))
    known = depth > smallest
    return padding.crop((local - local[known].mean()) * known), padding.crop(known), float(largest)


def sphere_filter(grid: Grid, radius: float) -> NDArray:
    """Return the spectrum of: a voxel less its mean over a sphere of `radius` mm.

    A sphere of few or oblong voxels is not round, and would pass a harmonic such as x^2 - z^2.
    Second differences therefore make its second moments equal.
    """
    axes = [
        np.fft.fftfreq(n, 1 / (n * size)) for n, size in zip(grid.shape, grid.voxel, strict=True)
    ]
    near = [np.flatnonzero(np.abs(axis) <= radius) for axis in axes]
    z, y, x = np.ix_(*(axis[at] ** 2 for axis, at in zip(axes, near, strict=True)))
    sphere = (z + y + x <= radius**2) / np.sum(z + y + x <= radius**2)
    moments = [float(np.sum(sphere * square)) for square in (z, y, x)]
    kernel = np.zeros(grid.shape, np.float32)
    kernel[np.ix_(*near)] = sphere
    gain = 1 - grid.spectrum(kernel).real
    for moment, size, difference in zip(
        moments, grid.voxel, grid.second_differences(), strict=True
    ):
        gain += (max(moments) - moment) / (2 * size**2) * difference
    return gain


def _depth(mask: NDArray, voxel: tuple[float, ...]) -> NDArray:
    """Return each voxel's mm to the nearest one outside the mask, or outside the image."""
    depth = ndimage.distance_transform_edt(np.pad(mask, 1), voxel)
    return depth[1:-1, 1:-1, 1:-1].astype(np.float32)
