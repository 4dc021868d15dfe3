"""The result of an inversion, and the doubts that go with it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from recon.relaxometry.kernels import QUANTITIES
from recon.relaxometry.peaks import Peak, find_peaks, geometric_means
from recon.relaxometry.samples import Samples

_EDGE_SHARE = 0.1  # Of the spectrum, in the outermost twentieth of an axis.


@dataclass(frozen=True, kw_only=True)
class Spectrum:
    """A distribution of relaxation times (ms) or diffusivities (mm²/s), and how well it fits."""

    amplitudes: NDArray  # (grid_1, grid_2, ...), the signal of each cell.
    grids: tuple[NDArray, ...]
    kernels: tuple[str, ...]
    alpha: float
    noise: float  # Standard deviation of one sample.
    ranks: tuple[int, ...]
    inversion_factor: float | None  # None without an ir kernel, or after subtraction.
    phase: float  # Radians removed from the signal.
    samples: Samples  # Phased and real.
    fit: NDArray  # In the shape of samples.values.
    warnings: tuple[str, ...] = ()

    @property
    def relative_residual(self) -> float:
        """|data - fit| / |data| over the measured points."""
        values = self.samples.values
        return float(np.linalg.norm(values - self.fit) / np.linalg.norm(values))

    @property
    def geometric_means(self) -> NDArray:
        """One value an axis."""
        return geometric_means(self.amplitudes, self.grids)

    @cached_property
    def peaks(self) -> list[Peak]:
        return find_peaks(self.amplitudes, self.grids)

    def projection(self, *axes: int) -> NDArray:
        """Sum the amplitudes over every other axis."""
        return self.amplitudes.sum(axis=tuple(set(range(len(self.grids))) - set(axes)))


def doubts(spectrum: Spectrum) -> list[str]:
    """Return a warning for each sign that the spectrum should not be believed."""
    values, found = spectrum.samples.values, []
    residual = spectrum.relative_residual
    deviation = residual * np.linalg.norm(values) / np.sqrt(values.size)
    if deviation > 3 * spectrum.noise and residual > 0.005:
        found.append(
            f"The residual ({residual:.1%} of the signal) is "
            f"{deviation / max(spectrum.noise, 1e-6 * deviation):.1f} times the noise: the "
            f"kernels {','.join(spectrum.kernels)} do not describe these data. Check the kernels, "
            "the order and units of the axes, the range of the grid, and alpha."
        )
    elif np.linalg.norm(spectrum.fit) < 10 * deviation:
        found.append(
            "The fitted signal hardly stands out from the noise, so the spectrum means little. "
            "Check the kernels, or average more scans."
        )
    total = spectrum.amplitudes.sum()
    for axis, (kind, grid) in enumerate(zip(spectrum.kernels, spectrum.grids, strict=True)):
        profile, width = spectrum.projection(axis), max(1, len(grid) // 20)
        name, unit = QUANTITIES[kind]
        for cells, end in ((profile[:width], grid[0]), (profile[-width:], grid[-1])):
            if cells.sum() > _EDGE_SHARE * total:
                found.append(
                    f"{cells.sum() / total:.0%} of the spectrum lies at the edge of axis "
                    f"{axis + 1} ({name} = {end:g} {unit}), where its position and size are not "
                    "determined. Widen the grid or the sampled range, or look for an offset."
                )
    return found


def disagreement(completed: NDArray, control: NDArray) -> list[str]:
    """Return a warning if completion has moved much of the direct fit's spectrum."""
    difference, total = completed - control, max(completed.sum(), control.sum())
    profiles = (np.moveaxis(difference, axis, 0) for axis in range(difference.ndim))
    moved = max(np.abs(p.reshape(len(p), -1).sum(axis=1).cumsum()).max() for p in profiles)
    if moved <= 0.1 * total:
        return []
    return [
        f"Completion and the direct fit differ in {moved / total:.0%} of the spectrum, so the "
        "samples do not determine it. Measure more points, above all at the shortest times."
    ]
