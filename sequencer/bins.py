"""The spectral bins of a scan near metal: overlapping excitations under a slice gradient."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mrdio.errors import InputError
from mrdio.text.settings import setting
from sequencer.geometry import Geometry
from sequencer.hardware import GAMMA, Hardware

_TIME_BANDWIDTH = 2.7  # Of a Gaussian pulse that is cut off near 1 % of its peak.


@dataclass(frozen=True, kw_only=True)
class Bins:
    count: int = setting(16, "Excitations, each encoded in 3D", minimum=1, maximum=256)
    spacing: float = setting(1000.0, "From bin to bin", unit="Hz", minimum=10, maximum=1e5)
    bandwidth: float = setting(
        2000.0, "A Gaussian profile's width at half height", unit="Hz", minimum=10, maximum=1e6
    )
    gradient: float | None = setting(
        None, "Slice gradient; else the bins span the slab", unit="mT/m", minimum=0, maximum=1e5
    )

    def check(self, geometry: Geometry, hardware: Hardware) -> None:
        if self.count > 1 and self.bandwidth < self.spacing:
            raise InputError(
                f"Bins {self.bandwidth:g} Hz wide and {self.spacing:g} Hz apart leave gaps without "
                "signal. Make bins.bandwidth at least bins.spacing."
            )
        if (gradient := self.slice_gradient(geometry)) > hardware.max_gradient:
            raise InputError(
                f"The bins need a slice gradient of {gradient:.3g} mT/m, above "
                f"hardware.max_gradient = {hardware.max_gradient:g}. Set a lower bins.gradient, "
                "or thicken the slab."
            )

    def frequencies(self) -> NDArray:
        """Return each bin's centre in Hz; bin `count // 2` is on resonance at the slab's centre."""
        return (np.arange(self.count) - self.count // 2) * self.spacing

    def slice_gradient(self, geometry: Geometry) -> float:
        """Return mT/m."""
        spanning = 1e6 * self.count * self.spacing / (GAMMA * geometry.fov[2])
        return spanning if self.gradient is None else self.gradient

    def pulse_time(self) -> float:
        """Return the ms that an excitation or refocusing pulse takes."""
        return 1000 * _TIME_BANDWIDTH / self.bandwidth
