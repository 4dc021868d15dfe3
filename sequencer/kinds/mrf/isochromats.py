"""The echoes of a pulse train, by turning and relaxing each spin's magnetisation vector."""

import numpy as np
from numpy.typing import NDArray

_MOST_SPINS = 2048


def train_echoes(
    t1: NDArray,
    t2: NDArray,
    offsets: NDArray,
    *,
    flips: NDArray,
    tr: NDArray,
    te: float,
    ti: float,
    is_balanced: bool,
) -> NDArray:
    """Return the echoes, (frame, pool), of unit density after an ideal inversion from equilibrium.

    Pools have `t1`, `t2` (ms) and `offsets` (Hz, which advance the phase), each (pool,). Frames
    have `flips` (degrees) and `tr` (ms). A balanced train alternates the phase of its pulses
    and of the receiver. Otherwise a gradient spreads a voxel's spins over one turn in every TR;
    with more spins than frames their sum is exact.
    """
    spins = 1 if is_balanced else min(len(flips) + 1, _MOST_SPINS)
    spoiler = np.exp(2j * np.pi * np.arange(spins) / spins)
    rate = (2e-3j * np.pi * offsets - 1 / t2)[:, None]
    across = np.zeros((len(t1), spins), complex)  # Mx + i My.
    along = (1 - 2 * np.exp(-ti / t1))[:, None] * np.ones(spins)
    echoes = np.empty((len(flips), len(t1)), complex)
    for frame, angle in enumerate(np.radians(flips)):
        sign = -1 if is_balanced and frame % 2 else 1
        cos, sin = np.cos(angle), sign * np.sin(angle)
        across.real, along = cos * across.real + sin * along, cos * along - sin * across.real
        echoes[frame] = sign * across.mean(axis=1) * np.exp(rate[:, 0] * te)
        across *= np.exp(rate * tr[frame]) * spoiler
        along = 1 + (along - 1) * np.exp(-tr[frame] / t1)[:, None]
    return echoes
