"""The sums of a scan's readouts along each of its paths through k-space, and their message."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from gadgets.coil_data import CoilData
from mrdio.errors import InputError
from recon.noncartesian.nufft import Shape
from recon.noncartesian.sums import Arm, ArmSum
from recon.noncartesian.trajectory import within_matrix


@dataclass(frozen=True, kw_only=True, eq=False)
class ArmData(CoilData):
    """One image, or with a dictionary one series of frames, for the header's encoded grid.

    `data` is (coil, value): the values of the arms, end to end; see `split_values`.
    """

    arms: tuple[Arm, ...]
    counters: dict[str, int]
    seen: NDArray  # (frame,): whether a frame has any readout.
    keeps_frames: bool  # Whether frames are to be gridded before they are projected.
    # The sums of the schedule's earlier frames alone, before the `mixings` of coils since.
    head_start: "ArmData | None" = None
    mixings: tuple[NDArray, ...] = ()
    is_ahead: bool = False  # Whether this is such a head start, sent while the scan goes on.

    def mix_coils(self, matrix: NDArray) -> Self:
        return replace(super().mix_coils(matrix), mixings=(*self.mixings, matrix))

    def earlier(self) -> "ArmData | None":
        """Return the head start, for the same coils."""
        if self.head_start is None:
            return None
        return replace(reduce(ArmData.mix_coils, self.mixings, self.head_start), noise=self.noise)

    def coil_samples(self) -> NDArray:
        """A series is compressed as its head start was, so that the coil maps hold for both."""
        first = self
        while first.head_start:
            first = first.head_start
        return (self if first is self else reduce(ArmData.mix_coils, self.mixings, first)).data


class Readout(NamedTuple):
    points: NDArray  # (sample, 2), as stored.
    data: NDArray  # (coil, sample).
    order: tuple[int, int, int, int]  # Time stamp, frame, encoding step and average.
    head: NDArray

    @property
    def frame(self) -> int:
        return self.order[1]


class SeriesSums:
    """Adds up the readouts of one image, or on a (frame, rank) basis those of one series."""

    def __init__(self, basis: NDArray | None, *, projects: bool) -> None:
        self._basis = np.ones((1, 1), np.float32) if basis is None else basis
        self._projects = projects
        self._arms: dict[bytes, ArmSum] = {}
        self._head: NDArray = np.zeros(())  # The earliest readout's.
        self._earliest: tuple[float, ...] = (np.inf,)
        self.frames: set[int] = set()
        self.labels: set[tuple[int, int]] = set()  # Encoding step and average.

    def add(self, readout: Readout) -> None:
        if (name := readout.points.tobytes()) not in self._arms:
            self._arms[name] = ArmSum(readout.points.copy(), self._basis, projects=self._projects)
        self._arms[name].add(readout.frame, readout.data)
        self.frames.add(readout.frame)
        self.labels.add(readout.order[2:])
        if readout.order < self._earliest:
            self._earliest, self._head = readout.order, readout.head.copy()

    def points(self) -> NDArray:
        """Return those of all arms, (sample, 2), as stored."""
        return np.concatenate([arm.points for arm in self._arms.values()])

    def finish(self, edge: NDArray, shape: Shape, counters: dict[str, int]) -> ArmData:
        """Hand the sums over. `edge` is the stored (kx, ky) of the edge of k-space."""
        arms, values = [], []
        for name in sorted(self._arms):  # An order that does not depend on that of arrival.
            arm, data = self._arms.pop(name).finish()
            points = (arm.points * 0.5 / edge).astype(np.float32)
            if (kept := within_matrix(points, shape)).any():
                arms.append(replace(arm, points=points[kept]))
                data = data if kept.all() else data.compress(kept, axis=2)
                values.append(data.reshape(len(data), -1))
        if not arms:
            raise InputError("No sample lies within the edge of k-space. Check arms.edge.")
        return ArmData(
            head=self._head,
            data=np.concatenate(values, axis=1),
            arms=tuple(arms),
            counters=counters,
            seen=np.isin(np.arange(len(self._basis)), [*self.frames]),
            keeps_frames=not self._projects,
        )
