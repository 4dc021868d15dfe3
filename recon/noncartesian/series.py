"""What follows from the sums of one image or series, each part worked out when first needed."""

import math
from collections.abc import Sequence
from functools import cache, cached_property, partial

import numpy as np
from numpy.typing import NDArray

from recon.coils.calibration import WIDTH
from recon.errors import ReconError
from recon.noncartesian.calibration import sensitivities
from recon.noncartesian.coverage import Coverage
from recon.noncartesian.encoding import Encoding
from recon.noncartesian.normal import Toeplitz, combine, mix
from recon.noncartesian.nufft import Shape
from recon.noncartesian.singular import Equations
from recon.noncartesian.solve import subspace_prior
from recon.noncartesian.sums import Arm, Projection, grid_frames, split_values

_CALIBRATING = 12  # Singular images, at most; the cost goes as their square.
_CENTRE = 0.5  # Cells.
_DENSE = 4  # Samples a voxel, beyond which a convolution is quicker than a pass over the samples.


class Series:
    """Images are (y, x, rank, coil), in units of `scale`, which keeps single precision safe."""

    def __init__(
        self,
        arms: Sequence[Arm],
        data: NDArray,
        shape: Shape,
        variances: NDArray,
        *,
        by_frame: bool = False,
        known: Coverage | None = None,
    ) -> None:
        """`data` holds the arms' values end to end. `by_frame` grids before it projects.

        `variances`, (rank,), are the shares of the energy that each image is expected to hold.
        `known` is an earlier series' coverage, which saves work if the arms are the same.
        """
        parts = np.ascontiguousarray(data).view(data.real.dtype)
        self.shape, self.coils = shape, len(data)
        self.scale = float(max(parts.max(), -parts.min())) or 1.0
        self.data = (parts / self.scale).view(data.dtype)
        values = split_values(arms, self.data)
        self._frames = (arms, values) if by_frame else None
        self.projection = Projection.of(arms, values)
        own = Coverage(self.projection.points, self.projection.arms, shape)
        self.coverage = known if known and known.is_like(own) else own
        # With these, gridding gives the singular images.
        self.weights = self.coverage.density / self.projection.shares[self.projection.arms]
        self.variances = variances
        cells = [np.hypot(*(arm.points * shape[::-1]).T).min() for arm in arms]
        pairs = zip(arms, cells, strict=True)
        self.centre_visits = sum(arm.readouts for arm, at in pairs if at <= min(cells) + _CENTRE)

    @cached_property
    def gridded(self) -> NDArray:
        """A^H W y."""
        if self._frames:
            return grid_frames(*self._frames, self.weights, self.shape)
        return self.projection.grid(self.weights, self.shape)

    @cached_property
    def maps(self) -> NDArray:
        if not self.coverage.has_centre:
            raise ReconError(
                "No sample lies at the centre of k-space, so the coils cannot be calibrated. "
                "Check that the scan ran to its end, and that its trajectory is centred on 0."
            )
        damping = subspace_prior(np.diag(self.variances[:_CALIBRATING]), self.centre_visits)
        leading = self.projection.leading(_CALIBRATING)
        width = self.coverage.centre_width or WIDTH
        return sensitivities(leading, self.weights, self.shape, width, damping)

    def toeplitz(self, change: NDArray | None = None) -> Toeplitz:
        """Return A^H W A; with `change`, for the images on `basis @ change`."""
        projection = self.projection.on_basis(change)
        if len(projection.grams) > projection.grams[0].size:  # Then this way takes fewer spreads.
            return Toeplitz.of(projection, self.weights, self.shape)
        return Toeplitz(self.coverage.spreads, projection.grams / projection.shares[:, None, None])

    def encoding(self, maps: NDArray, change: NDArray | None = None) -> Encoding:
        projection = self.projection.on_basis(change)
        return Encoding(projection, self.weights, self.coverage.transform, maps)

    def equations(self, maps: NDArray, change: NDArray | None) -> Equations:
        """Return the least-squares problem for the images on `basis @ change`."""
        toeplitz, normal = cache(partial(self.toeplitz, change)), self.encoding(maps, change).normal
        if len(self.weights) > _DENSE * math.prod(self.shape):
            normal = partial(toeplitz(), maps=maps)
        return Equations(normal, self._seen(maps, change), lambda: toeplitz().circulant)

    @property
    def noise_gain(self) -> float:
        """The noise of a voxel of a gridded image, over that of a sample."""
        shares = self.projection.shares[self.projection.arms]
        return math.sqrt(np.sum(self.weights.astype(float) ** 2 * shares) / math.prod(self.shape))

    def energy(self) -> float:
        """Return y^H W y."""
        pairs = (np.ascontiguousarray(own).view(np.float32) for own in self.projection.values)
        squares = np.concatenate([np.einsum("crs,crs->s", own, own) for own in pairs])
        return float(squares.reshape(-1, 2).sum(axis=1, dtype=float) @ self.weights)

    def noise_energy(self, noise: float) -> float:
        """Return the part of `energy` that is due to this noise in a sample."""
        rows = np.array([len(own) for own in self.projection.rows])[self.projection.arms]
        return (noise / self.scale) ** 2 * self.coils * float(rows @ self.weights)

    def combined(self) -> NDArray:
        """Return the gridded singular images with the coils combined, (y, x, rank, 1)."""
        # Frames with more readouts than others would otherwise count for more.
        excess = self.projection.grams.sum(axis=0) / self.projection.shares.sum()
        return mix(np.linalg.inv(excess), self._seen(self.maps, None))

    def _seen(self, maps: NDArray, change: NDArray | None) -> NDArray:
        """S^H A^H W y."""
        if not self._frames:
            return self.encoding(maps, change).adjoint(self.data)
        images = combine(self.gridded, maps)
        return images if change is None else change.conj().T @ images
