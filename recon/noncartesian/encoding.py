"""A S, from singular images to the values of each arm, applied sample by sample."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from recon.cores import side_by_side
from recon.noncartesian.stacks import StackNufft
from recon.noncartesian.sums import Projection


class Encoding:
    """Images are (y, x, rank, 1), and data (coil, value), as `split_values` takes them."""

    def __init__(
        self, projection: Projection, weights: NDArray, transform: StackNufft, maps: NDArray
    ) -> None:
        """`weights`, W, are (sample,), and `maps`, S, are (y, x, 1, coil)."""
        self._projection, self._transform = projection, transform
        self._weights = weights.astype(np.float32)
        self._coils = np.ascontiguousarray(maps[:, :, 0].transpose(2, 0, 1), np.complex64)
        sizes = [(0, 0), *(values.shape[1:] for values in projection.values)]
        self._ends = np.cumsum(sizes, axis=0)

    def residual(self, data: NDArray, images: NDArray) -> NDArray:
        """Return data - A S images."""
        stack, residual = _stack(images), np.empty_like(data)

        def subtract(coil: int) -> None:
            samples, start = self._transform.forward(stack, self._coils[coil]), 0
            arms = np.split(samples, self._ends[1:-1, 1])
            for rows, own in zip(self._projection.rows, arms, strict=True):
                part = slice(start, start := start + len(rows) * len(own))
                np.subtract(data[coil, part], (rows @ own.T).ravel(), out=residual[coil, part])

        side_by_side(subtract, range(len(data)))
        return residual

    def adjoint(self, data: NDArray) -> NDArray:
        """Return S^H A^H W data."""
        from recon.compiled.lanes import PAIRS
        from recon.noncartesian.kernels import project_values

        basis = np.concatenate(self._projection.rows).conj()
        images = np.zeros((*self._transform.shape, basis.shape[1]), np.complex64)

        def grid(first: int) -> None:
            vectors = np.ascontiguousarray(basis[:, first : first + PAIRS], np.complex64)
            samples = np.empty((len(self._weights), vectors.shape[1]), np.complex64)
            for values, coil in zip(data, self._coils, strict=True):
                project_values(values, vectors, self._ends, samples)
                self._transform.add_adjoint(samples, self._weights, coil, images, first)

        side_by_side(grid, range(0, basis.shape[1], PAIRS))
        return images[..., None]

    def normal(self, images: NDArray) -> NDArray:
        """Return S^H A^H W A S images."""
        from recon.noncartesian.kernels import mix_samples

        stack, grams = _stack(images), self._transposed_grams

        def through(coil: NDArray) -> NDArray:
            samples, seen = self._transform.forward(stack, coil), np.zeros_like(stack)
            mix_samples(samples, grams, self._ends, mixed := np.empty_like(samples))
            self._transform.add_adjoint(mixed, self._weights, coil, seen)
            return seen

        total, *others = side_by_side(through, self._coils)
        for seen in others:
            total += seen
        return total[..., None]

    @cached_property
    def _transposed_grams(self) -> NDArray:
        return np.ascontiguousarray(self._projection.grams.mT, np.complex64)


def _stack(images: NDArray) -> NDArray:
    return np.ascontiguousarray(images[..., 0], np.complex64)
