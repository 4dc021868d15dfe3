"""The normal equations of each k-space line, added up readout by readout."""

import numpy as np
from numpy.typing import NDArray

from recon.cores import one_blas_thread
from recon.subspace.basis import Basis

_BLOCK = 1 << 21  # Samples that are handled at once in double precision.


class NormalSums:
    """For each line (bin, kz, ky): rhs = sum of v y and gram = sum of v v^T over its readouts.

    v is the basis at a readout's (τ1, τ2) and y its samples. Memory does not grow with the scan.
    """

    def __init__(self, basis: Basis, coils: int, shape: tuple[int, ...]) -> None:
        """`shape` is (bin, z, y, x)."""
        self._vectors, rank = basis.vectors, basis.rank
        # A line gets its row when it is first measured: a scan near metal measures few of them.
        self._rhs = np.zeros((0, rank, coils, shape[3]), np.complex64)
        self._rows = np.zeros(shape[:3], np.intp)
        self.measured = 0  # Lines.
        self.gram = np.zeros((*shape[:3], rank, rank))
        self.counts = np.zeros(shape[:3], np.int64)
        self.energy = np.zeros((coils, coils), complex)  # Sum of y y^H over every sample.
        self.visits = np.zeros(len(self._vectors), np.int64)  # Readouts at each (τ1, τ2).

    def grow(self, bins: int) -> None:
        """Make room for at least so many bins."""

        def padded(array: NDArray) -> NDArray:
            return np.pad(array, [(0, bins - len(array))] + [(0, 0)] * (array.ndim - 1))

        if bins > len(self.counts):
            self._rows, self.gram = padded(self._rows), padded(self.gram)
            self.counts = padded(self.counts)

    @one_blas_thread()
    def add(self, data: NDArray, points: NDArray, lines: tuple[NDArray, ...]) -> None:
        """Add readouts (readout, coil, x) at rows `points` of the basis and (bin, kz, ky)."""
        flat = np.ravel_multi_index(lines, self.counts.shape)
        order = np.argsort(flat, kind="stable")
        flat, rows = flat[order], self._vectors[points[order]]
        samples = np.ascontiguousarray(data[order], np.complex64)
        real, single = samples.reshape(len(data), -1).view(np.float32), rows.astype(np.float32)
        self._make_room(np.unique(flat[self.counts.ravel()[flat] == 0]))
        rhs = self._rhs.reshape(*self._rhs.shape[:2], -1).view(np.float32)
        places = self._rows.ravel()[flat]
        gram = self.gram.reshape(-1, *self.gram.shape[-2:])
        starts = np.flatnonzero(np.diff(flat, prepend=-1)).tolist()
        for start, end in zip(starts, [*starts[1:], len(flat)], strict=True):
            rhs[places[start]] += np.dot(single[start:end].T, real[start:end])
            gram[flat[start]] += np.dot(rows[start:end].T, rows[start:end])
        np.add.at(self.counts.reshape(-1), flat, 1)
        np.add.at(self.visits, points, 1)
        by_coil = samples.swapaxes(0, 1).astype(complex, order="C").reshape(len(self.energy), -1)
        self.energy += by_coil @ by_coil.conj().T

    def rhs(self) -> NDArray:
        """Return the right-hand sides (coil, coefficient, line, x) of the lines `counts > 0`."""
        rows, (_, rank, coils, width) = self._rows[self.counts > 0], self._rhs.shape
        rhs = np.empty((coils, rank, len(rows), width), np.complex64)
        for coil in range(coils):
            rhs[coil] = self._rhs[rows, :, coil].swapaxes(0, 1)
        return rhs

    @one_blas_thread()
    def residual(self) -> tuple[NDArray, int]:
        """Return the sum of r r^H, (coil, coil), that the best fit to each line leaves.

        Also returns its degrees of freedom, which are 0 if every line can be fitted exactly.
        """
        counts, rank = self.counts.ravel(), self.gram.shape[-1]
        rhs = self._rhs.reshape(len(self._rhs), rank, -1).view(np.float32)
        left, freedom = self.energy.copy(), int(counts.sum())
        sampled, step = np.flatnonzero(counts), max(1, _BLOCK // rhs[0].size)
        for start in range(0, len(sampled), step):
            lines = sampled[start : start + step]
            powers, directions = np.linalg.eigh(self.gram.reshape(-1, rank, rank)[lines])
            seen = powers > 1e-7 * powers[:, -1:]
            weights = seen / np.sqrt(np.where(seen, powers, 1))
            sums = rhs[self._rows.ravel()[lines]]
            fitted = ((directions * weights[:, None]).swapaxes(1, 2) @ sums).view(complex)
            by_coil = fitted.reshape(len(lines) * rank, len(left), -1).swapaxes(0, 1)
            by_coil = by_coil.reshape(len(left), -1)
            left -= by_coil @ by_coil.conj().T
            freedom -= int(seen.sum())
        return left, freedom * self._rhs.shape[-1]

    def _make_room(self, new_lines: NDArray) -> None:
        before, self.measured = self.measured, self.measured + len(new_lines)
        self._rows.reshape(-1)[new_lines] = np.arange(before, self.measured)
        if self.measured > len(self._rhs):
            size = min(4 * self.measured, self.counts.size)  # Untouched zeros take no memory.
            old, self._rhs = self._rhs, np.zeros((size, *self._rhs.shape[1:]), np.complex64)
            self._rhs[:before] = old[:before]
