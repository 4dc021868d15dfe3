"""Coefficients from a series of images, one for each measured (τ1, τ2)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from recon.relaxometry.magnitude import restore_polarity, rician_to_gaussian
from recon.subspace.basis import PRECISION, Basis

_ROUNDS = 2
_NOISE_ROUNDS = 3
_BLOCK = 1024


@dataclass(frozen=True, eq=False)
class SeriesFit:
    """The linear fit of the basis to the samples (image,) of a voxel."""

    basis: Basis
    rows: NDArray  # (image, rank): the basis at each image.
    solver: NDArray  # (rank, image).
    covariance: NDArray  # (rank, rank), for samples of unit noise.

    @classmethod
    def build(cls, basis: Basis, points: NDArray, contrast: float) -> "SeriesFit":
        """`contrast` is the size of the first coefficient, over the noise of a sample."""
        rows = basis.vectors[points]
        covariance = np.linalg.inv(rows.T @ rows + np.diag((contrast * basis.strengths) ** -2.0))
        return cls(basis, rows, covariance @ rows.T, covariance)

    def smooth(self, samples: NDArray) -> NDArray:
        """Return the fit to `samples`, (voxel, image)."""
        return samples @ self.solver.T @ self.rows.T

    def noise(self, samples: NDArray) -> float:
        """Return the root mean square of a sample's noise, from the residuals of bright voxels."""
        freedom = len(self.rows) - np.sum(self.solver.T * self.rows)
        residuals = np.sum(np.abs(samples - self.smooth(samples)) ** 2, axis=1)
        floor = PRECISION * np.sqrt(np.mean(np.abs(samples) ** 2))
        return float(max(np.sqrt(np.median(residuals) / max(freedom, 0.1)), floor)) or 1.0


def bright_voxels(samples: NDArray) -> NDArray:
    """Return an even choice among the rows of (voxel, image) that are brighter than the mean."""
    sizes = np.abs(samples).mean(axis=1, dtype=float)
    bright = np.flatnonzero(sizes >= min(sizes.mean(), sizes.max()))
    return samples[bright[:: max(1, len(bright) // _BLOCK)]].astype(np.result_type(samples, float))


def fit_for(basis: Basis, points: NDArray, bright: NDArray) -> tuple[SeriesFit, float]:
    """Return the fit that suits the signed voxels `bright`, (voxel, image), and their noise."""
    size = np.sqrt(np.mean(np.abs(bright) ** 2) * len(basis.vectors)) or 1.0
    # At most two thirds of the samples are spent, so that the rest show the noise.
    probe = basis.leading(max(2, 2 * len(points) // 3))
    noise = SeriesFit.build(probe, points, 1 / PRECISION**2).noise(bright)
    # Ten times the typical size keeps the prior from shrinking the brightest voxels.
    contrast = 10 * size / noise
    return SeriesFit.build(basis.leading(basis.rank_for(size / noise)), points, contrast), noise


def fit_for_moduli(
    basis: Basis, points: NDArray, bright: NDArray, coils: int
) -> tuple[SeriesFit, float]:
    """Return the same for moduli, whose scatter near the floor is less than the noise."""
    signed = with_polarity(basis, points, bright)
    fit, noise = fit_for(basis, points, signed)
    for _ in range(_NOISE_ROUNDS):
        fit, noise = fit_for(basis, points, _without_floor(fit, signed, noise, coils))
    return fit, noise


def with_polarity(basis: Basis, points: NDArray, moduli: NDArray) -> NDArray:
    """Return `moduli`, (voxel, image), negated before the null of an inversion recovery."""
    axis = next((i for i, axis in enumerate(basis.axes) if axis.kernel == "ir"), None)
    if axis is None:
        return moduli
    indices = list(np.unravel_index(points, basis.shape))
    column = indices.pop(axis)
    curve = np.unique(np.stack([0 * column, *indices]), axis=1, return_inverse=True)[1].ravel()
    sampled = np.zeros((curve.max() + 1, basis.shape[axis]), bool)
    sampled[curve, column] = True
    curves = np.zeros((len(moduli), *sampled.shape))
    curves[:, curve, column] = moduli
    signs = np.sign(restore_polarity(curves, basis.axes[axis].values, sampled))[:, curve, column]
    return _resigned(basis, points, moduli, signs)


def from_moduli(
    fit: SeriesFit, points: NDArray, moduli: NDArray, noise: float, coils: int
) -> NDArray:
    """Return signed samples with Gaussian noise for `moduli`, (voxel, image).

    `noise` is that of the real part of one of the `coils` in the root sum of squares.
    """
    return _without_floor(fit, with_polarity(fit.basis, points, moduli), noise, coils)


def _without_floor(fit: SeriesFit, signed: NDArray, noise: float, coils: int) -> NDArray:
    signs, moduli = np.sign(signed), np.abs(signed)
    # The floor is taken off in the power first, where it is a constant.
    power = moduli**2 - 2 * coils * noise**2
    level = signs * fit.smooth(signs * np.sign(power) * np.sqrt(np.abs(power)))
    return signs * rician_to_gaussian(moduli, noise, signal=level, coils=coils)


def _resigned(basis: Basis, points: NDArray, moduli: NDArray, signs: NDArray) -> NDArray:
    """Let the other curves outvote one with too few samples to place its null."""
    stiff = basis.leading(max(2, min(int(np.sum(basis.strengths > 0.01)), len(points) // 4)))
    fit = SeriesFit.build(stiff, points, 100.0)
    for _ in range(_ROUNDS if len(basis.axes) > 1 else 0):
        signs = np.where(fit.smooth(signs * moduli) < 0, -1, 1)
    return signs * moduli
