"""A spin-echo image, 2D or 3D, with one line of k-space in each shot."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mrdio.header import Header
from mrdio.text.settings import setting
from sequencer.protocol import Protocol, Signal, require_time
from sequencer.sampling import calibration_centre, check_centre, k_radius, random_order, shot_count
from sequencer.scores import Score, Volumes, score_image
from sequencer.shots import Shots
from sequencer.simulation.phantom import TWO_POOL_TISSUES
from sequencer.simulation.pools import echo_amplitude


@dataclass(frozen=True, kw_only=True)
class Cartesian(Protocol):
    tr: float = setting(1500.0, "Time from shot to shot", unit="ms", minimum=0, maximum=1e6)
    te: float = setting(40.0, "Echo time", unit="ms", minimum=0, maximum=1e6)
    calibration: int = setting(20, "Width of the fully sampled centre, in lines", minimum=0)

    def check(self) -> None:
        readout = self.hardware.readout_time(self.geometry)
        require_time("te", self.te, readout, "the readout")
        require_time("tr", self.tr, self.te + readout / 2, "the echo")
        check_centre(self._centre(), self.acceleration)

    def sizes(self) -> dict[str, int]:
        return {"ky": self.geometry.matrix[1], "kz": self.geometry.matrix[2]}

    def shot_time(self) -> float:
        return self.tr

    def shots(self) -> Shots:
        """The centre comes first, so a scan cut short still gives coil maps."""
        centre = self._centre()
        weights = np.where(centre, np.inf, 1 / (1 + 4 * k_radius(*centre.shape) ** 2))
        order = random_order((centre.size,), self.seed, weights=weights.ravel())
        played = order[: shot_count(centre.size, self.acceleration), None]
        kz, ky = np.divmod(played, centre.shape[1])
        return Shots.build(ky=ky, kz=kz)

    def header(self) -> Header:
        return self.build_header({"TR": self.tr, "TE": self.te})

    def signal(self) -> Signal:
        amplitudes = self._amplitudes()[None]
        return self.phantom(TWO_POOL_TISSUES).cartesian_signal(self.coils(), lambda _: amplitudes)

    def score(self, volume: Volumes) -> list[Score]:
        phantom = self.phantom(TWO_POOL_TISSUES)
        truth = np.abs(phantom.grid.band_limited(phantom.paint(self._amplitudes())))
        return [score_image("magnitude", volume("magnitude"), truth)]

    def _amplitudes(self) -> NDArray:
        echo, rest = [("t2", np.array([self.te]))], np.array([self.tr - self.te])
        tissues = self.simulation.tissue or TWO_POOL_TISSUES
        return np.concatenate([echo_amplitude(tissue, echo, rest) for tissue in tissues])

    def _centre(self) -> NDArray:
        return calibration_centre(self.geometry.shape[:2], self.calibration)


KIND = Cartesian
