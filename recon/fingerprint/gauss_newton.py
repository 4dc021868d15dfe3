"""The compiled loop of `Refiner`. Signals are contiguous and complex64."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from recon.compiled import compiled, inner
from recon.compiled.lanes import PAIRS, aligned, load, load_part, store, times_i, total, zeros

_STEPS = 4
_ARRIVED, _RESTING, _BESIDE = 1e-3, 0.02, 1.5  # In grid steps.
_TINY = np.float32(1e-30)
_ATOM = 0  # A workspace's row; the slopes follow it, and the last is the voxel's residual.


class Lattice(NamedTuple):
    """A dictionary's grid, along the axes that are refined."""

    table: NDArray  # (cell,): the atom of each cell; -1 where there is none.
    sizes: NDArray  # (axis,): each at least 3.
    strides: NDArray  # (axis,): of cells.
    nodes: NDArray  # (axis, index): the coordinate in which atoms are quadratic.


@compiled
def refine(
    atoms: NDArray,
    lattice: Lattice,
    voxels: NDArray,
    cells: NDArray,
    positions: NDArray,
    fitted: NDArray,
    is_sure: NDArray,
) -> None:
    """Move each voxel's position, (voxel, axis) in grid steps, from that of its cell to the best.

    `fitted` arrives as the cells' atoms, and leaves as the signals at the new positions. A voxel
    is sure if it had all its neighbours, and the step that it would take next is slight, or
    under half of the grid's if it has stayed beside its cell.
    """
    axes, rank = positions.shape[1], voxels.shape[1]
    rows, width = (axes + 4) // 4 * 4, rank + -rank % PAIRS
    work = aligned((rows + 1) * width).reshape(rows + 1, width)
    weights, neighbours = np.zeros((3**axes, rows), np.float32), np.empty(3**axes, np.int64)
    first, trial, system = np.empty(axes), np.empty(axes), np.empty((axes, axes + 1))
    for v in range(len(voxels)):
        position, corner = positions[v], cells[v]
        for axis in range(axes):
            first[axis] = trial[axis] = position[axis]
            corner -= int(position[axis]) * lattice.strides[axis]
        for j in range(0, width, PAIRS):
            store(work, (_ATOM, j), load_part(fitted, (v, j)))
        least = _fit(work, voxels, v)[1]
        for step in range(_STEPS + 1):
            is_whole = _stencil(lattice, corner, trial, weights, neighbours)
            is_better, is_sure[v] = False, False
            if is_whole:
                _interpolate(atoms, weights, neighbours, work)
                density, misfit = _fit(work, voxels, v)
                is_better = misfit < least
                if is_better:
                    least = misfit
                    for axis in range(axes):
                        position[axis] = trial[axis]
                    for k in range(rank):
                        fitted[v, k] = work[_ATOM, k]
                _gauss_newton(work, density, system)
            elif step == 0:
                break
            has_overshot = not is_whole or (step > 0 and not is_better)
            moved = _advance(trial, position, system, lattice.sizes, is_whole, has_overshot)
            has_travelled = False
            for axis in range(axes):
                has_travelled |= abs(trial[axis] - first[axis]) > _BESIDE
            is_sure[v] = is_whole and moved < (_RESTING if has_travelled else 0.5)
            if moved <= _ARRIVED:
                break


@inner
def _advance(
    trial: NDArray,
    position: NDArray,
    system: NDArray,
    sizes: NDArray,
    has_step: bool,
    has_overshot: bool,
) -> float:
    """Take the step in the last column of `system`; return how far that is from `position`."""
    moved = 0.0
    for axis in range(len(trial)):
        at = trial[axis] + (min(max(system[axis, -1], -1.0), 1.0) if has_step else 0.0)
        at = (position[axis] + at) / 2 if has_overshot else at
        trial[axis] = min(max(at, 0.0), sizes[axis] - 1.0)
        moved = max(moved, abs(trial[axis] - position[axis]))
    return moved


@inner
def _stencil(
    lattice: Lattice, corner: int, trial: NDArray, weights: NDArray, neighbours: NDArray
) -> bool:
    """Find the 3^axes atoms about `trial`, and their weights in its signal and in each slope.

    Returns whether all those atoms exist.
    """
    count, neighbours[0] = 1, corner
    for row in range(len(trial) + 1):
        weights[0, row] = 1
    for axis in range(len(trial)):
        size, nodes = lattice.sizes[axis], lattice.nodes
        centre = min(max(int(np.rint(trial[axis])), 1), size - 2)
        below = min(max(int(trial[axis]), 0), size - 2)
        spacing = nodes[axis, below + 1] - nodes[axis, below]
        at = nodes[axis, below] + (trial[axis] - below) * spacing
        for side in range(2, -1, -1):  # Lagrange's polynomials. The first overwrites its source.
            own = nodes[axis, centre - 1 + side]
            one = nodes[axis, centre - 1 + (side + 1) % 3]
            other = nodes[axis, centre - 1 + (side + 2) % 3]
            scale = 1 / ((own - one) * (own - other))
            value = np.float32((at - one) * (at - other) * scale)
            slope = np.float32((2 * at - one - other) * scale * spacing)
            for n in range(count):
                cell = neighbours[n] + (centre - 1 + side) * lattice.strides[axis]
                neighbours[side * count + n] = cell
                for row in range(len(trial) + 1):
                    factor = slope if row == axis + 1 else value
                    weights[side * count + n, row] = weights[n, row] * factor
        count *= 3
    is_whole = True
    for n in range(count):
        neighbours[n] = lattice.table[neighbours[n]]
        is_whole &= neighbours[n] >= 0
    return is_whole


@inner
def _interpolate(atoms: NDArray, weights: NDArray, neighbours: NDArray, work: NDArray) -> None:
    for row in range(0, weights.shape[1], 4):
        for j in range(0, work.shape[1], PAIRS):
            a = b = c = d = zeros()
            for n in range(len(neighbours)):
                atom = load_part(atoms, (neighbours[n], j))
                a, b = a + weights[n, row] * atom, b + weights[n, row + 1] * atom
                c, d = c + weights[n, row + 2] * atom, d + weights[n, row + 3] * atom
            store(work, (row, j), a)
            store(work, (row + 1, j), b)
            store(work, (row + 2, j), c)
            store(work, (row + 3, j), d)


@inner
def _fit(work: NDArray, voxels: NDArray, voxel: int) -> tuple[np.complex64, np.float32]:
    """Leave the voxel's residual in the last row; return the atom's factor and the misfit."""
    last = len(work) - 1
    for j in range(0, work.shape[1], PAIRS):
        store(work, (last, j), load_part(voxels, (voxel, j)))
    density = _remove_atom(work, last, np.complex64(1))
    return density, _dot(work, last, last)


@inner
def _gauss_newton(work: NDArray, density: np.complex64, system: NDArray) -> None:
    """Leave the real step that best explains the residual in the last column of `system`."""
    axes, trace = len(system), 0.0
    for i in range(axes):
        _remove_atom(work, i + 1, density)
        system[i, axes] = _dot(work, i + 1, len(work) - 1)
        for j in range(i + 1):
            system[i, j] = system[j, i] = _dot(work, i + 1, j + 1)
        trace += system[i, i]
    for i in range(axes):
        system[i, i] += 1e-6 * trace + 1e-30
    for p in range(axes):
        for j in range(axes, p - 1, -1):
            system[p, j] /= system[p, p]
            for i in range(axes):
                system[i, j] -= system[i, p] * system[p, j] if i != p else 0.0


@inner
def _remove_atom(work: NDArray, row: int, factor: np.complex64) -> np.complex64:
    """Take the atom's part out of a row, multiply the rest by `factor`, and return that part."""
    energy = real = imaginary = zeros()
    for j in range(0, work.shape[1], PAIRS):
        atom, own = load(work, (_ATOM, j)), load(work, (row, j))
        energy, real = energy + atom * atom, real + atom * own
        imaginary += times_i(atom) * own
    size = max(total(energy), _TINY)
    part = np.complex64(complex(total(real) / size, total(imaginary) / size))
    for j in range(0, work.shape[1], PAIRS):
        store(work, (row, j), factor * (load(work, (row, j)) - part * load(work, (_ATOM, j))))
    return part


@inner
def _dot(work: NDArray, one: int, other: int) -> np.float32:
    """Return the real part of two rows' inner product."""
    sums = zeros()
    for j in range(0, work.shape[1], PAIRS):
        sums += load(work, (one, j)) * load(work, (other, j))
    return total(sums)
