"""What the data say of their own size and noise."""

import math

import numpy as np
from numpy.typing import NDArray

from recon.coils.mixing import principal_coils
from recon.rpca.lines import Lines
from recon.subspace.fitting import noise_bound

# Thresholds, as shares of the signal level. They set how fast the gaps in k-space fill.
SPARSE, LOCAL = 0.12, 0.6
_RHO_PER_NOISE = 4.0  # So lambda, the threshold times rho, goes as the noise.
_RHO_RANGE = (0.01, 2.0)
_ALIASING = 2.0  # What is left of the aliasing is about as large as the noise.


def estimate_noise(lines: Lines) -> float:
    """Return a bound on a sample's noise: the level of the weakest mixture of the coils."""
    first = lines.rhs[:, :, 0]
    weakest = principal_coils(first.reshape(-1, first.shape[2]).T)[0][-1]
    return noise_bound(lines.gram, (first @ weakest)[:, None, None])


def signal_level(lines: Lines, counts: NDArray) -> float:
    """Return the root sum of squares over bins and coils of a typical voxel of the object.

    It is the root mean square over (τ1, τ2) and over the planes x = constant that hold the signal,
    by Parseval's theorem from the bins that each line of k-space has. `counts` is (line,).
    """
    slices, bins, height = lines.sampled.shape
    powers, directions = np.linalg.eigh(lines.gram)
    seen = powers > 1e-4 * powers[:, -1:]
    whitening = directions.mT * (seen / np.sqrt(np.where(seen, powers, 1)))[..., None]
    kz, _, ky = np.nonzero(lines.sampled)
    readouts = np.bincount(kz * height + ky, counts)[kz * height + ky]
    energy = np.zeros(lines.shape[3])
    for start in range(0, len(counts), 1024):
        part = slice(start, start + 1024)
        fitted = whitening[part, None] @ np.ascontiguousarray(lines.rhs[part]).view(np.float32)
        energy += np.einsum("lxrc,lxrc,l->x", fitted, fitted, 1 / readouts[part])
    if not energy.any():
        return 0.0
    return math.sqrt(np.average(energy, weights=energy) * bins / (slices * height))


def rho_for(noise: float) -> float:
    """Return the ADMM penalty for a noise that is this share of the signal level."""
    return float(np.clip(_RHO_PER_NOISE * noise, *_RHO_RANGE))


def voxel_variance(lines: Lines, noise: float, rho: float) -> float:
    """Return an estimate of E|e|^2 for a voxel's first unknown, with its bins combined.

    L has one image for all bins, so a line of k-space is known by the mean of their Gram matrices.
    """
    slices, bins, height = lines.sampled.shape
    kz, _, ky = np.nonzero(lines.sampled)
    pooled = np.zeros((slices, height, *lines.gram.shape[1:]))
    np.add.at(pooled, (kz, ky), lines.gram / bins)
    covered = pooled[lines.covered]
    spread = np.linalg.inv(covered + rho * np.eye(covered.shape[-1]))
    return _ALIASING * noise**2 * float(spread[:, 0, 0].mean())
