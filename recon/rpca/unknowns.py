"""The few mixtures of (τ1, τ2) coefficients that the solver works on.

An object has far fewer kinds of signal than the kernels allow, and a thin scan cannot determine
them all. The lines give a first set of mixtures. Those are off by a per cent or so, which would
bias a spectrum, so they are replaced by the signals of pools fitted to a coarse image.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from recon.rpca.finishing import Finish
from recon.rpca.lines import Lines
from recon.subspace.basis import Basis
from recon.subspace.experiment import Axis
from recon.subspace.fitting import learn_prior
from recon.subspace.groups import Groups
from recon.subspace.voxels import Inverter, fit_inversion_factor

_FIRST_RANK = 8
_RANKS = (8, 12)
_NEEDED = 0.003  # A mixture this large, against the first, is kept.
_UNSEEN = 1e-4  # The kernels' share of the variance: room for tissue that the fit misses.
_FITTED_VOXELS = 600
_CELLS, _ATOMS = 600, 6400  # Of the grids for spectra, and for single pools.
_FIT_NOISE = 0.01  # Of a voxel's signal.
_DIM = 0.3  # Of the bright voxels. Dimmer ones are mostly ringing.


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The solver's unknowns u: a voxel's coefficients in `basis` are `matrix @ u`."""

    basis: Basis
    directions: NDArray  # (coefficient, unknown), with orthonormal columns.
    deviations: NDArray  # (unknown,): how large the object's signal is along each; the first is 1.

    @property
    def sizes(self) -> NDArray:
        """A unit of each unknown. Smaller ones are regularised more.

        That of the first is a signal with a root mean square of 1 over (τ1, τ2).
        """
        return np.sqrt(len(self.basis.vectors) * self.deviations)

    @property
    def matrix(self) -> NDArray:
        return self.directions * self.sizes

    def own_basis(self) -> Basis:
        """Return the basis in which the coefficients are `sizes * u`."""
        vectors = self.basis.vectors @ self.directions
        return replace(self.basis, vectors=vectors, strengths=self.deviations)

    def finish(self, lines: Lines, *, homodyne: bool = False) -> Finish:
        gauge = self.matrix.T @ self.basis.gauge()
        return Finish(lines.covered, homodyne, np.diag(self.sizes**2), gauge)

    @classmethod
    def of_lines(cls, lines: Lines, basis: Basis, noise: float) -> Self:
        """Return the mixtures that the lines, with this noise in a sample, have in common."""
        rhs = lines.rhs.transpose(0, 2, 1, 3).reshape(len(lines.rhs), basis.rank, -1) / noise
        return cls._leading(basis, learn_prior(lines.gram, rhs, basis.strengths).shape, _FIRST_RANK)

    def of_pools(self, signal: NDArray, rank: int | None) -> Self:
        """Return the mixtures that span non-negative fits to images (unknown, z, y, x)."""
        voxels = signal.reshape(len(signal), -1).T * self.sizes
        norms = np.linalg.norm(voxels, axis=1)
        bright = np.flatnonzero(norms > _DIM * np.quantile(norms, 0.98))
        if not len(bright):
            return self
        chosen = np.random.default_rng(0).permutation(bright)[:_FITTED_VOXELS]
        fitted = self._fitted(voxels[chosen] / (_FIT_NOISE * norms[chosen, None]))
        shape = fitted.T @ fitted / (np.sum(fitted**2) or 1)
        return self._leading(self.basis, shape + _UNSEEN * np.diag(self.basis.strengths**2), rank)

    def _fitted(self, voxels: NDArray) -> NDArray:
        """Return the whole basis's coefficients of two fits to each voxel, whose noise is 1.

        A spectrum is broader than the truth and a single pool narrower, so together they span it.
        """
        own, axes, unit = self.own_basis(), self.basis.axes, np.eye(voxels.shape[1])
        grids = _grids(axes, _CELLS)
        factor = 2.0
        if any(axis.kernel == "ir" for axis in axes):
            factor = fit_inversion_factor(own, unit, grids, Groups.alike(voxels))
        inverter = Inverter.build(own, unit, grids, inversion_factor=factor)
        data = voxels @ inverter.weights.T
        spectra = inverter.solve(data, inverter.alphas(data, "auto"))
        pools = self.basis.kernel(_grids(axes, _ATOMS), factor).T
        seen = pools @ self.directions
        norms = np.maximum(np.linalg.norm(seen, axis=1, keepdims=True), 1e-12)
        best = (voxels @ (seen / norms).T).argmax(axis=1)
        single = (pools / np.maximum(np.linalg.norm(pools, axis=1, keepdims=True), 1e-12))[best]
        return np.vstack([spectra @ self.basis.kernel(grids, factor).T, single / _FIT_NOISE])

    @classmethod
    def _leading(cls, basis: Basis, shape: NDArray, rank: int | None) -> Self:
        variances, directions = np.linalg.eigh(shape)
        deviations = np.sqrt(np.maximum(variances[::-1] / variances[-1], 1e-12))
        rank = rank or int(np.clip(np.sum(deviations > _NEEDED), *_RANKS))
        return cls(basis, directions[:, ::-1][:, :rank], deviations[:rank])


def _grids(axes: tuple[Axis, ...], cells: int) -> list[NDArray]:
    return [axis.grid(min(80, math.ceil(cells ** (1 / len(axes))))) for axis in axes]
