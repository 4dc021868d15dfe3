"""A spoiled 3D gradient echo, in which each shot reads one line at every echo time."""

from collections.abc import Sequence
from dataclasses import MISSING, dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from mrdio.errors import InputError
from mrdio.header import Header
from mrdio.text.settings import setting
from sequencer.axis import Axis
from sequencer.hardware import GAMMA
from sequencer.protocol import Protocol, Signal, require_time
from sequencer.sampling import calibration_centre, check_centre, k_radius, random_order, shot_count
from sequencer.scores import Score, Volumes, score_regions
from sequencer.shots import Shots
from sequencer.simulation.grid import check_size
from sequencer.simulation.phantom import Phantom
from sequencer.simulation.settings import Tissue

_GEL = Tissue(t1=(1000,), t2=(45,))
_BODY = 0.43  # Its half axes, in fields of view.


@dataclass(frozen=True, kw_only=True)
class Qsm(Protocol):
    te: Axis = setting(MISSING, "The echo times, ms")
    tr: float = setting(30.0, "Time from shot to shot", unit="ms", minimum=0, maximum=1e6)
    flip_angle: float = setting(15.0, "Of each pulse", unit="degrees", minimum=0.1, maximum=90)
    calibration: int = setting(20, "Width of the fully sampled centre, in lines", minimum=0)
    susceptibility: tuple[float, ...] = setting(
        (0.05, 0.1, 0.2, -0.08, -0.15),
        "Of each sphere in the simulated phantom, against its body",
        unit="ppm",
        minimum=-10,
        maximum=10,
    )
    background: float = setting(
        9.4, "Of a simulated ball beside the phantom", unit="ppm", minimum=-1000, maximum=1000
    )

    def check(self) -> None:
        times, readout = self.te.values, self.hardware.readout_time(self.geometry)
        if min(self.geometry.matrix) < 8:
            raise InputError("Susceptibility needs a volume. Make geometry.matrix at least 8³.")
        if (gap := np.diff(times).min(initial=np.inf)) <= 0:
            raise InputError("[te] lists the echoes of one pulse, so put them in rising order.")
        spheres, tissues = len(self.susceptibility), len(self.simulation.tissue)
        if not 1 <= spheres <= 8 or tissues not in (0, spheres + 1):
            raise InputError(
                f"The phantom has {spheres} susceptibilities and {tissues} tissues. Give 1 to 8, "
                "and either no tissue or one for the body and for each sphere."
            )
        require_time("first te", times[0], readout, "the prephaser and half the readout")
        # All echoes have one polarity, so the gradient winds back between them.
        require_time("shortest step of te", gap, 2 * readout, "the readout and its rewinder")
        require_time("tr", self.tr, times[-1] + 2 * readout, "the echoes and the spoiler")
        check_centre(self._centre(), self.acceleration)

    def sizes(self) -> dict[str, int]:
        partitions, lines, _ = self.geometry.shape
        return {"tau2_index": len(self.te.values), "ky": lines, "kz": partitions}

    def shot_time(self) -> float:
        return self.tr

    def shots(self) -> Shots:
        """All echoes have the same lines, so that they have the same artefacts."""
        centre = self._centre()
        density = np.where(centre, np.inf, 1 / (1 + 4 * k_radius(*centre.shape) ** 2)).ravel()
        count = shot_count(centre.size, self.acceleration)
        points = random_order(density.shape, self.seed, weights=density)[:count, None]
        kz, ky = np.unravel_index(points, centre.shape)
        return Shots.build(tau2_index=np.arange(len(self.te.values)), ky=ky, kz=kz)

    def header(self) -> Header:
        sequence = {"TR": self.tr, "TE": self.te.values, "flipAngle_deg": self.flip_angle}
        return self.build_header(sequence)

    def signal(self) -> Signal:
        phantom, coils = self._phantom(), self.coils()
        check_size(len(self.te.values) * len(coils) * self.geometry.samples * self._centre().size)
        hertz = self._field(phantom) * np.float32(GAMMA * self.hardware.field_strength / 1e6)
        echoes = np.stack(
            [
                phantom.grid.encode(
                    phantom.paint([self._amplitude(tissue, time) for tissue in phantom.tissues])
                    * np.exp(2j * np.pi * time / 1000 * hertz),
                    coils,
                )
                for time in self.te.values
            ]
        )
        return lambda shots: echoes[shots["tau2_index"], shots["kz"], shots["ky"]]

    def score(self, volume: Volumes) -> list[Score]:
        """Susceptibility is taken against the body's, and the body is scored within the mask."""
        phantom, found = self._phantom(), volume("susceptibility")
        labels, scored = phantom.grid.at_voxels(phantom.labels), phantom.scored_labels()
        if found.shape == labels.shape:
            scored = scored * ((scored > 1) | (found != 0))
            found = (found - np.median(found[scored == 1])) * (found != 0)
        values = (0, *self.susceptibility)
        return [
            score_regions("susceptibility", "ppm", found, values, labels, scored, relative=False)
        ]

    def _centre(self) -> NDArray:
        return calibration_centre(self.geometry.shape[:2], self.calibration)

    def _amplitude(self, tissue: Tissue, time: float) -> float:
        """Return the spoiled steady state at `time`; a tissue's t2 stands for its T2*."""
        density, t1, t2, _ = tissue.pools()
        flip, kept = np.radians(self.flip_angle), np.exp(-self.tr / t1)
        steady = np.sin(flip) * (1 - kept) / (1 - np.cos(flip) * kept)
        return float(np.sum(density * steady * np.exp(-time / t2)))

    def _places(self) -> list[NDArray]:
        """Return z, y and x in mm on the fine grid."""
        sides = self.geometry.fov[::-1]
        return [at * side for at, side in zip(self.fine_grid().positions(), sides, strict=True)]

    def _phantom(self) -> Phantom:
        """Return an ellipsoid with a ring of spheres in its middle slice."""
        grid, count, (width, height, depth) = (
            self.fine_grid(),
            len(self.susceptibility),
            self.geometry.fov,
        )
        labels = np.array(sum(at**2 for at in grid.positions()) < _BODY**2, np.uint8)
        z, y, x = self._places()
        radius = min(width, height, 1.5 * depth) * min(0.085, 0.45 / count)
        for sphere, angle in enumerate(np.linspace(0, 2 * np.pi, count, endpoint=False) + 0.4):
            across = np.hypot(x - 0.21 * width * np.cos(angle), y - 0.21 * height * np.sin(angle))
            labels[np.hypot(across, z) < radius] = sphere + 2
        return Phantom(grid, labels, self.simulation.tissue or [_GEL] * (count + 1))

    def _field(self, phantom: Phantom) -> NDArray:
        """Return the ppm on the fine grid: of the spheres, and of a ball at a corner of it."""
        main = self.geometry.field_direction().tolist()
        shape = [fft.next_fast_len(4 * n // 3) for n in phantom.grid.shape]
        steps = self.geometry.voxel / self.simulation.fineness
        k = np.ix_(*(fft.fftfreq(n, s).astype("f") for n, s in zip(shape, steps, strict=True)))
        chi = phantom.paint((0, *self.susceptibility)).astype(np.float32)
        spectrum = fft.fftn(chi, shape) * (1 / 3 - _cosine_squared(k, main))
        local = fft.ifftn(spectrum, overwrite_x=True).real[tuple(map(slice, chi.shape))]
        corner = np.multiply(self.geometry.fov[::-1], (0.3, 0.45, 0.3)).tolist()
        offsets = [at - centre for at, centre in zip(self._places(), corner, strict=True)]
        radius = 0.08 * min(self.geometry.fov)
        distance = np.maximum(np.sqrt(sum(offset**2 for offset in offsets)), radius)
        ball = (radius / distance) ** 3 * (_cosine_squared(offsets, main) - 1 / 3)
        return local + self.background * ball


def _cosine_squared(vectors: Sequence[NDArray], axis: list[float]) -> NDArray:
    along = sum(part * unit for part, unit in zip(vectors, axis, strict=True))
    return np.square(along) / (sum(part**2 for part in vectors) + 1e-30)


KIND = Qsm
