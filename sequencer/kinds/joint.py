"""T1-T2 spectra beside metal, from (τ1, τ2, bin, k) sampled at random together."""

from dataclasses import dataclass, replace

import numpy as np

from mrdio.errors import InputError
from mrdio.text.settings import setting
from sequencer.kinds._metal import NearMetal, near_metal_mask
from sequencer.kinds.relaxometry import Relaxometry
from sequencer.protocol import Signal
from sequencer.sampling import k_radius, random_trains
from sequencer.scores import Score, Volumes, score_regions
from sequencer.shots import Shots
from sequencer.simulation.settings import Tissue

# One pool each, so that a spectrum's mean and a dictionary match have the same truth.
_TISSUES = (
    Tissue(density=(0.8,), t1=(1100,), t2=(60,)),
    Tissue(density=(1.0,), t1=(450,), t2=(100,)),
    Tissue(density=(0.9,), t1=(1500,), t2=(120,)),
    Tissue(density=(0.9,), t1=(700,), t2=(45,)),
    Tissue(density=(0.85,), t1=(850,), t2=(80,)),
)
_EXCITED = 0.5  # The least root sum of squares of the bins' profiles in a voxel that is scored.


@dataclass(frozen=True, kw_only=True)
class Joint(NearMetal, Relaxometry):
    """A shot is one inversion and one bin, and each echo of its train has its own k."""

    centre_weight: float = setting(
        4.0, "How much likelier the centre of k-space is than its edge", minimum=1, maximum=1000
    )

    def check(self) -> None:
        if not self.tau1 or self.tau1.kernel not in ("ir", "sr") or self.tau2.kernel != "t2":
            raise InputError(
                "A joint protocol measures T1 and T2. Give [tau1] the kernel ir or sr, and [tau2] "
                "the kernel t2."
            )
        super().check()
        spacing = np.diff(self.tau2.values, prepend=0).min()
        self.check_bins("shortest step of tau2", spacing)
        _, lines, partitions = self.geometry.matrix
        if self.acceleration > lines * partitions:
            raise InputError(
                f"An acceleration of {self.acceleration:g} leaves some pairs of tau1 and bin "
                f"without a shot. Make it at most {lines * partitions}, or enlarge the matrix."
            )

    def sizes(self) -> dict[str, int]:
        return {**super().sizes(), "bin": self.bins.count}

    def shots(self) -> Shots:
        sizes, radius = self.sizes(), k_radius(*self.geometry.shape[:2])
        return random_trains(
            {name: sizes[name] for name in ("tau1_index", "bin")},
            sizes["tau2_index"],
            1 / (1 + (self.centre_weight - 1) * radius**2),
            self.acceleration,
            self.seed,
        )

    def signal(self) -> Signal:
        phantom = self.phantom(_TISSUES)
        regions = [phantom.labels == label + 1 for label in range(len(phantom.tissues))]
        filled = replace(self, simulation=replace(self.simulation, tissue=tuple(phantom.tissues)))
        return self.scene().signal(regions, self.coils(), filled.amplitudes, self.shots())

    def score(self, volume: Volumes) -> list[Score]:
        scene, phantom = self.scene(), self.phantom(_TISSUES)
        phantom = replace(phantom, labels=phantom.labels * scene.outside)
        labels, truths = scene.grid.at_voxels(phantom.labels), self.truths(phantom)
        scored = phantom.scored_labels() * (scene.grid.at_voxels(scene.coverage()) >= _EXCITED)
        masks = near_metal_mask("near metal", scene.near_metal() & (scored > 0))
        return [
            score_regions(name, "ms", volume(name), truths[name[:2]], labels, scored, masks=masks)
            for name in ("T1", "T2", "T1_match", "T2_match")
        ]


KIND = Joint
