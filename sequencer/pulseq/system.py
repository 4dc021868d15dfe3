"""The hardware's limits in the units of a sequence, and the gradient lobes that they allow."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sequencer.geometry import Geometry
from sequencer.hardware import GAMMA, Hardware
from sequencer.pulseq.events import Block, Trapezoid

SLICE = np.array([0.0, 0.0, 1.0])
SAMPLE_MULTIPLE = 4  # Some interpreters take no other length of an ADC event.


@dataclass(frozen=True)
class Lobe:
    """The timing of a trapezoid on all three axes."""

    ramp: int
    flat: int

    @property
    def duration(self) -> int:
        return 2 * self.ramp + self.flat

    def with_area(self, area: ArrayLike) -> tuple[Block, ...]:
        if not self.duration:
            return ()
        amplitude = np.multiply(area, 1e6 / (self.ramp + self.flat))
        return (Block(self.duration, Trapezoid(amplitude, self.ramp, self.flat)),)


class System:
    """The limits bound the length of the gradient vector, so they hold for any slab's tilt."""

    def __init__(self, hardware: Hardware) -> None:
        self.hardware, self.raster = hardware, hardware.gradient_raster
        self.max_gradient = hardware.max_gradient * GAMMA / 1e3
        self.max_slew = hardware.max_slew * GAMMA / 1e6  # Hz/m in each µs.
        self.max_b1 = hardware.max_b1 * GAMMA / 1e6

    def up(self, time: float, steps: int = 1) -> int:
        """Round a time up to a multiple of `steps` raster steps."""
        return math.ceil(time / (steps * self.raster) - 1e-9) * steps * self.raster

    def ramp(self, amplitude: ArrayLike) -> int:
        return self.up(float(np.linalg.norm(amplitude)) / self.max_slew)

    def lobe(self, areas: ArrayLike) -> Lobe:
        """Return the shortest timing that gives any of `areas`, (..., 3)."""
        area = 1e6 * float(np.linalg.norm(areas, axis=-1).max())
        if area < 1e-3:
            return Lobe(0, 0)
        height = min(math.sqrt(area * self.max_slew), self.max_gradient)
        ramp = self.up(height / self.max_slew)
        return Lobe(ramp, max(self.up(area / height) - ramp, 0))

    def blip(self, area: ArrayLike) -> tuple[Block, ...]:
        """Return the shortest lobe with `area`, or nothing if that is 0."""
        return self.lobe(area).with_area(area)


def is_imaging(geometry: Geometry) -> bool:
    return max(geometry.matrix) > 1


def spoiling_area(geometry: Geometry) -> float:
    """Return 1/m: turns across a voxel of a slab, across a slice, or across a whole sample."""
    turns = 2 if geometry.matrix[2] > 1 else 4 if is_imaging(geometry) else 16
    return turns * 1000 / float(geometry.voxel[0])


def padded(samples: int) -> int:
    return -(-samples // SAMPLE_MULTIPLE) * SAMPLE_MULTIPLE
