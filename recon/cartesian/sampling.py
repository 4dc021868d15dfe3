"""What a (z, y, x) sampling mask says about a scan."""

import numpy as np
from numpy.typing import NDArray

from recon.coils.calibration import Box
from recon.coils.mixing import principal_coils

_CHANCE_ZEROS = 0.02  # Share of samples that may be zero by rounding, in data that is all there.


def extent(sampled: NDArray) -> Box:
    """Return the smallest box that holds every sample."""
    along = (np.flatnonzero(sampled.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1)))
    return tuple(slice(int(indices[0]), int(indices[-1]) + 1) for indices in along)


def acceleration(sampled: NDArray) -> float:
    """Return the points in the extent for each one sampled; exactly 1 if no line is missing."""
    inside = sampled[extent(sampled)]
    share = float(inside.mean())
    return 1.0 if share > 1 - _CHANCE_ZEROS and inside.any(axis=2).all() else 1 / share


def has_centre(sampled: NDArray) -> bool:
    """Whether the samples reach the centre of k-space along every axis."""
    spans = zip(extent(sampled), sampled.shape, strict=True)
    return all(span.start <= size // 2 < span.stop for span, size in spans)


def noise_at_edge(kspace: NDArray, sampled: NDArray) -> float:
    """Return the noise of a sample, from the outermost fifth of (coil, z, y, x) k-space.

    The signal that is left there lies mostly in the strongest virtual coils, so the median one
    serves. It errs on the high side.
    """
    points = np.nonzero(sampled)
    radius = sum((at / size - 0.5) ** 2 for at, size in zip(points, sampled.shape, strict=True))
    outer = radius >= np.quantile(radius, 0.8)
    _, energies = principal_coils(kspace[:, sampled][:, outer])
    return float(np.sqrt(energies[len(energies) // 2] / np.sum(outer)))
