"""min |T(x)|_p^p + |A x - b|^2 by iteratively reweighted least squares (IRLS).

T is the k-t Toeplitz matrix of Balachandrasekaran and Jacob. With one spatial shift and a filter
one echo long it is the (voxel, echo) matrix, and the same solver gives k-t low rank.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigh

from recon.annihilation import banded
from recon.annihilation.encoding import Samples
from recon.annihilation.maps import refitted
from recon.annihilation.toeplitz import Shifts, gram_matrix, voxel_penalty
from recon.errors import ReconError
from recon.solvers import conjugate_gradient, last

MAX_SHIFTS = 3000  # The side of the Gram matrix, whose eigenvectors each step needs.
_WEIGHT = 0.4  # Near the least error on simulated vials and on a measured brain.
_SMOOTHING_FALL = 0.3  # For each step, from a tenth of the largest eigenvalue to the noise.
_LEAST_SMOOTHING = 0.1  # Of the noise's variance.
_SETTLED = 2e-3  # Relative change of the images in a step.
_FIRST_MAP_FITS = 3
_MAP_FITS = (3, 6, 9, 14, 19)  # The later steps that begin by fitting the coil maps again.
_INNER_STEPS = 100  # Conjugate-gradient steps, which coils share out down to the fewest.
_FEWEST_INNER_STEPS = 12


@dataclass(frozen=True)
class Prior:
    shifts: Shifts
    p: float = 0.3
    strength: float = 1.0  # A factor on the weight, which otherwise follows from the noise.
    corrections: int = 2  # How often the residual is added back at the end.


@dataclass(frozen=True)
class Estimate:
    images: NDArray  # (echo, y, x), complex64.
    maps: NDArray  # (coil, y, x), of unit norm.
    is_settled: bool


def default_shifts(shape: tuple[int, ...]) -> Shifts:
    """Return room for three exponentials, and for ten changes of tissue across (echo, y, x)."""
    echoes, height, width = shape
    rows, columns = (min(11, (size + 3) // 4) for size in (height, width))
    return min(4, echoes // 2 + 1), rows, columns


def shifts_of_filter(size: tuple[int, ...], shape: tuple[int, ...]) -> Shifts:
    """Return the places that a filter of `size` has in k-t space; both are (echo, y, x)."""
    echoes, rows, columns = (whole - part + 1 for part, whole in zip(size, shape, strict=True))
    given, space = (" × ".join(map(str, sizes[::-1])) for sizes in (size, shape))
    if min(echoes, rows, columns, *size) < 1:
        raise ReconError(
            f"A filter of {given} does not fit in k-t space, which is {space}. "
            "Make it a little smaller than that along each axis."
        )
    if echoes * rows * columns > MAX_SHIFTS:
        raise ReconError(
            f"A filter of {given} has {echoes * rows * columns} places in k-t space ({space}), "
            f"past the limit of {MAX_SHIFTS}. Make it larger: nearly as large as k-space."
        )
    return echoes, rows, columns


def recover(
    samples: Samples, maps: NDArray, prior: Prior, steps: int, *, fit_maps: bool
) -> Iterator[Estimate]:
    """Yield ever better estimates, for (coil, y, x) `maps`: a first guess only, if `fit_maps`.

    The weights are renewed until the images settle, at most `steps` times. The prior pulls each
    voxel's decay towards its neighbours', so the last estimates add the residual back to the data
    (Bregman steps), which returns that contrast.
    """
    problem, is_settled = _LeastSquares(samples, maps), False
    bands = _slow_decay(len(samples.weights))
    images = problem.solve(bands, None)
    # Under this stiff prior the images cannot take up the errors of the maps.
    for _ in range(_FIRST_MAP_FITS if fit_maps else 0):
        maps, images = refitted(samples, maps, images)
        problem = _LeastSquares(samples, maps)
        images = problem.solve(bands, images)
    for step in range(steps):
        if fit_maps and step in _MAP_FITS:
            maps, images = refitted(samples, maps, images)
            problem = _LeastSquares(samples, maps)
        smoothing = 0.1 * _SMOOTHING_FALL**step
        bands, is_at_noise = _reweighted(images / samples.noise, prior, smoothing)
        images, previous = problem.solve(bands, images), images
        change = np.linalg.norm(images - previous) / np.linalg.norm(images)
        is_settled = is_at_noise and bool(change < _SETTLED)
        yield Estimate(images, maps, is_settled)
        if is_settled:
            break
    for _ in range(prior.corrections):
        problem.add_residual(images)
        images = problem.solve(bands, images)
        yield Estimate(images, maps, is_settled)


class _LeastSquares:
    """min |A x - b|^2 + x^H R x, for a banded R in each voxel."""

    def __init__(self, samples: Samples, maps: NDArray) -> None:
        self._normal, self._share = samples.normal(maps), float(samples.weights.mean())
        self._measured = self._rhs = samples.adjoint(maps)
        self._steps = max(_FEWEST_INNER_STEPS, _INNER_STEPS // (len(maps) + 2))

    def solve(self, bands: NDArray, start: NDArray | None) -> NDArray:
        penalty = banded.multiplier(bands)
        estimates = conjugate_gradient(
            lambda images: self._normal(images) + penalty(images),
            self._rhs,
            start=start,
            precondition=banded.solver(bands, self._share),
        )
        return last(estimates, self._steps)

    def add_residual(self, images: NDArray) -> None:
        self._rhs = self._rhs + self._measured - self._normal(images)


def _slow_decay(echoes: int) -> NDArray:
    """Return the bands of the filter (1, -0.9), with which the echoes first share their lines."""
    bands = np.zeros((2, echoes, 1, 1), complex)
    bands[0, :-1] += 0.9**2
    bands[0, 1:] += 1
    bands[1, :-1] = -0.9
    bands[0] += 3e-3
    return 0.3 * bands


def _reweighted(images: NDArray, prior: Prior, smoothing: float) -> tuple[NDArray, bool]:
    """Return the bands for (T^H T + ε)^(p/2 - 1), and whether ε is down to the noise.

    `images` are in units of the noise. ε is `smoothing` times the largest eigenvalue.
    """
    echoes = len(images)
    length = echoes - prior.shifts[0] + 1
    values, vectors = eigh(gram_matrix(images, prior.shifts) / length, driver="evr")
    epsilon = max(smoothing * values[-1], _LEAST_SMOOTHING)
    weights = (vectors * (values.clip(0) + epsilon) ** (prior.p / 2 - 1)) @ vectors.conj().T
    # Divided by how often T repeats a sample, so that one weight suits every filter.
    weights *= _WEIGHT * prior.strength * echoes / (length * math.prod(prior.shifts))
    return voxel_penalty(weights, prior.shifts, images.shape), bool(epsilon <= _LEAST_SMOOTHING)
