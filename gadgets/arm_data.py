"""The sums of a scan's readouts along each of its paths through k-space, as a message."""

from dataclasses import dataclass

from numpy.typing import NDArray

from gadgets.coil_data import CoilData
from recon.noncartesian.sums import Arm


@dataclass(frozen=True, kw_only=True, eq=False)
class ArmData(CoilData):
    """One image, or with a dictionary one series of frames, for the header's encoded grid.

    `data` is (coil, value): the values of the arms, end to end; see `split_values`.
    """

    arms: tuple[Arm, ...]
    counters: dict[str, int]
    seen: NDArray  # (frame,): whether a frame has any readout.
    keeps_frames: bool  # Whether frames are to be gridded before they are projected.
