"""Multispectral imaging near metal: a 3D fast spin echo for each spectral bin."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mrdio.errors import InputError
from mrdio.header import Header
from mrdio.text.settings import setting
from sequencer.kinds._metal import NearMetal, near_metal_mask
from sequencer.poisson import complementary_poisson_disc, k_support
from sequencer.protocol import Signal, require_time
from sequencer.sampling import k_radius
from sequencer.scores import Score, Volumes, score_image
from sequencer.shots import Shots
from sequencer.simulation.limb import limb, texture
from sequencer.simulation.pools import echo_amplitude
from sequencer.trains import radial_trains

_MAX_POINTS = 1 << 21  # Of the (bin, kz, ky) grid.
_TOLERANCE = 0.02  # Of the acceleration.


@dataclass(frozen=True, kw_only=True)
class Msi(NearMetal):
    acceleration: float = setting(16.0, "Points of (bin, ky, kz) over readouts", minimum=1)
    tr: float = setting(4000.0, "Time from shot to shot", unit="ms", minimum=0, maximum=1e6)
    echo_spacing: float = setting(8.0, "Also the echo time", unit="ms", minimum=0, maximum=1e4)
    train_length: int = setting(20, "Echoes in a shot", minimum=1, maximum=1024)
    partial_fourier: float = setting(0.58, "Share of ky that is covered", minimum=0.5, maximum=1)
    elliptical: bool = setting(True, "Leave out the corners of (ky, kz)")
    centre_weight: float = setting(
        12.0, "How much denser the centre of k-space is than its edge", minimum=1, maximum=1000
    )

    def check(self) -> None:
        self.check_bins("echo_spacing", self.echo_spacing)
        require_time("tr", self.tr, (self.train_length + 1) * self.echo_spacing, "the echo train")
        if (full := math.prod(self.sizes().values())) > _MAX_POINTS:
            raise InputError(
                f"The grid of bins, ky and kz has {full} points, more than the {_MAX_POINTS} "
                "allowed. Lower bins.count or shrink the matrix."
            )
        asked, readouts = full / self.acceleration, self._readouts()
        if asked > (1 + _TOLERANCE) * readouts and asked > readouts + 1:
            raise InputError(
                f"An acceleration of {self.acceleration:g} needs more readouts than the {readouts} "
                f"that k-space's coverage holds. Make it at least {full / readouts:.3g}, or set "
                "partial_fourier = 1 and elliptical = false."
            )
        if readouts < self.bins.count or abs(asked / readouts - 1) > _TOLERANCE:
            raise InputError(
                f"An acceleration of {self.acceleration:g} leaves {asked:.3g} readouts, too few to "
                f"meet it within {100 * _TOLERANCE:g} % and give each of {self.bins.count} bins "
                "one. Lower it, or enlarge the matrix."
            )

    def sizes(self) -> dict[str, int]:
        _, lines, partitions = self.geometry.matrix
        return {"bin": self.bins.count, "ky": lines, "kz": partitions}

    def shot_time(self) -> float:
        return self.tr

    def shots(self) -> Shots:
        support = self._support()
        weights = support / (1 + (self.centre_weight - 1) * k_radius(*support.shape) ** 2)
        sampled = complementary_poisson_disc(weights, self.bins.count, self._readouts(), self.seed)
        return radial_trains(sampled, self.train_length)

    def header(self) -> Header:
        spacing = self.echo_spacing
        return self.build_header({"TR": self.tr, "TE": spacing, "echo_spacing": spacing})

    def signal(self) -> Signal:
        return self.scene().signal(
            [self._image()], self.coils(), lambda shots: np.ones((shots.readouts, 1)), self.shots()
        )

    def truth(self) -> NDArray:
        """Return the (z, y, x) magnitude that a full scan without noise gives."""
        return self.scene().magnitude(self._image())

    def score(self, volume: Volumes) -> list[Score]:
        truth = self.truth()
        masks = near_metal_mask("near-metal NRMSE", self.scene().near_metal() & (truth > 0))
        return [score_image("magnitude", volume("magnitude"), truth, masks)]

    def _support(self) -> NDArray:
        partitions, lines, _ = self.geometry.shape
        return k_support(
            partitions, lines, fraction=self.partial_fourier, elliptical=self.elliptical
        )

    def _readouts(self) -> int:
        support, bins = self._support(), self.bins.count
        return min(round(bins * support.size / self.acceleration), bins * int(support.sum()))

    def _image(self) -> NDArray:
        """Return the fine image at the first echo, which reads the centre of k-space."""
        grid = self.fine_grid()
        phantom = self.phantom(()) if self.simulation.tissue else limb(grid)
        echo = [("t2", np.array([self.echo_spacing]))]
        rest = np.array([self.tr - self.train_length * self.echo_spacing])
        values = [echo_amplitude(tissue, echo, rest)[0] for tissue in phantom.tissues]
        return (phantom.paint(values) * texture(grid)).astype(np.float32)


KIND = Msi
