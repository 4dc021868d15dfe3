"""Coils and bins combined into real coefficients that keep the sign of the inversion recovery."""

import numpy as np
from numpy.typing import NDArray

_STEPS = 3
_BLOCK = 1 << 21
_RINGING, _RINGING_WINDOW = 0.09, 7  # Gibbs's overshoot, and the voxels over which it matters.


def combine_signed(images: NDArray, precision: NDArray, gauge: NDArray) -> NDArray:
    """Return real c, (rank, voxel), for the best fit s c^T, |s| = 1, to each voxel's channels.

    Every coil and bin sees the same real signal times a complex number, so this also removes the
    phase. A root sum of squares would lose the sign and add a noise floor.

    Args:
        images: (channel, rank, voxel), complex, with equal and independent noise in the channels.
        precision: Inverse covariance of the coefficients, (rank, rank), up to a factor.
        gauge: Weights (rank,) whose product with a true signal is positive.
    """
    combined = np.zeros(images.shape[1:], np.float32)
    scale = np.float32(np.abs(images[:, 0]).max() or 1)
    weights = (precision / np.abs(precision).max()).astype(np.float32)
    step = max(1, _BLOCK // (images.shape[0] * images.shape[1]))
    for start in range(0, images.shape[2], step):
        block = np.ascontiguousarray(images[..., start : start + step].transpose(2, 1, 0)) / scale
        # Real and imaginary parts are channels of their own: a real matrix (rank, channel) a voxel.
        block = block.astype(np.complex64, copy=False).view(np.float32)
        probe = np.broadcast_to(gauge.astype(np.float32), block.shape[:2])
        for _ in range(_STEPS):
            channels = np.einsum("vr,vrc->vc", probe, block)
            channels /= np.maximum(np.linalg.norm(channels, axis=1, keepdims=True), 1e-30)
            signal = np.einsum("vrc,vc->vr", block, channels)
            probe = signal @ weights
        combined[:, start : start + step] = (signal * np.sign(signal @ gauge)[:, None]).T
    return combined * scale


def foreground(
    signal: NDArray, noise: float, channels: int, *, threshold: float, floor: float
) -> NDArray:
    """Return where `signal`, the norm of a voxel's leading coefficients, is more than background.

    It must exceed what combining `channels` of noise alone gives by `threshold` deviations,
    `floor` times the bright voxels, which leaves out ghosts, and the ringing of its neighbours.
    """
    from scipy.ndimage import maximum_filter

    above = signal > noise * (np.sqrt(2 * channels) + threshold)
    if not (above.any() and floor):
        return above
    ringing = _RINGING * maximum_filter(signal, _RINGING_WINDOW)
    return above & (signal > np.maximum(floor * np.quantile(signal[above], 0.95), ringing))
