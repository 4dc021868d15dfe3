"""Puts Cartesian readouts on the header's grid, with the centre of k-space at n // 2."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gadgets.intake.counters import STEPS, with_limits
from mrdio.errors import InputError
from mrdio.header import Header, Limit
from mrdio.readouts import Readouts
from mrdio.standard import Flag

MAX_SIDE = 16_384
MAX_VOXELS = 1 << 28  # Twice 512³.


def check_matrix(matrix: tuple[int, ...], name: str) -> None:
    if max(matrix) > MAX_SIDE or math.prod(matrix) > MAX_VOXELS:
        raise InputError(
            f"The header's {name} matrix is {' × '.join(map(str, matrix[::-1]))}, past the limit "
            f"of {MAX_SIDE:,} along an axis and {MAX_VOXELS:,} voxels. Check the header's matrix "
            "sizes and fields of view."
        )


def has_grid(header: Header) -> bool:
    """Whether the header gives a matrix, which that of a stream of images need not."""
    return bool(header.number("encoding[1]/encodedSpace/matrixSize/x"))


def flattened(header: Header) -> Header:
    """Return the header with a depth of 1 if it has one partition: some 2D scans report 2."""
    limit = header.limit(STEPS[0])
    if header.encoded.matrix[0] == 1 or limit is None or limit.maximum > 0:
        return header
    spaces = ["encodedSpace", "reconSpace"]
    given = [name for name in spaces if header.text(f"encoding[1]/{name}/matrixSize/z")]
    return header.replacing({f"encoding/{name}/matrixSize/z": 1 for name in given})


@dataclass(frozen=True)
class Echo:
    """Where a head puts the centre of k-space, in a readout that is now forward and trimmed."""

    center_sample: int  # 0 if the writer left it out.
    discarded: int  # Samples that were taken off ahead of those kept.
    was_reversed: bool

    def first_column(self, length: int, width: int) -> int:
        """Return the column, in a grid of `width`, of the first of `length` samples."""
        sample = self.center_sample - self.discarded
        # Writers differ on whether center_sample counts the discards.
        is_central = min(abs(at - length // 2) for at in (sample, self.center_sample)) <= 1
        if not self.center_sample or (length == width and is_central):
            return width // 2 - length // 2
        if not 0 <= sample < length:
            raise InputError(
                f"A readout's center_sample, {self.center_sample}, lies outside the {length} "
                "samples that it keeps. Correct it in the program that wrote the scan."
            )
        start, mirrored = width // 2 - sample, width // 2 - (length - 1 - sample)
        # They differ too on whether it counts before or after reversal. An asymmetric echo
        # reaches one edge of the grid, which tells the two apart.
        edges = (0, width - length)
        return mirrored if self.was_reversed and start not in edges and mirrored in edges else start


@dataclass(frozen=True)
class Grid:
    matrix: tuple[int, int, int]  # (z, y, x).
    shifts: tuple[int, ...]  # From the counters `STEPS` to indices along z and y.

    @classmethod
    def of(cls, header: Header) -> "Grid":
        matrix = header.encoded.matrix
        return cls(matrix, tuple(map(_shift, map(header.limit, STEPS), matrix)))

    def for_reference(self, header: Header, space: int) -> "Grid | None":
        """Return the grid for calibration lines in another encoding, if it has this one's steps."""
        first, other = "encoding[1]", f"encoding[{space + 1}]"
        for axis in "xyz" if self.matrix[0] > 1 else "xy":
            ours, theirs = (
                header.number(f"{path}/encodedSpace/fieldOfView_mm/{axis}") or 0.0
                for path in (first, other)
            )
            if not math.isclose(ours, theirs, rel_tol=0.01):
                return None
        centres = (
            header.number(f"{other}/encodingLimits/kspace_encoding_step_{step}/center")
            or (header.number(f"{other}/encodedSpace/matrixSize/{axis}") or 0) // 2
            for step, axis in ((2, "z"), (1, "y"))
        )
        shifts = (size // 2 - int(at) for size, at in zip(self.matrix, centres, strict=False))
        return Grid(self.matrix, tuple(shifts))

    def describe(self, header: Header) -> Header:
        """Return the header with its limits in grid indices."""
        limits = {
            name: Limit(
                max(limit.minimum + shift, 0), min(limit.maximum + shift, size - 1), size // 2
            )
            for name, shift, size in zip(STEPS, self.shifts, self.matrix, strict=False)
            if (limit := header.limit(name))
        }
        return with_limits(header, limits)

    def index(self, readouts: Readouts) -> Readouts:
        """Return the readouts with grid indices, less any calibration lines beyond the grid."""
        heads, inside = readouts.heads.copy(), np.ones(len(readouts), bool)
        for name, shift, size in zip(STEPS, self.shifts, self.matrix, strict=False):
            indices = readouts.counter(name) + shift
            inside &= (indices >= 0) & (indices < size)
            if len(stray := indices[~inside & ~readouts.flagged(Flag.CALIBRATION)]):
                raise InputError(
                    f"A readout's counter {name} is {stray[0] - shift}, outside the header's "
                    f"encoded matrix, whose limits are {-shift} to {size - 1 - shift}. Correct "
                    "the header's matrix size or the centre in its encodingLimits."
                )
            heads["idx"][name] = indices
        moved = replace(readouts, heads=heads)
        return moved if inside.all() else moved[inside]

    def centre_echo(self, readouts: Readouts, echo: Echo) -> Readouts:
        """Return readouts as wide as the grid, whose discards mark what was not measured."""
        width, length = self.matrix[2], readouts.data.shape[2]
        if length > width + 1 and not readouts.flagged(Flag.CALIBRATION).all():
            raise InputError(
                f"A Cartesian readout has {length} samples, but the header's encoded matrix is "
                f"{width} wide. Correct the header: encodedSpace includes readout oversampling."
            )
        start = echo.first_column(length, width)
        first, end = max(start, 0), min(start + length, width)
        data, trajectory = readouts.data, readouts.trajectory
        if (start, length) != (0, width):
            data = np.zeros((*data.shape[:2], width), np.complex64)
            data[..., first:end] = readouts.data[..., first - start : end - start]
            trajectory = np.zeros((len(data), width, 0), np.float32)
        placed = Readouts.build(data, trajectory, readouts.heads)
        placed.heads["center_sample"] = width // 2
        placed.heads["discard_pre"], placed.heads["discard_post"] = first, width - end
        return placed


def measured_samples(readouts: Readouts) -> NDArray:
    """Return (readout, sample) booleans: whether a sample of a prepared readout was measured."""
    width = readouts.data.shape[2]
    columns = np.arange(width)
    first, after = (readouts.heads[end][:, None] for end in ("discard_pre", "discard_post"))
    return (columns >= first) & (columns < width - after.astype(np.intp))


def _shift(limit: Limit | None, size: int) -> int:
    if limit is None:
        return 0
    if limit.maximum - limit.minimum + 1 == size:
        return -limit.minimum
    # Writers leave the centre at 0 when they do not know it.
    return size // 2 - limit.center if limit.center else 0
