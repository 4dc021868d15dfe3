"""Coil combination that keeps the phase which the field gave."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

_SMOOTHING = 0.03  # Of the image's side: coils vary over many times this.


def combine_echoes(images: NDArray) -> NDArray:
    """Return (echo, z, y, x) for (coil, echo, z, y, x) images with white noise.

    With several echoes, each voxel's weights are the leading singular vector of its own (coil,
    echo) matrix. They are the same for all echoes, so differences in phase are exact, while
    the phase that the echoes share means nothing.
    """
    if len(images) == 1:
        return images[0]
    scale = np.abs(images).max() or 1
    if images.shape[1] == 1:
        return _by_virtual_coil(images[:, 0] / scale)[None] * scale
    planes = [_leading_vector(plane / scale) for plane in np.moveaxis(images, 2, 0)]
    return np.stack(planes, axis=1) * scale


def _leading_vector(images: NDArray) -> NDArray:
    """One step of the power method from the first echo; the matrix is all but of rank one."""
    weights = np.einsum("ce...,e...->c...", images, _weighted(images, images[:, 0]).conj())
    return _weighted(images, weights)


def _weighted(images: NDArray, weights: NDArray) -> NDArray:
    norm = np.linalg.norm(weights, axis=0)
    return np.einsum("c...,ce...->e...", weights.conj() / np.where(norm > 0, norm, 1), images)


def _by_virtual_coil(images: NDArray) -> NDArray:
    """Combine (coil, z, y, x) with weights whose phase is smooth, and relative to a virtual coil.

    That coil is the sum of all, brought into phase where most of them have signal.
    """
    width = _SMOOTHING * np.array(images.shape[1:])
    evenness = ndimage.gaussian_filter(np.sqrt(np.abs(images)).sum(axis=0), 2 * width)
    centre = np.unravel_index(evenness.argmax(), evenness.shape)
    near = images[(slice(None), *(slice(max(at - 2, 0), at + 3) for at in centre))]
    leading = np.linalg.svd(near.reshape(len(images), -1), full_matrices=False)[0][:, 0]
    reference = np.tensordot(np.exp(-1j * np.angle(leading)), images, 1)
    weights = np.stack([ndimage.gaussian_filter(coil * reference.conj(), width) for coil in images])
    return _weighted(images[:, None], weights)[0]
