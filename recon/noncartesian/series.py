"""What follows from the sums of one image or series, each part worked out when first needed."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from recon.coils.calibration import WIDTH
from recon.errors import ReconError
from recon.noncartesian.calibration import sensitivities
from recon.noncartesian.nufft import Shape
from recon.noncartesian.solve import combine, subspace_prior
from recon.noncartesian.sums import Arm, Projection, grid_frames, split_values
from recon.noncartesian.trajectory import gap_share

_WIDTHS = (WIDTH, 16, 12, 8)  # Of the calibration block, in cells.
_CALIBRATING = 12  # Singular images, at most; the cost goes as their square.
_CENTRE = 0.5  # Cells.
_FULL = 0.02  # The share of gaps that a calibration block may have.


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
    ) -> None:
        """`data` holds the arms' values end to end. `by_frame` grids before it projects.

        `variances`, (rank,), are the shares of the energy that each image is expected to hold.
        """
        self.shape, self.coils, self.scale = shape, len(data), float(np.abs(data).max()) or 1.0
        values = split_values(arms, data / self.scale)
        self._frames = (arms, values) if by_frame else None
        self.projection = Projection.of(arms, values)
        self.weights = self.projection.weights(shape)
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
        if gap_share(self.projection.points, self.shape, 2 / min(self.shape)) == 1:
            raise ReconError(
                "No sample lies at the centre of k-space, so the coils cannot be calibrated. "
                "Check that the scan ran to its end, and that its trajectory is centred on 0."
            )
        damping = subspace_prior(np.diag(self.variances[:_CALIBRATING]), self.centre_visits)
        leading = self.projection.leading(_CALIBRATING)
        width = self.centre_width or WIDTH
        return sensitivities(leading, self.weights, self.shape, width, damping)

    @cached_property
    def gaps(self) -> float:
        """The share of the disc of k-space that no arm comes near."""
        return gap_share(self.projection.points, self.shape, 0.5)

    @cached_property
    def centre_width(self) -> int:
        """The cells across the centre of k-space that have no gaps; 0 if too few to calibrate."""
        radii = {width: min(width / 2 / max(self.shape), 0.5) for width in _WIDTHS}
        shares = ((w, gap_share(self.projection.points, self.shape, r)) for w, r in radii.items())
        return next((width for width, share in shares if share <= _FULL), 0)

    @property
    def noise_gain(self) -> float:
        """The noise of a voxel of a gridded image, over that of a sample."""
        shares = self.projection.shares[self.projection.arms]
        return math.sqrt(np.sum(self.weights.astype(float) ** 2 * shares) / math.prod(self.shape))

    def combined(self) -> NDArray:
        """Return the gridded singular images with the coils combined, (y, x, rank, 1)."""
        # Frames with more readouts than others would otherwise count for more.
        excess = self.projection.grams.sum(axis=0) / self.projection.shares.sum()
        return (combine(self.gridded, self.maps)[..., 0] @ np.linalg.inv(excess).T)[..., None]
