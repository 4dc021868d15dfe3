"""The compiled loop of parallel imaging. Arrays are contiguous and in single precision."""

from numpy.typing import NDArray

from recon.compiled import compiled
from recon.compiled.fft import Plan, transform, workspace
from recon.compiled.lanes import PAIRS, conjugate, load, load_part, store, store_part, times


@compiled
def line_normal(
    maps: NDArray,
    weights: NDArray,
    plans: tuple[Plan, Plan],
    image: NDArray,
    strips: tuple[int, int],
    out: NDArray,
) -> None:
    """Write S^H F^H weights F S image to `out`, (z, y, x), with F the plain FFT along y.

    `maps` are cut into strips of columns, (strip, z, coil, y, lane); `strips` is a range of them.
    """
    (forward, backward), height = plans, len(weights)
    column, summed = workspace(height), workspace(height)
    there, back = workspace(height), workspace(height)
    for strip in range(*strips):
        for z in range(len(image)):
            for y in range(height):
                store(column, (y, 0), load_part(image, (z, y, strip * PAIRS)))
            summed[:height].fill(0)
            for coil in maps[strip, z]:
                for y in range(height):
                    store(there, (y, 0), times(load(coil, (y, 0)), load(column, (y, 0))))
                transform(there, forward)
                for k in range(height):
                    store(back, (k, 0), weights[k] * load(there, (forward.places[k], 0)))
                transform(back, backward)
                for y in range(height):
                    seen = times(conjugate(load(coil, (y, 0))), load(back, (backward.places[y], 0)))
                    store(summed, (y, 0), load(summed, (y, 0)) + seen)
            for y in range(height):
                store_part(out, (z, y, strip * PAIRS), load(summed, (y, 0)))
