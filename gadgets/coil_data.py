"""The base of every message that holds sums over readouts, coil by coil."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from mrdio.readouts import Readouts


@dataclass(frozen=True, kw_only=True, eq=False)
class CoilData:
    """Data that is linear in the readouts, so that coils can be mixed after it was summed.

    Whitening and coil compression act on any such message. Placed after the gadget that sums,
    they cost less and do not depend on the order in which readouts and noise scans arrive.
    """

    head: NDArray  # Shape (): the head of one of its readouts, for geometry and counters.
    data: NDArray  # (coil, ...), complex64.
    noise: float | None = None  # Root mean square of one complex sample's noise, once known.

    def mix_coils(self, matrix: NDArray) -> Self:
        """Return the message for the coils `matrix @ coils`; `matrix` is (new coil, coil)."""
        return replace(self, data=np.tensordot(matrix.astype(np.complex64), self.data, 1))

    def coil_samples(self) -> NDArray:
        """Return (coil, sample) values whose covariance shows where the signal lies."""
        return self.data.reshape(len(self.data), -1)


def mix_readouts(readouts: Readouts, matrix: NDArray) -> Readouts:
    """Return the readouts for the coils `matrix @ coils`."""
    mixed = matrix.astype(np.complex64) @ readouts.data
    return Readouts.build(mixed, readouts.trajectory, readouts.heads)
