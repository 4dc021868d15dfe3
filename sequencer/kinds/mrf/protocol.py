"""The settings, shots and simulated signal of a fingerprinting scan."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from mrdio.errors import InputError
from mrdio.header import Header
from mrdio.text.settings import setting
from recon.noncartesian.nufft import Nufft
from sequencer.axis import Axis
from sequencer.hardware import GAMMA
from sequencer.kinds.mrf import schedules
from sequencer.kinds.mrf.isochromats import train_echoes
from sequencer.kinds.mrf.spiral import Spiral, blip_time, design_spiral
from sequencer.protocol import Protocol, Signal, require_time
from sequencer.sampling import random_order, shot_count
from sequencer.scores import Score, Volumes, score_regions
from sequencer.shots import Shots
from sequencer.simulation.grid import check_size
from sequencer.simulation.pools import geometric_means
from sequencer.simulation.settings import Tissue

MAX_FRAMES = 6000
TISSUES = tuple(
    Tissue(density=(density,), t1=(t1,), t2=(t2,))
    for density, t1, t2 in (
        (0.7, 850, 65),
        (0.9, 350, 35),
        (0.8, 550, 110),
        (1.0, 1000, 45),
        (0.85, 1350, 95),
        (0.9, 1700, 150),
        (1.0, 2300, 260),
    )
)
_OFFSETS = (2.0, -14.0, 9.0, -5.0, 17.0, -21.0, 12.0)  # Hz, for bSSFP.
_FRAMES = 1000
_SPOILER_TURNS = 4  # Across the slice.


@dataclass(frozen=True, kw_only=True)
class Mrf(Protocol):
    """A shot is the whole train. In the full grid of `arms` shots each frame has every arm."""

    sequence: Literal["fisp", "bssfp"] = setting("fisp", "Spoiled by a gradient, or balanced")
    acceleration: float = setting(48.0, "Arms over the arms that a frame gets", minimum=1)
    flip_angle: Axis | None = setting(None, "Degrees for each frame; else built in")
    tr: Axis | None = setting(None, "ms for each frame, or one for all; else built in")
    frames: int | None = setting(
        None, "Pulses; auto is the lists' length, or 1000", minimum=2, maximum=MAX_FRAMES
    )
    schedule_seed: int = setting(0, "Picks the built-in lists", minimum=0, maximum=2**53)
    te: float = setting(2.0, "From a pulse to the start of its arm", unit="ms", minimum=0)
    ti: float = setting(20.0, "From the inversion to the first pulse", unit="ms", minimum=0)
    pulse: float = setting(2.0, "Length of a pulse, with its rephaser", unit="ms", minimum=0.01)
    rest: float = setting(12000.0, "Recovery between shots", unit="ms", minimum=0, maximum=1e6)
    arms: int = setting(48, "Spiral arms that fill k-space", minimum=1, maximum=1024)
    density: float = setting(
        2.0, "Of the turns at the centre, over the edge", minimum=1, maximum=48
    )
    off_resonance: tuple[float, ...] = setting(
        (), "Of each simulated tissue", unit="Hz", minimum=-1e4, maximum=1e4
    )

    def check(self) -> None:
        columns, lines, partitions = self.geometry.matrix
        if partitions > 1 or min(columns, lines) < 8 or self.geometry.readout_oversampling > 1:
            raise InputError(
                "A spiral takes one slice of at least 8 × 8 voxels, with no readout_oversampling. "
                f"Change the geometry, whose matrix is {list(self.geometry.matrix)}."
            )
        shot_count(self.arms, self.acceleration)
        flips, tr = self.schedule
        if not (flips.min() >= 0 and np.pi < flips.max() <= 180):
            raise InputError(
                f"[flip_angle] runs from {flips.min():g} to {flips.max():g}. Give degrees from 0 "
                "to 180, without the signs of a phase cycle."
            )
        if len(self.off_resonance) not in (0, len(self._tissues())):
            raise InputError(
                f"off_resonance has {len(self.off_resonance)} values. Give one for each of the "
                f"{len(self._tissues())} tissues."
            )
        require_time("ti", self.ti, self.pulse, "the pulses")
        after = self.spiral.readout + max(self.spiral.rewind, self.spoiler_time) + self.pulse / 2
        cause = "the echo, the spiral arm and its rewinder"
        require_time("shortest tr", tr.min(), self.te + after, cause)
        require_time("te", self.te, self.pulse / 2, "the pulse")

    @property
    def is_balanced(self) -> bool:
        return self.sequence == "bssfp"

    @cached_property
    def schedule(self) -> tuple[NDArray, NDArray]:
        """The flip angle (degrees) and TR (ms) of each frame."""
        lengths = {"frames": self.frames} if self.frames else {}
        if self.flip_angle:
            lengths["flip_angle"] = len(self.flip_angle.values)
        if self.tr and len(self.tr.values) > 1:
            lengths["tr"] = len(self.tr.values)
        frames = next(iter(lengths.values()), _FRAMES)
        if len(set(lengths.values())) > 1 or not 2 <= frames <= MAX_FRAMES:
            found = ", ".join(f"{name} has {length}" for name, length in lengths.items())
            raise InputError(
                f"The schedule's length does not fit: {found}. Give one flip angle and one TR "
                f"for each of 2 to {MAX_FRAMES} frames."
            )
        flips = schedules.flip_angles(frames, self.schedule_seed, is_balanced=self.is_balanced)
        tr = schedules.repetition_times(frames, self.schedule_seed)
        flips = np.array(self.flip_angle.values) if self.flip_angle else flips
        tr = np.broadcast_to(self.tr.values, frames) if self.tr else tr
        return flips, tr

    @cached_property
    def spiral(self) -> Spiral:
        return design_spiral(self.geometry, self.hardware, self.arms, self.density)

    @property
    def spoiler_time(self) -> float:
        """The ms that FISP's gradient along the slice takes; it plays with the rewinder."""
        area = _SPOILER_TURNS / (GAMMA * self.geometry.fov[2] / 1000) * (not self.is_balanced)
        return 1000 * blip_time(area, self.hardware.max_gradient / 1000, self.hardware.max_slew)

    def sizes(self) -> dict[str, int]:
        return {"tau2_index": len(self.schedule[0]), "ky": self.arms}

    def shot_time(self) -> float:
        return self.ti + float(self.schedule[1].sum()) + self.rest

    def scan_time(self, shots: Shots) -> float:
        return super().scan_time(shots) - self.rest / 1000

    def shots(self) -> Shots:
        """From frame to frame the arm turns by about the golden angle, so aliasing averages out."""
        steps = [step for step in range(1, self.arms + 1) if math.gcd(step, self.arms) == 1]
        step = min(steps, key=lambda step: abs(step / self.arms - (3 - 5**0.5) / 2))
        first = random_order((self.arms,), self.seed)[: shot_count(self.arms, self.acceleration)]
        frames = np.arange(self.sizes()["tau2_index"])
        return Shots.build(tau2_index=frames, ky=(first[:, None] + step * frames) % self.arms)

    def trajectory(self) -> NDArray:
        return self.spiral.arms(self.arms)

    def header(self) -> Header:
        flips, tr = (values.tolist() for values in self.schedule)
        lists = {"TR": tr, "TE": self.te, "TI": self.ti, "flipAngle_deg": flips}
        return self.build_header(lists, {"mrf_sequence": self.sequence}, "spiral")

    def amplitudes(self) -> NDArray:
        """Return each tissue's signal, (frame, tissue). Every shot starts fully relaxed."""
        pools = [tissue.pools() for tissue in self._tissues()]
        owners = np.repeat(np.arange(len(pools)), [own.shape[1] for own in pools])
        (density, t1, t2, _), (flips, tr) = np.hstack(pools), self.schedule
        offsets = self._offsets()[owners]
        echoes = train_echoes(
            t1,
            t2,
            offsets,
            flips=flips,
            tr=tr,
            te=self.te,
            ti=self.ti,
            is_balanced=self.is_balanced,
        )
        return (echoes * density) @ np.eye(len(pools))[owners]

    def signal(self) -> Signal:
        phantom, arms, fineness = self.phantom(TISSUES), self.trajectory(), self.simulation.fineness
        check_size(len(phantom.tissues) * self.simulation.coils * arms.size // 2)
        labels, coils = phantom.labels[0], self.coils()[:, 0]
        transform = Nufft(arms.reshape(-1, 2) / fineness, labels.shape)
        regions = [
            transform.forward(coils * (labels == n + 1)) for n in range(len(phantom.tissues))
        ]
        kspace = np.reshape(regions, (len(regions), len(coils), *arms.shape[:2])) / fineness
        amplitudes = self.amplitudes().astype(np.complex64)

        def signal(shots: Shots) -> NDArray:
            pairs = zip(shots["tau2_index"], shots["ky"], strict=True)
            return np.stack([np.tensordot(amplitudes[t], kspace[:, :, arm], 1) for t, arm in pairs])

        return signal

    def score(self, volume: Volumes) -> list[Score]:
        phantom = self.phantom(TISSUES)
        regions = phantom.grid.at_voxels(phantom.labels), phantom.scored_labels()
        means = [geometric_means(tissue) for tissue in phantom.tissues]
        scores = [
            score_regions(name, "ms", volume(name), [mean[name] for mean in means], *regions)
            for name in ("T1", "T2")
        ]
        if self.is_balanced:
            found, truth = volume("off_resonance"), self._offsets().tolist()
            scores += [score_regions("off_resonance", "Hz", found, truth, *regions, relative=False)]
        return scores

    def _tissues(self) -> tuple[Tissue, ...]:
        return self.simulation.tissue or TISSUES

    def _offsets(self) -> NDArray:
        built_in = _OFFSETS if self.is_balanced else (0.0,)
        return np.resize(self.off_resonance or built_in, len(self._tissues()))
