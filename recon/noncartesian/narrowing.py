"""A small subspace for one object, for dictionaries of too high a rank to solve for."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from recon.cores import even_parts, one_blas_thread, side_by_side
from recon.fingerprint.compression import CompressedDictionary
from recon.fingerprint.rows import norms, unit_rows
from recon.fingerprint.search import Search
from recon.noncartesian.series import Series

_VOXELS = 2048
_ROWS_AT_ONCE = 512  # Voxels, which stay in the processor's cache.
_MOST_LOST = 0.1  # Of the energy of any one voxel's atom.
_MOST_UNEXPLAINED = 0.01  # Of the scan's energy. Poor fits are reported from about 0.025.


@dataclass(frozen=True, eq=False)
class NarrowedDictionary(CompressedDictionary):
    """The atoms of `whole` as they look on `whole.basis @ change`."""

    whole: CompressedDictionary
    change: NDArray

    @cached_property
    def search(self) -> Search:
        """Atoms that lie outside the subspace leave only a trace in it, which must not win."""
        return lambda voxels: self.whole.search(voxels @ self.change.T)


def object_basis(dictionary: CompressedDictionary, images: NDArray, rank: int) -> NDArray:
    """Return (full rank, rank) orthonormal columns that span the atoms nearest to bright voxels.

    `images`, (y, x, full rank, 1), are gridded. Their aliasing scatters the matches about the true
    tissues, which gives the subspace the breadth that it needs.
    """
    voxels = images.reshape(-1, dictionary.rank)
    sizes = norms(voxels)
    bright = np.flatnonzero(sizes >= np.quantile(sizes, 0.95) / 4)
    drawn = voxels[np.random.default_rng(0).permutation(bright)[:_VOXELS]]
    return spanning_basis(dictionary.atoms[dictionary.search(drawn)], drawn, rank)


def spanning_basis(atoms: NDArray, voxels: NDArray, rank: int) -> NDArray:
    """Return the principal vectors, (full rank, rank), of (voxel, full rank) atoms as they fit."""
    fitted = unit_rows(atoms)
    fitted *= np.abs(np.vecdot(fitted, voxels))[:, None]
    return np.ascontiguousarray(np.linalg.eigh(fitted.T @ fitted.conj())[1][:, : -rank - 1 : -1])


def narrowed(
    dictionary: CompressedDictionary, change: NDArray, found: NDArray
) -> NarrowedDictionary | None:
    """Return the dictionary on `basis @ change`, if that holds every one of the atoms `found`."""
    used = unit_rows(dictionary.atoms[found])
    if norms(used @ change.conj()).min(initial=1) ** 2 < 1 - _MOST_LOST:
        return None
    basis, atoms = dictionary.basis @ change, dictionary.atoms @ change.conj()
    return NarrowedDictionary(
        dictionary.grid, basis, dictionary.singular_values, atoms, dictionary, change
    )


def explains(images: NDArray, gridded: NDArray, series: Series, noise: float) -> bool:
    """Whether the images that were solved for `gridded` leave little of the series but noise.

    Motion or a wrong schedule puts signal outside the subspace, where no match on it would see it.
    """
    energy, of_noise = series.energy(), series.noise_energy(noise)
    unexplained = energy - np.vdot(images, gridded).real - of_noise  # With the priors' cost.
    return bool(unexplained <= _MOST_UNEXPLAINED * (energy - of_noise))


def widened(images: NDArray, change: NDArray, series: Series, maps: NDArray) -> NDArray:
    """Return the images on the full basis, (y, x, full rank, 1), given those on `basis @ change`.

    The part outside the subspace is gridded from the residual, which is faint and aliases little.
    """
    residual = series.encoding(maps, change).residual(series.data, images)
    whole = series.encoding(maps).adjoint(residual)
    rest, solved = whole.reshape(-1, len(change)), images.reshape(-1, change.shape[1])

    def replace_subspace(rows: slice) -> None:
        rest[rows] += (solved[rows] - rest[rows] @ change.conj()) @ change.T

    with one_blas_thread():
        side_by_side(replace_subspace, even_parts(len(rest), _ROWS_AT_ONCE))
    return whole
