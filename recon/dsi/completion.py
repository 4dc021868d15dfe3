"""Completes q-space by any of the four methods, with their settings chosen from the data."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from recon.dsi import controls, linear
from recon.dsi.lattice import Grid
from recon.dsi.linear import Prior, Sampling
from recon.errors import ReconError
from recon.solvers import last

Method = Literal["tikhonov", "pca", "focuss", "wavelet_tv"]
CLOSED_FORMS = ("tikhonov", "pca")
_PROBES = 2000  # Voxels from which the noise is found.


@dataclass(frozen=True, eq=False)
class Completion:
    """The way from one pattern of samples to all of q-space."""

    method: Method
    grid: Grid
    prior: Prior
    sampling: Sampling
    matrix: NDArray  # (pair, sample). For the controls it is Tikhonov's, which serves in air.
    choice: dict[str, float]  # The weight or rank behind the matrix.
    noise: float  # As a share of the signal at b = 0.
    deviation: float  # The same, in the units of the images.
    misfit: float  # The error of predicting each sample from the others, over the samples' norm.

    @classmethod
    def tuned(
        cls,
        method: Method,
        grid: Grid,
        prior: Prior,
        sampling: Sampling,
        probes: NDArray,
        *,
        weight: float | None = None,
        rank: int | None = None,
    ) -> "Completion":
        """Return the completion that suits `probes`: (voxel, sample), as from `bright_voxels`."""
        noise, errors = linear.measure_noise(prior, sampling, probes)
        choice: dict[str, float]
        if method == "pca":
            rank = rank or linear.best_rank(prior, sampling, noise)
            matrix, choice = linear.pca_matrix(prior, sampling, rank), {"rank": rank}
        else:
            weight = weight or linear.best_weight(prior, sampling, noise)
            matrix, choice = linear.tikhonov_matrix(prior, sampling, weight), {"weight": weight}
        deviation = 1.4826 * float(np.median(np.abs(errors)))
        misfit = float(np.sqrt(np.sum(errors**2) / np.sum(probes**2 * sampling.counts)))
        matrix = matrix.astype(np.float32)
        return cls(method, grid, prior, sampling, matrix, choice, noise, deviation, misfit)

    def __call__(self, samples: NDArray) -> NDArray:
        """Return (voxel, pair) for (voxel, sample) signals. The controls need b = 0 above 0."""
        if self.method in CLOSED_FORMS:
            return self.closed_form(samples)
        signals = samples / samples[:, :1]
        if self.method == "focuss":
            estimates = controls.focuss(self.prior.dictionary, self.sampling, signals, self.noise)
            return samples[:, :1] * last(estimates, controls.FOCUSS_STEPS)
        estimates = controls.wavelet_tv(self.grid, self.sampling, signals)
        return samples[:, :1] * last(estimates, controls.WAVELET_TV_STEPS)

    def closed_form(self, samples: NDArray) -> NDArray:
        """Return (voxel, pair), laid out so that each pair's image is contiguous."""
        return (self.matrix @ samples.T).T

    def expected_error(self) -> float:
        """Return the relative RMSE of the closed form on the training voxels, at this noise."""
        return linear.expected_error(self.matrix, self.prior, self.sampling, self.noise)


def attenuation(samples: NDArray) -> NDArray:
    """Return how far (voxel, sample) signals fall from b = 0: about 0 in air, at any floor."""
    return samples[:, 0] - samples[:, 1:].mean(axis=1)


def bright_voxels(samples: NDArray, count: int = _PROBES) -> NDArray:
    """Return at most `count` rows of (voxel, sample) signals that are surely tissue."""
    falls = attenuation(samples)
    if not (falls > 0.2 * np.abs(samples[:, 0])).any() or falls.mean() <= 0:
        raise ReconError(
            "The signal does not fall from b = 0 to the diffusion-weighted volumes. Check that the "
            "b-values are in the order of the volumes, and that all volumes have one scale."
        )
    # Fluid can be several times brighter than white matter.
    rows = np.flatnonzero(falls > 0.2 * np.percentile(falls[falls > 0], 99.5))
    return samples[rows[:: -(-len(rows) // count)]].astype(float)
