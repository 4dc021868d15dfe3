"""The Cartesian q-space grid behind a table of b-values and directions."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from recon.errors import ReconError

MAX_SQUARED_RADIUS = 81  # In steps: 19 points across.
_B_RANGE = (100, 1e6)  # s/mm², for the largest b-value.
_SMALL_B = 50  # s/mm². Scanners write such values for b = 0, to count their imaging gradients.
_WORST_JITTER, _USUAL_JITTER = 0.3, 0.12  # Steps. Random directions miss by 0.5 on average.
_FEWEST_RADII = 3


@dataclass(frozen=True, eq=False)
class Grid:
    """Integer points of q-space. The signal is even, so q and -q share one unknown, a *pair*."""

    pairs: NDArray  # (pair, 3): one point of each pair, by rising radius, the origin first.

    @classmethod
    def ball(cls, squared_radius: int, reach: int | None = None) -> "Grid":
        """Return the points within a radius, and within `reach` steps along each axis."""
        reach = reach or int(squared_radius**0.5)
        points = np.indices((2 * reach + 1,) * 3).reshape(3, -1).T - reach
        half = points[len(points) // 2 :]
        squares = (half**2).sum(axis=1)
        return cls(half[np.argsort(squares, kind="stable")[: (squares <= squared_radius).sum()]])

    def __len__(self) -> int:
        return len(self.pairs)

    @property
    def side(self) -> int:
        """Points across the grid, and across its propagators."""
        return 2 * int(self.pairs.max()) + 1

    @property
    def points(self) -> NDArray:
        """Every point, (point, 3): the origin, then each pair's two."""
        return np.stack([self.pairs, -self.pairs], axis=1).reshape(-1, 3)[1:]

    @property
    def multiplicity(self) -> NDArray:
        """The points in each pair."""
        return np.where(self.pairs.any(axis=1), 2, 1)

    def pair_of(self, points: NDArray) -> NDArray:
        """Return the pair of each of (..., 3) points, or -1 for one outside the grid."""
        edge = self.side // 2 + 1
        return self._lookup[tuple(np.moveaxis(points.clip(-edge, edge) + edge, -1, 0))]

    @cached_property
    def _lookup(self) -> NDArray:
        lookup = np.full((self.side + 2,) * 3, -1)
        for sign in (1, -1):
            lookup[tuple(sign * self.pairs.T + self.side // 2 + 1)] = np.arange(len(self))
        return lookup


@dataclass(frozen=True, eq=False)
class Lattice:
    """Where the entries of a table lie."""

    b_step: float  # s/mm², one step from the origin.
    axes: NDArray  # (3, 3): the grid's axes as rows, in the axes of the table.
    positions: NDArray  # (entry, 3), in steps, with the table's jitter. 0 where b counts as 0.

    @property
    def points(self) -> NDArray:
        return np.rint(self.positions).astype(np.intp)

    def grid(self, b_max: float | None = None) -> Grid:
        """Return the ball that holds the entries and reaches `b_max`; or their cube, if full."""
        listed = int((self.points**2).sum(axis=1).max())
        wanted = round(b_max / self.b_step) if b_max else listed
        if not listed <= wanted <= MAX_SQUARED_RADIUS:
            raise ReconError(
                f"The full grid is to end at b = {b_max:g} s/mm², but it must hold the table's "
                f"{listed * self.b_step:.0f} and cannot pass "
                f"{MAX_SQUARED_RADIUS * self.b_step:.0f}. Give a value between those."
            )
        cube = Grid.ball(wanted, int(np.abs(self.points).max()))
        is_full = len(np.unique(cube.pair_of(self.points))) == len(cube)
        return cube if is_full else Grid.ball(wanted)

    def pair_positions(self, grid: Grid) -> NDArray:
        """Return (pair, 3), in steps: the mean of a pair's entries, else its point."""
        pair = grid.pair_of(self.points)
        signs = np.sign((self.points * grid.pairs[pair]).sum(axis=1, keepdims=True))
        shifts = np.zeros(grid.pairs.shape)
        np.add.at(shifts, pair, signs * (self.positions - self.points))
        return grid.pairs + shifts / np.bincount(pair, minlength=len(grid)).clip(1)[:, None]

    def table(self, points: NDArray) -> tuple[NDArray, NDArray]:
        """Return the b-values and unit directions of (point, 3) points."""
        return self.b_step * (points**2).sum(axis=1), unit_vectors(points @ self.axes)


def unit_vectors(vectors: NDArray) -> NDArray:
    """Return (..., 3) vectors at unit length; a zero stays zero."""
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1)


def find_lattice(b_values: NDArray, directions: NDArray, frames: Sequence[NDArray] = ()) -> Lattice:
    """Return the coarsest cubic lattice on which sqrt(b) * direction lies.

    Args:
        b_values: (entry,), s/mm².
        directions: (entry, 3). Their lengths are ignored, unless only b * length² fits a lattice.
        frames: Axes, as rows, along which the grid may lie; the table's own are tried next.
    """
    _check_table(b_values, directions)
    is_weighted = b_values > min(_SMALL_B, b_values.max() / 100)
    scaled = directions * np.sqrt(b_values * is_weighted)[:, None]
    for q in (unit_vectors(scaled) * np.sqrt(b_values)[:, None], scaled):
        for axes in (*frames, np.eye(3), *_innermost_axes(q)):
            lattice = _coarsest(q, axes)
            if lattice and len({*(lattice.points**2).sum(axis=1).tolist()} - {0}) >= _FEWEST_RADII:
                return lattice
    shells = np.unique(np.round(b_values[is_weighted], -2))
    listed = ", ".join(f"{b:g}" for b in shells[:6]) + ", …" * (len(shells) > 6)
    raise ReconError(
        f"The {len(b_values)} b-values and directions (b ≈ {listed} s/mm²) do not form a Cartesian "
        f"q-space grid of {_FEWEST_RADII} or more radii and at most 19 points across. DSI needs "
        "such a grid, or part of one. For shells, use a tensor or spherical model, as DIPY and "
        "MRtrix have; otherwise check that the table belongs to this scan."
    )


def _check_table(b_values: NDArray, directions: NDArray) -> None:
    if b_values.min() < 0 or not _B_RANGE[0] <= b_values.max() <= _B_RANGE[1]:
        raise ReconError(
            f"The b-values run from {b_values.min():g} to {b_values.max():g}. Give them in s/mm², "
            f"none negative, the largest between {_B_RANGE[0]:g} and {_B_RANGE[1]:,.0f}."
        )
    aimless = np.flatnonzero((b_values > _SMALL_B) & ~directions.any(axis=1))
    # Where the lengths of the directions carry b, every entry has the same nominal one.
    if len(aimless) and (np.ptp(b_values) > 0 or not directions.any()):
        raise ReconError(
            f"Volume {aimless[0]} has b = {b_values[aimless[0]]:g} s/mm² but no direction. "
            "Remove derived volumes such as the trace image, or complete the table."
        )


def _innermost_axes(q: NDArray) -> Iterator[NDArray]:
    """Yield the axes that the innermost points span, for a table turned by registration."""
    lengths = np.linalg.norm(q, axis=1)
    inner = unit_vectors(q[(lengths > 0) & (lengths < 1.2 * lengths[lengths > 0].min())])
    if len(across := inner[np.abs(inner @ inner[0]) < 0.2]):
        third = unit_vectors(np.cross(inner[0], across[0]))
        yield np.array([inner[0], np.cross(third, inner[0]), third])


def _coarsest(q: NDArray, axes: NDArray) -> Lattice | None:
    outermost = np.linalg.norm(q, axis=1).max()
    for squared_radius in range(1, MAX_SQUARED_RADIUS + 1):
        lattice = _fitted(q, axes, outermost / squared_radius**0.5)
        if _fits(lattice):
            # A near miss may have rounded every point rightly only in its last step.
            return _fitted(q, lattice.axes, lattice.b_step**0.5)
    return None


def _fitted(q: NDArray, axes: NDArray, step: float) -> Lattice:
    """Refine the step and axes: motion correction and imaging gradients turn a table a little."""
    for _ in range(2):
        points = np.rint(q @ axes.T / step)
        # The small term keeps the axes' place along a direction that no point has.
        left, strengths, right = np.linalg.svd(points.T @ q + 1e-9 * step * axes)
        step, axes = strengths.sum() / (points**2).sum(), left @ right
    positions = q @ axes.T / step
    return Lattice(float(step**2), axes, positions * np.rint(positions).any(axis=1, keepdims=True))


def _fits(lattice: Lattice) -> bool:
    squares = (lattice.points**2).sum(axis=1)
    misses = np.linalg.norm(lattice.positions - lattice.points, axis=1)[squares > 0]
    is_near = misses.max() < _WORST_JITTER and np.mean(misses**2) < _USUAL_JITTER**2
    return bool(is_near and squares.max() <= MAX_SQUARED_RADIUS)
