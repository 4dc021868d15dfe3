"""Puts a protocol's times on the raster, and refuses those that are too short."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from mrdio.errors import InputError
from sequencer.axis import Axis
from sequencer.protocol import Protocol
from sequencer.pulseq.system import SAMPLE_MULTIPLE

_Axis = TypeVar("_Axis", bound=Axis)
ADC_RASTER = 0.1  # µs.


def microseconds(time: float) -> int:
    return round(time * 1000)


class Timing:
    """Gathers the times that moved and the faults, so that the user hears of all at once."""

    def __init__(self, protocol: Protocol, needs: Mapping[str, float]) -> None:
        """`needs` are the ms that the protocol's own check asks for, by the name of a time."""
        self._needs, self._steps = needs, dict[str, int]()
        self.moved: list[str] = []
        self._faults: list[str] = []
        self._raster = protocol.hardware.gradient_raster
        # A lone sample is played as several, which are averaged.
        step = ADC_RASTER * (SAMPLE_MULTIPLE if protocol.geometry.matrix[0] == 1 else 1)
        asked = protocol.hardware.dwell
        dwell = round(math.ceil(asked / step - 1e-6) * step, 1)  # Up, so no gradient grows.
        if abs(dwell - asked) > 1e-7:
            self.moved.append(f"hardware.dwell: {asked:.9g} µs is played as {dwell:g} µs")
        self.hardware = replace(protocol.hardware, dwell=dwell)

    def snap(self, name: str, time: float, steps: int = 1) -> float:
        """Return the nearest multiple of `steps` raster steps, in ms as `time` is."""
        return self.snap_all(name, [time], steps)[0]

    def snap_all(self, name: str, times: Sequence[float], steps: int = 1) -> tuple[float, ...]:
        self._steps[name] = steps
        return self._noted(name, times, self._nearest(times, steps))

    def snap_axis(self, name: str, axis: _Axis) -> _Axis:
        return replace(axis, values=self.snap_all(name, axis.values))

    def snap_echoes(self, name: str, axis: _Axis, steps: int = 2) -> _Axis:
        """Snap echo times, to two steps if a pulse lies halfway. An even train stays even."""
        times, gaps = axis.values, np.diff(axis.values)
        played = self._nearest(times, steps)
        if len(gaps) > 1 and np.allclose(gaps, gaps.mean(), rtol=1e-4):
            gap = self._nearest([gaps.mean()], steps)
            played = played[0] + gap * np.arange(len(times)) if gap else played
        return replace(axis, values=self._noted(name, times, played))

    def require(self, name: str, time: int, needed: int, cause: str) -> int:
        """Note a fault if `time` is under `needed`, both in µs; returns the legal time."""
        step = self._steps.get(name, 1) * self._raster
        needed = max(needed, math.ceil(self._needs.get(name, 0) * 1000 / step) * step)
        if time < needed:
            self._faults.append(
                f"The protocol's {name} is {time / 1000:.9g} ms, too short for {cause}. "
                f"Make it at least {needed / 1000:.9g} ms."
            )
        return max(time, needed)

    def refuse_faults(self) -> None:
        if self._faults:
            raise InputError("\n".join(self._faults))

    def _nearest(self, times: Sequence[float], steps: int) -> NDArray:
        """Return µs."""
        step = steps * self._raster
        return np.rint(np.multiply(times, 1000 / step)) * step

    def _noted(self, name: str, times: Sequence[float], played: NDArray) -> tuple[float, ...]:
        played = played / 1000
        shifts = np.abs(played - times)
        if count := int(np.sum(shifts > 1e-7)):
            worst = shifts.argmax()
            change = f"{times[worst]:.9g} ms is played as {played[worst]:.9g} ms"
            many = f"{count} of {len(times)} values move; at most, " if len(times) > 1 else ""
            self.moved.append(f"{name}: {many}{change}")
        return tuple(played.tolist())
