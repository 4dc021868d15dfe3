"""The compiled loops of the data step: from one bin's images to its measured lines, and back.

Arrays are contiguous and complex64. Images are (z, bin, y, value), and lines (line, value). Those
of the plane kz run from `ends[kz]` to `ends[kz + 1]`, and `rows` are theirs of the DFT along y.
"""

from numpy.typing import NDArray

from recon.compiled import compiled, inner
from recon.compiled.fft import Plan, transform, workspace
from recon.compiled.lanes import PAIRS, aligned, load, load_part, store, store_part
from recon.compiled.products import multiply


@compiled
def to_lines(
    images: NDArray, index: int, plan: Plan, rows: NDArray, ends: NDArray, lines: NDArray
) -> None:
    """Write the lines of the bin `index`. The transform along z is centred, but not scaled."""
    slices, _, height, width = images.shape
    hybrid, work = _hybrid(images), workspace(slices)
    for y in range(height):
        for v in range(0, width, PAIRS):
            for z in range(slices):
                store(work, (_from_centre(z, slices), 0), load_part(images, (z, index, y, v)))
            transform(work, plan)
            for k in range(slices):
                store(hybrid, (k, y, v), load(work, (plan.places[_from_centre(k, slices)], 0)))
    for k in range(slices):
        multiply(
            rows[ends[k] : ends[k + 1]], hybrid[k, :height, :width], lines[ends[k] : ends[k + 1]]
        )


@compiled
def from_lines(
    lines: NDArray, rows: NDArray, ends: NDArray, plan: Plan, images: NDArray, index: int
) -> None:
    """Write the adjoint of `to_lines` to the bin `index`, given conjugate `rows` and `plan`."""
    slices, _, height, width = images.shape
    hybrid, work = _hybrid(images), workspace(slices)
    for k in range(slices):
        own = slice(ends[k], ends[k + 1])
        multiply(rows[own].T, lines[own], hybrid[k, :height, :width])
    for y in range(height):
        for v in range(0, width, PAIRS):
            for k in range(slices):
                store(work, (_from_centre(k, slices), 0), load(hybrid, (k, y, v)))
            transform(work, plan)
            for z in range(slices):
                seen = load(work, (plan.places[_from_centre(z, slices)], 0))
                store_part(images, (z, index, y, v), seen)


@inner
def _hybrid(images: NDArray) -> NDArray:
    """Return room for (kz, y, value). Odd strides spread its columns over the cache's sets."""
    slices, height, groups = len(images), images.shape[2] | 1, -(-images.shape[3] // PAIRS) | 1
    return aligned(slices * height * groups * PAIRS).reshape(slices, height, groups * PAIRS)


@inner
def _from_centre(index: int, size: int) -> int:
    return index - size // 2 + size * (index < size // 2)
