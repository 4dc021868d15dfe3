"""The relaxation axes of a scan, and the signal that a pool gives along them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from recon.relaxometry.kernels import QUANTITIES, RECOVERIES, default_grid, kernel_matrix


@dataclass(frozen=True, eq=False)
class Axis:
    """One relaxation or diffusion axis."""

    kernel: str  # "ir", "sr", "t2" or "diffusion".
    values: NDArray  # (sample,), in ms or s/mm².
    # For "ir": TR less the echo train, in ms: the time in which the magnetisation recovers.
    period: NDArray | None = None  # (sample,); None if recovery between shots is complete.

    @property
    def quantity(self) -> str:
        return QUANTITIES[self.kernel][0]

    @property
    def unit(self) -> str:
        """The unit of the quantity."""
        return QUANTITIES[self.kernel][1]

    def grid(self, points: int) -> NDArray:
        """Return the T or D values that this axis can tell apart."""
        return default_grid(self.kernel, self.values, points)

    def matrix(self, grid: NDArray, inversion_factor: float = 2.0) -> NDArray:
        """Return the signal of a unit pool, (sample, grid).

        An echo train leaves no longitudinal magnetisation, so less is there to invert after a
        short wait: ir is 1 - factor exp(-tau / T1) + (factor - 1) exp(-period / T1).
        """
        signal = kernel_matrix(self.kernel, self.values, grid, inversion_factor=inversion_factor)
        if self.period is None:
            return signal
        return signal + (inversion_factor - 1) * kernel_matrix("t2", self.period, grid)

    def visibility(self, grid: NDArray) -> NDArray:
        """Return the share of each pool's decay, (grid,), that lies within the samples."""
        kind = "diffusion" if self.kernel == "diffusion" else "t2"
        first, final = kernel_matrix(kind, [self.values.min(), self.values.max()], grid)
        # A slow decay is in plain sight, but a slow recovery passes for a deeper inversion.
        return np.maximum(first * (1 - final * (self.kernel in RECOVERIES)), 1e-3)

    def span(self, grid: NDArray) -> NDArray:
        """Return signals (sample, any) that span those of every depth of inversion."""
        depths = (2.0, 1.5) if self.kernel == "ir" else (2.0,)
        return np.hstack([self.matrix(grid, depth) for depth in depths])


def quantity_names(axes: Sequence[Axis]) -> list[str]:
    """Return a name for each axis's map. Of two alike, the earlier gets its number: T2_axis1."""
    names = [axis.quantity for axis in axes]
    return [
        f"{name}_axis{place + 1}" if name in names[place + 1 :] else name
        for place, name in enumerate(names)
    ]
