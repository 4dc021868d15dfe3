"""What a stored phase's numbers mean."""

from typing import Literal

import numpy as np
from numpy.typing import NDArray

_WRAP = 0.85  # A step between neighbours of this share of the range is a wrap.
_FEWEST_WRAPS = 20

Evidence = Literal["radians", "wraps", "integers", "none"]


def whole_turn(phases: NDArray) -> tuple[float, Evidence]:
    """Return the difference in stored (..., z, y, x) values that stands for 2 pi, and why.

    A wrapped phase shows its own scale, as it jumps by its whole range. With no wraps, only
    custom is left: radians, or integers from 0 to 4095 or from -4096 to 4095.
    """
    low, high = float(phases.min()), float(phases.max())
    span, is_whole = high - low, not np.any(phases % 1)
    if 0.98 < span / (2 * np.pi) < 1.002:
        return 2 * np.pi, "radians"
    if _count_wraps(phases, span) >= _FEWEST_WRAPS:
        power = 2.0 ** round(np.log2(span))
        return (power if is_whole and 0.99 * power < span <= power else span), "wraps"
    if is_whole and span > 2 * np.pi:
        return (8192.0 if low < 0 else 4096.0), "integers"
    return 2 * np.pi, "none"


def _count_wraps(phases: NDArray, span: float) -> int:
    # The edge of a masked export is no wrap.
    count = 0
    for volume in phases.reshape(-1, *phases.shape[-3:]):
        for axis in range(3):
            along = np.moveaxis(volume, axis, 0)
            is_set = (along[1:] != 0) & (along[:-1] != 0)
            count += int(np.sum(is_set & (np.abs(np.diff(along, axis=0)) > _WRAP * span)))
    return count
