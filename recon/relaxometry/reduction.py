"""From thousands of samples to a least-squares problem of about a hundred numbers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from recon.relaxometry.completion import complete_weighted
from recon.relaxometry.compression import Compression, tolerance_for_noise
from recon.relaxometry.samples import Samples

_MOST_COEFFICIENTS = 1500  # The Gram matrix of more takes seconds to factorise.
_SPARE_SAMPLES = 6  # Fewer degrees of freedom than this say too little about the noise.
# Of the inversion's weight, the share that is spread over the whole completed grid. The rest
# stays on the measured points, since what completion fills in is a guess.
_FILLED_WEIGHT = 0.1


@dataclass(frozen=True)
class Problem:
    """|samples - fit|^2 / coverage = |mixing @ coefficients - data|^2 + floor.

    Dividing by the coverage makes alpha mean the same for a subset as for the whole grid.
    """

    compression: Compression
    mixing: NDArray  # (rank, size)
    data: NDArray  # (rank,)
    floor: float

    def kernel(self, kernels: Sequence[NDArray] | None = None) -> NDArray:
        """Return (rank, cells), for the compression's own kernels or others on the same bases."""
        factors = [kernel.T for kernel in kernels or self.compression.kernels]
        # Newton's method picks out columns, so they are stored whole.
        columns = self.mixing.T
        for done, factor in enumerate(factors):
            cells = math.prod(map(len, factors[:done]))
            columns = factor @ columns.reshape(cells, factor.shape[1], -1)
        return columns.reshape(-1, len(self.mixing)).T


class Projection:
    """Real samples, seen through the singular vectors above `tolerance`."""

    def __init__(self, samples: Samples, compression: Compression, tolerance: float) -> None:
        while math.prod((kept := compression.truncated(tolerance)).ranks) > _MOST_COEFFICIENTS:
            tolerance *= 1.5
        self.samples, self.tolerance, self.compression = samples, tolerance, kept
        self.energy = float(np.vdot(samples.values, samples.values))
        self.gram: NDArray | None = None  # The identity, for a whole grid.
        if samples.indices is None:
            self.rhs = self.compression.project(samples.values)
        else:
            self.gram, self.rhs = self.compression.normal_equations(samples.indices, samples.values)

    @cached_property
    def direct(self) -> Problem:
        """The fit to the sampled points themselves."""
        if self.gram is not None:
            return self._whitened(self.gram, self.rhs, self.energy)
        strengths = self.compression.strengths
        kept = strengths >= self.tolerance * strengths.max()
        data = self.rhs[kept]
        floor = max(self.energy - data @ data, 0)
        return Problem(self.compression, np.eye(len(kept))[kept], data, floor)

    def completed(self, noise: float) -> Problem:
        """The fit to the compressed matrix that completion recovers, and to the samples."""
        if self.gram is None:
            return self.direct
        ranks, strengths = self.compression.ranks, self.compression.strengths
        coefficients = complete_weighted(self.gram, self.rhs, ranks, strengths, noise=noise)
        misfit = self.energy - coefficients @ (2 * self.rhs - self.gram @ coefficients)
        measured, filled = 1 - _FILLED_WEIGHT, _FILLED_WEIGHT * self.samples.coverage
        return self._whitened(
            measured * self.gram + filled * np.eye(len(coefficients)),
            measured * self.rhs + filled * coefficients,
            measured * self.energy + filled * coefficients @ coefficients + _FILLED_WEIGHT * misfit,
        )

    @property
    def noise(self) -> float | None:
        """The deviation of what no sum of exponentials explains; None if too few samples."""
        spare = self.samples.values.size - len(self.direct.data)
        if spare < _SPARE_SAMPLES:
            return None
        return float(np.sqrt(self.direct.floor * self.samples.coverage / spare))

    def _whitened(self, gram: NDArray, rhs: NDArray, energy: float) -> Problem:
        """Rewrite the misfit x.gram.x - 2 x.rhs + energy as a short sum of squares."""
        strengths, root = self.compression.strengths, np.sqrt(self.samples.coverage)
        powers, vectors = np.linalg.eigh(gram * np.outer(strengths, strengths))
        kept = powers > max(self.tolerance**2, 1e-14) * powers[-1]
        singular, vectors = np.sqrt(powers[kept]), vectors[:, kept].T
        data = vectors @ (strengths * rhs) / singular
        mixing = singular[:, None] * vectors / strengths
        floor = max(energy - data @ data, 0) / root**2
        return Problem(self.compression, mixing / root, data / root, floor)


def project_above_noise(
    samples: Samples, compression: Compression, noise: float | None
) -> tuple[Projection, float | None]:
    """Choose the rank from the data; returns the projection and the noise, if it can be told.

    The rank grows until what is left out is noise.
    """
    norm = float(np.linalg.norm(samples.values))
    if noise is not None:
        return Projection(samples, compression, tolerance_for_noise(norm, noise)), noise
    tolerance = 1e-2
    while True:
        projection = Projection(samples, compression, tolerance)
        if projection.noise is None:
            return Projection(samples, compression, min(tolerance, 1e-4)), None
        needed = tolerance_for_noise(norm, projection.noise)
        if needed >= tolerance:
            return projection, projection.noise
        tolerance = max(needed / 2, 1e-7)
