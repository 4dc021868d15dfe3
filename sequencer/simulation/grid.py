"""The fine grid that phantoms are drawn on, and its Cartesian encoding."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mrdio.errors import InputError
from recon.fourier import resize_centred, to_image, to_kspace
from sequencer.geometry import Geometry

MAX_VALUES = 1 << 28  # 2 GiB of complex64 in one array.


def check_size(values: int) -> None:
    """Refuse a simulation that needs an array of more than `MAX_VALUES` values."""
    if values > MAX_VALUES:
        raise InputError(
            f"The simulation needs an array of {values:.3g} values, above the {MAX_VALUES:.3g} "
            "allowed. Lower the matrix, simulation.fineness or simulation.coils."
        )


@dataclass(frozen=True)
class FineGrid:
    """Has `fineness` points for each voxel, except along an axis that is one voxel long.

    Data drawn on it has the partial volumes and ringing that a reconstruction meets on a scanner.
    """

    geometry: Geometry
    fineness: int

    def __post_init__(self) -> None:
        check_size(math.prod(self.shape))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(n * self.fineness if n > 1 else 1 for n in self.geometry.shape)

    def positions(self) -> tuple[NDArray, ...]:
        """Return z, y and x, which broadcast to `shape`, as fractions of the field of view."""
        return np.ix_(*((np.arange(n, dtype=np.float32) - n // 2) / n for n in self.shape))

    def at_voxels(self, fine: NDArray) -> NDArray:
        """Return the values of (..., z, y, x) at the centres of the reconstruction's voxels."""
        centres = (
            (np.arange(coarse) - coarse // 2) * self.fineness + n // 2
            for coarse, n in zip(self.geometry.shape, self.shape, strict=True)
        )
        z, y, x = np.ix_(*centres)
        return fine[..., z, y, x]

    def encode(self, image: NDArray, coils: NDArray) -> NDArray:
        """Return the k-space (kz, ky, coil, sample) of a fine `image` seen by fine `coils`."""
        partitions, lines, _ = self.geometry.shape
        wide = (*self.shape[:2], self.shape[2] * self.geometry.readout_oversampling)
        kept = (partitions, lines, self.geometry.samples)
        views = [
            self._crop(resize_centred((image * coil).astype(np.complex64), wide), kept)
            for coil in coils
        ]
        return np.stack(views, axis=2)

    def band_limited(self, image: NDArray) -> NDArray:
        """Return a fine `image` as a perfect, fully sampled scan would show it."""
        return to_image(self._crop(image, self.geometry.shape))

    def _crop(self, image: NDArray, shape: tuple[int, ...]) -> NDArray:
        # The scale keeps an image's values the same on both grids.
        return resize_centred(to_kspace(image), shape) * math.sqrt(math.prod(shape) / image.size)
