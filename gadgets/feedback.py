"""What the `uncertainty` gadget learns from the gadgets before it, and tells the sequencer."""

from dataclasses import dataclass

from numpy.typing import NDArray

from gadgets.subspace import SignedCoefficients
from recon.subspace.fitting import Prior
from recon.subspace.voxels import Inverter


@dataclass(frozen=True)
class Summed:
    """From project: the previews that follow hold this many readouts."""

    readouts: int


@dataclass(frozen=True, eq=False)
class LineErrors:
    """From completion, on the coefficient images that follow."""

    # As theirs, but without the floor that keeps ilt from trusting what the prior has emptied.
    covariance: NDArray
    prior: Prior
    measured: NDArray  # (bin, kz, ky): the lines that `prior` is for.


@dataclass(frozen=True, eq=False)
class SolvedSpectra:
    """From ilt: the spectra of some of the voxels of `signal`, which itself follows them all."""

    signal: SignedCoefficients
    unit: float  # `inverter` takes the coefficients over this.
    inverter: Inverter
    measures: dict[str, NDArray]  # By map: (cell,) values whose mean is the map, or its logarithm.
    rows: slice  # Among the voxels of the mask.
    spectra: NDArray  # (voxel, cell).
    alphas: NDArray  # (voxel,).


@dataclass(frozen=True)
class Feedback:
    """The event `feedback` of docs/adaptive.md. The lists are those of a `design.Aim`."""

    readouts: int
    precision: dict[str, float]  # By map. Empty while it cannot be told.
    signals: list[list[float]] | None = None
    weights: list[float] | None = None
    powers: list[float] | None = None
