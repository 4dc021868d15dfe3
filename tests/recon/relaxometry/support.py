"""Signals in closed form, written without the kernels under test."""

from functools import reduce

import numpy as np
from scipy.linalg import expm

AXES = {
    "ir": np.geomspace(10, 6000, 20),
    "sr": np.geomspace(10, 6000, 20),
    "t2": 4.0 * np.arange(1, 121),
    "diffusion": np.linspace(0, 10000, 24),
}
POOLS = {"ir": (150, 1100), "sr": (150, 1100), "t2": (20, 140), "diffusion": (3e-4, 2e-3)}
SHARES = (0.3, 0.7)


def curve(kind, axis, value, factor=2):
    if kind == "diffusion":
        return np.exp(-axis * value)
    decay = np.exp(-axis / value)
    return {"ir": 1 - factor * decay, "sr": 1 - decay, "t2": decay}[kind]


def two_pools(kinds, factor=2, axes=None):
    axes = axes or [AXES[kind] for kind in kinds]
    signal = 0
    for pool, share in enumerate(SHARES):
        curves = [curve(k, a, POOLS[k][pool], factor) for k, a in zip(kinds, axes, strict=True)]
        signal = signal + share * reduce(np.multiply.outer, curves)
    return signal, axes


def noisy(signal, noise=5e-4, seed=0):
    return signal + noise * np.random.default_rng(seed).standard_normal(signal.shape)


def assert_two_pools(spectrum, tolerance=0.08):
    """Grid points are 10 to 35 % apart, and smoothing pulls the two peaks a little."""
    for peak, pool in zip(spectrum.peaks[:2], (1, 0), strict=True):
        assert abs(peak.fraction - SHARES[pool]) < tolerance / 3
        truth = [POOLS[kind][pool] for kind in spectrum.kernels]
        np.testing.assert_allclose(peak.geometric_mean, truth, rtol=tolerance)


def rexsy(times, mixing, rate, fraction=0.2, t2=(31, 156), t1=(500, 900)):
    """Bloch-McConnell signal (times, times) of two sites; `rate` is k_ab + k_ba in 1/s."""
    ab, ba = rate / 1000 * (1 - fraction), rate / 1000 * fraction
    flow = np.array([[-ab, ba], [ab, -ba]])
    trains = np.array([expm((flow - np.diag(1 / np.array(t2))) * time) for time in times])
    stored = expm((flow - np.diag(1 / np.array(t1))) * mixing)
    return (trains @ [fraction, 1 - fraction]) @ stored.T @ trains.sum(axis=1).T
