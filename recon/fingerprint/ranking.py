"""The compiled loops of the group search. Atoms and voxels are rows of complex64."""

import numpy as np
from numpy.typing import NDArray

from recon.compiled import compiled, inner
from recon.compiled.lanes import PAIRS, aligned, load_part, store_part, total, zeros
from recon.compiled.products import multiply

_ATOMS = 32  # Scored at once, so that their scores never leave the first-level cache.
_TINY = np.float32(1e-30)


@compiled
def best_few(atoms: NDArray, voxels: NDArray, out: NDArray) -> None:
    """Write the atoms with the largest |d^H x| to `out`, (voxel, few), the best first."""
    count, few = out.shape
    columns = aligned(voxels.size).reshape(-1, count)
    for v in range(count):
        for k in range(len(columns)):
            columns[k, v] = voxels[v, k].conjugate()
    products = aligned(_ATOMS * count).reshape(_ATOMS, count)
    scores, floors = np.full((count, few), -1, np.float32), np.full(count, -1, np.float32)
    for first in range(0, len(atoms), _ATOMS):
        block = atoms[first : first + _ATOMS]
        multiply(block, columns, products)
        for n in range(len(block)):
            for v in range(count):
                score = products[n, v].real ** 2 + products[n, v].imag ** 2
                if score > floors[v]:
                    place = few - 1
                    while place and score > scores[v, place - 1]:
                        scores[v, place], out[v, place] = scores[v, place - 1], out[v, place - 1]
                        place -= 1
                    scores[v, place], out[v, place] = score, first + n
                    floors[v] = scores[v, few - 1]


@compiled
def best_members(
    atoms: NDArray, members: NDArray, voxels: NDArray, pairs: NDArray, best: NDArray, tops: NDArray
) -> None:
    """For each (voxel, group) of `pairs`, write the group's best atom and its |d^H x|^2 / |d|^2.

    `members`, (group, place), are atoms, then -1. It is quickest if pairs are sorted by group.
    """
    rank, most = atoms.shape[1], members.shape[1]
    block, gains = np.empty((most, rank), np.complex64), np.empty(most, np.float32)
    columns = aligned(rank * PAIRS).reshape(rank, PAIRS)
    products = aligned(most * PAIRS).reshape(most, PAIRS)
    columns.fill(0)
    first, group, size = 0, -1, 0
    while first < len(pairs):
        if pairs[first, 1] != group:
            group = pairs[first, 1]
            size = _gather(atoms, members[group], block, gains)
        count = 0
        while count < PAIRS and first + count < len(pairs) and pairs[first + count, 1] == group:
            for k in range(rank):
                columns[k, count] = voxels[pairs[first + count, 0], k].conjugate()
            count += 1
        multiply(block[:size], columns, products)
        for v in range(count):
            top, place = np.float32(-1), 0
            for n in range(size):
                score = gains[n] * (products[n, v].real ** 2 + products[n, v].imag ** 2)
                top, place = (score, n) if score > top else (top, place)
            best[first + v], tops[first + v] = members[group, place], top
        first += count


@inner
def _gather(atoms: NDArray, members: NDArray, block: NDArray, gains: NDArray) -> int:
    """Copy a group's atoms to `block` and their inverse energies to `gains`; return their count."""
    size = 0
    while size < len(members) and members[size] >= 0:
        energy = zeros()
        for k in range(0, atoms.shape[1], PAIRS):
            own = load_part(atoms, (members[size], k))
            store_part(block, (size, k), own)
            energy += own * own
        gains[size] = 1 / max(total(energy), _TINY)
        size += 1
    return size
