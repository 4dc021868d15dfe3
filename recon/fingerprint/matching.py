"""From each voxel's coefficients to its parameters."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from recon.cores import even_parts, side_by_side
from recon.errors import ReconError
from recon.fingerprint.compression import CompressedDictionary
from recon.fingerprint.refinement import Refiner, amplitudes
from recon.fingerprint.rows import norms, unit_rows
from recon.fingerprint.search import exhaustive_search

_CHUNK = 8192  # Voxels between two reports of progress.
_PART_VALUES = 1 << 16  # Of the voxels that a thread takes at once, and keeps in its cache.


@dataclass(frozen=True, eq=False)
class Matches:
    """Every array is (voxel,)."""

    atoms: NDArray  # The index of the best atom; after refinement, of the nearest.
    values: dict[str, NDArray]  # For each axis of the grid.
    density: NDArray  # M0, in the units of the voxels, with their phase.
    quality: NDArray  # |d^H x| / (|d| |x|), from 0 to 1.
    misfit: NDArray  # |x - M0 d|; in noise deviations if a covariance was given.


def match(
    dictionary: CompressedDictionary,
    voxels: NDArray,
    covariance: NDArray | None = None,
    *,
    fast: bool = True,
    refine: bool = True,
    guesses: NDArray | None = None,
) -> Generator[float, None, Matches]:
    """Yield the share of the voxels that is done, and return the least-squares atom of each.

    Args:
        voxels: Coefficients (voxel, rank) on the dictionary's basis, real or complex, of any scale.
        covariance: E[e e^H] of a voxel's error, (rank, rank). The fit is weighted by its inverse.
        guesses: (voxel,): the atom of a search on nearly the same data, or -1. A fast, refined
            match starts there, and searches only if that comes to no rest.
    """
    _check(dictionary, voxels)
    atoms, grid, noise = np.ascontiguousarray(dictionary.atoms), dictionary.grid, 1.0
    is_complex = np.iscomplexobj(voxels) or np.iscomplexobj(atoms)
    weights = None
    if covariance is not None:
        weights, noise = _whitening(covariance if np.iscomplexobj(atoms) else covariance.real)
    if weights is not None:
        dictionary = replace(dictionary, atoms=(atoms := atoms @ weights.astype(atoms.dtype)))
    search = dictionary.search if fast else exhaustive_search(unit_rows(atoms))
    refiner = Refiner(atoms, grid) if refine else None
    best = np.full(len(voxels), -1) if guesses is None or not (fast and refine) else guesses.copy()
    scaled = np.empty(voxels.shape, np.complex64 if is_complex else np.float32)
    positions, density = np.empty((len(best), len(grid.axes))), np.empty(len(best), np.complex64)
    (sizes, quality, misfit), is_sure = np.empty((3, len(best))), np.zeros(len(best), bool)

    def scale(rows: NDArray) -> None:
        own = voxels[rows]
        sizes[rows] = size = np.maximum(np.abs(own).max(axis=1), np.finfo(own.dtype).tiny)
        own *= (1 / size)[:, None]
        scaled[rows] = own if weights is None else own @ weights

    def settle(rows: NDArray) -> None:
        own, fitted = scaled[rows], atoms[best[rows]]
        if refiner:
            positions[rows], fitted, is_sure[rows] = refiner(own, best[rows])
        density[rows] = factors = amplitudes(own, fitted)
        quality[rows] = np.minimum(np.abs(factors) * norms(fitted) / norms(own), 1)
        misfit[rows] = norms(own - factors[:, None] * fitted)

    def in_parts(work: Callable[[NDArray], None], rows: NDArray) -> None:
        parts = even_parts(len(rows), max(1, _PART_VALUES // dictionary.rank))
        side_by_side(work, [rows[part] for part in parts])

    for chunk in even_parts(len(best), _CHUNK):
        in_parts(scale, rows := np.arange(chunk.start, chunk.stop))
        in_parts(settle, rows[best[rows] >= 0])
        if len(rows := rows[~is_sure[rows]]):
            best[rows] = search(scaled[rows])
            in_parts(settle, rows)
        yield chunk.stop / len(best)
    values = refiner.values(positions) if refiner else grid.values(best)
    best = refiner.nearest_atoms(positions) if refiner else best
    densities = (density if is_complex else density.real) * sizes
    return Matches(best, values, densities, quality, misfit * sizes / noise)


def _check(dictionary: CompressedDictionary, voxels: NDArray) -> None:
    if voxels.shape[1] != dictionary.rank:
        raise ReconError(
            f"The voxels have {voxels.shape[1]} coefficients, but the dictionary has rank "
            f"{dictionary.rank}. Project the data on the basis of that dictionary."
        )
    unknowns = [name for name, values in dictionary.grid.axes.items() if len(values) > 1]
    if dictionary.rank <= len(unknowns):
        raise ReconError(
            f"{dictionary.rank} coefficients cannot tell {', '.join(unknowns)} and the proton "
            f"density apart. Use a rank of {len(unknowns) + 1} at least, and as many frames."
        )
    if not np.isfinite(voxels).all():
        raise ReconError(
            "The coefficient images hold values that are not numbers, so they are not matched. "
            "Check the scan for corrupt readouts, and any settings that you changed."
        )


def _whitening(covariance: NDArray) -> tuple[NDArray | None, float]:
    """Return W, of norm 1, and the deviation of the white error of the rows `x @ W`.

    W is None if the error is white already.
    """
    variances, directions = np.linalg.eigh(covariance.astype(np.result_type(covariance, float)))
    if not variances[-1] > 0:
        return None, 1.0
    deviations = np.sqrt(np.maximum(variances, 1e-12 * variances[-1]))
    is_white = deviations[0] > (1 - 1e-9) * deviations[-1]
    weights = None if is_white else directions.conj() * (deviations[0] / deviations)
    return weights, float(deviations[0])
