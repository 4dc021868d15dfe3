"""Groups of like voxels, whose mean signals have far less noise than one voxel."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

MOST_AVERAGED = 100  # Beyond so many voxels, a mean's error is no longer that of the noise.
_GROUPS = 12


@dataclass(frozen=True, eq=False)
class Groups:
    means: NDArray  # (group, rank).
    sizes: NDArray  # (group,): the voxels averaged, up to MOST_AVERAGED.
    members: list[NDArray]  # The voxels of each group.

    @classmethod
    def alike(cls, voxels: NDArray) -> "Groups":
        """Split (voxel, rank) by the shape of the signal, always the most varied group in two."""
        unit = voxels / np.linalg.norm(voxels, axis=1, keepdims=True)
        members = [np.arange(len(voxels))] if len(voxels) else []
        splits = [_split(unit, group) for group in members]
        while 0 < len(members) < _GROUPS:
            widest = int(np.argmax([spread for spread, _ in splits]))
            if not splits[widest][0]:
                break
            group, side = members.pop(widest), splits.pop(widest)[1]
            members += [group[side], group[~side]]
            splits += [_split(unit, half) for half in members[-2:]]
        means = np.array([voxels[group].mean(axis=0) for group in members])
        return cls(means, np.minimum([len(group) for group in members], MOST_AVERAGED), members)

    def data(self, weights: NDArray) -> NDArray:
        """Return the means with unit noise, given `weights` that do so for one voxel."""
        return self.means @ weights.T * np.sqrt(self.sizes)[:, None]


def _split(unit: NDArray, group: NDArray) -> tuple[float, NDArray]:
    """Return a group's scatter along its first principal axis, and each member's side of it."""
    centred = unit[group] - unit[group].mean(axis=0)
    spreads, directions = np.linalg.eigh(centred.T @ centred)
    side = centred @ directions[:, -1] > 0
    return (float(spreads[-1]) if 0 < side.sum() < len(side) else 0.0), side
