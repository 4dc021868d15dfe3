"""The padded, periodic grid on which convolutions are products."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from recon.cartesian.sampling import extent
from recon.coils.calibration import Box

_MARGIN = 0.25  # Of the mask's longest side. A dipole's field falls as distance cubed.


@dataclass(frozen=True)
class Grid:
    """Spectra on it are real FFTs with the origin first, as a convolution needs no centring."""

    shape: tuple[int, ...]  # (z, y, x).
    voxel: tuple[float, ...]  # (z, y, x), mm.

    def frequencies(self) -> tuple[NDArray, ...]:
        """Return kz, ky and kx in cycles a voxel, which broadcast to a spectrum's shape."""
        axes = (*map(fft.fftfreq, self.shape[:2]), fft.rfftfreq(self.shape[2]))
        return np.ix_(*(axis.astype(np.float32) for axis in axes))

    def second_differences(self) -> list[NDArray]:
        """Return |E|^2 = |1 - exp(-2 pi i k)|^2 for z, y and x."""
        return [4 * np.sin(np.pi * k) ** 2 for k in self.frequencies()]

    def spectrum(self, image: NDArray) -> NDArray:
        return fft.rfftn(image)

    def image(self, spectrum: NDArray) -> NDArray:
        """Return the inverse of `spectrum`, which is overwritten."""
        return fft.irfftn(spectrum, self.shape, overwrite_x=True)


@dataclass(frozen=True)
class Padding:
    """Moves volumes between the image and a grid that holds the mask with a margin."""

    grid: Grid
    box: Box
    shape: tuple[int, ...]  # The image's.

    @classmethod
    def around(cls, mask: NDArray, voxel: Sequence[float]) -> "Padding":
        box = extent(mask)
        sides = np.array(mask[box].shape)
        margins = np.ceil(_MARGIN * np.max(sides * voxel) / np.asarray(voxel)).astype(int)
        shape = tuple(fft.next_fast_len(int(n), real=True) for n in sides + margins)
        return cls(Grid(shape, tuple(map(float, voxel))), box, mask.shape)

    def pad(self, image: NDArray) -> NDArray:
        padded = np.zeros(self.grid.shape, image.dtype)
        padded[self._corner()] = image[self.box]
        return padded

    def crop(self, padded: NDArray) -> NDArray:
        image = np.zeros(self.shape, padded.dtype)
        image[self.box] = padded[self._corner()]
        return image

    def _corner(self) -> Box:
        return tuple(slice(1, 1 + span.stop - span.start) for span in self.box)
