"""Spiral arms on the gradient raster, with their rewinders."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline, make_interp_spline

from sequencer.kinds.mrf import Mrf
from sequencer.pulseq.events import Block, Piece, Wave, Window
from sequencer.pulseq.program import Sampling
from sequencer.pulseq.system import System, padded


class Arms:
    """An arm is a piece about its first sample, which is at the centre of k-space."""

    def __init__(self, system: System, protocol: Mrf) -> None:
        path, dwell, raster = protocol.spiral.path, protocol.hardware.dwell, system.raster
        self._count, self._raster = protocol.arms, raster
        self._voxel = protocol.geometry.voxel[:0:-1] / 1000  # x and y, m.
        # Designed for the finer voxel, so the limits hold however the arm is turned.
        wave, slowness = _legal_waveform(system, path / self._voxel.min(), dwell)
        self._wave, kept = wave * self._voxel.min(), int((len(path) - 1) * slowness) + 1
        self.sampling = Sampling(samples=padded(kept), kept=kept, dwell_us=dwell)
        lead, dead = math.ceil(dwell / 2), protocol.hardware.adc_dead_time
        self.before = system.up(lead + dead)
        self._delay = self.before - lead
        self.after = max(len(self._wave) * raster, system.up(self.sampling.samples * dwell + dead))

    def play(self, arm: int, phase: float) -> Piece:
        """Return an arm, with the receiver at `phase` degrees."""
        turned = self._wave * self._turns()[arm]
        samples = np.c_[np.c_[turned.real, turned.imag] / self._voxel, np.zeros(len(turned))]
        sampling = self.sampling
        window = Window(sampling.samples, sampling.dwell_us, self._delay, phase=math.radians(phase))
        wave = Wave(samples, self._raster, self.before)
        return Piece(
            (Block(self.before + self.after, wave, window=window),), self.before, self.after
        )

    def trajectory(self) -> NDArray:
        """Return (arm, sample, 2) as it is played; ±0.5 is the edge of k-space."""
        corners, values = Wave(self._wave[:, None], self._raster).corners()
        area = make_interp_spline(corners, values[:, 0], k=1).antiderivative()
        sampling = self.sampling
        times = self._delay - self.before + (np.arange(sampling.kept) + 0.5) * sampling.dwell_us
        turned = self._turns()[:, None] * area(times.clip(0)) * 1e-6
        return np.stack([turned.real, turned.imag], axis=-1).astype(np.float32)

    def _turns(self) -> NDArray:
        return np.exp(2j * np.pi * np.arange(self._count) / self._count)


def _legal_waveform(system: System, path: NDArray, dwell: float) -> tuple[NDArray, float]:
    """Return the waveform, and by how much it is slowed where a raster sharpens its turns."""
    slowness = 1.0
    while True:
        wave = _waveform(system, path, dwell * slowness)
        times, values = Wave(wave[:, None], system.raster).corners()
        slew = np.abs(np.diff(values[:, 0]) / np.diff(times)).max()
        if max(slew / system.max_slew, np.abs(wave).max() / system.max_gradient) <= 1 + 1e-6:
            return wave, slowness
        slowness *= 1.01


def _waveform(system: System, path: NDArray, dwell: float) -> NDArray:
    """Return Gx + i Gy in each raster step: along `path` (1/m), down to 0, and back to k = 0."""
    raster, end = system.raster, (len(path) - 1) * dwell
    curve = CubicSpline(np.arange(len(path)) * dwell, path, bc_type=((1, 0j), "not-a-knot"))
    edges = np.arange(0, system.up(end) + 1, raster)
    beyond = curve(end, 1) * (edges - end).clip(0)  # The last step runs straight on.
    out = np.diff(curve(edges.clip(0, end)) + beyond) / raster * 1e6
    steps = system.ramp([abs(out[-1])]) // raster + 1
    out = np.r_[out, out[-1] * (1 - np.arange(1, steps + 1) / steps)]
    reached = _area(out, raster)
    lobe = system.lobe([1.02 * abs(reached)])
    middles = np.arange(0, lobe.duration + raster, raster)
    back = np.minimum(np.minimum(middles, lobe.duration - middles) / lobe.ramp, 1)[1:]
    return np.r_[out, -reached / (back.sum() * raster * 1e-6) * back]


def _area(samples: NDArray, raster: int) -> complex:
    """Return the area of straight lines through `samples`, the last of which is 0."""
    return complex(samples.sum() - samples[0] / 4) * raster * 1e-6
