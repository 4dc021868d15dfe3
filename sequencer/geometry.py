"""The imaging grid and where it lies in the magnet."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mrdio.text.settings import setting


@dataclass(frozen=True, kw_only=True)
class Geometry:
    """Triples are typed as (x, y, z): readout, phase, slice. Arrays are (z, y, x)."""

    matrix: tuple[int, int, int] = setting((64, 64, 1), "Voxels", minimum=1, maximum=2048)
    fov: tuple[float, float, float] = setting(
        (192.0, 192.0, 5.0), "Field of view", unit="mm", minimum=1, maximum=1000
    )
    offset: tuple[float, float, float] = setting(
        (0.0, 0.0, 0.0), "Centre in patient axes (LPS)", unit="mm", minimum=-1000, maximum=1000
    )
    tilt: tuple[float, float, float] = setting(
        (0.0, 0.0, 0.0),
        "Turns of an axial slab about the patient's x, then y, then z axis",
        unit="degrees",
        minimum=-360,
        maximum=360,
    )
    readout_oversampling: int = setting(1, "Samples for each voxel in x", minimum=1, maximum=4)

    @property
    def shape(self) -> tuple[int, int, int]:
        """Voxels in (z, y, x)."""
        return self.matrix[::-1]

    @property
    def voxel(self) -> NDArray:
        """A voxel's size in (z, y, x), mm."""
        return np.divide(self.fov, self.matrix)[::-1]

    @property
    def samples(self) -> int:
        """Samples in a Cartesian readout."""
        return self.matrix[0] * self.readout_oversampling

    def directions(self) -> NDArray:
        """Return the readout, phase and slice directions as rows, in patient axes."""
        rotation = np.eye(3)
        for axis, angle in enumerate(np.radians(self.tilt)):
            one, other = (axis + 1) % 3, (axis + 2) % 3
            turn = np.eye(3)
            turn[one, one] = turn[other, other] = np.cos(angle)
            turn[other, one], turn[one, other] = np.sin(angle), -np.sin(angle)
            rotation = turn @ rotation
        return rotation.T

    def field_direction(self) -> NDArray:
        """Return the unit vector of B0, the head-foot axis, along the grid's (z, y, x)."""
        return self.directions()[::-1, 2]
