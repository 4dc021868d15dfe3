"""Turning magnitude data back into signed data with Gaussian noise."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from recon.relaxometry.kernels import default_grid, kernel_matrix


def restore_polarity(
    magnitude: NDArray, tau1: ArrayLike, sampled: NDArray | None = None
) -> NDArray:
    """Return inversion-recovery curves (..., tau1) with the points before the null negated.

    The null lies just before or just after the smallest sample; the side on which a single
    recovery a - b exp(-tau1 / T1) fits better is taken (Barral et al., 2010). `tau1` (ms) may
    be in any order. `sampled` is a mask that broadcasts against `magnitude`.
    """
    tau1 = np.asarray(tau1, float)
    weights = np.broadcast_to(True if sampled is None else sampled, magnitude.shape)
    null = tau1[np.where(weights, magnitude, np.inf).argmin(axis=-1)][..., None]
    candidates = [np.where(early, -magnitude, magnitude) for early in (tau1 < null, tau1 <= null)]
    decays = kernel_matrix("t2", tau1, default_grid("ir", tau1, 128))
    before, after = (_recovery_misfit(curve, weights, decays) for curve in candidates)
    return np.where((after < before)[..., None], candidates[1], candidates[0])


def rician_to_gaussian(
    magnitude: NDArray, noise: ArrayLike, *, signal: NDArray | None = None, coils: int = 1
) -> NDArray:
    """Map each magnitude to the same quantile of a Gaussian about its signal (Koay et al., 2009).

    Args:
        magnitude: (..., echoes), a root sum of squares over `coils` channels.
        noise: Standard deviation of the real part of one channel; broadcasts against it.
        signal: An estimate of the noise-free magnitude. By default it is a smooth fit along the
            last axis, which must then be a decay in order of time.
    """
    from scipy.special import chndtr, ndtri

    sigma = np.asarray(noise, float)
    scaled = magnitude / sigma
    level = _smooth_level(scaled, coils) if signal is None else signal / sigma
    # Far above the noise only a small shift remains, and the exact distribution is slow.
    corrected = np.sqrt(np.maximum(scaled**2 - (2 * coils - 1), 0))
    weak = np.maximum(np.abs(level), scaled) < 10 + 2 * np.sqrt(coils)
    quantile = chndtr(scaled[weak] ** 2, 2 * coils, np.maximum(level[weak], 0) ** 2)
    exact = level[weak] + ndtri(np.clip(quantile, 1e-6, 1 - 1e-6))
    # A sample this far from its estimate shows a poor estimate, not noise.
    corrected[weak] = np.where(np.abs(quantile - 0.5) < 0.5 - 1e-6, exact, corrected[weak])
    return corrected * sigma


def _recovery_misfit(curves: NDArray, sampled: NDArray, decays: NDArray) -> NDArray:
    """The least squared misfit of a - b decay, b >= 0, over the columns of `decays`."""
    weights = sampled.astype(float)
    count = np.maximum(weights.sum(axis=-1, keepdims=True), 1)
    known = np.where(sampled, curves, 0)
    centred = weights * (known - known.sum(axis=-1, keepdims=True) / count)
    spread = weights @ decays**2 - (weights @ decays) ** 2 / count
    explained = np.minimum(centred @ decays, 0) ** 2 / np.maximum(spread, 1e-9)
    return (centred**2).sum(axis=-1) - explained.max(axis=-1)


def _smooth_level(scaled: NDArray, coils: int) -> NDArray:
    """The signal in units of the noise, from E[m^2] = signal^2 + 2 coils averaged over neighbours.

    A negative estimate keeps its sign, so that pure noise comes out with a mean near zero.
    """
    from scipy.ndimage import uniform_filter1d

    power = scaled**2 - 2 * coils
    wide = uniform_filter1d(power, max(5, scaled.shape[-1] // 8) | 1, axis=-1, mode="reflect")
    # Where the decay is steep the average overshoots, and the sample itself is the better guess.
    power = np.where(wide > 16, power, wide)
    return np.sign(power) * np.sqrt(np.abs(power))
