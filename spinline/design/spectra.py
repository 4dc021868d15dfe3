"""The measures of a spectrum, and what theory says of the points that it comes from."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from recon.design.bounds import cramer_rao
from recon.design.coherence import frame_coherence
from recon.design.statistics import correlation
from recon.relaxometry import Spectrum
from recon.relaxometry.compression import compress, tolerance_for_noise
from recon.relaxometry.kernels import QUANTITIES, default_grid, kernel_matrix
from recon.relaxometry.peaks import geometric_means
from spinline.design.study import Outcome

_SMALLEST_PEAK = 0.05
_MOST_PEAKS = 3


@dataclass(frozen=True, eq=False)
class Pools:
    """The peaks that a study follows. Each owns the cells that are nearest to it, in logarithms."""

    names: tuple[str, ...]
    fractions: NDArray  # (pool,).
    positions: NDArray  # (pool, axis), geometric means.
    means: NDArray  # (axis,), of the whole spectrum.
    owners: NDArray  # (grid_1, grid_2, ...).

    @classmethod
    def known(
        cls, names: Sequence[str], fractions: NDArray, positions: NDArray, grids: Sequence[NDArray]
    ) -> "Pools":
        means = np.exp(fractions @ np.log(positions))
        return cls(tuple(names), fractions, positions, means, _owners(positions, grids))

    @classmethod
    def found(cls, spectrum: Spectrum) -> "Pools":
        peaks = spectrum.peaks[:_MOST_PEAKS]
        peaks = peaks[:1] + [peak for peak in peaks[1:] if peak.fraction >= _SMALLEST_PEAK]
        owners = _owners(np.array([peak.geometric_mean for peak in peaks]), spectrum.grids)
        names = tuple(f"peak{number + 1}" for number in range(len(peaks)))
        return cls(names, *_shares(spectrum, owners, len(names)), spectrum.geometric_means, owners)

    def by_quantity(
        self, kernels: Sequence[str], fractions: NDArray, positions: NDArray, means: NDArray
    ) -> dict[str, float]:
        """Give names to values for these pools. A lone pool has only the means."""
        axes = axis_names(kernels)
        values = dict(zip(axes, means, strict=True))
        for pool, name in enumerate(self.names if len(self.names) > 1 else ()):
            values[f"{name}_fraction"] = fractions[pool]
            values |= {f"{name}_{axis}": positions[pool, at] for at, axis in enumerate(axes)}
        return {name: float(value) for name, value in values.items()}

    def outcome(self, spectrum: Spectrum, reference: NDArray) -> Outcome:
        fractions, positions = _shares(spectrum, self.owners, len(self.names))
        biases = self.by_quantity(
            spectrum.kernels,
            fractions - self.fractions,
            positions / self.positions - 1,
            spectrum.geometric_means / self.means - 1,
        )
        shape = {
            "correlation": correlation(spectrum.amplitudes, reference) or 0.0,
            "nrmse": float(
                np.linalg.norm(spectrum.amplitudes - reference) / np.linalg.norm(reference)
            ),
        }
        return Outcome(
            values={"spectrum": shape} | {name: {"bias": bias} for name, bias in biases.items()},
            units={name: "" for name in biases if name.endswith("_fraction")},
            warnings=list(spectrum.warnings),
        )

    def bound_facts(
        self, kernels: Sequence[str], points: Sequence[NDArray], snr: float
    ) -> dict[str, float]:
        least = cramer_rao(kernels, points, self.fractions, self.positions, 1 / snr)
        named = self.by_quantity(kernels, least.fractions, least.positions, least.means)
        return {f"bound of {name}": value for name, value in named.items()}

    def describe(self, kernels: Sequence[str]) -> str:
        def place(position: NDArray) -> str:
            axes = zip(axis_names(kernels), position, kernels, strict=True)
            return ", ".join(f"{name} {at:.3g} {QUANTITIES[kind][1]}" for name, at, kind in axes)

        pools = zip(self.names, self.fractions, self.positions, strict=True)
        return "; ".join(f"{name}, {100 * share:.1f} % at {place(at)}" for name, share, at in pools)


def axis_names(kernels: Sequence[str]) -> list[str]:
    names = [QUANTITIES[kernel][0] for kernel in kernels]
    return [n if names.count(n) == 1 else f"{n}_axis{at + 1}" for at, n in enumerate(names)]


def coherence_facts(
    kernels: Sequence[str], axes: Sequence[NDArray], snr: float
) -> dict[str, float]:
    """Return the incoherence of the frame, at the ranks that stand out from the noise."""
    matrices = [kernel_matrix(k, a, default_grid(k, a)) for k, a in zip(kernels, axes, strict=True)]
    coherence = frame_coherence(compress(matrices, tolerance_for_noise(snr, 1)).bases)
    return {"incoherence μ": float(coherence.max()), "its median": float(np.median(coherence))}


def _owners(positions: NDArray, grids: Sequence[NDArray]) -> NDArray:
    cells = np.stack(np.meshgrid(*map(np.log, grids), indexing="ij"), axis=-1)
    return np.linalg.norm(cells[..., None, :] - np.log(positions), axis=-1).argmin(axis=-1)


def _shares(spectrum: Spectrum, owners: NDArray, count: int) -> tuple[NDArray, NDArray]:
    """Each pool's fraction and geometric means. One that is lost has 0 for both."""
    parts = np.stack([np.where(owners == pool, spectrum.amplitudes, 0) for pool in range(count)])
    sums = parts.reshape(count, -1).sum(axis=1)
    return sums / (sums.sum() or 1), geometric_means(parts, spectrum.grids)
