"""What plain images and singular images share on their way from the sums of `arms`."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from gadgets.arm_data import ArmData
from gadgets.images import make_image
from gadgets.recon_space import to_recon_space
from gadgets.stream import Message, Notice, Stream
from mrdio.header import Header
from recon.noncartesian.coverage import Coverage
from recon.noncartesian.series import Series

FEW_GAPS = 0.05


class ArmImages:
    """Makes a scan's series, which share the work on a trajectory that they have in common."""

    def __init__(self, header: Header) -> None:
        self.header = header
        self._coverage: Coverage | None = None

    def series(self, sums: ArmData, change: NDArray | None, variances: NDArray) -> Series:
        """Return the series, on `basis @ change` if there is one."""
        arms = [
            arm if change is None else replace(arm, rows=arm.rows @ change) for arm in sums.arms
        ]
        shape, by_frame = self.header.encoded.matrix[1:], sums.keeps_frames
        series = Series(arms, sums.data, shape, variances, by_frame=by_frame, known=self._coverage)
        self._coverage = series.coverage
        return series

    def planes(self, images: NDArray) -> NDArray:
        """Return (image, 1, y, x) on the recon space for (y, x, rank, coil)."""
        planes = np.moveaxis(images.reshape(*images.shape[:2], -1), -1, 0)[:, None]
        return to_recon_space(planes, self.header)

    def magnitude(self, values: NDArray, sums: ArmData) -> Message:
        return make_image(
            "magnitude", "a.u.", values, header=self.header, head=sums.head, counters=sums.counters
        )


def doubts(series: Series, *, can_unfold: bool) -> Stream:
    if (gaps := series.coverage.gaps) <= FEW_GAPS:
        return
    if not (can_unfold and series.coverage.centre_width and gaps < 1 - 1 / series.coils):
        yield Notice(
            f"The trajectory leaves {gaps:.0%} of k-space unsampled, which {series.coils} "
            "coil(s) may not make up for, so the result may be aliased or blurred. Check that the "
            "scan ran to its end. Parallel imaging needs the centre of k-space in full."
        )
