"""A spectrum for every voxel, from its real coefficients and their covariance."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from numpy.typing import NDArray

from recon.executor import current_executor
from recon.relaxometry.alpha import choose_alpha
from recon.solvers import golden_section, last
from recon.subspace.basis import Basis
from recon.subspace.groups import MOST_AVERAGED, Groups

# alpha = _PENALTY cells (noise / size)^2: the prior of a spectrum that fills part of the grid.
_PENALTY = 0.1
_SMALLEST_ALPHA = 1e-12  # Times |K|^2; the running Hessian holds no more digits.
_CHUNK_VALUES = 1 << 17
_RULE_VOXELS = 32
_FACTOR_STEPS = 19  # They leave the inversion factor within 1e-4.
_VISIBILITY = 2.0
_BLUR = 1 / 32  # Of an axis: how far a voxel's pool may lie from that of its group.
_ELSEWHERE = 0.001  # The prior variance of a cell that no group uses, against the fullest.


@dataclass(frozen=True, eq=False)
class Inverter:
    """The problem min |kernel f - weights c|^2 + alpha |f / prior|^2, f >= 0, whose noise is 1."""

    grids: tuple[NDArray, ...]
    weights: NDArray  # (rank', rank).
    kernel: NDArray  # (rank', cell).
    prior: NDArray  # (cell,): how large each cell may well be; its root mean square is 1.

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
        kernel = weights @ basis.kernel(grids, inversion_factor or 2.0)
        # Noise can only add to a cell, and adds most to one that the samples hardly see.
        # Left free, such cells would pull every geometric mean towards them.
        pairs = zip(basis.axes, grids, strict=True)
        visible = reduce(np.kron, [axis.visibility(grid) for axis, grid in pairs])
        return cls(tuple(grids), weights, kernel, _unit_rms(visible**_VISIBILITY))

    def guided(self, groups: Groups) -> "Inverter":
        """Return the problem with a prior that favours the pools of the groups' mean signals."""
        from scipy.ndimage import gaussian_filter

        data = groups.data(self.weights)
        spectra = self.solve(data, self.alphas(data, "auto"))
        shares = spectra / np.maximum(spectra.sum(axis=1, keepdims=True), 1e-300)
        shape = np.array([len(grid) for grid in self.grids])
        pools = gaussian_filter((groups.sizes @ shares).reshape(shape), _BLUR * shape).ravel()
        emphasis = np.sqrt(pools / (pools.max() or 1) + _ELSEWHERE)
        return replace(self, prior=_unit_rms(self.prior * emphasis))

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
        return np.full(len(data), choose_alpha(self.kernel * self.prior, sample, rule, noise=1.0))

    def solve(self, data: NDArray, alphas: NDArray) -> NDArray:
        """Return the spectra (n, cell) of weighted `data` (n, rank')."""
        from recon.subspace.newton import solve_rows

        directions, rotated = self.principal
        return solve_rows(rotated, data @ directions, self.usable(alphas)) * self.prior

    def solve_mean(self, voxels: NDArray, rule: str | float) -> NDArray:
        """Return the spectrum, shaped like the grids, of the mean of (voxel, rank) coefficients."""
        gain = min(len(voxels), MOST_AVERAGED) ** 0.5
        data = gain * voxels.mean(axis=0, keepdims=True) @ self.weights.T
        return self.solve(data, self.alphas(data, rule)).reshape(*map(len, self.grids)) / gain

    def usable(self, alphas: NDArray) -> NDArray:
        """Return `alphas`, raised to the least that the solver's precision allows."""
        strongest = self.principal[1][0]
        return np.maximum(alphas, _SMALLEST_ALPHA * np.vdot(strongest, strongest))

    def solve_in_chunks(self, data: NDArray, alphas: NDArray) -> Iterator[tuple[slice, NDArray]]:
        """Yield (rows, their spectra) in order, on the current executor, in bounded memory."""
        size = max(1, _CHUNK_VALUES // self.kernel.shape[1])
        chunks = [slice(start, start + size) for start in range(0, len(data), size)]
        tasks = ((data[rows], alphas[rows]) for rows in chunks)
        solved = current_executor().map(_invert_voxels, self, tasks)
        yield from zip(chunks, solved, strict=True)

    @cached_property
    def principal(self) -> tuple[NDArray, NDArray]:
        """The weighted kernel's left singular vectors, and its rows along those."""
        weighted = self.kernel * self.prior
        directions = np.linalg.eigh(weighted @ weighted.T)[1][:, ::-1].copy()
        return directions, directions.T @ weighted

    def misfits(self, data: NDArray, spectra: NDArray) -> NDArray:
        """Return the squared residual (n,) of each row."""
        return np.sum((spectra @ self.kernel.T - data) ** 2, axis=1)


def fit_inversion_factor(
    basis: Basis, covariance: NDArray, grids: Sequence[NDArray], groups: Groups
) -> float:
    """Return the factor in [1, 2] that best explains the groups' mean signals."""
    ideal = Inverter.build(basis, covariance, grids, inversion_factor=2.0)
    saturated = ideal.weights @ basis.kernel(grids, 1.0)
    data = groups.data(ideal.weights)
    alphas = ideal.alphas(data, "auto")

    def cost(factor: float) -> float:
        kernel = saturated + (factor - 1) * (ideal.kernel - saturated)
        if sum(axis.kernel == "ir" for axis in basis.axes) > 1:
            kernel = ideal.weights @ basis.kernel(grids, factor)
        trial = replace(ideal, kernel=kernel)
        return float(trial.misfits(data, trial.solve(data, alphas)).sum())

    best = last(golden_section(cost, 1.0, 2.0), _FACTOR_STEPS)
    return 2.0 if cost(2.0) <= cost(best) else best


def _invert_voxels(inverter: Inverter, task: tuple[NDArray, NDArray]) -> NDArray:
    return inverter.solve(*task)


def _unit_rms(values: NDArray) -> NDArray:
    return values / np.sqrt(np.mean(values**2))


def _without_equilibrium(basis: Basis, weights: NDArray, grids: Sequence[NDArray]) -> NDArray:
    """Return weights that are blind to whatever does not change along the first axis."""
    others = [axis.span(grid) for axis, grid in zip(basis.axes[1:], grids[1:], strict=True)]
    steady = basis.project([np.ones((basis.shape[0], 1)), *others])
    directions, sizes, _ = np.linalg.svd(weights @ steady)
    return directions[:, np.sum(sizes > 1e-4 * sizes[0]) :].T @ weights
