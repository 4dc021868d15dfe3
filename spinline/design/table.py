"""A study of an NMR experiment without imaging: each trial inverts a part of its points."""

import hashlib
import math
from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mrdio.errors import InputError
from recon.relaxometry import Spectrum, invert
from recon.relaxometry.alpha import check_alpha
from recon.relaxometry.inversion import METHODS
from recon.relaxometry.kernels import default_grid
from recon.relaxometry.samples import Samples
from sequencer.sampling import random_order
from spinline.design.planning import unknown_scheme
from spinline.design.spectra import Pools, coherence_facts
from spinline.design.study import Cost, Defaults, Design, Outcome, Subject
from spinline.nmr.analysis import Analysis

_SCHEMES = ("points", "shots", "even")
_LEAST_COVERAGE = 0.9
_UREA = {"urea": (0.189, 618, 30.9), "water": (0.811, 614, 156)}  # Fraction, T1 and T2.


@dataclass(frozen=True, eq=False)
class _Subset:
    values: NDArray  # (point,).
    points: list[NDArray]  # For each axis, (point,).
    alpha: str | float
    snr: float


class _Table(Subject):
    _pools: Pools

    def __init__(
        self,
        samples: Samples,
        kernels: tuple[str, ...],
        grids: tuple[NDArray, ...],
        *,
        inversion_factor: float | None,
        alpha: str,
        tr: float | None,
        has_control: bool,
    ) -> None:
        """`alpha` is "full", for that of the whole grid at the same SNR, or else as in `invert`."""
        self._axes, self._kernels, self._grids = samples.axes, kernels, grids
        self._values = samples.values.ravel()
        self._points = [axis.ravel() for axis in samples.coordinates()]
        self._factor, self._tr = inversion_factor, tr
        self._rule = alpha if alpha == "full" else check_alpha(alpha)
        self._full: dict[float, tuple[float, NDArray]] = {}  # By SNR: alpha, and the reference.
        preparations = self._points[:-1] if kernels[-1] == "t2" else self._points
        rows = np.column_stack([np.zeros(self._values.size), *preparations])
        self._shot = np.unique(rows, axis=0, return_inverse=True)[1].ravel()
        self._shots = int(self._shot.max()) + 1
        schemes = ("points", "shots") if len(kernels) > 1 else ("shots", "even")
        self.defaults = Defaults(
            self._own_snr(), schemes if self._shots > 1 else ("points",), (2, 4, 8, 16), 50
        )
        self.methods = METHODS[: 1 + has_control] if len(kernels) > 1 else ("direct",)
        self.notes = [
            "The scheme points draws single points at random, as the patent does; an echo train "
            "with any point in it is played whole, so that saves little time. The scheme shots "
            "draws whole trains, and even spaces them evenly. Whole trains leave a smaller grid "
            "with no gap to complete, so completion and the direct fit are then the same.",
            "A peak is all of the spectrum that is nearer to it than to another, in logarithms, "
            "so stray signal at the grid's edge counts against it.",
            "Each subset is smoothed as much as all points are, as in the patent: give "
            "spinline invert the alpha in the design's properties. With --alpha s-curve each "
            "subset chooses its own, which lowers the correlations."
            if self._rule == "full"
            else f"Each subset is inverted with --alpha {alpha}.",
        ]

    @abstractmethod
    def _own_snr(self) -> float: ...

    @abstractmethod
    def _added_noise(self, snr: float) -> float:
        """Return the standard deviation to add to a sample."""

    @abstractmethod
    def _reference(self, alpha: float, snr: float) -> NDArray: ...

    def identity(self) -> dict[str, object]:
        data = hashlib.sha256(np.stack([self._values, *self._points]).astype(np.float32).tobytes())
        return {
            "table": data.hexdigest(),
            "kernels": self._kernels,
            "alpha": self._rule,
            "tr": self._tr,
        }

    def facts(self, design: Design, seed: int) -> dict[str, float]:
        if design.snr not in self._full:
            noisy = self._noisy(np.arange(self._values.size), design.snr, seed + 1)
            alpha = self._invert(noisy, self._points).alpha
            self._full[design.snr] = alpha, self._reference(alpha, design.snr)
        subset, _ = self.acquire(design, seed)
        return {"alpha": float(subset.alpha)} if self._rule == "full" else {}

    def acquire(self, design: Design, seed: int) -> tuple[_Subset, Cost]:
        chosen = self._choose(design, seed)
        points, alpha = [axis[chosen] for axis in self._points], self._rule
        if alpha == "full":  # Alpha goes with the size of the grid that the subset spans.
            spanned = math.prod(len(np.unique(axis)) for axis in points)
            alpha = self._full[design.snr][0] * spanned / math.prod(map(len, self._axes))
        shots = len(np.unique(self._shot[chosen]))
        cost = Cost(shots, len(chosen), self._tr and shots * self._tr / 1000)
        return _Subset(self._noisy(chosen, design.snr, seed), points, alpha, design.snr), cost

    def measure(self, data: _Subset, method: int) -> Outcome:
        spectrum = self._invert(data.values, data.points, data.alpha, self.methods[method])
        return self._pools.outcome(spectrum, self._full[data.snr][1])

    def _invert(
        self,
        values: NDArray,
        points: list[NDArray],
        alpha: str | float = "s-curve",
        method: str = "completion",
        noise: float | None = None,
    ) -> Spectrum:
        return invert(
            values,
            points,
            self._kernels,
            grids=self._grids,
            method=method,
            alpha=alpha,
            inversion_factor=self._factor,
            noise=noise,
        )

    def _noisy(self, chosen: NDArray, snr: float, seed: int) -> NDArray:
        noise = np.random.default_rng(seed).standard_normal(self._values.size)
        return (self._values + self._added_noise(snr) * noise)[chosen]

    def _choose(self, design: Design, seed: int) -> NDArray:
        schemes = _SCHEMES if self._shots > 1 else _SCHEMES[:1]
        if design.scheme not in schemes:
            raise unknown_scheme(design.scheme, schemes)
        is_points = design.scheme == "points"
        total, unit = (self._values.size, "points") if is_points else (self._shots, "shots")
        count = round(total / design.acceleration)
        if count < (least := 3 * len(self._kernels) if is_points else 3):
            raise InputError(
                f"An acceleration of {design.acceleration:g} leaves {count} of {total} {unit}, "
                f"but an inversion needs {least}. Make it at most {total // least}."
            )
        if design.scheme == "even":
            kept = np.linspace(0, total - 1, count).round()
        else:
            kept = random_order((total,), seed)[:count]
        return np.sort(kept) if is_points else np.flatnonzero(np.isin(self._shot, kept))


class Urea(_Table):
    """The urea and water phantom of Basser et al., US 10,613,176, as two sharp pools."""

    title, reference = "urea", "the true pools"

    def __init__(self, *, alpha: str = "full", tr: float | None = None, control: bool) -> None:
        axes, kernels = (np.geomspace(50, 5000, 50), 8.0 * np.arange(1, 63)), ("ir", "t2")
        signal = sum(
            share * np.outer(1 - 2 * np.exp(-axes[0] / t1), np.exp(-axes[1] / t2))
            for share, t1, t2 in _UREA.values()
        )
        grids, pools = tuple(map(default_grid, kernels, axes)), np.array(list(_UREA.values()))
        samples, tr = Samples(axes, np.asarray(signal), None), tr or 15000
        super().__init__(
            samples, kernels, grids, inversion_factor=2, alpha=alpha, tr=tr, has_control=control
        )
        self._pools = Pools.known(list(_UREA), pools[:, 0], pools[:, 1:], grids)
        self.notes[:0] = [
            f"Each trial draws new noise and a new subset of 50 inversion times × 62 echoes, with "
            f"a shot every {tr / 1000:g} s. The pools are {self._pools.describe(kernels)}. SNR is "
            "the relaxed signal over the noise of one point.",
            "Sharp pools have no shape to compare with, so the spectrum's correlation and NRMSE "
            "are against all points without noise, smoothed alike.",
        ]

    def facts(self, design: Design, seed: int) -> dict[str, float]:
        facts = super().facts(design, seed) | coherence_facts(self._kernels, self._axes, design.snr)
        points = [axis[self._choose(design, seed)] for axis in self._points]
        return facts | self._pools.bound_facts(self._kernels, points, design.snr)

    def _own_snr(self) -> float:
        return 5000

    def _added_noise(self, snr: float) -> float:
        return 1 / snr

    def _reference(self, alpha: float, snr: float) -> NDArray:
        return self._invert(self._values, self._points, alpha, noise=1 / snr).amplitudes


class MeasuredTable(_Table):
    reference, is_measured = "the result of all points", True

    def __init__(
        self, analysis: Analysis, name: str, *, alpha: str, tr: float | None, control: bool
    ) -> None:
        self._whole = whole = analysis.spectra[0]
        if len(analysis.spectra) > 1:
            raise InputError(f"{name} has several mixing times. Study one of them at a time.")
        if whole.samples.coverage < _LEAST_COVERAGE:
            raise InputError(
                f"{name} holds {whole.samples.coverage:.0%} of its grid, but a study compares "
                "subsets with the whole. Give a fully sampled experiment."
            )
        super().__init__(
            whole.samples,
            whole.kernels,
            whole.grids,
            inversion_factor=whole.inversion_factor,
            alpha=alpha,
            tr=tr,
            has_control=control,
        )
        self.title, self.warnings, self._pools = name, tuple(analysis.warnings), Pools.found(whole)
        self._snr = float(whole.amplitudes.sum() / max(whole.noise, 1e-12 * whole.amplitudes.sum()))
        self.notes[:0] = [
            f"Each trial inverts a new subset of the {' × '.join(map(str, whole.samples.shape))} "
            f"points, whose SNR is {self._snr:.0f}. All points give "
            f"{self._pools.describe(whole.kernels)}. The phase and the depth of inversion are "
            "those of all points.",
            "The subsets share their noise and their systematic errors with the reference, so a "
            "new experiment is further from the truth than these errors say.",
        ]

    def facts(self, design: Design, seed: int) -> dict[str, float]:
        facts = super().facts(design, seed)
        if len(self._axes) > 1:
            facts |= coherence_facts(self._kernels, self._axes, design.snr * self._snr)
        return facts

    def _own_snr(self) -> float:
        return 1

    def _added_noise(self, snr: float) -> float:
        return self._whole.noise * math.sqrt(snr**-2 - 1)

    def _reference(self, alpha: float, snr: float) -> NDArray:
        return self._whole.amplitudes
