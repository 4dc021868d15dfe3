"""Spectra in every voxel, from (τ1, τ2, k) sampled at random together."""

from dataclasses import MISSING, dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from mrdio.errors import InputError
from mrdio.header import Header
from mrdio.text.settings import setting
from sequencer.axis import Axis
from sequencer.protocol import Protocol, Signal, require_time
from sequencer.sampling import k_radius, random_trains
from sequencer.scores import Score, Volumes, score_regions
from sequencer.shots import Shots
from sequencer.simulation.phantom import TWO_POOL_TISSUES, Phantom
from sequencer.simulation.pools import Encoding, echo_amplitude, geometric_means

SHORT_T2 = 35.0  # ms; the chain's default cut-off for `short_fraction`.
_QUANTITIES = {"ir": "T1", "sr": "T1", "t2": "T2", "diffusion": "D"}
_UNITS = {"T1": "ms", "T2": "ms", "D": "mm²/s"}
_LISTS = {"ir": "TI", "sr": "TI", "t2": "TE"}


@dataclass(frozen=True, kw_only=True)
class KernelAxis(Axis):
    """Times in ms, or b-values in s/mm² for diffusion."""

    kernel: Literal["ir", "sr", "t2", "diffusion"] = setting(MISSING, "What the axis encodes")

    def times(self) -> NDArray:
        """Return the ms that each value takes to play; diffusion counts as instantaneous."""
        return np.array(self.values) * (self.kernel != "diffusion")


@dataclass(frozen=True, kw_only=True)
class Relaxometry(Protocol):
    """τ1 prepares a shot. τ2 runs along the echo train if its kernel is t2, else prepares too."""

    tau1: KernelAxis | None = setting(None, "The first axis; none for 1D spectra")
    tau2: KernelAxis = setting(MISSING, "The second axis")
    tr: float = setting(12000.0, "Time from shot to shot", unit="ms", minimum=0, maximum=1e7)
    mixing_time: float = setting(
        0.0, "Along z between a tau1 of kernel t2 and tau2", unit="ms", minimum=0, maximum=1e7
    )
    centre_weight: float = setting(
        1.0, "How much likelier the centre of k-space is than its edge", minimum=1, maximum=1000
    )

    @property
    def cycle(self) -> int:
        """Shots for each point. A phase cycle cancels what recovers during the mixing time."""
        return 2 if self.mixing_time else 1

    def axes(self) -> dict[str, KernelAxis]:
        """Return the axes in use, by the name of their index in a shot list."""
        both = {"tau1_index": self.tau1, "tau2_index": self.tau2}
        return {name: axis for name, axis in both.items() if axis}

    def check(self) -> None:
        for name, axis in self.axes().items():
            if min(axis.values) < 0 or len(set(axis.values)) < 3:
                raise InputError(
                    f"[{name[:4]}] has {len(set(axis.values))} different values, from "
                    f"{min(axis.values):g} on. Give at least 3, none of them negative."
                )
        if self.mixing_time and not (self.tau1 and self.tau1.kernel == "t2"):
            raise InputError("mixing_time follows a [tau1] of kernel t2. Remove it, or give one.")
        readout = self.hardware.readout_time(self.geometry)
        if self.tau2.kernel == "t2":
            if (gap := np.diff(self.tau2.values).min()) <= 0:
                raise InputError("[tau2] is an echo train, so list its times in rising order.")
            require_time("first tau2", self.tau2.values[0], readout, "the readout")
            require_time("shortest step of tau2", gap, readout, "the readout")
        longest = self.mixing_time + sum(axis.times().max() for axis in self.axes().values())
        require_time("tr", self.tr, longest + readout, "the longest shot")

    def sizes(self) -> dict[str, int]:
        lengths = {name: len(axis.values) for name, axis in self.axes().items()}
        return {**lengths, "ky": self.geometry.matrix[1], "kz": self.geometry.matrix[2]}

    def shot_time(self) -> float:
        return self.tr

    def shots(self) -> Shots:
        preparations = {"tau1_index": 1} | {name: self.sizes()[name] for name in self.axes()}
        echoes = preparations.pop("tau2_index") if self.tau2.kernel == "t2" else 1
        density = 1 / (1 + (self.centre_weight - 1) * k_radius(*self.geometry.shape[:2]) ** 2)
        shots = random_trains(preparations, echoes, density, self.acceleration, self.seed)
        return shots.repeated(self.cycle)

    def header(self) -> Header:
        lists: dict[str, tuple[float, ...]] = {"TR": (self.tr,), "TE": (), "TI": ()}
        user: dict[str, str | tuple[float, ...]] = {}
        if self.mixing_time:
            user["mixing_time"] = (self.mixing_time,)
        for number, axis in ((2, self.tau2), (1, self.tau1)):
            if axis is None:
                continue
            user[f"kernel{number}"] = axis.kernel
            if (name := _LISTS.get(axis.kernel)) and not lists[name]:
                lists[name] = axis.values
            else:  # A standard list serves one axis.
                user[f"tau{number}"] = axis.values
        return self.build_header(lists, user)

    def amplitudes(self, shots: Shots) -> NDArray:
        """Return each tissue's signal, (readout, tissue), in the steady state of its shot."""
        axes = self.axes().items()
        encodings: list[Encoding] = [
            (axis.kernel, np.take(axis.values, shots[name])) for name, axis in axes
        ]
        times = {name: axis.times()[shots[name]] for name, axis in axes}
        if self.tau2.kernel == "t2":  # The whole train is played, whichever echo is read.
            times["tau2_index"] = np.full(shots.readouts, self.tau2.values[-1])
        rest = self.tr - self.mixing_time - np.sum(list(times.values()), axis=0)
        if self.mixing_time:
            encodings.append(("storage", np.array(self.mixing_time)))
        tissues = self.simulation.tissue or TWO_POOL_TISSUES
        return np.stack([echo_amplitude(tissue, encodings, rest) for tissue in tissues], axis=1)

    def signal(self) -> Signal:
        return self.phantom(TWO_POOL_TISSUES).cartesian_signal(self.coils(), self.amplitudes)

    def score(self, volume: Volumes) -> list[Score]:
        phantom = self.phantom(TWO_POOL_TISSUES)
        regions = phantom.grid.at_voxels(phantom.labels), phantom.scored_labels()
        return [
            score_regions(name, unit, volume(name), values, *regions, relative=name in _UNITS)
            for name, values in self.truths(phantom).items()
            for unit in [_UNITS.get(name, "")]
        ]

    def truths(self, phantom: Phantom) -> dict[str, list[float]]:
        """Return each quantity that the axes resolve, with its value in each tissue."""
        means = [geometric_means(tissue) for tissue in phantom.tissues]
        names = [_QUANTITIES[axis.kernel] for axis in self.axes().values()]
        truths = {name: [mean[name] for mean in means] for name in names}
        if "T2" in truths:
            truths["short_fraction"] = [
                np.average(t2 < SHORT_T2, weights=density)
                for density, _, t2, _ in (tissue.pools() for tissue in phantom.tissues)
            ]
        return truths


KIND = Relaxometry
