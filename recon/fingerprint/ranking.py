"""The compiled loop of the group search."""

import numpy as np
from numpy.typing import NDArray

from recon.compiled import compiled
from recon.compiled.lanes import aligned
from recon.compiled.products import multiply

_ATOMS = 32  # Scored at once, so that their scores never leave the first-level cache.


@compiled
def best_few(atoms: NDArray, voxels: NDArray, out: NDArray) -> None:
    """Write the atoms with the largest |d^H x| to `out`, (voxel, few), the best first.

    `atoms` and `voxels` are rows of complex64.
    """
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
