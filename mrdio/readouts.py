"""Acquisitions in batches."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from mrdio.standard import ACQUISITION_HEAD, Flag, ismrmrd


@dataclass(frozen=True, eq=False)
class Readouts:
    """Acquisitions of one shape, not to be changed in place. Iterates as `ismrmrd.Acquisition`s."""

    heads: NDArray  # (readout,), with the fields of an MRD acquisition head.
    data: NDArray  # (readout, coil, sample), complex64.
    trajectory: NDArray  # (readout, sample, dimension), float32; no dimensions if there is none.

    @classmethod
    def build(
        cls, data: NDArray, trajectory: NDArray | None = None, heads: NDArray | None = None
    ) -> "Readouts":
        """Return a batch with fresh heads, or a copy of `heads`, whose sizes fit the arrays."""
        count, coils, samples = data.shape
        if trajectory is None:
            trajectory = np.zeros((count, samples, 0))
        if heads is None:
            heads = np.zeros(count, ACQUISITION_HEAD)
            heads["version"] = 1
            heads["available_channels"] = coils
            heads["center_sample"] = samples // 2
        else:
            heads = heads.copy()
        heads["active_channels"] = coils
        heads["number_of_samples"] = samples
        heads["trajectory_dimensions"] = trajectory.shape[2]
        return cls(heads, np.asarray(data, np.complex64), np.asarray(trajectory, np.float32))

    @classmethod
    def from_acquisitions(cls, acquisitions: Iterable[ismrmrd.Acquisition]) -> Iterator["Readouts"]:
        """Yield one batch for each run of acquisitions with the same shape."""
        for _, group in groupby(acquisitions, lambda one: (one.data.shape, one.traj.shape)):
            run = list(group)
            heads = np.frombuffer(b"".join(bytes(one.getHead()) for one in run), ACQUISITION_HEAD)
            data, trajectory = [one.data for one in run], [one.traj for one in run]
            yield cls.build(np.stack(data), np.stack(trajectory), heads)

    def __len__(self) -> int:
        return len(self.heads)

    def __iter__(self) -> Iterator[ismrmrd.Acquisition]:
        for head, data, trajectory in zip(self.heads, self.data, self.trajectory, strict=True):
            acquisition = ismrmrd.Acquisition(head.tobytes())
            acquisition.data[:] = data
            acquisition.traj[:] = trajectory
            yield acquisition

    def __getitem__(self, rows: slice | NDArray) -> "Readouts":
        """Return the readouts picked by a slice, an index array or a boolean mask."""
        return Readouts(self.heads[rows], self.data[rows], self.trajectory[rows])

    def counter(self, name: str) -> NDArray:
        """Return an encoding counter, such as "set" or "user_3", as (readout,) signed integers."""
        counters = self.heads["idx"]
        values = counters["user"][:, int(name[5:])] if name.startswith("user_") else counters[name]
        return values.astype(np.intp)

    def flagged(self, flags: Flag) -> NDArray:
        """Return (readout,) booleans: whether any of `flags` is set."""
        return self.heads["flags"] & np.uint64(flags) != 0
