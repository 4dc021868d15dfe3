"""Exchange between two sites, from T2-T2 or D-D experiments at several mixing times."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from recon.errors import ReconError
from recon.relaxometry.spectrum import Spectrum


@dataclass(frozen=True, kw_only=True)
class Exchange:
    """Site a has the smaller T2 or D. Rates are in 1/s, times in ms and D in mm²/s."""

    kernel: str  # "t2" or "diffusion".
    rate: float  # k = k_ab + k_ba, at which the sites come to equilibrium.
    rate_error: float  # Its standard error.
    fraction: float  # Of site a.
    sites: tuple[float, float]  # T2 or D of each, as it would be without exchange.
    t1: tuple[float, float]
    relative_residual: float
    warnings: tuple[str, ...] = ()

    @property
    def rate_ab(self) -> float:
        return self.rate * (1 - self.fraction)

    @property
    def rate_ba(self) -> float:
        return self.rate * self.fraction

    def peak_fractions(self, mixing_times: ArrayLike) -> NDArray:
        """Return the shares of the four peaks, (mixing, site on axis 1, site on axis 2).

        Exchange during an echo train mixes the sites, so T2 peaks belong to the two modes of decay.
        """
        flow, modes = _flow(self.rate / 1000, self.fraction), np.eye(2)
        if self.kernel == "t2":
            rates, modes = np.linalg.eig(flow + np.diag(1 / np.array(self.sites)))
            modes = modes[:, np.argsort(-rates)]
        stored = _evolve(flow + np.diag(1 / np.array(self.t1)), np.asarray(mixing_times, float))
        prepared = np.linalg.solve(modes, [self.fraction, 1 - self.fraction])
        passed = np.linalg.solve(modes, stored @ modes)
        peaks = np.einsum("i,mji,j->mij", prepared, passed, modes.sum(axis=0))
        return peaks / peaks.sum(axis=(1, 2), keepdims=True)


def fit_exchange(spectra: Sequence[Spectrum], mixing_times: ArrayLike) -> Exchange:
    """Fit M = 1^T exp(-(R + K) tau2) exp(-(R1 + K) tau_m) exp(-(R + K) tau1) M0 to the samples.

    `spectra` holds one inversion for each mixing time (ms), on one signal scale. Their peaks only
    start the fit: smoothing moves signal between peaks, and exchange goes on during echo trains.
    """
    from scipy.optimize import least_squares

    mixing = np.asarray(mixing_times, float)
    _check(spectra, mixing)
    timed = spectra[0].kernels[0] == "t2"
    scale = max(spectrum.amplitudes.sum() for spectrum in spectra)

    def residual(logs: NDArray) -> NDArray:
        parts = [
            _signal(np.exp(logs), spectrum, time, timed) - spectrum.samples.values / scale
            for spectrum, time in zip(spectra, mixing, strict=True)
        ]
        return np.concatenate([part.ravel() for part in parts])

    shortest = spectra[int(mixing.argmin())]
    first, second, share = _two_sites(shortest)
    slow = 1 / mixing.max()
    decays = (1 / first, 1 / second) if timed else (first, second)
    start = np.log([1, share / (1 - share), slow, *decays, slow, slow])
    fit = least_squares(residual, start, bounds=(start - 12, start + 12))
    _, odds, rate, decay_a, decay_b, r1_a, r1_b = np.exp(fit.x).tolist()
    deviation = float(np.sqrt(np.mean(fit.fun**2)))
    spread = deviation * float(np.sqrt(np.linalg.pinv(fit.jac.T @ fit.jac, rcond=1e-18)[2, 2]))
    norm = np.linalg.norm([np.linalg.norm(spectrum.samples.values) for spectrum in spectra])
    relative = float(np.linalg.norm(fit.fun) * scale / norm)
    noise = np.sqrt(np.mean([spectrum.noise**2 for spectrum in spectra])) / scale
    return Exchange(
        kernel=spectra[0].kernels[0],
        rate=1000 * rate,
        rate_error=1000 * rate * spread,
        fraction=odds / (1 + odds),
        sites=(1 / decay_a, 1 / decay_b) if timed else (decay_a, decay_b),
        t1=(1 / r1_a, 1 / r1_b),
        relative_residual=relative,
        warnings=_doubts(spread, deviation > 1.5 * noise, relative),
    )


def quadrant_fractions(spectrum: Spectrum, boundary: float) -> NDArray:
    """Return the shares (2, 2) of a 2D spectrum below and above `boundary` on each axis."""
    first, second = (np.stack([grid < boundary, grid >= boundary]) for grid in spectrum.grids)
    return first @ spectrum.amplitudes @ second.T / spectrum.amplitudes.sum()


def _check(spectra: Sequence[Spectrum], mixing: NDArray) -> None:
    if mixing.shape != (len(spectra),) or len(set(mixing)) < 2 or not np.all(mixing >= 0):
        raise ReconError(
            f"The exchange fit has {len(spectra)} spectra and the mixing times {mixing}. Give "
            "one spectrum for each of two or more different, non-negative mixing times."
        )
    kernels = {spectrum.kernels for spectrum in spectra}
    if kernels not in ({("t2", "t2")}, {("diffusion", "diffusion")}):
        raise ReconError(
            f"The exchange fit cannot use the kernels {','.join(spectra[0].kernels)}. It needs "
            "t2,t2 or diffusion,diffusion."
        )


def _doubts(spread: float, above_noise: bool, relative: float) -> tuple[str, ...]:
    found = []
    if not 0 < spread < 0.3:
        found.append(
            "The data do not determine the exchange rate. It needs two separate peaks, and "
            "mixing times from well below to about 1 / rate."
        )
    if above_noise and relative > 0.005:
        found.append(
            f"Two exchanging sites leave a residual of {relative:.1%}, well above the noise. The "
            "sample has more sites or broad peaks; take the rate as a rough guide only."
        )
    return tuple(found)


def _two_sites(spectrum: Spectrum) -> tuple[float, float, float]:
    """The geometric means of the two halves that split the spectrum best, and the first's share."""
    weights, logs = spectrum.projection(1), np.log(spectrum.grids[1])
    weights = weights / weights.sum() + 1e-9
    below, moment = np.cumsum(weights), np.cumsum(weights * logs)
    share, rest = below[:-1], below[-1] - below[:-1]
    low, high = moment[:-1] / share, (moment[-1] - moment[:-1]) / rest
    cut = np.argmax(share * rest * (high - low) ** 2)
    return float(np.exp(low[cut])), float(np.exp(high[cut])), float(share[cut] / below[-1])


def _signal(parameters: NDArray, spectrum: Spectrum, mixing: float, timed: bool) -> NDArray:
    total, odds, rate = parameters[:3]
    fraction = odds / (1 + odds)
    flow = _flow(rate, fraction)
    # A b-value is not a time, so exchange during diffusion encoding is left out.
    encoding = np.diag(parameters[3:5]) + (flow if timed else 0)
    samples = spectrum.samples
    prepared = _evolve(encoding, samples.axes[0]) @ (total * np.array([fraction, 1 - fraction]))
    stored = _evolve(flow + np.diag(parameters[5:]), np.array([mixing]))[0]
    detected = _evolve(encoding, samples.axes[1]).sum(axis=1)
    return samples.predict(stored.T, [prepared, detected])


def _flow(rate: float, fraction: float) -> NDArray:
    """K of dM/dt = -K M, in detailed balance."""
    return rate * np.array([[1 - fraction, -fraction], [fraction - 1, fraction]])


def _evolve(matrix: NDArray, times: NDArray) -> NDArray:
    """exp(-matrix t) for each t, (times, 2, 2)."""
    rates, modes = np.linalg.eig(matrix)
    return ((modes * np.exp(-np.outer(times, rates))[:, None]) @ np.linalg.inv(modes)).real
