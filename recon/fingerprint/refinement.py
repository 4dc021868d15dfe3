"""Parameters between a dictionary's grid points, by Gauss-Newton steps on interpolated atoms."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from recon.fingerprint.grid import Grid, is_logarithmic


class Refined(NamedTuple):
    positions: NDArray  # (voxel, axis), in grid steps.
    signals: NDArray  # (voxel, k): the interpolated atom there.
    is_sure: NDArray  # (voxel,): whether it came to rest, rather than ran out of steps or atoms.


class Refiner:
    """Fits rho d(p) to each voxel, with d quadratic along each axis through the nearest 3^n atoms.

    It is quadratic in log T1 and log T2. An axis with fewer than 3 values keeps its matched one,
    and a voxel goes no further once one of those atoms is missing, as beside the line T2 = T1.
    """

    def __init__(self, atoms: NDArray, grid: Grid) -> None:
        """`atoms` is (atom, k), for M0 = 1."""
        from recon.fingerprint.gauss_newton import Lattice

        self._atoms, self._grid = np.ascontiguousarray(atoms, np.complex64), grid
        self._table, sizes = grid.table, np.array(grid.shape)
        self._free = np.flatnonzero(sizes >= 3)
        self._nodes = [np.log(v) if is_logarithmic(name) else v for name, v in grid.axes.items()]
        strides = np.array(self._table.strides) // self._table.itemsize
        nodes = np.array([np.resize(own, sizes.max()) for own in self._nodes], float)
        along_free = (part[self._free] for part in (sizes, strides, nodes))
        self._lattice = Lattice(self._table.ravel(), *along_free)

    def __call__(self, voxels: NDArray, best: NDArray) -> Refined:
        """`voxels` is (voxel, k), and each starts at its atom in `best`. No fit gets worse."""
        from recon.fingerprint.gauss_newton import refine

        positions, signals = self._grid.indices(best).astype(float), self._atoms[best]
        free, is_sure = np.ascontiguousarray(positions[:, self._free]), np.zeros(len(best), bool)
        voxels, cells = np.ascontiguousarray(voxels, np.complex64), self._grid.cells[best]
        refine(self._atoms, self._lattice, voxels, cells, free, signals, is_sure)
        positions[:, self._free] = free
        return Refined(positions, signals, is_sure)

    def nearest_atoms(self, positions: NDArray) -> NDArray:
        return self._table[tuple(np.rint(positions).astype(int).T)].astype(int)

    def values(self, positions: NDArray) -> dict[str, NDArray]:
        """Return each quantity, (voxel,)."""
        values = {}
        for name, nodes, along in zip(self._grid.axes, self._nodes, positions.T, strict=True):
            coordinate = np.interp(along, np.arange(len(nodes)), nodes)
            values[name] = np.exp(coordinate) if is_logarithmic(name) else coordinate
        return values


def amplitudes(voxels: NDArray, atoms: NDArray) -> NDArray:
    """Return the least-squares factor (...,) of each atom (..., k) in its voxel."""
    energy = np.maximum(np.vecdot(atoms, atoms).real, np.float32(1e-30))
    return np.vecdot(atoms, voxels) / energy
