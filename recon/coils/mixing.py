"""Matrices that mix coils: to whiten their noise, and to make fewer of them."""

import numpy as np
from numpy.typing import NDArray

_DEAD = 1e-6  # Of the median channel's noise variance.
_BLOCK = 1 << 16


def coil_products(samples: NDArray) -> NDArray:
    """Return the sum of s s^H over (coil, sample) values, in double precision."""
    products = np.zeros((len(samples), len(samples)), np.complex128)
    for start in range(0, samples.shape[1], _BLOCK):
        block = samples[:, start : start + _BLOCK].astype(np.complex128)
        products += block @ block.conj().T
    return products


def whitening_matrix(covariance: NDArray, count: int) -> tuple[NDArray, float]:
    """Return W, (live coil, coil), and sigma, such that W C W^H = sigma^2 I.

    `covariance`, not all zero, is estimated from `count` samples. Its correlations and the spread
    of its variances are shrunk by the share that chance explains (after Schäfer and Strimmer,
    2005), so few samples do no harm. Sigma is the geometric mean of the channels' noise, which
    keeps the receiver's scale. A channel without noise is dead, and is left out.
    """
    variances = covariance.diagonal().real
    live = variances > _DEAD * np.median(variances[variances > 0])
    coils, deviations = int(live.sum()), np.sqrt(variances[live])
    coupling = covariance[np.ix_(live, live)] / np.outer(deviations, deviations) - np.eye(coils)
    correlation = np.eye(coils) + _shrunk(coupling, coils * (coils - 1) / count)
    logs = np.log(variances[live])
    gains = np.exp(-0.5 * _shrunk(logs - logs.mean(), (coils - 1) / count))
    values, vectors = np.linalg.eigh(correlation)
    matrix = (vectors / np.sqrt(values)) @ vectors.conj().T * gains
    return matrix @ np.eye(len(live))[live], float(np.exp(0.5 * logs.mean()))


def _shrunk(departures: NDArray, energy_by_chance: float) -> NDArray:
    energy = float(np.sum(np.abs(departures) ** 2))
    return departures * (1 - energy_by_chance / energy if energy > energy_by_chance else 0.0)


def principal_coils(samples: NDArray) -> tuple[NDArray, NDArray]:
    """Return the unitary (virtual coil, coil) matrix and each row's energy, strongest first."""
    energies, vectors = np.linalg.eigh(coil_products(samples))
    # A fixed phase makes the result the same for any order of the samples.
    largest = vectors[np.abs(vectors).argmax(axis=0), np.arange(len(vectors))]
    vectors = vectors * np.exp(-1j * np.angle(largest))
    return vectors.conj().T[::-1], energies[::-1].clip(0)


def coils_for_energy(energies: NDArray, share: float, *, is_white: bool) -> int:
    """Return how many virtual coils hold `share` of the signal's energy.

    White noise adds the same to every coil, at most the weakest one's energy, and is not counted.
    """
    signal = np.cumsum(energies - (energies[-1] if is_white else 0))
    if share >= 1 or signal[-1] <= 0:
        return len(energies)
    return int(np.searchsorted(signal, share * signal[-1])) + 1
