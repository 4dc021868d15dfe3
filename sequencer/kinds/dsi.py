"""Diffusion spectrum imaging: a single-shot spin-echo EPI image at each chosen point of q-space."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mrdio.errors import InputError
from mrdio.header import Header
from mrdio.text.settings import setting
from recon.dsi.lattice import Grid, unit_vectors
from sequencer.hardware import GAMMA
from sequencer.protocol import Protocol, Signal, require_time
from sequencer.sampling import random_order, shot_count
from sequencer.scores import Score, Volumes, score_image
from sequencer.shots import Shots
from sequencer.simulation.fibres import Microstructure
from sequencer.simulation.phantom import Phantom
from sequencer.simulation.settings import Tissue

# Grey matter, then vials: three single bundles, crossings at 90° and 60°, three bundles, fluid.
# Directions are along the readout, phase and slice axes.
STRUCTURES = (
    Microstructure(bundles=((1, 0, 0),), white=0.4, concentration=0, cells=0.25, fluid=0.05),
    Microstructure(bundles=((1, 0, 0),), white=1),
    Microstructure(bundles=((1, 2, 2),), white=0.95, axons=0.7, concentration=30, fluid=0.05),
    Microstructure(bundles=((-1, 3, 1),), white=0.6, fluid=0.4),
    Microstructure(bundles=((1, 1, 0), (1, -1, 0)), white=1),
    Microstructure(bundles=((0, 1, 0), (0.7, 0.5, 0.51)), white=1, concentration=30),
    Microstructure(bundles=((3, 1, 0), (-1, 3, 0), (0, 0, 1)), white=1, concentration=24),
    Microstructure(fluid=1),
)
_DENSITIES = (0.9, 0.7, 0.7, 0.85, 0.7, 0.7, 0.7, 1.2)  # As weighted by T1 and T2.
_FEWEST_POINTS = 13


@dataclass(frozen=True, kw_only=True)
class Dsi(Protocol):
    b_max: float = setting(7000.0, "At the grid's edge", unit="s/mm²", minimum=100, maximum=1e6)
    radius: int = setting(5, "Steps from q = 0 to the edge; 5 is 515 points", minimum=2, maximum=8)
    unweighted: int = setting(3, "Shots at b = 0, all played", minimum=1, maximum=100)
    centre_weight: float = setting(
        3.0, "How much likelier the centre of q-space is than its edge", minimum=1, maximum=1000
    )
    tr: float = setting(4000.0, "Time from shot to shot", unit="ms", minimum=0, maximum=1e6)
    te: float = setting(130.0, "Echo time, at the centre line", unit="ms", minimum=0, maximum=1e6)
    echo_spacing: float = setting(0.8, "Between EPI lines", unit="ms", minimum=0, maximum=1e3)
    pulse_duration: float = setting(
        32.0, "δ: a diffusion lobe's ramp and flat top", unit="ms", minimum=0.01, maximum=1e4
    )
    pulse_separation: float = setting(
        44.0, "Δ: from the start of one lobe to the other's", unit="ms", minimum=0.01, maximum=1e4
    )
    rf_duration: float = setting(
        6.0, "Room for each RF pulse with its gradients", unit="ms", minimum=0, maximum=100
    )

    @property
    def diffusion_time(self) -> float:
        """Δ - δ/3, in ms."""
        return self.pulse_separation - self.pulse_duration / 3

    @property
    def amplitude(self) -> float:
        """The diffusion gradient at `b_max`, in mT/m, from b = (2π γ G δ)² (Δ - δ/3)."""
        area = (self.b_max * 1e9 / self.diffusion_time) ** 0.5 / (2 * np.pi * GAMMA)  # T s/m.
        return float(1e6 * area / self.pulse_duration)

    def check(self) -> None:
        if self.geometry.matrix[2] > 1 or self.simulation.tissue:
            raise InputError(
                "The kind dsi images one slice of its own phantom. Make the last value of "
                "geometry.matrix 1, and remove any [[simulation.tissue]]."
            )
        self._check_timing()
        if self._count() < _FEWEST_POINTS:
            raise InputError(
                f"An acceleration of {self.acceleration:g} leaves {self._count()} points of "
                f"q-space, but DSI needs {_FEWEST_POINTS}. Lower it, or raise radius."
            )

    def sizes(self) -> dict[str, int]:
        return {"tau2_index": len(self.points()), "ky": self.geometry.matrix[1]}

    def shot_time(self) -> float:
        return self.tr

    def points(self) -> NDArray:
        """Return the grid, (tau2_index, 3), in steps along the readout, phase and slice axes."""
        return Grid.ball(self.radius**2).points

    def shots(self) -> Shots:
        """b = 0 comes first and at even intervals. No -q is played before every q has been."""
        pairs = Grid.ball(self.radius**2).pairs[1:]
        weights = 1 / (1 + (self.centre_weight - 1) * (pairs**2).sum(axis=1) / self.radius**2)
        order = random_order((len(pairs),), self.seed, weights=weights)
        # Alternate signs spread the points over the whole sphere.
        signs = np.arange(len(order)) % 2
        weighted = np.r_[1 + 2 * order + signs, 2 + 2 * order - signs][: self._count() - 1]
        played = np.insert(
            weighted, np.arange(self.unweighted) * len(weighted) // self.unweighted, 0
        )
        return Shots.build(tau2_index=played[:, None], ky=np.arange(self.geometry.matrix[1]))

    def header(self) -> Header:
        b_values = self.b_max * (self.points() ** 2).sum(axis=1) / self.radius**2
        directions = unit_vectors(self.points() @ self.geometry.directions()).round(8) + 0
        table = [
            {"gradientDirection": dict(zip(("rl", "ap", "fh"), way, strict=True)), "bvalue": b}
            for b, way in zip(b_values.tolist(), directions.tolist(), strict=True)
        ]
        sequence = {"TR": self.tr, "TE": self.te, "echo_spacing": self.echo_spacing}
        is_own_chain = self.chain in (None, "dsi")
        return self.build_header(
            {**sequence, "diffusionDimension": "contrast", "diffusion": table},
            {"diffusion_maps.diffusion_time": self.diffusion_time} if is_own_chain else None,
        )

    def signal(self) -> Signal:
        amplitudes = self._attenuations() * _DENSITIES
        return self._phantom().cartesian_signal(
            self.coils(), lambda shots: amplitudes[shots["tau2_index"]]
        )

    def score(self, volume: Volumes) -> list[Score]:
        phantom, amplitudes = self._phantom(), self._attenuations() * _DENSITIES
        regions = phantom.labels == np.arange(1, len(STRUCTURES) + 1)[:, None, None, None]
        shapes = np.array([phantom.grid.band_limited(region.astype(float)) for region in regions])
        truth = np.abs(np.tensordot(amplitudes, shapes, 1))
        body = phantom.grid.at_voxels(phantom.labels) > 0
        whole = score_image("dwi", volume("dwi") * body, truth * body)
        # The picture shows a point that was not played, halfway to the edge.
        skipped = np.setdiff1d(np.arange(len(truth)), self.shots()["tau2_index"])
        shown = skipped[len(skipped) // 8] if len(skipped) else len(truth) // 8
        return [
            score_image("magnitude", volume("magnitude"), truth[0], {"in the body": body}),
            Score("dwi", "", whole.found[shown], whole.truth[shown], whole.errors),
            self._score_returns(volume("RTOP"), truth, body),
        ]

    def _score_returns(self, found: NDArray, truth: NDArray, body: NDArray) -> Score:
        step = (self.b_max / self.diffusion_time * 1000) ** 0.5 / (2 * np.pi * self.radius)  # 1/mm
        returns = body * truth.sum(axis=0) / truth[0] * step**3
        error = np.linalg.norm((found - returns) * body) / np.linalg.norm(returns)
        return Score("RTOP", "1/mm³", found * body, returns, {"RMSE": float(error)})

    def _attenuations(self) -> NDArray:
        """Return (tau2_index, region)."""
        q = self.points() * self.b_max**0.5 / self.radius
        return np.stack([one.attenuation(q, self.diffusion_time) for one in STRUCTURES], axis=1)

    def _phantom(self) -> Phantom:
        return self.phantom([Tissue(t1=(1000,), t2=(80,))] * len(STRUCTURES))

    def _count(self) -> int:
        return shot_count(len(self.points()), self.acceleration)

    def _check_timing(self) -> None:
        """The lobes lie evenly about the refocusing pulse, and the train follows the second."""
        require_time("pulse_separation", self.pulse_separation, self.pulse_duration, "a lobe")
        if self.amplitude > self.hardware.max_gradient:
            raise InputError(
                f"b_max = {self.b_max:g} s/mm² needs {self.amplitude:.3g} mT/m, above "
                f"hardware.max_gradient = {self.hardware.max_gradient:g}. Lengthen pulse_duration "
                "and pulse_separation, or lower b_max."
            )
        ramp, lines = self.amplitude / self.hardware.max_slew, self.geometry.matrix[1]
        lobe, readout = self.pulse_duration + ramp, self.hardware.readout_time(self.geometry)
        require_time("pulse_duration", self.pulse_duration, ramp, "the ramp")
        require_time(
            "pulse_separation", self.pulse_separation, lobe + self.rf_duration, "lobe and pulse"
        )
        require_time("echo_spacing", self.echo_spacing, readout, "the readout")
        # One more spacing is for the gradients that lead to the first line.
        train = max((lines // 2 + 1.5) * self.echo_spacing, self.rf_duration)
        require_time("te", self.te, self.pulse_separation + lobe + 2 * train, "lobes and train")
        require_time("tr", self.tr, self.te + train + self.rf_duration, "the echo train")


KIND = Dsi
