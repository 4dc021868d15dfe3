"""Projection onto a temporal basis in k-space (McGivney et al., 2014, section IV.B).

Frame t of a series is sum_k basis[t, k] x_k, where x holds the singular images. An arm is one path
through k-space, which any number of frames may take. A plain image is the case of rank 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from recon.noncartesian.nufft import Nufft, Shape

_NULL = 1e-10  # Of the largest eigenvalue of an arm's Gram matrix.


@dataclass(frozen=True, eq=False)
class Arm:
    """Says that the arm's values, (coil, row, sample), are `rows` @ (the k-space of x) + noise.

    The noise of every value is that of one sample.
    """

    points: NDArray  # (sample, 2).
    rows: NDArray  # (row, rank).
    readouts: int
    frames: NDArray | None  # (row,): the frame of each row, unless frames were projected.


class ArmSum:
    """The readouts of one arm, in memory that is bounded by the rank.

    Repeats of a frame are added up. Frames are projected as soon as that takes less room than
    keeping them; with `projects` false, never.
    """

    def __init__(self, points: NDArray, basis: NDArray, *, projects: bool = True) -> None:
        self.points, self._basis, self._projects = points, basis, projects
        self._counts: dict[int, int] = {}
        self._frames: dict[int, NDArray] = {}
        self._projected: NDArray | None = None  # (coil, rank, sample).

    def add(self, frame: int, data: NDArray) -> None:
        """Add a readout, (coil, sample)."""
        self._counts[frame] = self._counts.get(frame, 0) + 1
        self._frames[frame] = self._frames.get(frame, 0) + data
        if self._projects and len(self._frames) > self._basis.shape[1]:
            self._project()

    def finish(self) -> tuple[Arm, NDArray]:
        """Return the arm and its values, (coil, row, sample)."""
        frames = np.array(sorted(self._counts))
        roots = np.sqrt([self._counts[frame] for frame in frames], dtype=np.float32)[:, None]
        rows, readouts = self._basis[frames] * roots, sum(self._counts.values())
        if self._projected is None:
            values = np.stack([self._frames[frame] for frame in frames], axis=1)
            values = values if readouts == len(frames) else values / roots
            return Arm(self.points, rows, readouts, frames), values
        rows = rows.astype(np.promote_types(rows.dtype, float))
        energies, vectors = np.linalg.eigh(rows.conj().T @ rows)
        kept = energies > _NULL * energies[-1]
        sizes, turn = np.sqrt(energies[kept])[:, None], vectors[:, kept].conj().T
        values = (turn / sizes).astype(np.complex64) @ self._project()
        return Arm(self.points, turn * sizes, readouts, None), values

    def _project(self) -> NDArray:
        summed = np.zeros((), np.complex64) if self._projected is None else self._projected
        if self._frames:
            weights = self._basis[list(self._frames)].conj().T.astype(np.complex64)
            summed = summed + weights @ np.stack(list(self._frames.values()), axis=1)
        self._projected, self._frames = summed, {}
        return summed


def split_values(arms: Sequence[Arm], data: NDArray) -> list[NDArray]:
    """Return each arm's (coil, row, sample) view of `data`, which holds them end to end."""
    ends = np.cumsum([len(arm.rows) * len(arm.points) for arm in arms])
    parts = zip(arms, np.split(data, ends[:-1], axis=1), strict=True)
    return [part.reshape(len(data), len(arm.rows), -1) for arm, part in parts]


@dataclass(frozen=True, eq=False)
class Projection:
    """The k-space of the singular images, with what is needed to undo the sampling."""

    points: NDArray  # (sample, 2): the arms, end to end.
    arms: NDArray  # (sample,): the arm of each, in rising order.
    shares: NDArray  # (arm,): the multiple of the identity that gridding takes each Gram for.
    rows: Sequence[NDArray]  # Each arm's, (row, rank), in single precision.
    values: Sequence[NDArray]  # Each arm's, (coil, row, sample).

    @classmethod
    def of(cls, arms: Sequence[Arm], values: Sequence[NDArray]) -> Self:
        precision = np.complex64 if np.iscomplexobj(arms[0].rows) else np.float32
        rows = [arm.rows.astype(precision, copy=False) for arm in arms]
        readouts = np.array([arm.readouts for arm in arms])
        gain = sum(float(np.vdot(own, own).real) for own in rows) / rows[0].shape[1]
        return cls(
            np.concatenate([arm.points for arm in arms]),
            np.repeat(np.arange(len(arms)), [len(arm.points) for arm in arms]),
            (gain * readouts / readouts.sum()).astype(np.float32),
            rows,
            values,
        )

    @cached_property
    def grams(self) -> NDArray:
        """rows^H rows, (arm, rank, rank)."""
        return np.array([own.conj().T @ own for own in self.rows])

    def pick(self, kept: NDArray) -> Self:
        """Return the projection for the samples of a boolean mask."""
        masks = np.split(kept, np.flatnonzero(np.diff(self.arms)) + 1)
        values = [own[..., mask] for own, mask in zip(self.values, masks, strict=True)]
        return replace(self, points=self.points[kept], arms=self.arms[kept], values=values)

    def grid(self, weights: NDArray, shape: Shape) -> NDArray:
        """Return A^H weights data, (y, x, rank, coil), for (sample,) weights."""
        transform, pairs = Nufft(self.points, shape), zip(self.rows, self.values, strict=True)
        data = np.concatenate([rows.conj().T @ values for rows, values in pairs], axis=2)
        return _voxels_first(np.stack([transform.adjoint(coil * weights) for coil in data]))

    def leading(self, rank: int) -> Self:
        """Return the projection on the first `rank` vectors of the basis."""
        return replace(self, rows=[own[:, :rank] for own in self.rows])

    def on_basis(self, change: NDArray | None) -> Self:
        """Return the projection on `basis @ change`, for orthonormal columns (rank, new rank)."""
        return self if change is None else replace(self, rows=[own @ change for own in self.rows])


def grid_frames(
    arms: Sequence[Arm], values: Sequence[NDArray], weights: NDArray, shape: Shape
) -> NDArray:
    """Return `Projection.grid` in the paper's other order: grid each frame, then project.

    A frame with several arms is gridded an arm at a time.
    """
    rank, start = arms[0].rows.shape[1], 0
    singular = np.zeros((len(values[0]), rank, *shape), np.complex64)
    for arm, frames in zip(arms, values, strict=True):
        own, start = weights[start : start + len(arm.points)], start + len(arm.points)
        transform, basis = Nufft(arm.points, shape), arm.rows.conj().T.astype(np.complex64)
        for total, coil in zip(singular, frames, strict=True):
            total += np.tensordot(basis, transform.adjoint(coil * own), 1)
    return _voxels_first(singular)


def _voxels_first(images: NDArray) -> NDArray:
    return np.ascontiguousarray(images.transpose(2, 3, 1, 0))
