"""A spin-echo train, 2D or 3D, in which each echo draws its own lines."""

from dataclasses import MISSING, dataclass

import numpy as np
from numpy.typing import NDArray

from mrdio.errors import InputError
from mrdio.header import Header
from mrdio.text.settings import setting
from sequencer.axis import Axis
from sequencer.protocol import Protocol, Signal, require_time
from sequencer.sampling import calibration_centre, check_centre, k_radius, random_trains
from sequencer.scores import Score, Volumes, score_regions
from sequencer.shots import Shots
from sequencer.simulation.pools import echo_amplitude, geometric_means
from sequencer.simulation.settings import Tissue

ONE_POOL_TISSUES = tuple(
    Tissue(density=(density,), t1=(t1,), t2=(t2,))
    for density, t1, t2 in (
        (0.8, 900, 80),
        (0.7, 500, 35),
        (1.0, 1500, 200),
        (0.75, 700, 50),
        (0.95, 1300, 150),
        (0.7, 800, 65),
        (0.9, 1100, 110),
    )
)


@dataclass(frozen=True, kw_only=True)
class T2map(Protocol):
    te: Axis = setting(MISSING, "The echo times, ms")
    tr: float = setting(2500.0, "Time from shot to shot", unit="ms", minimum=0, maximum=1e6)
    calibration: int = setting(6, "Width of the centre that every echo has, in lines", minimum=0)
    centre_weight: float = setting(
        30.0, "How much likelier the centre of k-space is than its edge", minimum=1, maximum=1000
    )

    def check(self) -> None:
        times, readout = self.te.values, self.hardware.readout_time(self.geometry)
        if len(times) < 2 or (gap := np.diff(times).min()) <= 0:
            raise InputError("[te] is an echo train, so list at least 2 times, in rising order.")
        require_time("first te", times[0], readout, "the readout")
        require_time("shortest step of te", gap, readout, "the readout")
        require_time("tr", self.tr, times[-1] + readout, "the echo train")
        check_centre(self._centre(), self.acceleration)

    def sizes(self) -> dict[str, int]:
        _, lines, partitions = self.geometry.matrix
        return {"tau2_index": len(self.te.values), "ky": lines, "kz": partitions}

    def shot_time(self) -> float:
        return self.tr

    def shots(self) -> Shots:
        """The centre comes first, so a scan cut short still gives a coarse map."""
        centre = self._centre()
        falling = 1 / (1 + (self.centre_weight - 1) * k_radius(*centre.shape) ** 2)
        density, echoes = np.where(centre, np.inf, falling), len(self.te.values)
        return random_trains({"tau1_index": 1}, echoes, density, self.acceleration, self.seed)

    def header(self) -> Header:
        gaps = np.diff(self.te.values)
        needs_control = self.chain in (None, "t2map") and not np.allclose(gaps, gaps[0], rtol=0.01)
        user = {"annihilation.method": "low_rank"} if needs_control else {}
        return self.build_header({"TR": self.tr, "TE": self.te.values}, user)

    def signal(self) -> Signal:
        phantom = self.phantom(ONE_POOL_TISSUES)
        times = np.array(self.te.values)
        rest = np.full(len(times), self.tr - times[-1])
        trains = np.array([echo_amplitude(one, [("t2", times)], rest) for one in phantom.tissues])
        return phantom.cartesian_signal(self.coils(), lambda shots: trains.T[shots["tau2_index"]])

    def score(self, volume: Volumes) -> list[Score]:
        phantom = self.phantom(ONE_POOL_TISSUES)
        truth = [geometric_means(tissue)["T2"] for tissue in phantom.tissues]
        labels = phantom.grid.at_voxels(phantom.labels)
        return [score_regions("T2", "ms", volume("T2"), truth, labels, phantom.scored_labels())]

    def _centre(self) -> NDArray:
        return calibration_centre(self.geometry.shape[:2], self.calibration)


KIND = T2map
