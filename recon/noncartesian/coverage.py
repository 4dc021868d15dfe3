"""What follows from a trajectory alone, each part worked out when first needed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from recon.coils.calibration import WIDTH
from recon.noncartesian.normal import Spreads
from recon.noncartesian.nufft import Shape, density_weights
from recon.noncartesian.stacks import StackNufft
from recon.noncartesian.trajectory import gap_share

_WIDTHS = (WIDTH, 16, 12, 8)  # Of the calibration block, in cells.
_FULL = 0.02  # The share of gaps that a calibration block may have.


@dataclass(frozen=True, eq=False)
class Coverage:
    """Series that take the same arms, in whatever frames, can share one."""

    points: NDArray  # (sample, 2): the arms, end to end.
    arms: NDArray  # (sample,): the arm of each, in rising order.
    shape: Shape

    def is_like(self, other: "Coverage") -> bool:
        return all(
            np.array_equal(getattr(self, name), getattr(other, name))
            for name in ("points", "arms", "shape")
        )

    @cached_property
    def density(self) -> NDArray:
        """The cells that each sample stands for, (sample,)."""
        return density_weights(self.points, self.shape)

    @cached_property
    def transform(self) -> StackNufft:
        return StackNufft(self.points, self.shape)

    @cached_property
    def spreads(self) -> Spreads:
        """Each arm's point spread, with those weights."""
        each = np.eye(self.arms[-1] + 1, dtype=np.float32)
        return Spreads.of(self.points, self.arms, self.density, each, self.shape)

    @cached_property
    def gaps(self) -> float:
        """The share of the disc of k-space that no arm comes near."""
        return gap_share(self.points, self.shape, 0.5)

    @cached_property
    def has_centre(self) -> bool:
        return gap_share(self.points, self.shape, 2 / min(self.shape)) < 1

    @cached_property
    def centre_width(self) -> int:
        """The cells across the centre of k-space that have no gaps; 0 if too few to calibrate."""
        radii = {width: min(width / 2 / max(self.shape), 0.5) for width in _WIDTHS}
        shares = ((w, gap_share(self.points, self.shape, r)) for w, r in radii.items())
        return next((width for width, share in shares if share <= _FULL), 0)
