"""The fully sampled centre of k-space, from which coil maps are estimated."""

from itertools import product

from numpy.typing import NDArray

WIDTH = 24  # Samples along an axis; more add time but no accuracy to smooth maps.
NARROWEST = 6

Box = tuple[slice, ...]


def calibration_box(sampled: NDArray, width: int = WIDTH) -> Box | None:
    """Return a fully sampled box about the centre of the (z, y, x) mask, if one is large enough."""
    ends = [[size // 2, size // 2 + 1] for size in sampled.shape]
    for _, axis, side in product(range(width), range(sampled.ndim), (0, 1)):
        grown = [list(pair) for pair in ends]
        grown[axis][side] += 1 if side else -1
        first, end = grown[axis]
        fits = first >= 0 and end <= sampled.shape[axis] and end - first <= width
        if fits and sampled[tuple(slice(*pair) for pair in grown)].all():
            ends = grown
    sizes = zip(ends, sampled.shape, strict=True)
    if any(end - first < min(NARROWEST, (size + 1) // 2) for (first, end), size in sizes):
        return None
    return tuple(slice(*pair) for pair in ends)


def calibration_block(kspace: NDArray, sampled: NDArray) -> NDArray | None:
    """Return a copy of the calibration box of (coil, z, y, x) k-space, if it has one."""
    box = calibration_box(sampled)
    return None if box is None else kspace[(slice(None), *box)].copy()
