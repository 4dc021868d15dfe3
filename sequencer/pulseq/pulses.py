"""RF pulses, each as short as the hardware allows."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from mrdio.errors import InputError
from sequencer.bins import Bins
from sequencer.geometry import Geometry
from sequencer.pulseq.events import Block, Piece, Pulse, Shape, Trapezoid, Use
from sequencer.pulseq.system import SLICE, System

_SHORTEST_SINC = 1000  # µs. A shorter one would save little, and need a far stronger gradient.
_LONGEST = 200_000  # µs.
_ADIABATICITY = 4.45  # ω1² over the rate of the sweep; it still inverts at 3/4 of the field.
_SECH_EDGE = 4.0  # β t at the pulse's ends.


@dataclass(frozen=True, eq=False)
class Rf:
    """A pulse shape in its block, under the slice gradient that goes with it."""

    shape: Shape
    peak: float  # Hz, for `flip`.
    flip: float  # Degrees.
    gradient: Trapezoid | None
    before: int  # From the start of the block to the centre of the pulse.
    after: int

    @classmethod
    def of(
        cls, system: System, samples: NDArray, flip: float, gradient: float, peak: float = 0.0
    ) -> "Rf":
        """Return the block for `samples`. Without a `peak`, their area gives the flip angle."""
        hardware, length, ramp = system.hardware, len(samples), system.ramp([gradient])
        lead = max(system.up(hardware.rf_dead_time), ramp)
        tail = max(system.up(hardware.rf_ringdown), ramp)
        shape = Shape(samples / np.abs(samples).max())
        peak = peak or _turns(flip) / abs(shape.samples.sum())
        selection = Trapezoid(gradient * SLICE, ramp, length, lead - ramp) if gradient else None
        return cls(shape, peak, flip, selection, lead + length // 2, tail + length // 2)

    @property
    def half_area(self) -> NDArray:
        """The gradient's area on either side of the centre, (3,)."""
        return self.gradient.area / 2 if self.gradient else np.zeros(3)

    def widened(self, factor: float) -> "Rf":
        """Return the pulse for a slice that is `factor` times as thick."""
        weaker = self.gradient and replace(
            self.gradient, amplitude=self.gradient.amplitude / factor
        )
        return replace(self, gradient=weaker)

    def play(
        self, use: Use, *, phase: float = 0.0, frequency: float = 0.0, flip: float | None = None
    ) -> Piece:
        """Return the pulse with a `phase` and `flip` in degrees, and a `frequency` in Hz."""
        peak = self.peak * (1 if flip is None else flip / self.flip)
        delay = self.before - len(self.shape.samples) // 2
        # A k-space is counted from an excitation, so one of 0° is still played.
        pulse = Pulse(self.shape, max(peak, 1e-6), use, delay, frequency, math.radians(phase))
        block = Block(self.before + self.after, self.gradient, pulse)
        return Piece((block,), self.before, self.after)


def hard(system: System, flip: float, gradient: float = 0.0) -> Rf:
    """Return a rectangular pulse, which has the widest band that the RF limit allows."""
    return Rf.of(system, np.ones(_length(system, _turns(flip) / system.max_b1)), flip, gradient)


def selective(system: System, flip: float, geometry: Geometry, lobes: int) -> Rf:
    """Return a Hamming-windowed sinc for the slice, with the time-bandwidth product `lobes`.

    A slab gets twice the product and is a little thinner than its grid, so that little folds in.
    """
    thickness = geometry.fov[2]
    if geometry.matrix[2] > 1:
        thickness, lobes = 0.9 * thickness, 2 * lobes
    area = 1e9 * lobes / thickness  # Gradient × µs.
    by_field = _turns(flip) / (_sinc(1000, lobes).mean() * system.max_b1) * 1.001
    length = _length(system, max(by_field, area / system.max_gradient, _SHORTEST_SINC))
    return Rf.of(system, _sinc(length, lobes), flip, area / length)


def gaussian(system: System, bins: Bins, gradient: float) -> Rf:
    """Return the 90° pulse of a spectral bin."""
    length = _length(system, 1000 * bins.pulse_time())
    cycles = bins.bandwidth * length * 1e-6 * _times(length)
    pulse = Rf.of(system, np.exp(-((np.pi * cycles) ** 2) / (4 * math.log(2))), 90, gradient)
    if (excess := pulse.peak / system.max_b1) > 1:
        limit = system.hardware.max_b1
        raise InputError(
            f"A bin {bins.bandwidth:g} Hz wide needs {limit * excess:.3g} µT, above "
            f"hardware.max_b1 = {limit:g}. Make bins.bandwidth at most "
            f"{math.floor(0.995 * bins.bandwidth / excess)} Hz."
        )
    return pulse


def adiabatic(system: System, bandwidth: float = 0.0, gradient: float = 0.0) -> Rf:
    """Return a hyperbolic-secant inversion that covers at least `bandwidth` Hz."""
    field = 2e-6 * np.pi * system.max_b1  # rad/µs, as are the next two.
    sweep = max(0.75 * field, 1e-6 * np.pi * bandwidth)
    rate = field**2 / (_ADIABATICITY * sweep)
    length = _length(system, 2 * _SECH_EDGE / rate)
    envelope = 1 / np.cosh(rate * length * _times(length))
    return Rf.of(system, envelope ** (1 + 1j * sweep / rate), 180, gradient, system.max_b1)


def saturation(system: System, area: float, tipping: Rf, frequency: float = 0.0) -> Piece:
    """Return three 90° pulses, which forgive a wrong field, about the centre of the last.

    Each spoiler is longer than those after it together, so that no echo forms.
    """
    pulse = tipping.play("saturation", phase=90, frequency=frequency)
    first, second, last = (system.blip(share * area * SLICE) for share in (11.3, 5.5, 2.6))
    earlier = (*pulse.blocks, *first, *pulse.blocks, *second)
    return pulse.between(earlier, last)


def _turns(flip: float) -> float:
    """Return the area of a pulse in Hz × µs."""
    return 1e6 * flip / 360


def _length(system: System, time: float) -> int:
    if time > _LONGEST:
        raise InputError(
            f"An RF pulse would last {time / 1000:.0f} ms, more than the {_LONGEST // 1000} "
            "allowed. Raise hardware.max_b1 or hardware.max_gradient, or thicken the slice."
        )
    return system.up(time, 2)  # So that the centre is on the raster too.


def _times(length: int) -> NDArray:
    return (np.arange(length) + 0.5) / length - 0.5


def _sinc(length: int, lobes: int) -> NDArray:
    times = _times(length)
    return np.sinc(lobes * times) * (0.54 + 0.46 * np.cos(2 * np.pi * times))
