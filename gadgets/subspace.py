"""The messages that take a scan from readouts to spectra, in the compressed (τ1, τ2) basis.

Readouts become `SubspaceSums` (project), then `CoefficientImages` (completion or rpca,
which solve the same normal equations), then `SignedCoefficients` (phasing), which ilt reads and
passes on.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from gadgets.coil_data import CoilData
from mrdio.header import Header
from recon.subspace.basis import LEADING, Basis


@dataclass(frozen=True, kw_only=True, eq=False)
class SubspaceSums(CoilData):
    """The normal equations `gram @ coefficients = data` of one slice and repetition.

    `data` is (coil, coefficient, line, kx), for the lines `counts > 0` of the encoded grid: the sum
    of the readouts, each times the basis at its (τ1, τ2). Without such axes the rank is 1 and
    `gram` is `counts`.
    """

    basis: Basis
    gram: NDArray  # (bin, kz, ky, coefficient, coefficient), real.
    counts: NDArray  # (bin, kz, ky): the readouts of each line.
    visits: NDArray  # In the basis's shape: the readouts at each (τ1, τ2).
    # Covariance (coil, coil) of the samples about each line's best fit; None if all fit exactly.
    scatter: NDArray | None
    preview: bool = False  # The scan is still arriving.

    def mix_coils(self, matrix: NDArray) -> Self:
        scatter = None if self.scatter is None else matrix @ self.scatter @ matrix.conj().T
        return replace(super().mix_coils(matrix), scatter=scatter)

    def coil_samples(self) -> NDArray:
        # Scaled so that every line has the noise of one sample.
        weight = np.einsum("lii->il", self.gram[self.counts > 0])[:LEADING].astype(np.float32)
        lines = self.data[:, :LEADING][:, weight > 0] / np.sqrt(weight[weight > 0, None])
        return lines.reshape(len(lines), -1)

    def residual(self) -> float | None:
        """Return the root mean square of what no coefficients explain: noise, if all is well."""
        if self.scatter is None:
            return None
        return float(np.sqrt(max(np.trace(self.scatter).real, 0) / len(self.scatter)))


@dataclass(frozen=True, kw_only=True, eq=False)
class CoefficientImages(CoilData):
    """`data` is (coil, coefficient, bin, z, y, x), on the recon space of `header`."""

    header: Header
    basis: Basis
    covariance: NDArray  # (coefficient, coefficient): E[e e^H] of one coil, bin and voxel's error.
    preview: bool = False


@dataclass(frozen=True, kw_only=True, eq=False)
class SignedCoefficients:
    """Each voxel's real, signed signal `basis.vectors @ data`, with coils and bins combined."""

    head: NDArray  # Shape (): the head of a readout or image, for geometry and counters.
    header: Header
    basis: Basis
    data: NDArray  # (coefficient, z, y, x), float32.
    covariance: NDArray  # (coefficient, coefficient): of one voxel's error.
    mask: NDArray  # (z, y, x): where there is more than background.
    preview: bool = False


def frame_of(head: NDArray) -> dict[str, int]:
    """Return the slice and repetition of a readout's or an image's head."""
    counters = head["idx"] if "idx" in (head.dtype.names or ()) else head
    return {name: int(counters[name]) for name in ("slice", "repetition")}
