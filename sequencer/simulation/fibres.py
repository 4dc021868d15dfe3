"""Diffusion in tissue by restriction in cylinders and spheres, with dispersed fibres.

This shares no model with the Gaussian mixtures that the chain `dsi` learns from.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_AXONS = 150  # Directions in which a dispersed bundle is sampled.
_AXIAL, _FREE = 1.9e-3, 3e-3  # mm²/s.


@dataclass(frozen=True, kw_only=True)
class Microstructure:
    """Bundles of axons, round cells and fluid. The rest is hindered water between the cells."""

    bundles: tuple[tuple[float, float, float], ...] = ()  # Directions of equal bundles.
    white: float = 0.0  # The bundles' share of the signal, with the water around their axons.
    axons: float = 0.6  # The share of a bundle that is inside its axons.
    concentration: float = 16.0  # Watson's κ: 16 spreads the axons by about 15°.
    axon_radius: float = 2e-3  # mm
    cells: float = 0.0
    cell_radius: float = 6e-3  # mm
    fluid: float = 0.0

    def attenuation(self, q: NDArray, diffusion_time: float) -> NDArray:
        """Return (point,) for (point, 3) q = sqrt(b) * direction, b in s/mm² and the time in ms.

        Restriction is in the limit of narrow pulses and long times.
        """
        from scipy.special import j1, spherical_jn

        b, per_mm = (q**2).sum(axis=1), (diffusion_time / 1000) ** -0.5
        ball = np.sqrt(b) * per_mm * self.cell_radius + 1e-9
        signal = self.cells * (3 * spherical_jn(1, ball) / ball) ** 2
        signal += self.fluid * np.exp(-b * _FREE)
        signal += (1 - self.white - self.cells - self.fluid) * np.exp(-b * 1e-3)
        if not self.bundles:
            return signal
        ways = _half_sphere()
        means = np.array(self.bundles) / np.linalg.norm(self.bundles, axis=1, keepdims=True)
        density = np.exp(self.concentration * ((means @ ways.T) ** 2 - 1))
        along = (ways @ q.T) ** 2
        across = (b - along).clip(0)
        disc = np.sqrt(across) * per_mm * self.axon_radius + 1e-9
        inside = (2 * j1(disc) / disc) ** 2
        outside = np.exp(-across * _AXIAL * (1 - self.axons))  # Tortuosity.
        axon = np.exp(-along * _AXIAL) * (self.axons * inside + (1 - self.axons) * outside)
        shares = (density / density.sum(axis=1, keepdims=True)).mean(axis=0)
        return signal + self.white * shares @ axon


def random_microstructure(rng: np.random.Generator) -> Microstructure:
    """Return a voxel of white matter, of grey matter, or of either with fluid."""
    fluid = rng.uniform(0.2, 0.8) if rng.random() < 0.15 else rng.uniform(0, 0.1)
    is_white = rng.random() < 0.6
    white = (1 - fluid) * (rng.uniform(0.8, 1) if is_white else rng.uniform(0.3, 0.6))
    return Microstructure(
        bundles=tuple(map(tuple, rng.standard_normal((rng.integers(1, 4), 3)))),
        white=white,
        axons=rng.uniform(0.45, 0.75),
        concentration=rng.uniform(6, 32) if is_white else rng.uniform(0.5, 4),
        axon_radius=rng.uniform(0.5e-3, 3e-3),
        cells=(1 - fluid - white) * rng.uniform(0.2, 0.6),
        cell_radius=rng.uniform(3e-3, 9e-3),
        fluid=fluid,
    )


def _half_sphere() -> NDArray:
    """Return (axon, 3) directions that cover equal areas."""
    index = np.arange(_AXONS) + 0.5
    polar, azimuth = np.arccos(index / _AXONS), index * np.pi * (1 + 5**0.5)
    return np.stack([*np.sin(polar) * [np.cos(azimuth), np.sin(azimuth)], np.cos(polar)], axis=1)
