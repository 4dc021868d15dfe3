"""Shot lists. A shot is one preparation and its echo train; each echo has its own k."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mrdio.shot_columns import COLUMNS

MAX_INDEX = 65535  # MRD counters have 16 bits.


@dataclass(frozen=True, eq=False)
class Shots:
    """Readouts in playing order, a shot's rows together. Indices count from 0."""

    table: NDArray  # (readout, column), integers, with the columns of `COLUMNS`.

    @classmethod
    def build(cls, **indices: ArrayLike) -> "Shots":
        """Return the list for `COUNTERS` that broadcast to (shot, echo); the rest are 0.

        An echo with a negative index is skipped, which lets trains differ in length.
        """
        given = dict(zip(indices, np.broadcast_arrays(*indices.values()), strict=True))
        count, echoes = next(iter(given.values())).shape
        table = np.zeros((count, echoes, len(COLUMNS)), np.int32)
        table[..., 0] = np.arange(count)[:, None]
        for name, values in given.items():
            table[..., COLUMNS.index(name)] = values
        return cls(table[(table >= 0).all(axis=-1)])

    def __len__(self) -> int:
        """The number of shots; `readouts` is the number of rows."""
        return len(self._edges()) - 1

    def __getitem__(self, column: str) -> NDArray:
        """Return one of `COLUMNS`, (readout,)."""
        return self.table[:, COLUMNS.index(column)]

    @property
    def readouts(self) -> int:
        return len(self.table)

    def first(self, count: int) -> "Shots":
        """Return the first `count` shots."""
        edges = self._edges()
        return Shots(self.table[: edges[min(count, len(edges) - 1)]])

    def repeated(self, times: int) -> "Shots":
        """Return the list with each shot played `times` times in a row."""
        rows = np.tile(self.table, (times, 1))
        rows[:, 0] = rows[:, 0] * times + np.repeat(np.arange(times), self.readouts)
        return Shots(rows[np.argsort(rows[:, 0], kind="stable")])

    def blocks(self, size: int = 1) -> Iterator["Shots"]:
        """Yield the list in pieces of `size` whole shots."""
        starts = self._edges()[:-1:size]
        for start, stop in zip(starts, [*starts[1:], self.readouts], strict=False):
            yield Shots(self.table[start:stop])

    def write_csv(self, path: Path) -> None:
        np.savetxt(path, self.table, "%d", ",", header=",".join(COLUMNS), comments="")

    def _edges(self) -> NDArray:
        return np.flatnonzero(np.diff(self["shot"], prepend=-1, append=-1))
