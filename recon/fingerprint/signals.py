"""The fingerprints of tissues: FISP by extended phase graphs, bSSFP by the Bloch equations."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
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
        count = len(tissues["T1"])
        given = {"off_resonance": np.zeros(count), "B1": np.ones(count), **tissues}
        signals = self._fisp(given) if self.schedule.sequence == "fisp" else self._bssfp(given)
        receiver = self._pulse_signs() if self.receiver_follows else 1
        signals *= receiver / np.float32(len(self.slice_profile))
        return signals

    def _fisp(self, tissues: Mapping[str, NDArray]) -> NDArray:
        from recon.fingerprint.evolution import phase_graph

        schedule, order = self.schedule, np.argsort(tissues["T2"], kind="stable")
        signals = np.empty((len(order), schedule.frames), np.float32)
        # Tissues of like T2 need like numbers of states.
        for first in range(0, len(order), _TOGETHER):
            rows = order[first : first + _TOGETHER]
            t1, t2, b1 = (tissues[name][rows] for name in ("T1", "T2", "B1"))
            start, e1, e2 = (
                self._start(t1),
                _decay(schedule.tr, 1 / t1),
                _decay(schedule.tr, 1 / t2),
            )
            orders = math.ceil(
                min(_ORDERS_PER_T2 * t2[-1] / schedule.tr.min(), schedule.frames / 2)
            )
            total, part = np.zeros_like(e1), np.empty_like(e1)
            for flips, repeats in self._positions():
                angles = _outer(flips, b1)
                phase_graph(start, np.cos(angles), np.sin(angles), e1, e2, orders, part)
                total += repeats * part
            signals[rows] = (total * _decay(schedule.te, 1 / t2)).T
        return signals

    def _bssfp(self, tissues: Mapping[str, NDArray]) -> NDArray:
        from recon.fingerprint.evolution import bloch

        names, times = ("B1", "T1", "T2", "off_resonance"), (self.schedule.tr, self.schedule.te)
        found = [np.unique(tissues[name], return_inverse=True) for name in names]
        (b1, t1, t2, offsets), indices = zip(*found, strict=True)
        start, rows = self._start(tissues["T1"]), np.stack(indices, axis=1)
        e1, e2 = _decay(1 / t1, times[0]), _decay(1 / t2, np.array(times))
        turn = _turn(_outer(2e-3 * np.pi * offsets, np.array(times)))
        signals = np.zeros((len(rows), self.schedule.frames), np.complex64)
        for flips, repeats in self._positions():
            weights = np.array([[1], [repeats]], np.float32)  # Only the echo counts several times.
            bloch(start, _turn(_outer(b1, flips)), e1, e2 * weights, turn, rows, signals)
        return signals

    def _start(self, t1: NDArray) -> NDArray:
        """Return Mz at the first pulse."""
        recovery = 1 - (1 + self.inversion_efficiency) * np.exp(-self.schedule.ti / t1)
        return recovery.astype(np.float32)

    def _positions(self) -> Iterator[tuple[NDArray, int]]:
        """Yield the signed flip angles (frame,) across the slice, in radians, and how often."""
        nominal = np.deg2rad(np.abs(self.schedule.flip_angles)) * self._pulse_signs()
        for scale, repeats in Counter(self.slice_profile).items():
            yield scale * nominal, repeats

    def _pulse_signs(self) -> NDArray:
        """Return -1 for each pulse of phase 180°. Negative flip angles state the phases."""
        negative = self.schedule.flip_angles < 0
        if self.schedule.sequence == "bssfp" and not negative.any():
            negative = np.arange(self.schedule.frames) % 2 == 1
        return np.where(negative, np.float32(-1), np.float32(1))


def _outer(first: NDArray, second: NDArray) -> NDArray:
    return np.multiply.outer(first.astype(np.float32), second.astype(np.float32))


def _decay(first: NDArray, second: NDArray) -> NDArray:
    """Return exp(-t R) for every pair of a time and a rate, whichever comes first."""
    return np.exp(np.maximum(_outer(-first, second), -30))


def _turn(angles: NDArray) -> NDArray:
    return np.cos(angles) + 1j * np.sin(angles)
