"""A body with a ring of vials, each region holding one tissue."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sequencer.shots import Shots
from sequencer.simulation.grid import FineGrid, check_size
from sequencer.simulation.settings import Tissue

# A short and a long pool in each, as myelin water and the water around it have.
TWO_POOL_TISSUES = (
    Tissue(density=(0.12, 0.68), t1=(400, 1000), t2=(20, 90), diffusivity=(3e-4, 1e-3)),
    Tissue(density=(1.0,), t1=(1400,), t2=(130,), diffusivity=(2e-3,)),
    Tissue(density=(0.45, 0.45), t1=(350, 1100), t2=(18, 80), diffusivity=(2e-4, 1.2e-3)),
    Tissue(density=(0.2, 0.8), t1=(300, 650), t2=(16, 65), diffusivity=(2e-4, 7e-4)),
    Tissue(density=(0.3, 0.6), t1=(500, 1300), t2=(20, 110), diffusivity=(4e-4, 1.6e-3)),
    Tissue(density=(0.7,), t1=(550,), t2=(60,), diffusivity=(5e-4,)),
)


def draw_vials(grid: FineGrid, regions: int) -> NDArray:
    """Return fine (z, y, x) labels: 0 for air, 1 for the body, then one for each vial.

    The body is an elliptic cylinder along z, and the vials are rods through it.
    """
    z, y, x = grid.positions()
    labels = np.zeros(grid.shape, np.uint8)
    labels[(np.hypot(x / 0.44, y / 0.42) < 1) & (np.abs(z) < 0.4)] = 1
    vials = regions - 1
    radius = min(0.1, 0.22 * math.sin(math.pi / max(vials, 2)))
    for vial in range(vials):
        angle = 2 * math.pi * vial / vials + 0.4
        inside = np.hypot(x - 0.25 * math.cos(angle), y - 0.24 * math.sin(angle)) < radius
        labels[inside & (labels > 0)] = vial + 2
    return labels


@dataclass(frozen=True, eq=False)
class Phantom:
    grid: FineGrid
    labels: NDArray  # Fine (z, y, x): 0 for air, else the tissue's number from 1.
    tissues: Sequence[Tissue]

    @classmethod
    def vials(cls, grid: FineGrid, tissues: Sequence[Tissue]) -> "Phantom":
        return cls(grid, draw_vials(grid, len(tissues)), tissues)

    def paint(self, values: Sequence[float] | NDArray) -> NDArray:
        """Return the fine image with one of `values` for each tissue, and 0 in air."""
        return np.concatenate([[0], values])[self.labels]

    def scored_labels(self) -> NDArray:
        """Return labels on the reconstruction's grid; 0 also within a voxel of any border."""
        from scipy.ndimage import maximum_filter, minimum_filter

        size = 2 * self.grid.fineness + 1
        is_pure = minimum_filter(self.labels, size) == maximum_filter(self.labels, size)
        return self.grid.at_voxels(self.labels * is_pure)

    def cartesian_signal(
        self, coils: NDArray, amplitudes: Callable[[Shots], NDArray]
    ) -> Callable[[Shots], NDArray]:
        """Return the signal of a scan in which tissues have `amplitudes`, (readout, tissue)."""
        geometry, count = self.grid.geometry, len(self.tissues)
        check_size(count * len(coils) * math.prod(geometry.shape) * geometry.readout_oversampling)
        regions = [self.grid.encode(self.labels == label + 1, coils) for label in range(count)]

        def signal(shots: Shots) -> NDArray:
            weights = amplitudes(shots).T[:, :, None, None]
            lines = (kspace[shots["kz"], shots["ky"]] for kspace in regions)
            return np.asarray(sum(map(np.multiply, weights, lines)))

        return signal
