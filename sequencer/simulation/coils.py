"""Receive coils: their sensitivities and their noise."""

import math

import numpy as np
from numpy.typing import NDArray

from sequencer.simulation.grid import FineGrid, check_size
from sequencer.simulation.settings import Simulation


def coil_maps(grid: FineGrid, simulation: Simulation) -> NDArray:
    """Return (coil, z, y, x) for a ring of loops, staggered in z.

    Each falls off with distance and has its own phase. All share a smooth phase, as the
    transmit field gives on a scanner. No reconstruction can tell shading that all coils share
    from the object, so there is none: once whitened, their root sum of squares is uniform.
    """
    count = simulation.coils
    check_size(count * math.prod(grid.shape))
    z, y, x = grid.positions()
    maps = np.empty((count, *grid.shape), np.complex64)
    for coil in range(count):
        angle = 2 * math.pi * (coil + 0.3) / count
        dz, dy, dx = z - 0.3 * (-1) ** coil, y - 0.65 * math.sin(angle), x - 0.65 * math.cos(angle)
        # The bearing is taken from the loop's own axis, so it is smooth inside the ring.
        bearing = np.angle((dx + 1j * dy) * -complex(math.cos(angle), -math.sin(angle)))
        phase = bearing + 2.4 * coil + 0.7 + 0.8 * x - 0.5 * y + 0.4 * z
        maps[coil] = np.exp(1j * phase) / (0.09 + dx**2 + dy**2 + dz**2) ** 1.5
    whitening = np.linalg.inv(np.linalg.cholesky(noise_covariance(simulation))) / simulation.snr
    maps /= np.linalg.norm(np.tensordot(whitening.astype(np.complex64), maps, 1), axis=0)
    return maps


def noise_covariance(simulation: Simulation) -> NDArray:
    """Return E[n n^H], (coil, coil): unequal levels, and correlation that fades with distance."""
    coil = np.arange(simulation.coils)
    apart = coil[:, None] - coil
    levels = 1 + 0.1 * np.sin(2.1 * coil)
    levels /= np.sqrt(np.mean(levels**2)) * simulation.snr
    correlation = simulation.noise_correlation ** np.abs(apart) * np.exp(0.9j * apart)
    return np.outer(levels, levels) * correlation
