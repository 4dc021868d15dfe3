"""Errors of a reconstruction against a known truth."""

import numpy as np
from numpy.typing import ArrayLike, NDArray


def worst_region_error(
    values: NDArray, labels: NDArray, truth: ArrayLike, *, relative: bool = True
) -> float:
    """Return the largest error of a region's median, as a share of its truth if `relative`.

    `labels` has as many voxels as `values`, with 0 where nothing is scored; `truth[label]` is
    the value of a region.
    """
    found, regions = _scored(values, labels)
    present = np.unique(regions)
    expected = np.asarray(truth, float)[present]
    errors = np.array([np.median(found[regions == label]) for label in present]) - expected
    return float(np.abs(errors / expected if relative else errors).max())


def voxel_error(
    values: NDArray, labels: NDArray, truth: ArrayLike, *, relative: bool = True
) -> float:
    """Return the mean error over labelled voxels; the arguments are as in `worst_region_error`."""
    found, regions = _scored(values, labels)
    expected = np.asarray(truth, float)[regions]
    return float(np.abs((found - expected) / (expected if relative else 1)).mean())


def nrmse(image: NDArray, truth: NDArray, mask: NDArray | None = None) -> float:
    """Return |a image - truth| / |truth| within `mask`, with the best scalar a for that part."""
    inside = np.ones(truth.size, bool) if mask is None else np.ravel(mask).astype(bool)
    precision = np.result_type(image, truth, np.float64)
    found, expected = (np.ravel(array)[inside].astype(precision) for array in (image, truth))
    scale = np.vdot(found, expected) / (np.vdot(found, found) or 1)
    return float(np.linalg.norm(scale * found - expected) / np.linalg.norm(expected))


def _scored(values: NDArray, labels: NDArray) -> tuple[NDArray, NDArray]:
    regions = np.ravel(labels).astype(np.intp)
    return np.ravel(values).astype(float)[regions > 0], regions[regions > 0]
