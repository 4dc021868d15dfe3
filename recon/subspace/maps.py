"""What is kept of the voxels' spectra: geometric means, the short fraction, and signs of doubt."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from recon.subspace.experiment import Axis, quantity_names

_PILED = 0.25  # Of a voxel's spectrum, in the outermost cell of an axis.


def map_units(axes: Sequence[Axis]) -> dict[str, str]:
    """Return the units of each map, by name: a geometric mean for each axis, then any share."""
    units = {name: axis.unit for name, axis in zip(quantity_names(axes), axes, strict=True)}
    return units | ({"short_fraction": "1"} if "T2" in units else {})


class SpectrumMaps:
    """Takes spectra chunk by chunk, since all of them together may not fit in memory."""

    def __init__(
        self, axes: Sequence[Axis], grids: Sequence[NDArray], voxels: int, cutoff: float
    ) -> None:
        """`cutoff` is the T2, in ms, below which a pool counts as short."""
        self._names, self._axes = quantity_names(axes), axes
        logs = [np.log(cells).ravel() for cells in np.meshgrid(*grids, indexing="ij")]
        edges = [log == end for log in logs for end in (log.min(), log.max())]
        short = np.zeros_like(logs[0])
        if "T2" in self._names:
            axis = self._names.index("T2")
            # The cell that straddles the cut-off is shared out.
            width = np.log(grids[axis][1] / grids[axis][0])
            short = np.clip(0.5 + (np.log(cutoff) - logs[axis]) / width, 0, 1)
        self._measures = np.column_stack([*logs, *edges, short])
        self._means = np.zeros((voxels, self._measures.shape[1]))
        self._filled = np.zeros(voxels, bool)

    def add(self, rows: slice, spectra: NDArray) -> None:
        """Take the spectra (n, cell) of the voxels `rows`."""
        totals = spectra.sum(axis=1, keepdims=True)
        self._filled[rows] = totals[:, 0] > 0
        self._means[rows] = spectra @ self._measures / np.where(totals > 0, totals, 1)

    def maps(self) -> list[tuple[str, str, NDArray]]:
        """Return (quantity, units, values (voxel,)) for each map; 0 where a spectrum is empty."""
        maps = [
            (name, axis.unit, np.exp(self._means[:, place]) * self._filled)
            for place, (name, axis) in enumerate(zip(self._names, self._axes, strict=True))
        ]
        return maps + ([("short_fraction", "1", self._means[:, -1])] if "T2" in self._names else [])

    def measures(self) -> dict[str, NDArray]:
        """Return, for each map, the (cell,) values whose mean is the map or its logarithm."""
        columns = [*range(len(self._axes)), -1]
        return dict(zip(map_units(self._axes), self._measures.T[columns], strict=False))

    def piled(self) -> NDArray:
        """Return the share of voxels whose spectrum piles up at each end, (axis, 2)."""
        count = len(self._axes)
        return np.mean(self._means[:, count : 3 * count] > _PILED, axis=0).reshape(count, 2)
