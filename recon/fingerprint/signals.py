"""The fingerprints of tissues: FISP by extended phase graphs, bSSFP by the Bloch equations."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from recon.fingerprint.schedule import Schedule

_TOGETHER = 64  # Tissues in one call of a compiled loop, few enough to stay in the cache.
# An echo from order k has decayed for 2 k TR at least; orders are kept until that leaves 1e-4.
_ORDERS_PER_T2 = math.log(1e4) / 2


@dataclass(frozen=True, eq=False)
class SignalModel:
    """A schedule, with the imperfections that are alike in every voxel. Pulses are instant."""

    schedule: Schedule
    inversion_efficiency: float = 1.0  # The inversion leaves Mz = -efficiency M0.
    slice_profile: tuple[float, ...] = (1.0,)  # Relative flip angles, evenly across the slice.
    receiver_follows: bool = True  # The receiver's phase is that of each pulse, as on scanners.

    def signals(self, tissues: Mapping[str, NDArray]) -> NDArray:
        """Return the echoes (tissue, frame) of M0 = 1: float32 for FISP, complex64 for bSSFP.

        `tissues` holds (tissue,) for T1 and T2 in ms, and may for off_resonance in Hz, which
        advances the phase and which FISP ignores, and for B1, which scales the flip angles.
        """
        count, is_fisp = len(tissues["T1"]), self.schedule.sequence == "fisp"
        given = {"off_resonance": np.zeros(count), "B1": np.ones(count), **tissues}
        signals = np.empty((count, self.schedule.frames), np.float32 if is_fisp else np.complex64)
        order = np.argsort(given["T2"], kind="stable")  # Like T2 needs like numbers of states.
        for first in range(0, count, _TOGETHER):
            rows = order[first : first + _TOGETHER]
            chunk = {name: np.asarray(values)[rows] for name, values in given.items()}
            signals[rows] = self._echoes(chunk).T
        return signals

    def _echoes(self, tissues: Mapping[str, NDArray]) -> NDArray:
        from recon.fingerprint.evolution import bloch, phase_graph

        schedule, t1, t2 = self.schedule, tissues["T1"], tissues["T2"]
        is_fisp = schedule.sequence == "fisp"
        offsets = None if is_fisp else tissues["off_resonance"]
        start = (1 - (1 + self.inversion_efficiency) * np.exp(-schedule.ti / t1)).astype(np.float32)
        e1, e2 = _decay(schedule.tr, t1, None), _decay(schedule.tr, t2, offsets)
        orders = min(math.ceil(_ORDERS_PER_T2 * t2.max() / schedule.tr.min()), schedule.frames // 2)
        signs = self._pulse_signs()
        nominal = _outer(np.deg2rad(np.abs(schedule.flip_angles)) * signs, tissues["B1"])
        total, part = np.zeros_like(e2), np.empty_like(e2)
        for scale, repeats in zip(*np.unique(self.slice_profile, return_counts=True), strict=True):
            cos, sin = np.cos(nominal * float(scale)), np.sin(nominal * float(scale))
            if is_fisp:
                phase_graph(start, cos, sin, e1, e2, orders, part)
            else:
                bloch(start, cos, sin, e1, e2, part)
            total += part * float(repeats / len(self.slice_profile))
        total *= _decay(schedule.te, t2, offsets)
        return total * signs[:, None] if self.receiver_follows else total

    def _pulse_signs(self) -> NDArray:
        """Return -1 for each pulse of phase 180°. Negative flip angles state the phases."""
        negative = self.schedule.flip_angles < 0
        if self.schedule.sequence == "bssfp" and not negative.any():
            negative = np.arange(self.schedule.frames) % 2 == 1
        return np.where(negative, np.float32(-1), np.float32(1))


def _outer(frames: NDArray, tissues: NDArray) -> NDArray:
    return np.outer(frames.astype(np.float32), tissues.astype(np.float32))


def _decay(times: NDArray, constants: NDArray, offsets: NDArray | None) -> NDArray:
    """Return exp(-t / T + 2 pi i f t), (frame, tissue), for t and T in ms and f in Hz."""
    decay = np.exp(np.maximum(_outer(-times, 1 / constants), -30))
    if offsets is None:
        return decay
    phase, turn = _outer(2e-3 * np.pi * times, offsets), np.empty(decay.shape, np.complex64)
    turn.real, turn.imag = decay * np.cos(phase), decay * np.sin(phase)
    return turn
