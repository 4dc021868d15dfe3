"""What a gadget leaves behind so that single voxels can be looked into after the scan.

A server stores each `Inspection` in the scan's folder, for its console. It is never sent to a
client, and is no part of a result.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gadgets.fingerprints import Fingerprints
from gadgets.subspace import SignedCoefficients, frame_of
from recon.fingerprint.matching import Matches
from recon.subspace.experiment import quantity_names
from recon.subspace.voxels import Inverter


@dataclass(frozen=True, eq=False)
class Inspection:
    """Arrays of numbers or text on one slice and repetition. docs/formats.md lists the kinds."""

    kind: str
    head: NDArray
    mask: NDArray  # (z, y, x). An array with a row for each voxel has those of the mask, in order.
    arrays: Mapping[str, ArrayLike] = field(repr=False)

    @property
    def stem(self) -> str:
        return inspection_stem(self.kind, self.head)


def inspection_stem(kind: str, head: NDArray) -> str:
    """Return the name that the slice and repetition of `head` are filed under."""
    return "{}-{slice}-{repetition}".format(kind, **frame_of(head))


def of_spectra(
    signal: SignedCoefficients,
    unit: float,
    inverters: Sequence[Inverter],
    alphas: NDArray,
    rule: str | float,
) -> Inspection:
    """`inverters` are the voxels' and the regions'; they take coefficients over `unit`."""
    axes = signal.basis.axes
    arrays: dict[str, ArrayLike] = {
        "coefficients": signal.data[:, signal.mask].T,
        "unit": unit,
        "alphas": alphas,
        "rule": rule,
        "names": quantity_names(axes),
        "units": [axis.unit for axis in axes],
    }
    for scope, inverter in zip(("voxel", "region"), inverters, strict=True):
        parts = vars(inverter) | {"grids": np.array(inverter.grids)}
        arrays |= {f"{scope}_{key}": parts[key] for key in ("grids", "weights", "kernel", "prior")}
    return Inspection("spectrum", signal.head, signal.mask, arrays)


def of_matches(images: Fingerprints, found: Matches, units: Sequence[str]) -> Inspection:
    """`units` are those of the dictionary's axes."""
    dictionary = images.dictionary
    used, entry = np.unique(found.atoms, return_inverse=True)
    nearest = dictionary.grid.values(used)
    arrays: dict[str, ArrayLike] = {
        "coefficients": images.data[:, images.mask].T,
        "basis": dictionary.basis,
        "entry": entry,
        "atoms": dictionary.atoms[used],
        "atom_values": np.transpose([nearest[name] for name in found.values]),
        "values": np.transpose(list(found.values.values())),
        "quality": found.quality,
        "names": list(found.values),
        "units": list(units),
    }
    return Inspection("fingerprint", images.head, images.mask, arrays)
