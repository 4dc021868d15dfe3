"""The L-curve of the closed form, and the choice of its weight."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from recon.qsm.dipole import Dipole

WEIGHTS = np.geomspace(1e-5, 10, 121)
_BANDS = 60  # Of |D|, which runs from 0 to 2/3; they are narrowest at the cone.
_SHELL = 0.5  # Width of a shell in ln |E|^2.
_FEWEST = 200  # Points of a shell, to fit two levels to it.
_ALL_BUT = 1.01
_FIRST_BEND = 20  # Below this index of the weights, the bands' own edges bend the curve.
_RATIOS = np.geomspace(1e-5, 10, 73)  # Of the field's error to chi, in power.


@dataclass(frozen=True)
class LCurve:
    """Norms over the whole grid, in ppm, for each of `WEIGHTS`."""

    residual: NDArray  # |field - F^H D F chi|.
    roughness: NDArray  # |G chi|.
    error: NDArray  # The predicted |chi - truth|.

    def least_error(self) -> float:
        """Return the least weight that all but minimises the error, as smoothing also biases."""
        return float(WEIGHTS[np.argmax(self.error <= _ALL_BUT * self.error.min())])

    def sharpest_bend(self) -> float:
        """Return the weight where the curve, on logarithmic axes, turns down most sharply."""
        across, up = (np.gradient(np.log(norm + 1e-30)) for norm in (self.residual, self.roughness))
        turn = up * np.gradient(across) - across * np.gradient(up)
        curvature = turn / (np.hypot(across, up) ** 3 + 1e-30)
        return float(WEIGHTS[_FIRST_BEND + np.argmax(curvature[_FIRST_BEND:])])


def l_curve(field: NDArray, dipole: Dipole) -> LCurve:
    """Return the L-curve from one FFT: by Parseval's theorem its norms are sums over k-space.

    No susceptibility gives a field on the cone D = 0, so what lies there is noise and model
    error. Fitting the power in each shell of |k| as signal D^2 + noise then predicts the error.
    """
    count, power, kernel, roughness = _binned(field, dipole)
    signal, noise = _levels(count, power, kernel)
    penalty = WEIGHTS[:, None, None] * roughness
    share = count / (kernel + penalty) ** 2 / field.size
    terms = (power * penalty**2, power * roughness * kernel, signal * penalty**2 + noise * kernel)
    return LCurve(*(np.sqrt(np.sum(share * term, axis=(1, 2))) for term in terms))


def _binned(field: NDArray, dipole: Dipole) -> tuple[NDArray, ...]:
    """Return the count, and the mean power, D^2 and |E|^2, for each (shell, band) of k-space."""
    kernel, roughness = dipole.kernel(), dipole.roughness()
    shell = (np.log(roughness / roughness.min()) / _SHELL).astype(np.intp)
    band = np.minimum((_BANDS * np.sqrt(1.5 * np.abs(kernel))).astype(np.intp), _BANDS - 1)
    # A real FFT leaves out the mirror image of every point but those of two planes.
    copies = np.where(dipole.grid.frequencies()[2] % 0.5 == 0, 1.0, 2.0) * np.ones(kernel.shape)
    copies[0, 0, 0] = 0
    bins, size = (shell * _BANDS + band).ravel(), (shell.max() + 1) * _BANDS
    count, *sums = (
        np.bincount(bins, (copies * values).ravel(), size).reshape(-1, _BANDS)
        for values in (1, np.abs(dipole.grid.spectrum(field)) ** 2, kernel**2, roughness)
    )
    return count, *(np.where(count > 0, total / np.maximum(count, 1), 1) for total in sums)


def _levels(count: NDArray, power: NDArray, kernel: NDArray) -> tuple[NDArray, NDArray]:
    """Return each shell's likeliest signal and noise, (shell, 1); 0 for too small a shell."""
    points, shapes = count.sum(axis=1), kernel + _RATIOS[:, None, None]
    scales = (count * power / shapes).sum(axis=2) / np.maximum(points, 1)
    cost = (count * np.log(shapes)).sum(axis=2) + points * np.log(scales + 1e-30)
    best = cost.argmin(axis=0)
    signal = scales[best, np.arange(len(best))] * (points >= _FEWEST)
    return signal[:, None], (signal * _RATIOS[best])[:, None]
