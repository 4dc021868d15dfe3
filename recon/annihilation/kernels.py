"""The compiled loops of the solver. Arrays are contiguous and in single precision."""

import numpy as np
from numpy.typing import NDArray

from recon.compiled import compiled, inner
from recon.compiled.lanes import PAIRS, aligned, conjugate, load_part, store_part, times, times_i
from recon.compiled.products import multiply


@compiled
def line_normal(
    maps: NDArray, rows: NDArray, starts: NDArray, images: NDArray, out: NDArray
) -> None:
    """Add (H Q S)^H H Q S x to `out`, where Q v is v(y) + i v(-y).

    x and `out` are (echo, y, x), and the maps S are (y, coil, x). The real H of echo e is
    `rows[starts[e] : starts[e + 1]]`.
    """
    views = aligned(maps.size).reshape(maps.shape)
    parts = views.reshape(len(maps), -1).view(np.float32)
    room = aligned(maps.size).view(np.float32).reshape(parts.shape)
    for e in range(len(images)):
        own = rows[starts[e] : starts[e + 1]]
        if len(own):
            _spread(maps, images[e], views)
            lines = room[: len(own)]
            multiply(own, parts, lines)
            multiply(own.T, lines, parts)
            _gather(maps, views, out[e])


@inner
def _spread(maps: NDArray, image: NDArray, views: NDArray) -> None:
    height, coils, width = maps.shape
    for y in range(height):
        m = (height // 2 * 2 - y) % height  # The index of -y.
        for c in range(coils):
            for x in range(0, width, PAIRS):
                own = times(load_part(maps, (y, c, x)), load_part(image, (y, x)))
                mirrored = times(load_part(maps, (m, c, x)), load_part(image, (m, x)))
                store_part(views, (y, c, x), own + times_i(mirrored))


@inner
def _gather(maps: NDArray, views: NDArray, image: NDArray) -> None:
    height, coils, width = maps.shape
    for y in range(height):
        m = (height // 2 * 2 - y) % height
        for x in range(0, width, PAIRS):
            total = load_part(image, (y, x))
            for c in range(coils):
                seen = load_part(views, (y, c, x)) - times_i(load_part(views, (m, c, x)))
                total += times(conjugate(load_part(maps, (y, c, x))), seen)
            store_part(image, (y, x), total)


@compiled
def band_product(bands: NDArray, trains: NDArray, out: NDArray) -> None:
    """Add R x to `out`, for (diagonal, echo, voxel) bands and (echo, voxel) trains."""
    for e in range(len(trains)):
        _add_product(out[e], bands[0, e], trains[e], 1.0, 1.0)
        for d in range(1, min(len(bands), len(trains) - e)):
            _add_product(out[e], bands[d, e], trains[e + d], 1.0, 1.0)
            _add_product(out[e + d], bands[d, e], trains[e], 1.0, -1.0)


@compiled
def band_factor(bands: NDArray) -> None:
    """Overwrite the bands of U^H U with those of U, whose diagonal is stored inverted."""
    count, echoes, voxels = bands.shape
    for e in range(echoes):
        reach = min(count, echoes - e)
        for v in range(voxels):
            bands[0, e, v] = np.float32(1) / np.sqrt(bands[0, e, v].real)
        for d in range(1, reach):
            _scale(bands[d, e], bands[0, e])
        for d in range(1, reach):
            for far in range(d, reach):
                _add_product(bands[far - d, e + d], bands[d, e], bands[far, e], -1.0, -1.0)


@compiled
def band_solve(factor: NDArray, trains: NDArray) -> None:
    """Overwrite (echo, voxel) trains with (U^H U)^-1 of them, for the U of `band_factor`."""
    for e in range(len(trains)):
        _scale(trains[e], factor[0, e])
        for d in range(1, min(len(factor), len(trains) - e)):
            _add_product(trains[e + d], factor[d, e], trains[e], -1.0, -1.0)
    for e in range(len(trains) - 1, -1, -1):
        for d in range(1, min(len(factor), len(trains) - e)):
            _add_product(trains[e], factor[d, e], trains[e + d], -1.0, 1.0)
        _scale(trains[e], factor[0, e])


@inner
def _add_product(out: NDArray, one: NDArray, other: NDArray, sign: float, turn: float) -> None:
    """Add `sign` times the product to `out`. A `turn` of -1 conjugates `one`."""
    real, imaginary = np.float32(sign), np.float32(sign * turn)
    for v in range(len(out)):
        out[v] += np.complex64(complex(real * one[v].real, imaginary * one[v].imag)) * other[v]


@inner
def _scale(out: NDArray, factors: NDArray) -> None:
    for v in range(len(out)):
        out[v] *= factors[v]
