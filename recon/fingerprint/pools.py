"""The dictionary of single pools for a scan with relaxation axes, such as TI and TE."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from recon.errors import ReconError
from recon.fingerprint.compression import CompressedDictionary
from recon.fingerprint.grid import Grid
from recon.subspace.basis import Basis
from recon.subspace.experiment import quantity_names
from recon.subspace.groups import Groups
from recon.subspace.voxels import fit_inversion_factor

_MOST_ATOMS = 250_000  # With more than two axes, each is thinned to stay near this.
_DIFFUSIVITIES = 200
_SPECTRUM_CELLS = 1024


def pool_dictionary(
    basis: Basis, values: Mapping[str, NDArray], inversion_factor: float
) -> CompressedDictionary:
    """Return the signal of a unit pool at every combination of the T1 and T2 `values`, in ms."""
    if not basis.axes:
        raise ReconError(
            "The header names no kernels and has no TI or TE list, so there is nothing to match. "
            "Store them, or choose a chain for plain images."
        )
    grids = [values.get(axis.quantity, axis.grid(_DIFFUSIVITIES)) for axis in basis.axes]
    if len(grids) > 2:
        most = int(_MOST_ATOMS ** (1 / len(grids)))
        grids = [np.geomspace(grid[0], grid[-1], min(len(grid), most)) for grid in grids]
    grid = Grid.of(dict(zip(quantity_names(basis.axes), grids, strict=True)), t2_up_to_t1=False)
    atoms = np.ascontiguousarray(basis.kernel(grids, inversion_factor).T, np.float32)
    return CompressedDictionary(grid, basis.vectors, basis.strengths, atoms)


def best_inversion_factor(basis: Basis, voxels: NDArray, covariance: NDArray) -> float:
    """Return the inversion factor of real coefficients (voxel, rank), with their covariance.

    It is fitted with whole spectra: one pool would mistake a mixture for a poor inversion.
    """
    if not (len(voxels) and any(axis.kernel == "ir" for axis in basis.axes)):
        return 2.0
    noise = np.sqrt(covariance[0, 0])
    grids = [
        axis.grid(min(64, round(_SPECTRUM_CELLS ** (1 / len(basis.axes))))) for axis in basis.axes
    ]
    groups = Groups.alike(voxels.astype(float) / noise)
    return fit_inversion_factor(basis, covariance / noise**2, grids, groups)
