"""The tissues that a dictionary holds."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from recon.errors import ReconError

MOST_CELLS = 5_000_000
_LINEAR = ("off_resonance", "B1")  # Every other quantity is a positive scale: T1, T2, D.
_EMPTIEST = 0.05


@dataclass(frozen=True, eq=False)
class Grid:
    """Some cells of the product of `axes`, one for each atom."""

    axes: Mapping[str, NDArray]  # Rising values of T1, T2 (ms), off_resonance (Hz), B1.
    cells: NDArray  # (atom,): flat indices into the product.

    @classmethod
    def of(cls, axes: Mapping[str, NDArray], *, t2_up_to_t1: bool = True) -> Self:
        """Return the whole product, by default without the cells in which T2 exceeds T1."""
        check_cells({name: len(values) for name, values in axes.items()})
        mesh = dict(zip(axes, np.ix_(*axes.values()), strict=True))
        kept = np.ones([len(values) for values in axes.values()], bool)
        if t2_up_to_t1:
            kept &= mesh["T2"] <= mesh["T1"]
        if not kept.any():
            raise ReconError("Every T2 of the dictionary exceeds every T1. Check their ranges.")
        return cls(dict(axes), np.flatnonzero(kept))

    @classmethod
    def holding(cls, tissues: Mapping[str, NDArray]) -> Self:
        """Return the grid of atoms that are listed, (atom,) for each quantity, in any order."""
        found = {name: np.unique(values, return_inverse=True) for name, values in tissues.items()}
        shape = {name: len(values) for name, (values, _) in found.items()}
        indices = tuple(index for _, index in found.values())
        if len(indices[0]) < _EMPTIEST * math.prod(shape.values()):
            raise ReconError(
                f"The {len(indices[0])} atoms do not lie on a grid: they have {_sizes(shape)} "
                "values. Simulate combinations of one list for each quantity."
            )
        check_cells(shape)
        axes = {name: values.astype(float) for name, (values, _) in found.items()}
        return cls(axes, np.ravel_multi_index(indices, tuple(shape.values())))

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(values) for values in self.axes.values())

    def indices(self, atoms: NDArray | slice) -> NDArray:
        """Return the index along each axis, (atom, axis)."""
        return np.stack(np.unravel_index(self.cells[atoms], self.shape), axis=-1)

    def values(self, atoms: NDArray | slice = slice(None)) -> dict[str, NDArray]:
        """Return each quantity, (atom,)."""
        pairs = zip(self.axes.items(), self.indices(atoms).T, strict=True)
        return {name: values[index] for (name, values), index in pairs}

    @cached_property
    def table(self) -> NDArray:
        """The atom in each cell of the product; -1 where there is none."""
        table = np.full(self.shape, -1, np.int32)
        table.flat[self.cells] = np.arange(len(self))
        return table

    @cached_property
    def edges(self) -> dict[str, NDArray]:
        """For each axis with a choice, whether an atom lacks a neighbour on it: (atom,)."""
        present, edges = self.table >= 0, {}
        for axis, name in enumerate(self.axes):
            if self.shape[axis] > 1:
                along, inner = np.moveaxis(present, axis, 0), np.zeros_like(present)
                np.moveaxis(inner, axis, 0)[1:-1] = along[:-2] & along[2:]
                edges[name] = ~inner.ravel()[self.cells]
        return edges


def is_logarithmic(quantity: str) -> bool:
    return quantity not in _LINEAR


def check_cells(shape: Mapping[str, int]) -> None:
    """Refuse a grid with these numbers of values before anything is allocated for it."""
    if math.prod(shape.values()) > MOST_CELLS:
        raise ReconError(
            f"The dictionary's grid has {_sizes(shape)} values, past the limit of "
            f"{MOST_CELLS:,} combinations. Take larger steps or narrower ranges."
        )


def _sizes(shape: Mapping[str, int]) -> str:
    return " × ".join(f"{size} {name}" for name, size in shape.items())
