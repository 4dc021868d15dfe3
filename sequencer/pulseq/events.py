"""What a sequence is made of. Vectors are (readout, phase, slice); delays count from the block.

Blocks compare by identity, so one that is played often is made once and written once.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np
from numpy.typing import NDArray

Use = Literal["excitation", "refocusing", "inversion", "saturation", "preparation"]


@dataclass(frozen=True, eq=False)
class Trapezoid:
    amplitude: NDArray  # (3,).
    ramp: int
    flat: int
    delay: int = 0

    @property
    def area(self) -> NDArray:
        return self.amplitude * (self.ramp + self.flat) * 1e-6

    def area_until(self, time: float) -> NDArray:
        """Return the area up to a `time` on the flat top."""
        return self.amplitude * (time - self.delay - self.ramp / 2) * 1e-6

    def corners(self) -> tuple[NDArray, NDArray]:
        """Return the times and (corner, 3) values that straight lines join; the top is left out."""
        return np.array([0, self.ramp]), np.outer([0, 1], self.amplitude)


@dataclass(frozen=True, eq=False)
class Wave:
    """A gradient that starts and ends at 0, with a sample in the middle of each raster step."""

    samples: NDArray  # (step, 3).
    raster: int
    delay: int = 0

    def corners(self) -> tuple[NDArray, NDArray]:
        steps = len(self.samples)
        times = np.r_[0, np.arange(steps) + 0.5, steps] * self.raster
        return times, np.pad(self.samples, ((1, 1), (0, 0)))


@dataclass(frozen=True, eq=False)
class Shape:
    samples: NDArray  # One for each µs, with a largest modulus of 1. The centre is the middle.


@dataclass(frozen=True)
class Pulse:
    shape: Shape
    peak: float
    use: Use
    delay: int = 0
    frequency: float = 0.0  # Hz.
    phase: float = 0.0  # Radians, at the centre.


@dataclass(frozen=True)
class Window:
    """An ADC event. Sample n is taken at delay + (n + 1/2) dwell."""

    samples: int
    dwell: float
    delay: int
    frequency: float = 0.0  # Hz.
    phase: float = 0.0  # Radians, at the window's start.
    is_reversed: bool = False
    is_noise: bool = False


@dataclass(frozen=True, eq=False)
class Block:
    duration: int
    gradient: Trapezoid | Wave | None = None
    pulse: Pulse | None = None
    window: Window | None = None


@dataclass(frozen=True, eq=False)
class Piece:
    """Blocks that follow without a gap, about the centre of a pulse or an echo."""

    blocks: tuple[Block, ...]
    before: int  # From the start to the centre.
    after: int

    def between(self, first: Iterable[Block] = (), last: Iterable[Block] = ()) -> "Piece":
        """Return the piece with further blocks at its ends."""
        first, last = tuple(first), tuple(last)
        before, after = self.before + duration(first), self.after + duration(last)
        return Piece((*first, *self.blocks, *last), before, after)


Placed = list[tuple[int, Piece]]  # Pieces in playing order, each with the time of its centre.


def duration(blocks: Iterable[Block]) -> int:
    return sum(block.duration for block in blocks)


@cache
def pause(time: int) -> tuple[Block, ...]:
    if time < 0:
        raise ValueError(f"Two parts of the sequence overlap by {-time} µs.")
    return (Block(time),) if time else ()


def in_turn(placed: Placed, period: int | None = None) -> Iterator[Block]:
    """Yield the pieces with pauses between them, and one ahead that makes them last `period`."""
    (start, first), (end, last) = placed[0], placed[-1]
    now = start - first.before if period is None else end + last.after - period
    for time, piece in placed:
        yield from pause(time - piece.before - now)
        yield from piece.blocks
        now = time + piece.after
