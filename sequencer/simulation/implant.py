"""A metal sphere: its field, and what each spectral bin excites around it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from mrdio.text.settings import setting
from sequencer.bins import Bins
from sequencer.hardware import GAMMA
from sequencer.shots import Shots
from sequencer.simulation.grid import FineGrid, check_size

_NEAR = 2.5  # Radii from the centre, where the field has fallen to 6 % of that at the surface.


@dataclass(frozen=True, kw_only=True)
class Implant:
    radius: float = setting(8.0, "Of the sphere; 0 for none", unit="mm", minimum=0, maximum=500)
    susceptibility: float = setting(
        100.0, "Above that of tissue", unit="ppm", minimum=-1e4, maximum=1e4
    )
    position: tuple[float, float, float] = setting(
        (0.0, 0.0, 0.0), "From the grid's centre, in x, y, z", unit="mm", minimum=-500, maximum=500
    )


@dataclass(frozen=True)
class MetalScene:
    """An implant on the fine grid, under a scan's bins. Arrays are fine (z, y, x) unless noted."""

    grid: FineGrid
    implant: Implant
    bins: Bins
    field_strength: float  # T.

    @cached_property
    def outside(self) -> NDArray:
        """Where there is no metal."""
        return self._distance >= self.implant.radius

    def off_resonance(self) -> NDArray:
        """Return f0 χ/3 (R/r)³ (3 cos²θ - 1) in Hz, θ being the angle to B0; 0 in the metal."""
        direction = self.grid.geometry.field_direction().tolist()
        distance = np.maximum(self._distance, max(self.implant.radius, 1e-6))
        cosine = sum(map(np.multiply, direction, self._offsets())) / distance
        strength = GAMMA * self.field_strength * self.implant.susceptibility * 1e-6 / 3
        return self.outside * strength * (self.implant.radius / distance) ** 3 * (3 * cosine**2 - 1)

    def profile(self, index: int) -> NDArray:
        """Return the share of the magnetisation that a bin excites: RF(Δf + γ Gz z - f_b)."""
        detuning = self._frequency - float(self.bins.frequencies()[index])
        # The floor keeps subnormal numbers, which are slow, out of the transforms.
        return self.outside * np.exp2(-np.minimum((2 * detuning / self.bins.bandwidth) ** 2, 40))

    def coverage(self) -> NDArray:
        """Return the root sum of squares of all profiles."""
        return np.sqrt(sum(self.profile(index) ** 2 for index in range(self.bins.count)))

    def near_metal(self) -> NDArray:
        """Return the shell around the metal, on the reconstruction's grid."""
        return self.grid.at_voxels(self.outside & (self._distance < _NEAR * self.implant.radius))

    def magnitude(self, image: NDArray) -> NDArray:
        """Return the root sum of squares over bins of a perfect, fully sampled scan of `image`."""
        views = (self.grid.band_limited(image * self.profile(n)) for n in range(self.bins.count))
        return np.sqrt(sum(np.abs(view) ** 2 for view in views))

    def signal(
        self,
        images: Sequence[NDArray],
        coils: NDArray,
        amplitudes: Callable[[Shots], NDArray],
        planned: Shots,
    ) -> Callable[[Shots], NDArray]:
        """Return the signal of a scan in which `images` have `amplitudes`, (readout, image).

        All of k-space in every bin can be many times the size of the scan, so only the `planned`
        lines are kept. Any other line costs its bin's transforms again.
        """
        geometry, coils = self.grid.geometry, coils * self._phase()
        shape, line = (self.bins.count, *geometry.shape[:2]), (len(coils), geometry.samples)

        def points(shots: Shots) -> NDArray:
            return np.ravel_multi_index((shots["bin"], shots["kz"], shots["ky"]), shape)

        def encode(wanted: NDArray) -> NDArray:
            check_size(max(len(images) * len(wanted), math.prod(shape[1:])) * math.prod(line))
            lines = np.empty((len(wanted), len(images), *line), np.complex64)
            owner, kz, ky = np.unravel_index(wanted, shape)
            for index in np.unique(owner):
                profile, own = self.profile(index), owner == index
                for number, image in enumerate(images):
                    lines[own, number] = self.grid.encode(image * profile, coils)[kz[own], ky[own]]
            return lines

        known = np.unique(points(planned))
        kept = encode(known)

        def signal(shots: Shots) -> NDArray:
            wanted = points(shots)
            rows = np.minimum(np.searchsorted(known, wanted), len(known) - 1)
            lines, is_new = kept[rows], known[rows] != wanted
            lines[is_new] = encode(wanted[is_new])
            return np.einsum("ri,rics->rcs", amplitudes(shots), lines)

        return signal

    @cached_property
    def _distance(self) -> NDArray:
        return np.sqrt(sum(offset**2 for offset in self._offsets()))

    @cached_property
    def _frequency(self) -> NDArray:
        geometry = self.grid.geometry
        across_slab = GAMMA * self.bins.slice_gradient(geometry) * geometry.fov[2] * 1e-6  # Hz.
        return (self.off_resonance() + across_slab * self.grid.positions()[0]).astype(np.float32)

    def _offsets(self) -> list[NDArray]:
        """Return z, y and x from the sphere's centre, in mm."""
        fov, centre = self.grid.geometry.fov[::-1], self.implant.position[::-1]
        return [u * mm - at for u, mm, at in zip(self.grid.positions(), fov, centre, strict=True)]

    def _phase(self) -> NDArray:
        """A spin echo refocuses the implant's field, and leaves the slow phase of the RF field."""
        z, y, x = self.grid.positions()
        return np.exp(1j * (3 * (x**2 + y**2) + 2 * x * y + z * y)).astype(np.complex64)
