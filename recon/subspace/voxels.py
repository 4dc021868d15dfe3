"""A spectrum for every voxel, from its real coefficients and their covariance."""

import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from recon.relaxometry.alpha import choose_alpha
from recon.subspace.basis import Basis

# alpha = _PENALTY cells (noise / size)^2: the prior of a spectrum that fills part of the grid.
_PENALTY = 0.3
_SMALLEST_ALPHA = 1e-12  # Times |K|^2; the running Hessian holds no more digits.
_CHUNK_VALUES = 1 << 17
_RULE_VOXELS = 32
_FACTOR_GROUPS = 12


@dataclass(frozen=True, eq=False)
class Inverter:
    """The problem min |kernel f - weights c|^2 + alpha |f|^2, f >= 0, whose noise is 1."""

    grids: tuple[NDArray, ...]
    weights: NDArray  # (rank', rank).
    kernel: NDArray  # (rank', cell).

    @classmethod
    def build(
        cls,
        basis: Basis,
        covariance: NDArray,
        grids: Sequence[NDArray],
        *,
        inversion_factor: float | None,
    ) -> "Inverter":
        """`covariance` is that of a voxel's coefficients, scaled to keep its entries in range.

        Without an `inversion_factor`, the signal at equilibrium is subtracted from the first axis.
        """
        variances, directions = np.linalg.eigh(covariance)
        weights = directions.T / np.sqrt(np.maximum(variances, 1e-12 * variances[-1]))[:, None]
        if inversion_factor is None:
            weights = _without_equilibrium(basis, weights, grids)
        return cls(tuple(grids), weights, weights @ basis.kernel(grids, inversion_factor or 2.0))

    def alphas(self, data: NDArray, rule: str | float) -> NDArray:
        """Return a weight (n,) for weighted `data` (n, rank').

        "auto" goes by each row's signal-to-noise ratio. "s-curve" and "brd" give one value for
        all, from an even sample of the rows.
        """
        if rule == "auto":
            typical = np.mean(np.sum(self.kernel**2, axis=0))
            size = np.maximum(np.sum(data**2, axis=1), 1) / typical
            return _PENALTY * self.kernel.shape[1] / size
        sample = data[:: max(1, len(data) // _RULE_VOXELS)]
        return np.full(len(data), choose_alpha(self.kernel, sample, rule, noise=1.0))

    def solve(self, data: NDArray, alphas: NDArray) -> NDArray:
        """Return the spectra (n, cell) of weighted `data` (n, rank')."""
        from recon.subspace.newton import solve_rows

        kernel = np.ascontiguousarray(self.kernel, float)
        alphas = np.maximum(alphas, _SMALLEST_ALPHA * np.vdot(kernel, kernel))
        spectra = np.empty((len(data), kernel.shape[1]))
        solve_rows(kernel, np.ascontiguousarray(data, float), alphas, spectra)
        return spectra

    def solve_in_chunks(self, data: NDArray, alphas: NDArray) -> Iterator[tuple[slice, NDArray]]:
        """Yield (rows, their spectra) in order, using every core and bounded memory."""
        size, workers = max(1, _CHUNK_VALUES // self.kernel.shape[1]), _cores()
        chunks = [slice(start, start + size) for start in range(0, len(data), size)]
        with ThreadPoolExecutor(workers) as pool:
            for first in range(0, len(chunks), 8 * workers):
                group = chunks[first : first + 8 * workers]
                solved = pool.map(lambda rows: self.solve(data[rows], alphas[rows]), group)
                yield from zip(group, solved, strict=True)

    def misfits(self, data: NDArray, spectra: NDArray) -> NDArray:
        """Return the squared residual (n,) of each row."""
        return np.sum((spectra @ self.kernel.T - data) ** 2, axis=1)


def fit_inversion_factor(
    basis: Basis, covariance: NDArray, grids: Sequence[NDArray], coefficients: NDArray
) -> float:
    """Return the factor in [1, 2] that best explains `coefficients`, (voxel, rank).

    Like voxels are averaged into a few groups first, since noise alone favours a deep inversion.
    """
    from scipy.optimize import minimize_scalar

    means, sizes = _group_means(coefficients)
    ideal = Inverter.build(basis, covariance, grids, inversion_factor=2.0)
    saturated = ideal.weights @ basis.kernel(grids, 1.0)
    data = means @ ideal.weights.T * np.sqrt(sizes)[:, None]
    alphas = ideal.alphas(data, "auto")

    def cost(factor: float) -> float:
        kernel = saturated + (factor - 1) * (ideal.kernel - saturated)
        if sum(axis.kernel == "ir" for axis in basis.axes) > 1:
            kernel = ideal.weights @ basis.kernel(grids, factor)
        trial = Inverter(ideal.grids, ideal.weights, kernel)
        return float(trial.misfits(data, trial.solve(data, alphas)).sum())

    best = minimize_scalar(cost, bounds=(1, 2), options={"xatol": 2e-4})
    return 2.0 if cost(2.0) <= best.fun else float(best.x)


def _group_means(coefficients: NDArray) -> tuple[NDArray, NDArray]:
    """Average the voxels by quantile of the way in which their signals differ most."""
    unit = coefficients / np.linalg.norm(coefficients, axis=1, keepdims=True)
    centred = unit - unit.mean(axis=0)
    order = np.argsort(centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1])
    groups = np.array_split(order, min(_FACTOR_GROUPS, len(order)))
    means = np.array([coefficients[group].mean(axis=0) for group in groups])
    return means, np.array([len(group) for group in groups])


def _without_equilibrium(basis: Basis, weights: NDArray, grids: Sequence[NDArray]) -> NDArray:
    """Return weights that are blind to whatever does not change along the first axis."""
    others = [axis.span(grid) for axis, grid in zip(basis.axes[1:], grids[1:], strict=True)]
    steady = basis.project([np.ones((basis.shape[0], 1)), *others])
    directions, sizes, _ = np.linalg.svd(weights @ steady)
    return directions[:, np.sum(sizes > 1e-4 * sizes[0]) :].T @ weights


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
