"""What a protocol may ask of the MR system."""

from dataclasses import dataclass

from mrdio.errors import InputError
from mrdio.text.settings import setting
from sequencer.geometry import Geometry

GAMMA = 42.577478e6  # Hz/T, for protons.


@dataclass(frozen=True, kw_only=True)
class Hardware:
    field_strength: float = setting(3.0, "Main field", unit="T", minimum=1e-6, maximum=30)
    max_gradient: float = setting(40.0, "Gradient limit", unit="mT/m", minimum=0.1, maximum=1e5)
    max_slew: float = setting(150.0, "Slew-rate limit", unit="T/m/s", minimum=0.1, maximum=1e6)
    dwell: float = setting(10.0, "Time between samples", unit="µs", minimum=0.1, maximum=1e4)
    # Only a Pulseq sequence depends on the rest.
    max_b1: float = setting(20.0, "RF limit", unit="µT", minimum=0.1, maximum=1e5)
    gradient_raster: int = setting(10, "Step of all times", unit="µs", minimum=1, maximum=100)
    rf_dead_time: int = setting(100, "Ahead of a pulse", unit="µs", minimum=0, maximum=10_000)
    rf_ringdown: int = setting(30, "After a pulse", unit="µs", minimum=0, maximum=10_000)
    adc_dead_time: int = setting(10, "Around a readout", unit="µs", minimum=0, maximum=10_000)

    def readout_time(self, geometry: Geometry) -> float:
        """Return the ms that a Cartesian readout takes with its ramps, if it can be played."""
        width = geometry.fov[0] * geometry.readout_oversampling
        gradient = 1e12 / (GAMMA * self.dwell * width) if geometry.matrix[0] > 1 else 0  # mT/m.
        if gradient > self.max_gradient:
            raise InputError(
                f"The readout needs {gradient:.3g} mT/m, above hardware.max_gradient = "
                f"{self.max_gradient:g}. Raise hardware.dwell above "
                f"{self.dwell * gradient / self.max_gradient:.3g} µs, or widen the field of view."
            )
        return geometry.samples * self.dwell / 1000 + 2 * gradient / self.max_slew
