"""The transform of `recon.noncartesian.nufft` for many images on one trajectory.

finufft works out each sample's taps again for every image. Here they are kept, and eight images
share each vector instruction, which is several times quicker for a stack of singular images.
The taps are finufft's "exponential of a semicircle" (Barnett, Magland and af Klinteberg, 2019).
"""

import math

import numpy as np
from numpy.typing import NDArray

from recon.noncartesian.nufft import Shape

_LEAST_OVERSAMPLING = 1.5
_STEEPNESS = 0.945  # It gives five taps their least error, about 3e-4, at that oversampling.
_SMALLEST_GRID = 16
_NODES = 32  # Of the quadrature that transforms the taps.


class StackNufft:
    """Images are (y, x, image) and samples (sample, image): contiguous, and complex64."""

    def __init__(self, points: NDArray, shape: Shape) -> None:
        from recon.compiled.fft import plans
        from recon.noncartesian.kernels import TAPS, Taps

        down, across = _Axis(points[:, 1], shape[0], TAPS), _Axis(points[:, 0], shape[1], TAPS)
        order = np.argsort(across.firsts.astype(np.uint16), kind="stable")
        starts = np.searchsorted(across.firsts[order], np.arange(across.cells + 1))
        self._taps = Taps(
            starts=starts.astype(np.uint32),
            samples=order.astype(np.uint32),
            rows=down.firsts[order].astype(np.uint32),
            along_x=across.taps[order].T.copy(),
            along_y=down.taps[order],
        )
        self._plans = tuple(zip(plans(down.cells), plans(across.cells), strict=True))
        self._gains = np.outer(down.gains, across.gains).astype(np.complex64)
        self.shape = shape

    def forward(self, images: NDArray, coil: NDArray) -> NDArray:
        """Return the samples of the images as a coil of (y, x) sensitivity sees them."""
        from recon.compiled.lanes import PAIRS
        from recon.noncartesian.kernels import to_samples

        samples = np.empty((len(self._taps.samples), images.shape[2]), np.complex64)
        for lane in range(0, images.shape[2], PAIRS):
            to_samples(images, lane, self._gains * coil, self._taps, self._plans[0], samples)
        return samples

    def add_adjoint(
        self, samples: NDArray, weights: NDArray, coil: NDArray, images: NDArray, first: int = 0
    ) -> None:
        """Add the adjoint, of the samples times (sample,) weights, to the images from `first` on.

        Images are written eight at a time, so threads that share them must part them likewise.
        """
        from recon.compiled.lanes import PAIRS
        from recon.noncartesian.kernels import add_to_images

        factors, taps, plans = self._gains * coil, self._taps, self._plans[1]
        for lane in range(0, samples.shape[1], PAIRS):
            add_to_images(samples, (lane, first + lane), weights, factors, taps, plans, images)


class _Axis:
    """Samples at `positions` on a grid of `cells`, a power of two, for an image of `size`."""

    def __init__(self, positions: NDArray, size: int, width: int) -> None:
        self.cells = max(_SMALLEST_GRID, 1 << math.ceil(math.log2(_LEAST_OVERSAMPLING * size)))
        steepness = _STEEPNESS * math.pi * width * (1 - size / self.cells / 2)

        def window(offsets: NDArray) -> NDArray:
            return np.exp(steepness * (np.sqrt(np.maximum(1 - offsets**2, 0)) - 1))

        places = positions.astype(float) * self.cells
        firsts = np.ceil(places - width / 2)
        offsets = (firsts - places).astype(np.float32)[:, None] + np.arange(width, dtype=np.float32)
        self.firsts, self.taps = firsts.astype(int) % self.cells, window(offsets * (2 / width))
        nodes, weights = np.polynomial.legendre.leggauss(_NODES)
        waves = np.cos(np.pi * width / self.cells * np.outer(np.arange(size) - size // 2, nodes))
        self.gains = 1 / (waves @ (weights * window(nodes)) * width / 2 * math.sqrt(size))
