"""The two gradient lobes of a Stejskal-Tanner pair."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sequencer.pulseq.events import Block, pause
from sequencer.pulseq.system import Lobe, System


@dataclass(frozen=True)
class Pair:
    lobe: Lobe
    separation: int  # From the start of one lobe to the other's.

    @classmethod
    def filling(cls, system: System, room: int, gap: int) -> "Pair":
        """Return the strongest pair whose lobes last `room` each, with `gap` between them."""
        ramp = min(system.ramp([system.max_gradient]), room // (2 * system.raster) * system.raster)
        return cls(Lobe(ramp, room - 2 * ramp), room + gap)

    @classmethod
    def shortest(cls, system: System, b_value: float, gap: int) -> "Pair":
        """Return the shortest pair that reaches `b_value`, in s/mm²."""

        def reaches(steps: int) -> bool:
            pair = cls.filling(system, steps * system.raster, gap)
            limit = min(system.max_gradient, pair.lobe.ramp * system.max_slew)
            return pair.amplitude(b_value) <= limit

        low, high = 1, 2
        while not reaches(high):
            low, high = high, 2 * high
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if reaches(middle) else (middle, high)
        return cls.filling(system, high * system.raster, gap)

    def amplitude(self, b_value: float) -> float:
        """Solve b = (2π G)² (δ² (Δ - δ/3) + ε³/30 - δ ε²/6), in which ε is the ramp."""
        ramp, width = self.lobe.ramp, self.lobe.ramp + self.lobe.flat
        cubed = width**2 * (self.separation - width / 3) + ramp**3 / 30 - width * ramp**2 / 6
        return math.sqrt(b_value * 1e24 / cubed) / (2 * np.pi)

    def blocks(self, b_value: float, direction: NDArray) -> tuple[Block, ...]:
        """Return one lobe; the refocusing pulse lets the other be the same."""
        if not b_value:
            return pause(self.lobe.duration)
        area = self.amplitude(b_value) * (self.lobe.ramp + self.lobe.flat) * 1e-6
        return self.lobe.with_area(area * direction)
