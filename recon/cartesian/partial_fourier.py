"""Partial Fourier by projection onto convex sets (Haacke, Lindskog and Lin, 1991)."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from recon.cartesian.sampling import extent, has_centre
from recon.fourier import to_image, to_kspace

_LOPSIDED = 0.85  # The short side of an axis over its long side, below which it is partial.


def mirrored_gap(sampled: NDArray) -> NDArray:
    """Return the (z, y, x) points beyond the short side of an axis that are worth filling in."""
    box = extent(sampled)
    whole = list(box)
    for axis, (short, long) in _partial_axes(sampled).items():
        centre = sampled.shape[axis] // 2
        if short > 0:  # Without lines on both sides, the phase is unknown.
            whole[axis] = slice(max(centre - long, 0), centre + long + 1)
    gap = np.zeros(sampled.shape, bool)
    gap[tuple(whole)] = True
    gap[box] = False
    return gap


def fill_partial_fourier(kspace: NDArray, sampled: NDArray) -> Iterator[NDArray]:
    """Yield ever better (..., z, y, x) k-space, filled in within `mirrored_gap(sampled)`.

    The image is taken to have the phase of the part of k-space that was measured on both sides.
    """
    gap, centre = mirrored_gap(sampled), kspace
    for axis, (short, _) in _partial_axes(sampled).items():
        size = sampled.shape[axis]
        distance = np.abs(np.arange(size) - size // 2) / (short + 1)
        window = np.cos(np.pi / 2 * distance.clip(max=1)).astype(np.float32) ** 2
        centre = centre * window.reshape(-1, *[1] * (2 - axis))
    phase = np.exp(1j * np.angle(to_image(centre)))
    while True:
        real = (to_image(kspace) * phase.conj()).real
        kspace = np.where(gap, to_kspace(real * phase), kspace)
        yield kspace


def _partial_axes(sampled: NDArray) -> dict[int, tuple[int, int]]:
    """Return the samples on the short and the long side of the centre, for each partial axis."""
    if not has_centre(sampled):
        return {}
    sides = (
        sorted((size // 2 - span.start, span.stop - 1 - size // 2))
        for span, size in zip(extent(sampled), sampled.shape, strict=True)
    )
    return {
        axis: (short, long)
        for axis, (short, long) in enumerate(sides)
        if short + 1 < _LOPSIDED * long
    }
