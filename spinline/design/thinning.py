"""Which readouts of a fully sampled recording a shorter scan would have, by whole shots."""

import math

import numpy as np
from numpy.typing import NDArray

from mrdio.errors import InputError
from sequencer.sampling import calibration_centre, k_radius, random_order, random_trains
from spinline.design.planning import unknown_scheme

_LEAST_FILL = 0.7  # Of the box about the measured lines; an ellipse fills 0.79.
_LEAST_COVERAGE = 0.9
_CENTRE_WEIGHT = 10


class Thinning:
    """A recording's items (readouts or images) by preparation, echo and line.

    Slices, averages and repetitions are not told apart, so they keep the same lines.
    """

    def __init__(
        self,
        preparation: NDArray,
        echo: NDArray,
        kz: NDArray,
        ky: NDArray,
        *,
        is_cartesian: bool,
        calibration: int,
        needed: NDArray | None,
    ) -> None:
        """All arrays are (item,); `preparation` may be (item, counter).

        `calibration` is the width of the centre that every scheme keeps. `needed`, if given,
        allows only whole preparations to be left out, and marks the items that must stay.
        """
        self.preparation, self.echo = (
            np.unique(values, axis=0, return_inverse=True)[1].ravel()
            for values in (preparation, echo)
        )
        self.kz, self.ky = kz - kz.min(), ky - ky.min()
        self.shape = int(self.kz.max()) + 1, int(self.ky.max()) + 1
        self._sizes = int(self.preparation.max()) + 1, int(self.echo.max()) + 1
        self._measured = np.zeros(self.shape, bool)
        self._measured[self.kz, self.ky] = True
        self._calibration, self._needed = calibration, needed
        self.schemes: tuple[str, ...] = ()
        if needed is None and self._measured.sum() > 1:
            self.schemes = ("centre", "uniform") if is_cartesian else ("uniform",)
            self.schemes += ("lines",) * (self._sizes[1] > 1)
        self.schemes += ("frames",) * (self._sizes[0] > 1)
        self._points = np.ravel_multi_index(
            (self.preparation, self.echo, self.kz, self.ky), (*self._sizes, *self.shape)
        )

    def check(self, name: str) -> None:
        coverage = len(np.unique(self._points)) / math.prod(self._sizes) / self._measured.sum()
        if coverage < _LEAST_COVERAGE or self._measured.mean() < _LEAST_FILL:
            raise InputError(
                f"{name} holds {coverage * self._measured.mean():.0%} of its grid, but a study "
                "compares subsets with the whole. Give a fully sampled scan, or study a protocol."
            )
        if not self.schemes:
            raise InputError(
                f"{name} has a single shot or only its images, so no shot can be left out. "
                "Give its k-space, or a series over inversion times or b-values."
            )

    def choose(
        self, scheme: str, acceleration: float, seed: int, middle: tuple[int, int]
    ) -> NDArray:
        """Return (item,) booleans. `middle` is the (kz, ky) of the centre of k-space."""
        if scheme not in self.schemes:
            raise unknown_scheme(scheme, self.schemes)
        if scheme == "frames":
            return self._frames(acceleration, seed)
        preparations, echoes = self._sizes[0], 1 if scheme == "lines" else self._sizes[1]
        density = self._density(middle, "centre" in self.schemes and scheme != "uniform")
        if (centre := np.isinf(density).sum()) * acceleration > self._measured.sum():
            raise InputError(
                f"An acceleration of {acceleration:g} leaves fewer lines than the {centre} of the "
                f"calibration centre. Make it at most {self._measured.sum() // centre}."
            )
        shots = random_trains({"tau1_index": preparations}, echoes, density, acceleration, seed)
        played = np.zeros((preparations, echoes, *self.shape), bool)
        played[shots["tau1_index"], shots["tau2_index"], shots["kz"], shots["ky"]] = True
        return played[self.preparation, self.echo % echoes, self.kz, self.ky]

    def _density(self, middle: tuple[int, int], favours_centre: bool) -> NDArray:
        """Drawn on a grid that is symmetric about `middle`, as partial Fourier's is not."""
        axes = list(zip(middle, self.shape, strict=True))
        halves = [max(at, size - 1 - at) for at, size in axes]
        whole = tuple(2 * half + 1 for half in halves)
        density = 1 / (1 + favours_centre * (_CENTRE_WEIGHT - 1) * k_radius(*whole) ** 2)
        density[calibration_centre(whole, self._calibration)] = np.inf
        window = [slice(h - at, h - at + size) for h, (at, size) in zip(halves, axes, strict=True)]
        return np.where(self._measured, density[tuple(window)], 0)

    def _frames(self, acceleration: float, seed: int) -> NDArray:
        weights = np.ones(self._sizes[0])
        if self._needed is not None:
            weights[self.preparation[self._needed]] = np.inf
        count, least = round(len(weights) / acceleration), np.isinf(weights).sum() + 2
        if count < least:
            raise InputError(
                f"An acceleration of {acceleration:g} leaves {count} of {len(weights)} frames, "
                f"but at least {least} are needed. Lower it."
            )
        kept = random_order(weights.shape, seed, weights=weights)[:count]
        return np.isin(self.preparation, kept)
