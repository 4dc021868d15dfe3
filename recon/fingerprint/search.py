"""Ways to find, for each voxel x, the atom d with the largest |d^H x|.

Atoms are (atom, k) and voxels (voxel, k), in single precision. Unless a search says
otherwise, the atoms have unit length.
"""

import itertools
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from recon.cores import even_parts, side_by_side
from recon.fingerprint.grid import Grid, is_logarithmic
from recon.fingerprint.rows import norms, unit_rows

Search = Callable[[NDArray], NDArray]  # From voxels to the index of each one's atom.

_ATOMS, _VOXELS = 4096, 512  # In one matrix product.
_RANKED = 32  # Voxels that are compared with all groups at once, from the first-level cache.
_PAIRS = 1024  # Of a voxel and a group, for a thread at a time.
_GROUP_WIDTH = 6  # Grid points along each relaxation axis of a group.
_CANDIDATES = 24  # Groups that are searched for each voxel.
_MANY, _SHARED = 500, 32  # Voxels that repay a search for their principal directions, and those.
_MOST_OUTSIDE = 0.02  # Of a voxel's energy.


def best_of_blocks(blocks: Iterable[NDArray], voxels: NDArray) -> NDArray:
    """Return the best atom of each voxel among all `blocks` of atoms, numbered on from 0."""
    best, first = _Best(len(voxels)), 0
    for block in blocks:
        for start in range(0, len(voxels), _VOXELS):
            rows = np.arange(start, min(start + _VOXELS, len(voxels)))
            scores = _scores(voxels[rows], block)
            columns = scores.argmax(axis=1)
            best.offer(rows, first + columns, scores[rows - start, columns])
        first += len(block)
    return best.atoms


def exhaustive_search(atoms: NDArray) -> Search:
    """Compare each voxel with every atom."""
    blocks = np.split(atoms, range(_ATOMS, len(atoms), _ATOMS))
    return lambda voxels: best_of_blocks(blocks, voxels)


def fast_search(atoms: NDArray, grid: Grid) -> Search:
    """Search real atoms with a k-d tree, and complex ones group by group; of any length."""
    return _GroupSearch(atoms, grid) if np.iscomplexobj(atoms) else _tree_search(unit_rows(atoms))


def _tree_search(atoms: NDArray) -> Search:
    """Without its phase a voxel is a real vector, and the nearest atom or its negative is best."""
    from scipy.spatial import KDTree

    # The tree cuts along coordinates, so those should be the atoms' principal axes.
    axes = np.linalg.eigh((atoms.T @ atoms).astype(float))[1][:, ::-1].astype(np.float32)
    turned = atoms @ axes
    tree = KDTree(np.vstack([turned, -turned]), leafsize=16, balanced_tree=False)

    def search(voxels: NDArray) -> NDArray:
        if np.iscomplexobj(voxels):
            phase = np.angle(np.einsum("vk,vk->v", voxels, voxels)) / 2
            voxels = voxels.real * np.cos(phase)[:, None] + voxels.imag * np.sin(phase)[:, None]
        points = voxels @ axes
        points /= np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1e-30)
        return tree.query(points)[1] % len(atoms)

    return search


class _GroupSearch:
    """Coarse to fine: compare with the mean of each group, then with the atoms of the best groups.

    A group is a patch of neighbouring T1 and T2 at one off-resonance and B1. A mean can hide a
    good atom, so the groups that touch the best atom are searched too, until it stays the same.
    """

    def __init__(self, atoms: NDArray, grid: Grid) -> None:
        widths = [_GROUP_WIDTH if is_logarithmic(name) else 1 for name in grid.axes]
        patches = np.ravel_multi_index(tuple((grid.indices(slice(None)) // widths).T), grid.shape)
        self._atoms, self._grid = np.ascontiguousarray(atoms, np.complex64), grid
        groups = _by_value(patches)
        self._members = np.full((len(groups), max(map(len, groups))), -1)
        for row, members in zip(self._members, groups, strict=True):
            row[: len(members)] = members
        # In the grid's order, each mean would often beat the last, and need its place in a list.
        self._shuffle = np.random.default_rng(0).permutation(len(groups))
        means = [_mean_direction(unit_rows(atoms[groups[n]])) for n in self._shuffle]
        self._means = np.array(means, np.complex64)
        self._groups = np.full(grid.shape, -1, np.int32)  # Of each cell.
        self._groups.flat[grid.cells] = np.unique(patches, return_inverse=True)[1]
        self._around = np.array(
            list(itertools.product(*[(-w // 2, 0, -(-w // 2)) for w in widths]))
        )

    def __call__(self, voxels: NDArray) -> NDArray:
        """A pair of a voxel and a group is numbered `voxel * groups + group`."""
        voxels, groups = unit_rows(voxels.astype(np.complex64, copy=False)), len(self._means)
        best, firsts = _Best(len(voxels)), np.arange(len(voxels))[:, None] * groups
        pairs = searched = np.sort((firsts + self._candidates(voxels)).ravel())
        while len(pairs):
            self._score(voxels, pairs[np.argsort(pairs % groups, kind="stable")], best)
            active = _distinct(pairs // groups)
            touching = self._touching(best.atoms[active])
            pairs = _distinct((firsts[active] + touching)[touching >= 0])
            pairs = pairs[searched.take(searched.searchsorted(pairs), mode="clip") != pairs]
            searched = np.sort(np.concatenate([searched, pairs]))
        return best.atoms

    def _score(self, voxels: NDArray, numbers: NDArray, best: "_Best") -> None:
        from recon.fingerprint.ranking import best_members

        pairs = np.column_stack(divmod(numbers, len(self._means)))
        found, scores = np.empty(len(pairs), int), np.empty(len(pairs), np.float32)
        search = partial(best_members, self._atoms, self._members, voxels)
        parts = even_parts(len(pairs), _PAIRS)
        side_by_side(lambda part: search(pairs[part], found[part], scores[part]), parts)
        best.offer(pairs[:, 0], found, scores)

    def _candidates(self, rows: NDArray) -> NDArray:
        """Return the groups whose means fit each voxel of unit length best, (voxel, candidate)."""
        means = self._means
        if len(rows) < _MANY or rows.shape[1] < 2 * _SHARED:
            return self._shuffle[_ranked(means, rows)]
        # An object's voxels share a few directions. Those that lie along them are ranked on them.
        shared = np.linalg.eigh(rows.T @ rows.conj())[1][:, -_SHARED:].conj()
        short = rows @ shared
        is_typical = norms(short) ** 2 > 1 - _MOST_OUTSIDE
        ranked = np.empty((len(rows), min(_CANDIDATES, len(means))), int)
        ranked[is_typical] = _ranked(means @ shared, short[is_typical])
        ranked[~is_typical] = _ranked(means, rows[~is_typical])
        return self._shuffle[ranked]

    def _touching(self, atoms: NDArray) -> NDArray:
        """Return the groups (atom, any) within half a group's width; -1 for an empty cell."""
        cells = self._grid.indices(atoms)[:, None] + self._around
        return self._groups[tuple(cells.clip(0, np.array(self._grid.shape) - 1).T)].T


def _ranked(means: NDArray, voxels: NDArray) -> NDArray:
    from recon.fingerprint.ranking import best_few

    ranked = np.zeros((len(voxels), min(_CANDIDATES, len(means))), int)
    rows, parts = np.ascontiguousarray(voxels), even_parts(len(voxels), _RANKED)
    side_by_side(lambda part: best_few(means, rows[part], ranked[part]), parts)
    return ranked


class _Best:
    """The best atom so far of each voxel."""

    def __init__(self, voxels: int) -> None:
        self.atoms, self._scores = np.zeros(voxels, int), np.full(voxels, -1, np.float32)

    def offer(self, rows: NDArray, atoms: NDArray, scores: NDArray) -> None:
        """All are (offer,). A row may have several."""
        before = self._scores[rows]
        np.maximum.at(self._scores, rows, scores)
        wins = (scores > before) & (scores == self._scores[rows])
        self.atoms[rows[wins]] = atoms[wins]


def _scores(voxels: NDArray, atoms: NDArray) -> NDArray:
    """Return (voxel, atom) values that rise with |d^H x|."""
    if np.iscomplexobj(atoms) or not np.iscomplexobj(voxels):
        return np.abs(voxels.conj() @ atoms.T)
    # Two real products take half the work of one complex product.
    parts = np.vstack([voxels.real, voxels.imag]) @ atoms.T
    parts *= parts
    return parts[: len(voxels)] + parts[len(voxels) :]


def _mean_direction(atoms: NDArray) -> NDArray:
    """Return the unit mean of atoms whose phases are first made alike."""
    mean = np.sign(atoms.conj() @ atoms[len(atoms) // 2]) @ atoms
    return mean / max(float(np.linalg.norm(mean)), 1e-30)


def _distinct(labels: NDArray) -> NDArray:
    """As `np.unique`, whose hashing is ten times slower on these."""
    ordered = np.sort(labels)
    return ordered[np.diff(ordered, prepend=-1) > 0]


def _by_value(labels: NDArray) -> list[NDArray]:
    """Return the places at which each label stands, in rising order of labels."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.unique(labels[order], return_index=True)[1][1:])
