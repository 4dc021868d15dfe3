"""The measured points of an experiment, whether they fill their grid or not."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from recon.errors import ReconError
from recon.relaxometry.compression import multiply_axes

_BLOCK = 8192  # Scattered points evaluated at once.


@dataclass(frozen=True)
class Samples:
    """Either a whole grid (`indices` is None), or a list of points on it, repeats allowed."""

    axes: tuple[NDArray, ...]  # The times (ms) or b-values of each axis.
    values: NDArray  # The grid, or (points,).
    indices: tuple[NDArray, ...] | None  # For each axis, (points,).

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in self.axes)

    @property
    def coverage(self) -> float:
        """Points for each cell of the grid."""
        return self.values.size / float(np.prod(self.shape, dtype=float))

    def with_values(self, values: NDArray) -> "Samples":
        return replace(self, values=values)

    def coordinates(self) -> list[NDArray]:
        """For each axis, its value at every point; each has the shape of `values`."""
        if self.indices is None:
            return list(np.meshgrid(*self.axes, indexing="ij", copy=False))
        return [axis[index] for axis, index in zip(self.axes, self.indices, strict=True)]

    def predict(self, spectrum: NDArray, kernels: Sequence[NDArray]) -> NDArray:
        """Return the signal of `spectrum` at the points; kernels are (axis_i, grid_i)."""
        if self.indices is None:
            return multiply_axes(spectrum, kernels)
        if self.coverage > 0.01:
            return multiply_axes(spectrum, kernels)[self.indices]
        signal = np.empty(len(self.values))
        for start in range(0, len(signal), _BLOCK):
            part = slice(start, start + _BLOCK)
            rows = [k[index[part]] for k, index in zip(kernels, self.indices, strict=True)]
            partial = np.tensordot(rows[0], spectrum, 1)
            for row in rows[1:]:
                partial = np.einsum("ni...,ni->n...", partial, row)
            signal[part] = partial
        return signal


def gather(signal: ArrayLike, axes: Sequence[ArrayLike]) -> Samples:
    """Accept a grid with its axes, or a list of values with their coordinates. NaN is a gap."""
    values = np.asarray(signal)
    values = values.astype(np.result_type(values, float), copy=False)
    coordinates = [np.asarray(axis, float) for axis in axes]
    shapes = [axis.shape for axis in coordinates]
    is_grid = shapes == [(length,) for length in values.shape]
    if not shapes or not (is_grid or all(shape == values.shape for shape in shapes)):
        raise ReconError(
            f"The signal has shape {values.shape} but its axes have {shapes}. Give one axis for "
            "each dimension of the signal, or for each axis one value a sample."
        )
    measured = np.isfinite(values)
    if np.isinf(values).any() or not (measured & (values != 0)).any():
        raise ReconError("The signal is empty, all zero or partly infinite. Check the export.")
    if is_grid:
        if measured.all():
            return Samples(tuple(coordinates), values, None)
        points = [axis[at] for axis, at in zip(coordinates, np.nonzero(measured), strict=True)]
    else:
        points = [axis[measured] for axis in coordinates]
    distinct, indices = zip(*(np.unique(axis, return_inverse=True) for axis in points), strict=True)
    samples = Samples(distinct, values[measured], indices)
    if samples.coverage != 1:
        return samples
    grid = np.full(samples.shape, np.nan, values.dtype)
    grid[indices] = samples.values
    return samples if np.isnan(grid).any() else Samples(distinct, grid, None)


def remove_phase(values: NDArray) -> tuple[NDArray, float]:
    """Return `values` turned onto the real axis, and the angle removed (radians, modulo pi).

    Squaring makes the inverted and the recovered part of a curve vote for the same angle.
    """
    if not np.iscomplexobj(values):
        return values, 0.0
    angle = float(np.angle(np.sum(values**2))) / 2
    return values * np.exp(-1j * angle), angle
