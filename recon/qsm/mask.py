"""Where the phase can be trusted."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from recon.errors import ReconError

_COHERENT = 0.6  # Noise gives about 0.2, and a phase noise of 0.7 rad gives this.
_SMALL_HOLE = 64  # Voxels. Veins and bleeds are tissue; larger voids are air, bone or metal.
_SMALL_PART = 0.1  # Of the largest part.
_LEAST_SHARE = 1e-3  # Of the image. Noise alone passes for tissue in fewer voxels.
_DARK = 0.3  # Of the median power.
_THIN = 0.08  # Of the greatest depth: about 4 mm in a head.


def find_mask(
    magnitude: NDArray, phasor: NDArray, voxel: tuple[float, ...], threshold: float
) -> NDArray:
    """Return the (z, y, x) voxels that are bright and whose phase varies smoothly.

    `phasor` is a complex image with the phase to be unwrapped. `threshold` is a share of the
    typical tissue's magnitude, so a crop that lies wholly in tissue is kept whole.
    """
    is_coherent = coherence(phasor) > _COHERENT
    mask = is_coherent & (magnitude > threshold * _typical(magnitude[is_coherent]))
    holes, _ = ndimage.label(~mask)
    # A masked export has no phase at all where its magnitude is zero.
    mask |= (np.bincount(holes.ravel()) <= _SMALL_HOLE)[holes] & (magnitude > 0)
    if mask.mean() < _LEAST_SHARE:
        raise ReconError(
            "No part of the image is both bright and smooth in phase, so there is no mask. Check "
            "the scaling of the phase and the coil combination, or give a mask."
        )
    return mask if mask.all() else _solid(mask, voxel)


def _solid(mask: NDArray, voxel: tuple[float, ...]) -> NDArray:
    """Return `mask` without thin or small parts, such as the scalp, and its outermost voxels.

    Those are partly air, and their phase is far from that of the field at their centres.
    """
    depth = ndimage.distance_transform_edt(mask, voxel)
    reach = max(_THIN * depth.max(), min(voxel))
    parts, count = ndimage.label(depth > reach)
    sizes = np.bincount(parts.ravel()) * (np.arange(count + 1) > 0)
    core = (sizes >= max(_SMALL_PART * sizes.max(), 1))[parts]
    near = ndimage.distance_transform_edt(~core, voxel) <= reach
    return near & ndimage.binary_erosion(mask, border_value=1) if core.any() else mask


def reliability(phasor: NDArray, mask: NDArray) -> NDArray:
    """Return 1 in `mask`, but less in dark voxels, as the variance of their phase is greater."""
    power = np.abs(phasor)
    return np.minimum(power / (_DARK * np.median(power[mask]) or 1), 1) * mask


def coherence(phasor: NDArray) -> NDArray:
    """Return how well the steps in phase agree among 27 neighbours: 1 for any plane wave.

    Steps count by their magnitude, so that the noise beside an object does not spoil its edge.
    """
    total = np.zeros(phasor.shape, np.float32)
    phasor = phasor / np.sqrt(np.abs(phasor) + np.float32(1e-30))
    for axis in range(3):
        steps = np.roll(phasor, 1, axis) * phasor.conj()
        np.moveaxis(steps, axis, 0)[0] = 0
        norm = ndimage.uniform_filter(np.abs(steps), 3)
        total += np.abs(ndimage.uniform_filter(steps, 3)) / np.maximum(norm, 1e-6 * norm.max() or 1)
    return total / 3


def _typical(magnitudes: NDArray) -> float:
    """Return the median with each voxel counted by its magnitude, which air hardly moves."""
    if not magnitudes.size:
        return np.inf
    ordered = np.sort(magnitudes)
    sums = np.cumsum(ordered, dtype=float)
    return float(ordered[np.searchsorted(sums, sums[-1] / 2)])
