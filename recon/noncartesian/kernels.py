"""The compiled loops of subspace imaging. Arrays are contiguous and in single precision."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from recon.compiled import compiled
from recon.compiled.fft import Plan, transform, workspace
from recon.compiled.lanes import (
    PAIRS,
    aligned,
    conjugate,
    load,
    load_part,
    store,
    store_part,
    zeros,
)
from recon.compiled.products import multiply

TAPS = 5  # Cells that a sample touches along each axis. As a constant, it unrolls the loops.


class Taps(NamedTuple):
    """How samples lie on an oversampled grid of k-space. They are sorted by their first column."""

    starts: NDArray  # (column + 1,): where the samples that begin in each column begin.
    samples: NDArray  # (sample,): the index of each before sorting.
    rows: NDArray  # (sample,): the first row that each touches.
    along_x: NDArray  # (tap, sample): its weight in each column that it touches.
    along_y: NDArray  # (sample, tap).


@compiled
def to_samples(
    images: NDArray, lane: int, factors: NDArray, taps: Taps, plans: tuple[Plan, Plan], out: NDArray
) -> None:
    """Transform eight of the (y, x, image), from `lane` on, to the same of `out`, (sample, image).

    The images are first multiplied by (y, x) `factors`. `plans` are forward, along y and x. The
    grid exists a column at a time, so that it never leaves the first-level cache.
    """
    (height, width), (down, across) = factors.shape, plans
    rows, columns = len(down.roots), len(across.roots)
    hybrid = aligned(columns * (height + 1) * PAIRS).reshape(columns, height + 1, PAIRS)
    sums = aligned(len(out) * PAIRS).reshape(len(out), PAIRS)
    work, line = workspace(max(rows, columns)), workspace(rows + TAPS)
    for y in range(height):
        work[:columns].fill(0)
        for x in range(width):
            seen = factors[y, x] * load_part(images, (y, x, lane))
            store(work, ((x - width // 2) & (columns - 1), 0), seen)
        transform(work, across)
        for column in range(columns):
            store(hybrid, (column, y, 0), load(work, (across.places[column], 0)))
    sums.fill(0)
    for column in range(columns):
        work[:rows].fill(0)
        for y in range(height):
            store(work, ((y - height // 2) & (rows - 1), 0), load(hybrid, (column, y, 0)))
        transform(work, down)
        for row in range(rows + TAPS):
            store(line, (row, 0), load(work, (down.places[row & (rows - 1)], 0)))
        for tap in range(TAPS):
            first = (column - tap) & (columns - 1)
            for n in range(taps.starts[first], taps.starts[first + 1]):
                near, row = zeros(), taps.rows[n]
                for step in range(TAPS):
                    near += taps.along_y[n, step] * load(line, (row + step, 0))
                store(sums, (n, 0), load(sums, (n, 0)) + taps.along_x[tap, n] * near)
    for n in range(len(out)):
        store_part(out, (taps.samples[n], lane), load(sums, (n, 0)))


@compiled
def add_to_images(
    samples: NDArray,
    lanes: tuple[int, int],
    weights: NDArray,
    factors: NDArray,
    taps: Taps,
    plans: tuple[Plan, Plan],
    out: NDArray,
) -> None:
    """Add the adjoint of `to_samples` to `out`, for the samples times (sample,) weights.

    `lanes` are the first of the samples and the first of `out`, and `plans` are backward.
    """
    (height, width), (down, across) = factors.shape, plans
    rows, columns = len(down.roots), len(across.roots)
    hybrid = aligned(height * (columns + 1) * PAIRS).reshape(height, columns + 1, PAIRS)
    values = aligned(len(samples) * PAIRS).reshape(len(samples), PAIRS)
    work = workspace(max(rows, columns) + TAPS)
    for n, sample in enumerate(taps.samples):
        store(values, (n, 0), weights[sample] * load_part(samples, (sample, lanes[0])))
    for column in range(columns):
        work[: rows + TAPS].fill(0)
        for tap in range(TAPS):
            first = (column - tap) & (columns - 1)
            for n in range(taps.starts[first], taps.starts[first + 1]):
                value, row = taps.along_x[tap, n] * load(values, (n, 0)), taps.rows[n]
                for step in range(TAPS):
                    spread = load(work, (row + step, 0)) + taps.along_y[n, step] * value
                    store(work, (row + step, 0), spread)
        for row in range(TAPS):
            store(work, (row, 0), load(work, (row, 0)) + load(work, (rows + row, 0)))
        transform(work, down)
        for y in range(height):
            place = down.places[(y - height // 2) & (rows - 1)]
            store(hybrid, (y, column, 0), load(work, (place, 0)))
    for y in range(height):
        for column in range(columns):
            store(work, (column, 0), load(hybrid, (y, column, 0)))
        transform(work, across)
        for x in range(width):
            place = across.places[(x - width // 2) & (columns - 1)]
            seen = factors[y, x].conjugate() * load(work, (place, 0))
            store_part(out, (y, x, lanes[1]), load_part(out, (y, x, lanes[1])) + seen)


@compiled
def project_values(values: NDArray, basis: NDArray, ends: NDArray, out: NDArray) -> None:
    """Write each arm's (row, sample) values, transposed, times its rows of `basis` to `out`.

    `values` and the rows of `basis` and `out` are the arms', end to end. `ends`, (arm + 1, 2),
    counts their rows and their samples.
    """
    start = 0
    for arm in range(len(ends) - 1):
        rows, own = basis[ends[arm, 0] : ends[arm + 1, 0]], out[ends[arm, 1] : ends[arm + 1, 1]]
        end = start + len(rows) * len(own)
        multiply(values[start:end].reshape(len(rows), len(own)).T, rows, own)
        start = end


@compiled
def mix_samples(samples: NDArray, matrices: NDArray, ends: NDArray, out: NDArray) -> None:
    """Write each arm's (sample, rank) times its matrix to `out`; see `project_values`."""
    for arm in range(len(matrices)):
        own = slice(ends[arm, 1], ends[arm + 1, 1])
        multiply(samples[own], matrices[arm], out[own])


@compiled
def add_roughness(images: NDArray, links: NDArray, out: NDArray) -> None:
    """Add D^H links D images to `out`; both are (y, x, image), and `links` are (2, y, x)."""
    height, width = images.shape[:2]
    for y in range(height):
        above, below = (y + height - 1) % height, (y + 1) % height
        for x in range(width):
            left, right = (x if x else width) - 1, x + 1 if x + 1 < width else 0
            for lane in range(0, images.shape[2], PAIRS):
                own, total = load_part(images, (y, x, lane)), load_part(out, (y, x, lane))
                total += links[0, y, x] * (own - load_part(images, (below, x, lane)))
                total += links[0, above, x] * (own - load_part(images, (above, x, lane)))
                total += links[1, y, x] * (own - load_part(images, (y, right, lane)))
                total += links[1, y, left] * (own - load_part(images, (y, left, lane)))
                store_part(out, (y, x, lane), total)


@compiled
def invert_shifted(matrices: NDArray, shifts: NDArray) -> None:
    """Replace each (n, rank, rank) matrix M by the inverse of M + shift I, which must be positive.

    It is Gauss and Jordan's elimination in place, for pivots that are not far above 1.
    """
    rank = matrices.shape[1]
    width = rank + -rank % PAIRS
    work = aligned(rank * width).reshape(rank, width)
    identity = np.zeros((rank, width), np.complex64)
    for i in range(rank):
        identity[i, i] = 1
    factors = np.empty(rank, np.complex64)
    for n in range(len(matrices)):
        for i in range(rank):
            for j in range(0, width, PAIRS):
                shifted = load_part(matrices, (n, i, j)) + shifts[n] * load(identity, (i, j))
                store(work, (i, j), shifted)
        for p in range(rank):
            for i in range(rank):
                factors[i] = work[i, p]
            gain = np.float32(1) / factors[p].real
            for j in range(0, width, PAIRS):
                unit = load(identity, (p, j))
                row = gain * (load(work, (p, j)) + unit)
                for i in range(rank):
                    store(work, (i, j), load(work, (i, j)) - factors[i] * row)
                store(work, (p, j), row - unit)
        for i in range(rank):
            for j in range(0, width, PAIRS):
                store_part(matrices, (n, i, j), load(work, (i, j)))


@compiled
def mix_each(matrices: NDArray, vectors: NDArray, out: NDArray) -> None:
    """Write each Hermitian (n, rank, rank) matrix times its vector (n, rank) to `out`."""
    for n in range(len(vectors)):
        for j in range(0, vectors.shape[1], PAIRS):
            total = zeros()
            for i in range(vectors.shape[1]):
                total += vectors[n, i].conjugate() * load_part(matrices, (n, i, j))
            store_part(out, (n, j), conjugate(total))
