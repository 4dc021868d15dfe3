"""Variable-density spirals, as fast as the gradients allow."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mrdio.errors import InputError
from sequencer.geometry import Geometry
from sequencer.hardware import GAMMA, Hardware
from sequencer.shots import MAX_INDEX

_MARGIN = 0.97  # Of each limit, which leaves room for a gradient raster.
_STEPS = 8000  # Along the path.


@dataclass(frozen=True, eq=False)
class Spiral:
    path: NDArray  # (sample,): kx + i ky of the first arm, from 0 to a modulus of 0.5.
    readout: float  # ms.
    rewind: float  # ms to ramp the gradient down and to return to the centre.

    def arms(self, count: int) -> NDArray:
        """Return (arm, sample, 2) as (kx, ky), evenly turned."""
        turned = np.exp(2j * np.pi * np.arange(count) / count)[:, None] * self.path
        return np.stack([turned.real, turned.imag], axis=-1).astype(np.float32)


def design_spiral(geometry: Geometry, hardware: Hardware, arms: int, density: float) -> Spiral:
    """Return an arm whose `arms` copies meet Nyquist's rule at the edge of k-space.

    The spacing of the turns grows linearly with the radius, from 1 / `density` of that at the
    centre. The finer of the two voxel sizes sets the gradients, so that they hold for any turn.
    """
    size, voxel = max(geometry.matrix[:2]), geometry.voxel[1:].min() / 1000
    hertz, dwell = GAMMA * voxel * _MARGIN, hardware.dwell * 1e-6
    fastest = min(hertz * hardware.max_gradient / 1000, 1 / (size * dwell))
    slew = hertz * hardware.max_slew

    radius = 0.5 * np.linspace(0, 1, _STEPS) ** 2  # Fine steps where the path turns sharply.
    spacing = arms / size * (1 / density + (1 - 1 / density) * 2 * radius)
    turning = 2 * np.pi / spacing  # d angle / d radius, and its own derivative:
    change = -turning / spacing * arms / size * (1 - 1 / density) * 2
    angle = _integral(turning, radius)
    stretch = np.hypot(1, radius * turning)
    curvature = np.abs(2 * turning + radius * change + radius**2 * turning**3) / stretch**3
    length = _integral(stretch, radius)

    speed = _speeds(np.diff(length), curvature, fastest, slew)
    time = np.r_[0, np.cumsum(2 * np.diff(length) / (speed[1:] + speed[:-1]))]
    if (samples := int(time[-1] / dwell) + 1) > MAX_INDEX or samples < 8:
        raise InputError(
            f"A spiral arm takes {samples} samples, but needs 8 to {MAX_INDEX}. "
            "Change arms, hardware.dwell or the matrix."
        )
    # Slowed by under a sample, so that the last one lies on the edge.
    path = _resampled(time, radius * np.exp(1j * angle), np.linspace(0, time[-1], samples + 1))
    ramp = speed[-1] / slew
    back = blip_time(0.5 + speed[-1] * ramp / 2, hertz * hardware.max_gradient / 1000, slew)
    return Spiral(path, len(path) * dwell * 1000, (ramp + back) * 1000)


def _integral(values: NDArray, over: NDArray) -> NDArray:
    return np.r_[0, np.cumsum(np.diff(over) * (values[1:] + values[:-1]) / 2)]


def _speeds(steps: NDArray, curvature: NDArray, fastest: float, slew: float) -> NDArray:
    """Return the speed at each point, spending on it the slew rate that turning leaves over."""
    speeds = [0.0]
    for step, bend in zip(steps.tolist(), curvature[1:].tolist(), strict=True):
        spare = math.sqrt(max(slew**2 - (bend * speeds[-1] ** 2) ** 2, 0))
        reached = math.sqrt(speeds[-1] ** 2 + 2 * spare * step)
        speeds.append(min(reached, fastest, math.sqrt(slew / bend)))
    return np.array(speeds)


def _resampled(time: NDArray, path: NDArray, at: NDArray) -> NDArray:
    from scipy.interpolate import CubicSpline  # Straight pieces would make the slew rate jump.

    return CubicSpline(time, path)(at)


def blip_time(area: float, height: float, slew: float) -> float:
    """Return the duration of the shortest triangle or trapezoid with `area`."""
    return 2 * math.sqrt(area / slew) if area * slew <= height**2 else area / height + height / slew
