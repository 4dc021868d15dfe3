"""The pulses of a fingerprinting scan."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from recon.errors import ReconError

SEQUENCES = ("fisp", "bssfp")
MOST_FRAMES = 6000
_TR_RANGE = (0.5, 10_000)  # ms.


@dataclass(frozen=True, eq=False)
class Schedule:
    """An inversion, a wait of `ti`, then for each frame a pulse, an echo at `te`, the next at `tr`.

    FISP dephases the voxel by whole turns between the echo and the next pulse, and all its pulses
    have one phase. bSSFP does not dephase; its pulses alternate between 0° and 180°.
    """

    sequence: str  # One of SEQUENCES.
    flip_angles: NDArray  # (frame,), degrees.
    tr: NDArray  # (frame,), ms.
    te: NDArray  # (frame,), ms.
    ti: float  # ms.

    @classmethod
    def of(
        cls, sequence: str, flip_angles: ArrayLike, tr: ArrayLike, te: ArrayLike | None, ti: float
    ) -> Self:
        """Return a checked schedule. One `tr` or `te` serves all frames; no `te` means TR / 2."""
        if sequence not in SEQUENCES:
            raise ReconError(
                f"There is no fingerprinting sequence {sequence[:40]!r}. "
                f"Choose from {', '.join(SEQUENCES)}."
            )
        flips = np.array(flip_angles, float, ndmin=1)
        if not 2 <= len(flips) <= MOST_FRAMES:
            raise ReconError(
                f"The schedule has {len(flips)} flip angles. List one for each frame, "
                f"from 2 to the limit of {MOST_FRAMES}."
            )
        periods = _for_each_frame("TR", tr, len(flips))
        echoes = periods / 2 if te is None else _for_each_frame("TE", te, len(flips))
        schedule = cls(sequence, flips, periods, echoes, float(ti))
        schedule._check()
        return schedule

    @property
    def frames(self) -> int:
        return len(self.flip_angles)

    def difference(self, other: "Schedule") -> str | None:
        """Return the first way in which `other` differs by more than rounding, in words."""
        if self.sequence != other.sequence:
            return f"the sequence is {self.sequence} against {other.sequence}"
        if self.frames != other.frames:
            return f"there are {self.frames} frames against {other.frames}"
        if not np.isclose(self.ti, other.ti, rtol=1e-3, atol=0.01):
            return f"TI is {self.ti:g} against {other.ti:g}"
        for (name, ours), theirs in zip(
            self._lists().items(), other._lists().values(), strict=True
        ):
            if (wrong := np.flatnonzero(~np.isclose(ours, theirs, rtol=1e-3, atol=0.006))).size:
                at = wrong[0]
                return f"the {name} of frame {at} is {ours[at]:g} against {theirs[at]:g}"
        return None

    def _lists(self) -> dict[str, NDArray]:
        return {"flip angle": self.flip_angles, "TR": self.tr, "TE": self.te}

    def _check(self) -> None:
        shortest, longest = _TR_RANGE
        rules = {
            "flip angle": (np.abs(self.flip_angles) <= 180, "in degrees, up to 180"),
            "TR": ((shortest <= self.tr) & (self.tr <= longest), f"in ms, {shortest} to {longest}"),
            "TE": ((self.te >= 0) & (self.te < self.tr), "in ms, from 0 to less than its TR"),
        }
        for name, (valid, rule) in rules.items():
            if not valid.all():
                at = int(np.argmin(valid))
                raise ReconError(
                    f"The {name} of frame {at} is {self._lists()[name][at]:g}. Give it {rule}."
                )
        if (largest := np.abs(self.flip_angles).max()) <= np.pi + 1e-3:
            raise ReconError(
                f"The largest flip angle is {largest:g}, too little to encode T2. "
                "Give the flip angles in degrees, not radians."
            )
        if not 0 <= self.ti < np.inf:
            raise ReconError(f"The inversion time is {self.ti:g}. Give it in ms, 0 or more.")


def _for_each_frame(name: str, values: ArrayLike, frames: int) -> NDArray:
    listed = np.array(values, float, ndmin=1)
    if listed.shape not in ((1,), (frames,)):
        raise ReconError(
            f"The schedule has {frames} flip angles but {listed.size} values of {name}. "
            f"Give one {name} for each frame, or one for all."
        )
    return np.broadcast_to(listed, frames).copy()
