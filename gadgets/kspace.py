"""Cartesian k-space as a message, and the sums from which it is made."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from gadgets.coil_data import CoilData
from gadgets.images import COUNTERS
from gadgets.intake.counters import STEPS
from gadgets.intake.grid import measured_samples
from mrdio.readouts import Readouts
from mrdio.standard import ACQUISITION_HEAD


@dataclass(frozen=True, kw_only=True, eq=False)
class KSpace(CoilData):
    """One frame on the header's encoded grid.

    `data` is (coil, contrast, z, y, x): the mean of what was measured at each point, else zero.
    The noise of a point is `noise` / sqrt(count).
    """

    counts: NDArray  # (contrast, z, y, x), float32: how often each point was measured.
    calibration: NDArray | None = None  # (coil, z, y, x): a fully sampled block at the centre.
    maps: NDArray | None = None  # (coil, z, y, x), once `coil_maps` has estimated them.

    def contrasts(self) -> Iterator[tuple[int, NDArray, NDArray]]:
        """Yield the index, (coil, z, y, x) data and (z, y, x) mask of each contrast with data."""
        for index, sampled in enumerate(self.counts > 0):
            if sampled.any():
                yield index, self.data[:, index], sampled

    def counters(self, contrast: int = 0) -> dict[str, int]:
        """Return the counters for the image of an index along the contrast axis."""
        values = {name: int(self.head["idx"][name]) for name in COUNTERS}
        return values | {"contrast": values["contrast"] + contrast}

    def mix_coils(self, matrix: NDArray) -> Self:
        def mixed(values: NDArray | None) -> NDArray | None:
            return None if values is None else np.tensordot(matrix.astype(np.complex64), values, 1)

        # Maps have unit norm in the coils that they were estimated for, so they do not carry over.
        return replace(super().mix_coils(matrix), calibration=mixed(self.calibration), maps=None)

    def coil_samples(self) -> NDArray:
        return self.data[:, self.counts > 0]


class LineSums:
    """Adds up prepared Cartesian readouts, line by line; memory follows the lines measured."""

    def __init__(self) -> None:
        self.lines: dict[tuple[int, int, int], tuple[NDArray, NDArray]] = {}  # By contrast, z, y.
        self.head: NDArray = np.zeros((), ACQUISITION_HEAD)  # The earliest readout's.
        self._earliest: tuple[float, ...] = (math.inf,)

    def add(self, readouts: Readouts, contrasts: NDArray) -> None:
        """Add readouts at `contrasts`. A sample that is zero in every coil was not measured."""
        measured = (measured_samples(readouts) & readouts.data.any(axis=1)).astype(np.float32)
        places = np.stack([contrasts, *map(readouts.counter, STEPS)], axis=1)
        for place, data, counts in zip(places.tolist(), readouts.data, measured, strict=True):
            earlier = self.lines.get(key := tuple(place))
            self.lines[key] = (
                (earlier[0] + data, earlier[1] + counts) if earlier else (data.copy(), counts)
            )
        order = np.column_stack([readouts.heads["acquisition_time_stamp"], places])
        row = np.lexsort(order.T[::-1])[0]
        if (earliest := tuple(order[row].tolist())) < self._earliest:
            self._earliest, self.head = earliest, readouts.heads[row, ...].copy()

    def mean(self, shape: tuple[int, ...]) -> tuple[NDArray, NDArray]:
        """Return the mean, (coil, *shape), and the counts, for `shape` (contrast, z, y, x)."""
        coils = len(next(iter(self.lines.values()))[0])
        data, counts = np.zeros((coils, *shape), np.complex64), np.zeros(shape, np.float32)
        for place, (summed, count) in self.lines.items():
            data[(slice(None), *place)], counts[place] = summed, count
        if counts.max() > 1:
            data /= np.maximum(counts, 1)
        return data, counts
